"""Fixed features of a path, whose best linear combination is its score.

Most are terms that are summed over a whole run of an experiment, or over each block of a stationary
path. A run also has features for its single steps.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.records import static_field
from jaxctw.base.tracing import as_float, carry_like, einsum
from jaxctw.diagnostics.memory import distant_lags
from jaxctw.learned import terms
from jaxctw.learned.encoding import Encoded, encode
from jaxctw.learned.fitting import Fitted
from jaxctw.learned.memory import no_states
from jaxctw.learned.terms import Inputs, Pairs, Shape
from jaxctw.runtime.devices import on_cpu
from jaxctw.runtime.workarounds import materialized

_FITTED_STEPS = 2**16  # over all paths, for the regressions; their time is a tenth of an estimate's
_LANES = 128  # blocks whose sums are kept together, within a CPU's cache


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Reader:
    """The features' constants.

    Attributes:
        encoding: the values of a `Fitted` for `encode`.
        terms: the same for the terms of the sums.
        clock: functions of the time in a run.
        lags: the distant ones.
        counted: 0 for a block that starts too early to have those, and 1 for the rest.
        profile: for a long run, the effect of each direction on each step.
        size: the number of features.
        finest: how many of them, at the end, are the last of their kind.
    """

    encoding: list[Any]
    terms: list[Any]
    clock: Float[Array, "curves time 1"]
    lags: Array
    counted: Float[Array, " blocks"]
    profile: Float[Array, "rows time d"]
    size: int = static_field()
    finest: int = static_field()

    def encoded(self, paths: Array, shape: Shape) -> Encoded:
        """Of paths `(channels, time, paths)`."""
        return encode(paths, Fitted(self.encoding), shape.alphabet_size, shape.clocked)

    def with_profile(self, profile: Array) -> "Reader":
        """The same in all else."""
        return dataclasses.replace(self, profile=profile)

    def profiled(self, encoded: Encoded, shape: Shape, offsets: Float[Array, "paths d"]) -> Array:
        """The profile, with what these paths show. Their `offsets` must sum to zero."""
        rows = _step_terms(encoded, shape)[: len(self.profile)]
        return self.profile + einsum("rtn,nk->rtk", rows, offsets)


def fit_reader(paths: Array, shape: Shape, d: int) -> tuple[Reader, Encoded, Array]:
    """From paths at θ. It also gives those encoded, and what is left unpredicted of some."""
    encoding, fitted = Fitted(), Fitted()
    encoded = encode(paths, encoding, shape.alphabet_size, shape.clocked)
    (variables, steps, _), clock = encoded.values.shape, terms.clock_of(encoded, shape)
    lags, counted = jnp.zeros(0, jnp.int32), as_float([1])
    if not shape.clocked:
        between = terms.recent_lags(encoded, shape), min(terms.LONGEST_LAG, shape.length // 3)
        lags = distant_lags(encoded.innovations, *between, count=max(4 // variables, 1))
        counted = as_float(shape.warm_up + shape.block * np.arange(shape.blocks) >= lags.max())

    some = jax.tree.map(lambda x: x[..., : max(_FITTED_STEPS // steps, 1)], encoded)
    inputs, states = terms.inputs_of(some, lags, shape), _first_states(some, shape)
    (first, finest, errors), _ = terms.terms_of(inputs, clock, states, shape, fitted)

    sizes, rows = [len(a) * len(b) for a, b in first + finest], len(_step_terms(encoded, shape))
    is_long = rows * steps > shape.richness.single
    profile = jnp.zeros((rows * is_long, steps, d), clock.dtype)
    size = sum(sizes) + (d * rows // variables if is_long else rows * steps)
    constants = encoding.values, fitted.values, clock, lags, counted, profile
    return Reader(*constants, size, sum(sizes[len(first) :])), encoded, errors


def features_of(reader: Reader, encoded: Encoded, shape: Shape) -> Float[Array, "m blocks paths"]:
    """For each block of each path."""
    inputs = terms.inputs_of(encoded, reader.lags, shape)
    inputs = inputs if shape.clocked else jax.tree.map(lambda x: _windows(x, shape), inputs)
    count, paths = inputs.lags.shape[2], encoded.values.shape[2]
    batches = math.ceil(count / _LANES) if on_cpu() else 1
    lanes = 8 * math.ceil(count / batches / 8)

    def in_lanes(values: Array) -> Float[Array, "batches time rows 1 lanes"]:
        padded = jnp.pad(values, ((0, 0), (0, 0), (0, batches * lanes - count)))
        return padded.reshape(*values.shape[:2], 1, batches, lanes).transpose(3, 1, 0, 2, 4)

    sums = jax.lax.map(lambda x: _summed(reader, x, shape), jax.tree.map(in_lanes, inputs))
    sums = jax.lax.collapse(sums.swapaxes(0, 1), 1, 3)[:, :count].reshape(sums.shape[1], -1, paths)
    if not shape.clocked:
        return sums
    single = _step_terms(encoded, shape)
    if len(reader.profile):  # the run is too long for a feature at each step
        kinds = len(single) // len(encoded.values)
        profile = reader.profile.reshape(kinds, -1, reader.profile.shape[2])
        profile *= jax.lax.rsqrt(jnp.mean(profile**2, 1, keepdims=True) + TINY)
        single = einsum("cik,cin->ckn", profile, single.reshape(kinds, -1, paths))
    return jnp.concatenate([single.reshape(-1, 1, paths), sums])


def _step_terms(encoded: Encoded, shape: Shape) -> Array:
    """The terms whose weight in a run's score may differ from each step to the next."""
    errors = encoded.innovations[: len(encoded.innovations) * shape.clocked]
    return errors if shape.alphabet_size else jnp.concatenate([errors, errors**2 - 1])


def _first_states(encoded: Encoded, shape: Shape) -> Array:
    return no_states(encoded, bool(shape.alphabet_size), shape.richness.layers)


def _windows(values: Array, shape: Shape) -> Array:
    """Each block, after its warm-up, as a path of its own."""
    sizes = len(values), 2 * shape.blocks + 1, shape.warm_up, values.shape[2]
    halves = values[:, -shape.length :].reshape(sizes)
    windows = jnp.concatenate([halves[:, :-1:2], halves[:, 1::2], halves[:, 2::2]], 2)
    return jax.lax.collapse(windows.swapaxes(1, 2), 2, 4)


def _summed(reader: Reader, inputs: Inputs, shape: Shape) -> Float[Array, "sums lanes"]:
    """One step at a time, so that no array is both as long as a path and as wide as the layers."""
    steps = shape.warm_up + shape.block
    clock = reader.clock[:, :steps, None].swapaxes(0, 1)

    @jax.jit  # so that the shapes and the loop share one trace
    def terms_at(states: Array, now: Inputs, time: Array) -> tuple[Pairs, Array]:
        found, states = terms.terms_of(now, time, states, shape, Fitted(reader.terms))
        return found.first + found.finest, states

    def step(carry: tuple[Array, list[Array]], now: tuple[Any, ...]) -> tuple[Any, None]:
        (pairs, states), counts = terms_at(carry[0], *now[:2]), now[2]
        products = (materialized(counts * a) * materialized(b).swapaxes(0, 1) for a, b in pairs)
        return (states, list(map(jnp.add, carry[1], products))), None

    first = jax.tree.map(lambda x: x[0], inputs)
    states = _first_states(first.encoded, shape)
    pairs = jax.eval_shape(terms_at, states, first, clock[0])[0]
    sums = [jnp.zeros((len(a), len(b), a.shape[2]), a.dtype) for a, b in pairs]
    counts = as_float(np.arange(steps) >= shape.warm_up)
    (_, sums), _ = jax.lax.scan(step, (states, carry_like(sums, states)), (inputs, clock, counts))
    return jnp.concatenate([jax.lax.collapse(x, 0, 2) for x in sums])
