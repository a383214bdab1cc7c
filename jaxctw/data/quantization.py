"""From real values, or from several channels, to symbols. These work inside a simulator."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxctw.base.checks import real_array, warn, whole_number
from jaxctw.base.tracing import as_float, is_traced
from jaxctw.base.types import Numbers, PathData
from jaxctw.data.symbols import (
    is_path_list,
    is_symbol,
    numeric_array,
    refuse_missing,
    refuse_non_symbols,
)


def quantize(values: PathData, edges: Numbers) -> Any:
    """Map real values to `len(edges) + 1` symbols: the number of edges at or below each value.

    Quantizing discards information, and can lengthen the memory. An estimate at a finite depth
    may therefore lie on either side of the information in the values: `LearnedScore` reads them
    as they are. Keep the edges fixed: they must not move with `theta`.

    Args:
        values: an array of any shape, or a list of paths. A traced NaN becomes the symbol -1,
            which every consumer flags.
        edges: increasing cut points, such as those of `quantile_edges`.

    Example:
        >>> import jaxctw
        >>> jaxctw.quantize([-2.0, 0.0, 0.3, 7.0], edges=[0.0, 1.0]).tolist()
        [0, 1, 1, 2]
    """
    if is_path_list(values) and len({len(path) for path in values}) > 1:
        return [quantize(path, edges) for path in values]
    edges = jnp.atleast_1d(as_float(edges)) if is_traced(edges) else _checked_edges(edges)
    if not is_traced(values):
        values = numeric_array(values, "values")
        refuse_missing(values, "values")
        if not is_traced(edges):  # on the host, float64 data keep their precision
            edges = edges.astype(values.dtype) if values.dtype == np.float32 else edges
            return np.searchsorted(edges, values, side="right").astype(np.int32)
    values, edges = as_float(values), as_float(edges)
    symbols = jnp.searchsorted(edges, values, side="right", method="compare_all")
    valid = ~jnp.isnan(values) & jnp.all(edges[1:] >= edges[:-1]) & ~jnp.isnan(edges[0])
    return jnp.where(valid, symbols, -1)


def quantile_edges(pilot: PathData, alphabet_size: int) -> np.ndarray:
    """Find the edges that cut a pilot sample into `alphabet_size` equally likely symbols.

    Where values repeat, as counts do, several quantiles coincide. The distinct edges are then
    returned, with a warning if they are fewer: the alphabet has `len(edges) + 1` symbols.

    Example:
        >>> import jaxctw
        >>> jaxctw.quantile_edges([0.0, 1.0, 2.0, 3.0, 4.0], alphabet_size=4).tolist()
        [1.0, 2.0, 3.0]
    """
    alphabet_size = whole_number(alphabet_size, "alphabet_size", 2)
    if is_traced(pilot):
        raise TypeError("pilot is traced. Choose the edges once, outside the simulator.")
    paths = pilot if is_path_list(pilot) else [pilot]
    values = np.concatenate([numeric_array(path, "pilot").ravel() for path in paths]).astype(float)
    refuse_missing(values, "pilot")
    if len(values) < alphabet_size or values.min() == values.max():
        raise ValueError(
            f"pilot has too few distinct values for alphabet_size={alphabet_size}. Use a larger "
            "sample, fewer symbols, or edges of your own."
        )
    edges = np.quantile(values, np.arange(1, alphabet_size) / alphabet_size)
    if (np.diff(edges, prepend=values.min()) > 0).all():
        return edges
    # An edge puts its own value in the symbol above. One that repeats, or lies at the minimum,
    # moves up to the next value, so that a frequent value is a symbol of its own.
    distinct = np.unique(values)
    repeats = np.diff(edges, prepend=values.min()) <= 0
    above = np.where(repeats, distinct.searchsorted(edges, "right"), distinct.searchsorted(edges))
    edges = distinct[np.unique(above[above < len(distinct)])]
    if len(edges) + 1 < alphabet_size:
        warn(
            f"pilot repeats its values, so it has only {len(edges)} distinct edges. They give "
            f"{len(edges) + 1} symbols, not {alphabet_size}: use alphabet_size={len(edges) + 1}."
        )
    return edges


def merge_channels(channels: Numbers | Sequence[Numbers], alphabet_sizes: Sequence[int]) -> Any:
    """Join simultaneous symbols into one, from an alphabet of `prod(alphabet_sizes)`.

    Args:
        channels: a list or tuple of equally shaped arrays, or one array whose last axis is the
            channel. The first channel is the most significant digit. A traced value that is
            out of range gives the symbol -1, which every consumer flags.
        alphabet_sizes: one for each channel.

    Example:
        >>> import jaxctw
        >>> jaxctw.merge_channels([[0, 1, 1], [2, 0, 2]], alphabet_sizes=(2, 3)).tolist()
        [2, 3, 5]
    """
    sizes = [whole_number(size, "alphabet_sizes", 1) for size in alphabet_sizes]
    if math.prod(sizes) >= 2**31:
        raise ValueError(f"alphabet_sizes={sizes} give too many symbols. Merge fewer channels.")
    if not isinstance(channels, list | tuple):
        whole = channels if isinstance(channels, jax.Array) else np.asanyarray(channels)
        channels = [whole[..., i] for i in range(whole.shape[-1])]
    shapes = [np.shape(channel) for channel in channels]
    if len(shapes) != len(sizes) or len(set(shapes)) != 1:
        raise ValueError(
            f"channels must be {len(sizes)} arrays of one shape, one for each alphabet size, "
            f"but there are {len(shapes)}, with shapes {sorted(set(shapes))}."
        )
    xp: Any = jnp if is_traced(channels) else np  # JAX must not run inside a host simulator
    merged, valid = xp.zeros(shapes[0], np.int32), xp.ones(shapes[0], bool)
    for i, (channel, size) in enumerate(zip(channels, sizes, strict=True)):
        if is_traced(channel):
            channel = jnp.asarray(channel)
            valid &= is_symbol(channel, size)
        else:
            channel = numeric_array(channel, f"channels[{i}]")
            refuse_non_symbols(channel, size, f"channels[{i}]")
        merged = merged * size + channel.astype(np.int32)
    return xp.where(valid, merged, -1)


def _checked_edges(edges: Any) -> np.ndarray:
    array = np.atleast_1d(real_array(edges, "edges"))
    if array.ndim != 1 or not array.size or (np.diff(array) <= 0).any():
        raise ValueError(f"edges={edges!r} must be one or more strictly increasing numbers.")
    return array
