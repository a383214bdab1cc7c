"""The result of an estimator."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.checks import data_frame
from jaxctw.base.errors import Errors, aligned
from jaxctw.base.records import record, static_field, transient_field
from jaxctw.base.status import Status
from jaxctw.base.tracing import is_traced
from jaxctw.estimate import display

_LABELS = "symbols", "depth", "method"


@record
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Estimated Fisher information, per time step or per run. Print it to read its flags.

    It is a pytree. Under `vmap` or `replicate` the arrays gain leading axes, and it can be
    indexed along them. If the points of a grid differ in `symbols`, `depth` or `method`, that field
    is a tuple with a value for each point.

    Attributes:
        matrix: symmetric and positive semidefinite.
        stderr: the standard error of each entry, which counts its bias as far as the data show it.
        steps: the step along each coordinate.
        status: `Status` flags; 0 when nothing is wrong.
        theta: the flat parameter vector. NaN where it is not known, as for stored samples.
        names: of the parameters, in the matrix's order.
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
    _columns: Mapping[str, Sequence[Any]] | None = transient_field(None)  # of the first axis's grid
    _groups: tuple[int, ...] | None = transient_field(None)  # of each point, if the points differ

    @property
    def per(self) -> str:
        """The information is in one "run" of an experiment, or one "time step" of a process."""
        method = self.method[0] if isinstance(self.method, tuple) else self.method
        return "run" if method.startswith("experiment_") else "time step"

    @property
    def is_learned(self) -> bool:
        """Whether it comes from a learned score, and not from counts of contexts."""
        return self.depth is None

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval `(lower, upper)` for each entry. It always holds `matrix`.

        It allows for the step's bias with `ScoreRegression`, and for what is still unlearned with
        a learned score. So it need not be centred on `matrix`, and may be wider than `stderr`
        suggests.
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
        raised = Status(int(np.bitwise_or.reduce(np.asarray(self.status), axis=None)))
        return plain | {
            "per": self.per,
            "interval": np.asarray(self.interval()).tolist(),
            "flags": [flag.name for flag in raised],
            "notes": list(self.notes),
        }

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each entry on or above the diagonal of each member.

        Its columns are those of a study's grid, `replication`, the two parameters `row` and
        `column`, `value`, `stderr`, the 95% interval's `lower` and `upper`, `status` and `symbols`.
        """
        rows, columns = np.triu_indices(len(self.names))
        *batch, entry = (x.ravel() for x in np.indices((*self.status.shape, len(rows))))
        table: dict[str, Any] = {}
        if self._columns is not None:
            table = {name: [values[i] for i in batch[0]] for name, values in self._columns.items()}
        axes = [*(f"axis_{k}" for k in range(len(batch) - 2)), "point", "replication"]
        indices = list(zip(axes[len(axes) - len(batch) :], batch, strict=True))
        table |= indices[1:] if table else indices  # a grid's columns stand for the first axis
        names, arrays = np.array(self.names), (self.matrix, self.stderr, *self.interval())
        own = {"row": names[rows[entry]], "column": names[columns[entry]]}
        for name, array in zip(("value", "stderr", "lower", "upper"), arrays, strict=True):
            own[name] = np.asarray(array)[..., rows, columns].ravel()
        sizes = np.reshape(self.symbols, (-1,) + (1,) * (self.status.ndim - 1))
        for name, each in ("status", self.status), ("symbols", sizes if batch else self.symbols):
            own[name] = np.broadcast_to(each, self.status.shape).repeat(len(rows))
        return data_frame({f"grid_{k}" if k in own else k: v for k, v in table.items()} | own)

    def __getitem__(self, index: Any) -> "Estimate":
        index = index if isinstance(index, tuple) else (index,)
        if len(index) > self.status.ndim or any(x is ... or x is None for x in index):
            raise IndexError(
                f"This holds estimates in the shape {self.status.shape}, and only those axes can "
                "be indexed. For an entry, index its matrix."
            )
        if is_traced(index):
            return jax.tree.map(lambda x: jnp.asarray(x)[index], self)
        points = np.arange(len(self))[index[0]]
        found = dataclasses.replace(jax.tree.map(lambda x: x[index], self), notes=self.notes)

        def taken(values: Any) -> Any:
            return tuple(values[i] for i in points) if np.ndim(points) else values[points]

        if self._groups is not None:
            labels = {x: taken(y) for x in _LABELS if isinstance(y := getattr(self, x), tuple)}
            errors = dataclasses.replace(
                found._errors,
                groups=int(np.min(taken(self._groups))),
                noise=self._errors.noise or self._errors.groups,
            )
            groups = taken(self._groups) if np.ndim(points) else None
            found = dataclasses.replace(found, **labels, _errors=errors, _groups=groups)
        if self._columns is None or np.ndim(points) != 1:
            return found
        return found._on_grid({name: taken(values) for name, values in self._columns.items()})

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

    @staticmethod
    def _stack(items: Sequence["Estimate"]) -> "Estimate":
        """Along a new first axis, on the host. They may differ in their sizes and their method."""
        if len({(item.names, item.per) for item in items}) > 1:
            raise ValueError("Estimates stack only if they have the same parameters, and one unit.")
        labels: dict[str, Any] = {name: tuple(getattr(x, name) for x in items) for name in _LABELS}
        labels = {name: x if len(set(x)) > 1 else x[0] for name, x in labels.items()}
        groups, errors = tuple(x._errors.groups for x in items), aligned([x._errors for x in items])
        alike = (
            dataclasses.replace(x, **labels, _errors=y) for x, y in zip(items, errors, strict=True)
        )
        differ = len(set(groups)) > 1 or any(isinstance(x, tuple) for x in labels.values())
        stack = jax.tree.map(lambda *x: np.stack(x), *alike)
        return dataclasses.replace(stack, _groups=groups if differ else None)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.matrix, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)
