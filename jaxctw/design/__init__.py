"""The search for the design of an experiment."""
