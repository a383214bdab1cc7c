"""`KLCurvature` against the manual's page of plain JAX, on the paths that it drew itself."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxctw
from tests.simulators import KEY
from tests.test_examples import PAGES, blocks

THETA, STEP, LENGTH = np.array([0.5, -0.5]), 0.5, 3 + 16 * 200  # 3 of context, and 16 equal groups


@pytest.fixture
def page(x64, monkeypatch):
    """The page's functions, without its example, and without its change to JAX's settings."""
    names = {}
    with monkeypatch.context() as patch:
        patch.setattr(jax.config, "update", lambda *_: None)
        exec("\n".join(blocks(PAGES["algorithms.md"], "python")[:-1]), names)
    return names


def test_the_estimate_is_that_of_the_page(page):
    paths = {}

    def walk(rng, theta, length):
        weights = np.exp([0, *theta, 0])
        paths[tuple(theta.round(4))] = rng.choice(4, length, p=weights / weights.sum()).cumsum() % 4
        return paths[tuple(theta.round(4))]

    method = jaxctw.KLCurvature(STEP, entropy="sequential")
    sizes = {"alphabet_size": 4, "depth": 2, "budget": 9 * LENGTH, "path_length": LENGTH}
    simulate = jaxctw.host_simulator(walk)
    found = jaxctw.fisher_information(simulate, THETA, KEY, method=method, burn_in=0, **sizes)

    def path_at(offset):
        """The first symbol serves only the check of the depth."""
        return paths[tuple((THETA + offset).round(4))][1:]

    directions = np.asarray(jaxctw.default_directions(2))
    others = np.array([[path_at(STEP * u), path_at(-STEP * u)] for u in directions])
    curvatures = jax.jit(page["curvatures"], static_argnums=3)
    v = curvatures(path_at(0), others, STEP, "sequential")
    assert_allclose(found.matrix, page["recover"](directions, v), rtol=1e-7)
