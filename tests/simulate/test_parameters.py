"""`theta` as the user wrote it, and values that go with its entries."""

import collections
import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxctw
from jaxctw.runtime.callbacks import raising_host_errors
from jaxctw.simulate.parameters import flatten, flatten_bounds
from jaxctw.simulate.simulator import Simulator
from tests.simulators import KEY

THETA = {"stay": 0.1, "enter": 0.6}
Box = collections.namedtuple("Box", "inside")


def path(simulate, theta):
    point, layout = flatten(theta)
    with raising_host_errors():
        program, constants, *_ = Simulator(simulate, layout, KEY).traced(2)
        return jax.block_until_ready(program(constants, KEY, point)[0])


@given(st.permutations("abcd"), st.permutations("xyz"))
def test_nested_dicts_come_back_as_written(outer, inner):
    theta = {k: Box({j: np.float32(ord(k) * ord(j)) for j in inner}) for k in outer}
    vector, layout = flatten(theta)
    assert repr(jax.tree.map(float, theta)) == repr(jax.tree.map(float, layout.unflatten(vector)))
    assert [(k, *v.inside) for k, v in layout.unflatten(vector).items()] == [
        (k, *inner) for k in outer
    ]
    assert layout.written_names == tuple(f"{k}.inside.{j}" for k in outer for j in inner)
    assert layout.names == tuple(sorted(layout.written_names))


@pytest.mark.parametrize(
    "simulate",
    [
        lambda key, theta, n: jnp.stack(list(theta.values())),
        jaxctw.host_simulator(lambda rng, theta, n: np.array(list(theta.values())), dtype=float),
    ],
    ids=["jax", "host"],
)
def test_the_simulator_gets_the_users_order(simulate):
    assert_allclose(path(simulate, THETA), [0.1, 0.6], rtol=1e-6)
    assert_allclose(path(simulate, dict(sorted(THETA.items()))), [0.6, 0.1], rtol=1e-6)
    for over in ([THETA], {name: [value] for name, value in THETA.items()}):
        study = jaxctw.replicate(lambda _, x: path(simulate, x), KEY, 1, over, progress=False)
        assert_allclose(study[0, 0], [0.1, 0.6], rtol=1e-6)


def test_bounds_by_name_and_bare():
    vector, layout = flatten(THETA)
    lower, upper = flatten_bounds(({"stay": 0, "enter": None}, [1, 1]), vector, layout)
    assert (lower.tolist(), upper.tolist()) == ([-np.inf, 0], [1, 1])
    with pytest.warns(UserWarning, match=r"\['enter', 'stay'\].*\['stay', 'enter'\]"):
        flatten_bounds((0, [1, 2]), vector, layout)


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda key, theta, n: jnp.zeros(theta["size"]), r"integers at \['size'\].*partial"),
        (lambda key, theta, n: theta["sise"], r"'sise'.*\['size', 'p'\]"),
        (jaxctw.host_simulator(lambda rng, theta, n: np.zeros(theta["size"])), "partial"),
        (jaxctw.host_simulator(lambda rng, theta, n: np.array([0, np.nan])), "bounds="),
    ],
)
def test_errors_say_what_to_do(simulate, message):
    with pytest.raises((TypeError, KeyError, ValueError), match=message):
        path(simulate, {"size": 2, "p": 0.5})


@pytest.fixture(scope="module")
def estimate():
    """The information `diag(100, 4)` about `(enter, stay)`, after a pass through `jit`."""
    stored = jaxctw.load_study(Path(__file__).parents[1] / "data/study-v1")
    one = jax.tree.map(lambda leaf: leaf[0, 0], stored)
    changes = {"matrix": jnp.diag(jnp.array([100.0, 4.0])), "names": flatten(THETA)[1].labels}
    return jax.jit(lambda: dataclasses.replace(one, **changes))()


def test_tolerances_by_name(estimate):
    tolerance = {"stay": 0.1, "enter": 0.001}
    assert jaxctw.sample_size(estimate, tolerance) == 10_000  # 1 / (100 * 0.001²)
    assert jaxctw.sample_size(estimate, pd.Series(tolerance)) == 10_000
    assert jaxctw.sample_size(estimate.matrix, tolerance, theta=THETA) == 10_000
    assert jax.jit(lambda t: jaxctw.sample_size(estimate, t))(tolerance) == 10_000
    low, high = jaxctw.sample_size_interval(estimate, tolerance)
    assert low <= 10_000 <= high
    assert jaxctw.sample_size(jaxctw.marginalize(estimate, "enter"), {"stay": 0.1}) == 25

    def quantity(theta):
        stay, enter = theta.values()
        return {"twice": 2 * stay, "sum": [stay + enter]}

    assert jaxctw.sample_size(estimate, {"twice": 0.01, "sum": 1}, quantity, THETA) == 10_000


def test_priors_by_name(estimate):
    with_prior = jaxctw.add_prior(estimate, {"stay": 0.01, "enter": np.inf}, 10)
    assert_allclose(with_prior.matrix, np.diag([100, 14]), rtol=1e-6)


def test_a_bare_list_is_warned_of_where_the_order_matters(estimate):
    assert jaxctw.sample_size(estimate, [0.1, 0.1]) == 25
    with pytest.warns(UserWarning, match="matrix's order"):
        assert jaxctw.sample_size(estimate, [0.1, 0.001]) == 250_000
    for covariance in ([1.0, 2.0], np.diag([1.0, 2.0])):
        with pytest.warns(UserWarning, match="matrix's order"):
            jaxctw.add_prior(estimate, covariance, 10)
    with pytest.warns(UserWarning, match="no names"):
        jaxctw.sample_size(estimate.matrix, {"stay": 0.1, "enter": 0.001})


def test_a_mistyped_name(estimate):
    with pytest.raises(ValueError, match=r"lacks \['enter'\] and has \['entre'\]"):
        jaxctw.sample_size(estimate, {"stay": 0.1, "entre": 0.1})


def test_decisions_make_no_nan(estimate):
    with jax.debug_nans():
        for information in (estimate, np.array([[2.0, 1.0], [1.0, 1.0]])):
            jaxctw.cramer_rao(information, 10)
            jaxctw.sample_size(information, 0.1)
            jaxctw.marginalize(information, 0)
            jaxctw.add_prior(information, np.inf, 10)
        jaxctw.sample_size_interval(estimate, 0.1)
        jaxctw.reparameterize(estimate, lambda phi: phi / 2, 2 * estimate.theta)
        assert [jaxctw.design_criterion(np.ones((2, 2)), kind) for kind in "ADE"] == [0, 0, 0]


def test_bounds_may_be_mapped_from_a_model_with_frozen_fields():
    theta = {"frozen": None, "layer": Box({"gain": np.ones(2), "shift": None})}
    vector, layout = flatten(theta)
    bounds = jax.tree.map(lambda x: x - 1, theta), jax.tree.map(lambda _: None, theta)
    assert np.ravel(flatten_bounds(bounds, vector, layout)).tolist() == [0, 0, np.inf, np.inf]


@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        (((-1, 0.5), (0.2, 3)), [-1, 0.5], [0.2, 3]),
        ([(-1, 2), (0.5, None)], [-1, 0.5], [2, np.inf]),
        (np.array([[-1, 2], [-2, 3]]), [-1, -2], [2, 3]),
        ([[-1, -2], [2, 3]], [-1, -2], [2, 3]),
        ([-1, 3], [-1, -1], [3, 3]),
    ],
)
def test_bounds_that_can_be_read_in_only_one_way(bounds, lower, upper):
    theta = [0.0, 1.5] if isinstance(bounds, list) else [0.0, 1.0]
    assert_allclose(flatten_bounds(bounds, *flatten(theta)), [lower, upper])


@pytest.mark.parametrize("form", [list, np.array])
def test_bounds_that_can_be_read_in_two_ways_are_refused_with_both_spellings(form):
    with pytest.raises(
        ValueError, match=r"\(\[-1.0, 0.5\], \[0.2, 3.0\]\).*\(\[-1.0, 0.2\], \[0.5, 3"
    ):
        flatten_bounds(form([(-1, 0.5), (0.2, 3)]), *flatten([0.0, 1.0]))


def test_a_pair_for_each_of_three_parameters_and_a_labelled_side():
    assert_allclose(flatten_bounds([(0, 2), (None, 3), (0, 4)], *flatten([1, 1, 1]))[1], [2, 3, 4])
    upper = pd.Series({"stay": 0.2, "enter": 0.7})
    assert_allclose(flatten_bounds((0, upper), *flatten(THETA))[1], [0.7, 0.2])
