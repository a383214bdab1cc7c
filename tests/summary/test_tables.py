"""What a summary takes, and how it is labelled and printed."""

import dataclasses
import functools
import json
import re

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxctw
from jaxctw import KLCurvature, Status
from tests.simulators import KEY
from tests.studies import study_of, symmetric_noise

TRUTH = np.array([[2.0, 0], [0, 1]])
GRID = pd.DataFrame({"method": ["frozen", "frozen", "<b>&", "<b>&"], "budget": [1e4, 1e5] * 2})
FLAGS = np.zeros((4, 50), int)
FLAGS[2, :7], FLAGS[2, :2] = Status.BIASED_HIGH, Status.BIASED_HIGH | Status.CLIPPED
NOISE = 0.1 * symmetric_noise(np.random.default_rng(0), 4, 50, d=2)
STUDY = study_of(TRUTH + NOISE, 0.1, GRID, status=FLAGS)


def test_one_table_is_printed_with_a_row_for_each_point():
    summary = jaxctw.summarize(STUDY, TRUTH, entry=("a", "a"), reference={"method": "frozen"})
    heading, *rows = (re.split(r"  +", x.strip()) for x in repr(summary).splitlines()[:5])
    cells = dict(zip(heading, rows[2], strict=True))
    assert (cells["method"], cells["budget"]) == ("<b>&", "10,000")
    assert cells["flags"] == "CLIPPED 2, BIASED_HIGH 7"
    assert cells["bias"] == f"{summary.bias[2]:.3f} ± {summary.stderr['bias'][2]:.3f}"
    assert {"mean stderr", "interval width", "coverage, %", "error ratio"} <= set(cells)
    assert summary.to_frame(formatted=True).iloc[2].to_dict() == cells
    page = summary._repr_html_()
    assert (page.count("<tr>"), "<b>" in page, "&lt;b&gt;&amp;" in page) == (5, False, True)


def test_a_study_with_no_grid_prints_each_entry_and_a_large_grid_its_first_rows():
    lines = repr(jaxctw.summarize(STUDY[0], TRUTH)).splitlines()
    assert [line.split()[:2] for line in lines[1:4]] == [["a", "a"], ["a", "b"], ["b", "b"]]
    assert "And 900 more rows" in repr(jaxctw.summarize(np.ones((1000, 3)), axis=1))


def test_flags_are_counted_and_shown_by_name():
    summary = jaxctw.summarize(STUDY, TRUTH)
    expected = {"CLIPPED": [0, 0, 2, 0], "BIASED_HIGH": [0, 0, 7, 0]}
    assert json.loads(json.dumps(summary.to_dict()))["flags"] == expected
    assert summary.to_frame()[list(expected)].to_dict("list") == expected
    shown = STUDY.to_frame().query("row == 'a' and column == 'b'")["flags"].value_counts()
    assert shown.to_dict() == {"": 193, "BIASED_HIGH": 5, "CLIPPED, BIASED_HIGH": 2}


def test_the_column_after_the_mean_is_its_own_error():
    summary = jaxctw.summarize(STUDY, TRUTH, entry=(0, 0))
    for table in (summary.to_frame(), summary.to_dict()):
        assert_allclose(table["mean_stderr"], summary.monte_carlo_error)
        assert_allclose(table["reported_stderr"], summary.mean_stderr)


def test_a_quantity_keeps_the_grid_and_the_flags():
    study = dataclasses.replace(STUDY, matrix=STUDY.matrix.copy())
    study.matrix[0, 0], study.matrix[1, 0] = np.nan, np.ones((2, 2))
    criterion = functools.partial(jaxctw.design_criterion, kind="D")
    table = jaxctw.summarize(study, TRUTH, quantity=criterion).to_frame()
    assert table[list(GRID)].to_numpy().tolist() == GRID.to_numpy().tolist()
    assert table["flagged"].tolist() == [0, 0, 7, 0]
    assert_allclose(table["bias"][3], np.mean(np.linalg.det(STUDY.matrix[3]) ** 0.5) - 2**0.5)
    bounds = jaxctw.summarize(study, TRUTH, quantity=lambda x: jaxctw.cramer_rao(x, 1).diagonal())
    assert (bounds.failed.tolist(), bounds.mean.shape) == ([1, 1, 0, 0], (4, 2))


@pytest.mark.parametrize("over", [GRID, GRID.to_dict("records"), GRID.to_dict("list")])
def test_a_grid_labels_an_array(over):
    truth = pd.Series([2.0, 1.0], pd.Index([1e5, 1e4], name="budget"))
    summary = jaxctw.summarize(np.array([[1.0] * 3, [2.0] * 3] * 2), truth, over=over)
    assert summary.to_frame()["method"].tolist() == GRID["method"].tolist()
    assert summary.bias.tolist() == [0, 0, 0, 0]


def test_a_truth_is_never_read_against_the_order_of_its_index():
    values, means = np.array([0.0, 5, 10])[:, None] + np.zeros(4), [0.0, 5, 10]
    truth = pd.Series([10.0, 0, 5], pd.Index([10.0, 0, 5], name="mu"))
    for over in (means, {"mu": means}):
        assert not jaxctw.summarize(values, truth, over=over).bias.any()
    for shuffled in (truth, pd.Series(means).iloc[[2, 0, 1]]):
        with pytest.raises(ValueError, match="index"):
            jaxctw.summarize(values, shuffled, axis=1)
    assert not jaxctw.summarize(values, pd.Series(means, [1, 4, 6]), axis=1).bias.any()


def test_studies_are_joined_whatever_their_replications():
    joined = jaxctw.summarize([STUDY[:2], STUDY[2:, :20]], TRUTH, reference={"method": "frozen"})
    short = jaxctw.summarize(STUDY[:, :20], TRUTH, reference={"method": "frozen"})
    assert (joined.replications.tolist(), joined.failed.any()) == ([50, 50, 20, 20], False)
    assert_allclose(joined.rmse[2:], short.rmse[2:])
    assert_allclose(joined.error_ratio, short.error_ratio)
    assert jaxctw.summarize([STUDY[:2]] * 2).to_frame()["study"].tolist() == [0, 0, 1, 1]
    named = jaxctw.summarize({"x": STUDY[0], "y": STUDY[1]}, TRUTH, reference={"study": "x"})
    assert_allclose(named.error_ratio[1], np.linalg.norm(NOISE[1]) / np.linalg.norm(NOISE[0]))
    assert_allclose(jaxctw.summarize(list(STUDY[0])).mean, STUDY.matrix[0].mean(0))


def scaled_by(power):
    return lambda n: n**power


@dataclasses.dataclass
class Rule:
    step: object


@pytest.mark.parametrize(
    "make",
    [
        lambda k: [lambda n: n**-0.25, lambda n: n**-0.5][k],
        lambda k: KLCurvature(scaled_by(-1 / (k + 2))),
        lambda k: KLCurvature(lambda n, k=k: n * k),
        lambda k: Rule(functools.partial(lambda f, n: f(n), scaled_by(k))),
        lambda k: jaxctw.sources.MarkovSource(scaled_by(k), 2, 1),
    ],
)
def test_values_share_a_label_only_if_they_are_alike(make):
    over = [{"rule": make(k), "budget": n} for k in (0, 1) for n in (1, 2)]
    labels = jaxctw.summarize(np.ones((4, 2)), over=over).to_frame()["rule"].tolist()
    assert labels[0] == labels[1] != labels[2] == labels[3]


def test_a_study_and_its_checkpoint_tell_two_lambdas_apart(tmp_path):
    one = jax.tree.map(np.array, STUDY[0, 0])
    over = {"method": [KLCurvature(scaled_by(x)) for x in (-0.2, -0.3)]}
    options = {"static": "method", "checkpoint": tmp_path, "progress": False}
    results = jaxctw.replicate(lambda key, point: one, KEY, 2, over, **options)
    for study in (results, jaxctw.load_study(tmp_path)):
        assert [x[-2:] for x in jaxctw.summarize(study).to_frame()["method"]] == ["#1", "#2"]


def test_points_that_are_close_or_equal_are_told_apart():
    table = jaxctw.summarize(np.ones((3, 2)), over=[0.1, 0.10000002, 0.1]).to_frame(formatted=True)
    assert table[["point", "repeat"]].to_numpy().tolist() == [
        ["0.1", "1"],
        ["0.10000002", "1"],
        ["0.1", "2"],
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": {"metod": "frozen"}}, r"which has \['method', 'budget'\]"),
        ({"reference": {"method": "frozn"}}, "Use one of"),
        ({"reference": {"method": "frozen"}, "truth": None}, "needs a truth"),
        ({"reference": {"method": "frozen"}, "results": STUDY[1:3]}, "No point has a partner"),
        ({"over": GRID[:3]}, "a row for each point"),
        ({"entry": 0}, "one row and one column"),
        ({"entry": (0, 0), "quantity": np.trace}, "only one"),
        ({"quantity": lambda x: {"trace": np.trace(x)}}, "returned a dict"),
        ({"results": [STUDY, study_of(np.ones((3, 1, 1)), 1)]}, "same parameters"),
        ({"results": STUDY[0, 0]}, "one estimate"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxctw.summarize(**{"results": STUDY, "truth": TRUTH} | options)
