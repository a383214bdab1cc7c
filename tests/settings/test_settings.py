"""The call with no settings, `suggest_settings`, and `precision`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import jaxctw
from benchmarks.simulators.field_cases import FIELD
from jaxctw import LearnedScore, ScoreRegression, Status, fisher_information, suggest_settings
from jaxctw.settings.mixing import correlation_time, transient_length
from tests.oracles import assert_within_errors
from tests.simulators import CHAIN, KEY, KL, SIZES, chain_information, logit_coin

SMALL = 200_000


def test_nothing_need_be_set_and_the_choice_is_explained():
    lengths = []

    def spins(rng, p, length):  # they flip with probability p
        lengths.append(length)
        return np.cumprod(np.where(rng.random(length + 20) < p, -1, 1))[20:]

    simulate = jaxctw.host_simulator(spins, dtype=int)
    estimate = fisher_information(simulate, 0.3, KEY, budget=SMALL, bounds=(0, 1))
    assert_within_errors(estimate, 1 / 0.21)
    assert 0.9 * SMALL < sum(lengths) == estimate.symbols <= SMALL
    text = " ".join(repr(estimate).split())
    assert f"ScoreRegression at depth {estimate.depth}: the sample shows a memory of 1" in text
    assert "The output takes 2 values, which are read as symbols" in text


@pytest.mark.slow
def test_suggested_settings_work_under_jit_even_with_a_symbol_that_the_sample_missed():
    def rarely_seven(key, theta, length):
        rare = jax.random.uniform(jax.random.fold_in(key, 1), (length,)) < 3e-5
        return jnp.where(rare, 7, logit_coin(key, theta, length))

    found = (suggest_settings(rarely_seven, 1.0, key, SMALL) for key in jax.random.split(KEY, 20))
    settings = next(settings for settings in found if settings["alphabet"] == (0, 1))
    assert (settings["budget"], settings["bounds"]) == (SMALL, None)
    estimate = jax.jit(lambda key: fisher_information(rarely_seven, 1.0, key, **settings))(KEY)
    assert_within_errors(estimate, chain_information(1.0))


def test_an_alphabet_that_merges_common_values_is_refused():
    def die(key, theta, length):
        return jax.random.randint(key, (length,), 0, 6)

    with pytest.raises(ValueError, match=r"does not fit alphabet=\(0, 1\)"):
        fisher_information(die, 1.0, KEY, alphabet=[0, 1], depth=0, method=KL, budget=1e4)


@pytest.mark.parametrize(
    ("name", "method", "alphabet_size"),
    [
        ("wear", LearnedScore, 3),
        ("regime", LearnedScore, 3),
        ("echo", LearnedScore, 3),
        ("neuron", LearnedScore, 3),
        ("ingarch", LearnedScore, None),
        ("garch", LearnedScore, None),
    ],
)
def test_the_method_suits_the_memory_and_the_output(name, method, alphabet_size):
    settings = suggest_settings(FIELD[name].simulate, FIELD[name].theta, KEY, budget=1e7)
    assert isinstance(settings["method"], method)
    assert settings["alphabet_size"] == alphabet_size


def test_what_is_passed_is_kept():
    given = {"method": KL, "path_length": 1250, "burn_in": 7}
    settings = suggest_settings(CHAIN, 1.0, KEY, SMALL, (0, 3), **given)
    assert (given | {"bounds": (0, 3), "alphabet_size": 2}).items() <= settings.items()
    assert settings["depth"] >= 1
    assert isinstance(suggest_settings(CHAIN, 1.0, KEY, depth=3)["method"], ScoreRegression)


def test_a_slow_start_gets_a_burn_in():
    def cooling(key, theta, length):
        return theta * jax.random.normal(key, (length,)) + 9 * jnp.exp(-jnp.arange(length) / 40)

    # After 180 steps the start is a tenth of a standard deviation.
    assert suggest_settings(cooling, 1.0, KEY, 1e7)["burn_in"] > 180


@pytest.mark.parametrize("options", [{}, {"method": KL}, {"precision": 0.1, "depth": 1}])
def test_under_jit_a_missing_setting_names_the_remedy(options):
    with pytest.raises(TypeError, match="suggest_settings"):
        jax.jit(lambda key: fisher_information(CHAIN, 1.0, key, **options))(KEY)


@pytest.mark.parametrize(
    ("simulate", "options", "message"),
    [
        (lambda k, t, n: jnp.ones(n), {}, "never change"),
        (lambda k, t, n: jnp.log(jax.random.normal(k, (n,)) + 3), {}, "NaN or infinity"),
        (lambda k, t, n: jax.random.normal(k, (n,)), {"depth": 2}, "LearnedScore"),
        (logit_coin, {"budget": 1000}, "Raise budget"),
    ],
)
def test_output_that_no_choice_suits(simulate, options, message):
    with pytest.raises(ValueError, match=message):
        fisher_information(simulate, 1.0, KEY, **{"budget": SMALL} | options)


@pytest.mark.slow
def test_a_precision_is_reached_without_waste():
    estimate = fisher_information(CHAIN, 1.0, KEY, depth=1, precision=0.015)
    lower, upper = np.ravel(estimate.interval()) / estimate.matrix.item()
    assert max(1 - lower, upper - 1) <= 0.015
    assert upper - lower > 0.015 / 2
    assert not estimate.status
    assert_within_errors(estimate, chain_information(1.0))


@pytest.mark.slow
def test_a_budget_that_runs_out_says_how_much_would_do():
    estimate = fisher_information(CHAIN, 1.0, KEY, depth=1, precision=0.001, budget=2**16)
    assert estimate.status == Status.BUDGET_EXHAUSTED
    assert estimate.symbols <= 2**16
    named = float(estimate.notes[-1].split("about ")[1].split()[0])
    # An entry's relative error is at least that of a binomial variance: about 2 / sqrt(n).
    assert (1.96 * 2 / 0.001) ** 2 / 4 < named < 1e9


def test_the_interval_is_printed_and_exported():
    estimate = fisher_information(CHAIN, 1.0, KEY, **SIZES)
    assert estimate.to_dict()["interval"] == np.array(estimate.interval()).tolist()
    for text in (repr(estimate), estimate._repr_html_()):
        printed = text.split("95% intervals")[1].split("[")[1].split("]")[0].split(",")
        np.testing.assert_allclose(list(map(float, printed)), np.ravel(estimate.interval()), 5e-3)


def markov_paths(rng, flip, shape):
    return (np.cumsum(rng.random(shape) < flip, axis=-2) + rng.integers(2, size=shape[-1])) % 2


def test_mixing_against_a_two_state_chain():
    paths = markov_paths(np.random.default_rng(0), 0.02, (1, 8000, 64))
    # (1 + ρ) / 2 (1 - ρ) with ρ = 0.96. From 512 means, a variance is good to 6%.
    assert correlation_time(paths) == pytest.approx(24.5, rel=4 * 0.0625)
    assert transient_length(paths) == 0
    assert transient_length(paths ^ paths[:, :1]) >= 16


def test_faint_memory_across_long_gaps_is_not_given_to_a_tree():
    def spikes(rng, correlation, length):  # gaps of about 20, as an autoregression
        shocks = scipy.signal.lfilter([1], [1, -correlation], rng.normal(size=length))
        times = np.cumsum(np.round(20 + 4 * shocks).clip(1)) - rng.integers(20, 200)
        return np.isin(np.arange(length), times)

    simulate = jaxctw.host_simulator(spikes, alphabet_size=2)
    assert isinstance(suggest_settings(simulate, 0.08, KEY, 2_000_000)["method"], LearnedScore)
