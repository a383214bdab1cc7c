"""From a simulator and a budget, or from stored runs, to counts."""
