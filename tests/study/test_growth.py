"""A saved study takes more points, and computes only those."""

import collections
import concurrent.futures
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxctw
from jaxctw.study.running import Study
from tests.simulators import KEY

DATA = Path(__file__).parents[1] / "data"


def summed(key, point):
    return point["scale"] * jax.random.normal(key, (int(point["size"]),)).sum()


def grid(sizes, scales):
    return [{"scale": scale, "size": size} for scale in scales for size in sizes]


def study(over, folder, fn=summed, count=3, static="size", **options):
    options |= {"checkpoint": folder, "static": static, "progress": False}
    return jaxctw.replicate(fn, KEY, count, over, **options)


def expected(over, fn=summed, count=3):
    return [[fn(jax.random.fold_in(KEY, i), point) for i in range(count)] for point in over]


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*.*")}


@pytest.fixture
def computed(monkeypatch):
    """How many tasks have been run."""
    counter, compute = collections.Counter(), Study._compute

    def counting(self, start, stop, width):
        counter["tasks"] += stop - start
        return compute(self, start, stop, width)

    monkeypatch.setattr(Study, "_compute", counting)
    return counter


def test_new_sizes_and_new_traced_values_may_stand_anywhere(tmp_path, computed):
    study(grid([3, 5], [1.0, 4.0]), tmp_path)
    parts = {path: data for path, data in files(tmp_path).items() if path.suffix == ".npz"}
    whole = grid([2, 3, 5], [1.0, 2.0, 4.0])
    assert_allclose(study(whole, tmp_path), expected(whole), 1e-5)
    assert computed["tasks"] == 3 * len(whole)
    assert_allclose(study(whole[::-1], tmp_path, count=4), expected(whole[::-1], count=4), 1e-5)
    assert computed["tasks"] == 4 * len(whole)
    assert_allclose(jaxctw.load_study(tmp_path), expected(whole[::-1], count=4), 1e-5)
    assert parts.items() <= files(tmp_path).items()


def scaled(key, scale):
    return scale * jax.random.normal(key)


@given(st.permutations([0.5, 1.0, 2.0, 2.0]), st.permutations(range(4)), st.integers(1, 3))
def test_a_grid_with_no_static_field_grows_too(tmp_path_factory, values, order, first):
    folder, whole = tmp_path_factory.mktemp("study"), [values[k] for k in order]
    for over in (values[:first], values[: first + 1], whole):
        assert_allclose(study(over, folder, scaled, static=()), expected(over, scaled), 1e-6)
    assert_allclose(jaxctw.load_study(folder), expected(whole, scaled), 1e-6)


def test_a_finer_linspace_finds_the_points_that_it_rounds_otherwise(tmp_path, computed):
    coarse, fine = np.linspace(0, 0.7, 4), np.linspace(0, 0.7, 10)
    coarse[1] = np.nextafter(fine[3], 1)
    study(coarse, tmp_path, scaled, static=())
    assert_allclose(study(fine, tmp_path, scaled, static=()), expected(fine, scaled), 1e-6)
    assert computed["tasks"] == 3 * len(fine)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"over": grid([3, 4, 6], [1.0])}, r"lacks its point \{'scale': 1.0, 'size': 5\}"),
        ({"over": grid([3, 5], [1.5, 2.0])}, "not changed or left out"),
        ({"over": [x | {"more": 1} for x in grid([3, 5], [1.0])]}, "its fields are"),
        ({"fn": lambda key, x: summed(key, x) + (x["size"] == 5)}, "another function"),
    ],
)
def test_a_changed_point_is_refused_beside_new_ones(tmp_path, changes, message):
    study(grid([3, 5], [1.0]), tmp_path)
    before = files(tmp_path)
    with pytest.raises(ValueError, match=message):
        study(**{"over": grid([2, 3, 5], [1.0]), "folder": tmp_path} | changes)
    assert files(tmp_path) == before


def test_a_grown_study_survives_a_kill_and_the_loss_of_its_list(tmp_path):
    study(grid([3], [1.0]), tmp_path)
    study(whole := grid([2, 3], [1.0]), tmp_path)
    shutil.rmtree(tmp_path / "program-001")
    (tmp_path / "grid.json").write_text("{")
    with pytest.warns(UserWarning, match=r"only the points \[1\]"):
        assert_allclose(jaxctw.load_study(tmp_path), expected(whole[1:]), 1e-5)
    assert_allclose(study(whole, tmp_path), expected(whole), 1e-5)


def test_of_two_jobs_that_add_other_points_the_second_is_refused(tmp_path):
    study(grid([3], [1.0]), tmp_path)
    theirs = grid([3, 4], [1.0])

    def overtaken(key, point):
        if not (tmp_path / "program-001").exists():
            with concurrent.futures.ThreadPoolExecutor() as pool:
                pool.submit(study, theirs, tmp_path).result()
        return summed(key, point)

    with pytest.raises(ValueError, match="another grid"):
        study(grid([3, 2], [1.0]), tmp_path, overtaken)
    assert_allclose(jaxctw.load_study(tmp_path), expected(theirs), 1e-5)


def shrunk(key, point):
    return point["scale"] * point["rule"](point["size"]) * jax.random.uniform(key)


def test_a_grid_that_release_0_5_stored_opens_and_grows(tmp_path):
    """Its two lambdas have one label."""
    rules = [lambda n: n**-0.5, lambda n: 1 / n, lambda n: 1.0]

    def over(rules, sizes):
        return [x | {"rule": rule} for rule in rules for x in grid(sizes, [1.0, 2.0])]

    for rule in rules:
        rule.__qualname__ = "<lambda>"
    shutil.copytree(DATA / "grid-v1", tmp_path, dirs_exist_ok=True)
    assert_allclose(jaxctw.load_study(tmp_path), expected(over(rules[:2], [4]), shrunk), 1e-6)
    found = study(whole := over(rules, [4, 9]), tmp_path, shrunk, static=("size", "rule"))
    assert_allclose(found, expected(whole, shrunk), 1e-6)
    assert_array_equal(jaxctw.load_study(tmp_path), found)
    assert len(list(tmp_path.glob("program-*"))) == 6
