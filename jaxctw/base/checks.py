"""Checks on the arguments that many functions share."""

import inspect
import numbers
import warnings
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.base.tracing import as_float, is_traced, nan_unless

_LIBRARIES = ("jaxctw", "jax", "contextlib")


def warn(message: str) -> None:
    """Warn at the line of the user's own code that led here."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def whole_number(value: Any, name: str, minimum: int) -> int:
    """Return a static size as an `int`. Floats such as `1e6` are accepted."""
    if is_traced(value):
        raise TypeError(
            f"{name} sets array sizes, so it cannot be traced. "
            "Pass a Python number, or list it in jit's static_argnames."
        )
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name}={value!r} is not a number. Pass a whole number.")
    if not float(number).is_integer() or number < minimum:
        raise ValueError(f"{name}={value!r} must be a whole number, at least {minimum}.")
    return int(float(number))


def real_array(value: Any, name: str) -> np.ndarray:
    """Return a concrete value as a finite float64 array."""
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name}={value!r} is not numeric. Pass real numbers.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name}={value!r} is not finite. Pass finite numbers.")
    return array


def check_positive(value: Any, name: str, *, or_zero: bool = False) -> None:
    """Refuse a concrete value with an entry below zero, or at zero unless `or_zero`."""
    if is_traced(value):
        return
    array = real_array(value, name)
    if (array < 0).any() or (not or_zero and (array == 0).any()):
        raise ValueError(f"{name}={value!r} must be {'zero or ' if or_zero else ''}positive.")


def positive_number(value: Any, name: str) -> Any:
    """One positive number as a float. A traced one that is not positive becomes NaN."""
    check_positive(value, name)
    number = as_float(value) if is_traced(value) else np.asarray(value, float)
    if number.ndim:
        raise ValueError(f"{name} has shape {number.shape}. Pass one number, or use jax.vmap.")
    return nan_unless(number > 0, number) if is_traced(number) else float(number)


def check_fraction(value: Any, name: str, example: float) -> None:
    """Refuse a concrete value that is not one number strictly between 0 and 1."""
    if is_traced(value):
        return
    array = real_array(value, name)
    if array.ndim or not 0 < array < 1:
        raise ValueError(
            f"{name}={value!r} must be one number strictly between 0 and 1, such as {example}."
        )


def check_choice(value: Any, name: str, choices: Collection[Any]) -> None:
    """Refuse a value that is not one of `choices`."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown. Use one of {list(choices)}.")


def as_key(key: Any) -> Array:
    """Return one typed key whose draws do not change under `vmap`.

    Old-style `PRNGKey` arrays are wrapped. A batch of `rbg` keys draws from its first member
    alone, so such a key is hashed into a Threefry key.
    """
    dtype = getattr(key, "dtype", None)
    if dtype == jnp.uint32 and key.ndim >= 1:
        key = jax.random.wrap_key_data(key, impl="rbg" if key.shape[-1] == 4 else "threefry2x32")
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key={key!r} is not a JAX random key. Make one with jax.random.key(0).")
    if key.shape != ():
        raise ValueError(
            f"key has shape {key.shape}, but one key is needed. "
            "For many results use jax.vmap or jaxctw.replicate."
        )
    if "rbg" not in str(jax.random.key_impl(key)):
        return key
    words = jax.random.key_data(key)
    threefry = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(threefry, words[2]), words[3])


def data_frame(columns: Any) -> Any:
    """A pandas data frame. Only this needs pandas, so it is not installed with jaxctw."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_frame needs pandas. Install it, or use to_dict.") from None
    return pandas.DataFrame(columns)
