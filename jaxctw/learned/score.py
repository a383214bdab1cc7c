"""The learned score of an experiment, as its user keeps it."""

from __future__ import annotations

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
from jaxctw.data.independence import RunsAtPoint, dependence, numbered
from jaxctw.data.missing import check_missing, gap_of, on_host
from jaxctw.data.screening import sorted_columns
from jaxctw.data.tables import aligned_in_time, narrowed, read_runs, with_shape
from jaxctw.estimate.result import Estimate
from jaxctw.learned.features import FeatureMap, all_features
from jaxctw.learned.observed import differences
from jaxctw.runtime.compiling import Effort, compiled
from jaxctw.simulate.parameters import ParameterLayout

_BATCH = 64  # runs that are scored together; all counts of them then share a few programs
# The steps, and the standard errors, past which a fit has left the learned region.
_FURTHEST, _ERRORS = 1.5, 3


class Estimator(NamedTuple):
    """`(features - centre) @ to_steps` estimates a run's offset from θ, in steps along directions.

    `directions` has a step in each column, in the parameters' own units.
    """

    features: FeatureMap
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
    _simulated: Array  # runs at θ, as `(channels, steps, runs)`
    _parameters: ParameterLayout = static_field()
    _missing: str = static_field()

    def __call__(self, runs: Numbers) -> Float[Array, "n d"]:
        """Each run's score, with one column per parameter in the order of `information.names`.

        At θ the scores have mean zero, and their covariance is about the information. They are a
        summary of a run that keeps nearly all that it says about parameters near θ.

        Args:
            runs: `(n, steps)` or `(n, steps, channels)`, as the simulator returns them; or `(n,)`
                if a run is one number. If the score was learned with `missing`, they may be a list
                of runs of unequal lengths.
        """
        offsets = einsum("ik,nk->ni", self._estimator.directions, self._steps(self._read(runs)))
        return einsum("ij,nj->ni", self.information.matrix, offsets)

    def fit(self, runs: Numbers) -> Any:
        """The parameters that these runs point to, shaped like `theta` and within `bounds`.

        This is one step of Fisher scoring from θ. It attains the Cramér-Rao bound if the truth is
        near θ. Outside `jit` and `vmap`, it warns if the runs are unlike the simulator's, and says
        in which channel and how. It also warns if it lands far from θ, or on a bound.
        """
        values = self._read(runs)
        mean = self._steps(values).mean(0)
        theta = self.information.theta + einsum("ik,k->i", self._estimator.directions, mean)
        if not is_traced(theta) and (
            doubts := self._doubts(values, np.asarray(mean), np.asarray(theta))
        ):
            warn(" ".join(doubts))
        return self._parameters.unflatten(jnp.clip(theta, *self._bounds))

    def __repr__(self) -> str:
        return f"The learned score of one run. Its information is:\n{self.information!r}"

    def _read(self, runs: Numbers) -> Any:
        missing = check_missing(float(self._missing)) if self._missing else None
        layout = self._estimator.features.layout
        shape = layout.block, len(self._simulated)
        if not is_traced(runs):
            runs = aligned_in_time({"runs": runs}, shape[0])["runs"]
        values = with_shape(read_runs(runs, "runs", missing), runs, shape, "runs", missing)
        if not layout.has_symbols:
            return values
        is_bit = (values == 0) | (values == 1)
        if is_traced(values):
            return jnp.where(is_bit, values, jnp.inf)
        for run, step, channel in np.argwhere(~is_bit)[:1]:
            raise ValueError(
                f"The simulator returns bools, but channel {channel} of runs holds "
                f"{values[run, step, channel]:g}, in row {run}. Code False as 0 and True as 1."
            )
        return values

    def _steps(self, values: Any) -> Float[Array, "n d"]:
        """How far from θ each run points, in steps along the directions."""
        dtype, gap = self._simulated.dtype, gap_of(self._simulated.dtype)
        if gap is not None and not is_traced(values) and _fit_in(np.nan_to_num(values), dtype):
            # As floats, large whole numbers would be rounded.
            values = np.where(np.isnan(values), gap, values).astype(dtype)
        else:
            values = narrowed(values, "runs")
        rows = np.arange(-(-len(values) // _BATCH) * _BATCH).reshape(-1, _BATCH) % len(values)
        steps_of = compiled(_steps_of, effort=Effort.FULL)
        return steps_of(self._estimator, values[rows])[: len(values)]

    def _doubts(self, runs: np.ndarray, steps: np.ndarray, theta: np.ndarray) -> list[str]:
        directions = np.asarray(self._estimator.directions, float)
        matrix = directions.T @ np.nan_to_num(self.information.matrix) @ directions
        errors = np.sqrt(np.diag(np.linalg.pinv(matrix, hermitian=True)).clip(0) / len(runs))
        simulated = on_host(self._simulated).T.astype(float)
        doubts = differences(runs, simulated, float(abs(steps @ matrix @ steps)) ** 0.5)
        if doubts:
            doubts.insert(0, "The simulator hardly makes such runs near the theta of this score.")
            doubts.append("Check their units and their coding.")
        if doubts or np.any(np.abs(steps) > _FURTHEST + _ERRORS * errors):
            doubts.append(
                "These runs point far from the theta at which the score was learned, so the fit is "
                "at best a rough one. Call learn_score again at the fitted parameters."
            )
        own, nearby = numbered([runs.astype(np.float32), simulated.astype(np.float32)])
        strata = None if sorted_columns(runs).any() else np.zeros(len(runs))
        if found := dependence(RunsAtPoint("runs", runs, own, nearby, strata)):
            doubts.append(found)
        lower, upper = map(np.asarray, self._bounds)
        return doubts + [
            f"The fit of {self._parameters.names[k]} is {theta[k]:.4g}, and was clipped to its "
            f"bounds ({lower[k]:g}, {upper[k]:g})."
            for k in np.flatnonzero((theta < lower) | (theta > upper))
        ]


def _fit_in(values: np.ndarray, dtype: np.dtype) -> bool:
    limits = np.iinfo(dtype)
    return bool(np.all((values % 1 == 0) & (values >= limits.min) & (values < limits.max)))


def _steps_of(estimator: Estimator, batches: Array) -> Float[Array, "n d"]:
    def of_batch(runs: Array) -> Array:
        features = all_features(estimator.features, estimator.features.inputs(runs.T))[:, 0]
        steps = einsum("mn,mk->nk", features - estimator.centre[:, None], estimator.to_steps)
        return nan_unless(~jnp.isinf(runs).any((1, 2))[:, None], steps)

    return jax.lax.collapse(jax.lax.map(of_batch, batches), 0, 2)
