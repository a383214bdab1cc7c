"""One internal form for every way of passing paths."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxctw.base.checks import warn
from jaxctw.base.records import static_field
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import is_traced
from jaxctw.ctw.levels import check_count
from jaxctw.data.symbols import all_symbols, is_path_list, numeric_array, refuse_non_symbols

_FEWEST_ROWS = 30  # fewer can be one-hot by chance, and show no dependence
_EXAMINED_ROWS, _EXAMINED_COLUMNS = 4096, 64
_EVIDENT = 6  # standard errors: independent paths pass it once in 1e9 tables, or 1e6 at 30 rows
_NARROW, _TALL = 20, 50  # fewer columns than this, and this many rows for each, need no evidence


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Paths:
    """Independent paths, as spans of `symbols.ravel()`.

    Attributes:
        symbols: a matrix with one path per row, or a vector with all paths end to end.
        starts: where each path begins in the flattened symbols.
        lengths: each path's length.
        full: whether every path is one whole row, which allows strided counting.
        traced: whether the symbols were traced, and so are still to be checked.
    """

    symbols: Any
    starts: Any
    lengths: Any
    full: bool = static_field()
    traced: bool = static_field()

    def scored(self, depth: int) -> Bool[Array, " size"]:
        """Which flattened positions have `depth` symbols of their own path before them."""
        # Inside jit these may be constants, and XLA would take minutes to fold the long sum.
        starts, lengths = jax.lax.optimization_barrier((self.starts, self.lengths))
        marks = jnp.zeros(self.symbols.size + 1, jnp.int32)
        marks = marks.at[starts + jnp.minimum(lengths, depth)].add(1)
        return jnp.cumsum(marks.at[starts + lengths].add(-1))[:-1] > 0

    def status(self, alphabet_size: int) -> Int[Array, ""]:
        """Flag the bad values that were traced, and so could not raise."""
        bad_symbols = self.traced and ~_all_symbols(self.symbols, alphabet_size)
        bad_lengths = jnp.any((self.lengths < 0) | (self.lengths > self.symbols.shape[-1]))
        return flag_if(bad_symbols, Status.INVALID_SYMBOLS) | flag_if(
            bad_lengths, Status.INVALID_ARGUMENT
        )

    def padded(self) -> "Paths":
        """Host data in a buffer of the next power of two, so that like sizes compile once."""
        if not isinstance(self.symbols, np.ndarray) or is_traced(self.lengths):
            return self
        spare = 2 ** (self.symbols.size - 1).bit_length() - self.symbols.size
        return dataclasses.replace(
            self, symbols=np.pad(self.symbols.ravel(), (0, spare)), full=False
        )

    def require_scored(self, depth: int, name: str) -> None:
        """Refuse paths that are known to leave nothing to score."""
        longest = self.symbols.shape[-1] if is_traced(self.lengths) else self.lengths.max(initial=0)
        if longest <= depth:
            raise ValueError(
                f"{name} leaves nothing to score: its longest path has {longest} symbols, and the "
                f"first depth={depth} of each are context only. Lower depth or use longer paths."
            )


def as_paths(symbols: Any, lengths: Any, alphabet_size: int, name: str) -> Paths:
    """Normalize paths, and refuse concrete values that are not symbols."""
    listed = isinstance(symbols, list | tuple)
    if is_path_list(symbols):
        pieces = [_one_path(path, f"{name}[{i}]") for i, path in enumerate(symbols)]
        if len({len(piece) for piece in pieces}) > 1:
            if lengths is not None:
                raise ValueError("lengths= is for padded arrays. Leave it out for a list of paths.")
            return _end_to_end(pieces, alphabet_size, name)
        symbols = (jnp if is_traced(pieces) else np).stack(pieces)
    array = _array(symbols, name)
    if array.ndim in (2, 3) and array.shape[-1] == 1:
        array = array[..., 0]
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} has shape {array.shape}. Pass one path (n,) or several (paths, n); "
            "use jax.vmap for separate results, argmax(axis=-1) for one-hot rows, and "
            "jaxctw.merge_channels for several channels."
        )
    check_count(array.size, name)
    if array.ndim == 2 and lengths is None:
        warn_if_time_runs_down(array, name, listed)
    rows, width = (1, *array.shape) if array.ndim == 1 else array.shape
    full = lengths is None
    lengths = np.full(rows, width) if full else _lengths(lengths, rows, width)
    if not full:
        xp = jnp if is_traced((array, lengths)) or isinstance(array, jax.Array) else np
        inside = (xp.arange(width)[None, :] < lengths[:, None]).reshape(array.shape)
        array = xp.where(inside, array, xp.zeros_like(array))
    array = _checked(array, alphabet_size, name)
    return Paths(array, np.arange(rows) * width, lengths, full, is_traced(array))


def _array(values: Any, name: str) -> Any:
    """Convert symbols to an array. Those that JAX holds stay on their device."""
    if isinstance(values, jax.Array) or (isinstance(values, list | tuple) and is_traced(values)):
        if jnp.iscomplexobj(values):
            raise TypeError(f"{name} is complex. Pass whole numbers.")
        return jnp.asarray(values)
    return numeric_array(values, name)


def _one_path(path: Any, name: str) -> Any:
    array = _array(path, name)
    if array.shape[1:] not in ((), (1,)):
        raise ValueError(f"{name} has shape {array.shape}, but a path in a list must be (n,).")
    return array.reshape(len(array))


def _end_to_end(pieces: list[Any], alphabet_size: int, name: str) -> Paths:
    """Concatenate paths of unequal lengths, since padding would cost the longest's memory each."""
    lengths = np.array([len(piece) for piece in pieces])
    check_count(int(lengths.sum()), name)
    xp = jnp if is_traced(pieces) else np
    checked = [
        _checked(xp.asarray(piece), alphabet_size, f"{name}[{i}]")
        for i, piece in enumerate(pieces)
        if len(piece)
    ]
    return Paths(xp.concatenate(checked), np.cumsum(lengths) - lengths, lengths, False, xp is jnp)


def _lengths(lengths: Any, rows: int, width: int) -> Any:
    """Check the lengths of padded rows, and return them as a vector."""
    traced = is_traced(lengths)
    array = (jnp if traced else np).asarray(lengths).reshape(-1)
    whole = array.dtype.kind in "iu" or (not traced and (array == np.floor(array)).all())
    if rows == 1 < len(array):
        raise ValueError(
            f"lengths has {len(array)} entries, for one path of {width} symbols. It marks the "
            "padding of a (paths, n) array. For runs laid end to end, pass the list "
            "numpy.split(symbols, numpy.cumsum(lengths)[:-1]), with no lengths."
        )
    if len(array) != rows or not whole or (not traced and ((array < 0) | (array > width)).any()):
        raise ValueError(
            f"lengths={lengths!r} must hold {rows} whole numbers, one per path, from 0 to {width}."
        )
    return array.astype(np.int32)


def _checked(array: Any, alphabet_size: int, name: str) -> Any:
    """Check where the data lie, and narrow host data before JAX can wrap 64-bit values."""
    if is_traced(array):
        return array
    if isinstance(array, jax.Array):
        with jax.ensure_compile_time_eval():
            if not _all_symbols(array, alphabet_size):
                refuse_non_symbols(np.asarray(array), alphabet_size, name)
        return array
    refuse_non_symbols(array, alphabet_size, name)
    return array.astype(np.min_scalar_type(alphabet_size - 1), copy=False)


@functools.partial(jax.jit, static_argnums=1)
def _all_symbols(array: Array, alphabet_size: int) -> Bool[Array, ""]:
    return all_symbols(array.ravel(), alphabet_size)


def warn_if_time_runs_down(table: Any, name: str, listed: bool) -> None:
    """Warn unless the rows can be independent paths. `listed` rows were given one by one."""
    rows, width = table.shape
    if rows < max(_FEWEST_ROWS, width) or width < 2:
        return
    suspect = not listed and width < _NARROW and rows >= _TALL * width
    other = (
        f"If time runs down the rows, transpose it for {width} runs of {rows} symbols, or take "
        "argmax(axis=1) of one-hot rows, or join channels with jaxctw.merge_channels."
    )
    if not is_traced(table):
        with jax.ensure_compile_time_eval():
            head = np.asarray(table[:_EXAMINED_ROWS])
        if (np.count_nonzero(head, axis=1) == 1).all() and (head.sum(1) == 1).all():
            suspect = True
            other = f"Its rows are one-hot: for one path of {rows} symbols, pass argmax(axis=1)."
        else:
            head = head[:, :_EXAMINED_COLUMNS]
            along_rows = _depends(head[:, 1:], head[:, :-1])
            suspect = _depends(head[1:], head[:-1]) or (suspect and not along_rows)
    if suspect:
        warn(
            f"{name} has shape {table.shape}, and is read as {rows} paths of {width} symbols, one "
            f"a row. {other} If each row is a path, say so with lengths=[{width}] * {rows}."
        )


def _depends(later: np.ndarray, earlier: np.ndarray) -> bool:
    """Whether neighbours agree more, or less, than the same columns of distant rows do."""
    distant = np.roll(earlier, len(earlier) // 2, axis=0)
    excess = (later == earlier).mean(1) - (later == distant).mean(1)
    return bool(abs(excess.mean()) > _EVIDENT * excess.std(ddof=1) / len(excess) ** 0.5)
