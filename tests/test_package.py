import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import jaxctw

PACKAGE = Path(jaxctw.__file__).parent
ROWS = [
    "base",
    "runtime",
    "data",
    "simulate",
    "estimate",
    "steps",
    "diagnostics",
    "ctw",
    "recovery",
    "counting",
    "curvature",
    "regression",
    "learned",
    "settings",
    "fisher",
    "experiment",
    "decisions",
    "summary",
    "design",
    "fitting",
    "fit",
    "comparison",
    "study",
    "sources",
]
COUNTS = {"ctw", "counting", "curvature", "regression"}
KNOWS_NOTHING_OF = {
    "ctw": {"simulate", "estimate", "steps", "diagnostics"},
    "recovery": {"simulate", "estimate", "steps", "diagnostics", "ctw"},
    "regression": {"curvature", "recovery"},
    "learned": COUNTS | {"recovery"},
    "decisions": COUNTS | {"steps", "learned", "settings", "fisher", "experiment"},
    "summary": COUNTS | {"steps", "learned", "settings", "fisher", "experiment"},
    "design": COUNTS | {"recovery", "settings", "fisher"},
    "study": set(ROWS[2:]) - {"study"},
}
DISPLAY = {"__init__", "__main__", "cli", "plot"}


def modules():
    """Each module's place in the package, and those of the modules that it imports."""
    for path in PACKAGE.rglob("*.py"):
        imported = []
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                imported += [f"{node.module}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Import):
                imported += [alias.name for alias in node.names]
        assert not any(name.startswith("jax._src") for name in imported), path
        own = [name.split(".")[1:] for name in imported if name.split(".")[0] == "jaxctw"]
        yield path.relative_to(PACKAGE).with_suffix("").parts, own


def test_imports_run_one_way():
    for (folder, *_), imported in modules():
        if folder not in DISPLAY:
            allowed = set(ROWS[: ROWS.index(folder) + 1]) - KNOWS_NOTHING_OF.get(folder, set())
            assert {name[0] for name in imported} <= allowed, folder


def test_no_modules_import_one_another_in_a_circle():
    graph = dict(modules())
    for place, imported in graph.items():
        prefixes = {tuple(name[:k]) for name in imported for k in range(len(name) + 1)}
        graph[place] = prefixes & graph.keys()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_importing_changes_no_setting_and_starts_no_backend():
    code = (
        "import jax, sys; before = dict(jax.config.values); import jaxctw;"
        "assert before.items() <= jax.config.values.items();"
        "assert 'matplotlib' not in sys.modules;"
        "jax.config.update('jax_num_cpu_devices', 3); print(jax.device_count('cpu'))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "3"
