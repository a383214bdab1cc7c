"""What counts as a symbol: a check on the device, and an explanation on the host."""

from collections.abc import Sequence
from typing import Any, TypeGuard

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxctw.base.labels import is_pandas


def is_symbol(values: Array, alphabet_size: int) -> Bool[Array, "..."]:
    """Mark the values that are whole numbers in `0..alphabet_size-1`. JAX would index with any."""
    if values.dtype == jnp.bool_:
        return jnp.ones(values.shape, bool)
    if jnp.issubdtype(values.dtype, jnp.floating):
        values = values.astype(jnp.promote_types(values.dtype, jnp.float32))
        return (values >= 0) & (values < alphabet_size) & (values == jnp.floor(values))
    return (values >= 0) & (values <= min(alphabet_size - 1, jnp.iinfo(values.dtype).max))


def all_symbols(values: Array, alphabet_size: int) -> Bool[Array, "..."]:
    """Whether every entry along the first axis is a symbol. Integers are reduced first."""
    if jnp.issubdtype(values.dtype, jnp.integer) and alphabet_size.bit_count() == 1:
        values = jnp.bitwise_or.reduce(values, axis=0, keepdims=True)
    elif jnp.issubdtype(values.dtype, jnp.integer):
        values = jnp.stack([values.min(0, initial=0), values.max(0, initial=0)])
    return is_symbol(values, alphabet_size).all(0)


def as_numpy(values: Any) -> np.ndarray:
    """Convert an array-like. Columns of pandas's own types become objects, to keep their gaps."""
    if is_pandas(values):
        kinds = values.dtypes if values.ndim == 2 else [values.dtype]
        values = values if all(isinstance(x, np.dtype) for x in kinds) else values.astype(object)
    elif hasattr(values, "isna"):  # one of pandas's arrays
        values = values.astype(object)
    return np.asanyarray(values)


def numeric_array(values: Any, name: str) -> np.ndarray:
    """A concrete array-like as a NumPy array of bools, integers or floats."""
    if isinstance(values, list | tuple) and values and np.ndim(values[0]):
        values = np.ma.stack(values) if any(map(np.ma.is_masked, values)) else values
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    array = np.asarray(as_numpy(values))
    if array.dtype == object and array.ndim:
        refuse_missing(array, name)
        array = np.array(array.tolist())
    if array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating):
        return array
    raise TypeError(
        f"{name} holds labels of type {array.dtype}, not symbols. "
        "Map them to whole numbers with jaxctw.encode."
    )


def refuse_missing(array: np.ndarray, name: str) -> None:
    """Name the position of the first None, NaN or pandas NA."""
    if array.dtype == object:
        missing = np.array([_is_missing(item) for item in array.flat], bool).reshape(array.shape)
    else:
        missing = array != array
    if missing.any():
        raise ValueError(
            f"{_first(array, missing, name)} is a missing value. "
            "Cut the path there and pass the pieces as a list of paths."
        )


def refuse_non_symbols(
    array: np.ndarray, alphabet_size: int | None, name: str, *, simulated: bool = False
) -> None:
    """Name the first entry that is not a symbol, with the likeliest remedy."""
    if array.dtype.kind == "b" or not array.size:
        return
    if array.dtype.kind not in "iu":
        if simulated and np.isnan(array).any():
            raise ValueError(
                f"{_first(array, np.isnan(array), name)} is NaN. Leaving such runs out would bias "
                "the estimate: mend the simulator, keep theta where it works with bounds=, or "
                "return a symbol of its own for a failed step."
            )
        refuse_missing(array, name)
        fractional = ~np.isfinite(array) | (array != np.floor(array))
        if fractional.any():
            raise ValueError(
                f"{_first(array, fractional, name)} is not a whole number. "
                "Turn real values into symbols with jaxctw.quantize."
            )
    lowest, highest = int(array.min()), int(array.max())
    if lowest < 0:
        raise ValueError(
            f"{_first(array, array < 0, name)} is negative, but symbols start at 0. "
            "Map labels to symbols with jaxctw.encode; mark padding with lengths=."
        )
    if alphabet_size is not None and highest >= alphabet_size:
        remedy = "subtract 1" if lowest >= 1 and highest == alphabet_size else "raise alphabet_size"
        raise ValueError(
            f"{_first(array, array >= alphabet_size, name)} is out of range for "
            f"alphabet_size={alphabet_size}. Symbols start at 0 and end at {alphabet_size - 1}: "
            f"{remedy}, or map labels with jaxctw.encode."
        )


def _is_missing(item: Any) -> bool:
    try:
        return item is None or bool(item != item)
    except TypeError:  # pandas.NA has no truth value
        return True


def _first(array: np.ndarray, mask: np.ndarray, name: str) -> str:
    index = tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))
    return f"{name} at position {index[0] if len(index) == 1 else index}: {array[index]}"


def is_path_list(symbols: Any) -> TypeGuard[Sequence[Any]]:
    """Whether `symbols` is a sequence of separate paths, and not an array or one column."""
    is_object_vector = getattr(symbols, "dtype", None) == np.dtype(object) and symbols.ndim == 1
    if not (isinstance(symbols, list | tuple) or is_object_vector) or not len(symbols):
        return False
    return all(_is_sequence(path) for path in symbols) and any(len(p) != 1 for p in symbols)


def _is_sequence(item: Any) -> bool:
    return isinstance(item, list | tuple | range) or getattr(item, "ndim", 0) > 0


def symbol_dtype(alphabet_size: int) -> Any:
    """The type in which paths wait to be counted. It has room for one value that is no symbol."""
    return np.uint8 if alphabet_size < 256 else np.int32
