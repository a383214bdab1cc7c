"""Costly runs: they are saved, resumed and extended. All cases share one size."""

import errno
import functools
import json
import os
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxctw
from jaxctw.data.archive import Saved
from jaxctw.experiment import pose_experiment
from jaxctw.learned.sources.replay import Replay
from jaxctw.runtime.folder import RUNS, Folder
from tests.simulators import KEY

THETA = {"idle": 3.4, "rate": 0.5}
CALLS = []


def events(rng, theta, steps, gain=1.0):
    """The times of a Poisson process up to time 1. Its log rate has the information `exp(rate)`."""
    CALLS.append(theta)
    times = np.cumsum(rng.exponential(np.exp(-gain * theta["rate"]), steps))
    return times[times < 1]


HOST = jaxctw.host_simulator(events, dtype=float)


def learn(folder, runs=3000, simulate=HOST, theta=THETA, key=KEY, **options):
    CALLS.clear()
    options = {"steps": 8, "missing": np.nan, "checkpoint": folder} | options
    return jaxctw.learn_score(simulate, theta, key, runs, **options)


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    return folder, learn(folder), len(CALLS)


@pytest.fixture
def folder(first, tmp_path):
    return shutil.copytree(first[0], tmp_path / "copy")


def assert_covers(estimate):
    """Half of the 3,000 runs go to the idle parameter, so the error is large."""
    assert abs(estimate.matrix[1, 1] - np.exp(0.5)) < 3 * estimate.stderr[1, 1], estimate
    assert estimate.stderr[1, 1] < np.exp(0.5) / 2, estimate


def test_every_run_is_saved_padded_with_its_theta(first):
    folder, score, calls = first
    runs, thetas = jaxctw.load_runs(folder)
    assert runs.shape == (calls, 8) == (score.information.symbols, 8)
    assert_allclose(thetas[0], [3.4, 0.5])
    counts = np.isfinite(runs).sum(1) - np.exp(thetas[:, 1].clip(max=1.5))
    assert abs(counts.mean()) < 4 * counts.std() / calls**0.5
    assert_covers(score.information)


def test_an_idle_log_rate_stays_under_forty_times_its_value(first):
    assert np.exp(np.abs(jaxctw.load_runs(first[0])[1][:, 0] - 3.4).max()) < 40
    (note,) = first[1].information.notes
    assert note.startswith("idle showed no effect")


def test_the_score_pads_runs_of_unequal_lengths(first):
    assert_array_equal(
        first[1]([[0.2, 0.7], []]), first[1]([[0.2, 0.7] + 6 * [np.nan], 8 * [np.nan]])
    )


def test_a_larger_budget_simulates_only_what_is_new_and_uses_all(first, folder):
    before, found = snapshot(folder), learn(folder, 6500).information
    assert len(CALLS) == found.symbols - first[2] + 8  # eight are made again, as a check
    assert len(jaxctw.load_runs(folder)[0]) == found.symbols > 6400
    assert before.items() <= snapshot(folder).items()
    assert found.stderr[1, 1] < first[1].information.stderr[1, 1]
    assert_covers(found)
    assert_allclose(learn(folder, 6500).information.matrix, found.matrix, atol=1e-6)
    assert len(CALLS) == 8


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_call_that_is_cut_short_resumes_to_the_unbroken_result(
    first, tmp_path, error, monkeypatch
):
    def fail_after_twenty(descriptor, fsync=os.fsync):
        if len(list(tmp_path.glob("runs-*"))) == 20:
            raise error
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail_after_twenty)
        with pytest.raises(type(error)):
            learn(tmp_path)
    saved = len(jaxctw.load_runs(tmp_path)[0])
    assert_array_equal(learn(tmp_path).information.matrix, first[1].information.matrix)
    assert len(CALLS) == first[2] - saved + 8


def test_a_damaged_file_and_a_lost_manifest_are_made_again(first, folder):
    path = sorted(folder.glob("runs-*"))[30]
    path.write_bytes(path.read_bytes()[:-50])
    (folder / "runs.json").unlink()
    with pytest.warns(UserWarning, match=path.name):
        assert_array_equal(learn(folder).information.matrix, first[1].information.matrix)
    assert len(jaxctw.load_runs(folder)[0]) == first[2]


@pytest.mark.parametrize(
    ("changes", "what"),
    [
        ({"key": jax.random.key(1)}, "another key"),
        ({"theta": THETA | {"rate": 0.51}}, "another theta"),
        ({"steps": 9}, "another simulator"),
        ({"bounds": ({"idle": 3.3, "rate": 0}, None)}, "other bounds"),
        (
            {"simulate": jaxctw.host_simulator(functools.partial(events, gain=1.01), dtype=float)},
            "another simulator",
        ),
    ],
)
def test_another_experiment_is_refused_and_nothing_changes(folder, changes, what):
    before = snapshot(folder)
    with pytest.raises(ValueError, match=what):
        learn(folder, 6000, **changes)
    assert snapshot(folder) == before


def replay_of(folder, simulate):
    """The checkpoint alone, with no estimate to compile."""
    return Replay(folder, pose_experiment(simulate, 1.0, KEY, None, None, None), KEY)


def saved_by(replay):
    streams = -1 - np.arange(12, dtype=np.int32)
    thetas = np.ones((12, 1), np.float32)
    batch = Saved(replay._simulated(thetas, streams), thetas, streams)
    replay._save(batch)
    return batch.runs


def sensor(noise, pressure=50, dtype=np.float32):
    def simulate(key, theta):
        draws = jax.random.normal(key, (2, 4))
        return jnp.stack([101325 + pressure * draws[0], theta + noise * draws[1]], 1).astype(dtype)

    return simulate


@pytest.mark.parametrize("changed", [sensor(1.0), sensor(0.11), sensor(0.1, pressure=55)])
def test_each_reading_is_compared_on_its_own_scale(tmp_path, changed):
    with Folder(tmp_path, RUNS) as folder:
        saved_by(replay_of(folder, sensor(0.1)))
        assert replay_of(folder, sensor(np.float32(0.1) + 1e-8)).saved == 12
        with pytest.raises(ValueError, match="another simulator"):
            replay_of(folder, changed)


def test_runs_in_bfloat16_load_and_resume(tmp_path):
    with Folder(tmp_path, RUNS) as folder:
        runs = saved_by(replay_of(folder, sensor(0.1, dtype=jnp.bfloat16)))
        assert replay_of(folder, sensor(0.1, dtype=jnp.bfloat16)).saved == 12
    assert_array_equal(jaxctw.load_runs(tmp_path)[0], runs, strict=True)


def test_of_two_experiments_that_start_together_one_is_refused(tmp_path):
    with Folder(tmp_path, RUNS) as one, Folder(tmp_path, RUNS) as two:
        first, same, other = (replay_of(x, sensor(n)) for x, n in [(one, 1), (two, 1), (two, 2)])
        with pytest.raises(ValueError, match="another simulator"):
            replay_of(two, sensor(1, dtype=jnp.float16))
        assert_array_equal(saved_by(first), saved_by(same))
        with pytest.raises(ValueError, match="beside this one"):
            saved_by(other)
    assert len(jaxctw.load_runs(tmp_path)[0]) == 12


def test_a_newer_format_asks_for_an_upgrade(folder):
    (folder / "runs.json").write_text(json.dumps({"format": "jaxctw-runs", "version": 2}))
    with pytest.raises(ValueError, match="Upgrade"):
        jaxctw.load_runs(folder)


def test_a_model_that_is_not_reset_is_refused():
    late = [0.0]

    def carried_over(rng, theta, steps):
        times = events(rng, theta, steps)[:7]
        late[0] = 0.8 * late[0] + rng.random()
        return np.append(late[0], times)

    with pytest.raises(ValueError, match="not reset"):
        learn(None, simulate=jaxctw.host_simulator(carried_over, dtype=float))


def test_a_seed_from_few_values_is_refused_and_the_global_generator_is_not():
    def few_seeds(rng, theta, steps):
        noise = np.random.default_rng(rng.integers(300)).normal(size=steps)
        return theta["rate"] + theta["idle"] * noise

    def own_generator(rng, theta, steps, generator=np.random.default_rng(0)):  # noqa: B008
        return theta["rate"] + generator.normal(size=steps)

    with pytest.raises(ValueError, match="identical"):
        learn(None, simulate=jaxctw.host_simulator(few_seeds, dtype=float))
    assert learn(None, simulate=jaxctw.host_simulator(own_generator, dtype=float)).information


def test_short_runs_need_a_marker_and_a_checkpoint_needs_a_plain_call(tmp_path):
    with pytest.raises(ValueError, match=r"missing=numpy\.nan"):
        learn(None, missing=None)
    with pytest.raises(TypeError, match="jit"):
        jax.eval_shape(lambda key: learn(tmp_path, key=key), KEY)


def test_the_version_1_sample_opens_and_goes_on(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "data/runs-v1", tmp_path / "runs")
    runs, thetas = jaxctw.load_runs(folder)
    assert (runs.shape, thetas.shape, runs.dtype) == ((280, 8), (280, 2), np.float32)
    assert_covers(learn(folder).information)
    assert_array_equal(jaxctw.load_runs(folder)[0][:280], runs)


def test_all_the_runs_of_release_0_4_are_used_and_only_the_rest_are_simulated(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "data/runs-0.4", tmp_path / "runs")
    saved, found = len(jaxctw.load_runs(folder)[0]), learn(folder).information
    assert len(CALLS) == found.symbols - saved + 8
    assert len(jaxctw.load_runs(folder)[0]) == found.symbols
    assert_covers(found)
