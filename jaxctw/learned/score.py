"""The learned score of an experiment, as its user keeps it."""

import dataclasses
from typing import Any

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
from jaxctw.learned.fit import features_of
from jaxctw.learned.moments import solve
from jaxctw.learned.plan import ROUND_READINGS
from jaxctw.learned.predictor.network import Weights
from jaxctw.learned.predictor.series import Reader, arrange
from jaxctw.learned.schedule import Schedule
from jaxctw.runtime.compiling import optimized_jit
from jaxctw.simulate.parameters import ParameterLayout

_LANES = 64  # runs are scored in multiples of this, so that most counts share a program
# The steps, and the standard errors, past which a fit has left the learned region.
_FURTHEST, _ERRORS = 2, 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Score:
    """What `learn_score` returns: the gradient in θ of a run's log likelihood, as it was learned.

    It is a pytree, and both its functions work under `jit` and `vmap`.

    Attributes:
        information: the `Estimate` of the information in one run.
    """

    information: Estimate
    _predictor: tuple[Weights, Reader]
    _centre: Float[Array, " m"]
    _to_steps: Float[Array, "m d"]
    _directions: Float[Array, "d d"]
    _bounds: tuple[Array, Array]
    _layout: ParameterLayout = static_field()
    _schedule: Schedule = static_field()
    _missing: str = static_field()

    def __call__(self, runs: Numbers) -> Float[Array, "n d"]:
        """Each run's score, with one column per parameter in the order of `information.names`.

        At θ the scores have mean zero, and their covariance is about the information. They are a
        summary of a run that keeps nearly all that it says about parameters near θ.

        Args:
            runs: `(n, steps)` or `(n, steps, channels)`, as the simulator returns them.
        """
        offsets = einsum("ik,nk->ni", self._directions, self._steps(runs))
        return einsum("ij,nj->ni", self.information.matrix, offsets)

    def fit(self, runs: Numbers) -> Any:
        """The parameters that these runs point to, shaped like `theta` and within `bounds`.

        This is one step of Fisher scoring from θ. It attains the Cramér-Rao bound if the truth is
        near θ. If it lands far away, a warning says so: learn the score again at the result.
        """
        steps = self._steps(runs)
        mean = steps.mean(0)
        theta = self.information.theta + einsum("ik,k->i", self._directions, mean)
        if not is_traced(mean):
            directions = self._directions
            matrix = einsum("ik,ij,jl->kl", directions, self.information.matrix, directions)
            variances = jnp.diag(solve(matrix, jnp.eye(len(mean), dtype=mean.dtype))) / len(steps)
            if (jnp.abs(mean) > _FURTHEST + _ERRORS * jnp.sqrt(variances)).any():
                warn(
                    "These runs point far from the theta at which the score was learned, so the "
                    "fit is only a rough one. Call learn_score again at the fitted parameters."
                )
        return self._layout.unflatten(jnp.clip(theta, *self._bounds))

    def __repr__(self) -> str:
        return f"The learned score of one run. Its information is:\n{self.information!r}"

    def _steps(self, runs: Numbers) -> Float[Array, "n d"]:
        """How far from θ each run points, in steps along the directions."""
        shape = self._schedule.steps, len(self._predictor[1].encoding.useful)
        values = as_runs(runs, "runs", float(self._missing) if self._missing else None, shape)
        most = max(ROUND_READINGS // (shape[0] * shape[1] * _LANES), 1) * _LANES
        width = min(most, -(-len(values) // _LANES) * _LANES)
        rows = np.arange(-(-len(values) // width) * width).reshape(-1, width) % len(values)
        found = _features(self._predictor, values[rows], self._schedule)[: len(values)]
        return einsum("nm,mk->nk", found - self._centre[None], self._to_steps)


@optimized_jit(static_argnums=2)
def _features(predictor: tuple[Weights, Reader], batches: Array, schedule: Schedule) -> Array:
    weights, reader = predictor

    def of_batch(runs: Array) -> Array:
        series = arrange(reader.encoding(runs.T), reader)
        features = features_of(weights, reader, series, schedule)[0][:, 0].T
        return nan_unless(~jnp.isinf(runs).any((1, 2))[:, None], features)

    return jax.lax.collapse(jax.lax.map(of_batch, batches), 0, 2)
