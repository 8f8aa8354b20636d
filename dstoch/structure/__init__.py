"""When a system works: gates, networks, modules, decision diagrams and cut sets."""
