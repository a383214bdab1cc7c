"""Everything a reader can run: the README, the docs and the notebooks."""

import inspect
import os
import re
import shlex
import subprocess
import sys
import typing
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest

import jaxctw
from jaxctw import plot

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
SLOW_PAGES = {
    "recipes.md",
    "fitting.md",
    "trees.md",
    "experiments.md",
    "designs.md",
    "guide.md",
    "studies.md",
    "devices.md",
}


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line) for line in lines if line.startswith("jaxctw ")]


def run(*arguments, folder):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("SLURM")}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_readme_prints_what_it_shows_within_the_noise(tmp_path):
    def entries(text):
        return np.array(re.findall(r"(-?[\d.]+) ± ([\d.]+)", text), float).T

    def fitted(text):
        return np.array(re.findall(r"(?:infection|recovery) +([\d.]+) +([\d.]+)", text), float).T

    def words(text):
        return re.sub(r"-?\d[\d.,]*", "", text).split()

    (tmp_path / "example.py").write_text("\n".join(blocks(PAGES["README.md"], "python")), "utf-8")
    printed, shown = run("example.py", folder=tmp_path), "".join(blocks(PAGES["README.md"], "text"))
    assert words(printed) == words(shown)
    (found, error), (expected, its_error) = entries(printed), entries(shown)
    assert len(found) == 4
    assert np.all(np.abs(found - expected) < 4 * np.hypot(error, its_error))

    (fit, error), (shown_fit, _) = fitted(printed), fitted(shown)
    assert len(fit) == 2
    assert np.all(np.abs(fit - shown_fit) < 1.5 * error)  # two fits differ by about half of it


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW_PAGES))
        for name, page in PAGES.items()
        if name != "README.md" and (blocks(page, "python") or commands(page))
    ],
)
def test_page(name, tmp_path, monkeypatch):
    """A page's Python blocks are one script. Its commands follow."""
    if name == "recipes.md":  # it checks every method's numbers, so it compiles as for a user
        monkeypatch.delenv("XLA_FLAGS")
    (tmp_path / "example.py").write_text("\n".join(blocks(PAGES[name], "python")), "utf-8")
    run("example.py", folder=tmp_path)
    for command in commands(PAGES[name]):
        run("-m", *command, folder=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore")  # Jupyter's own
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("SMALL_RUN", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    assert not any(cell.metadata for cell in notebook.cells)  # such as timestamps
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()


def test_the_list_of_public_names_is_whole_and_true():
    listed = PAGES["api.md"].read_text("utf-8")
    public = {*jaxctw.__all__, *jaxctw.sources.__all__, *plot.__all__, *jaxctw.Status.__members__}
    assert [name for name in public if not re.search(rf"`{name}\b", listed)] == []
    assert set(re.findall(r"^\| `(\w+)[(`]", listed, re.MULTILINE)) <= public


def test_public_signatures_are_typed_and_short():
    functions = [getattr(m, name) for m in (jaxctw, jaxctw.sources, plot) for name in m.__all__]
    signatures = [inspect.signature(f) for f in functions if callable(f)]
    types = [p.annotation for signature in signatures for p in signature.parameters.values()]
    assert sum(annotation in (typing.Any, "Any") for annotation in types) <= len(types) / 10
    assert max(len(str(signature)) for signature in signatures) < 600  # aliases show by name


def test_links_lead_somewhere():
    for page in PAGES.values():
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
