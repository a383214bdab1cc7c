"""Long plain calls run in short steps, which report progress and let an interrupt through."""

import sys
import time

import pytest

import jaxctw
from jaxctw.runtime import progress
from tests.simulators import CHAIN, KEY, SIZES


def test_a_bar_appears_only_after_a_delay_and_only_if_wanted(monkeypatch, capsys):
    def shown(delay, **options):
        monkeypatch.setattr(progress, "_QUIET_SECONDS", delay)
        jaxctw.fisher_information(CHAIN, 1.0, KEY, **SIZES, **options)
        return "/100k" in capsys.readouterr().err

    assert shown(0)
    assert not shown(0, progress=False)
    assert not shown(1e6)


@pytest.mark.slow
def test_an_interrupt_stops_a_huge_run_at_the_next_step():
    done = []

    def interrupt(work):
        done.append(work)
        if sum(done) > 2e7:
            raise KeyboardInterrupt

    with progress.reporting_to(interrupt), pytest.raises(KeyboardInterrupt):
        jaxctw.fisher_information(CHAIN, 1.0, KEY, depth=1, budget=5e9, progress=False)
    assert max(done) <= 2**23


def test_output_to_a_file_is_updated_seldom(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with progress.progress_bar(total=5) as bar:
        for _ in range(5):
            time.sleep(0.11)  # longer than a terminal's interval
            bar.update()
    assert capsys.readouterr().err.count("\r") == 2
