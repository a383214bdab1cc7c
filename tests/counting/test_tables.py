import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxctw.counting import tables as scores


@pytest.mark.parametrize("d", [1, 8, 16])
def test_the_compiled_matrix_equals_numpy(d):
    """The larger shapes are miscompiled by jaxlib 0.10.2 unless sums go through `kept_sum`."""
    rng = np.random.default_rng(0)
    slopes, shifts = rng.normal(size=(2, d, 33, 64, 2)), rng.normal(size=(2, 33, 64, 2)) / 20
    occupancy, table = np.full((33, 64, 1), 1 / 64), rng.dirichlet([3, 3], (33, 64))
    shifted = (table * np.exp(shifts))[:, None]
    shifted /= shifted.sum(-1, keepdims=True)
    centred = slopes - (shifted * slopes).sum(-1, keepdims=True)
    expected = np.einsum("bkrsa,blrsa->brkl", occupancy * shifted * centred, centred)

    compiled = jax.jit(jax.vmap(scores.information, (0, None, 0, None)))
    found = compiled(slopes, np.zeros(d, bool), shifts, scores.ReferenceLaw(occupancy, table))
    assert_allclose(found, expected, atol=1e-5)
