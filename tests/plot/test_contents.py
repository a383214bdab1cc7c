import dataclasses

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxctw
from jaxctw import plot
from tests.simulators import CHAIN, KL, runs


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.canvas.draw()
    plt.close(figure)


@pytest.fixture(scope="module")
def study():
    return runs(CHAIN, 1.0, 6, method=KL)


def member(study, i):
    return jax.tree.map(lambda leaf: leaf[i], study)


def test_matrix_shows_errors(ax, study):
    assert plot.matrix(member(study, 0), ax) is ax
    value, error = map(float, ax.texts[0].get_text().split("±"))
    assert_allclose([value, error], [study.matrix[0, 0, 0], study.stderr[0, 0, 0]], rtol=0.05)


def test_ellipses_lie_on_the_marginal_confidence_contour(ax):
    information = np.array([[2, 1, 0.5], [1, 3, 1], [0.5, 1, 1]])
    points = plot.ellipses(information, [10, 100], (2, 0), ax=ax).lines[1].get_xydata()
    precision = np.linalg.inv(np.linalg.inv(100 * information)[np.ix_([2, 0], [2, 0])])
    assert_allclose(
        np.einsum("nk,kl,nl->n", points, precision, points), -2 * np.log(0.05), rtol=1e-4
    )


@pytest.mark.parametrize(
    ("draw", "x"), [(plot.against_depth, [1, 4]), (plot.against_step, [0.8, 1.6])]
)
def test_sweeps_ring_flagged_estimates(ax, study, draw, x):
    second = dataclasses.replace(
        member(study, 1), depth=4, steps=np.array([1.6]), status=np.int32(64)
    )
    lines = draw([member(study, 0), second], truth=0.2, ax=ax).lines
    assert_allclose(lines[0].get_xydata(), np.c_[x, study.matrix[:2, 0, 0]], rtol=1e-6)
    assert_allclose(
        next(line for line in lines if line.get_label() == "flagged").get_xdata(), x[1:]
    )


def test_distribution_counts_every_run(ax, study):
    assert (
        sum(bar.get_height() for bar in plot.distribution(study, truth=[[0.2]], ax=ax).patches) == 6
    )


def test_landscape_follows_the_means(ax, study):
    grid = jax.tree.map(lambda leaf: leaf.reshape(2, 3, *leaf.shape[1:]), study)
    assert_allclose(
        plot.landscape([0, 1], grid, ax=ax).lines[0].get_ydata(), grid.matrix.mean(1, float).ravel()
    )
    with pytest.raises(ValueError, match="with over="):
        plot.landscape([0, 1], study, ax=ax)


def test_tree_labels_its_leaves(ax):
    tree = jaxctw.context_tree([0, 1, 1] * 50, 2, 4)
    assert [text.get_text() for text in plot.tree(tree, "ab", ax).texts] == ["a", "b a", "b b"]


def test_a_deep_tree_abbreviates_runs(ax):
    best = jaxctw.MapTree(((0,) * 40 + (1,), (1,)), 0.0)
    assert [text.get_text() for text in plot.tree(best, ax=ax).texts] == ["0×40 1", "1"]


def test_matrix_prints_what_its_colours_show(ax):
    plot.matrix(np.array([[400, 1], [1, 0.01]]), ax)
    assert [text.get_text() for text in ax.texts][:3] == ["400", "1", "(+0.50)"]
    assert_allclose(ax.images[0].get_array().compressed(), [0.5, 0.5], rtol=1e-6)


def test_an_estimate_with_no_depth_is_a_band(ax, study):
    learned = dataclasses.replace(member(study, 1), depth=None)
    (band,) = plot.against_depth([member(study, 0), learned], ax=ax).patches
    ends = [band.get_y(), band.get_y() + band.get_height()]
    assert_allclose(ends, np.ravel(learned.interval()), rtol=1e-6)
    with pytest.raises(ValueError, match="against_step"):
        plot.against_depth([learned], ax=ax)


@pytest.mark.parametrize(
    "draw",
    [
        lambda study, ax: plot.distribution(study, ax=ax),
        lambda study, ax: plot.against_depth([study], ax=ax),
        lambda study, ax: plot.designs(study.names, [study[0]], ax=ax),
        lambda study, ax: plot.ellipses(
            pd.DataFrame(np.eye(2), *2 * [[*study.names, "b"]]), 9, ax=ax
        ),
    ],
)
def test_dollar_signs_in_a_name_are_text(ax, study, draw):
    draw(dataclasses.replace(study, names=("cost_$ per_$",)), ax).figure.canvas.draw()
    labels = [ax.get_xlabel(), ax.get_ylabel(), *(x.get_text() for x in ax.get_xticklabels())]
    assert any(r"cost_\$ per_\$" in label for label in labels)
