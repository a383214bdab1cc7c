"""Runs that are not independent draws are told from those that repeat or agree by chance."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxctw.data.independence import digests, numbered
from jaxctw.data.screening import refuse_dependent

MEANS = [0, -0.5, -0.25, 0.25, 0.5]


def tables(make, count=2000, seed=0):
    rng = np.random.default_rng(seed)
    runs = (np.asarray(make(rng, mean, count), float) for mean in MEANS)
    return {f"table {k}": x.reshape(count, x.shape[1], -1) for k, x in enumerate(runs)}


def from_few_seeds(pool, steps, rounding=lambda x: x):
    noise = np.random.default_rng(1).normal(size=(pool, steps))
    return lambda rng, mean, n: rounding(mean + noise[rng.integers(pool, size=n)])


def not_reset(rng, mean, n, steps=40):
    """So long that only the start of a run remembers the one before."""
    level = np.zeros(n * steps)
    for t, shock in enumerate(rng.normal(size=len(level))):
        level[t] = 0.6 * level[t - 1] + mean + shock
    return level.reshape(n, steps)


def with_zeros(chosen):
    return lambda rng, mean, n: (mean + rng.normal(size=(n, 4))) * ~chosen(rng, mean, n)[:, None]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (from_few_seeds(10_000, 4), "identical"),
        (from_few_seeds(32_768, 1), "identical"),
        (from_few_seeds(5_000, 30, np.round), "identical"),
        (not_reset, "not reset"),
        (with_zeros(lambda rng, mean, n: (rng.random(n) < 0.1) & (mean > 0.3)), "table 4"),
        (with_zeros(lambda rng, mean, n: np.arange(n) > 0.9 * n), "zeros"),
    ],
)
def test_the_sign_and_its_causes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        refuse_dependent(tables(make))


SOUND = {
    "counts": lambda rng, mean, n: rng.poisson(np.exp(mean), (n, 3)),
    "one large count": lambda rng, mean, n: rng.poisson(1e6 + 1e3 * mean, (n, 1)),
    "rounded": lambda rng, mean, n: np.round(mean + rng.normal(size=(n, 2)), 2),
    "rare events": lambda rng, mean, n: rng.random((n, 50)) < 0.001 * np.exp(mean),
    "often zero": with_zeros(lambda rng, mean, n: rng.random(n) < 0.3),
    "heavy tails": lambda rng, mean, n: mean + rng.standard_cauchy((n, 6, 3)),
    "dying out": lambda rng, mean, n: np.cumprod(rng.poisson(1.2 + mean, (n, 12)), 1),
    "sorted": lambda rng, mean, n: np.sort(mean + rng.normal(size=(n, 1)), 0),
    "doses in blocks": lambda rng, mean, n: np.column_stack(
        [dose := np.arange(n) // 50, dose + mean + rng.normal(size=n)]
    ),
}


@pytest.mark.parametrize("name", SOUND)
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), count=st.sampled_from([200, 1000, 5000]))
def test_independent_runs_pass(name, seed, count):
    assert refuse_dependent(tables(SOUND[name], count, seed)) is None


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4", "i8", "u1"])
def test_digests_are_equal_only_for_equal_runs(dtype, x64):
    runs = np.random.default_rng(0).integers(3, size=(3000, 4, 2)).astype(dtype)
    pairs = set(zip(numbered([runs * 1.0])[0], jax.jit(digests)(runs.T).tolist(), strict=True))
    assert len(pairs) == len({a for a, _ in pairs}) == len({b for _, b in pairs})
