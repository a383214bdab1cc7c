import jax
import numpy as np
import pytest

from jaxctw.counting.missed_memory import missed_information
from jaxctw.counting.selection import fit_tree

WINDOWS, WINDOW = 32, 1024
SIZE = WINDOWS * WINDOW
missed = jax.jit(missed_information)


def echo(rng, strength, lag):
    """Fair bits whose correlation with the one `lag` steps back is `strength`."""
    flips = rng.random((SIZE // lag + 1, lag)) < (1 - strength) / 2
    return ((np.cumsum(flips, 0) + rng.integers(2, size=(1, lag))) % 2).ravel()[:SIZE]


def change(paths, logit=0.0):
    """For the slope between two points, on the tree of depth 0, whose information is `logit²`."""
    p = 1 / (1 + np.exp(np.array([logit, -logit]) / 2))
    tables = np.stack([1 - p, p], axis=1)[:, None]
    cells = np.reshape(paths, (2, WINDOWS, WINDOW)).astype(np.int32)
    return missed(cells, tables, np.ones((2, 1), int), np.array([-1.0, 1.0]))


@pytest.mark.parametrize("lag", [1, 37, 200])
def test_memory_that_moves_with_theta_adds_its_own_information(lag):
    rng = np.random.default_rng(lag)
    found = change([echo(rng, -0.1, lag), echo(rng, 0.1, lag)])
    wrapped = 0.2 * (1 - lag / WINDOW)  # pairs that straddle two windows are lost
    assert abs(np.sqrt(found) - wrapped) < 4 * np.sqrt(2 / SIZE)


def test_weak_memory_at_every_lag_changes_the_long_run_variance():
    rng = np.random.default_rng(0)
    regimes = np.cumsum(rng.random((2, SIZE)) < 0.01, axis=1) % 2
    paths = rng.random((2, SIZE)) < 0.5 + 0.06 * (2 * regimes - 1)
    exact = 2 * 0.12**2 * 0.98 / 0.02  # twice the sum of the correlations
    assert 0.5 * exact < change(paths, 0.02) / (0.02**2 / 4) < 1.3 * exact


@pytest.mark.parametrize("rate", [0.5, 0.002])
def test_no_memory_is_found_in_coupled_independent_symbols(rate):
    rng, logit = np.random.default_rng(0), np.log(rate / (1 - rate))
    p = 1 / (1 + np.exp(-logit - np.array([-0.2, 0.2])))
    tables, weights = np.stack([1 - p, p], axis=1)[:, None], np.array([-1.0, 1.0])
    alarms = 0
    for _ in range(100):
        cells = (rng.random((1, WINDOWS, WINDOW)) < p[:, None, None]).astype(np.int32)
        alarms += missed(cells, tables, np.ones((2, 1), int), weights) > 0
    assert alarms <= 3  # 1% gives more in 2% of seeds


def test_a_trial_tells_memory_in_the_tree_from_memory_past_it():
    trial, rng = jax.jit(fit_tree, static_argnums=(0, 1)), np.random.default_rng(0)
    near, far = (trial(2, 64, echo(rng, 0.5, lag).reshape(1, 8, -1)) for lag in (3, 40))
    assert (near.missed, near.depth) == (0, 3)
    assert 0.2 < far.missed < 0.25 / (1 - 0.25)  # lag 40 alone, and with its multiples
