"""Faults of a JAX simulator that tracing would hide, or would report in JAX's own words."""

import concurrent.futures
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback
from scipy.sparse.linalg import expm_multiply

import jaxctw
from jaxctw.diagnostics.paths import rounding_flag
from jaxctw.steps.problem import pose
from tests.simulators import KEY

GENERATOR, ONE = np.random.default_rng(0), jax.ShapeDtypeStruct((), np.float32)


def with_noise(extra):
    return lambda key, theta, length: theta + extra(theta) + jax.random.normal(key, (length,))


@pytest.mark.parametrize(
    "draw",
    [
        lambda _: np.random.normal(),  # noqa: NPY002
        lambda _: random.gauss(0, 1),
        lambda _: random.random() < 1e-9,
        lambda _: GENERATOR.normal(),
        lambda _: jnp.asarray(np.random.default_rng().normal(size=500)).sum(),
    ],
)
def test_noise_that_tracing_would_freeze_is_refused(draw):
    with pytest.raises(ValueError, match="outside the key"):
        jaxctw.fisher_information(with_noise(draw), 1.0, KEY)


def drawn(theta):
    return theta * GENERATOR.normal(size=3).sum()


def add_a_draw(total, _):
    return total + GENERATOR.normal(), None


@pytest.mark.parametrize(
    "simulate",
    [
        jax.jit(with_noise(drawn), static_argnums=2),
        with_noise(jax.jit(drawn)),
        with_noise(lambda theta: jax.lax.scan(add_a_draw, theta, length=2)[0]),
    ],
)
def test_noise_inside_code_that_jax_has_traced_before_is_refused(simulate):
    with pytest.raises(ValueError, match="outside the key"):
        pose(simulate, 1.0, None, KEY).output()


def test_a_choice_drawn_from_numpy_is_refused_though_two_traces_agree():
    outcomes = iter([False] * 3 + [True] * 50)
    simulate = with_noise(lambda _: (np.random.rand() < 2) & next(outcomes))  # noqa: NPY002
    with pytest.raises(ValueError, match="outside the key"):
        pose(simulate, 1.0, None, KEY).output()


def test_draws_that_do_not_reach_the_program_are_sound():
    def on_another_thread(_):
        with concurrent.futures.ThreadPoolExecutor() as pool:
            pool.submit(lambda: (random.random(), np.random.rand())).result()  # noqa: NPY002
        return 0

    def start(_):
        rates = 30 * np.random.default_rng(0).random((40, 40))
        return expm_multiply(rates - np.diag(rates.sum(0)), np.eye(40)[0])[0]

    for constant in (on_another_thread, start):
        assert pose(with_noise(constant), 1.0, None, KEY).output().shape == (1024, 1)


@pytest.mark.skipif(not hasattr(jax, "Ref"), reason="this JAX has no mutable arrays")
def test_a_mutable_array_is_named():
    level = jax.new_ref(jnp.ones(3))
    with pytest.raises(TypeError, match=r"jax\.Ref"):
        jaxctw.fisher_information(with_noise(lambda _: level[0]), 1.0, KEY)


def test_only_a_callback_that_runs_for_each_path_is_host_code():
    equinox = pytest.importorskip("equinox")

    def calls_host(extra):
        return pose(with_noise(extra), 1.0, None, KEY).simulator.traced(8).program.calls_host

    assert not calls_host(lambda theta: equinox.error_if(theta, theta < 0, "as diffrax checks"))
    assert calls_host(lambda theta: jax.pure_callback(np.sin, ONE, theta, vmap_method="sequential"))


def test_a_fixed_input_from_a_seeded_generator_is_sound():
    simulate = with_noise(lambda _: np.random.default_rng(3).normal(size=1024))
    assert pose(simulate, 1.0, None, KEY).output().shape == (1024, 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda theta: jax.pure_callback(np.sin, ONE, theta),
        lambda theta: io_callback(np.sin, ONE, theta, ordered=True),
    ],
)
def test_a_callback_that_cannot_be_batched_points_to_host_simulator(call):
    with pytest.raises(TypeError, match="host_simulator"):
        jaxctw.fisher_information(with_noise(call), 1.0, KEY)


@pytest.mark.parametrize(("level", "noise"), [(6e9, 150), (1e6, 0.02)])
def test_noise_that_float32_rounds_away_is_refused(level, noise):
    def simulate(key, theta, length):
        return level + noise * (theta + jax.random.normal(key, (length,)))

    with pytest.raises(ValueError, match="rounds much of it away"):
        jaxctw.fisher_information(simulate, 0.0, KEY, budget=1e5)


def test_readings_that_are_resolved_are_not_taken_for_rounding():
    noise = np.random.default_rng(0).normal(size=(1, 50, 40))
    settling = 1000 + noise[:, :1] * np.exp(-np.arange(50))[None, :, None]
    sound = [1e6 + noise, noise > 2, 1e-30 * noise, np.where(noise > 0, noise, np.nan), settling]
    assert not rounding_flag(np.concatenate(sound).astype("f4"))
    assert rounding_flag(np.concatenate([*sound, 1e6 + noise / 10]).astype("f4"))


@pytest.mark.parametrize(
    ("theta", "runs", "message"), [(1.0, 1e13, "limit is 1e"), (np.ones(200), 1e5, "at most 64")]
)
def test_an_experiment_past_the_limits_is_refused(theta, runs, message):
    with pytest.raises(ValueError, match=message):
        jaxctw.experiment_information(lambda k, t: t.sum() + jax.random.normal(k), theta, KEY, runs)


def test_too_few_runs_name_one_number():
    def refusal(runs):
        with pytest.raises(ValueError, match="too few") as caught:
            jaxctw.experiment_information(lambda k, t: t + jax.random.normal(k), 1.0, KEY, runs)
        return str(caught.value).partition(".")[2]

    assert len({refusal(runs) for runs in (1, 30, 55, 70)}) == 1
