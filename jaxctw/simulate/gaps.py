"""Blank a simulator's output as observed data are blanked."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int


class Gaps(NamedTuple):
    """The pattern of the data's gaps. Each simulated path gets a stretch of it, drawn at random.

    Attributes:
        is_gap: whether each reading is a gap, with the runs or the series laid end to end.
        starts: the steps at which a stretch may begin, with those of each design together.
        first: the place of each design's among the `starts`.
        counts: how many of the `starts` each design has.
    """

    is_gap: Bool[ArrayLike, "steps channels"]
    starts: Int[ArrayLike, " stretches"]
    first: Int[ArrayLike, " designs"]
    counts: Int[ArrayLike, " designs"]

    @staticmethod
    def of_runs(is_gap: np.ndarray, designs: np.ndarray) -> "Gaps":
        """Give each simulated run the gaps of an observed run with the same design."""
        _, steps, channels = is_gap.shape
        starts, counts = steps * np.argsort(designs, kind="stable"), np.bincount(designs)
        return Gaps(is_gap.reshape(-1, channels), starts, counts.cumsum() - counts, counts)

    @staticmethod
    def of_series(is_gap: np.ndarray) -> "Gaps":
        """Begin a stretch at any step, and wrap around at the end, so that it stays stationary."""
        return Gaps(is_gap, np.arange(len(is_gap)), np.zeros(1, int), np.array([len(is_gap)]))

    def drawn(self, key: Array, design: ArrayLike, length: int) -> Bool[Array, "length channels"]:
        """Draw a stretch of the pattern for a path with this design."""
        is_gap, starts, first, counts = map(jnp.asarray, self)
        start = starts[first[design] + jax.random.randint(key, (), 0, counts[design])]
        return is_gap[(start + jnp.arange(length)) % len(is_gap)]
