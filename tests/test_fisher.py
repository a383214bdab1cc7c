"""What `fisher_information` promises with either method: arguments, errors and flags."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxctw
from jaxctw import KLCurvature, ScoreRegression, Status, fisher_information
from jaxctw.cli import main
from tests.oracles import assert_within_errors
from tests.simulators import CHAIN, KEY, KL, SIZES, chain_information, flipping, logit_coin

both_methods = pytest.mark.parametrize("method", [ScoreRegression(), KL], ids=["score", "kl"])


@both_methods
def test_a_second_call_compiles_nothing(method, compilations):
    fisher_information(CHAIN, 1.0, KEY, method=method, **SIZES)
    other_key = jax.random.key(1)
    compilations.clear()
    estimate = fisher_information(
        jaxctw.sources.symmetric_chain(), 2, other_key, method=method, **SIZES
    )
    assert not compilations
    assert_within_errors(estimate, chain_information(2.0))


@both_methods
def test_a_larger_budget_and_other_names_compile_nothing(method, compilations):
    first = fisher_information(
        lambda k, t, n: logit_coin(k, t["a"], n), {"a": 1}, KEY, method=method, **SIZES
    )
    compilations.clear()
    options = SIZES | {"budget": 1.3 * SIZES["budget"], "method": method}
    second = fisher_information(lambda k, t, n: logit_coin(k, t["b"], n), {"b": 1}, KEY, **options)
    assert not compilations
    assert second.names == ("b",)
    assert second.symbols > 1.2 * first.symbols


def test_forms_of_theta_and_key():
    def estimate(theta, key=KEY):
        return fisher_information(CHAIN, theta, key, method=KL, **SIZES).matrix

    assert (
        estimate(1, jax.random.PRNGKey(0))
        == estimate(1.0)
        == estimate([1])
        == estimate(jnp.ones(1))
    )
    assert_allclose(estimate(1.0, jax.random.key(0, impl="rbg")), estimate(1.0), rtol=0.3)


def test_a_dict_is_flattened_in_sorted_order():
    def simulate(key, theta, length):
        first, second = jax.random.split(key)
        coins = logit_coin(first, theta["z"], length), logit_coin(second, theta["a"][0], length)
        return jaxctw.merge_channels(coins, (2, 2))[:, None]

    theta, method = {"z": 2, "a": [0]}, KLCurvature(step={"z": 0.6, "a": 0.4})
    estimate = fisher_information(simulate, theta, KEY, alphabet_size=4, depth=0, method=method)
    assert estimate.names == ("a[0]", "z")
    assert_allclose(estimate.steps, [0.4, 0.6])
    assert_within_errors(estimate, np.diag(chain_information(np.array([0, 2]))))


@pytest.mark.slow
def test_confounded_parameters_are_flagged_with_their_direction():
    estimate = fisher_information(
        lambda k, t, n: CHAIN(k, t[0] + t[1], n), [0.5, 0.5], KEY, **SIZES
    )
    assert estimate.status & Status.NEAR_SINGULAR
    with pytest.raises(ValueError, match=r"0\.\d+·theta\[0\] -0\.\d+·theta\[1\]"):
        jaxctw.cramer_rao(estimate, 100)


@both_methods
def test_too_small_a_depth_is_flagged(method):
    parity = jaxctw.sources.parity_chain()
    assert (
        fisher_information(parity, -1.7, KEY, method=method, **SIZES).status
        & Status.DEPTH_TOO_SMALL
    )


def test_a_slow_start_is_flagged_until_it_is_burnt():
    def status(burn_in):
        method, short = KLCurvature(step=0.01), {"path_length": 300, "burn_in": burn_in}
        return fisher_information(flipping, 0.02, KEY, method=method, **short, **SIZES).status

    assert status(0) & Status.NOT_STATIONARY
    assert not status(150) & Status.NOT_STATIONARY


@pytest.mark.parametrize(
    "options",
    [{}, {"method": KL}, {"method": KL, "path_length": 33_333}],
    ids=["score", "kl", "one path"],
)
def test_a_simulator_that_seeds_itself(options):
    estimate = fisher_information(
        lambda _, t, n: logit_coin(jax.random.key(7), t, n), 1.0, KEY, **options, **SIZES
    )
    assert estimate.status == Status.KEY_IGNORED
    assert np.isnan([estimate.matrix, estimate.stderr, *estimate.interval()]).all()


def test_symbols_out_of_range():
    def from_one(key, theta, length):
        return logit_coin(key, theta, length) + 1

    with pytest.raises(ValueError, match="start at 0"):
        fisher_information(from_one, 1.0, KEY, method=KL, **SIZES)


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda k, t, n: (logit_coin(k, t, n),) * 2, r"simulate\(key, theta, length\)"),
        (
            lambda k, t, n: jax.nn.one_hot(logit_coin(k, t, n) * 1, 2),
            r"simulate\(key, theta, length\)",
        ),
        (lambda k, t, n: logit_coin(k, t, n + 1), "returned shape"),
        (lambda t, k, n: logit_coin(k, t, n), "in that order"),
        (lambda k, n, t: logit_coin(k, t, n), "in that order"),
        (lambda k, t: t, r"simulate\(key, theta, length\)"),
        (lambda k, t, n: np.random.default_rng(0).random(n) < float(t), "host_simulator"),
        (lambda rng, t, n: rng.random(n) < t, "host_simulator"),
        ("chain", "not callable"),
    ],
)
@both_methods
def test_a_simulator_that_breaks_the_protocol(simulate, message, method):
    with pytest.raises((TypeError, ValueError), match=message):
        fisher_information(simulate, 1.0, KEY, method=method, **SIZES)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"budget": 100}, "at least"),
        ({"budget": 10, "method": KL}, "at least"),
        ({"budget": 1e11}, "overflow"),
        ({"budget": 1.5}, "whole number"),
        ({"path_length": 5, "burn_in": 4}, "nothing to score"),
        ({"path_length": 50_000}, "shorter path_length"),
        ({"alphabet_size": 100_000}, "too large"),
        ({"alphabet": [0, 0]}, "each once"),
        ({"alphabet": [0, 1]}, "only one of the two"),
        ({"precision": 2}, "between 0 and 1"),
        ({"theta": np.nan}, "not finite"),
        ({"theta": "1a"}, "not numeric"),
        ({"theta": 1e7, "method": KL}, "too small to change"),
        ({"key": 0}, "jax.random.key"),
        ({"key": jax.random.split(KEY)}, "one key"),
        ({"bounds": (2, 3)}, "not inside"),
        ({"bounds": ([0, 0], [2, 2])}, "does not match theta"),
        ({"bounds": (0.5, 9), "method": KL}, "outside its bounds"),
        ({"bounds": (0.5, 9), "method": ScoreRegression(0.6)}, "outside its bounds"),
        ({"bounds": (1, 9), "method": KLCurvature()}, "ScoreRegression"),
        ({"method": KLCurvature(0.1, directions=jaxctw.minimal_directions(2))}, "columns"),
        ({"method": KLCurvature(lambda n: -1)}, "positive"),
        ({"method": "kl"}, "KLCurvature"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fisher_information(logit_coin, **{"theta": 1.0, "key": KEY} | SIZES | changes)


@pytest.mark.parametrize(
    "build",
    [
        lambda: KLCurvature(step=0),
        lambda: ScoreRegression(step=[0.1, -1]),
        lambda: KLCurvature(scheme="forward"),
        lambda: KLCurvature(model="ctw"),
        lambda: jaxctw.CTW(beta=2),
    ],
)
def test_bad_options(build):
    with pytest.raises((TypeError, ValueError), match=r"step|scheme|model|beta"):
        build()


def test_a_new_method_needs_only_the_protocol(capsys):
    """The contributors' page holds a toy method. It joins the command too."""
    page = (Path(__file__).parents[1] / "docs" / "contributing.md").read_text("utf-8")
    scope = {}
    exec(page.split("```python\n")[1].split("```")[0], scope)
    estimate = fisher_information(logit_coin, 1.0, KEY, method=scope["MeanShift"](), budget=1e6)
    assert estimate.method == "MeanShift"
    assert_within_errors(estimate, chain_information(1.0))
    assert main(["estimate", "symmetric_chain", "--method", "mean-shift", "--budget", "1e4"]) == 0
    assert "MeanShift" in capsys.readouterr().out
