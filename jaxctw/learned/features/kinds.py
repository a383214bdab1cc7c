"""Every kind of feature. To add one, write a function here.

A score is a sum over time of an error in the reading, times a function of its past. Most features
are such sums. Each kind belongs to one of five nested sets, from those that nearly every score
needs to the finest. A set counts only as far as its gain stands out from its noise, so a kind that
seldom matters belongs in a late one.

- A kind that is `@direct` reads the `Inputs` of whole blocks, and returns `(features, blocks)`.
- A kind that is `@remembering` also reads the `Memory`, one step at a time. It returns pairs of
  arrays. Each row of a pair's first array is multiplied by each row of its second, and summed.

A function of the past alone is correlated from block to block, so only a run may use one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxctw.base.jackknife import TINY
from jaxctw.base.tracing import as_float, einsum
from jaxctw.learned.features.inputs import Inputs
from jaxctw.learned.features.marginal import MISSING, ORDINARY
from jaxctw.learned.features.memory import Memory, has_many_variables
from jaxctw.learned.layout import Layout
from jaxctw.learned.linear import bumps

SETS = 5
SEARCH_SETS = 2
"""The first sets, which the search for steps reads. Their kinds must be direct."""

SHORT_RUN = 32  # readings; up to this many, each has a feature of its own in the first set
_FEW_VARIABLES = 3  # up to this many, each is multiplied by all the others in the first sets
_CROSSED_VARIABLES = 8  # past this, their products with one another are too many to double
_SMALL_CHANGE = 0.1  # standard deviations; about the finest that the later sets resolve

Features = list[Float[Array, "features blocks"]]
Pairs = list[tuple[Array, Array]]


class Kind(NamedTuple):
    """A function that gives features, the set that they are in, and whether it reads the memory."""

    function: Callable[..., Any]
    set: int
    remembers: bool


KINDS: list[Kind] = []


def direct(in_set: int) -> Callable[[Any], Any]:
    """Register `function(inputs, profile, layout) -> Features`."""
    return functools.partial(_registered, in_set=in_set, remembers=False)


def remembering(in_set: int) -> Callable[[Any], Any]:
    """Register `function(inputs, memory, layout) -> Pairs`."""
    return functools.partial(_registered, in_set=in_set, remembers=True)


def _registered(function: Any, in_set: int, remembers: bool) -> Any:
    KINDS.append(Kind(function, in_set, remembers))
    return function


def step_terms(inputs: Inputs, layout: Layout) -> Float[Array, "terms V time paths"]:
    """The terms whose weight in a run's score may differ from each step to the next."""
    innovations = inputs.encoded.innovations
    return innovations[None] if layout.has_symbols else jnp.stack([innovations, innovations**2 - 1])


def is_long_run(inputs: Inputs, layout: Layout) -> bool:
    """Whether it has too many readings for the first set to hold each."""
    return layout.is_experiment and len(inputs.encoded.values) * layout.block > SHORT_RUN


# Set 0: the score of a linear Gaussian model, and the simplest departures from it.


@direct(in_set=0)
def design_scores(inputs: Inputs, profile: Array, layout: Layout) -> Features:
    """The small score of a run's own design, where runs have several."""
    return [inputs.design_scores[:, 0]]


@direct(in_set=0)
def mean(inputs: Inputs, profile: Array, layout: Layout) -> Features:
    """The innovations: each by itself in a short run, and otherwise under smooth weights."""
    innovations = inputs.encoded.innovations
    if layout.is_experiment and not is_long_run(inputs, layout):
        return [jax.lax.collapse(innovations, 0, 2)]
    time = inputs.time if len(innovations) <= _FEW_VARIABLES else inputs.time[:2]
    return [_summed(innovations), _products(time, innovations)]


@direct(in_set=0)
def effect_profile(inputs: Inputs, profile: Array, layout: Layout) -> Features:
    """A long run's steps, weighted by the effect that each parameter was seen to have there."""
    if not is_long_run(inputs, layout):
        return []
    weights = profile * jax.lax.rsqrt(jnp.mean(profile**2, (1, 2), keepdims=True) + TINY)
    return [jax.lax.collapse(einsum("cvtk,cvtn->ckn", weights, step_terms(inputs, layout)), 0, 2)]


@direct(in_set=0)
def autoregression(inputs: Inputs, profile: Array, layout: Layout) -> Features:
    """The innovations times the recent past."""
    pasts = inputs.previous, inputs.second_previous, inputs.short_average
    return [_with_each(inputs.encoded.innovations, pasts)]


@direct(in_set=0)
def spread_and_shape(inputs: Inputs, profile: Array, layout: Layout) -> Features:
    """The innovations' squares and products with one another, their size, and their sign."""
    if layout.has_symbols:
        return []
    innovations = inputs.encoded.innovations
    shifts = range(len(innovations) // 2 + 1) if len(innovations) <= _FEW_VARIABLES else (0, 1)
    products = [innovations * jnp.roll(innovations, shift, 0) for shift in shifts]
    return [_summed(jnp.concatenate([*products, abs(innovations), _damped(innovations)]))]


@direct(in_set=0)
def gaps_and_atoms(inputs: Inputs, profile: Array, layout: Layout) -> Features:
    """How many readings are missing, and how many have a value that is unusually common."""
    return [] if layout.has_symbols else [_summed(_marks(inputs))]


# Set 1: spreads that follow the past, slower memory, and scores that change through a run.


@direct(in_set=1)
def slow_autoregression(inputs: Inputs, profile: Array, layout: Layout) -> Features:
    """The innovations times the longer past."""
    innovations = inputs.encoded.innovations
    further = inputs.lags[2 * len(innovations) :]
    found = [_with_each(innovations, [inputs.long_average])]
    return found + [_products(innovations, further)] * (len(innovations) <= _FEW_VARIABLES)


@direct(in_set=1)
def changing_spread(inputs: Inputs, profile: Array, layout: Layout) -> Features:
    """Squared innovations, gaps and atoms, times the last level and the recent spread."""
    if layout.has_symbols:
        return []
    squares, previous = inputs.encoded.innovations**2 - 1, inputs.previous
    terms = [squares * past for past in (previous, abs(previous), inputs.volatility)]
    return [_summed(jnp.concatenate([*terms, _marks(inputs) * jnp.tile(previous, (2, 1, 1))]))]


@direct(in_set=1)
def small_changes(inputs: Inputs, profile: Array, layout: Layout) -> Features:
    """The logarithm of each squared change, which shows slight noise between large jumps.

    Without it the search sees no effect of such noise, and takes a step that is far too long.
    """
    if layout.has_symbols:
        return []
    changes = inputs.encoded.values - inputs.previous
    return [_summed(jnp.log(changes**2 + _SMALL_CHANGE**2))]


@direct(in_set=1)
def trends(inputs: Inputs, profile: Array, layout: Layout) -> Features:
    """Squared innovations, and innovations times the last value, under slow weights in time."""
    innovations = inputs.encoded.innovations
    terms = jnp.concatenate([innovations**2, innovations * inputs.previous])
    return [_products(inputs.time[:2], terms)]


# Set 2: errors of a nonlinear prediction, and the steps of a run one by one.


@direct(in_set=2)
def single_steps(inputs: Inputs, profile: Array, layout: Layout) -> Features:
    """The `step_terms` that the first set lacks, if they are few enough."""
    terms = step_terms(inputs, layout)
    if not layout.is_experiment:
        return []
    fitting = layout.sizes.single_steps // terms[0, :, :, 0].size
    return [jax.lax.collapse(terms[int(not is_long_run(inputs, layout)) : fitting], 0, 3)]


@remembering(in_set=2)
def predicted_errors(inputs: Inputs, memory: Memory, layout: Layout) -> Pairs:
    """The earlier errors times the lags and the predictions."""
    past = jnp.concatenate([memory.past.recent, memory.past.predictions])
    return [(_earlier_errors(memory, layout), past)]


@remembering(in_set=2)
def coarse_details(inputs: Inputs, memory: Memory, layout: Layout) -> Pairs:
    """Every other bump in the reading, which gives half the resolution."""
    return [(memory.past.recent[:1], memory.details[:: 1 if layout.has_symbols else 2])]


@remembering(in_set=2)
def correlations(inputs: Inputs, memory: Memory, layout: Layout) -> Pairs:
    """Each variable's innovation times that of every other, if there are many variables."""
    if not has_many_variables(inputs, layout):
        return []
    own = memory.innovations[: len(inputs.previous)]
    products = [own * jnp.roll(own, shift, 0) for shift in range(len(own) // 2 + 1)]
    return [(memory.past.recent[:1], jnp.concatenate(products))]


# Set 3: nonlinear functions of the past, and the lower layers of memory.


@remembering(in_set=3)
def curved_past(inputs: Inputs, memory: Memory, layout: Layout) -> Pairs:
    """The earlier errors times functions of the time, and bumps in the past and the prediction."""
    return [(_earlier_errors(memory, layout), memory.past.curves)]


@remembering(in_set=3)
def lower_layers(inputs: Inputs, memory: Memory, layout: Layout) -> Pairs:
    """The leading errors times the units of all layers but the last."""
    return [(_leading(memory, layout.sizes.wide_errors, layout), memory.past.lower_units)]


@remembering(in_set=3)
def coarse_levels(inputs: Inputs, memory: Memory, layout: Layout) -> Pairs:
    """The first error times every other bump in the predicted level."""
    return [(_leading(memory, 1, layout), _level_bumps(memory, layout)[::2])]


@remembering(in_set=3)
def crossed_variables(inputs: Inputs, memory: Memory, layout: Layout) -> Pairs:
    """Each variable's innovation times the last value of every other, if there are many."""
    if not has_many_variables(inputs, layout) or layout.sizes.layers == 1:
        return []
    own = memory.innovations[: len(inputs.previous)]
    if not layout.has_symbols and len(own) <= _CROSSED_VARIABLES:
        own = jnp.concatenate([own, _damped(own)])
    return [(own, inputs.previous)]


# Set 4: the last of each kind. What they add is the sign of what further ones would add.


@remembering(in_set=4)
def last_layer(inputs: Inputs, memory: Memory, layout: Layout) -> Pairs:
    """The leading errors times the units of the last layer."""
    return [(_leading(memory, layout.sizes.wide_errors, layout), memory.past.last_units)]


@remembering(in_set=4)
def later_errors(inputs: Inputs, memory: Memory, layout: Layout) -> Pairs:
    """The rest of the errors, times all that the earlier ones multiply."""
    past = jnp.concatenate([memory.past.recent, memory.past.predictions, memory.past.curves])
    return [(memory.errors[_earlier_count(layout) :], past)]


@remembering(in_set=4)
def fine_bumps(inputs: Inputs, memory: Memory, layout: Layout) -> Pairs:
    """The other half of the bumps, in the reading and in the predicted level."""
    if layout.has_symbols:
        return []
    levels = _leading(memory, 1, layout), _level_bumps(memory, layout)[1::2]
    return [(memory.past.recent[:1], memory.details[1::2]), levels]


def _summed(terms: Array) -> Array:
    return einsum("ktn,t->kn", terms, jnp.ones(terms.shape[1], terms.dtype))


def _products(first: Array, second: Array) -> Array:
    return jax.lax.collapse(einsum("atn,btn->abn", first, second), 0, 2)


def _with_each(innovations: Array, pasts: Any) -> Array:
    """Multiply the innovations by the past of every variable, or by their own if there are many."""
    if len(innovations) <= _FEW_VARIABLES:
        return _products(innovations, jnp.concatenate(pasts))
    return _summed(jnp.concatenate([innovations * past for past in pasts]))


def _damped(innovations: Array) -> Array:
    """Compute `x / (1 + x² / 2)`, which falls again far out, as a score does under heavy tails."""
    return innovations / (1 + innovations**2 / 2)


def _marks(inputs: Inputs) -> Array:
    classes = inputs.encoded.classes
    is_missing = classes == MISSING
    return as_float(jnp.concatenate([is_missing, (classes != ORDINARY) & ~is_missing]))


def _leading(memory: Memory, count: int, layout: Layout) -> Array:
    """Take the first errors, and for a run the constant 1, which gives functions of the past."""
    return jnp.concatenate([memory.errors[:count], memory.past.recent[: int(layout.is_experiment)]])


def _earlier_count(layout: Layout) -> int:
    return (layout.sizes.wide_errors + layout.sizes.errors + 1) // 2


def _earlier_errors(memory: Memory, layout: Layout) -> Array:
    return _leading(memory, _earlier_count(layout), layout)


def _level_bumps(memory: Memory, layout: Layout) -> Array:
    level = memory.past.predictions[-1:]
    return level[:0] if layout.has_symbols else bumps(level / 5 + 0.5, layout.sizes.bumps)
