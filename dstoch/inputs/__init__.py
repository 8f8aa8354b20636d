"""This package reads users' files: tables, fault trees, TOML and Python functions."""
