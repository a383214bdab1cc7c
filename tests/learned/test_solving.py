"""From features to the bound, on features whose moments are known."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxctw.learned import cloud
from jaxctw.learned.moments import GROUPS, Sample, added, no_moments, of_round
from jaxctw.learned.solving import solve

PAIRS = 6


@jax.jit
def sample_of(features, sides):
    points, counted = cloud.Cloud(jnp.ones(2), jnp.eye(2), sides), jnp.ones(features.shape[1])
    return cloud.sample_of(cloud.arms_of(features, counted, 2), counted, points)


@given(st.lists(st.integers(-3, 3), min_size=4, max_size=4), st.sampled_from([-1, 0, 1]))
def test_extrapolation_is_exact_for_a_cubic_or_on_one_side_for_a_parabola(weights, side):
    sides = np.array([side, 0], "f4")
    z = np.asarray(cloud.Cloud(np.ones(2), np.eye(2), sides).positions(PAIRS)).T
    values = np.polyval([weights[3] * (side == 0), *weights[2::-1]], z[0]) + 2 * z[1] - z[1] ** 3
    found = sample_of(values[None, None], sides)
    assert_allclose(found.slopes[0, 0] + found.slopes[1, 0], [weights[1], 2], atol=1e-5)
    assert_allclose(found.centre, weights[0], atol=1e-5)


@pytest.mark.parametrize(("pairs", "blocks", "weight"), [(24, 1, 0), (2, 6, 0), (2, 16, 0.3)])
def test_the_corrected_covariance_is_the_long_run_one(pairs, blocks, weight):
    """Each feature is an independent moving average over the blocks, about its arm's mean."""
    noise = np.random.default_rng(1).normal(size=(1500, blocks + 1, 4 * pairs))
    features = noise[:, 1:] + weight * noise[:, :-1] + 9 * cloud.arm_numbers(2, pairs)
    parts = np.array([np.diag(x) for x in sample_of(features, np.zeros(2)).covariances])
    found = cloud.mixture(pairs, blocks).sum(0) @ parts
    lost = 3 * 2 * weight / blocks  # centring takes some of the correlated part, to first order
    assert -lost < found.mean() - (1 + weight) ** 2 + 4 * found.std() / 1500**0.5
    assert found.mean() - (1 + weight) ** 2 < 4 * found.std() / 1500**0.5


@jax.jit
def solved(slopes, covariances, directions):
    def add(moments, given):
        index, slope, covariance, along = given
        sample = Sample(jnp.stack([slope, 0 * slope, 0 * slope]), (covariance,), slope[:, 0])
        return added(moments, of_round(sample, along), index, True), None

    rounds = jnp.arange(len(slopes)), slopes, covariances, directions
    moments = jax.lax.scan(add, no_moments(*slopes.shape[1:], 1), rounds)[0]
    return solve(moments, np.array([[1], [0]]), jnp.eye(2), 1e9, finest=2)


def test_the_bound_is_the_mean_product_of_different_groups_whatever_their_directions():
    rng = np.random.default_rng(2)
    slopes, turns = 1 + rng.normal(size=(GROUPS, 5, 2)), np.eye(2) + rng.random((GROUPS, 2, 2)) / 2
    covariance = np.eye(5) + 0.3
    found = solved(slopes @ turns, np.tile(covariance, (GROUPS, 1, 1)), turns)

    def bound(count):
        inverse = np.linalg.inv(covariance[:count, :count])
        pairs = itertools.permutations(slopes[:, :count], 2)
        return np.mean([first.T @ inverse @ second for first, second in pairs], 0)

    assert_allclose(found.terms.plain, bound(5), atol=2e-3)
    assert_allclose(found.terms.finest, bound(5) - bound(3), atol=5e-3)


def test_noise_in_many_features_inflates_nothing_and_the_errors_are_right():
    """One of 40 features has a slope. The groups are unequal, and `S` rests on 360 samples."""
    rng, rounds, found = np.random.default_rng(3), 18, []
    for _ in range(200):
        slopes = np.eye(40, 1) + 0.7 * rng.normal(size=(rounds, 40, 2))
        draws = rng.normal(size=(rounds, 20, 40))
        result = solved(slopes, draws.mT @ draws / 20, np.tile(np.eye(2), (rounds, 1, 1)))
        found.append([result.terms.plain[0, 0], np.sum(result.deviations.plain[:, 0, 0] ** 2)])
    values, variances = np.transpose(found)
    assert abs(values.mean() - 1) < 4 * values.std() / 200**0.5  # the plain product gives 2.3
    # The jackknife counts the variance of a product of two noises twice.
    error = 3 * (2 / 200) ** 0.5
    assert 1 - error < variances.mean() / values.var() < 2 * (1 + error)
