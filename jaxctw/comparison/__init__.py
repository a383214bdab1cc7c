"""The likelihood ratios of fits to the same data, from a classifier between their runs."""
