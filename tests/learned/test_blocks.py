"""Sums over stretches of time, against NumPy's."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxctw.learned.predictor.blocks import block_products, block_sums


@pytest.mark.parametrize("width", [1, 7, 25, 40])
def test_sums_and_products_are_over_each_stretch_and_the_last_may_be_short(width):
    first, second = np.split(np.random.default_rng(0).normal(size=(5, 50, 3)).astype("f"), [2])
    starts, products = np.arange(0, 50, width), (first[:, None] * second[None]).reshape(6, 50, 3)
    assert_allclose(block_sums(first, width), np.add.reduceat(first, starts, 1), atol=1e-5)
    found = block_products(jnp.asarray(first), jnp.asarray(second), width)
    assert_allclose(found, np.add.reduceat(products, starts, 1), atol=1e-5)
