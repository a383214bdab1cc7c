"""One list of calls goes through JAX's transformations."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import jaxctw
from tests.oracles import assert_within_errors
from tests.simulators import CHAIN, KEY, KL, SIZES, chain_information


def trees(key, theta):
    path = CHAIN(key, theta, 400)
    tree = jaxctw.context_tree(path, 2, 3).update(path[:50])
    rate = jaxctw.kl_rate(path, path[::2], 2, 2, "sequential")
    return (
        tree.log_prob(whole_block=True),
        tree.score(path),
        jaxctw.sequential_predict(path, 2, 3),
        rate,
    )


def decisions(key, theta):
    curvatures = theta + jnp.array([1.0, 2, 4, 1])
    matrix = jaxctw.recover(
        jaxctw.default_directions(2), curvatures, jaxctw.ConstrainedFit(anchor=1.0)
    )
    return matrix, jaxctw.cramer_rao(jaxctw.add_prior(matrix, 1.0, 2), 2)


def samples(key, theta):
    offsets = np.array([0, -1, 1.0])
    paths = jax.vmap(lambda k, x: CHAIN(k, theta + x, 5000))(jax.random.split(key, 3), offsets)
    return jaxctw.fisher_from_samples(
        paths[0], paths[1:], offsets[1:], alphabet_size=2, depth=1
    ).matrix


def score_regression(key, theta):
    return jaxctw.fisher_information(CHAIN, theta, key, **SIZES)


def kl_curvature(key, theta):
    return jaxctw.fisher_information(CHAIN, theta, key, method=KL, **SIZES)


each_call = pytest.mark.parametrize(
    "call", [trees, decisions, samples, score_regression, kl_curvature]
)


@pytest.mark.slow
@each_call
def test_vmap_in_scan_in_shard_map_in_jit(call):
    def on_device(keys, thetas):
        return jax.lax.map(lambda batch: jax.vmap(call)(*batch), (keys, thetas))

    rows = PartitionSpec("rows")
    sharded = jax.shard_map(
        on_device, mesh=Mesh(jax.devices(), "rows"), in_specs=rows, out_specs=rows
    )
    keys, thetas = jax.random.split(KEY, (4, 2)), np.linspace(0.25, 2, 8, dtype="f4").reshape(4, 2)
    last = jax.tree.map(lambda x: np.asarray(x)[3, 1], jax.jit(sharded)(keys, thetas))
    chex.assert_trees_all_close(last, call(keys[3, 1], 2.0), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("method", [jaxctw.ScoreRegression(), jaxctw.LearnedScore()])
def test_only_a_value_that_the_simulator_closes_over_need_vary_over_a_mesh(method):
    def on_device(shift):
        def coin(key, theta, length):
            return jax.random.bernoulli(key, jax.nn.sigmoid(theta + shift[0]), (length,))

        found = jaxctw.fisher_information(coin, 1.0, KEY, depth=1, budget=1e5, method=method)
        return found.matrix

    rows = PartitionSpec("rows")
    sharded = jax.shard_map(
        on_device, mesh=Mesh(jax.devices(), "rows"), in_specs=rows, out_specs=rows
    )
    assert jax.eval_shape(sharded, np.zeros(2, "f4")).shape == (2, 1)


@each_call
def test_lowers_for_accelerators(call, accelerator):
    exported = jax.export.export(jax.jit(call), platforms=["cuda", "tpu"])(KEY, 1.0)
    products = [
        line for line in exported.mlir_module().splitlines() if "stablehlo.dot_general" in line
    ]
    if call is not decisions:  # on a CPU, `stored` is a scatter
        assert "stablehlo.optimization_barrier" in exported.mlir_module()
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("call", [score_regression, kl_curvature])
def test_double_precision(call, x64):
    estimate = call(KEY, 1.0)
    assert estimate.matrix.dtype == np.float64
    assert_within_errors(estimate, chain_information(1.0))


def test_a_derivative_is_refused_rather_than_zero():
    with pytest.raises(TypeError, match="stop_gradient"):
        jax.grad(lambda theta: kl_curvature(KEY, theta).matrix.sum())(1.0)


@pytest.mark.slow
def test_a_batch_of_estimates_makes_no_batched_lapack_call():
    """Such a call can hang when every core runs a device."""
    method = jaxctw.KLCurvature(0.3, recovery=jaxctw.ConstrainedFit(weighting="full"))

    def estimate(key, theta):
        source = jaxctw.sources.four_state_chain()
        return jaxctw.fisher_information(source, theta, key, depth=1, method=method)

    lowered = jax.jit(jax.vmap(estimate)).lower(jax.random.split(KEY, 7), np.zeros((7, 3)))
    calls = [line for line in lowered.compile().as_text().splitlines() if '"lapack_' in line]
    shapes = [re.search(r"f32\[([0-9,]+)\]", call)[1] for call in calls]
    assert {len(shape.split(",")) for shape in shapes} == {2}
