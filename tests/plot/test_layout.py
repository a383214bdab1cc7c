"""No text of any picture is clipped or overlaps another, and no legend covers the data."""

import dataclasses
import itertools
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import jaxctw
from jaxctw import plot
from tests.plot.fits import fit_of
from tests.studies import study_of, symmetric_noise

NAMES = tuple(f"kinetics.{x}_rate_of_the_open_state" for x in ("opening", "closing", *"abcd"))
TRUTH = 2e-9 * (np.eye(6) + 0.6)
METHODS = [
    jaxctw.KLCurvature(lambda n: n**-0.2),
    jaxctw.KLCurvature(lambda n: n**-0.3),
    jaxctw.KLCurvature(0.25, "one_sided", entropy="sequential", model=jaxctw.FixedOrder()),
    jaxctw.ScoreRegression(),
]
GRID = [{"method": x, "depth": y, "budget": n} for x in METHODS for y in (1, 6) for n in (1e4, 3e4)]


def sixteen_points():
    noise = symmetric_noise(np.random.default_rng(0), 40, d=6)
    points = [
        study_of(
            TRUTH * (1 + k // 8 * 0.3) + noise * 1e-8 / x["budget"] ** 0.5,
            1e-8 / x["budget"] ** 0.5,
            status=64 * (k > 11),
            names=NAMES,
            depth=x["depth"],
        )
        for k, x in enumerate(GRID)
    ]
    points = [dataclasses.replace(x, steps=x.steps * (1 + k % 2)) for k, x in enumerate(points)]
    return jaxctw.Estimate._stack(points)._on_grid(study_of(TRUTH, 0, GRID)._columns)


def fit_to(*shape, steps=None):
    readings = 1e5 * np.random.default_rng(0).normal(size=shape)
    return fit_of(readings, shape[-1], steps, scale=1e5)


STUDY, OFF = sixteen_points(), NAMES[:2]
DESIGNS = [f"blood drawn at {k}, {2 * k} and 24 hours" for k in range(16)]
VISITS, DAYS = [f"visit {k}" for k in range(16)], np.arange(300).astype("datetime64[D]")
LEAVES = tuple(itertools.product(range(3), repeat=4))
PICTURES = {
    "matrix": lambda: plot.matrix(STUDY[0]),
    "wide matrix": lambda: plot.matrix(study_of(np.eye(16), 0.1)),
    "ellipses": lambda: plot.ellipses(STUDY[0], [1e9, 4e9, 16e9, 64e9], OFF),
    "designs": lambda: plot.designs(DESIGNS, STUDY),
    "tree": lambda: plot.tree(jaxctw.MapTree(LEAVES, -1.0), ["foraging", "resting", "grooming"]),
    "fit of one channel": lambda: plot.fit(fit_to(50, 25, 1, steps=25))["check"],
    "fit of one step": lambda: plot.fit(fit_to(50, 1, 1, steps=1), channels=NAMES[:1])["check"],
    "fit of named steps": lambda: plot.fit(fit_to(9, 16, 1, steps=16), times=VISITS)["check"],
    "fit of a series": lambda: plot.fit(fit_to(300, 2), channels=OFF, times=DAYS)["check"],
    "fit": lambda: plot.fit(fit_to(50, 25, 7, steps=25))["check"],
    "budget": lambda: plot.against_budget(STUDY, TRUTH),
    "budget in panels": lambda: plot.against_budget(STUDY, TRUTH, entry=OFF, panels="depth"),
    "methods in panels": lambda: plot.against_budget(STUDY, TRUTH, panels="method"),
    "budget on own axes": lambda: plot.against_budget(STUDY, TRUTH, ax=plt.subplots()[1]),
    "depth": lambda: plot.against_depth(STUDY, OFF, truth=TRUTH),
    "step": lambda: plot.against_step(STUDY, OFF, truth=TRUTH),
    "landscape": lambda: plot.landscape("budget", STUDY, OFF, truth=TRUTH),
    "distribution": lambda: plot.distribution(STUDY[0], OFF, truth=TRUTH),
    "distributions": lambda: plot.distribution(STUDY, OFF, truth=TRUTH),
    "coverage": lambda: plot.coverage(STUDY[0], TRUTH),
    "coverages": lambda: plot.coverage(STUDY, TRUTH, OFF),
}


def drawn_texts(figure):
    """Each text that is really drawn, with its corners in pixels."""
    found, draw = {}, Text.draw

    def recording(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            found[text] = Text.get_window_extent(text, renderer)

    figure.draw_without_rendering()
    with mock.patch.object(Text, "draw", recording):
        figure.draw_without_rendering()
    return found


def collide(first, second):
    """Slanted labels are parallel strips, whose upright boxes overlap though they do not."""
    (one, box), (other, its_box) = first, second
    if one.get_rotation() == other.get_rotation() == 45:
        return abs(box.x1 - its_box.x1) * np.sin(np.pi / 4) < one.get_size() * one.figure.dpi / 72
    return box.padded(-0.5).overlaps(its_box.padded(-0.5))


def faults(figure):
    texts, page = drawn_texts(figure), figure.bbox.padded(1)
    clipped = [x for x, box in texts.items() if not all(page.contains(*p) for p in box.corners())]
    pairs = [(a[0], b[0]) for a, b in itertools.combinations(texts.items(), 2) if collide(a, b)]
    legends = [ax.get_legend() for ax in figure.axes if ax.get_legend()]
    covering = [
        legend
        for legend, ax in itertools.product(legends, figure.axes)
        if legend.get_window_extent().overlaps(ax.bbox)
    ]
    too_wide = [x for x in legends if x.get_window_extent().width > 1.05 * x.axes.bbox.width]
    squeezed = [ax for ax in figure.axes if min(ax.bbox.size) < 1.5 * figure.dpi]
    return clipped + pairs + covering + too_wide + squeezed


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


@pytest.mark.parametrize("name", PICTURES)
def test_a_picture_is_legible(name):
    assert faults(np.ravel(PICTURES[name]())[0].figure) == []


def test_every_function_is_among_the_pictures():
    called = {name for draw in PICTURES.values() for name in draw.__code__.co_names}
    assert set(plot.__all__) <= called


@pytest.mark.parametrize(
    "spoil",
    [
        lambda ax: ax.legend(),
        lambda ax: ax.set_xlabel(200 * "x"),
        lambda ax: ax.set_xticks([0.5, 0.51], ["first", "second"]),
    ],
)
def test_the_check_sees_a_fault(spoil):
    figure, ax = plt.subplots()
    ax.plot([0, 1], label="line")
    assert not faults(figure)
    spoil(ax)
    assert faults(figure)
