"""Memory past the depth, and depths that no full tree holds."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxctw
from benchmarks.simulators.cases import binary
from benchmarks.simulators.field_cases import FIELD
from jaxctw import KLCurvature, ScoreRegression, Status, fisher_information
from tests.oracles import assert_within_errors
from tests.simulators import KEY, SIZES, chain_information

DEEP = {"alphabet_size": 2, "depth": 64, "budget": 600_000}


def echo(key, theta, length, lag=30):
    """The symmetric chain, on symbols that are `lag` apart."""
    first, rest = jax.random.split(key)
    flips = jax.random.bernoulli(rest, jax.nn.sigmoid(-theta), (length // lag + 1, lag))
    return ((jnp.cumsum(flips, 0) + jax.random.bernoulli(first, shape=(1, lag))) % 2).ravel()[
        :length
    ]


def renewal(rng, theta, length):
    """A 1, then 39 forced 0s, then a 1 with probability `σ(θ)` at each step."""
    gaps = 39 + rng.geometric(1 / (1 + np.exp(-theta)), length // 40 + 20)
    return np.isin(np.arange(length) + rng.integers(300, 700), np.cumsum(gaps))


def renewal_information(theta):
    waiting = 1 + np.exp(-theta)
    return chain_information(theta) * waiting / (39 + waiting)


def stored(path_at, theta, step, depth):
    offsets = jaxctw.suggest_offsets({"a": step})
    runs = [path_at(i, theta + x) for i, x in enumerate([0, *offsets[:, 0]])]
    named = [{"a": x} for x in offsets[:, 0]]
    return jaxctw.fisher_from_samples(runs[0], runs[1:], named, alphabet_size=2, depth=depth)


@pytest.mark.slow
@pytest.mark.parametrize("method", [ScoreRegression(), KLCurvature(0.8)], ids=["score", "kl"])
def test_one_distant_lag_is_flagged(method):
    assert (
        fisher_information(echo, 1.0, KEY, method=method, **SIZES).status & Status.DEPTH_TOO_SMALL
    )


@pytest.mark.slow
def test_memory_that_no_tree_can_hold_is_flagged_at_any_depth():
    assert fisher_information(echo, 1.0, KEY, **DEEP).status & Status.DEPTH_TOO_SMALL


@pytest.mark.slow
def test_memory_at_lag_ten_alone_is_held():
    estimate = fisher_information(lambda *args: echo(*args, lag=10), 1.0, KEY, **DEEP)
    assert estimate.status == 0
    assert_allclose(estimate.matrix, chain_information(1.0), rtol=0.08)


@pytest.mark.parametrize("method", [ScoreRegression(), KLCurvature(0.6)], ids=["score", "kl"])
def test_a_renewal_process_at_depth_64(method):
    estimate = fisher_information(jaxctw.host_simulator(renewal), 0.0, KEY, method=method, **DEEP)
    assert_within_errors(estimate, renewal_information(0.0))
    assert not estimate.status & Status.DEPTH_TOO_SMALL


@pytest.mark.slow
def test_stored_runs_at_depth_64_make_no_nan():
    with jax.debug_nans():
        held = stored(lambda i, x: renewal(np.random.default_rng(i), x, 200_000), 0.0, 1.5, 64)
    assert_within_errors(held, renewal_information(0.0))
    assert (held.status, held.names) == (0, ("a",))
    missed = stored(lambda i, x: np.asarray(echo(jax.random.key(i), x, 200_000)), 1.0, 1.5, 64)
    assert missed.status & Status.DEPTH_TOO_SMALL


def test_the_counting_baseline_refuses_a_depth_that_does_not_fit():
    with pytest.raises(ValueError, match="takes any depth"):
        fisher_information(echo, 1.0, KEY, method=KLCurvature(1, model=jaxctw.FixedOrder()), **DEEP)


def test_a_grown_tree_lowers_for_accelerators(accelerator):
    batch = jax.jit(jax.vmap(lambda key: fisher_information(echo, 1.0, key, **DEEP).matrix))
    exported = jax.export.export(batch, platforms=["cuda", "tpu"])(jax.random.split(KEY))
    scatters = re.findall(
        r'"stablehlo.scatter".*?\}\) : \(tensor<([^>]*)>', exported.mlir_module(), re.S
    )
    assert any(operand.endswith("i32") for operand in scatters)
    assert not any(operand.endswith("x2x2xf32") for operand in scatters)  # slow on a GPU


@pytest.mark.parametrize("method", [ScoreRegression(0.4), KLCurvature(0.4)], ids=["score", "kl"])
def test_more_contexts_than_one_block_holds(method):
    """Lag 9 alone matters, so a tree needs all 512 contexts."""
    distant = functools.partial(echo, lag=9)
    estimate = fisher_information(distant, 1.0, KEY, method=method, **DEEP | {"budget": 1_600_000})
    lower, upper = estimate.interval(0.999)
    assert lower < chain_information(1.0) < upper < 1.4 * lower


@pytest.mark.slow
def test_intervals_cover_on_a_renewal_process_with_long_gaps():
    """At 95% coverage, 85% is three standard errors down even if a run's entries fail together."""
    case, options = FIELD["wear"], {"alphabet_size": 2, "depth": 128, "budget": 1e7}
    keys, truth = jax.random.split(jax.random.key(5), 40), case.truth()
    found = [jaxctw.fisher_information(case.simulate, case.theta, key, **options) for key in keys]
    lower, upper = np.array([estimate.interval() for estimate in found]).swapaxes(0, 1)
    assert ((lower <= truth) & (truth <= upper))[:, *np.triu_indices(2)].mean() > 0.85


@pytest.mark.slow
def test_a_renewal_process_at_a_small_budget_is_right_or_flagged():
    case, keys = FIELD["wear"], jax.random.split(KEY, 12)
    for key in keys:
        found = fisher_information(case.simulate, case.theta, key, alphabet_size=2, depth=128)
        is_flagged = found.status & (Status.DEPTH_TOO_SMALL | Status.WEAK_SIGNAL)
        assert is_flagged or np.all(np.abs(found.matrix - case.truth()) < 3 * found.stderr), found


@pytest.mark.slow
def test_the_faint_memory_of_an_ion_channel_is_always_flagged():
    case, sizes = FIELD["channel"], {"alphabet_size": 2, "depth": 14, "budget": 1e7}
    for key in jax.random.split(KEY, 24):
        found = fisher_information(case.simulate, case.theta, key, **sizes)
        assert found.status & Status.DEPTH_TOO_SMALL


@pytest.mark.slow
def test_rare_events_do_not_pass_for_memory():
    """At a rate of 4%, more than 6 false alarms in 40 have a chance of 1 in 1,000."""
    last, before = np.indices((2, 2)).reshape(2, -1)
    source = binary(lambda t: 1 - (1 - t[0]) * (1 - t[1] * last) * (1 - t[2] * before), order=2)
    estimate = functools.partial(fisher_information, source, [0.01, 0.01, 0.25], bounds=(0, 1))
    status = np.array([estimate(key, depth=2).status for key in jax.random.split(KEY, 40)])
    assert np.count_nonzero(status & Status.DEPTH_TOO_SMALL) <= 6
