"""The search for the estimate. `iteration.py` has its state and its step."""
