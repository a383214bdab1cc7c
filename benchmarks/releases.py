"""Time this checkout and release 0.4 in turns, each in new processes. It needs the git history.

python -m benchmarks.releases [chain] [cached] [study] [learned] [growth]
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import report
from benchmarks.report import Table

RELEASE, ROOT, TURNS = "08b1b68", Path(__file__).parents[1], int(os.environ.get("RUNS", "3"))

# For each task of `benchmarks.release_tasks`: what it times, and the most that the ratio should be.
TASKS = {
    "chain": {"first call with no settings, on a four-state scan": 1, "second call": 1},
    "cached": {"the same first call, with the cache on disk": 1},
    "study": {"first call of a study at depth 7": 0.75, "second call": 0.6},
    "learned": {"first call with no settings, on an AR(1)": 1, "second call": 1},
    "growth": {"first call on the growth experiment": 1, "second call": 1},
}
NOISE = 1.05  # by which two runs of the same code can differ


def compare(task: str, targets: report.Targets) -> None:
    """Medians of the turns. A task that keeps a cache first runs once to fill it."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxctw"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)

        def run(package: str | Path) -> list[float]:
            settings = {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}", "XDG_CACHE_HOME": folder}
            command = [sys.executable, "-P", "-m", "benchmarks.release_tasks", task]
            return json.loads(subprocess.check_output(command, env=os.environ | settings))

        turns = [[run(folder), run(ROOT)] for _ in range(TURNS + (task == "cached"))]
    table = Table("seconds", "release 0.4", "this code", "ratio")
    rows = zip(TASKS[task].items(), *np.median(turns[-TURNS:], 0), strict=True)
    for (name, most), then, now in rows:
        met = now <= NOISE * most * then
        table.row(name, f"{then:.2f}", f"{now:.2f}", targets.judge(f"{now / then:.2f}", met))


if __name__ == "__main__":
    sections = {task: functools.partial(compare, task) for task in TASKS}
    sys.exit(report.run_sections(__doc__, sections, cpu_devices=1))
