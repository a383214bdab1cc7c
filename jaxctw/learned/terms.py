"""The terms that features sum over time: an error in a reading, times a function of its past."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned import memory
from jaxctw.learned.encoding import Encoded, lagged
from jaxctw.learned.fitting import (
    Fitted,
    bumps,
    combined,
    mean_products,
    principal,
    regression,
    standardized,
)
from jaxctw.learned.marginal import MISSING, ORDINARY
from jaxctw.learned.recursions import UNITS

LONGEST_LAG = 400
_RECENT = {True: 8, False: 14}  # past values that are read directly: of a run, and of a process
_LONGEST_SCALE = 128  # steps, of a run's slowest recursion
_FEW_VARIABLES = 8  # past this, their products with one another are too many to double
_COSINES = 6  # in time, by which a run's score may change as it goes


class Richness(NamedTuple):
    """How many features there are of each kind.

    Attributes:
        layers: of memory.
        wide: errors that multiply every summary of the past.
        errors: in all. The rest multiply only the recent past and the predictions.
        bumps: in a variable that is resolved finely.
        single: features that may each belong to one step of a run.
    """

    layers: int
    wide: int
    errors: int
    bumps: int
    single: int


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
    def unit(self) -> int:
        """The runs, or the time steps, in a block: the information is given per one of those."""
        return 1 if self.clocked else self.block

    @property
    def warm_up(self) -> int:
        """The steps before a block that its memory starts from."""
        return 0 if self.clocked else self.block // 2

    @property
    def length(self) -> int:
        """The steps that are read."""
        return self.warm_up + self.block * max(self.blocks, 1)


class Inputs(NamedTuple):
    """What a step's terms read of a path, besides the layers' memory.

    Attributes:
        encoded: its readings.
        lags: the values before them, starting with the last step's.
        before: the places of the last readings, and of one at a distant lag.
        local: the places and their local means. With many variables, the past of each instead.
    """

    encoded: Encoded
    lags: Array
    before: Array
    local: Array


Pairs = list[tuple[Array, Array]]
"""Each row of a pair's first array is multiplied by each row of its second."""


class Terms(NamedTuple):
    """The terms of the features.

    Attributes:
        first: the coarser ones.
        finest: the last of each kind. What they add is the sign of what further ones would add.
        errors: of the readings.
    """

    first: Pairs
    finest: Pairs
    errors: Array


def recent_lags(encoded: Encoded, shape: Shape) -> int:
    """How many steps back every variable is read."""
    variables, steps, _ = encoded.values.shape
    return max(min(_RECENT[shape.clocked] // variables, steps - 1), 1)


def clock_of(encoded: Encoded, shape: Shape) -> Array:
    """Cosines, and the course of the mean and spread, which shows the inputs that drive a run."""
    levels = encoded.levels[:2]
    steps = levels.shape[1]
    if not shape.clocked or steps == 1:
        return jnp.zeros((0, steps, 1), levels.dtype)
    angles = (
        np.outer(1 + np.arange(min(_COSINES, steps - 1)), np.arange(steps) + 0.5) * np.pi / steps
    )
    mean, spread = levels.mean(2, keepdims=True), levels.std(2, keepdims=True)
    curves = [as_float(np.cos(angles))[..., None], mean, lagged(mean, 1), jnp.log(spread + 1e-3)]
    return standardized(jnp.concatenate(curves), Fitted())


def inputs_of(encoded: Encoded, distant: Array, shape: Shape) -> Inputs:
    """Of whole paths, with these `distant` lags."""

    def delayed(values: Array, lag: Array) -> Array:
        padded = jnp.pad(values, ((0, 0), (LONGEST_LAG, 0), (0, 0)))
        return jax.lax.dynamic_slice_in_dim(padded, LONGEST_LAG - lag, values.shape[1], 1)

    values, places = encoded.values, encoded.places[:2]
    lags = [lagged(values, recent_lags(encoded, shape)), *(delayed(values, x) for x in distant)]
    before = [lagged(places, 1), *(delayed(places[:1], lag) for lag in distant[:1])]
    local = places
    if _has_many(encoded, shape):
        past = jnp.split(lagged(values, _RECENT[True]), _RECENT[True])
        local = jnp.concatenate([past[1], sum(past) / len(past) ** 0.5])
    elif shape.clocked:  # a local mean resolves levels that lie closer than the noise
        local = jnp.concatenate([places, (places + sum(jnp.split(lagged(places, 2), 2))) / 3])
    return Inputs(encoded, jnp.concatenate(lags), jnp.concatenate(before), local)


def terms_of(
    inputs: Inputs, clock: Array, states: Array, shape: Shape, fitted: Fitted
) -> tuple[Terms, Array]:
    """The terms of some steps, and the layers' states after them."""
    encoded, richness, symbols = inputs.encoded, shape.richness, bool(shape.alphabet_size)
    ones = jnp.ones_like(encoded.values[:1])
    recent = [ones, inputs.lags, clock * ones]
    if not symbols:
        count = max(richness.bumps // 2 // len(inputs.before), 6)
        recent.append(standardized(bumps(inputs.before, count), fitted))
    longest = min(shape.block, _LONGEST_SCALE) if shape.clocked else shape.block / 4
    known = memory.remembered(jnp.concatenate(recent), encoded, states, symbols, longest, fitted)

    last, predictions = jnp.split(known.units[-1], [known.units.shape[1] - UNITS])
    core = jnp.concatenate([*recent, known.expected, predictions])
    lower = jnp.concatenate([core, *known.units[:-1]])
    functions = memory.functions_of(encoded, known.innovations, symbols)
    summaries = jnp.concatenate([lower, last])
    errors = _errors(functions, summaries, richness.errors, fitted)

    # Functions of the past alone are correlated across blocks, so only a run may use them.
    alone = ones[: int(shape.clocked)]
    wide = jnp.concatenate([errors[: richness.wide], alone])
    narrow = jnp.array_split(errors[richness.wide :], 2)
    first, finest = [(wide, lower), (narrow[0], core)], [(wide, last), (narrow[1], core)]
    if _has_many(encoded, shape):
        times = jnp.concatenate([ones, recent[2][:2]])
        first += _each_variable(inputs, known.innovations, times, shape)
    fine = _fine(inputs, known.innovations, shape)
    if not shape.clocked and len(fine):
        fine -= combined(fitted(lambda: regression(summaries, fine)), summaries)
    if symbols:
        return Terms([*first, (ones, fine)], finest, errors), known.states
    level = bumps(known.expected[-1:] / 5 + 0.5, richness.bumps)
    for factors, resolved in (ones, fine), (jnp.concatenate([errors[:1], alone]), level):
        first.append((factors, resolved[::2]))  # every other bump gives half the resolution
        finest.append((factors, resolved[1::2]))
    return Terms(first, finest, errors), known.states


def _errors(functions: Array, summaries: Array, count: int, fitted: Fitted) -> Array:
    """The largest components of what the summaries leave unpredicted of the functions."""

    def weights() -> tuple[Array, Array]:
        slopes = regression(summaries, functions)
        left = functions - combined(slopes, summaries)
        white = principal(mean_products(left, left), count)
        return white, einsum("pk,kl->pl", slopes, white)

    white, slopes = fitted(weights)
    return combined(white, functions) - combined(slopes, summaries)


def _fine(inputs: Inputs, innovations: Array, shape: Shape) -> Array:
    """Functions that resolve the law of one reading: bumps, or each symbol of a large alphabet."""
    places, size = inputs.encoded.places, shape.alphabet_size
    if size:
        is_coded = len(inputs.encoded.values) < len(places) * (size - 1)
        kinds = places[None] == np.arange(size * is_coded)[:, None, None, None]
        return as_float(jax.lax.collapse(kinds, 0, 2))
    resolved, marks, count = inputs.local, [], shape.richness.bumps
    if _has_many(inputs.encoded, shape):  # the leading errors then leave out most gaps and atoms
        classes, resolved = inputs.encoded.classes, places[:2]
        marks = [as_float(classes == MISSING), as_float(classes % MISSING != ORDINARY)]
    shapes = bumps(innovations[:2] / 8 + 0.5, count // 2)
    return jnp.concatenate([bumps(resolved, count), shapes, *marks])


def _each_variable(inputs: Inputs, innovations: Array, times: Array, shape: Shape) -> Pairs:
    """Each variable's innovation, times its own past, and the others' innovations and past.

    A damped innovation stands beside it, since under heavy tails a score falls again far out.
    """
    count = len(inputs.encoded.values)
    own, last = innovations[:count], inputs.lags[:count]
    itself = [own, *(own * x for x in (own, last, *jnp.split(inputs.local, 2)))]
    others = [own * jnp.roll(own, 1 + shift, 0) for shift in range(count // 2)]
    pairs = [(times, jnp.concatenate(itself)), (times[:1], jnp.concatenate(others))]
    if shape.alphabet_size:
        return pairs + [(own, last)] * (shape.richness.layers > 1)
    damped = own / (1 + own**2 / 2)
    pairs.append((times[:1], jnp.concatenate([damped, damped * own, damped * last])))
    crossed = jnp.concatenate([own, damped]) if count <= _FEW_VARIABLES else own
    return pairs + [(crossed, last)] * (shape.richness.layers > 1)


def _has_many(encoded: Encoded, shape: Shape) -> bool:
    """Whether there are more variables than the leading errors can speak for."""
    return len(encoded.values) > (shape.richness.errors if shape.alphabet_size else 2)
