"""Every case of `benchmarks.fit_traps`, with one key."""

import re

import pytest

from benchmarks import fit_traps

TRAPS = fit_traps.SEARCH | fit_traps.DATA
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", TRAPS)
def test_the_exact_estimate_is_found(name):
    fit = TRAPS[name].fit(0)
    assert fit.converged, fit
    assert TRAPS[name].distance(fit) < 1.5, fit
    assert all(0.7 < ratio < 1.5 for ratio in TRAPS[name].error_ratios(fit)), fit


@pytest.mark.parametrize("name", fit_traps.CLAIMS)
def test_the_cause_is_named(name):
    fit, pattern = fit_traps.CLAIMS[name]
    assert re.search(pattern, fit_traps.said(fit, 0))
