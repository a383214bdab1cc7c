"""A learned score: for long memory, counts and real values."""
