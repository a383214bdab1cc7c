"""Runs that are read and not simulated: stored ones, and those of a checkpoint."""
