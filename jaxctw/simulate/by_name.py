"""One value for each parameter, matched to a matrix whose rows have names."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxctw.base.checks import warn
from jaxctw.base.order import key_orders
from jaxctw.base.tracing import is_traced
from jaxctw.simulate.parameters import entry_names, lists_to_arrays


def is_bare(value: Any) -> bool:
    """Whether `value` is numbers alone, with no keys or fields to say which is whose."""
    return jax.tree_util.all_leaves([lists_to_arrays(_series_to_dict(value))])


def by_name(value: Any, names: Sequence[str] | None, label: str) -> Any:
    """A pytree like `theta` as a vector in the order of `names`. A number serves a whole subtree.

    Without names, the order is that in which JAX flattens the pytree, as it is for an estimate.
    """
    value = _series_to_dict(value)
    tree = lists_to_arrays(value)
    entries, _ = jax.tree.flatten_with_path(tree)
    xp = jnp if is_traced(tree) else np
    given: dict[str, Any] = {}
    for path, leaf in entries:
        given |= zip(entry_names(path, np.shape(leaf)), xp.ravel(leaf), strict=True)
    if names is None:
        if any(list(keys) != sorted(keys) for keys in key_orders(value)):
            warn(
                f"The matrix has no names, so its rows are taken to be {list(given)}, the order of "
                f"an estimate, and not the order in which {label} is written. Pass the estimate."
            )
        return xp.array(list(given.values()))
    owners = [next((one for one in given if covers(one, name)), None) for name in names]
    missing = [name for name, owner in zip(names, owners, strict=True) if owner is None]
    unknown = [one for one in given if one not in owners]
    if missing or unknown:
        raise ValueError(
            f"{label} must have a value for each of {list(names)}, but it "
            + " and ".join(
                f"{verb} {found}" for verb, found in (("lacks", missing), ("has", unknown)) if found
            )
            + "."
        )
    return xp.array([given[owner] for owner in owners if owner is not None])


def covers(whole: str, name: str) -> bool:
    """Whether `name` is `whole`, or an entry of the array or subtree `whole`."""
    return name == whole or name.startswith((f"{whole}[", f"{whole}."))


def _series_to_dict(value: Any) -> Any:
    """A pandas series that is indexed by names is a dict."""
    is_series = getattr(value, "ndim", None) == 1 and hasattr(value, "index")
    named = is_series and all(isinstance(x, str) for x in value.index)
    return dict(value.items()) if named else value
