import os
import platform
import subprocess
import sys
import zlib

import pytest

from jaxctw.runtime import disk_cache

SCRIPT = """
import sys, jax, jaxctw
jaxctw.cache_compilations()
print(jaxctw.context_tree([0, 1, 1, 0, 1], 2, 1).log_prob())
"""


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    return tmp_path / "jaxctw"


@pytest.mark.slow
def test_a_half_written_program_is_compiled_and_kept_again(root):
    def run():
        return subprocess.check_output([sys.executable, "-W", "error", "-c", SCRIPT])

    first = run()
    path = min(root.glob("*/*-cache"))
    path.write_bytes(path.read_bytes()[:100])
    assert run() == first
    assert len(zlib.decompress(path.read_bytes())) > 100


@pytest.mark.parametrize("fault", ["mode", "owner"])
def test_a_folder_that_others_could_fill_is_not_used(root, fault, monkeypatch):
    assert disk_cache._folder().parent == root
    if fault == "mode":
        root.chmod(0o777)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: root.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="another user"):
        assert disk_cache._folder() is None


def test_hosts_that_share_a_home_share_their_programs(root, monkeypatch):
    here = disk_cache._folder()
    monkeypatch.setattr(platform, "node", lambda: "another-node")
    assert disk_cache._folder() == here
