"""How stages are pooled toward a precision. They are made up, so that their faults are known."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxctw
from jaxctw import Status
from jaxctw.base.errors import Errors
from jaxctw.estimate.pooling import pooled
from jaxctw.settings.choice import Choice
from jaxctw.settings.given import Settings
from jaxctw.settings.precision import estimate_to_precision
from tests.simulators import KEY


def stage(budget, value=1.0, status=0, depth=None, bias=0.0):
    """Its noise is `3 / sqrt(budget)`, in 32 groups."""
    rows = np.append(np.full(32, 3 / (32 * budget) ** 0.5), bias).astype("f4").reshape(-1, 1, 1)
    one, errors = np.ones(1, "f4"), Errors(rows, 0 * rows[0], rows, 32)
    arrays = value * one[None], np.linalg.norm(rows, axis=0), one, np.int32(status), one, errors
    return jaxctw.Estimate(*arrays, ("a",), budget, depth, "made up")


def run(estimate, precision, depth_for=lambda _: None):
    def choose(_, given):
        return Choice(dataclasses.replace(given, depth=depth_for(given.budget)), (), 0)

    given = Settings(10**8, *7 * [None])
    return estimate_to_precision(choose, estimate, lambda _: 1000, given, KEY, precision)


@pytest.mark.parametrize(("depth", "status"), [(1, 0), (4, Status.DEPTH_TOO_SMALL)])
def test_a_stage_that_was_superseded_or_unsound_is_left_out(depth, status):
    def estimate(_, settings):
        if settings.budget == 1000:
            return stage(1000, 0.5, status, settings.depth)
        return stage(settings.budget, depth=settings.depth)

    found = run(estimate, 0.02, lambda budget: depth if budget == 1000 else 4)
    assert_allclose(found.matrix, 1, rtol=1e-6)
    assert not found.status


def test_a_fault_of_the_largest_stage_is_reported():
    def estimate(_, settings):
        return stage(settings.budget, 1.0, Status.DEPTH_TOO_SMALL * (settings.budget > 1000), 1)

    assert run(estimate, 0.02).status == Status.DEPTH_TOO_SMALL


def test_pooling_shrinks_noise_and_not_bias():
    found = pooled(4 * [stage(10_000, bias=0.04)])
    assert_allclose(found.stderr, np.hypot(0.03 / 2, 0.04), rtol=1e-5)
