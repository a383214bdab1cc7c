import io
import json
import re
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxctw
from jaxctw import cli
from jaxctw.cli import main
from jaxctw.runtime import disk_cache

QUICK = ["--method", "kl", "--step", "0.8", "--budget", "1e5"]


@pytest.fixture(autouse=True)
def own_home(tmp_path, monkeypatch):
    """The command's cache and its changes to `sys.path` stay inside the test."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setattr(sys, "path", [*sys.path])


def test_a_built_in_source_is_printed_beside_its_exact_value(capsys):
    assert main(["estimate", "symmetric_chain", "--theta", "-1e0", *QUICK]) == 0
    assert "Exact\n         theta\ntheta  0.19661" in capsys.readouterr().out


@pytest.mark.parametrize("source", [["coins:simulate"], ["coins.py:on_host", "--host"]])
def test_a_users_function_as_json(source, tmp_path, monkeypatch, capsys):
    (tmp_path / "coins.py").write_text(
        "import jax\n"
        "print('imported')\n"
        "simulate = lambda key, theta, n: jax.random.uniform(key, (n,)) < theta['p'] / 10\n"
        "on_host = lambda rng, theta, n: rng.random(n) < theta['p'] / 10\n"
    )
    monkeypatch.chdir(tmp_path)
    options = ["--theta", '{"p": 5}', "--alphabet-size", "2", "--depth", "1", "--json"]
    assert main(["estimate", *source, *options, *QUICK]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["names"], report["exact"]) == (["p"], None)
    assert abs(report["matrix"][0][0] - 0.04) < 5 * report["stderr"][0][0] < 0.02


@pytest.mark.slow
def test_replications_with_a_checkpoint(tmp_path):
    study = ["--replications", "6", "--checkpoint", str(tmp_path), "--json"]
    command = [sys.executable, "-m", "jaxctw", "estimate", "symmetric_chain", *QUICK, *study]
    report = json.loads(subprocess.check_output(command))
    assert_allclose(
        report["summary"]["mean"], np.mean(jaxctw.load_study(tmp_path).matrix, 0), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nothing"], "four_state_chain"),
        (["no_such_module:f"], "Cannot import"),
        (["math:f"], "nothing named"),
        (["math:sin"], "--theta"),
        (["four_state_chain", "--theta", "1,2"], "takes 3"),
        (["symmetric_chain", "--theta", "x"], "not numbers"),
        (["symmetric_chain", "--budget", "5"], "too small"),
        (["symmetric_chain", "--checkpoint", "x"], "--replications"),
        (["symmetric_chain", "--precision", "0.1", "--replications", "2"], "--budget"),
        (["symmetric_chain", "--channels", "2"], "--host"),
        (["symmetric_chain", "--seed", str(2**32)], "--seed"),
    ],
)
def test_bad_input_is_one_message(arguments, message, capsys):
    assert main(["estimate", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_a_mistyped_key(tmp_path, capsys):
    (tmp_path / "typo.py").write_text("simulate = lambda key, theta, n: theta['rate']\n")
    options = ["--theta", '{"rat": 5}', "--alphabet-size", "2", "--depth", "1", *QUICK]
    assert main(["estimate", f"{tmp_path}/typo.py:simulate", *options]) == 2
    assert re.fullmatch(r"jaxctw: error: .*'rate'.*\['rat'\].*\n", capsys.readouterr().err)


@pytest.mark.slow
def test_numbas_cache_and_the_commands_own(tmp_path):
    (tmp_path / "cached.py").write_text(
        "import numba\n"
        "@numba.njit(cache=True)\n"
        "def coin(rng, theta, n):\n"
        "    return rng.random(n) < theta / 10\n"
    )
    options = ["--host", "--dtype", "bool", "--theta", "5", "--alphabet-size", "2", "--depth", "1"]
    command = [sys.executable, "-m", "jaxctw", "estimate", f"{tmp_path}/cached.py:coin", *options]

    def programs():
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "cache").rglob("*-cache")}

    first, kept = subprocess.check_output([*command, *QUICK]), programs()
    assert subprocess.check_output([*command, *QUICK]) == first
    assert list(tmp_path.glob("__pycache__/*.nbi"))
    assert programs() == kept != {}
    disk_cache.trim(tmp_path / "cache/jaxctw", 0)
    assert not programs()


@pytest.mark.slow
def test_no_settings_and_a_precision(capsys):
    options = ["--theta", "0", "--precision", "0.1", "--json", "--no-cache"]
    assert main(["estimate", "tests.simulators:logit_coin", *options]) == 0
    report = json.loads(capsys.readouterr().out)
    lower, upper = np.ravel(report["interval"])
    assert upper - lower < 0.2 * report["matrix"][0][0]
    assert abs(report["matrix"][0][0] - 0.25) < 5 * report["stderr"][0][0]


def test_a_built_in_depth_is_only_for_trees():
    def settings(*words):
        return cli._settings(cli._parser().parse_args(["estimate", "parity_chain", *words]), 8)

    learned = settings("--method", "learned")
    assert isinstance(learned["method"], jaxctw.LearnedScore)
    assert "depth" not in learned
    assert settings()["depth"] == settings("--method", "kl")["depth"] == 8


def test_an_ascii_terminal_gets_the_result_and_its_standard_errors(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    assert (
        main(["estimate", "symmetric_chain", *QUICK, "--standard-errors", "500", "--no-cache"]) == 0
    )
    printed = sys.stdout.buffer.getvalue().decode()
    assert r"\xb1" in printed
    absolute = float(printed.split("Standard errors from 500")[1].splitlines()[2].split()[3])
    assert_allclose(absolute, (500 * 0.19661) ** -0.5, rtol=0.05)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (b"def f(:\n", "SyntaxError"),
        ("f = 'é'\n".encode("latin-1"), "UTF-8"),
        ("f = 1\n".encode("utf-16"), "UTF-8"),
        (b"\nf = undefined\n", "NameError at line 2"),
    ],
)
def test_a_model_that_does_not_load_is_bad_input(source, cause, tmp_path, capsys):
    (tmp_path / "broken.py").write_bytes(source)
    assert main(["estimate", f"{tmp_path}/broken.py:f", "--theta", "1", "--no-cache"]) == 2
    assert re.fullmatch(rf"jaxctw: error: .*{cause}.*\n", capsys.readouterr().err)
