"""Finite experiments against closed forms. Most tests share one size, and so its programs."""

import json
import sys
import types

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxctw
from benchmarks.simulators.experiment_cases import CASES, worst_direction_error
from jaxctw import Status, plot
from jaxctw.cli import main
from jaxctw.data.designs import Designs
from jaxctw.learned.plan import plan_experiment
from jaxctw.runtime.devices import on_cpu
from jaxctw.simulate.readout import Readout
from tests.oracles import largest_array
from tests.simulators import KEY

RUNS, TIMES = 20_000, np.arange(6.0, dtype="f4")
THETA = {"slope": 2e-3, "level": 3e3}
LINE = np.array([[6, 1e3 * TIMES.sum()], [1e3 * TIMES.sum(), 1e6 * TIMES @ TIMES]]) / 4


def line(key, theta, times=TIMES):
    """Readings under noise of deviation 2, and their times. The scales differ by a thousand."""
    readings = theta["level"] + 1e3 * theta["slope"] * times + 2 * jax.random.normal(key, (6,))
    return jnp.column_stack([readings, times])


def estimate(simulate, theta=THETA, **options):
    return jaxctw.experiment_information(simulate, theta, KEY, **{"runs": RUNS} | options)


def assert_right(found, truth, error=0.05):
    """Within the 99.9% interval and 3.5 standard errors, each of which is under `error`."""
    lower, upper = found.interval(0.999)
    assert np.all((lower <= truth) & (truth <= upper)), (found, truth)
    assert np.all(np.diag(abs(found.matrix - truth) < 3.5 * found.stderr)), (found, truth)
    assert np.all(np.diag(found.stderr) < error * np.diag(truth)), found
    assert not found.status, found


def runs_at(theta, count, seed):
    return jax.vmap(line, (0, None))(jax.random.split(jax.random.key(seed), count), theta)


@pytest.fixture(scope="module")
def score():
    return jaxctw.learn_score(line, THETA, KEY, RUNS)


def test_a_line_has_its_information_per_run(score):
    found = score.information
    assert_right(found, LINE)
    assert found.names == ("level", "slope")
    assert 0.9 * RUNS < found.symbols <= RUNS
    assert "per run" in repr(found).splitlines()[0]
    assert f"{found.symbols:,} runs" in repr(found)
    assert found.to_dict()["per"] == "run"
    assert "per run" in plot.matrix(found).get_title()
    plt.close("all")


@pytest.mark.slow
def test_a_small_budget_is_spent_on_measuring():
    """The covariance of 350 pairs is good to 8%, and the mean of eight estimates to 3%."""
    keys = jax.random.split(KEY, 8)
    found = [jaxctw.experiment_information(line, THETA, key, 1000) for key in keys]
    assert_allclose(np.mean([x.matrix for x in found], 0), LINE, rtol=4 * 0.03)
    assert all(900 < x.symbols <= 1000 for x in found)


@pytest.mark.slow
def test_steps_that_are_given_are_kept_and_a_hundred_runs_for_each_parameter_give_an_interval():
    found = estimate(line, runs=200, step={"level": 0.5, "slope": 2**-12})
    assert found.steps.tolist() == [0.5, 2**-12]
    lower, upper = found.interval(0.999)
    assert np.all((lower <= LINE) & (upper >= LINE))
    assert found.status & Status.UNLEARNED


def test_a_study_of_traced_designs_on_an_accelerator_gives_the_plain_numbers(request, tmp_path):
    """An accelerator's branches merge the measured rounds, and batch the jackknife."""

    def of_design(key, scale):
        return jaxctw.experiment_information(
            lambda k, t: line(k, t, scale * TIMES), THETA, key, 1000
        )

    plain = jaxctw.experiment_information(line, THETA, jax.random.fold_in(KEY, 0), 1000)
    request.getfixturevalue("accelerator")
    options = {"devices": 1, "batch_size": 1, "checkpoint": tmp_path, "progress": False}
    jaxctw.replicate(of_design, KEY, 1, [1.0], **options)
    study = jaxctw.load_study(tmp_path)
    assert (study.per, study.symbols) == ("run", plain.symbols)
    assert np.all(abs(study.matrix[0, 0] - plain.matrix) < 0.2 * plain.stderr)


def test_a_larger_budget_compiles_nothing(score, compilations):
    if not on_cpu():
        pytest.skip("an accelerator merges rounds to suit each budget, so each has its programs")
    assert estimate(line, runs=1.3 * RUNS).symbols > 1.25 * score.information.symbols
    assert not compilations


@pytest.mark.slow
def test_double_precision_resolves_what_single_precision_rounds_away(x64):
    def clock(key, theta):
        return 6e9 + theta + 150 * jax.random.normal(key, (1,))

    score = jaxctw.learn_score(clock, 0.0, KEY, 1e4)
    assert score.information.matrix.dtype == np.float64
    assert_right(score.information, np.array([[150.0**-2]]), error=0.08)


@pytest.mark.slow
def test_a_long_run_finds_the_effect_of_an_input_whose_gain_is_zero():
    inputs = np.random.default_rng(0).normal(size=(300, 2)).astype("f4")
    found = estimate(lambda k, t: inputs @ t + jax.random.normal(k, (300,)), np.zeros(2), runs=1e4)
    assert_right(found, inputs.T @ inputs)


@pytest.mark.slow
def test_the_gaps_of_every_channel_count():
    def survey(key, chance):
        noise, gaps = jax.random.split(key)
        lost = jax.random.uniform(gaps, (2, 12)) < chance
        return jnp.where(lost, np.nan, jax.random.normal(noise, (2, 12)))

    found = estimate(survey, 0.2, runs=1e4, bounds=(0, 1), missing=np.nan)
    lower, upper = found.interval(0.999)
    assert lower <= 24 / 0.16 <= upper
    assert abs(found.matrix / (24 / 0.16) - 1) < 0.12  # four standard errors of its slope


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bleaching", "panel"])
def test_a_hard_experiment_is_within_a_quarter_or_is_flagged(name):
    case = CASES[name]
    found = estimate(case.simulate, case.theta)
    error = worst_direction_error(found, case.truth())
    assert error < (0.5 if found.status & Status.UNLEARNED else 0.25), found


def test_the_score_is_the_gradient_of_the_log_likelihood(score):
    runs = np.asarray(runs_at(THETA, 1001, 1))
    noise = runs[:, :, 0] - 3e3 - 2 * TIMES
    exact = np.column_stack([noise.sum(1), 1e3 * noise @ TIMES]) / 4
    assert np.all(np.mean((np.asarray(score(runs)) - exact) ** 2, 0) < 0.05 * np.diag(LINE))


def test_a_fit_is_unbiased_and_attains_the_bound(score):
    deviations = np.sqrt(np.diag(np.linalg.inv(20 * LINE)))
    truth = {"level": 3e3 + deviations[0], "slope": 2e-3 - deviations[1]}
    fits = jax.jit(jax.vmap(score.fit))(runs_at(truth, 200 * 20, 2).reshape(200, 20, 6, 2))
    errors = np.column_stack([fits[k] - truth[k] for k in ("level", "slope")]) / deviations
    # The score's mean at θ is extrapolated from pairs, which are worth a sixth of the runs.
    assert np.all(np.abs(errors.mean(0)) < 3.5 * (1 / 200 + 20 * 6 / RUNS) ** 0.5)
    assert_allclose(errors.std(0), 1, atol=4 / 400**0.5)


@pytest.mark.parametrize("count", [1, 3, 1001])
def test_one_step_that_ends_far_from_theta_is_refused(score, count):
    with pytest.raises(ValueError, match=r"point far.*fit_experiment"):
        score.fit(runs_at(THETA | {"level": 3e3 + 8}, count, 3))


def test_one_step_is_refused_for_runs_that_the_simulator_cannot_make(score):
    runs = np.array(runs_at(THETA, 200, 4))
    assert abs(score.fit(runs)["level"] - 3e3) < 4 * (np.linalg.inv(LINE)[0, 0] / 200) ** 0.5
    runs[..., 1] *= 1000
    with pytest.raises(ValueError, match=r"hardly makes such runs.*channel 1.*fit_experiment"):
        score.fit(runs)


def test_runs_of_another_shape_are_refused(score):
    with pytest.raises(ValueError, match="6 steps and 2 channels"):
        score(np.zeros((6, 2)))


@pytest.mark.slow
def test_designs_may_be_traced_and_a_study_of_them_is_stored_per_run(tmp_path):
    def of_design(key, scale):
        return jaxctw.experiment_information(
            lambda k, t: line(k, t, scale * TIMES), THETA, key, RUNS
        )

    options = {"devices": 1, "batch_size": 1, "checkpoint": tmp_path, "progress": False}
    jaxctw.replicate(of_design, KEY, 1, [1.0, 3.0], **options)
    study = jaxctw.load_study(tmp_path)
    assert study.per == "run"
    for point, scale in enumerate([1, 3]):
        found = jax.tree.map(lambda x, point=point: x[point, 0], study)
        assert_right(found, LINE * np.outer([1, scale], [1, scale]))


@pytest.mark.slow
def test_a_batch_lowers_for_accelerators_with_memory_that_does_not_grow(accelerator):
    def call(scale):
        return estimate(lambda k, t: line(k, t, scale * TIMES), runs=1e9)

    exported = jax.export.export(jax.jit(jax.vmap(call)), platforms=["cuda", "tpu"])
    module = exported(np.ones(2, "f4")).mlir_module()
    assert all("HIGHEST" in x for x in module.splitlines() if "stablehlo.dot_general" in x)
    assert largest_array(module) < 2**30  # a quarter of the device


@pytest.mark.slow
def test_a_host_with_missing_readings_and_a_total_stays_within_bounds_and_the_budget():
    calls = []

    def patients(rng, theta, length):
        """A reading that is missing with chance `theta[1]`; and 5 coins, by heads and by tails."""
        calls.append(theta)
        readings = np.where(rng.random(length) < theta[1], -999, rng.normal(theta[0], 1, length))
        heads = rng.binomial(5, theta[1], length)
        return np.column_stack([readings, heads, 5 - heads])

    host = jaxctw.host_simulator(patients, dtype=float, channels=3)
    bounds = np.array([[-9, 0.15], [9, 0.5]], "f4")
    found = estimate(host, [1, 0.3], steps=2, bounds=bounds, missing=-999)
    assert len(calls) == found.symbols <= RUNS
    assert np.all((bounds[0] <= calls) & (calls <= bounds[1]))
    assert_right(found, 2 * np.diag([0.7, 6 / 0.21]), error=0.08)  # the bounds are tight


def test_a_parameter_with_no_effect_is_named():
    found = estimate(lambda k, t: line(k, t | {"slope": 0}))
    assert found.status & Status.NEAR_SINGULAR
    assert "The direction is slope" in " ".join(repr(found).split())


def test_a_support_that_moves_is_flagged():
    def uniform(key, theta):
        return jnp.column_stack([1e3 * theta["slope"] * jax.random.uniform(key, (6,)), TIMES])

    assert estimate(uniform).status & Status.SUPPORT_MOVES


@pytest.mark.parametrize(
    ("simulate", "options", "message"),
    [
        (lambda k, t: line(KEY, t), {}, "no noise"),
        (lambda k, t: jnp.log(line(k, t) - 3e3), {}, "missing="),
        (lambda k, t: jnp.zeros(2001), {}, "at most 2,000"),
        (lambda k, t: jnp.zeros((5, 17)), {}, "at most 16"),
        (lambda k, t: jnp.zeros((5, 2, 2)), {}, r"\(steps, channels\)"),
        (lambda k, t: jnp.zeros((5, 9), complex), {}, "18 channels"),
        (lambda k, t, n: line(k, t), {}, r"simulate\(key, theta\).*steps="),
        (jaxctw.host_simulator(lambda *_: 1.0), {}, "steps="),
        (lambda k, t: jnp.where(line(k, t) > 3005, np.inf, line(k, t)), {}, r"missing=numpy\.inf"),
        (line, {"runs": 100}, "at least"),
        (line, {"step": -1.0}, "positive"),
        (line, {"step": 1.0, "bounds": (0, None)}, "outside its bounds"),
        (line, {"missing": "NA"}, "one number"),
    ],
)
def test_bad_input(simulate, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimate(simulate, **options)


@pytest.mark.slow
def test_stored_runs_of_unequal_numbers_at_two_distances():
    offsets = jaxctw.suggest_offsets([0.6, 2e-4])
    perturbed = [
        runs_at({"level": 3e3 + level, "slope": 2e-3 + slope}, 2000, 5)[: 2000 - j]
        for j, (level, slope) in enumerate(offsets)
    ]
    found = jaxctw.experiment_from_samples(runs_at(THETA, 6000, 4), perturbed, offsets)
    assert_right(found, LINE)
    assert (found.per, found.symbols) == ("run", 6000 + sum(map(len, perturbed)))


@pytest.mark.slow
def test_stored_runs_whose_one_long_step_is_biased_are_flagged():
    """The slope of the variance over ±0.45 in the log deviation alone makes the result 30% high."""
    noise = np.random.default_rng(0).normal(size=(3, 5000, 1))
    perturbed = noise[1:] * np.exp([[[-0.45]], [[0.45]]])
    found = jaxctw.experiment_from_samples(noise[0], perturbed, [-0.45, 0.45])
    assert found.status & (Status.UNLEARNED | Status.STEP_BIAS)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (np.ones((50, 3)), "At least 200"),
        (np.ones((300, 4)), "4 steps"),
        (np.full((300, 3), np.nan), "missing="),
        ([[1, 2], [3]], "differ in length"),
    ],
)
def test_bad_stored_runs(reference, message):
    with pytest.raises(ValueError, match=message):
        jaxctw.experiment_from_samples(reference, [np.ones((400, 3))], [0.1])


def test_the_command_takes_an_experiment(capsys, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "experiments_under_test", sys.modules[__name__])
    monkeypatch.setattr(sys, "path", [*sys.path])
    words = ["estimate", "experiments_under_test:line", "--theta", json.dumps(THETA), "--no-cache"]
    more = ["--checkpoint", str(tmp_path), "--standard-errors", "20", "--json"]
    assert main([*words, "--runs", str(RUNS), *more]) == 0
    report = json.loads(capsys.readouterr().out)
    assert len(jaxctw.load_runs(tmp_path)[0]) == report["symbols"]
    assert_allclose(
        report["standard_errors"]["absolute"], np.diag(np.linalg.inv(20 * LINE)) ** 0.5, 0.1
    )
    assert report["per"] == "run"
    assert np.all(np.abs(report["matrix"] - LINE) < 5 * np.array(report["stderr"]))
    assert main([*words, "--runs", "1e4", "--depth", "2"]) == 2


@pytest.mark.slow
def test_a_precision_that_the_runs_cannot_reach_says_how_many_would():
    found = estimate(line, precision=0.001, runs=2**14)
    assert found.status & Status.BUDGET_EXHAUSTED
    assert found.symbols <= 2**14
    assert "would do" in found.notes[-1]


@settings(max_examples=300)
@given(st.floats(2, 9), st.integers(1, 20), st.integers(1, 2000), st.integers(1, 16))
def test_a_plan_keeps_to_the_runs(exponent, d, steps, channels):
    def plan_for(runs):
        output = jax.ShapeDtypeStruct((steps, channels), np.float32)
        problem = types.SimpleNamespace(d=d, readout=Readout(), output=lambda: output)
        problem.simulator = types.SimpleNamespace(designs=Designs.none())
        return plan_experiment(problem, runs)

    runs = int(10**exponent)
    try:
        plan = plan_for(runs)
    except ValueError as error:
        runs = int(str(error).split("at least ")[1].split(";")[0])
        assert runs <= 110 * d + 10 * channels
        plan = plan_for(runs)
    assert plan.cost(plan.fewest) <= plan.cost(plan.count) <= runs


@pytest.mark.slow
def test_bools_that_are_coded_otherwise_are_refused():
    score = jaxctw.learn_score(lambda k, p: jax.random.bernoulli(k, p, (3,)), 0.6, KEY, 3000)
    runs = np.random.default_rng(0).random((50, 3)) < 0.6
    assert score.fit(runs) == score.fit(runs * 1.0)
    with pytest.raises(ValueError, match="False as 0 and True as 1"):
        score.fit(runs + 1)
    assert np.isnan(jax.jit(score.fit)(runs + 1))


@pytest.mark.slow
@pytest.mark.parametrize("last", [0.5, 6])
def test_rounding_in_the_memory_of_a_run_of_two_steps_is_no_effect(last):
    times = np.array([0, last])

    def decay(key, theta):
        return theta[1] * jnp.exp(-theta[0] * times) + 0.2 * jax.random.normal(key, (2,))

    slopes = np.exp(-0.5 * times) * np.stack([-2 * times, np.ones(2)])
    found = jaxctw.experiment_information(decay, [0.5, 2], jax.random.key(100), 2e4, progress=False)
    assert_allclose(np.diag(found.matrix), np.sum(slopes**2, 1) / 0.04, rtol=0.15)
    assert not found.status


def test_two_readings_whose_parameters_act_alike_have_the_weak_direction_with_every_key():
    """The scores' correlation is -0.97, so steps along the axes hardly show that direction."""
    times = np.array([2.0, 6.0], "f4")
    slopes = np.column_stack([np.exp(-times / 2), -2 * times * np.exp(-times / 2)]) / 0.2

    def decay(key, theta):
        return theta[0] * jnp.exp(-theta[1] * times) + 0.2 * jax.random.normal(key, (2,))

    scores = [jaxctw.learn_score(decay, [2.0, 0.5], x, RUNS) for x in jax.random.split(KEY, 6)]
    assert max(worst_direction_error(x.information, slopes.T @ slopes) for x in scores) < 0.35
    estimator = scores[0]._estimator
    along = slopes @ np.asarray(estimator.directions)
    assert abs(along[:, 0] @ along[:, 1]) < 0.5 * np.prod(np.linalg.norm(along, axis=0))
    assert len(estimator.centre) < 500
