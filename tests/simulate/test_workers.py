"""Host simulators on executors, and their exceptions among threads."""

import concurrent.futures
import multiprocessing
import os
import pickle
import threading

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxctw
from jaxctw import host_simulator
from tests.simulators import KEY, SIZES

THETAS = np.linspace(0.1, 0.9, 40)


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def coin(rng, p, length):
    """Its parameter also says how to fail."""
    if p == 2:
        raise ZeroDivisionError("the reactor is cold")
    if p == 3:
        raise Unpicklable("this", "that")
    if p == 4:
        os._exit(1)
    return rng.random(length) < p


def paths(simulate):
    return jax.vmap(lambda key, p: simulate(key, p, 50))(jax.random.split(KEY, 40), THETAS)


def processes():
    return concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def test_it_pickles():
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        simulate = host_simulator(coin, alphabet_size=2, executor=pool)
        expected = paths(simulate)
    copy = pickle.loads(pickle.dumps(simulate))
    assert copy.alphabet_size == 2
    assert_array_equal(paths(copy), expected)


@pytest.mark.slow
def test_a_process_pool_gives_the_same_paths_and_names_its_failures(tmp_path):
    def study(over, folder=None):
        options = {"batch_size": 1, "devices": 1, "checkpoint": folder, "progress": False}
        return jaxctw.replicate(lambda key, p: simulate(key, p, 50), KEY, 1, over, **options)

    with processes() as pool:
        simulate = host_simulator(coin, executor=pool)
        for _ in range(2):  # a path a task, and then several
            assert_array_equal(paths(simulate), paths(host_simulator(coin)))
        with pytest.raises(ZeroDivisionError, match=r"cold\n.*theta=2\.0"):
            study([0.5, 2.0])
        with pytest.raises(RuntimeError, match=r"Unpicklable: this and that\n.*theta=3\.0"):
            study([0.5, 3.0])
        with pytest.raises(Exception, match="top of an importable module"):
            host_simulator(lambda rng, p, n: coin(rng, p, n), executor=pool)(KEY, 0.5, 5)
        with pytest.raises(concurrent.futures.BrokenExecutor, match=r"theta=4\.0"):
            study([0.5, 4.0], tmp_path)
    assert [path.name for path in tmp_path.glob("part-*")] == ["part-0000000000-0000000001.npz"]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # dask's own
def test_an_estimate_on_dask():
    import distributed

    def estimate(**options):
        simulate = host_simulator(coin, **options)
        method = jaxctw.KLCurvature(step=0.1)
        return jaxctw.fisher_information(simulate, 0.5, KEY, method=method, **SIZES)

    loopback = "127.0.0.1:0"
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": loopback},
            worker_dashboard_address=None,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        spread = estimate(executor=client.get_executor())
        with pytest.raises(ZeroDivisionError, match=r"theta=2\.0"):
            host_simulator(coin, executor=client.get_executor())(KEY, 2.0, 5)
    assert_array_equal(spread.matrix, estimate().matrix)


def test_an_error_stays_in_its_own_thread():
    started, failed = threading.Event(), threading.Event()

    def slow(rng, p, length):
        if p < 1:
            started.set()
            assert failed.wait(60)
        return coin(rng, p, length)

    simulate = host_simulator(slow)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        good = pool.submit(simulate, KEY, 0.5, 50)
        assert started.wait(60)
        try:
            with pytest.raises(ZeroDivisionError):
                simulate(KEY, 2.0, 50)
            with pytest.raises(Exception, match="cold"):
                jax.jit(lambda: simulate(KEY, 2.0, 50))().block_until_ready()
        finally:
            failed.set()
        assert_array_equal(good.result(), host_simulator(coin)(KEY, 0.5, 50))


def test_not_an_executor():
    with pytest.raises(TypeError, match="get_executor"):
        host_simulator(coin, executor=4)


GAIN = 1.0


def amplified(rng, theta, length):
    return rng.random(length) < 0.5 + GAIN * theta


@pytest.mark.slow
def test_workers_that_miss_a_changed_global_are_noticed_even_if_it_has_no_effect_at_theta(
    monkeypatch,
):
    monkeypatch.setitem(globals(), "GAIN", 3.0)
    with processes() as pool, pytest.raises(ValueError, match="different paths"):
        jaxctw.fisher_information(host_simulator(amplified, executor=pool), 0.0, KEY, **SIZES)


def test_a_missing_cpu_device_is_named(monkeypatch):
    def only_cuda(backend=None):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", only_cuda)
    with pytest.raises(RuntimeError, match="JAX_PLATFORMS=cuda,cpu"):
        host_simulator(coin)(KEY, 0.5, 3)
