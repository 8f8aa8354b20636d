"""Words and pictures that the kinds of step share when they present a result."""
