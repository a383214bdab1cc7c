"""Fit a simulator to observed data: Fisher scoring, searches beyond its reach, and the result."""
