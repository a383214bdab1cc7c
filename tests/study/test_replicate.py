from types import SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxctw import replicate
from jaxctw.study import batches
from jaxctw.study.batches import trace
from jaxctw.study.grid import as_grid

KEY = jax.random.key(3)


def draw(key):
    return jax.random.bits(key, (2,))


@pytest.mark.parametrize(
    ("batch_size", "devices"), [(None, None), (1, 1), (5, 2), (7, 1), (100, 2)]
)
def test_replication_i_depends_only_on_the_key_and_i(batch_size, devices):
    results = replicate(draw, KEY, 23, batch_size=batch_size, devices=devices, progress=False)
    assert_array_equal(results, [draw(jax.random.fold_in(KEY, i)) for i in range(23)])


@pytest.mark.parametrize(
    "key",
    [jax.random.PRNGKey(3), jax.random.key(3, impl="rbg"), jax.random.key(3, impl="unsafe_rbg")],
)
def test_other_kinds_of_key(key):
    results = replicate(draw, key, 6, batch_size=6, progress=False)
    assert_array_equal(
        results[:4], replicate(draw, key, 4, batch_size=1, devices=1, progress=False)
    )
    assert len(np.unique(results)) == 12


@pytest.mark.parametrize(
    "over", [{"a": np.arange(3), "b": [5, 6, 7]}, [{"a": a, "b": a + 5} for a in range(3)]]
)
def test_a_grid(over):
    results = replicate(
        lambda key, p: (p["a"] * p["b"], draw(key)), KEY, 5, over, 4, progress=False
    )
    assert_array_equal(results[0], np.repeat([[0], [6], [14]], 5, axis=1))
    assert_array_equal(results[1], 3 * [replicate(draw, KEY, 5, progress=False)])


def test_every_device_works():
    program = trace(draw, KEY, as_grid(None)).program
    run = batches.runner(
        program, batches.batch_shape(program, 4, jax.devices(), 4, False)[0], KEY, 4
    )
    shards = run([], np.array([0, 3], "u4"), [], 0, 3)[0].addressable_shards
    assert [shard.device for shard in shards] == jax.devices()
    assert_array_equal(shards[1].data[0], [draw(jax.random.fold_in(KEY, i)) for i in (2, 3)])


def test_fn_is_traced_and_compiled_once(compilations):
    @chex.assert_max_traces(n=1)
    def fn(key):
        return jax.random.normal(key) + 17

    replicate(draw, KEY, 1, progress=False)
    compilations.clear()
    replicate(fn, KEY, 11, batch_size=4, progress=False)
    assert sum("compile_duration" in name for name in compilations) == 1


def test_studies_of_twenty_replications_or_more_share_one_program(compilations):
    first = replicate(draw, KEY, 20, progress=False)
    compilations.clear()
    for count in (21, 100, 1000):
        assert_array_equal(replicate(draw, KEY, count, progress=False)[:20], first)
    assert not compilations


def test_a_changed_global_is_not_served_from_a_cache():
    table = {"shift": np.zeros(3)}

    def fn(key):
        return jax.jit(lambda: jnp.asarray(table["shift"]))()

    assert replicate(fn, KEY, 2, progress=False).max() == 0
    table["shift"] = np.ones(3)
    assert replicate(fn, KEY, 2, progress=False).min() == 1


def test_batches_shrink_to_fit_memory():
    def width(size):
        program = trace(
            lambda key: jax.random.normal(key, (size,)).sum(), KEY, as_grid(None)
        ).program
        return batches.batch_shape(program, 10_000, jax.devices(), None, False)[0].width

    assert width(10**8) == 1 < 32 < width(10)


def test_a_cpu_takes_tasks_in_turn_if_each_fills_its_lanes():
    def width(lanes):
        def walk(key):
            start = jax.random.normal(key, (lanes,))
            return jax.lax.scan(lambda x, _: (jnp.sin(x), None), start, length=10**6)[0]

        program = trace(walk, KEY, as_grid(None)).program
        return batches.batch_shape(program, 200, jax.devices(), None, False)[0].width

    assert width(256) == 1 < width(1)


def test_an_accelerator_runs_as_many_tasks_as_fit_unless_they_are_saved(accelerator):
    def batch(size, is_saved):
        program = trace(lambda key: jax.random.bits(key, (size,)), KEY, as_grid(None)).program
        card = SimpleNamespace(platform="gpu")
        return batches.batch_shape(program, 1000, [card], None, is_saved)[1]

    assert (batch(10, False), batch(10, True)) == (1000, 125)
    assert 4 * 2**30 < batch(2**22, False) * 4 * 2**22 <= 8 * 2**30


def test_progress_bar(capsys):
    replicate(draw, KEY, 6, batch_size=2)
    assert "6/6" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replications": 0}, "replications"),
        ({"batch_size": 0}, "batch_size"),
        ({"devices": 99}, "devices"),
        ({"over": []}, "over"),
        ({"over": 3.0}, "over"),
        ({"over": {"a": np.ones(2), "b": np.ones(3)}}, "over"),
        ({"fn": lambda key: None}, "no arrays"),
        ({"fn": lambda key: key}, "key_data"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        replicate(**{"fn": draw, "key": KEY, "replications": 2} | changes)


@pytest.mark.parametrize(
    "over", [np.array([10, 3_000_000_000]), {"n": [-(2**31) - 1]}, [1.0, 1e300], [1e-60]]
)
def test_a_grid_that_32_bits_cannot_hold(over):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        replicate(lambda key, x: x, KEY, 1, over)


def test_grid_points_that_merge():
    with pytest.warns(UserWarning, match="one number in float32"):
        as_grid([1e9, 1e9 + 1])


@pytest.mark.parametrize(
    "points",
    [
        [{"w": [1, 2]}, {"w": [3, 4]}],
        ({"w": [1, 2]}, {"w": np.array([3, 4])}),
        [{"w": (1, 2)}, {"w": (3, 4)}],
        [([1, 2],), ([3, 4],)],
        [[{"a": 1}, {"a": 2}], [{"a": 3}, {"a": 4}]],
        {"w": [[1, 2], [3, 4]]},
    ],
)
def test_lists_inside_points_stay_with_their_point(points):
    def flat(_, point):
        return jax.numpy.hstack(jax.tree.leaves(point))

    found = replicate(flat, jax.random.key(0), 1, over=points, progress=False)
    assert found[:, 0].tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("batch_size", [None, 1000])
def test_no_array_of_a_batch_passes_32_bits_however_large_the_card(monkeypatch, batch_size):
    monkeypatch.setattr(batches, "device_bytes", lambda: 140 * 2**30)
    program = trace(lambda key: jax.random.bits(key, (2**23,), "u1").sum(), KEY, as_grid(None))
    card = SimpleNamespace(platform="gpu")
    shape, _ = batches.batch_shape(program.program, 1000, [card], batch_size, False)
    assert 2**30 < shape.width * 2**23 < 2**31


def test_a_constant_in_a_result_is_stacked_in_a_batch_of_one():
    found = replicate(lambda key: {"n": 7, "x": draw(key)}, KEY, 3, batch_size=1, devices=1)
    assert found["n"].tolist() == [7, 7, 7]
