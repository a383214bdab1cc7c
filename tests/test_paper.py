import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_quick_reproduction_draws_every_figure(tmp_path):
    command = [sys.executable, "-m", "benchmarks.paper", "--quick", "--figures", tmp_path]
    # At this size, compiling is nearly all the time.
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    table = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    assert "| 153, 612, 3825, 15300 | 153, 612, 3825, 15300 |" in table
    assert "nan" not in table
    shown = re.findall(r"\(figures/(.+?)\)", (ROOT / "docs" / "paper.md").read_text("utf-8"))
    assert {path.name for path in tmp_path.iterdir()} == set(shown)
