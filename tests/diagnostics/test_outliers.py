"""Readings that a simulator could hardly have made are marked, and its own are not."""

import numpy as np
import pytest

from jaxctw.diagnostics.outliers import impossible_readings

LAWS = {
    "normal": lambda rng, shape: rng.normal(170, 8, shape),
    "counts": lambda rng, shape: rng.poisson(3, shape),
    "rare counts": lambda rng, shape: rng.poisson(0.002, shape),
    "lognormal": lambda rng, shape: rng.lognormal(0, 1.5, shape),
    "cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "dying out": lambda rng, shape: np.cumprod(rng.poisson(1, shape), 1),
    "with gaps": lambda rng, shape: np.where(rng.random(shape) < 0.5, np.nan, rng.random(shape)),
    "constant": lambda rng, shape: np.full(shape, 0.1),
}


def samples(name, rng):
    return (LAWS[name](rng, (count, 5, 2)).astype(float) for count in (30, 1500))


@pytest.mark.parametrize(
    ("name", "reading"),
    [
        ("normal", 0),
        ("normal", 999),
        ("counts", -999),
        ("counts", -1),
        ("counts", 99),
        ("counts", 2.5),
        ("rare counts", 9),
        ("lognormal", -1),
        ("with gaps", 9),
        ("constant", 0.2),
    ],
)
def test_a_marker_is_found_at_its_place(name, reading):
    observed, simulated = samples(name, np.random.default_rng(0))
    observed[7, 3, 1] = reading
    assert np.argwhere(impossible_readings(observed, simulated)).tolist() == [[7, 3, 1]]


@pytest.mark.parametrize("name", LAWS)
def test_a_simulators_own_readings_are_seldom_marked(name):
    rng = np.random.default_rng(1)
    alarms = sum(impossible_readings(*samples(name, rng)).any() for _ in range(150))
    assert alarms <= 3  # at a rate of 0.2%, more has a chance of 3e-4
