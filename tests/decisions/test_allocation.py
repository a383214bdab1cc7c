"""`combine` and `allocate`, against published designs, cvxpy and brute force."""

import dataclasses
import itertools

import cvxpy
import jax
import numpy as np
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
    plot.plt.close("all")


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
