"""The result of an estimator."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.errors import Errors
from jaxctw.base.records import record, static_field, transient_field
from jaxctw.base.status import Status
from jaxctw.estimate import display


@record
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """Estimated Fisher information, per time step or per run. Print it to read its flags.

    It is a pytree. Under `vmap` or `replicate` the arrays gain leading axes.

    Attributes:
        matrix: symmetric and positive semidefinite.
        stderr: the standard error of each entry. It can be half too small, so publish
            `interval`.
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
    notes: tuple[str, ...] = transient_field(())

    @property
    def per(self) -> str:
        """The information is in one "run" of an experiment, or one "time step" of a process."""
        return "run" if self.method.startswith("experiment_") else "time step"

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """A confidence interval `(lower, upper)` for each entry. It always holds `matrix`.

        It allows for the step's bias with `ScoreRegression`, and for what is still unlearned with
        a learned score. So it need not be centred on `matrix`, and may be wider than `stderr`
        suggests.
        """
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

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.matrix, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)
