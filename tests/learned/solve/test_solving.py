"""From features to the bound, on features whose moments are known."""

import functools
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxctw import Status
from jaxctw.learned.search.perturbations import (
    Perturbations,
    by_radius,
    perturbations_in,
    point_numbers,
)
from jaxctw.learned.solve import bound
from jaxctw.learned.solve.moments import (
    GROUPS,
    Mixture,
    RoundMoments,
    Slopes,
    added,
    as_sums,
    mixture,
    moments_of,
    no_moments,
)
from jaxctw.learned.solve.solving import solve

PAIRS = 6


@jax.jit
def sample_of(features, sides):
    counted = jnp.ones(features.shape[1])
    return moments_of(by_radius(features, counted, 2), counted, Perturbations(jnp.eye(2), sides))


@pytest.mark.parametrize("side", [-1, 0, 1])
def test_a_round_tells_where_it_was_made(side):
    points = Perturbations(np.array([[2, 0], [side == 0, -3]], "f4"), np.array([side, 0], "f4"))
    offsets, streams, _ = points.request(PAIRS)
    chex.assert_trees_all_equal(perturbations_in(offsets), points)
    assert_allclose(*np.split(streams, 2))


@given(st.lists(st.integers(-3, 3), min_size=4, max_size=4), st.sampled_from([-1, 0, 1]))
def test_extrapolation_is_exact_for_a_cubic_or_on_one_side_for_a_parabola(weights, side):
    sides = np.array([side, 0], "f4")
    z = np.asarray(Perturbations(np.eye(2), sides).positions(PAIRS)).T
    values = np.polyval([weights[3] * (side == 0), *weights[2::-1]], z[0]) + 2 * z[1] - z[1] ** 3
    found = sample_of(values[None, None], sides)
    assert_allclose(found.slopes.mean[0] + found.slopes.correction[0], [weights[1], 2], atol=1e-5)
    assert_allclose(found.centre, weights[0], atol=1e-5)


@pytest.mark.parametrize(("pairs", "blocks", "weight"), [(24, 1, 0), (2, 6, 0), (2, 16, 0.3)])
def test_the_corrected_covariance_is_the_long_run_one(pairs, blocks, weight):
    """Each feature is an independent moving average over the blocks, about its point's mean."""
    noise = np.random.default_rng(1).normal(size=(1500, blocks + 1, 4 * pairs))
    features = noise[:, 1:] + weight * noise[:, :-1] + 9 * point_numbers(2, pairs)
    parts = np.array([np.diag(x) for x in sample_of(features, np.zeros(2)).covariances])
    found = sum(jax.tree.leaves(mixture(pairs, blocks))) @ parts
    lost = 3 * 2 * weight / blocks  # centring takes some of the correlated part, to first order
    assert -lost < found.mean() - (1 + weight) ** 2 + 4 * found.std() / 1500**0.5
    assert found.mean() - (1 + weight) ** 2 < 4 * found.std() / 1500**0.5


@pytest.mark.parametrize("shared", [0, 0.6, 1])
@pytest.mark.parametrize("side", [0, 1])
def test_the_covariance_of_a_small_round_is_unbiased_however_alike_its_ends(shared, side):
    rng, sides = np.random.default_rng(4), np.array([side, 0], "f4")
    common, own = np.tile(rng.normal(size=(1500, 1, 8)), 2), rng.normal(size=(1500, 1, 16))
    trend = np.asarray(Perturbations(np.eye(2), sides).positions(4)) @ [3, -2]
    features = shared * common + (1 - shared**2) ** 0.5 * own + trend
    for covariance in sample_of(features, sides).covariances:
        variances = np.diag(covariance)
        assert abs(variances.mean() - 1) < 4 * variances.std() / 1500**0.5


@functools.partial(jax.jit, static_argnums=3)
def solved(slopes, covariances, directions, ends, samples=1e9):
    def add(moments, given):
        index, slope, covariance, along = given
        sample = RoundMoments(Slopes(slope, 0 * slope, 0 * slope), (covariance,), slope[:, 0])
        return added(moments, as_sums(sample, along), index), None

    rounds = jnp.arange(len(slopes)), slopes, covariances, directions
    moments = jax.lax.scan(add, no_moments(GROUPS, *slopes.shape[1:], 1), rounds)[0]
    solution = solve(moments, Mixture(np.ones(1), np.zeros(1)), ends, samples)
    selection = bound.select_sets(solution)
    result = bound.result_of(solution, selection, jnp.zeros(2), jnp.ones(2, bool))
    weights, response = bound.score_weights(solution, selection)
    return solution, result, jnp.linalg.solve(response, weights.T).T


def test_each_set_has_the_mean_product_of_different_groups_whatever_their_directions():
    rng = np.random.default_rng(2)
    slopes, turns = 1 + rng.normal(size=(GROUPS, 5, 2)), np.eye(2) + rng.random((GROUPS, 2, 2)) / 2
    covariance = np.eye(5) + 0.3
    found, *_ = solved(slopes @ turns, np.tile(covariance, (GROUPS, 1, 1)), turns, (2, 3, 5))

    def of_first(count):
        inverse = np.linalg.inv(covariance[:count, :count])
        pairs = itertools.permutations(slopes[:, :count], 2)
        return np.mean([first.T @ inverse @ second for first, second in pairs], 0)

    assert_allclose(np.cumsum(found.terms.plain, 0), [of_first(n) for n in (2, 3, 5)], atol=3e-3)


def repeated(true_slopes, noise, samples, count=200, stated_samples=1e9):
    """Solutions for 40 independent features, of which the first 4 are the first set."""
    rng, rounds = np.random.default_rng(3), 18
    for _ in range(count):
        slopes = true_slopes + noise * rng.normal(size=(rounds, 40, 2))
        draws = rng.normal(size=(rounds, samples, 40))
        directions = np.tile(np.eye(2), (rounds, 1, 1))
        yield solved(slopes, draws.mT @ draws / samples, directions, (4, 40), stated_samples)


def test_noise_in_many_features_inflates_nothing_and_the_errors_are_right():
    """The groups are unequal, and `S` rests on 360 samples."""
    found = [solution for solution, *_ in repeated(np.eye(40, 2), noise=0.7, samples=20)]
    values = np.array([x.terms.plain[:, 0, 0].sum() for x in found])
    variances = [np.sum(x.deviations.plain[:, :, 0, 0].sum(1) ** 2) for x in found]
    assert abs(values.mean() - 1) < 4 * values.std() / 200**0.5  # the plain product gives 2.3
    # The jackknife counts the variance of a product of two noises twice.
    error = 3 * (2 / 200) ** 0.5
    assert 1 - error < np.mean(variances) / values.var() < 2 * (1 + error)


def test_few_samples_for_each_feature_do_not_overturn_the_bound():
    """With 108 samples, the bound is 1.6 times too large, and the plain jackknife a third low."""
    values = np.array([x.terms.plain[:, 0, 0].sum() for x, *_ in repeated(np.eye(40, 2), 0.01, 6)])
    assert abs(values.mean() - 1) < 0.1 + 4 * values.std() / 200**0.5


def test_a_set_with_more_features_than_samples_is_left_out_and_flagged():
    """Its covariance is singular, and would make its gain several times the information."""
    ((solution, result, _),) = repeated(np.eye(40, 2), 0.1, samples=1, count=1, stated_samples=1.0)
    assert solution.measured_sets == 1
    assert not solution.terms.plain[1].any()
    assert result.status & Status.UNLEARNED


def test_blocks_that_a_distant_lag_joins_add_to_the_long_run_covariance():
    noise = np.random.default_rng(1).normal(size=(50, 203, 8))
    features, counted = noise[:, 3:] + noise[:, :-3], jnp.ones(200)
    points = Perturbations(jnp.eye(2), jnp.zeros(2))

    @jax.jit
    def added(reach):
        radii = by_radius(features, counted, 2)
        return jnp.diag(moments_of(radii, counted, points, reach).covariances[-1]).mean()

    # A sum of three covariances has an error of 0.024, and centring takes about 0.06 more.
    assert_allclose([added(2), added(3)], [0, 2], atol=0.16)


def test_what_neighbouring_blocks_have_told_is_taken_off_the_later_sets():
    """The score adds two features, with long-run variances 1 and 2. So it holds `2² / 3`, not 2."""
    covariances = np.eye(3), np.diag([0.0, 0, 1])
    slopes = np.array([[1.0, 0], [0, 1], [1, 0]])
    sums = as_sums(RoundMoments(Slopes(*3 * [slopes]), covariances, np.zeros(3)), np.eye(2))
    moments = jax.tree.map(lambda x: jnp.stack(GROUPS * [x]), sums)
    gains = jax.jit(lambda x: solve(x, Mixture(*np.eye(3, 2)[[0, 2, 1]]), (2, 3), 1e9))(moments)
    assert_allclose(gains.terms.plain, [np.eye(2), np.diag([1 / 3, 0])], atol=2e-3)


def test_a_set_counts_only_as_far_as_its_gain_stands_out():
    """Only the second parameter acts on the later set, where it doubles its information."""
    slopes = np.eye(40, 2) + np.eye(40, 2, -8) * [0, 1]
    solutions, results, weights = zip(*repeated(slopes, noise=0.5, samples=500), strict=True)
    chosen = np.array([np.diag(x.matrix) for x in results])
    first, whole = (
        np.array([np.diag(x.terms.plain[:n].sum(0)) for x in solutions]) for n in (1, 2)
    )
    assert np.std(chosen[:, 0] - first[:, 0]) < 0.75 * np.std(whole[:, 0] - first[:, 0])
    assert chosen[:, 1].mean() > 1.8

    # What was left out still widens the interval upward.
    margins = np.array([x.errors.margins(0.95, 0) for x in results])[:, :, 1, 1]
    assert np.mean(chosen[:, 1] + margins[:, 1] >= 2) > 0.95 - 4 * (0.05 / 200) ** 0.5

    # In the weights, the later set would add noise of 36 * 0.5**2 / 18 to the first parameter.
    variances = np.sum(np.square(weights), 1)
    assert np.median(variances[:, 0]) < 1 + 0.25
