"""`score.fit` says when the simulator could not have made its input, and only then."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxctw
from jaxctw.learned.observed import differences
from tests.simulators import KEY


def trials(rng, count, rate=1.0):
    """Choices, and times that are cut off at 1.5."""
    times = np.minimum(rng.exponential(1 / rate, (count, 5)), 1.5)
    return np.stack([rng.random((count, 5)) < 0.6, times], 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x * [[[1, 1000]]], "channel 1, the readings run from"),
        (lambda x: x * [[[1, 0.001]]], "channel 1"),
        (lambda x: x * [[[2, 1]]] - [[[1, 0]]], "channel 0, the readings run from -1 to 1"),
        (lambda x: x * [[[0.5, 1]]], "channel 0, a reading is 0.5"),
        (lambda x: x[..., ::-1], "channel 0"),
        (lambda x: np.where(x == 1.5, np.nan, x), "channel 1, some readings are missing"),
    ],
)
def test_the_channel_and_the_fault_are_named(change, message):
    rng = np.random.default_rng(0)
    assert message in differences(change(trials(rng, 40)), trials(rng, 500), distance=0.2)[0]


@settings(max_examples=200)
@given(
    st.integers(0, 10**6), st.sampled_from([1, 2, 5, 30, 500, 20_000]), st.sampled_from([128, 1000])
)
def test_runs_of_the_same_law_raise_no_doubt(seed, count, known):
    rng = np.random.default_rng(seed)

    def runs(n):
        laws = rng.standard_cauchy, rng.lognormal, lambda size: rng.poisson(0.01, size), rng.random
        gaps = np.where(rng.random((n, 3)) < 0.1, np.nan, rng.poisson(3, (n, 3)))
        return np.stack(
            [*(law(size=(n, 3)) for law in laws), gaps, np.tile([1, 2, 3.5], (n, 1))], 2
        )

    assert differences(runs(count), runs(known), distance=0) == []


def waits(key, rate, count=1):
    return jnp.minimum(jax.random.exponential(key, (count,)) / rate, 1.5)


def test_a_fit_warns_where_the_score_saturates_and_at_a_bound():
    score = jaxctw.learn_score(waits, 1.0, KEY, 5000, bounds=(0.2, 1.9))
    assert abs(score.fit(waits(KEY, 1.1, 400)) - 1.1) < 4 * 1.1 / (0.8 * 400) ** 0.5
    with pytest.warns(UserWarning, match=r"spread 0\.3\d times.*clipped to its bounds"):
        assert score.fit(waits(KEY, 5.0, 200)) == np.float32(1.9)


@pytest.mark.slow
def test_bools_that_are_coded_otherwise_are_refused():
    score = jaxctw.learn_score(lambda k, p: jax.random.bernoulli(k, p, (3,)), 0.6, KEY, 3000)
    runs = np.random.default_rng(0).random((50, 3)) < 0.6
    assert score.fit(runs) == score.fit(runs * 1.0)
    with pytest.raises(ValueError, match="False as 0 and True as 1"):
        score.fit(runs + 1)
    assert np.isnan(jax.jit(score.fit)(runs + 1))
