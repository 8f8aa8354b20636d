"""A whole kind of step, as small as one can be. docs/architecture.md walks through it."""
