import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxctw
from tests.decisions.test_labels import estimate_of

MATRIX = np.array([[4e6, 1e3], [1e3, 1.0]])
START, BEST = {"b": jnp.array(3.0), "a": jnp.array(0.002)}, np.array([0.001, -1.0])


def loss(theta):
    gap = jnp.stack([theta["a"], theta["b"]]) - BEST
    return gap @ MATRIX @ gap / 2


def stepped(information, damping=0.0):
    optimizer = optax.chain(jaxctw.natural_gradient(damping), optax.sgd(1.0))
    gradient, state = jax.grad(loss)(START), optimizer.init(START)
    updates, _ = optimizer.update(gradient, state, START, information=information)
    return optax.apply_updates(START, updates)


class TestPlainAndJitted(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_one_step_reaches_the_minimum_of_a_quadratic_in_any_units(self):
        turned = estimate_of(MATRIX[::-1, ::-1], ("b", "a"))
        for information in (MATRIX, estimate_of(MATRIX), turned):
            found = self.variant(stepped)(information)
            chex.assert_trees_all_close(found, dict(zip("ab", BEST, strict=True)), rtol=1e-4)

    @chex.variants(with_jit=True, without_jit=True)
    def test_damping_raises_the_diagonal_of_a_singular_matrix(self):
        singular, gradient = np.array([[1.0, 2], [2, 4]]), jnp.array([1.0, -1])
        update = self.variant(jaxctw.natural_gradient(0.1).update)
        found, _ = update(gradient, optax.EmptyState(), information=singular)
        expected = np.linalg.solve([[1.1, 2], [2, 4.4]], gradient)
        chex.assert_trees_all_close(found, expected, rtol=1e-4)


def test_a_frame_is_matched_by_name():
    frame = pd.DataFrame(MATRIX[::-1, ::-1], ["b", "a"], ["b", "a"])
    chex.assert_trees_all_close(stepped(frame), stepped(MATRIX))


def test_information_that_cannot_be_used_is_refused_or_gives_nan():
    with pytest.raises(ValueError, match="shaped like theta"):
        stepped(np.eye(3))
    with pytest.raises(ValueError, match="cannot be told from zero"):
        stepped(np.diag([1.0, 0]), damping=0.1)
    assert np.isnan(jax.jit(stepped)(np.nan * MATRIX)["a"])


def test_a_guard_after_it_skips_a_step_whose_information_is_nan():
    guarded = optax.apply_if_finite(optax.sgd(1.0, momentum=0.5), max_consecutive_errors=3)
    optimizer, gradient = optax.chain(jaxctw.natural_gradient(0), guarded), jnp.ones(2)
    update = jax.jit(optimizer.update)
    skipped, state = update(gradient, optimizer.init(gradient), information=np.nan * np.eye(2))
    assert skipped.tolist() == [0, 0]
    assert update(gradient, state, information=2 * np.eye(2))[0].tolist() == pytest.approx(
        [-0.5] * 2
    )
