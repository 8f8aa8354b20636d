"""Keys, references and variables that several kinds of step share."""
