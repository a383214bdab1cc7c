"""How a simulator's output is read: as symbols or as numbers, and with which gaps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxctw.base.tracing import float_dtype
from jaxctw.data.missing import gap_of, is_missing, marked
from jaxctw.data.symbols import is_symbol, symbol_dtype
from jaxctw.runtime.workarounds import materialized

_RARE = 0.05  # of a path: more different values than this cannot share a symbol unnoticed


class Readout(NamedTuple):
    """A rule for reading paths `(channels, time, paths)`.

    Attributes:
        alphabet_size: how many symbols there are, of which a missing reading is the last. It is 0
            for numbers.
        alphabet: the values that become the symbols 0, 1 and so on. All others become the next.
        missing: the value of a reading that was not observed.
    """

    alphabet_size: int = 0
    alphabet: tuple[float, ...] | None = None
    missing: float | None = None

    def __call__(self, paths: Array, burn_in: int) -> tuple[Array, Bool[Array, " paths"]]:
        """The paths, and which are valid past their `burn_in`. The others hold harmless values."""
        size = self.alphabet_size
        if not size:
            paths = paths if self.missing is None else marked(paths, self.missing)
            read = paths[:, burn_in:]
            valid = (jnp.isfinite(read) if self.missing is None else ~jnp.isinf(read)).all((0, 1))
            return jnp.where(valid[None, None], paths, jnp.zeros((), paths.dtype)), valid
        symbols = self._symbols(paths)
        in_alphabet = is_symbol(symbols, size)
        narrowed = jnp.where(in_alphabet, symbols.astype(symbol_dtype(size)), 0)
        return materialized(narrowed), in_alphabet[:, burn_in:].all((0, 1))

    def dtype(self, returned: np.dtype) -> np.dtype:
        """Return the type of the paths that it gives, from that of the simulator's own."""
        if self.alphabet_size:
            return np.dtype(symbol_dtype(self.alphabet_size))
        return returned if self.missing is None or gap_of(returned) is not None else float_dtype()

    def _symbols(self, paths: Array) -> Array:
        """Convert a simulator's output to symbols, with the last symbol for a gap."""
        if self.alphabet is not None:
            return _relabelled(paths, self.alphabet, self.missing)
        if self.missing is None:
            return paths
        last = self.alphabet_size - 1
        symbols = jnp.where(is_symbol(paths, last), paths.astype(jnp.int32), -1)
        return jnp.where(is_missing(paths, self.missing), last, symbols)


def _relabelled(paths: Array, alphabet: tuple[float, ...], missing: float | None) -> Array:
    """Replace each value by its index in the alphabet, with one more symbol for any other.

    A path that the alphabet plainly does not fit is made invalid, so that it is flagged.
    """
    values = paths.astype(jnp.promote_types(paths.dtype, jnp.int32)).reshape(-1, paths.shape[2])
    values, others = materialized(values), len(alphabet)
    symbols = jnp.full(values.shape, others, jnp.int32)
    for symbol, value in enumerate(alphabet):
        symbols = jnp.where(values == np.asarray(value).item(), symbol, symbols)
    if missing is not None:
        absent = is_missing(values, missing)
        symbols, values = jnp.where(absent, others + 1, symbols), jnp.where(absent, 0, values)
    unlisted = symbols == others
    count = unlisted.sum(0)
    highest = jnp.where(unlisted, values, values.min(0, keepdims=True)).max(0, keepdims=True)
    merged = jnp.any(unlisted & (values != highest), 0) & (count > int(_RARE * len(values)))
    unfit = merged | (count == len(values)) | ~jnp.isfinite(values).all(0)
    return jnp.where(unfit[None], -1, symbols).reshape(paths.shape)
