"""One internal form for the contexts that a user names."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxctw.base.tracing import is_traced
from jaxctw.data.symbols import is_symbol, numeric_array, refuse_non_symbols


def as_contexts(contexts: Any, alphabet_size: int, depth: int) -> tuple[Any, Any, Any]:
    """Normalize contexts, and refuse concrete values that are not symbols.

    Returns:
        The contexts `(k, depth)`, cut or padded; their lengths `(k,)`; and whether each holds
        only symbols, in the shape of the given batch.
    """
    traced = is_traced(contexts)
    xp = jnp if traced else np
    if isinstance(contexts, list | tuple) and all(hasattr(c, "__len__") for c in contexts):
        lengths = {len(context) for context in contexts if getattr(context, "ndim", 1)}
        if len(lengths) > 1:
            parts = zip(*(as_contexts(c, alphabet_size, depth) for c in contexts), strict=True)
            rows, own, flags = parts
            return xp.concatenate(rows), np.concatenate(own), xp.stack(flags)
    array: Any = jnp.asarray(contexts) if traced else numeric_array(contexts, "contexts")
    if not array.ndim:
        raise ValueError("contexts must be a sequence of symbols, such as (1,), or several.")
    if array.size and not traced:
        refuse_non_symbols(array, alphabet_size, "contexts")
    valid: Any = is_symbol(array, alphabet_size) if traced else np.ones(array.shape, bool)
    valid = valid.all(-1)
    length = min(array.shape[-1], depth)
    symbols = xp.where(valid[..., None], array[..., :length], 0).astype(np.int32)
    symbols = xp.pad(symbols.reshape(valid.size, length), ((0, 0), (0, depth - length)))
    return symbols, np.full(valid.size, length, np.int32), valid
