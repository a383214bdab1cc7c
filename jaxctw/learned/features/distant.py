"""The distant lags of a process, such as a season or an echo, and what they predict.

A linear autoregression on the last few steps leaves such a lag in its innovations. Their sums over
two blocks would then count the same evidence, so the direct features read them without it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float
from jaxctw.diagnostics.memory import distant_lags
from jaxctw.learned.features.encoding import Encoded
from jaxctw.learned.features.inputs import LONGEST_LAG, Inputs, recent_lags
from jaxctw.learned.features.marginal import MISSING
from jaxctw.learned.layout import Layout
from jaxctw.learned.linear import combined, mean_over, regression


class DistantRegression(NamedTuple):
    """The regression of a process's innovations on its values at the distant lags.

    Attributes:
        weights: the coefficients of the constant 1, and of each variable at each lag.
        scale: the factors that give the residuals the variance that the innovations had.
    """

    weights: Float[Array, "regressors V"]
    scale: Float[Array, "V 1 1"]

    def applied(self, inputs: Inputs, layout: Layout) -> Inputs:
        """Return the inputs with this regression's residuals in place of their innovations."""
        residuals = _residuals(self.weights, inputs, layout) * self.scale
        return inputs._replace(encoded=inputs.encoded._replace(innovations=residuals))


def fit_distant_lags(encoded: Encoded, layout: Layout) -> tuple[Int[Array, " lags"], Array]:
    """Find the distant lags that stand out, and mark the blocks that have so long a past."""
    if layout.is_experiment:
        return jnp.zeros(0, jnp.int32), as_float([1])
    nearest, furthest = recent_lags(encoded, layout), min(LONGEST_LAG, layout.length // 3)
    count = max(4 // len(encoded.values), 1)
    lags = distant_lags(encoded.innovations, nearest, furthest, count)
    starts = layout.warm_up + layout.block * np.arange(layout.blocks)
    return lags, as_float(starts >= lags.max())


def fit_distant_regression(inputs: Inputs, lags: Array, layout: Layout) -> DistantRegression | None:
    """Fit the regression to the steps that have all these lags. An experiment has none."""
    if layout.is_experiment:
        return None
    innovations = inputs.encoded.innovations
    has_lags = (jnp.arange(innovations.shape[1]) >= lags.max())[None, :, None]
    regressors = _regressors(inputs, layout).at[1:].multiply(has_lags)
    weights = regression(regressors, innovations * has_lags)
    before, after = (
        mean_over(x**2, jnp.broadcast_to(has_lags, x.shape), (1, 2))
        for x in (innovations, _residuals(weights, inputs, layout))
    )
    return DistantRegression(weights, jnp.sqrt(before / (after + TINY)))


def _regressors(inputs: Inputs, layout: Layout) -> Float[Array, "regressors time paths"]:
    """Stack the constant 1 and the values at the distant lags."""
    distant = inputs.lags[recent_lags(inputs.encoded, layout) * len(inputs.previous) :]
    return jnp.concatenate([jnp.ones_like(distant[:1]), distant])


def _residuals(weights: Array, inputs: Inputs, layout: Layout) -> Float[Array, "V time paths"]:
    """Subtract the regression's prediction from the innovations. A missing reading stays at 0."""
    residuals = inputs.encoded.innovations - combined(weights, _regressors(inputs, layout))
    return jnp.where(inputs.encoded.classes == MISSING, 0, residuals)
