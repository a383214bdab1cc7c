"""Studies in real processes: one that is killed, and two that work together."""

import contextlib
import ipaddress
import os
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxctw
from tests.study import worker


@contextlib.contextmanager
def launched(*args):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, worker.__file__, *map(str, args)]
    with subprocess.Popen(command, env=environment | {"JAX_PLATFORMS": "cpu"}) as process:
        try:
            yield process
        finally:
            process.kill()


def here(replications, **options):
    return jaxctw.replicate(
        worker.walk, jax.random.key(0), replications, progress=False, **options
    )["end"]


def collectives_stay_on_loopback():
    """JAX's CPU collectives listen on the host name's address, and no public option changes it."""
    with contextlib.suppress(OSError):
        found = socket.getaddrinfo(socket.gethostname(), None)
        return all(ipaddress.ip_address(address[0]).is_loopback for *_, address in found)
    return False


def test_a_killed_study_resumes_to_the_unbroken_result(tmp_path):
    folder, deadline = tmp_path / "study", time.monotonic() + 120
    with launched(folder, 4000) as process:
        while len(list(folder.glob("part-*.npz"))) < 3:
            assert process.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.005)
    with pytest.warns(UserWarning, match="unfinished"):
        assert 12 <= len(jaxctw.load_study(folder)["end"]) < 4000
    assert_array_equal(here(4000, checkpoint=folder), here(4000))


@pytest.mark.skipif(not collectives_stay_on_loopback(), reason="would listen beyond loopback")
def test_two_processes_extend_one_study(tmp_path):
    folder = tmp_path / "study"
    here(5, checkpoint=folder)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with launched(folder, 22, port, 0) as first, launched(folder, 22, port, 1) as second:
        assert (first.wait(180), second.wait(180)) == (0, 0)
    expected = here(22)
    assert_array_equal(jaxctw.load_study(folder)["end"], expected)
    assert_array_equal([np.load(f"{folder}-{i}.npy") for i in (0, 1)], [expected, expected])
    first, second = ((tmp_path / f"study-{i}.txt").read_text() for i in (0, 1))
    assert "Process 1 stopped the study. ZeroDivisionError" in first
    assert "theta=0.5" in first
    assert second.startswith("ZeroDivisionError")
    assert not list(tmp_path.glob("study-failing/part-*"))
