"""A simulator is known by its traced program: never stale, never compiled twice, never kept."""

import dataclasses
import enum
import functools
import gc
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxctw
from jaxctw.runtime import compiling, workarounds
from jaxctw.runtime import fingerprint as fingerprints
from jaxctw.runtime.compiling import Effort, compiled
from jaxctw.runtime.devices import cgroup_limits
from jaxctw.runtime.fingerprint import fingerprint
from jaxctw.runtime.programs import Program
from jaxctw.simulate.parameters import flatten
from jaxctw.simulate.simulator import Simulator
from jaxctw.study.batches import trace
from jaxctw.study.grid import as_grid
from tests.oracles import assert_within_errors
from tests.simulators import KEY, KL, SIZES, logit_coin

POINT, LAYOUT = flatten(1.0)
GAIN = 1.0


def path_of(simulate, length, key=KEY):
    program, constants, *_ = Simulator(simulate, LAYOUT, key).traced(length)
    return compiled(Program.__call__, program, effort=Effort.QUICK)(constants, key, POINT)[0]


def last_value(simulate, length=3):
    return path_of(simulate, length)[-1]


def scaled(key, theta, length, gain):
    return jnp.full(length, gain * theta)


def reads_global(key, theta, length):
    return jnp.full(length, GAIN * theta)


def step(theta, _):
    return theta, GAIN * theta


jitted_helper = jax.jit(lambda theta: GAIN * theta)


@dataclasses.dataclass(eq=False)
class Model:
    gain: float = 1.0

    def __call__(self, key, theta, length):
        return scaled(key, theta, length, self.gain)

    def scanned(self, key, theta, length):
        return jax.lax.scan(self.step, theta, length=length)[1]

    def step(self, theta, _):
        return theta, self.gain * theta

    @functools.partial(jax.jit, static_argnums=(0, 3))
    def jitted(self, key, theta, length):
        return self(key, theta, length)


@dataclasses.dataclass(frozen=True, slots=True)
class Config:
    gain: float


class Level(enum.Enum):
    LOW, HIGH = 1.0, 4.0


def closure_over(gain):
    return lambda: gain


REBOUND = {}  # so that one scan body serves every test, as one at the top of a module does
BODIES = {
    "frozen dataclass": lambda theta, _: (theta, REBOUND["config"].gain * theta),
    "namespace": lambda theta, _: (theta, REBOUND["namespace"].gain * theta),
    "rebound closure": lambda theta, _: (theta, REBOUND["closure"]() * theta),
    "enum": lambda theta, _: (theta, REBOUND["level"].value * theta),
    "module": lambda theta, _: (theta, sys.modules[__name__].GAIN * theta),
}


def scanning(body):
    return lambda key, theta, n: jax.lax.scan(body, theta, length=n)[1]


def spellings():
    model, table, box = Model(), np.ones(2, "f4"), types.SimpleNamespace(gains=[jnp.ones(())])
    host = jaxctw.host_simulator(lambda _, theta, n: np.full(n, model.gain * theta), dtype=float)

    def change(gain):
        globals()["GAIN"] = model.gain = table[1] = gain
        box.gains[0] = jnp.asarray(gain)
        REBOUND.update(config=Config(gain), namespace=types.SimpleNamespace(gain=gain))
        REBOUND.update(closure=closure_over(gain), level=Level(gain))

    simulators = {
        "object": model,
        "method": model.__call__,
        "scanned method": model.scanned,
        "jitted method": model.jitted,
        "global": reads_global,
        "global in a scan": lambda key, theta, n: jax.lax.scan(step, theta, length=n)[1],
        "global in a jit": lambda key, theta, n: jnp.full(n, jitted_helper(theta)),
        "array in place": lambda key, theta, n: jnp.full(n, (table * theta)[1]),
        "closure": lambda key, theta, n: scaled(key, theta, n, box.gains[0]),
        "host": host,
    }
    return simulators | {name: scanning(body) for name, body in BODIES.items()}, change


@pytest.mark.parametrize("name", spellings()[0])
def test_a_change_gives_the_new_answer(name):
    simulators, change = spellings()
    for gain in (4.0, 1.0, 4.0):
        change(gain)
        assert last_value(simulators[name]) == gain


@pytest.mark.parametrize("name", ["jitted method", "global in a scan", "array in place", *BODIES])
def test_a_change_reaches_a_study(name):
    simulators, change = spellings()
    for gain in (4.0, 1.0):
        change(gain)
        results = jaxctw.replicate(lambda k: simulators[name](k, 1.0, 2), KEY, 1, progress=False)
        assert results.tolist() == [[gain, gain]]


def test_a_changed_attribute_changes_the_estimate():
    model = Model()

    def simulate(key, theta, length):
        return logit_coin(key, model.gain * theta, length)

    for model.gain in (4.0, 1.0):
        method = jaxctw.KLCurvature(step=0.4 / model.gain)
        estimate = jaxctw.fisher_information(simulate, 0.0, KEY, method=method, **SIZES)
        assert_within_errors(estimate, model.gain**2 / 4)


def test_a_donated_array_that_is_never_read_does_no_harm():
    model = Model()
    model.spent = jnp.ones(3)
    model.spent.delete()
    assert last_value(model) == 1


def test_a_first_call_compiles_each_program_once_and_simulates_nothing_for_it():
    compiled, lengths = [], []

    def coin(rng, theta, length):
        lengths.append(length)
        return rng.random(length) < theta

    def listen(name, seconds, fun_name="", **_):
        if name.endswith("backend_compile_duration"):
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    simulate = jaxctw.host_simulator(coin)
    estimate = jaxctw.fisher_information(simulate, 0.5, KEY, bounds=(0, 1), **SIZES)
    assert sum(lengths) == estimate.symbols
    assert compiled.count("jit(simulate_batch)") == 2  # the pilot's and the main run's


def test_programs_that_differ_at_one_length_only():
    def switch(gain):
        return lambda key, theta, n: scaled(key, theta, n, gain if n > 5 else 1.0)

    assert [last_value(switch(g), n) for n in (3, 9) for g in (2.0, 3.0)] == [1, 1, 2, 3]


def test_an_old_program_does_not_follow_its_array():
    def reading(table):
        return jax.jit(lambda: last_value(lambda key, theta, n: table * theta))()

    first = np.full(3, 7, "f4")
    assert reading(first) == 7
    first[:] = 8
    assert reading(np.full(3, 7, "f4")) == 7


def test_a_simulator_may_close_over_tracers():
    def at(gain):
        return last_value(functools.partial(scaled, gain=gain))

    for _ in range(2):
        with jax.checking_leaks():
            assert jax.vmap(at)(jnp.arange(2.0)).tolist() == [0, 1]
            assert jax.jit(lambda gain: at(gain))(5.0) == 5


def test_an_equal_program_compiles_once(compilations):
    def on_host(rng, theta, length):
        return np.zeros(length)

    def run():
        last_value(functools.partial(scaled, gain=np.float32(11)))
        last_value(jaxctw.host_simulator(on_host))

    run()
    compilations.clear()
    run()
    assert not any("backend_compile" in name for name in compilations)


def custom(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvps(lambda dx, _, x: slope * dx)
    return jax.grad(lambda x: function(x).sum())


@pytest.mark.parametrize(
    "build",
    [
        lambda on: lambda x: jnp.digitize(x, jnp.arange(3.0), right=on),
        lambda on: lambda x: jnp.searchsorted(x, x, side="right" if on else "left"),
        lambda on: lambda x: jax.lax.reduce(x, 1.0, lambda a, b: a * b if on else a + b, (0,)),
        lambda on: lambda x: x.at[0].apply(jnp.sin if on else jnp.cos),
        lambda on: lambda x: jax.pure_callback(np.sin if on else np.cos, jax.typeof(x), x),
        lambda on: lambda x: jax.random.normal(jax.random.key(on)) + x,
        lambda on: custom(2.0 + on),
    ],
)
def test_fingerprints_are_equal_only_if_the_programs_are(build):
    first, same, other = (fingerprint(jax.make_jaxpr(build(on))(jnp.ones(3))) for on in (1, 1, 0))
    assert first == same
    assert first != other


def test_a_callback_that_closes_over_another_value_gives_the_new_answer():
    def simulate(gain):
        def scale(x):
            return gain * np.asarray(x)

        def path(key, theta, n):
            return jnp.full(n, jax.pure_callback(scale, theta, theta, vmap_method="sequential"))

        return path

    assert [last_value(simulate(gain)) for gain in (2, 3, 2)] == [2, 3, 2]


def squares(key, theta, length):
    """Wrong in its last row wherever jaxlib 0.10.2 may fuse it with YNNPACK."""
    rows = theta * jax.random.normal(key, (length, 3))
    return jax.vmap(lambda row: ((jnp.eye(3) @ row) ** 2).sum())(rows)


def test_sums_are_right_where_the_library_compiles():
    key = jax.random.fold_in(KEY, 0)
    expected = (np.asarray(jax.random.normal(key, (32769, 3))) ** 2).sum(1)
    assert_allclose(path_of(squares, 32769, key), expected, rtol=1e-5)
    study = jaxctw.replicate(lambda key: squares(key, 1.0, 32769), KEY, 1, progress=False)
    assert_allclose(study[0], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job/task", "slurm/job/memory.max"),
        ("4:memory:/slurm/job/task", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_enclosing_control_group(tmp_path, line, file):
    (tmp_path / "cgroup").write_text(f"3:cpu:/elsewhere\n{line}\n")
    for name, limit in {file: "4096\n", "slurm/job/task/memory.max": "max\n"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(limit)
    assert list(cgroup_limits(tmp_path / "cgroup", tmp_path)) == [4096]


def test_a_users_jit_is_warned_of_faulty_sums(monkeypatch):
    def estimate(key, simulate=lambda *x: squares(*x) > 3):
        return jaxctw.fisher_information(simulate, 1.0, key, method=KL, **SIZES)

    monkeypatch.setattr(workarounds, "FAULTY", True)
    with pytest.warns(UserWarning, match="YNNPACK"):
        jax.eval_shape(estimate, KEY)
    jax.eval_shape(lambda key: estimate(key, logit_coin), KEY)
    trace(estimate, KEY, as_grid(None))  # a study owns its jit


@pytest.mark.parametrize("is_short", [False, True])
def test_old_programs_make_way_and_sooner_if_the_process_is_short_of_maps(is_short, monkeypatch):
    kept = functools.lru_cache(maxsize=4)(compiling._jitted.__wrapped__)
    monkeypatch.setattr(compiling, "_jitted", kept)
    monkeypatch.setattr(compiling, "_PROGRAMS_IN_USE", 2)
    monkeypatch.setattr(compiling, "is_short_of_maps", lambda: is_short)
    alive = [weakref.ref(compiled(jnp.zeros, n, effort=Effort.LIGHT)) for n in range(6)]
    gc.collect()
    assert [x() is not None for x in alive] == [False] * 2 + [not is_short] + [True] * 3


def test_no_program_keeps_a_simulators_array_and_another_array_compiles_nothing(compilations):
    tables = [jnp.full(3, float(gain)) for gain in range(3)]
    alive = [weakref.ref(table) for table in tables]
    while tables:
        compilations.clear()
        path = path_of(functools.partial(scaled, gain=tables.pop()), 3)
        assert np.asarray(path)[0] == len(tables)
    assert not compilations
    gc.collect()
    assert [reference() for reference in alive] == [None] * 3


@pytest.mark.parametrize(("wrap", "passes"), [(lambda f: f, 0), (jax.jit, 1)])
def test_a_large_table_is_read_at_most_once_in_a_call(wrap, passes, monkeypatch):
    table, sizes, digest = np.ones(10**5, "f4"), [], fingerprints.array_digest
    monkeypatch.setattr(fingerprints, "array_digest", lambda x: sizes.append(x.size) or digest(x))
    gain = wrap(lambda key: jnp.asarray(table)[jax.random.randint(key, (), 0, 10**5)])

    def estimate(key):
        return jaxctw.fisher_information(
            lambda k, t, n: logit_coin(k, gain(k) * t, n), 1.0, key, **SIZES
        )

    estimate(KEY)
    assert sizes.count(10**5) == passes
    sizes.clear()
    jaxctw.replicate(gain, KEY, 2, progress=False)
    assert sizes.count(10**5) == passes


def test_vmap_over_a_value_that_the_simulator_closes_over_compiles_once(compilations):
    def estimate(gain):
        return jaxctw.fisher_information(
            lambda k, t, n: logit_coin(k, gain * t, n), 0.0, KEY, method=KL, **SIZES
        ).matrix

    for _ in range(2):
        compilations.clear()
        found = jax.vmap(estimate)(np.array([0.5, 1], "f4"))
    assert not compilations
    assert_allclose(np.ravel(found), [1 / 16, 1 / 4], rtol=0.1)
