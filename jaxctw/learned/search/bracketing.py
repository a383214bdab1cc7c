"""The first rounds of the search, which bracket each parameter's scale along its own axis.

Each parameter is judged by the one feature on which its effect is surest to be large.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxctw.base.jackknife import Norm
from jaxctw.learned.layout import Layout
from jaxctw.learned.search.perturbations import AtRadius, Perturbations, by_radius
from jaxctw.steps.problem import Region, usable_steps
from jaxctw.steps.search import (
    FAINT_EFFECT,
    Response,
    ScaleSearch,
    next_search,
    saturation_steps,
    start_search,
)

_AIM_IN_RUN, _AIM_IN_STEP = 0.6, 0.125  # a step's effect on one feature, in standard deviations
_STRONG = 1.2  # times the aim, which a parameter of a hidden state seldom reaches at any step
_CLEAR = 4  # standard errors, for one of about a hundred features
_LEAST_SCATTER = 0.05  # in the pairs' sum of squares, since they may all agree by chance
_LOPSIDED = 0.3  # a response's even part over its odd one; an exponential reaches it at 0.6
_SATURATED = 0.75  # of a response, that half the step gives; a straight one gives 0.5
_SHORT_OF_SATURATION = 3  # a response is still about straight this far below that step
_PAST_QUIET = 2  # but only this far past a small effect, since a few rounds place that step roughly
_PAST_SATURATION = 2  # one round that looks straight further out than this is taken for chance
_PAST_SCALE, _SHORT_OF_ZERO = 1.4, 0.9  # of each, the furthest that a noisy parameter is moved


class Brackets(NamedTuple):
    """The state between rounds.

    Attributes:
        search: the state of the search for the steps.
        quiet: the longest radius whose effect was small, or was not seen.
        harmless: the longest whose effect was not too large.
        symmetric: the longest whose effect was clear, and about the same on both sides.
        straight: the longest whose effect was also in proportion.
        is_strong: whether some effect was past the aim, so that its saturation step is well known.
    """

    search: ScaleSearch
    quiet: Float[Array, " d"]
    harmless: Float[Array, " d"]
    symmetric: Float[Array, " d"]
    straight: Float[Array, " d"]
    is_strong: Bool[Array, " d"]


class Scales(NamedTuple):
    """What the brackets say of each parameter.

    Attributes:
        step: the step to steer from.
        scale: the distance over which its response may curve.
        max_step: the furthest that it may be moved.
    """

    step: Float[Array, " d"]
    scale: Float[Array, " d"]
    max_step: Float[Array, " d"]


class _Effects(NamedTuple):
    """Each parameter's effect on the feature that shows it best, at the whole step and at half.

    Attributes:
        odd: half the difference between the two sides.
        noise: the noise of `odd`, which is small if shared keys keep the pairs together.
        even: the mean shift of the two sides.
        even_noise: the noise of `even`.
        largest_even: the largest mean shift on any feature.
    """

    odd: Float[Array, "d 2"]
    noise: Float[Array, "d 2"]
    even: Float[Array, "d 2"]
    even_noise: Float[Array, "1 2"]
    largest_even: Float[Array, "d 2"]


def start_brackets(region: Region) -> Brackets:
    """Return the brackets with which the search begins."""
    search = start_search(region)
    zeros = jnp.zeros_like(search.steps)
    return Brackets(search, zeros, zeros, zeros, zeros, search.has_seen_effect)


def next_brackets(
    state: Brackets,
    region: Region,
    points: Perturbations,
    standardized: Float[Array, "m blocks paths"],
    counted: Array,
    valid: Bool[Array, " d"],
    is_last: Array,
    layout: Layout,
) -> Brackets:
    """Update each parameter's brackets with a round's effects, and choose its next step.

    Effects are in standard deviations of a block, or of a whole run.
    """
    aim = _AIM_IN_RUN if layout.is_experiment else _AIM_IN_STEP * layout.unit**0.5
    linear_range = 4 * max(aim, 0.5)  # past it the scale is logarithmic, so no outlier is an effect
    compressed = linear_range * jnp.arcsinh(standardized / linear_range)
    seen = _effects(by_radius(compressed, counted, region.d)[::-1])

    # A step that is far too long may change a feature in the same way on both sides.
    effects = jnp.maximum(seen.odd, seen.largest_even - 2 * _CLEAR * seen.even_noise)
    has_effect, largest = jnp.any(effects > _CLEAR * seen.noise, 1), effects.max(1) + 1e-6
    steps = jnp.diag(points.directions)
    radius = steps * points.spans / 2
    # A response can explode, so it is no sign that a step which was tried before is too long.
    back_to_harmless = jnp.where(state.harmless < radius, state.harmless / radius, 0)
    wanted = jnp.maximum(aim, 1.5 * _CLEAR * seen.noise.max(1))
    max_growth = jnp.maximum(wanted / largest, back_to_harmless)

    # The search wants effects per time step, in units in which one that cannot be seen is faint.
    unit = jnp.maximum(layout.block, (_CLEAR * seen.even_noise.max() / FAINT_EFFECT) ** 2)
    sizes = Norm(effects**2 / unit, seen.noise**2 / unit, jnp.ones_like(effects))
    search = next_search(
        region,
        state.search._replace(steps=steps),
        Response(radius, valid, has_effect, sizes, max_growth),
        least_effect=seen.noise.min() / unit**0.5,
        is_last=is_last,
        final_factors=jnp.minimum(aim / largest, 1),
    )

    is_quiet = valid & (~has_effect | (largest < aim / 2))
    whole, half = seen.odd.T
    is_clear = valid & (whole > _CLEAR * jnp.maximum(seen.noise, seen.even_noise)[:, 0])
    is_symmetric = is_clear & (seen.even[:, 0] < _LOPSIDED * whole)
    is_straight = is_symmetric & (half + 2 * seen.even_noise[:, 1] < _SATURATED * whole)
    # An effect far past the one that is wanted is compressed, and so can seem straight.
    straight = is_straight * radius * jnp.minimum(4 * max_growth, 1)
    return Brackets(
        search=search,
        quiet=jnp.maximum(state.quiet, is_quiet * radius),
        harmless=jnp.maximum(state.harmless, jnp.where(valid & (max_growth >= 1), radius, 0)),
        symmetric=jnp.maximum(state.symmetric, is_symmetric * radius),
        straight=jnp.maximum(state.straight, straight),
        is_strong=state.is_strong | (valid & has_effect & (largest > _STRONG * aim)),
    )


def scales_of(state: Brackets, region: Region) -> Scales:
    """Compute each parameter's scale, its first step and its longest step from the brackets.

    Unless they show more, a parameter may be a rate, which ends at zero, or a logarithm.
    """
    size, search = jnp.abs(region.theta), state.search
    to_zero = jnp.where((size == 0) | (state.symmetric > size), jnp.inf, size)
    assumed = jnp.minimum(to_zero, jnp.maximum(size / 4, 1))
    saturation = saturation_steps(search)
    below_saturation = jnp.minimum(saturation / _SHORT_OF_SATURATION, _PAST_QUIET * state.quiet)
    shown = jnp.where(state.is_strong, below_saturation, 0)
    shown = jnp.maximum(shown, jnp.minimum(state.straight, _PAST_SATURATION * saturation))
    scale = jnp.maximum(jnp.minimum(assumed, saturation), shown)

    max_step = jnp.minimum(_PAST_SCALE * scale, _SHORT_OF_ZERO * to_zero)
    max_step = jnp.minimum(max_step, jnp.minimum(search.max_valid_step, search.max_untested_step))
    step = jnp.minimum(search.steps, jnp.minimum(scale / 2, max_step))
    return Scales(usable_steps(region, step), scale, max_step)


def _effects(radii: list[AtRadius]) -> _Effects:
    """Compute each parameter's effects on the feature where they stand furthest above noise.

        odd = |m₊ - m₋| / 2,    even = |m₊ + m₋| / 2

    Here `m₊` and `m₋` are the means of a standardized feature on the two sides of θ.
    """
    means = jnp.stack([at.means for at in radii], 3)
    odd, even = jnp.abs(means[:, 0] - means[:, 1]) / 2, jnp.abs(means[:, 0] + means[:, 1]) / 2
    noise = jnp.stack([_noise_of_odd(at) for at in radii], 2)
    best = (odd - _CLEAR * noise).max(2, keepdims=True).argmax(0)[None]

    def of_best(values: Array) -> Array:
        return jnp.take_along_axis(values, best, 0)[0]

    even_noise = jnp.stack([(2 * at.size) ** -0.5 for at in radii])[None]
    return _Effects(of_best(odd), of_best(noise), of_best(even), even_noise, even.max(0))


def _noise_of_odd(at: AtRadius) -> Float[Array, "m d"]:
    """Compute the standard error of half the difference between the two sides.

    A few pairs measure a feature's scatter badly, so none has less than the features' mean.
    """
    scatter = jnp.sum((at.centred[:, :, 0] - at.centred[:, :, 1]) ** 2, (1, 3)) / 4
    scatter = jnp.maximum(scatter, scatter.mean(0, keepdims=True)) + _LEAST_SCATTER
    return jnp.sqrt(scatter / (at.size * (at.size - 1)))
