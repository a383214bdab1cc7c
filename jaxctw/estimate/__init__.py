"""The result of an estimator: its interval, its flags and how it prints."""
