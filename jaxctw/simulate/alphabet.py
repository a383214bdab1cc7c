"""A simulator whose values are read as symbols, with one more symbol for all unlisted ones."""

from collections.abc import Hashable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.data.missing import is_missing
from jaxctw.simulate.simulator import Simulator

_RARE = 0.05  # of a path: more different values than this cannot share a symbol unnoticed


class Relabelled(Simulator):
    """`alphabet[i]` becomes the symbol `i`, and every other value the symbol `len(alphabet)`.

    A missing reading is one more symbol after those.
    """

    def __init__(
        self, plain: Simulator, alphabet: tuple[float, ...], missing: float | None
    ) -> None:
        size = len(alphabet) + 1 + (missing is not None)
        super().__init__(plain.simulate, plain.layout, size, plain.context, missing)
        self.alphabet = alphabet

    @property
    def settings(self) -> Hashable:
        """Everything about it but the user's function."""
        return self.layout, self.alphabet, repr(self.missing)

    def _run(self, key: Array, point: Array, length: int) -> Array:
        """A path that the alphabet plainly does not fit is made invalid, so that it is flagged."""
        path = self._readings(key, point, length)
        path = path.astype(jnp.promote_types(path.dtype, jnp.int32))
        others = len(self.alphabet)
        symbols = jnp.full(path.shape, others, jnp.int32)
        for symbol, value in enumerate(self.alphabet):
            symbols = jnp.where(path == np.asarray(value).item(), symbol, symbols)
        if self.missing is not None:
            absent = is_missing(path, self.missing)
            symbols, path = jnp.where(absent, others + 1, symbols), jnp.where(absent, 0, path)
        unlisted = symbols == others
        highest = jnp.where(unlisted, path, path.min()).max()
        merged = jnp.any(unlisted & (path != highest)) & (unlisted.sum() > int(_RARE * path.size))
        return jnp.where(merged | unlisted.all() | ~jnp.isfinite(path).all(), -1, symbols)
