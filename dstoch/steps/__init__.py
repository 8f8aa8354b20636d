"""The kinds of step. Each has its keys, its blocks of work and its result."""
