"""The `hidden-trace` step: simulated logs of a Petri net, with the true cause of each event."""
