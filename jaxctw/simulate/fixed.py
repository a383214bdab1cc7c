"""Hold some parameters at their values, so that the flat vector has only the free ones."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxctw.base.labels import labels_and_values, parameter_indices
from jaxctw.base.tracing import namespace
from jaxctw.base.types import Interest
from jaxctw.simulate.parameters import ParameterLayout, flatten, lists_to_arrays


@dataclasses.dataclass(frozen=True)
class PartlyFixed(ParameterLayout):
    """The structure of a `theta` whose `names`, and whose flat vectors, are those of a part.

    Attributes:
        whole: the layout of all the parameters.
        values: the values of all the parameters, of which the fixed ones are read.
    """

    whole: ParameterLayout
    values: tuple[float, ...]

    @property
    def written_names(self) -> tuple[str, ...]:
        """The free parameters' names, in the order in which the user wrote them."""
        return tuple(name for name in self.whole.written_names if name in self.names)

    @property
    def fixed_names(self) -> tuple[str, ...]:
        """The fixed parameters' names, in the order in which the user wrote them."""
        return tuple(name for name in self.whole.written_names if name not in self.names)

    def unflatten(self, vector: Any) -> Any:
        """Return the whole pytree, from a vector of the free parameters.

        The fixed values are one array, which a program takes as an argument. So a fit with other
        values compiles nothing.
        """
        places = np.argsort([name not in self.names for name in self.whole.names], kind="stable")
        fixed = np.array(self.values, vector.dtype)[places[len(self.names) :]]
        joined = namespace(vector).concatenate([vector, fixed])
        return self.whole.unflatten(joined[np.argsort(places)])


def named_as_fixed(layout: ParameterLayout, fixed: Interest) -> np.ndarray:
    """Mark the entries of the flat vector that `fixed` names. An index counts as θ was written."""
    if labels_and_values(fixed)[0] is not None:
        raise TypeError(
            "fixed takes a list of names or indices, and no values. Put the values in the guess."
        )
    written = layout.written_names
    chosen = parameter_indices(written, fixed)
    return np.isin(layout.names, [written[k] for k in chosen])


def partly_fixed(theta: Any, is_free: np.ndarray) -> PartlyFixed:
    """Return the layout in which the parameters that are not free keep their values in `theta`."""
    whole = flatten(theta)[1]
    free = tuple(name for name, kept in zip(whole.names, is_free, strict=True) if kept)
    values = tuple(exact_values(theta).tolist())
    structure = whole.treedef, whole.shapes, free, whole.orders, whole.integer_names
    return PartlyFixed(*structure, whole, values)


def exact_values(theta: Any) -> np.ndarray:
    """Flatten concrete parameters in double precision, whatever JAX's own is."""
    return np.concatenate(
        [np.ravel(x) for x in jax.tree.leaves(lists_to_arrays(theta))], dtype=float
    )
