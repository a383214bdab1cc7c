import subprocess
import sys

import jax
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxctw
from jaxctw import Status, fisher_information, host_simulator
from tests.oracles import assert_within_errors
from tests.simulators import KEY, KL, SIZES, chain_information


def numpy_chain(rng, theta, length):
    return np.cumsum(rng.random(length) < 1 / (1 + np.exp(theta))) % 2


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxctw.ScoreRegression(), KL], ids=["score", "kl"])
def test_symbols_spent_are_reported_exactly(method):
    lengths = []

    def counted(rng, theta, length):
        lengths.append(length)
        return numpy_chain(rng, theta, length)

    options = {"method": method, "path_length": 700, "burn_in": 20}
    estimate = fisher_information(host_simulator(counted), 1.0, KEY, **options, **SIZES)
    assert_within_errors(estimate, chain_information(1.0))
    assert set(lengths) == {700}
    assert 0.9 * SIZES["budget"] < sum(lengths) == estimate.symbols <= SIZES["budget"]


def test_one_key_gives_common_random_numbers():
    coin = host_simulator(lambda rng, theta, length: rng.random(length) < theta["p"])
    low, high = jax.vmap(lambda p: coin(KEY, {"p": p}, 1000))(np.array([0.3, 0.4]))
    assert np.all(low <= high)
    assert_array_equal(low, coin(KEY, {"p": 0.3}, 1000))
    assert np.any(low != coin(jax.random.key(1), {"p": 0.3}, 1000))


@pytest.mark.slow
def test_numba_in_a_study():
    simulate = host_simulator(numba.njit(numpy_chain))

    def estimate(key):
        return fisher_information(simulate, 1.0, key, method=KL, **SIZES).matrix

    results = jaxctw.replicate(estimate, KEY, 4, batch_size=4, progress=False)
    assert_allclose(results[3], estimate(jax.random.fold_in(KEY, 3)), rtol=1e-4)


def test_a_subprocess():
    def external(rng, theta, length):
        code = f"import random as r; print(*r.Random({rng.integers(2**31)}).choices('01', k=50))"
        return np.array(subprocess.check_output([sys.executable, "-c", code]).split(), int)

    simulate = host_simulator(external)
    assert_array_equal(simulate(KEY, 0.0, 50), simulate(KEY, 0.0, 50))


def test_its_exception_reaches_the_user():
    def broken(rng, theta, length):
        raise ZeroDivisionError("the reactor is cold")

    simulate = host_simulator(broken)
    with pytest.raises(ZeroDivisionError, match=r"the reactor is cold\n.*theta=1\.0"):
        fisher_information(simulate, 1.0, KEY, method=KL, **SIZES)
    with pytest.raises(Exception, match="the reactor is cold"):
        jax.jit(lambda key: simulate(key, 1.0, 5))(KEY).block_until_ready()


def test_a_failure_on_one_device_stops_a_study_and_is_not_saved(tmp_path):
    simulate = host_simulator(lambda rng, theta, length: np.full(length, 1 // int(theta)))
    with pytest.raises(ZeroDivisionError, match=r"theta=0\.0"):
        jaxctw.replicate(lambda k, x: simulate(k, x, 5), KEY, 1, [1, 0], checkpoint=tmp_path)
    assert not list(tmp_path.glob("part-*"))


@pytest.mark.parametrize(
    ("fn", "message"),
    [
        (lambda rng, t, n: rng.random(n), "quantize"),
        (lambda rng, t, n: np.full(n, 2**32), "out of range"),
        (lambda rng, t, n: ["a"] * n, "encode"),
        (lambda rng, t, n: np.eye(n), "returned shape"),
        (lambda rng, t, n: (np.zeros(n), np.zeros(n)), r"fn\(rng, theta, length\)"),
        (lambda t, rng, n: rng.random(n), r"fn\(rng, theta, length\)"),
    ],
)
def test_bad_output(fn, message):
    with pytest.raises((TypeError, ValueError, AttributeError), match=message):
        host_simulator(fn)(KEY, 1.0, 4)


@pytest.mark.parametrize("path_length", [None, 33_333])
def test_seeding_itself_is_flagged(path_length):
    simulate = host_simulator(lambda _, theta, n: numpy_chain(np.random.default_rng(0), theta, n))
    estimate = fisher_information(simulate, 1.0, KEY, method=KL, path_length=path_length, **SIZES)
    assert estimate.status == Status.KEY_IGNORED


@pytest.mark.parametrize("dtype", [float, int, complex])
def test_double_precision_that_is_switched_on_for_a_block_reaches_the_host(dtype, x64):
    def echo(rng, theta, length):
        return np.full(length, theta * 2**40).astype(dtype) * dtype(1j if dtype is complex else 1)

    simulate, thetas = host_simulator(echo, dtype=dtype), 1 + np.array([1, 2]) * 2.0**-40
    paths = jax.jit(jax.vmap(lambda theta: simulate(KEY, theta, 2)))(thetas)
    assert np.abs(paths).tolist() == [[2**40 + 1] * 2, [2**40 + 2] * 2]
