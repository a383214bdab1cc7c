"""What the learned score adds when each run has a design of its own."""
