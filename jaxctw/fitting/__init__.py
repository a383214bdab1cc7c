"""Fit a simulator to observed data: a search from afar, Fisher scoring, and a check."""
