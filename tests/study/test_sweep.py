"""Grids whose points differ in their sizes, and the tables and plots of their results."""

import shutil

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxctw
from jaxctw import plot
from tests.simulators import CHAIN, KEY, KL, chain_information

GRID = pd.DataFrame({"size": [3, 5, 3], "scale": [1.0, 2, 4], "kind": ["sum", "sum", "sum"]})


def reduced(key, point):
    return getattr(point["scale"] * jax.random.normal(key, (point["size"],)), point["kind"])()


def study(fn=reduced, count=4, over=GRID, static=("size", "kind"), **options):
    return jaxctw.replicate(fn, KEY, count, over, static=static, progress=False, **options)


def expected(count):
    keys = [jax.random.fold_in(KEY, i) for i in range(count)]
    return [[reduced(key, point) for key in keys] for point in GRID.to_dict("records")]


@pytest.mark.parametrize("over", [GRID, GRID.to_dict("records"), GRID.to_dict("list")])
def test_points_keep_their_order_and_those_of_one_size_share_a_trace(over):
    traced = []
    found = study(lambda key, x: traced.append(list(x)) or reduced(key, x), over=over)
    assert_allclose(found, expected(4), rtol=1e-5)
    assert traced == 2 * [list(GRID)]


def test_one_checkpoint_resumes_extends_loads_and_refuses(tmp_path):
    study(checkpoint=tmp_path)
    shutil.rmtree(tmp_path / "program-001")
    with pytest.warns(UserWarning, match=r"only the points \[0, 2\]"):
        assert_allclose(jaxctw.load_study(tmp_path), expected(4)[::2], rtol=1e-5)
    (tmp_path / "grid.json").write_text("{")
    assert_array_equal(study(count=6, checkpoint=tmp_path), jaxctw.load_study(tmp_path))
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for changed in (GRID.assign(size=[3, 6, 3]), GRID.assign(scale=[1.0, 2, 5]), GRID[:2]):
        with pytest.raises(ValueError, match="another grid"):
            study(over=changed, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="another grid"):
        study(lambda key, x: x, over=[1.0], static=(), checkpoint=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def estimated(key, point):
    return jaxctw.fisher_information(CHAIN, 1.0, key, **point)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"static": "kind"}, r"static=\('size', 'kind'\)"),
        ({"static": "size"}, r"static=\('kind',\)"),
        ({"static": ["sise"]}, "'sise'"),
        ({"fn": lambda key, n: np.ones(n), "over": [1, 2], "static": ()}, "Give the point a name"),
        ({"fn": lambda key, x: jax.numpy.ones(x["size"])}, "do not stack"),
        (
            {
                "fn": lambda key, x: estimated(key, x | {"depth": 1, "method": KL}),
                "over": {"budget": [1e4]},
                "static": (),
            },
            r"static=\('budget',\)",
        ),
    ],
)
def test_errors_name_the_field(options, message):
    with pytest.raises((TypeError, ValueError), match=message) as error:
        study(**options)
    assert "jit" not in str(error.value)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder, methods = tmp_path_factory.mktemp("study"), [KL, jaxctw.ScoreRegression(0.8)]
    grid = pd.DataFrame({"budget": [1e4, 1e5], "depth": [1, 2], "method": methods})
    options = {"checkpoint": folder, "batch_size": 1, "devices": 1}
    return study(estimated, 30, grid, tuple(grid), **options), grid, folder


def test_a_member_is_the_estimate_of_its_own_call(results):
    stack, grid, folder = results
    own = estimated(jax.random.fold_in(KEY, 7), dict(grid.iloc[1]))
    for member in (stack[1][7], stack[1, 7], jaxctw.load_study(folder)[-1][7], stack[:, 7][1]):
        assert (member.symbols, member.depth, member.method) == (own.symbols, 2, "ScoreRegression")
        assert_allclose([member.matrix, *member.interval()], [own.matrix, *own.interval()], 1e-3)
    assert_array_equal(stack.interval()[1][1, 7], stack[1][7].interval()[1])
    assert "depth 1 or 2" in repr(stack)
    with pytest.raises(IndexError, match="index its matrix"):
        stack[1, 7, 0]


def test_tables_carry_the_grid_and_each_figure_has_its_error(results):
    stack, _, folder = results
    table = jaxctw.summarize(jaxctw.load_study(folder), chain_information(1.0)).to_frame()
    assert table[["budget", "depth"]].to_numpy().tolist() == [[1e4, 1], [1e5, 2]]
    assert table["method"].tolist() == ["KLCurvature(step=0.8)", "ScoreRegression(step=0.8)"]
    errors = np.abs(stack.matrix[..., 0, 0] / chain_information(1.0) - 1)
    assert_allclose(table["relative_error"], errors.mean(1), 1e-5)
    assert_allclose(table["relative_error_stderr"], errors.std(1, ddof=1) / 30**0.5, 1e-5)
    rows = stack.to_frame().set_index(["depth", "replication"])
    assert_allclose(
        rows.loc[(2, 7), ["value", "upper"]].tolist(),
        np.ravel([stack[1][7].matrix, stack[1][7].interval()[1]]),
    )
    assert stack[0][0].to_frame()["row"].tolist() == ["theta"]


def test_plots_take_the_results(results):
    stack, truth = results[0], chain_information(1.0)
    ax = plot.against_budget(list(stack), truth)
    errors = jaxctw.summarize(stack, truth).relative_error
    assert_allclose(ax.lines[0].get_ydata().astype(float), errors, 1e-5)
    slope = np.log(errors[1] / errors[0]) / np.log(stack.symbols[1] / stack.symbols[0])
    assert ax.get_legend().texts[0].get_text().startswith(f"slope {slope:.2f} ± 0.")
    assert len(plot.against_budget(stack, truth).get_legend().texts) == 2
    for draw in (plot.against_depth, plot.against_step):
        assert_allclose(
            draw(stack).lines[0].get_ydata().astype(float), stack.matrix[0].mean(), 1e-5
        )
    assert plot.matrix(stack[1]).texts[0].get_text().startswith("0.19")
    plt.close("all")


@pytest.mark.parametrize(
    ("over", "expected"),
    [
        ({"x": [10.0, 10.5, 3, None]}, [10.0, 10.5, 3, None]),
        (pd.DataFrame({"x": [10.0, 20.0]}), [10.0, 20.0]),
        (pd.DataFrame({"x": [4, None]}), [4, None]),
        (pd.DataFrame({"x": [4.0, 0.5, None]}), [4.0, 0.5, None]),
    ],
)
def test_a_static_value_arrives_as_it_was_typed(over, expected):
    given = []
    study(lambda key, point: given.append(point["x"]) or jax.random.bits(key), 1, over, "x")
    assert list(map(repr, given)) == list(map(repr, expected))
