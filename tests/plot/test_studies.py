"""What the pictures of a study show."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxctw
from jaxctw import plot
from jaxctw.summary.measures import log_slope
from tests.studies import study_of, symmetric_noise

TRUTH, BUDGETS = np.diag([2.0, 1.0]), (1e4, 1e5, 1e6)
NOISE = symmetric_noise(np.random.default_rng(0), 40, d=2)


def study(over, size=lambda point: point["budget"] ** -0.5, **options):
    sizes = np.array([size(point) for point in over])[:, None, None, None]
    return study_of(TRUTH + sizes * NOISE[None], sizes, over, **options)


def grid(**fields):
    points = [{}]
    for name, values in (fields | {"budget": BUDGETS}).items():
        points = [point | {name: value} for point in points for value in values]
    return points


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def slopes(ax):
    return [float(re.search(r"slope (\S+) ± ", text)[1]) for text in legend(ax)]


def curves(ax):
    return [bars.lines[0] for bars in ax.containers]


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def test_two_lambdas_are_two_curves():
    over = grid(rule=[lambda n: n**-0.5, lambda n: n**-0.25], depth=[3])
    ax = plot.against_budget(study(over, lambda x: x["rule"](x["budget"])), TRUTH)
    assert slopes(ax) == [-0.5, -0.25]
    assert not any("depth" in text for text in legend(ax))


def test_colour_marker_and_dash_each_follow_one_field_and_equal_curves_show():
    over = grid(depth=[1, 6], scheme=["a", "b", "c"], method=list("wxyz"))
    lines = curves(plot.against_budget(study(over), TRUTH))
    for look, field in (("color", "method"), ("marker", "scheme"), ("linestyle", "depth")):
        pairs = {(plt.getp(x, look), y[field]) for x, y in zip(lines, over[::3], strict=True)}
        assert len(pairs) == len(dict(pairs)) == len({point[field] for point in over})
    assert len({x.get_transform().transform((1e4, 0.01))[0] for x in lines}) == len(lines)
    assert lines[-2].get_linewidth() > lines[-1].get_linewidth()


def test_panels_share_their_axes_and_their_styles():
    results = study(grid(method=["a", "b"], depth=[1, 6]), lambda x: x["depth"] / x["budget"])
    left, right = plot.against_budget(results, TRUTH, entry=("b", "b"), panels="depth")
    assert (left.get_title(), right.get_title()) == ("depth 1", "depth 6")
    assert left.get_shared_y_axes().joined(left, right)
    assert [x.get_color() for x in curves(left)] == [x.get_color() for x in curves(right)]
    expected = 6 * np.abs(NOISE[:, 1, 1]).mean() / np.array(BUDGETS)
    assert_allclose(curves(right)[1].get_ydata().astype(float), expected, 1e-6)
    assert "absolute" in plot.against_budget(results, TRUTH, entry=(0, 1)).get_ylabel()


def test_the_error_of_a_slope_matches_its_scatter_when_the_points_share_their_noise():
    rng, count = np.random.default_rng(0), 1000
    errors = np.abs(rng.normal(size=(count, 1, 100)) + 0.4 * rng.normal(size=(count, 3, 100)))
    errors[rng.random(errors.shape) < 0.1] = np.nan
    found, doubts = np.array([log_slope(np.array(BUDGETS), x) for x in errors]).T
    assert_allclose(found[0], np.polyfit(np.log(BUDGETS), np.log(np.nanmean(errors[0], 1)), 1)[0])
    assert_allclose(np.sqrt(np.mean(doubts**2)), found.std(), 4 / np.sqrt(2 * count))


def test_studies_over_grids_are_joined():
    whole = study(grid(method=["a", "b"]))
    pieces = [whole[np.array([2, 5])], whole[np.array([0, 1, 3, 4])]]
    assert legend(plot.against_budget(pieces, TRUTH)) == legend(plot.against_budget(whole, TRUTH))
    twice = plot.against_budget([study(grid()), study(grid(), lambda x: 1 / x["budget"])], TRUTH)
    assert slopes(twice) == [-0.5, -1]


def test_a_list_with_no_grid_has_a_curve_for_each_depth_that_recurs():
    def at(depth, n):
        return study_of(TRUTH + NOISE * n ** (-1 / depth), 1.0, depth=depth, symbols=int(n) - depth)

    assert slopes(plot.against_budget([at(d, n) for d in (2, 4) for n in BUDGETS], TRUTH)) == [
        -0.5,
        -0.25,
    ]
    assert legend(plot.against_budget([at(2, 1e4), at(4, 1e4)], TRUTH)) == ["depth 2", "depth 4"]


def test_the_zip_plot_ranks_every_interval_and_puts_those_that_miss_on_top():
    results = study_of(TRUTH + 0.3 * NOISE, np.linspace(0.1, 0.3, 40)[:, None, None])
    covering, missing = (
        np.array(x.get_segments()) for x in plot.coverage(results, TRUTH).collections
    )
    lower, upper = (end[:, 0, 0] for end in results.interval())
    order = np.argsort(np.abs(NOISE[:, 0, 0]) / results.stderr[:, 0, 0])
    drawn = np.concatenate([covering, missing])
    assert_allclose(drawn[..., 0], np.c_[lower, upper][order])
    assert (np.diff(drawn[:, 0, 1]) > 0).all()
    assert 0 < len(missing) == round(40 * (1 - jaxctw.summarize(results, TRUTH).coverage[0, 0]))


def test_a_grid_has_a_zip_plot_and_a_histogram_for_each_point():
    results = study(grid(method=["a"]))
    results.matrix[2] = np.nan
    titles = [ax.get_title().splitlines() for ax in plot.coverage(results, TRUTH)]
    assert (titles[0][0], titles[2][1]) == ("budget 10,000", "all runs failed")
    ax = plot.distribution(results, (1, 1), truth=TRUTH)
    assert [x.get_text() for x in ax.get_yticklabels()] == [title[0] for title in titles]
    for point, bars in zip(results[:2], ax.containers, strict=True):
        assert_allclose(bars[0].get_x(), point.matrix[:, 1, 1].min())


def test_a_landscape_has_a_curve_for_each_other_setting():
    over = grid(gain=[1.0, 2.0])
    ax = plot.landscape("gain", study(over), truth=[point["gain"] for point in over])
    assert legend(ax) == ["budget 10,000", "budget 100,000", "budget 1,000,000", "exact"]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda x: plot.against_budget(x, TRUTH, panels="dept"), "name a field"),
        (lambda x: plot.coverage(x, TRUTH, ax=plt.gca()), "3 panels"),
        (lambda x: plot.coverage(x[np.zeros(65, int)], TRUTH), "65 points"),
        (lambda x: plot.against_budget(x.matrix, TRUTH), "estimates"),
        (lambda x: plot.against_budget([], TRUTH), "estimates"),
    ],
)
def test_bad_input(draw, message):
    with pytest.raises(ValueError, match=message):
        draw(study(grid()))
