"""This package holds structure functions, which say when a system works given which of its components do.

A structure is written as gates (`logic`, `structure_parser`) or as a `network`, and split into independent `modules`.
Each gets a binary decision `diagram`, and `system` holds the compiled whole. `propagation` and `cut_sets` compute with
probabilities. `evaluation` and `criticality` follow a system's state from event to event inside a simulation kernel.
Nothing here knows the components' distributions.
"""
