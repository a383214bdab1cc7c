"""Compute the features of `kinds`, for each run of an experiment or each block of a process."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxctw.base.records import static_field
from jaxctw.base.tracing import as_float, carry_like, einsum
from jaxctw.learned.by_design.score import Concentration, DesignScore
from jaxctw.learned.features import kinds
from jaxctw.learned.features.distant import (
    DistantRegression,
    fit_distant_lags,
    fit_distant_regression,
)
from jaxctw.learned.features.encoding import Encoded, Encoder, as_numbers, encode, fit_encoder
from jaxctw.learned.features.inputs import Inputs, fit_time, inputs_of
from jaxctw.learned.features.kinds import SEARCH_SETS, SETS, Kind, Pairs
from jaxctw.learned.features.memory import MemoryModel, first_states, fit_memory, recall
from jaxctw.learned.layout import Layout
from jaxctw.runtime.devices import on_cpu
from jaxctw.runtime.workarounds import materialized

_FITTED_STEPS = 2**15  # over all paths, for the regressions; twice as many gave the same errors
_LANES = 128  # blocks whose sums are kept together, within a CPU's cache


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FeatureMap:
    """The features' constants.

    Attributes:
        encoder: the encoding of the readings.
        time: functions of the time in a run.
        distant_lags: the lags that stand out in a process.
        counted: 0 for a block that starts too early to have those, and 1 for the rest.
        distant_regression: what those lags predict of a process's innovations.
        memory: the constants of the layers.
        profile: the effect of each direction on each of a long run's `step_terms`.
        layout: what is read of a path.
        by_design: the score of each design, if there are several, and once it has been learned.
    """

    encoder: Encoder
    time: Float[Array, "curves time 1"]
    distant_lags: Int[Array, " lags"]
    counted: Float[Array, " blocks"]
    distant_regression: DistantRegression | None
    memory: MemoryModel
    profile: Float[Array, "terms V time d"]
    layout: Layout = static_field()
    by_design: DesignScore | None = None

    def inputs(self, paths: Array, designs: Array | None = None) -> Inputs:
        """Compute what the features read of paths `(channels, time, paths)` with these designs."""
        encoded = encode(self.encoder, paths, self.layout)
        inputs = inputs_of(encoded, self.distant_lags, self.time, self.layout)
        if self.by_design is None:
            return inputs
        assert designs is not None
        scores = self.by_design(as_numbers(self.encoder, paths).T, designs)
        return inputs._replace(design_scores=scores[:, None].repeat(paths.shape[1], 1))

    def with_edges_aligned(self, encoded: Encoded, paths: Array, designs: Array | None) -> Encoded:
        """Return variables in which the readings of all designs have about the same range."""
        if self.by_design is None:
            return encoded
        assert designs is not None
        own = self.by_design.in_range(as_numbers(self.encoder, paths).T, designs).T
        return encoded._replace(levels=own, values=own, innovations=own)

    def concentration(self, directions: Array) -> Concentration:
        """Compute how unevenly the effect of each step falls on the designs."""
        return (
            Concentration() if self.by_design is None else self.by_design.concentration(directions)
        )

    def with_profile(self, profile: Array) -> "FeatureMap":
        """Return the same constants, with another profile of the effects."""
        return dataclasses.replace(self, profile=profile)

    def profile_in(self, inputs: Inputs, contrasts: Float[Array, "paths d"]) -> Array:
        """What these paths add to the profile. Their `contrasts` must sum to zero."""
        if not self.profile.size:
            return self.profile
        return einsum("cvtn,nk->cvtk", kinds.step_terms(inputs, self.layout), contrasts)


def fit_features(
    paths: Array, layout: Layout, d: int, with_lags: Array | None = None
) -> tuple[FeatureMap, Array]:
    """Fit the features' constants to paths at θ. Also return what the memory leaves unpredicted.

    The distant lags are those that stand out in the paths `with_lags`, if there are any.
    """
    encoder = fit_encoder(paths, layout)
    encoded = encode(encoder, paths, layout)
    searched = encoded if with_lags is None else encode(encoder, with_lags, layout)
    lags, counted = fit_distant_lags(searched, layout)
    time = fit_time(encoded, layout)

    count = max(_FITTED_STEPS // paths.shape[1], 1)
    inputs = inputs_of(jax.tree.map(lambda x: x[..., :count], encoded), lags, time, layout)
    distant = fit_distant_regression(inputs, lags, layout)
    memory, errors = fit_memory(inputs, layout)
    shape = (*kinds.step_terms(inputs, layout).shape[:3], d * kinds.is_long_run(inputs, layout))
    profile = jnp.zeros(shape, errors.dtype)
    return FeatureMap(encoder, time, lags, counted, distant, memory, profile, layout), errors


def search_features(features: FeatureMap, inputs: Inputs) -> Float[Array, "m blocks paths"]:
    """Compute the features of the first sets, which need no memory."""
    by_kind = _direct(features, inputs)
    return _joined([by_kind[kind] for kind in _in_order() if kind.set < SEARCH_SETS], inputs)


def all_features(features: FeatureMap, inputs: Inputs) -> Float[Array, "m blocks paths"]:
    """Compute every feature, with the nested sets in their order."""
    by_kind = _direct(features, inputs) | _remembering(features, inputs)
    return _joined([by_kind[kind] for kind in _in_order()], inputs)


def kind_sizes(features: FeatureMap, paths: Any) -> dict[Kind, int]:
    """How many features each kind has, in their order, for paths of this type."""

    def sizes(features: FeatureMap, paths: Array) -> list[Any]:
        inputs = features.inputs(paths, jnp.zeros(paths.shape[2], jnp.int32))
        by_kind = _direct(features, inputs)
        one_step = jax.tree.map(lambda x: x[:, :1], inputs)
        by_kind |= _terms(features, first_states(inputs, features.layout), one_step)[0]
        return [by_kind[kind] for kind in _in_order()]

    def count(part: Any) -> int:
        return len(part[0]) * len(part[1]) if isinstance(part, tuple) else len(part)

    shapes = jax.eval_shape(sizes, features, paths)
    return {kind: sum(map(count, parts)) for kind, parts in zip(_in_order(), shapes, strict=True)}


def set_ends(features: FeatureMap, paths: Any) -> tuple[int, ...]:
    """How many features there are up to the end of each nested set."""
    sizes = kind_sizes(features, paths)
    in_sets = (sum(n for kind, n in sizes.items() if kind.set == k) for k in range(SETS))
    return tuple(itertools.accumulate(in_sets))


def _in_order() -> list[Kind]:
    return sorted(kinds.KINDS, key=lambda kind: kind.set)


def _joined(by_kind: list[kinds.Features], inputs: Inputs) -> Float[Array, "m blocks paths"]:
    joined = jnp.concatenate([part for parts in by_kind for part in parts])
    return joined.reshape(len(joined), -1, inputs.previous.shape[2])


def _direct(features: FeatureMap, inputs: Inputs) -> dict[Kind, Any]:
    """Compute the features of each kind that needs no memory, for every block."""
    layout = features.layout
    blocks = jax.tree.map(lambda x: _windows(x, layout)[:, layout.warm_up :], inputs)
    if features.distant_regression is not None:
        blocks = features.distant_regression.applied(blocks, layout)
    direct = (kind for kind in kinds.KINDS if not kind.remembers)
    return {kind: kind.function(blocks, features.profile, layout) for kind in direct}


def _terms(features: FeatureMap, states: Array, inputs: Inputs) -> tuple[dict[Kind, Pairs], Array]:
    """The pairs of the kinds that remember, and the layers' states after these steps."""
    memory, states = recall(features.memory, states, inputs, features.layout)
    remembering = (kind for kind in kinds.KINDS if kind.remembers)
    return {kind: kind.function(inputs, memory, features.layout) for kind in remembering}, states


def _remembering(features: FeatureMap, inputs: Inputs) -> dict[Kind, Any]:
    """Compute the features of each kind that reads the memory, for every block.

    A CPU takes the blocks in batches of lanes. An accelerator takes all side by side.
    """
    windows = jax.tree.map(lambda x: _windows(x, features.layout), inputs)
    count = windows.previous.shape[2]
    batches = math.ceil(count / _LANES) if on_cpu() else 1
    lanes = 8 * math.ceil(count / batches / 8)

    def in_lanes(values: Array) -> Float[Array, "batches time rows 1 lanes"]:
        padded = jnp.pad(values, ((0, 0), (0, 0), (0, batches * lanes - count)))
        return padded.reshape(*values.shape[:2], 1, batches, lanes).transpose(3, 1, 0, 2, 4)

    def from_lanes(sums: Float[Array, "batches first second lanes"]) -> Array:
        return sums.transpose(1, 2, 0, 3).reshape(-1, batches * lanes)[:, :count]

    sums = jax.lax.map(lambda x: _summed(features, x), jax.tree.map(in_lanes, windows))
    remembering = (kind for kind in kinds.KINDS if kind.remembers)
    return dict(zip(remembering, jax.tree.map(from_lanes, sums), strict=True))


def _windows(values: Array, layout: Layout) -> Array:
    """Cut out each block of a process, after its warm-up, as a path of its own."""
    if layout.is_experiment:
        return values
    shape = len(values), 2 * layout.blocks + 1, layout.warm_up, values.shape[2]
    halves = values[:, -layout.length :].reshape(shape)
    windows = jnp.concatenate([halves[:, :-1:2], halves[:, 1::2], halves[:, 2::2]], 2)
    return jax.lax.collapse(windows.swapaxes(1, 2), 2, 4)


def _summed(features: FeatureMap, steps: Inputs) -> list[list[Array]]:
    """Sum the products of the kinds that remember, over each block.

    It takes one step at a time, so that no array is both as long as a path and as wide as the
    layers.
    """
    layout = features.layout

    @jax.jit  # so that the shapes and the loop share one trace
    def pairs_at(states: Array, inputs: Inputs) -> tuple[list[Pairs], Array]:
        by_kind, states = _terms(features, states, inputs)
        return list(by_kind.values()), states

    def add_step(carry: tuple[Array, Any], now: tuple[Inputs, Array]) -> tuple[Any, None]:
        (states, sums), (inputs, is_scored) = carry, now
        by_kind, states = pairs_at(states, inputs)
        products = [
            [materialized(is_scored * a) * materialized(b).swapaxes(0, 1) for a, b in pairs]
            for pairs in by_kind
        ]
        return (states, jax.tree.map(jnp.add, sums, products)), None

    first = jax.tree.map(lambda x: x[0], steps)
    states = first_states(first, layout)
    zeros = [
        [jnp.zeros((len(a), len(b), a.shape[2]), a.dtype) for a, b in pairs]
        for pairs in jax.eval_shape(pairs_at, states, first)[0]
    ]
    is_scored = as_float(np.arange(layout.warm_up + layout.block) >= layout.warm_up)
    (_, sums), _ = jax.lax.scan(add_step, (states, carry_like(zeros, states)), (steps, is_scored))
    return sums
