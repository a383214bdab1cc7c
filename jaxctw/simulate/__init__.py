"""What a simulator is, how `theta` reaches it, and simulators that run outside JAX."""
