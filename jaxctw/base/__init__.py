"""Foundations that every other package may import: checks, flags, keys, records and errors."""

import jax.export  # noqa: F401  (JAX 0.7 does not load it with jax)
