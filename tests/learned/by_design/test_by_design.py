"""The parts of the learned score for designs, and the information in a study."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxctw
from benchmarks.simulators.study_cases import STUDIES
from jaxctw.data.designs import Designs, read_designs
from jaxctw.experiment import pose_experiment
from jaxctw.learned.by_design import cells, score, terms
from jaxctw.learned.plan import plan_experiment
from jaxctw.learned.search.perturbations import by_radius
from jaxctw.runtime import workarounds
from jaxctw.steps import driver
from jaxctw.steps.source import Simulation
from jaxctw.steps.widening import widened
from tests.simulators import KEY

RNG = np.random.default_rng(0)


def sloped(key, theta, dose):
    return theta[0] + theta[1] * dose + jax.random.normal(key, (2,))


def test_features_within_designs_keep_their_weighted_means_and_lose_the_spread_between():
    designs = Designs(np.repeat([0, 1, 2], [900, 90, 10]))
    count = 40 * len(designs.order)
    turns, levels = cells.Turns.of(designs, count, 400), np.array([0.0, 50, -300])
    labels = np.asarray(turns.in_round(0, cells.PAIRS * count, 2))
    values = levels[labels] + (1 + labels) * RNG.normal(size=len(labels))
    within = cells.within_designs(jnp.asarray(values)[None, None], turns, labels, 2)
    variance = designs.shares @ np.array([1, 4, 9])
    for at in by_radius(within, jnp.ones(1), 2):
        assert_allclose(at.means, designs.shares @ levels, atol=4 * (variance / at.size) ** 0.5)
        found = at.sums_of_squares().mean() / (at.size - 1)
        assert_allclose(found, variance, rtol=4 * (2 / at.size) ** 0.5)


def test_orienting_shows_an_effect_of_either_sign_and_makes_none_from_noise():
    count, d = 400, 2
    signs = np.asarray(cells.of_runs(RNG.choice([-1, 1], count), d)).reshape(2, d, -1)
    effects = np.array([[[2.0], [0]], [[-2], [0]]]) * signs
    values = jnp.asarray(effects + RNG.normal(size=signs.shape)).reshape(1, 1, -1)
    means = cells.oriented(values, d).reshape(2, d, -1).mean(2)
    assert_allclose(means, [[2, 0], [-2, 0]], atol=5 / (cells.PAIRS * count) ** 0.5)


@pytest.mark.parametrize("designs", [30, 600])
def test_shrunk_slopes_are_nearer_the_truth_and_know_how_near(designs):
    truth = 3 * RNG.normal(size=(designs, 2)) @ RNG.normal(size=(2, 60))
    noisy = jnp.asarray(truth + RNG.normal(size=truth.shape)).reshape(designs, 3, 20)
    slopes, doubts, rest = score._shrunk(noisy, jnp.tile(jnp.eye(20), (3, 1, 1)))
    error = np.mean((slopes.reshape(truth.shape) - truth) ** 2)
    # Two of 60 components are measured in each design; the mean and those two axes, in all.
    assert_allclose(error, 2 / 60 + 3 / designs, rtol=0.3)
    assert_allclose(np.sum(doubts**2) / 60 + rest, 2 / 60, atol=0.03)


@pytest.mark.parametrize("steps", [6, 50])
def test_a_design_whitens_its_own_readings_whatever_their_units(steps):
    covariance = 0.7 ** np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    noise = RNG.multivariate_normal(np.zeros(steps), covariance, (2, 2000))[..., None]
    runs = jnp.asarray(1e3 + noise * np.geomspace(0.1, 100, steps)[None, None, :, None])
    constants = terms.fit_constants(runs, terms.fit_pooled(runs[0] - runs[1]))
    white = constants.terms(runs[0])[:, :steps]
    assert_allclose(np.cov(white.T), np.eye(steps), atol=0.04 + 5 * (2 / 2000) ** 0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f(precision=0.1), "precision does not work with designs"),
        (lambda f: f(checkpoint="unused"), "checkpoint does not work with designs"),
        (lambda f: f(function=jaxctw.learn_score), "learn_score takes no designs"),
        (lambda f: jax.jit(lambda key: f(key=key))(KEY), "cannot be used under jit"),
        (lambda f: jax.jit(lambda x: f(designs=x))(np.arange(3.0)), "cannot be used under jit"),
        (lambda f: f(simulate=lambda key, theta: theta), "design.*third argument"),
        (lambda f: f(runs=300), "3 distinct designs. Use at least"),
        (
            lambda f: f(simulate=lambda *x: sloped(*x).repeat(900), designs=np.arange(3000.0)),
            "With 1,800 readings in a run and 2 parameters, the limit is 2,330",
        ),
    ],
)
def test_what_cannot_take_designs_says_so(call, message):
    def estimate(function=jaxctw.experiment_information, simulate=sloped, key=KEY, **options):
        return function(simulate, [1.0, 2.0], key, **{"designs": np.arange(3.0)} | options)

    with pytest.raises((TypeError, ValueError), match=message):
        call(estimate)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["births", "epilepsy", "sweeps"])
def test_the_information_in_a_study_is_near_the_exact_or_flagged(name):
    study = STUDIES[name]()
    with jax.numpy_rank_promotion("allow"):
        theta = study.maximum()
        exact = study.information(theta)
    found = jaxctw.experiment_information(study.simulate, theta, KEY, designs=study.designs)
    error = np.abs(scipy.linalg.eigvalsh(found.matrix, exact) - 1).max()
    assert error < (0.35 if found.status & jaxctw.Status.UNLEARNED else 0.2), found


@pytest.mark.slow
def test_an_accelerator_gives_the_same_estimate_at_given_steps(request, monkeypatch):
    def estimate():
        options = {"designs": np.linspace(-2, 2, 9), "step": 0.3, "progress": False}
        return jaxctw.experiment_information(sloped, [1.0, 2.0], KEY, 16_000, **options)

    narrow = estimate()
    assert np.all(np.abs(narrow.matrix - np.diag([2, 10 / 3])) < 4 * narrow.stderr), narrow
    request.getfixturevalue("accelerator")
    monkeypatch.setattr(workarounds, "on_cpu", lambda: True)  # a batch of factorizations can hang
    assert_allclose(estimate().matrix, narrow.matrix, atol=0.3 * narrow.stderr.max())


@pytest.mark.slow
@pytest.mark.parametrize("steps", [2, 40])
def test_every_stage_lowers_for_a_gpu(accelerator, steps):
    def simulate(*arguments):
        return sloped(*arguments).repeat(steps // 2)

    problem = pose_experiment(simulate, [1.0, 2.0], KEY, None, None, None, read_designs([1, 2, 3]))
    plan, source = widened(plan_experiment(problem, 20_000)), Simulation(problem, KEY)
    stages = driver._stages(plan)
    samplers, arrays = zip(*(source.sampler(x.rounds.batch) for x in stages), strict=True)
    program = jax.jit(
        functools.partial(driver._all_rounds, stages, samplers, driver._indices(plan))
    )
    exported = jax.export.export(program, platforms=["cuda"])
    assert exported(arrays, source.region(plan.rounds.batch), plan.given).platforms == ("cuda",)


@pytest.mark.slow
def test_groups_are_numbered_designs_in_double_precision_too(x64):
    def grouped(key, theta, group):
        return theta[group] + jax.random.normal(key)

    groups = np.repeat([0, 1, 2], [500, 95, 5])
    found = jaxctw.experiment_information(grouped, np.ones(3), KEY, 4e4, designs=groups)
    exact = np.bincount(groups) / len(groups)
    assert np.all(np.abs(np.diag(found.matrix) - exact) < 4 * np.diag(found.stderr)), found
    assert_allclose(np.diag(found.matrix), exact, rtol=0.3)


@pytest.mark.slow
def test_an_edge_that_moves_is_seen_through_the_designs():
    def uniform(key, theta, dose):
        return theta * dose * jax.random.uniform(key)

    options = {"designs": np.linspace(1, 5, 30), "bounds": (0, None)}
    assert (
        jaxctw.experiment_information(uniform, 1.0, KEY, **options).status
        & jaxctw.Status.SUPPORT_MOVES
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda key, theta, dose: theta * dose, "there is no noise"),
        (lambda key, theta, dose: sloped(key, theta, jnp.sqrt(1.5 - dose)), "design of run 2"),
    ],
)
def test_designs_hide_neither_a_want_of_noise_nor_a_failure(simulate, message):
    with pytest.raises(ValueError, match=message):
        jaxctw.experiment_information(simulate, [1.0, 2.0], KEY, 16_000, designs=np.arange(3.0))
