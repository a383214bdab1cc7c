"""The result of an estimator."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.errors import Errors
from jaxctw.base.records import record, static_field, transient_field
from jaxctw.estimate import display, stacks


@record
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Estimated Fisher information, per time step or per run. Print it to read its flags.

    It is a pytree. Under `vmap` or `replicate` the arrays gain leading axes, and it can be
    indexed along them. If the points of a grid differ in `symbols`, `depth` or `method`, that field
    is a tuple with a value for each point.

    Attributes:
        matrix: symmetric and positive semidefinite.
        stderr: the standard error of each entry. It counts the bias as far as the data show it,
            except with `KLCurvature`, where it is the noise alone and a bias is flagged.
        steps: the step along each coordinate.
        status: `Status` flags; 0 when nothing is wrong.
        theta: the flat parameter vector. NaN where it is not known, as for stored samples.
        names: the names of the parameters, in the matrix's order.
        symbols: the time steps, or an experiment's runs, that were simulated for one estimate.
        depth: the working depth. None for a learned score.
        method: the name of the estimator.
        notes: the settings that were chosen for you, and why. JAX's transformations drop them.
    """

    matrix: Float[Array, "... d d"]
    stderr: Float[Array, "... d d"]
    steps: Float[Array, "... d"]
    status: Int[Array, "..."]
    theta: Float[Array, "... d"]
    _errors: Errors
    names: tuple[str, ...] = static_field()
    symbols: int = static_field()
    depth: int | None = static_field()
    method: str = static_field()
    _priors: float | None = static_field(None)  # how often `matrix` holds a prior, if it holds one
    notes: tuple[str, ...] = transient_field(())
    _fitted_to: str | None = transient_field(None)  # the data, if this is a fit's information
    _columns: Mapping[str, Sequence[Any]] | None = transient_field(None)  # of the first axis's grid
    _groups: tuple[int, ...] | None = transient_field(None)  # of each point, if the points differ

    @property
    def per(self) -> str:
        """The unit of the information: one "run" of an experiment, or one "time step"."""
        method = self.method[0] if isinstance(self.method, tuple) else self.method
        return "run" if method.startswith("experiment_") else "time step"

    @property
    def is_learned(self) -> bool:
        """Whether it comes from a learned score, and not from counts of contexts."""
        return self.depth is None

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval `(lower, upper)` for each entry. It always holds `matrix`.

        It allows for the step's bias, for that of squared noise with `KLCurvature`, and for what is
        still unlearned with a learned score. So it need not be centred on `matrix`, and may be much
        wider than `stderr` suggests.
        """
        if self._groups is not None:
            return tuple(np.stack([point.interval(level) for point in self], 1))  # type: ignore[return-value]
        below, above = self._errors.margins(level, axis=-3)
        lower = self.matrix - below
        diagonal = np.broadcast_to(np.eye(len(self.names), dtype=bool), lower.shape)
        xp = np if isinstance(lower, np.ndarray) else jnp
        return xp.where(diagonal & (lower < 0), 0, lower), self.matrix + above

    def to_dict(self) -> dict[str, Any]:
        """Plain lists, numbers and strings.

        `interval` is `[lower, upper]` at 95%. `flags` names those that any member of a batch has.
        """
        fields = ("names", "theta", "matrix", "stderr", "steps", "symbols", "depth", "method")
        plain = {name: np.asarray(getattr(self, name)).tolist() for name in (*fields, "status")}
        return plain | {
            "per": self.per,
            "interval": np.asarray(self.interval()).tolist(),
            "flags": [flag.name for flag in display.flags_of(self.status)],
            "notes": list(self.notes),
        }

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each entry on or above the diagonal of each member.

        Its columns are those of a study's grid, `replication`, the two parameters `row` and
        `column`, `value`, `stderr`, the 95% interval's `lower` and `upper`, `status`, the names
        of its `flags`, and `symbols`.
        """
        return stacks.as_frame(self)

    def __getitem__(self, index: Any) -> "Estimate":
        return stacks.member(self, index)

    def __len__(self) -> int:
        if not self.status.ndim:
            raise TypeError("This is one estimate, and not a stack of them.")
        return len(self.status)

    def __iter__(self) -> Iterator["Estimate"]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def _on_grid(self, columns: Mapping[str, Sequence[Any]] | None) -> "Estimate":
        return dataclasses.replace(self, _columns=columns)

    def _map_values(self, function: Callable[[Any], Any]) -> "Estimate":
        """Apply a function to the matrix, and to each array of its errors."""
        matrix, stderr, errors = jax.tree.map(function, (self.matrix, self.stderr, self._errors))
        return dataclasses.replace(self, matrix=matrix, stderr=stderr, _errors=errors)

    @staticmethod
    def _stack(items: Sequence["Estimate"]) -> "Estimate":
        return stacks.stacked(items)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.matrix, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)
