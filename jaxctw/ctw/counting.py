"""Integer histograms of (depth+1)-grams, from which everything else is computed.

A gram's code has its most recent symbol as the most significant base-A digit.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxctw.ctw.levels import count_dtype, level_offsets
from jaxctw.ctw.paths import Paths
from jaxctw.runtime.workarounds import materialized

_MAX_STRIDED_CELLS = 2**20
_SCATTER_COST = 8  # of one scatter-add, in units of unfolding one cell once


@dataclasses.dataclass(frozen=True)
class GramCounter:
    """Counts grams with one scatter-add every `stride` positions.

    The (depth+stride)-gram at every `stride`-th position holds `stride` overlapping
    (depth+1)-grams. `add` counts the long grams, and `finish` sums out their alignments. The
    few positions left over at a path's end are counted directly, in cells after the long ones.
    """

    alphabet_size: int
    depth: int
    stride: int

    @classmethod
    def tuned(cls, alphabet_size: int, depth: int, symbols: int, length: int) -> "GramCounter":
        """The cheapest counter for `symbols` symbols in paths of `length`."""
        costs = {1: float(_SCATTER_COST * symbols)}
        for stride in range(2, max(length - depth, 0) // 4):
            cells = alphabet_size ** (depth + stride)
            if cells > _MAX_STRIDED_CELLS:
                break
            costs[stride] = _SCATTER_COST * symbols / stride + cells * stride
        return cls(alphabet_size, depth, min(costs, key=lambda stride: costs[stride]))

    @property
    def _cells(self) -> int:
        return self.alphabet_size ** (self.depth + 1)

    @property
    def _long_cells(self) -> int:
        return self.alphabet_size ** (self.depth + self.stride)

    @property
    def bins(self) -> int:
        """The size of a histogram."""
        return self._long_cells + (self.stride > 1) * self._cells

    def empty(self) -> Int[Array, " bins"]:
        """A histogram with nothing counted."""
        return jnp.zeros(self.bins, count_dtype())

    def add(self, histograms: Array, symbols: Array, owners: Any = 0) -> Int[Array, "... bins"]:
        """Count paths `(rows, n, columns)`, which run along the middle axis.

        A scan's output has time first and stored data have it last, so either is read in order.
        `owners`, `(rows, 1, columns)`, says which of several histograms each path goes to.
        """
        _check_cells(histograms.size)
        first, flat = owners * histograms.shape[-1], histograms.ravel()
        windows, left_over = divmod(max(symbols.shape[1] - self.depth, 0), self.stride)
        if windows:
            codes = gram_codes(symbols, self.alphabet_size, self.depth, self.stride)
            flat = increment(flat, first + codes)
        if left_over:
            codes = gram_codes(symbols[:, windows * self.stride :], self.alphabet_size, self.depth)
            flat = increment(flat, first + self._long_cells + codes)
        return flat.reshape(histograms.shape)

    def finish(self, histogram: Array) -> Int[Array, "contexts A"]:
        """The table of counts by context and next symbol."""
        if self.stride == 1:
            return _by_context(histogram, self.alphabet_size)

        def take_oldest_gram(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            long, total = carry
            shifted = long.reshape(-1, self.alphabet_size).sum(1)
            total += long.reshape(-1, self._cells).sum(0)
            return jnp.pad(shifted, (0, len(long) - len(shifted))), total

        parts = histogram[: self._long_cells], histogram[self._long_cells :]
        _, total = jax.lax.fori_loop(0, self.stride, take_oldest_gram, parts)
        return _by_context(total, self.alphabet_size)


def gram_codes(
    symbols: Int[Array, "rows n columns"], alphabet_size: int, depth: int, stride: int = 1
) -> Int[Array, "rows windows columns"]:
    """The codes of the (depth+stride)-grams that start at a multiple of `stride`."""
    rows, length, columns = symbols.shape
    windows = (length - depth) // stride
    spanned = -(-depth // stride)  # words that a gram reaches into, after its first
    needed = (windows + spanned) * stride
    padded = jnp.pad(symbols[:, :needed], ((0, 0), (0, max(needed - length, 0)), (0, 0)))
    digits = padded.astype(jnp.int32).reshape(rows, -1, stride, columns)
    powers = alphabet_size ** np.arange(stride, dtype=np.int32)
    words = (digits * powers[None, None, :, None]).sum(2, dtype=jnp.int32)
    last_digits = depth + stride - spanned * stride
    codes = jax.lax.rem(words[:, spanned:], jnp.int32(alphabet_size**last_digits))
    for i in reversed(range(spanned)):
        codes = codes * alphabet_size**stride + words[:, i : i + windows]
    return codes


def count_paths(paths: Paths, alphabet_size: int, depth: int) -> Int[Array, "contexts A"]:
    """Count the scored symbols of `paths` by context."""
    if not paths.full:
        histogram = GramCounter(alphabet_size, depth, 1).empty()
        if paths.symbols.size > depth:
            codes = gram_codes(paths.symbols.reshape(1, -1, 1), alphabet_size, depth).ravel()
            scored = paths.scored(depth)[depth:]
            histogram = increment(histogram, jnp.where(scored, codes, len(histogram)))
        return _by_context(histogram, alphabet_size)
    rows = jnp.atleast_2d(paths.symbols)[:, :, None]
    counter = GramCounter.tuned(alphabet_size, depth, rows.size, rows.shape[1])
    return counter.finish(counter.add(counter.empty(), rows) if rows.size else counter.empty())


def count_prefixes(paths: Paths, alphabet_size: int, depth: int) -> Int[Array, "nodes A"]:
    """Count each path's first `depth` symbols under their whole past, in stacked levels."""
    offsets = level_offsets(alphabet_size, depth)
    histogram = jnp.zeros(offsets[depth] * alphabet_size, count_dtype())
    if depth and paths.symbols.size:
        t = np.arange(depth, dtype=np.int32)[None, :]
        heads = paths.symbols.ravel().at[paths.starts[:, None] + t].get(mode="clip")
        terms = heads.astype(jnp.int32) * alphabet_size**t
        nodes = offsets[None, :depth] + jnp.cumsum(terms, axis=1) - terms
        codes = nodes * alphabet_size + heads.astype(jnp.int32)
        inside = t < paths.lengths[:, None]
        histogram = increment(histogram, jnp.where(inside, codes, len(histogram)))
    return histogram.reshape(-1, alphabet_size)


def _check_cells(cells: int) -> None:
    if cells >= 2**31:
        raise ValueError(
            f"The count tables would have {cells} cells in all, and 32-bit offsets reach only "
            f"{2**31 - 1}. Lower depth, or use fewer parameters or groups."
        )


def increment(histogram: Array, codes: Array) -> Array:
    """Add one at each code. Those past the end are dropped."""
    return histogram.at[materialized(codes).ravel()].add(
        1, mode="drop", wrap_negative_indices=False
    )


def _by_context(histogram: Array, alphabet_size: int) -> Array:
    return jnp.swapaxes(histogram.reshape(*histogram.shape[:-1], alphabet_size, -1), -1, -2)
