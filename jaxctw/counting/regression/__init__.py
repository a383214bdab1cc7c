"""Score regression on context trees: the default for short memory."""
