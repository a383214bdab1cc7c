import collections
import concurrent.futures
import contextlib
import dataclasses
import errno
import functools
import json
import os
import shutil
import threading
from pathlib import Path

import chex
import filelock
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxctw
from jaxctw import load_study
from jaxctw.study.running import Study

KEY = jax.random.key(0)
Pair = collections.namedtuple("Pair", "left right")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Box:
    value: jax.Array


def draw(key):
    return jax.random.bits(key, (50,))


def expected(count):
    return [draw(jax.random.fold_in(KEY, i)) for i in range(count)]


@pytest.fixture
def study(tmp_path):
    return functools.partial(
        jaxctw.replicate, key=KEY, batch_size=4, checkpoint=tmp_path, progress=False
    )


def snapshot(folder):
    return {
        path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.glob("[!.]*")
    }


def test_resume_and_extend_with_other_batches_and_devices(study, tmp_path):
    study(draw, replications=6)
    before = snapshot(tmp_path)
    assert_array_equal(study(draw, replications=15, batch_size=5, devices=1), expected(15))
    assert_array_equal(study(draw, replications=3), expected(3))
    assert_array_equal(load_study(tmp_path), expected(15))
    assert before.items() <= snapshot(tmp_path).items()
    with np.load(tmp_path / "part-0000000004-0000000006.npz", allow_pickle=False) as part:
        assert_array_equal(part["leaf_0"], expected(6)[4:])


def test_structures_and_dtypes_load_whole(study, tmp_path):
    def fn(key, x):
        tree = jaxctw.context_tree(draw(key) % 2, 2, 2)
        return {"z": [Pair(x.astype(jnp.bfloat16), None), (x > 1,)], "a": {3: tree, 1: 1j * x}}

    results, loaded = study(fn, replications=3, over=[1.0, 2.5]), load_study(tmp_path)
    assert loaded["z"][0].left.tolist() == [[1] * 3, [2.5] * 3]
    assert loaded["a"][3].depth == 2
    chex.assert_trees_all_equal(*map(jax.tree.leaves, (results, loaded)), strict=True)


def test_an_unknown_class_loads_as_a_dict(study, tmp_path):
    assert isinstance(study(lambda key: Box(draw(key)), replications=2), Box)
    assert_array_equal(load_study(tmp_path)["value"], expected(2))


def test_the_version_1_fixture_opens():
    results = load_study(Path(__file__).parents[1] / "data/study-v1")
    assert (results.names, results.method, results.symbols) == (("a", "b"), "KLCurvature", 99972)
    assert results.status.tolist() == [[0, 0, 0], [64, 320, 320]]
    assert_allclose(
        results.matrix[0, 2], [[0.260828882, -0.008494199], [-0.008494199, 0.191107005]], rtol=1e-6
    )
    assert_allclose(
        results.interval()[1][0, 2], [[0.27518058, 0.00524461], [0.00524461, 0.2114341]], rtol=1e-5
    )


def scaled(table):
    return lambda key, x: jax.jit(
        lambda: jnp.asarray(table) * x * (jax.random.uniform(key) > 0.999)
    )()


@pytest.mark.parametrize(
    ("changes", "what"),
    [
        ({"key": jax.random.key(1)}, "key"),
        ({"over": [1.0, 3.0]}, "grid"),
        ({"fn": lambda key, x: x}, "function"),
        ({"fn": scaled(np.array([1.0, 3.0]))}, "function"),
    ],
)
def test_another_study_is_refused(study, tmp_path, changes, what):
    original = {"fn": scaled(np.array([1.0, 2.0])), "replications": 4, "over": [1.0, 2.0]}
    study(**original)
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match=f"another {what}"):
        study(**original | changes)
    assert snapshot(tmp_path) == before


def test_changed_host_code_is_refused(study):
    def with_bias(p):
        simulate = jaxctw.host_simulator(lambda rng, theta, length: rng.random(length) < p)
        return lambda key: simulate(key, 0.0, 100)

    first = study(with_bias(0.5), replications=4)
    assert_array_equal(study(with_bias(0.5), replications=6)[:4], first)
    with pytest.raises(ValueError, match="another function"):
        study(with_bias(0.6), replications=8)


def test_after_an_upgrade_results_decide(study, monkeypatch):
    study(draw, replications=4)
    monkeypatch.setattr(jax, "__version__", "99")
    with pytest.raises(ValueError, match="another function"):
        study(lambda key: draw(key) + 1, replications=8)
    assert_array_equal(study(lambda key: draw(key) + 1 - 1, replications=8), expected(8))


def flip_a_bit(data):
    at = data.index(np.asarray(expected(5)[4]).tobytes())
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-40], flip_a_bit])
def test_a_damaged_part_is_named_and_recomputed(study, tmp_path, damage):
    study(draw, replications=12)
    part = tmp_path / "part-0000000004-0000000008.npz"
    part.write_bytes(damage(part.read_bytes()))
    with pytest.raises(ValueError, match=part.name):
        load_study(tmp_path)
    with pytest.warns(UserWarning, match=part.name):
        assert_array_equal(study(draw, replications=12, batch_size=3), expected(12))
    assert_array_equal(load_study(tmp_path), expected(12))


def test_a_damaged_manifest_is_restored_from_the_parts(study, tmp_path):
    study(draw, replications=4)
    manifest = (tmp_path / "study.json").read_text()
    (tmp_path / "study.json").write_text(manifest[:30])
    with pytest.raises(ValueError, match="another key"):
        study(draw, replications=4, key=jax.random.key(1))
    with pytest.warns(UserWarning, match=r"study\.json"):
        study(draw, replications=4)
    assert (tmp_path / "study.json").read_text() == manifest


def test_a_full_disk_loses_nothing(study, tmp_path, monkeypatch):
    fsync = os.fsync

    def full_after_two_parts(descriptor):
        if len(list(tmp_path.glob("part-*"))) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_after_two_parts)
        with pytest.raises(OSError, match=r"No space left.*resume"):
            study(draw, replications=20)
    assert len([x for x in tmp_path.iterdir() if x.suffix != ".lock"]) == 3
    with pytest.warns(UserWarning, match="first 8 of 20"):
        assert_array_equal(load_study(tmp_path), expected(8))
    assert_array_equal(study(draw, replications=20), expected(20))


def test_two_writers_lose_nothing(study, tmp_path):
    with concurrent.futures.ThreadPoolExecutor() as pool:
        for results in pool.map(
            lambda size: study(draw, replications=60, batch_size=size, devices=1), (2, 3)
        ):
            assert_array_equal(results, expected(60))
    assert_array_equal(load_study(tmp_path), expected(60))


@contextlib.contextmanager
def in_its_first_batch(call, monkeypatch):
    """Hold `call` up before it saves anything. Leaving lets it go on, and gives its future."""
    started, released, compute = threading.Event(), threading.Event(), Study._compute

    def held_up(*arguments):
        if not started.is_set():
            started.set()
            assert released.wait(60)
        return compute(*arguments)

    monkeypatch.setattr(Study, "_compute", held_up)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        future = pool.submit(call)
        try:
            assert started.wait(60)
            yield future
        finally:
            released.set()


@pytest.mark.parametrize(
    "second",
    [
        {"fn": draw, "key": jax.random.key(1)},
        {"fn": lambda key: draw(key) + 1},
        {"fn": lambda key, x: draw(key), "over": [{"n": 1}], "static": "n"},
    ],
)
def test_a_second_study_is_refused_before_the_first_has_saved(study, tmp_path, monkeypatch, second):
    with (
        in_its_first_batch(lambda: study(draw, replications=8), monkeypatch) as first,
        pytest.raises(ValueError, match="another"),
    ):
        study(replications=8, **second)
    assert_array_equal(first.result(), expected(8))
    assert_array_equal(load_study(tmp_path), expected(8))


@pytest.mark.parametrize("gain", [1, 2])
def test_two_jobs_with_host_code_share_a_folder_only_if_they_agree(study, monkeypatch, gain):
    def run(gain, **options):
        host = jaxctw.host_simulator(lambda rng, _, n: gain * rng.random(n), dtype=float)
        return study(lambda key: host(key, 0.0, 3), replications=8, **options)

    with in_its_first_batch(lambda: run(1), monkeypatch) as first:
        second = run(gain, batch_size=6)
    if gain == 1:
        assert_array_equal(first.result(), second)
    else:
        assert "came out differently" in str(first.exception())
    assert_array_equal(run(gain), second)


def test_a_newer_format_asks_for_an_upgrade(study, tmp_path):
    study(draw, replications=2)
    path = tmp_path / "study.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 2}))
    with pytest.raises(ValueError, match="Upgrade"):
        load_study(tmp_path)


def test_an_empty_folder(tmp_path):
    with pytest.raises(ValueError, match="no results"):
        load_study(tmp_path)


def test_a_change_at_a_later_grid_point_is_refused(study):
    def edited(last):
        def fn(rng, theta, length):
            return rng.random(length) * (1e6 if theta < 9 else last)

        simulate = jaxctw.host_simulator(fn, dtype=float)
        return lambda key, x: simulate(key, x, 3)

    study(edited(1.0), replications=2, over=range(10))
    with pytest.raises(ValueError, match="at grid point 9"):
        study(edited(1.1), replications=3, over=range(10))


def test_last_bits_are_forgiven(study):
    table = np.random.default_rng(0).normal(size=500).astype("f4")
    grid = np.float32([0.1, 0.7])

    def run(table, over):
        return study(lambda key, x: jax.random.normal(key) * x * table, replications=4, over=over)

    first = run(table, grid)
    assert_array_equal(run(np.nextafter(table, np.float32(9)), np.nextafter(grid, grid + 1)), first)
    table[7] *= 1.0001
    with pytest.raises(ValueError, match="another function"):
        run(table, grid)


def test_private_fields_are_not_compared(study, monkeypatch):
    stored = load_study(Path(__file__).parents[1] / "data/study-v1")
    one = jax.tree.map(lambda leaf: leaf[0, 0], stored)
    study(lambda key: one, replications=2)
    monkeypatch.setattr(jax, "__version__", "99")
    rounded = dataclasses.replace(one, _errors=jax.tree.map(lambda x: 1.01 * x, one._errors))
    assert len(study(lambda key: rounded, replications=3).matrix) == 3
    with pytest.raises(ValueError, match=r"begun with jaxctw.*same_study=True"):
        study(lambda key: dataclasses.replace(one, matrix=1.01 * one.matrix), replications=4)


def test_a_manifest_with_no_part_binds_nothing(study, tmp_path):
    study(lambda key: draw(key)[:3], replications=2, key=jax.random.key(1))
    next(tmp_path.glob("part-*")).unlink()
    study(draw, replications=5)
    assert_array_equal(load_study(tmp_path), expected(5))


def test_same_study_keeps_every_result(study, tmp_path):
    study(draw, replications=6)
    before = snapshot(tmp_path)
    results = study(lambda key: draw(key) + 1, replications=9, same_study=True)
    assert_array_equal(results - expected(9), np.repeat([[0]] * 6 + [[1]] * 3, 50, axis=1))
    assert_array_equal(load_study(tmp_path), results)
    assert before.items() <= snapshot(tmp_path).items()
    with pytest.raises(ValueError, match="another key"):
        study(draw, replications=9, key=jax.random.key(1), same_study=True)
    with pytest.raises(ValueError, match="shapes"):
        study(lambda key: draw(key)[:3], replications=9, same_study=True)


def test_a_study_begun_by_release_0_1_resumes(study, tmp_path):
    def fn(key, x):
        return {"bits": draw(key)[:2], "scaled": x * jax.random.uniform(key)}

    shutil.copytree(Path(__file__).parents[1] / "data/plain-v1", tmp_path, dirs_exist_ok=True)
    with pytest.raises(ValueError, match="at grid point 1"):
        study(lambda key, x: fn(key, jnp.minimum(x, 2)), replications=5, over=[1.0, 2.5])
    results = study(fn, replications=5, over=[1.0, 2.5])
    assert_array_equal(results["bits"][1], np.array(expected(5))[:, :2])
    assert_array_equal(load_study(tmp_path)["scaled"], results["scaled"])


@pytest.mark.parametrize(
    ("before", "after", "wide"), [(0.9999995, 0.9999999, False), (1e8 + 1, 1e8 + 40, True)]
)
def test_a_grid_point_or_a_constant_is_compared_in_its_own_type(study, before, after, wide):
    def scaled(scale):
        return lambda key, x: scale * x * jax.random.normal(key)

    with jax.enable_x64(wide):
        study(scaled(before), replications=2, over=[0.5, before])
        with pytest.raises(ValueError, match="another grid"):
            study(scaled(before), replications=4, over=[0.5, after])
        if wide:
            with pytest.raises(ValueError, match="another function"):
                study(scaled(after), replications=4, over=[0.5, before])


def test_last_bits_that_change_the_results_are_not_forgiven(study):
    def odds(key, p):
        return jax.random.normal(key) / (1 - p)

    study(odds, replications=2, over=[0.9999998])
    with pytest.raises(ValueError, match="came out differently"):
        study(odds, replications=4, over=[0.9999999])


def test_each_entry_of_a_result_is_compared_on_its_own_scale(study):
    def returning(small):
        host = jaxctw.host_simulator(lambda *_: np.array([1e6, small]), dtype=float)
        return lambda key: host(key, 0.0, 2)

    study(returning(1), replications=4)
    with pytest.raises(ValueError, match="came out differently"):
        study(returning(50), replications=8)


def test_results_that_depend_on_the_batch_are_checked_at_their_own(study):
    """Training magnifies rounding, which depends on the batch. This exaggerates that."""
    host = jaxctw.host_simulator(lambda rng, _, length: rng.random(length), dtype=float)

    def sensitive(key):
        shape = jax.ShapeDtypeStruct((1,), np.float32)
        noise = host(key, 0.0, 1)
        return jax.pure_callback(lambda x: x + x.size, shape, noise, vmap_method="expand_dims")

    first = study(sensitive, replications=4, devices=1)
    study(sensitive, replications=6, devices=1, batch_size=2)
    assert_array_equal(study(sensitive, replications=9, devices=1, batch_size=3)[:4], first)


@pytest.fixture(params=[errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS, 524])
def no_locks(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, "This file system has no locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)


def test_a_folder_with_no_locks_works_whatever_a_killed_job_left(study, tmp_path, no_locks):
    for name in (".running.lock", ".writing.lock"):
        (tmp_path / name).write_text("4242\nanother-host\n")
    study(draw, replications=6)
    assert_array_equal(study(draw, replications=9), expected(9))
    assert_array_equal(load_study(tmp_path), expected(9))


def test_with_no_locks_a_job_that_was_overtaken_is_refused(study, tmp_path, monkeypatch, no_locks):
    with in_its_first_batch(
        lambda: study(lambda k: draw(k) + 1, replications=8), monkeypatch
    ) as first:
        study(draw, replications=8)
    assert "took the folder" in str(first.exception())
    assert_array_equal(load_study(tmp_path), expected(8))


def test_no_job_waits_for_a_lock_without_a_limit(study, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxctw.runtime.folder._LONGEST_WAIT", 0.1)
    with filelock.FileLock(tmp_path / ".writing.lock", is_singleton=True):
        with concurrent.futures.ThreadPoolExecutor() as pool:
            failure = pool.submit(study, draw, replications=2).exception(60)
        assert "another job has held its lock" in str(failure)
