"""The learned score of an experiment, as its user keeps it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.checks import warn
from jaxctw.base.records import static_field
from jaxctw.base.tracing import einsum, is_traced, nan_unless
from jaxctw.base.types import Numbers
from jaxctw.data.runs import as_runs
from jaxctw.estimate.result import Estimate
from jaxctw.learned.features import Reader, features_of
from jaxctw.learned.terms import Shape
from jaxctw.runtime.compiling import optimized_jit
from jaxctw.simulate.parameters import ParameterLayout

_BATCH = 64  # runs that are scored together; all counts of them then share a few programs
# The steps, and the standard errors, past which a fit has left the learned region.
_FURTHEST, _ERRORS = 2, 3


class Estimator(NamedTuple):
    """`(features - centre) @ to_steps` estimates a run's offset from θ, in steps along directions.

    `directions` has a step in each column, in the parameters' own units.
    """

    reader: Reader
    centre: Float[Array, " m"]
    to_steps: Float[Array, "m d"]
    directions: Float[Array, "d d"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Score:
    """What `learn_score` returns: the gradient in θ of a run's log likelihood, as it was learned.

    It is a pytree, and both its functions work under `jit` and `vmap`.

    Attributes:
        information: the `Estimate` of the information in one run.
    """

    information: Estimate
    _estimator: Estimator
    _bounds: tuple[Array, Array]
    _layout: ParameterLayout = static_field()
    _shape: Shape = static_field()
    _channels: int = static_field()
    _missing: str = static_field()

    def __call__(self, runs: Numbers) -> Float[Array, "n d"]:
        """Each run's score, with one column per parameter in the order of `information.names`.

        At θ the scores have mean zero, and their covariance is about the information. They are a
        summary of a run that keeps nearly all that it says about parameters near θ.

        Args:
            runs: `(n, steps)` or `(n, steps, channels)`, as the simulator returns them.
        """
        offsets = einsum("ik,nk->ni", self._estimator.directions, self._steps(runs))
        return einsum("ij,nj->ni", self.information.matrix, offsets)

    def fit(self, runs: Numbers) -> Any:
        """The parameters that these runs point to, shaped like `theta` and within `bounds`.

        This is one step of Fisher scoring from θ. It attains the Cramér-Rao bound if the truth is
        near θ. If it lands far away, a warning says so: learn the score again at the result.
        """
        steps = self._steps(runs)
        mean = steps.mean(0)
        theta = self.information.theta + einsum("ik,k->i", self._estimator.directions, mean)
        if not is_traced(mean):
            directions = self._estimator.directions
            matrix = einsum("ik,ij,jl->kl", directions, self.information.matrix, directions)
            variances = np.diag(np.linalg.pinv(np.nan_to_num(matrix), hermitian=True)) / len(steps)
            if (np.abs(mean) > _FURTHEST + _ERRORS * np.sqrt(variances.clip(0))).any():
                warn(
                    "These runs point far from the theta at which the score was learned, so the "
                    "fit is only a rough one. Call learn_score again at the fitted parameters."
                )
        return self._layout.unflatten(jnp.clip(theta, *self._bounds))

    def __repr__(self) -> str:
        return f"The learned score of one run. Its information is:\n{self.information!r}"

    def _steps(self, runs: Numbers) -> Float[Array, "n d"]:
        """How far from θ each run points, in steps along the directions."""
        shape = self._shape.block, self._channels
        values = as_runs(runs, "runs", float(self._missing) if self._missing else None, shape)
        rows = np.arange(-(-len(values) // _BATCH) * _BATCH).reshape(-1, _BATCH) % len(values)
        return _steps_of(self._estimator, values[rows], self._shape)[: len(values)]


@optimized_jit(static_argnums=2)
def _steps_of(estimator: Estimator, batches: Array, shape: Shape) -> Float[Array, "n d"]:
    reader, centre, to_steps, _ = estimator

    def of_batch(runs: Array) -> Array:
        features = features_of(reader, reader.encoded(runs.T, shape), shape)[:, 0]
        steps = einsum("mn,mk->nk", features - centre[:, None], to_steps)
        return nan_unless(~jnp.isinf(runs).any((1, 2))[:, None], steps)

    return jax.lax.collapse(jax.lax.map(of_batch, batches), 0, 2)
