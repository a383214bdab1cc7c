"""The learned score of an experiment, as its user keeps it."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.records import static_field
from jaxctw.base.tracing import einsum, is_traced
from jaxctw.base.types import Numbers
from jaxctw.data.copies import refuse_copies
from jaxctw.data.missing import check_missing, on_host
from jaxctw.data.observed import as_symbols, observed_runs
from jaxctw.diagnostics.goodness import check_fit
from jaxctw.diagnostics.samples import Sample
from jaxctw.estimate.result import Estimate
from jaxctw.learned.estimator import Estimator
from jaxctw.simulate.parameters import ParameterLayout

_RIDGE = 1e-6  # of the response, so that a parameter with no effect stays where it is
# One step of scoring is trusted up to this many deviations of one run, in the root mean square over
# the directions.
_FURTHEST = 0.8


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
        offsets = self._offsets(self._scores(self._read(runs)))
        return einsum("ij,nj->ni", self.information.matrix, offsets)

    def fit(self, runs: Numbers) -> Any:
        """One step of Fisher scoring from θ: the parameters that these runs point to.

        The result is shaped like `theta`. It attains the Cramér-Rao bound if the truth is near θ,
        and suits studies under `jit` and `vmap`, where it is clipped to `bounds`. For observed
        data, use `fit_experiment`.

        Raises:
            ValueError: outside `jit` and `vmap`, if the step ends far from θ or out of bounds, or
                if the runs are plainly unlike the simulator's.
        """
        values = self._read(runs)
        scores = self._scores(values)
        theta = self.information.theta + self._offsets(scores.mean(0, keepdims=True))[0]
        if not is_traced(theta):
            self._refuse_unreliable(values, np.asarray(scores, float), np.asarray(theta, float))
        return self._parameters.unflatten(jnp.clip(theta, *self._bounds))

    def __repr__(self) -> str:
        return f"The learned score of one run. Its information is:\n{self.information!r}"

    def _read(self, runs: Numbers) -> Any:
        missing = check_missing(float(self._missing)) if self._missing else None
        layout = self._estimator.features.layout
        values = observed_runs(runs, "runs", (layout.block, len(self._simulated)), missing)
        return as_symbols(values, "runs", layout.alphabet_size) if layout.has_symbols else values

    def _scores(self, values: Any) -> Float[Array, "n d"]:
        return self._estimator.scores(values, self._simulated.dtype)[:, 0]

    def _offsets(self, scores: Array) -> Float[Array, "n d"]:
        """How far from θ each row of scores points."""
        response = self._estimator.response
        ridge = (_RIDGE * jnp.trace(response) + TINY) * jnp.eye(len(response), dtype=response.dtype)
        steps = jnp.linalg.solve(response + ridge, scores.T)
        return einsum("ik,kn->ni", self._estimator.directions, steps)

    def _refuse_unreliable(self, runs: np.ndarray, scores: np.ndarray, theta: np.ndarray) -> None:
        simulated = on_host(self._simulated).T.astype(float)
        refuse_copies(runs, "runs")
        reasons = self._if_far(theta)
        at_theta = np.asarray(self._scores(simulated), float)
        check = check_fit(Sample.of_runs(runs, scores), Sample.of_runs(simulated, at_theta))
        if check.is_gross:
            reasons.append(f"The simulator hardly makes such runs there. {check.verdict()}")
        if reasons:
            raise ValueError(
                "score.fit takes one step from the theta at which the score was learned, and here "
                f"that is not reliable. {' '.join(reasons)} Use jaxctw.fit_experiment, which goes "
                "on until it converges."
            )

    def _if_far(self, theta: np.ndarray) -> list[str]:
        """List the reasons why a step that ends at `theta` is too long to be trusted."""
        offset, (lower, upper) = theta - self.information.theta, map(np.asarray, self._bounds)
        deviations = np.sqrt(abs(offset @ self.information.matrix @ offset) / len(offset))
        return ["These runs point far from it."] * (not deviations <= _FURTHEST) + [
            f"The step takes {self._parameters.names[k]} to {theta[k]:.4g}, outside its bounds "
            f"({lower[k]:g}, {upper[k]:g})."
            for k in np.flatnonzero((theta < lower) | (theta > upper))
        ]
