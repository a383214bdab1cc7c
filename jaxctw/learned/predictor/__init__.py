"""The network that learns the score, and how it reads a simulator's output."""
