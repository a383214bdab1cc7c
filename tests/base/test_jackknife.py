import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxctw.base import jackknife

GROUPS = 12


def replicate_means(values):
    return jackknife.leave_one_out(values) / np.r_[GROUPS, GROUPS * [GROUPS - 1]][:, None]


@given(seed=st.integers(0, 10**6))
def test_a_mean_and_its_square_have_their_closed_forms(seed):
    values = np.random.default_rng(seed).normal(1, 2, (GROUPS, 3))
    means, covariance = replicate_means(values), np.cov(values.T) / GROUPS
    rows = np.asarray(jackknife.deviations(means))
    assert_allclose(rows.T @ rows, covariance, atol=1e-4)
    assert_allclose(jackknife.bias(means), 0, atol=1e-4)
    assert_allclose(jackknife.bias(means**2), np.diag(covariance), atol=1e-4)


def test_the_norm_of_noise_is_chi_squared():
    """Twenty cells are noise, and the rest are empty."""
    runs = 2000
    noise = (
        np.random.default_rng(0).normal(size=(runs, GROUPS, 40)) * (np.arange(40) < 20)[None, None]
    )
    norms = jax.jit(jax.vmap(lambda values: jackknife.squared_norm(replicate_means(values))))(noise)
    assert_allclose(
        [norms.observed.mean(), norms.noise.mean()], 20 / GROUPS, rtol=4 * (0.1 / runs) ** 0.5
    )
    assert 17 < np.median(norms.dof) <= 20
    assert abs(norms.significance().mean()) < 4 / runs**0.5
    assert abs(norms.significance().std() - 1) < 0.1
