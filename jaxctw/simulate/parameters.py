"""`theta` as the user writes it, and as the flat vector that the estimators perturb."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxctw.base.checks import real_array, warn
from jaxctw.base.labels import is_pandas, labels_and_values, matched
from jaxctw.base.order import KeyOrders, Names, key_orders, restore_order, written_leaves
from jaxctw.base.tracing import as_float, float_dtype, is_traced


@dataclasses.dataclass(frozen=True)
class ParameterLayout:
    """The structure of `theta`, in `ravel_pytree`'s order. Hashable, so `jit` can key on it."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    orders: KeyOrders
    integer_names: tuple[str, ...] = dataclasses.field(compare=False)

    @property
    def written_names(self) -> tuple[str, ...]:
        """The parameters' names, in the order in which the user wrote them."""
        positions = written_leaves(self.unflatten(np.arange(len(self.names))))
        return tuple(self.names[k] for leaf in positions for k in leaf.flat)

    @property
    def fixed_names(self) -> tuple[str, ...]:
        """The names of the parameters that a flat vector leaves out."""
        return ()

    @property
    def labels(self) -> Names:
        """The parameters' names, as an estimate holds them."""
        return Names(self.names, self.written_names)

    def unflatten(self, vector: Any) -> Any:
        """The pytree that the simulator expects, with its dicts in the user's order."""
        leaves, start = [], 0
        for shape in self.shapes:
            leaves.append(vector[start : start + math.prod(shape)].reshape(shape))
            start += math.prod(shape)
        return restore_order(jax.tree.unflatten(self.treedef, leaves), self.orders)

    def flatten_like(self, value: Any, name: str) -> Any:
        """A flat `(d,)` from one number, a flat vector, or a pytree shaped like `theta`."""
        if _series_to_dict(value) is not value:
            return by_name(value, self.names, name).astype(float_dtype())
        value = lists_to_arrays(value)
        xp = jnp if is_traced(value) else np
        try:
            if jax.tree_util.all_leaves([value]) and np.ndim(value) < 2:
                flat = xp.asarray(value, float_dtype())
                if flat.shape in ((), (len(self.names),)):
                    warn_if_ambiguous(flat, name, self.names, self.written_names)
                    return xp.broadcast_to(flat, len(self.names))
            leaves = zip(self.treedef.flatten_up_to(value), self.shapes, strict=True)
            return xp.concatenate(
                [xp.broadcast_to(xp.asarray(x, float_dtype()), s).ravel() for x, s in leaves]
            )
        except (TypeError, ValueError):
            raise ValueError(
                f"{name}={value!r} does not match theta, whose entries are {list(self.names)}. "
                "Pass one number, or values shaped like theta."
            ) from None


def as_parameters(theta: Any) -> Any:
    """Convert the leaves of `theta` to float arrays. A list of numbers is one array."""
    return restore_order(jax.tree.map(as_float, lists_to_arrays(theta)), key_orders(theta))


def warn_if_ambiguous(
    values: Any, name: str, names: Sequence[str], written_names: Sequence[str]
) -> None:
    """Warn of a bare vector, or matrix, that the user may have listed in their dict's order."""
    written_names = [one for one in written_names if one in names]
    if not np.ndim(values) or sorted(names) != sorted(written_names):
        return
    order = [written_names.index(one) for one in names]
    if order == sorted(order):
        return
    if not is_traced(values):
        array = np.asarray(values)
        if np.array_equal(array, array[np.ix_(*array.ndim * [order])]):
            return
    warn(
        f"{name} has no names, so it is read in the matrix's order, {list(names)}, but theta was "
        f"written in the order {written_names}. Pass a pytree like theta, such as a dict."
    )


def flatten(theta: Any) -> tuple[Any, ParameterLayout]:
    """Flatten `theta` to a float vector. A concrete one is NumPy, and stays so inside `jit`."""
    entries, treedef = jax.tree.flatten_with_path(lists_to_arrays(theta))
    traced = is_traced(theta)
    leaves = [as_float(leaf) if traced else real_array(leaf, "theta") for _, leaf in entries]
    names = tuple(
        name
        for (path, _), leaf in zip(entries, leaves, strict=True)
        for name in entry_names(path, leaf.shape)
    )
    if not names:
        raise ValueError(f"theta={theta!r} holds no parameter. Pass at least one number.")
    vector = (jnp if traced else np).concatenate([leaf.ravel() for leaf in leaves])
    kinds = [(x if is_traced(x) else np.asarray(x)).dtype.kind for _, x in entries]
    whole = np.repeat([kind in "biu" for kind in kinds], [leaf.size for leaf in leaves])
    layout = ParameterLayout(
        treedef,
        tuple(leaf.shape for leaf in leaves),
        names,
        key_orders(theta),
        tuple(itertools.compress(names, whole)),
    )
    return vector.astype(float_dtype()), layout


def entry_names(path: Any, shape: tuple[int, ...]) -> list[str]:
    """The names of the entries of one leaf, such as `rates.enter[0]`."""
    stem = jax.tree_util.keystr(path, simple=True, separator=".") or "theta"
    return [stem + (str(list(index)) if index else "") for index in np.ndindex(shape)]


def flatten_bounds(
    bounds: Any, theta: Any, layout: ParameterLayout, may_be_equal: bool = False
) -> tuple[Any, Any]:
    """Return flat lower and upper bounds around `theta`, which are infinite where there is none."""
    lower, upper = lower_and_upper(
        (None, None) if bounds is None else bounds, theta, layout, "bounds"
    )
    if is_traced((theta, lower, upper)):
        return lower, upper
    is_pinned = (lower == theta) & (theta == upper)
    for k in np.flatnonzero(~inside(theta, lower, upper) & ~(is_pinned & may_be_equal)):
        name = layout.names[k]
        if lower[k] == upper[k] and not may_be_equal:
            raise ValueError(
                f"The bounds of {name} are both {lower[k]:g}, which leaves it no room to move. To "
                "leave it out, take it out of theta, and close the simulator over its value."
            )
        remedy = "Pass bounds=(lower, upper) with lower < upper, around theta."
        if lower[k] == upper[k]:
            remedy = f"To hold it at {lower[k]:g}, give it that value in the guess too."
        raise ValueError(
            f"{name}={theta[k]:g} is not inside its bounds ({lower[k]:g}, {upper[k]:g}). {remedy}"
        )
    return lower, upper


def lower_and_upper(bounds: Any, theta: Any, layout: ParameterLayout, name: str) -> tuple[Any, Any]:
    """Flatten bounds given as `(lower, upper)`, or as SciPy's `(low, high)` for each entry.

    With two entries, the two forms have one shape. A tuple is then `(lower, upper)`. A list or an
    array is read in the way that puts `theta` inside, and refused if both ways do. A way that gives
    equal bounds counts only if the other does not hold.
    """

    def flat(sides: Any) -> tuple[Any, Any]:
        lower, upper = (
            layout.flatten_like(_filled(side, absent, layout.treedef), name)
            for side, absent in zip(sides, (-np.inf, np.inf), strict=True)
        )
        return lower, upper

    is_sequence = isinstance(bounds, list | tuple) or getattr(bounds, "ndim", 0) > 0
    is_sequence = is_sequence and not is_pandas(bounds)
    is_pairs = is_sequence and len(bounds) == len(theta) and all(map(_is_pair, bounds))
    if not (is_pairs or (is_sequence and len(bounds) == 2)):
        raise ValueError(
            f"{name}={bounds!r} must be a tuple (lower, upper), each one number or shaped like the "
            "values that it limits."
        )
    if is_pairs and len(bounds) != 2:
        return flat(map(list, zip(*bounds, strict=True)))
    as_sides = flat(bounds)
    if not is_pairs or isinstance(bounds, tuple) or is_traced(bounds):
        return as_sides
    as_pairs = flat(map(list, zip(*bounds, strict=True)))

    def merit(lower: Any, upper: Any) -> int:
        """Return 2 if the bounds hold `theta`, 1 if some of them are equal too, and otherwise 0."""
        holds = lower <= upper if is_traced(theta) else (lower <= theta) & (theta <= upper)
        return int(holds.all()) * (1 + int(np.all(lower < upper)))

    if merit(*as_pairs) > merit(*as_sides):
        return as_pairs
    if merit(*as_pairs) < max(merit(*as_sides), 1) or np.array_equal(as_pairs, as_sides):
        return as_sides
    first, second = ([side.tolist() for side in sides] for sides in (as_sides, as_pairs))
    raise ValueError(
        f"{name}={bounds!r} is ambiguous. If it is the lower and then the upper ends, pass the "
        f"tuple {_written(first)}. If it is a pair for each entry, pass {_written(second)}."
    )


def jacobian(function: Callable[[Any], Any], at: Any, name: str) -> Float[Array, "out d"]:
    """The derivative of a function between pytrees, flattened on both sides."""
    vector, layout = flatten(at)

    def flat(point: Array) -> Array:
        return ravel_pytree(as_parameters(function(layout.unflatten(point))))[0]

    matrix = jax.jacrev(flat)(as_float(vector))
    if not is_traced(matrix) and not jnp.isfinite(matrix).all():
        raise ValueError(f"{name} has no finite derivative at {at}. It must be smooth there.")
    return matrix


def inside(theta: Any, lower: Any, upper: Any) -> Any:
    """Which coordinates are finite and within bounds that leave room to move."""
    return (lower <= theta) & (theta <= upper) & (lower < upper) & (abs(theta) < np.inf)


def lists_to_arrays(tree: Any) -> Any:
    """Convert each list or tuple of numbers in a pytree to one array."""

    def convert(node: Any) -> Any:
        if not _is_numeric_list(node):
            return node
        return jnp.asarray(node) if is_traced(node) else np.asarray(node)

    return jax.tree.map(convert, tree, is_leaf=_is_numeric_list)


def _is_pair(item: Any) -> bool:
    """Whether it is two ends, each a number or None."""
    is_array = isinstance(item, np.ndarray | jax.Array) and item.ndim == 1
    if not (is_array or type(item) in (list, tuple)) or len(item) != 2:
        return False
    return all(end is None or _is_number(end) for end in item)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


def _written(sides: list[list[float]]) -> str:
    return str(tuple([float(f"{x:.7g}") for x in side] for side in sides))


def _filled(tree: Any, absent: float, treedef: Any) -> Any:
    """Put `absent` for each None, except where `theta` has None too, as for a frozen field."""

    def fill(part: Any) -> Any:
        return jax.tree.map(lambda x: absent if x is None else x, part, is_leaf=lambda x: x is None)

    try:
        return jax.tree.unflatten(treedef, map(fill, treedef.flatten_up_to(tree)))
    except (TypeError, ValueError):  # one number, or a flat vector
        return fill(tree)


def _is_numeric_list(node: Any) -> bool:
    """Whether `node` is a plain list or tuple of scalars, or a rectangular nest of them."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(map(_is_number, node)):
        return True
    return all(_is_numeric_list(x) and len(x) == len(node[0]) for x in node)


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
    values = list(given.values())
    return xp.array([values[k] for k in matched(list(given), names, label)])


def _series_to_dict(value: Any) -> Any:
    """Convert a pandas series that is indexed by names to a dict, and leave anything else."""
    labels, values = labels_and_values(value)
    if isinstance(value, Mapping) or labels is None or not all(isinstance(x, str) for x in labels):
        return value
    return dict(zip(labels, values, strict=True))
