"""The learned score's weights, and the scores that they give to any paths."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.tracing import einsum, is_traced, nan_unless
from jaxctw.data.missing import gap_of
from jaxctw.data.tables import narrowed
from jaxctw.learned.features.feature_map import FeatureMap, all_features, search_features
from jaxctw.runtime.compiling import Effort, compiled
from jaxctw.runtime.devices import on_cpu

# Readings that are scored together, so that any number of paths shares one program.
_CPU_BATCH, _ACCELERATOR_BATCH = 2**14, 2**18
_MOST_PATHS = 2**9


class Estimator(NamedTuple):
    """`(features - centre) @ weights` is the score of a run or a block, per step.

    Attributes:
        features: the features' constants.
        centre: the features' mean at θ.
        weights: the weight of each feature in the score along each direction.
        response: the slope of the score's mean, per step. It is close to the information.
        directions: a step in each column, in the parameters' own units.
    """

    features: FeatureMap
    centre: Float[Array, " m"]
    weights: Float[Array, "m d"]
    response: Float[Array, "d d"]
    directions: Float[Array, "d d"]

    def scores(
        self, paths: Any, dtype: np.dtype, designs: Any = None
    ) -> Float[Array, "n blocks d"]:
        """Score floats `(n, time, channels)` with NaN for gaps, whose simulator returns `dtype`."""
        of_batch = compiled(_scores, effort=Effort.FULL)
        return jax.device_put(_in_batches(of_batch, self, _as_simulated(paths, dtype), designs))


def first_features(features: FeatureMap, paths: Any, dtype: np.dtype, designs: Any) -> Any:
    """Compute the first sets of features `(n, blocks, m)`, for paths as `scores` takes them."""
    of_batch = compiled(_first_features, effort=Effort.QUICK)
    return _in_batches(of_batch, features, _as_simulated(paths, dtype), designs)


def every_feature(features: FeatureMap, paths: np.ndarray) -> np.ndarray:
    """Compute all the features `(n, blocks, m)` of paths of the type that they were fitted to."""
    return _in_batches(compiled(_every_feature, effort=Effort.FULL), features, paths, None)


def _in_batches(of_batch: Callable[..., Array], constants: Any, paths: Any, designs: Any) -> Any:
    """Apply `of_batch(constants, paths, designs)` to batches of one size, and join the results.

    Under `jit` a Python loop would be unrolled. Outside it, `lax.map` would be compiled again for
    each number of paths. So each has its own loop.
    """
    fitting = (_CPU_BATCH if on_cpu() else _ACCELERATOR_BATCH) // paths[0].size
    size = int(np.clip(fitting, 1, _MOST_PATHS))

    def taken(rows: np.ndarray) -> tuple[Any, Any]:
        return paths[rows], None if designs is None else designs[rows]

    if is_traced((constants, paths)):
        rows = _batches(len(paths), min(size, len(paths)))
        found = jax.lax.map(lambda x: of_batch(constants, *x), taken(rows))
        return jax.lax.collapse(found, 0, 2)[: len(paths)]
    batches = [of_batch(constants, *taken(rows)) for rows in _batches(len(paths), size)]
    return np.concatenate(batches)[: len(paths)]


def _batches(count: int, size: int) -> np.ndarray:
    """Number the rows of each batch. The last is filled up with the first rows."""
    return np.arange(-(-count // size) * size).reshape(-1, size) % count


def _as_simulated(paths: Any, dtype: np.dtype) -> Any:
    """Convert paths to the simulator's type if that is exact, since floats round large counts."""
    if is_traced(paths):
        return narrowed(paths, "runs")
    gap, filled = gap_of(dtype), np.nan_to_num(paths)
    if gap is not None:
        limits = np.iinfo(dtype)
        if np.all((filled % 1 == 0) & (filled >= limits.min) & (filled < limits.max)):
            return np.where(np.isnan(paths), gap, paths).astype(dtype)
    return narrowed(paths, "runs")


def _first_features(features: FeatureMap, paths: Array, designs: Any) -> Float[Array, "n blocks m"]:
    return search_features(features, features.inputs(paths.T, designs)).T


def _every_feature(features: FeatureMap, paths: Array, designs: Any) -> Float[Array, "n blocks m"]:
    return all_features(features, features.inputs(paths.T, designs)).T


def _scores(estimator: Estimator, paths: Array, designs: Any) -> Float[Array, "n blocks d"]:
    features = all_features(estimator.features, estimator.features.inputs(paths.T, designs))
    centred = features - estimator.centre[:, None, None]
    scores = einsum("mbn,mk->nbk", centred, estimator.weights)
    return nan_unless(~jnp.isinf(paths).any((1, 2))[:, None, None], scores)
