"""Fixed features of a path, whose best linear combination is its score.

A score is a sum over time of an error in the reading, times a function of its past. So most
features are such sums, over a whole run of an experiment or over each block of a stationary path.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, carry_like, einsum
from jaxctw.diagnostics.memory import distant_lags
from jaxctw.learned import memory
from jaxctw.learned.encoding import Encoded, encode, lagged
from jaxctw.learned.fitting import (
    Fitted,
    bumps,
    combined,
    mean_products,
    principal,
    regression,
    standardized,
)
from jaxctw.learned.recursions import UNITS
from jaxctw.runtime.devices import on_cpu
from jaxctw.runtime.workarounds import stored

_RECENT = {True: 8, False: 14}  # past values that are read directly: of a run, and of a process
_LONGEST_LAG, _LONGEST_SCALE = 400, 128  # steps, of a distant lag and of a run's slowest recursion
_WAVES = 6  # cosines in time, by which a run's score may change as it goes
_FITTED_STEPS = 2**16  # over all paths; more did not make the regressions better
_LANES = 128  # blocks whose sums are kept together, within a CPU's cache


class Richness(NamedTuple):
    """How many features there are of each kind.

    Attributes:
        layers: of memory.
        wide: errors that multiply every summary of the past.
        errors: in all. The rest multiply only the recent past and the predictions.
        bumps: in a reading, and in each other variable that is resolved finely.
        single: features that may each belong to one step of a run.
    """

    layers: int
    wide: int
    errors: int
    bumps: int
    single: int


RICHNESS = Richness(1, 2, 6, 16, 64), Richness(2, 2, 8, 28, 200), Richness(3, 3, 8, 40, 400)
"""From the smallest budgets to the largest."""


@dataclasses.dataclass(frozen=True)
class Shape:
    """What is read of a path.

    Attributes:
        alphabet_size: 0 for counts and real values.
        block: the steps that one set of features is summed over.
        blocks: at the end of a stationary path. It is 0 for a run, which is read whole.
        richness: of the features.
    """

    alphabet_size: int
    block: int
    blocks: int
    richness: Richness

    @property
    def clocked(self) -> bool:
        """Whether paths are runs of an experiment."""
        return not self.blocks

    @property
    def warm_up(self) -> int:
        """The steps before a block that its memory starts from."""
        return 0 if self.clocked else self.block // 2

    @property
    def length(self) -> int:
        """The steps that are read."""
        return self.warm_up + self.block * max(self.blocks, 1)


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
        last: how many of them, at the end, come from the last layer.
    """

    encoding: list[Any]
    terms: list[Any]
    clock: Float[Array, "curves time 1"]
    lags: Array
    counted: Float[Array, " blocks"]
    profile: Float[Array, "rows time d"]
    size: int = dataclasses.field(metadata={"static": True})
    last: int = dataclasses.field(metadata={"static": True})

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


class _Inputs(NamedTuple):
    """What a step's terms read of a path: its readings, those before, and their local means."""

    encoded: Encoded
    lags: Array
    places_before: Array
    local: Array


def fit_reader(paths: Array, shape: Shape, d: int) -> tuple[Reader, Encoded, Array]:
    """From paths at θ. It also gives those encoded, and what is left unpredicted of some."""
    encoding, terms, symbols = Fitted(), Fitted(), bool(shape.alphabet_size)
    encoded = encode(paths, encoding, shape.alphabet_size, shape.clocked)
    variables, steps, _ = encoded.values.shape
    clock, lags, counted = _clock(encoded, shape), jnp.zeros(0, jnp.int32), as_float([1])
    if not shape.clocked:
        longest = min(_LONGEST_LAG, shape.length // 3)
        lags = distant_lags(encoded.innovations, _recent(encoded, shape), longest, max(4 // variables, 1))
        counted = as_float(shape.warm_up + shape.block * np.arange(shape.blocks) >= lags.max())

    some = jax.tree.map(lambda x: x[..., : max(_FITTED_STEPS // steps, 1)], encoded)
    states = memory.no_states(some, symbols, shape.richness.layers)
    pairs, _, errors = _terms(_inputs(some, lags, shape), clock, states, shape, terms)

    sizes, rows = [len(a) * len(b) for a, b in pairs], len(_step_terms(encoded, shape))
    is_long = rows * steps > shape.richness.single
    profile = jnp.zeros((rows * is_long, steps, d), clock.dtype)
    size = sum(sizes) + (d * rows // variables if is_long else rows * steps)
    constants = encoding.values, terms.values, clock, lags, counted, profile
    return Reader(*constants, size, sizes[-1]), encoded, errors


def features_of(reader: Reader, encoded: Encoded, shape: Shape) -> Float[Array, "m blocks paths"]:
    """For each block of each path."""
    inputs = jax.tree.map(lambda x: _windows(x, shape), _inputs(encoded, reader.lags, shape))
    count, paths = inputs.lags.shape[2], encoded.values.shape[2]
    lanes = -(-count // (8 * -(-count // _LANES))) * 8 if on_cpu() else count

    def in_lanes(values: Array) -> Array:
        padded = jnp.pad(values, ((0, 0), (0, 0), (0, -count % lanes)))
        return padded.reshape(*values.shape[:2], 1, padded.shape[2] // lanes, lanes).transpose(3, 1, 0, 2, 4)

    sums = jax.lax.map(lambda x: _summed(reader, x, shape), jax.tree.map(in_lanes, inputs))
    sums = jax.lax.collapse(sums.swapaxes(0, 1), 1, 3)[:, :count].reshape(sums.shape[1], -1, paths)
    if not shape.clocked:
        return sums
    single = _step_terms(encoded, shape)
    if len(reader.profile):  # a run is too long for a feature at each step
        kinds = len(single) // len(encoded.values)
        profile = reader.profile.reshape(kinds, -1, reader.profile.shape[2])
        profile *= jax.lax.rsqrt(jnp.mean(profile**2, 1, keepdims=True) + TINY)
        single = einsum("cik,cin->ckn", profile, single.reshape(kinds, -1, paths))
    return jnp.concatenate([single.reshape(-1, 1, paths), sums])


def _step_terms(encoded: Encoded, shape: Shape) -> Array:
    """The terms whose weight in a run's score may differ from each step to the next."""
    errors = encoded.innovations[: len(encoded.innovations) * shape.clocked]
    return jnp.concatenate([errors, errors**2 - 1][: 1 if shape.alphabet_size else 2])


def _clock(encoded: Encoded, shape: Shape) -> Array:
    """Waves, and the course of the mean and the spread, which shows the inputs that drive a run."""
    levels = encoded.levels[:2]
    steps = levels.shape[1]
    if not shape.clocked or steps == 1:
        return jnp.zeros((0, steps, 1), levels.dtype)
    angles = np.outer(1 + np.arange(min(_WAVES, steps - 1)), np.arange(steps) + 0.5) * np.pi / steps
    mean, spread = levels.mean(2, keepdims=True), levels.std(2, keepdims=True)
    curves = [as_float(np.cos(angles))[..., None], mean, lagged(mean, 1), jnp.log(spread + 1e-3)]
    return standardized(jnp.concatenate(curves), Fitted())


def _recent(encoded: Encoded, shape: Shape) -> int:
    variables, steps, _ = encoded.values.shape
    return max(min(_RECENT[shape.clocked] // variables, steps - 1), 1)


def _inputs(encoded: Encoded, distant: Array, shape: Shape) -> _Inputs:
    def delayed(values: Array, lag: Array) -> Array:
        padded = jnp.pad(values, ((0, 0), (_LONGEST_LAG, 0), (0, 0)))
        return jax.lax.dynamic_slice_in_dim(padded, _LONGEST_LAG - lag, values.shape[1], 1)

    values, places = encoded.values, encoded.places[:2]
    lags = [lagged(values, _recent(encoded, shape)), *(delayed(values, lag) for lag in distant)]
    before = [lagged(places, 1), *(delayed(places[:1], lag) for lag in distant[:1])]
    local = places
    if _has_many(encoded, shape):  # each variable's own past
        past = lagged(values, _WAVES).reshape(_WAVES, *values.shape)
        local = jnp.concatenate([past[min(1, len(past))], sum(past) / _WAVES**0.5])
    elif shape.clocked:  # a local mean resolves levels that lie closer than the noise
        local = jnp.concatenate([places, (places + sum(jnp.split(lagged(places, 2), 2))) / 3])
    return _Inputs(encoded, jnp.concatenate(lags), jnp.concatenate(before), local)


def _has_many(encoded: Encoded, shape: Shape) -> bool:
    """Whether there are more variables than the leading errors can speak for."""
    return len(encoded.values) > (shape.richness.errors if shape.alphabet_size else 2)


def _terms(
    inputs: _Inputs, clock: Array, states: Array, shape: Shape, fitted: Fitted
) -> tuple[list[tuple[Array, Array]], Array, Array]:
    """Pairs of arrays, each row of one to be multiplied by each of the other; the layers' states
    afterward; and the errors.
    """
    encoded, richness, symbols = inputs.encoded, shape.richness, bool(shape.alphabet_size)
    ones, variables = jnp.ones_like(encoded.values[:1]), len(encoded.values)
    recent = [ones, inputs.lags, clock * ones]
    if not symbols:
        before = inputs.places_before
        recent.append(standardized(bumps(before, max(richness.bumps // 2 // len(before), 6)), fitted))
    longest = min(shape.block, _LONGEST_SCALE) if shape.clocked else shape.block / 4
    known = memory.remembered(jnp.concatenate(recent), encoded, states, symbols, longest, fitted)

    top, hats = jnp.split(known.units[-1], [known.units.shape[1] - UNITS])
    core = jnp.concatenate([*recent, known.expected, hats])
    summaries = jnp.concatenate([core, *known.units[:-1], top])
    functions = memory.functions_of(encoded, known.innovations, symbols)

    def weights() -> tuple[Array, Array]:
        slopes = regression(summaries, functions)
        left = functions - combined(slopes, summaries)
        white = principal(mean_products(left, left), richness.errors)
        return white, einsum("pk,kl->pl", slopes, white)

    white, slopes = fitted(weights)
    errors = combined(white, functions) - combined(slopes, summaries)

    # Functions of the past alone are correlated across blocks, so only a run may use them.
    wide = jnp.concatenate([errors[: richness.wide], ones[: int(shape.clocked)]])
    pairs = [(errors[richness.wide :], core)]
    if symbols:
        kinds = encoded.places[None] == np.arange(shape.alphabet_size)[:, None, None, None]
        is_coded = variables < len(encoded.places) * (shape.alphabet_size - 1)
        fine = as_float(jax.lax.collapse(kinds, 0, 2))[: None if is_coded else 0]
    else:
        resolved = encoded.places[:2] if _has_many(encoded, shape) else inputs.local
        shapes = bumps(known.innovations[:2] / 8 + 0.5, richness.bumps // 2)
        fine = jnp.concatenate([bumps(resolved, richness.bumps), shapes])
        pairs.append((wide[::richness.wide], bumps(known.expected[-1:] / 5 + 0.5, richness.bumps)))
    if _has_many(encoded, shape):
        own, last = known.innovations[:variables], inputs.lags[:variables]
        factors = [last, *jnp.split(inputs.local, 2), own, ones, abs(last)]
        pairs.append((recent[0] if not len(clock) else jnp.concatenate([ones, recent[2][:2]]),
                      jnp.concatenate([own * factor for factor in factors[:-1]])))
        fine = jnp.concatenate([fine, *(own * jnp.roll(own, k + 1, 0) for k in range(variables // 2))])
        if richness.layers > 1:
            pairs.append((own, last))
    if not shape.clocked and len(fine):
        fine -= combined(fitted(lambda: regression(core, fine)), core)
    lower = summaries[: len(summaries) - len(top)]
    return [*pairs, (ones, fine), (wide, lower), (wide, top)], known.states, errors


def _windows(values: Array, shape: Shape) -> Array:
    """Each block, after its warm-up, as a path of its own."""
    if shape.clocked:
        return values
    halves = values[:, -shape.length :].reshape(len(values), -1, shape.warm_up, values.shape[2])
    windows = jnp.concatenate([halves[:, :-1:2], halves[:, 1::2], halves[:, 2::2]], 2)
    return jax.lax.collapse(windows.swapaxes(1, 2), 2, 4)


def _summed(reader: Reader, inputs: _Inputs, shape: Shape) -> Float[Array, "sums lanes"]:
    """One step at a time, so that no array is both as long as a path and as wide as the layers."""
    steps = shape.warm_up + shape.block
    clock = reader.clock[:, :steps, None].swapaxes(0, 1)

    @jax.jit  # so that the shapes and the loop share one trace
    def terms(states: Array, now: _Inputs, time: Array) -> tuple[list[tuple[Array, Array]], Array]:
        return _terms(now, time, states, shape, Fitted(reader.terms))[:2]

    def step(carry: tuple[Array, list[Array]], now: tuple[Any, ...]) -> tuple[Any, None]:
        (pairs, states), counts = terms(carry[0], *now[:2]), now[2]
        products = (stored(counts * a) * stored(b).swapaxes(0, 1) for a, b in pairs)
        return (states, list(map(jnp.add, carry[1], products))), None

    first = jax.tree.map(lambda x: x[0], inputs)
    states = memory.no_states(first.encoded, bool(shape.alphabet_size), shape.richness.layers)
    pairs = jax.eval_shape(terms, states, first, clock[0])[0]
    sums = [jnp.zeros((len(a), len(b), a.shape[2]), a.dtype) for a, b in pairs]
    counts = as_float(np.arange(steps) >= shape.warm_up)
    (_, sums), _ = jax.lax.scan(step, (states, carry_like(sums, states)), (inputs, clock, counts))
    return jnp.concatenate([jax.lax.collapse(x, 0, 2) for x in sums])
