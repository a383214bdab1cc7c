"""Settings for every test and docstring example: strict broadcasting, two devices, fixed seeds."""

import atexit
import contextlib
import gc
import os
import tempfile
from unittest import mock

import hypothesis
import jax
import pytest

from jaxctw.runtime import devices, workarounds

os.environ["MPLBACKEND"] = "Agg"
_cache = tempfile.TemporaryDirectory()  # the command must not write to the user's own
atexit.register(_cache.cleanup)
os.environ["XDG_CACHE_HOME"] = _cache.name
# Compiling is most of the tests' time. The first flag lightens LLVM's part. The second, which later
# releases lack, takes a third off the rest. The recipes check the numbers without either.
_light = ["--xla_backend_optimization_level=1"]
if jax.__version_info__ < (0, 11):
    _light.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*_light, os.environ.get("XLA_FLAGS", "")])
gc.set_threshold(100_000)  # tracing makes many objects that last, and each collection visits them
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 2)
if not hasattr(jax, "enable_x64"):  # for `make test-oldest`
    from jax.experimental import enable_x64

    jax.enable_x64 = enable_x64

_on_accelerator = jax.make_user_context()
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _room_for_programs():
    """JAX keeps the tests' own programs for ever, and a long run would abort for want of maps."""
    if devices.is_short_of_maps():
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


_compilations = []


def _listen(name, seconds, **_):
    if name.endswith("backend_compile_duration"):
        _compilations.append(name)


jax.monitoring.register_event_duration_secs_listener(_listen)


@pytest.fixture
def compilations():
    """The list of JAX's compilations during a test."""
    _compilations.clear()
    return _compilations


@contextlib.contextmanager
def _mock_accelerator():
    """The library takes an accelerator's branches, and JAX reuses no trace of the CPU's."""
    with pytest.MonkeyPatch.context() as patch, _on_accelerator(True):
        patch.setattr(jax, "default_backend", lambda: "gpu")
        patch.setattr(devices, "_bytes_of", lambda _: 16 * 2**30)
        yield


@pytest.fixture
def accelerator():
    with _mock_accelerator():
        yield


def pytest_addoption(parser):
    parser.addoption("--mock-accelerator", action="store_true", help="for every test")


@pytest.fixture(scope="session", autouse=True)
def _chosen_device(request):
    """The programs still run on a CPU, where a batch of factorizations can hang."""
    with contextlib.ExitStack() as stack:
        if request.config.getoption("--mock-accelerator"):
            stack.enter_context(_mock_accelerator())
            stack.enter_context(mock.patch.object(workarounds, "on_cpu", return_value=True))
        yield
