"""`combine` and `allocate`, against published designs, cvxpy and brute force."""

import dataclasses
import itertools

import cvxpy
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxctw
from jaxctw import Status, allocate, combine, plot
from jaxctw.base.errors import Errors

GRID = np.linspace(-1, 1, 21)
QUADRATIC = [np.outer(x ** np.arange(3), x ** np.arange(3)) for x in GRID]


def estimate(matrix, error=0.02, method="experiment_information", status=0, **changes):
    """Its diagonal entries have independent errors of this relative size."""
    matrix = np.array(matrix, "f4")
    rows = np.stack([error * np.diag(row * np.diag(matrix)) for row in np.eye(2, dtype="f4")])
    errors = Errors(np.pad(rows, ((0, 998), (0, 0), (0, 0))), 0 * matrix, rows, 1000)
    arrays = matrix, rows.sum(0), np.ones(2, "f4"), np.int32(status), np.zeros(2, "f4"), errors
    return dataclasses.replace(jaxctw.Estimate(*arrays, ("a", "b"), 100, None, method), **changes)


def merit(matrix, kind):
    values = np.linalg.eigvalsh(matrix).clip(1e-300)
    return {"A": 1 / np.mean(1 / values), "D": np.exp(np.log(values).mean()), "E": values[0]}[kind]


@pytest.mark.parametrize(("kind", "middle"), [("D", 1 / 3), ("A", 1 / 2), ("E", 3 / 5)])
def test_quadratic_regression_has_its_classical_designs(kind, middle):
    plan, expected = allocate(QUADRATIC, kind), np.zeros(21)
    expected[::10] = (1 - middle) / 2, middle, (1 - middle) / 2
    assert_allclose(plan.weights, expected, atol=1e-4)
    assert plan.efficiency > 0.9999
    assert plan.runs(60).tolist() == np.round(60 * expected).tolist()
    equal = merit(np.mean(QUADRATIC, 0), kind)
    assert_allclose(plan.gain, jaxctw.design_criterion(plan.information, kind) / equal, rtol=1e-4)
    assert plan.gain_interval == (plan.gain, plan.gain)


@given(st.integers(0, 10**6), st.integers(1, 5), st.sampled_from("ADE"))
def test_random_candidates_with_costs_against_cvxpy(seed, d, kind):
    rng = np.random.default_rng(seed)
    roots = [rng.normal(size=(d, rng.integers(1, d + 1))) for _ in range(d + rng.integers(1, 20))]
    matrices, costs = np.array([x @ x.T for x in roots]), rng.uniform(0.3, 3, len(roots))
    runs = cvxpy.Variable(len(costs), nonneg=True)
    total = sum(n * matrix for n, matrix in zip(runs, matrices, strict=True))
    goal = {"A": lambda x: -cvxpy.tr_inv(x), "D": cvxpy.log_det, "E": cvxpy.lambda_min}[kind](total)
    cvxpy.Problem(cvxpy.Maximize(goal), [costs @ runs == 1]).solve(cvxpy.CLARABEL)
    plan = allocate(matrices, kind, costs)
    found = merit(np.tensordot(plan.weights, matrices, 1), kind) / (plan.weights @ costs)
    assert_allclose(found, merit(total.value, kind), rtol=1e-4)
    assert 0.9999 < plan.efficiency <= found / merit(total.value, kind) + 1e-6
    assert 40 - costs.min() < plan.runs(40) @ costs <= 40


@pytest.mark.parametrize("kind", "ADE")
def test_units_that_differ_by_a_million_do_no_harm(kind):
    units = np.outer(*2 * [[1e-3, 1, 1e3]])
    plan = allocate([matrix * units for matrix in QUADRATIC], kind)
    assert plan.efficiency > 0.999
    assert np.all(np.linalg.eigvalsh(np.tensordot(plan.weights, QUADRATIC, 1)) > 0)


@pytest.mark.parametrize("total", [3, 4, 7])
def test_whole_runs_against_brute_force(total):
    few = np.array(QUADRATIC[::5])
    choices = itertools.combinations_with_replacement(few, total)
    best = max(merit(np.sum(choice, 0), "D") for choice in choices)
    runs = allocate(few).runs(total)
    assert runs.sum() == total
    assert_allclose(merit(np.tensordot(runs, few, 1), "D"), best)


@given(st.integers(0, 10**6), st.sampled_from("ADE"), st.integers(10, 25))
def test_whole_runs_with_costs_against_enumeration(seed, kind, total):
    rng, x = np.random.default_rng(seed), np.array([0, 0.5, 1, 2, 4])
    rows = np.stack([x**0, np.exp(-x), -x * np.exp(-x)], 1)
    matrices = rows[:, :, None] * rows[:, None]
    for costs, most in (
        (np.array([7, 1, 1, 4, 12]), 12),
        (rng.permutation([1.5, 2, 3.5, 5, 9]), total),
    ):
        plans = np.indices((most // costs + 1).astype(int)).reshape(5, -1).T
        best = max(merit(np.tensordot(n, matrices, 1), kind) for n in plans[plans @ costs <= most])
        runs = allocate(matrices, kind, costs).runs(most)
        assert runs @ costs <= most
        assert merit(np.tensordot(runs, matrices, 1), kind) > 0.99 * best


@pytest.mark.parametrize("kind", "ADE")
@pytest.mark.parametrize(("of", "middle"), [([2], 1 / 2), ([1], 0), (0, 1)])
def test_one_coefficient_of_a_quadratic_has_its_classical_design(kind, of, middle):
    """The slope's and the level's designs are singular, and a fourth parameter has no effect."""
    plan = allocate([np.pad(matrix, (0, 1)) for matrix in QUADRATIC], kind, of=of)
    assert_allclose(plan.weights[::10], [(1 - middle) / 2, middle, (1 - middle) / 2], atol=2e-3)
    assert plan.efficiency > 0.999
    assert plan.runs(8)[::10].tolist() == [4 - 4 * middle, 8 * middle, 4 - 4 * middle]


@given(st.integers(0, 10**6), st.sampled_from("ADE"))
def test_alternatives_and_interest_against_a_grid_of_shares(seed, kind):
    roots = np.random.default_rng(seed).normal(size=(2, 3, 3, 3))
    matrices, grid = roots @ roots.mT, np.indices((41, 41)).reshape(2, -1).T / 40
    plan = allocate(matrices[0], kind, of=[0, 2], alternatives=[matrices[1]])

    def value(weights):
        covariances = np.linalg.inv(np.tensordot(weights, matrices, (0, 1)))[:, ::2, ::2]
        return np.sqrt(np.prod([merit(x, kind) for x in np.linalg.inv(covariances)]))

    best = max(value(np.append(w, 1 - w.sum())) for w in grid[grid.sum(1) <= 1][::3])
    assert value(plan.weights) > best * (1 - 1e-4)
    assert plan.efficiency > 0.999


@pytest.mark.slow
def test_many_candidates_give_the_design_of_a_cubic():
    x = np.linspace(-1, 1, 2000)
    plan = allocate([np.outer(row, row) for row in np.vander(x, 4)])
    assert plan.efficiency > 0.9999
    for point in (-1, -(0.2**0.5), 0.2**0.5, 1):
        assert plan.weights[abs(x - point) < 0.01].sum() == pytest.approx(0.25, abs=1e-3)
    assert plan.runs(8).sum() == 8


def test_labels_are_matched_by_name():
    frame = pd.DataFrame(np.diag([400, 10]), *2 * [["level", "decay"]])
    turned = frame.iloc[::-1, ::-1]
    assert_allclose(combine([frame, turned]), np.diag([800, 20]))
    assert_allclose(combine([frame, frame.iloc[::-1]]), np.diag([800, 20]))
    assert_allclose(allocate([2 * frame, turned]).weights, [1, 0], atol=1e-4)
    assert_allclose(jaxctw.add_prior(frame, turned, 1), np.diag([400 + 1 / 400, 10.1]))
    assert_allclose(jaxctw.marginalize(turned, "level"), 10)
    total = combine([frame, estimate(np.diag([1, 2]), names=("decay", "level"))])
    assert (total.names, total.matrix.tolist()) == (("decay", "level"), [[11, 0], [0, 402]])
    with pytest.raises(ValueError, match="different parameters"):
        combine([frame, pd.DataFrame(np.eye(2), *2 * [["level", "rate"]])])


def test_combining_in_stages_gives_the_errors_of_combining_at_once():
    def noisy(seed):
        rows = np.random.default_rng(seed).random((12 + seed, 2, 2)).astype("f4") / 50
        errors = Errors(rows, 0 * rows[0], rows, 12)
        return estimate(np.eye(2), _errors=errors)

    a, b, c = map(noisy, (1, 3, 1))
    nested, whole = combine([combine([a, b]), c]), combine([a, b, c])
    assert_allclose([nested.stderr, *nested.interval()], [whole.stderr, *whole.interval()], 1e-6)


def test_host_matrices_keep_their_precision_and_their_range():
    years = sum(np.outer([1.0, x], [1, x]) for x in (2020, 2022, 2024))
    assert_allclose(
        [jaxctw.design_criterion(years, "D"), jaxctw.marginalize(years, 0).item()],
        [24**0.5, 8],
        1e-6,
    )
    for huge in (1e36 * np.eye(2), jax.numpy.eye(2) * 1e36, estimate(1e36 * np.eye(2))):
        total = combine([huge, huge], [500, 500])
        assert_allclose(np.asarray(total), 1e39 * np.eye(2), 1e-6)
        assert_allclose(jaxctw.cramer_rao(total, 1), 1e-39 * np.eye(2), 1e-6)


def test_too_few_runs_are_refused():
    with pytest.raises(ValueError, match="too little"):
        allocate(QUADRATIC).runs(2)


def test_combining_adds_matrices_and_variances_and_mends_singularity():
    early = estimate(np.diag([4, 0]), status=Status.NEAR_SINGULAR | Status.WEAK_SIGNAL)
    late = estimate(np.diag([9, 2]))
    for total in (combine([early, late], [30, 10]), jax.jit(combine)([early, late], [30, 10])):
        assert_allclose(total.matrix, np.diag([210, 20]))
        assert_allclose(total.stderr, 0.02 * np.diag([150, 20]), rtol=1e-6)
        assert (total.status, total.per) == (0, "run")
    assert_allclose(combine([late, np.eye(2)]).stderr, late.stderr, rtol=1e-6)
    assert combine([late, estimate(np.eye(2), status=Status.UNLEARNED)]).status == Status.UNLEARNED


def test_the_gain_has_an_interval_that_says_when_designs_are_alike():
    apart = allocate([estimate(np.eye(2)), estimate(3 * np.eye(2))])
    # The gain is 2 y / (x + y), and the logarithm of x / y has a standard deviation of 0.02.
    assert_allclose(apart.gain_interval, 1.5 * (1 + 1.96 * 0.005 * np.array([-1, 1])), atol=2e-3)
    assert "told apart" not in " ".join(repr(apart).split())
    alike = allocate([estimate(np.eye(2)), estimate(1.01 * np.eye(2))])
    assert "cannot be told apart" in " ".join(repr(alike).split())


def test_a_study_over_designs_is_averaged_allocated_and_drawn():
    def stacked(items):
        return jax.tree.map(lambda *x: np.stack(x), *items)

    rows = [[np.diag([3, 1]), np.diag([5, 1])], [np.diag([1, 4]), np.diag([1, 4])]]
    study = stacked([stacked([estimate(matrix) for matrix in row]) for row in rows])
    assert_allclose(allocate(study).weights, [0.5, 0.5], atol=1e-4)
    ax = plot.designs(["early", "late"], study)
    assert_allclose(ax.lines[0].get_ydata().astype(float), [2, 2], rtol=1e-5)
    (_, lower), (_, upper) = ax.collections[0].get_segments()[1]
    assert_allclose(upper - lower, 2 * 1.96 * 2 * 0.01, rtol=0.08)
    plt.close("all")


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (estimate(np.eye(2), method="LearnedScore"), "rate cannot be added"),
        (estimate(np.eye(2), names=("a", "c")), "different parameters"),
        (np.eye(3), "different parameters"),
        (estimate(np.eye(2), theta=np.ones(2)), "different points"),
        (estimate(np.eye(2), status=Status.NOT_FINITE), "is NaN"),
    ],
)
@pytest.mark.parametrize("function", [combine, allocate])
def test_what_cannot_be_added(function, other, message):
    with pytest.raises(ValueError, match=message):
        function([estimate(np.eye(2)), other])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: allocate(QUADRATIC[:2]), "No mixture"),
        (lambda: allocate(QUADRATIC, "G"), "kind"),
        (lambda: allocate(QUADRATIC, costs=np.zeros(21)), "positive"),
        (lambda: allocate([]), "at least one"),
        (lambda: allocate(estimate(np.eye(2))), "list of estimates"),
        (lambda: combine(QUADRATIC[:2], [1, -1]), "negative"),
        (lambda: combine(QUADRATIC[:2], [1]), "2 numbers"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
