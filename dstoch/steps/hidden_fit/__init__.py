"""The `hidden-fit` step: the unknowns of a Petri net, and the cause of each event, from logs of symbols."""
