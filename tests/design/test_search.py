"""The search, on a response whose best doses are known. Its cases share one size."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxctw
from jaxctw.design.space import Space
from jaxctw.runtime.progress import reporting_to
from tests.simulators import KEY

THETA, START, RUNS = {"level": 0.0, "slope": 1.0}, {"doses": [4.0, 4.0], "size": 30.0}, 1.2e5
LIMITS = {"doses": -5, "size": 30}, {"doses": 5, "size": 30}
DOSES = []


def respond(rng, theta, design, steps):
    DOSES.append(design["doses"])
    chances = 1 / (1 + np.exp(-theta["level"] - theta["slope"] * design["doses"]))
    return rng.binomial(int(design["size"]), chances)


def exact(doses):
    rows = np.stack([np.ones(2), doses])
    return 30 * rows / (2 + 2 * np.cosh(doses)) @ rows.T


def search(**options):
    host = jaxctw.host_simulator(respond, dtype=int)
    options = {"runs": RUNS, "progress": False} | options
    return jaxctw.optimize_design(host, THETA, START, KEY, LIMITS, steps=2, **options)


def test_it_leaves_a_singular_start_within_its_limits_and_its_budget_and_compiles_once():
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, _, fun_name="", **__: compiled.append(fun_name * ("backend_compile" in name))
    )
    DOSES.clear()
    best = search()
    found, optimum = (
        np.linalg.det(exact(x)) ** 0.5 for x in (best.design["doses"], np.array([-1.5434, 1.5434]))
    )
    assert found > 0.85 * optimum  # each of its trials is good to about a sixth
    assert best.design["size"] == 30
    assert np.abs(DOSES).max() <= 5
    assert 0.9 * RUNS < len(DOSES) == best.runs <= RUNS
    assert best.gain_interval[0] > 3
    assert np.all(
        abs(best.information.matrix - exact(best.design["doses"])) < 4 * best.information.stderr
    )
    assert compiled.count("jit(simulate_batch)") == 1
    assert "doses[1]" in repr(best)


@pytest.mark.slow
def test_an_interrupt_keeps_the_best_so_far():
    done = []

    def interrupt(work):
        done.append(work)
        if sum(done[:-1]) < 0.15 * RUNS <= sum(done):
            raise KeyboardInterrupt

    with reporting_to(interrupt), pytest.warns(UserWarning, match="interrupted"):
        best = search()
    assert best.runs < 0.25 * RUNS
    assert np.linalg.det(exact(best.design["doses"])) > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 1000}, "at least"),
        ({"of": "slop"}, "no parameter"),
        ({"kind": "G"}, "kind"),
        ({"alternatives": THETA}, "a list"),
        ({"alternatives": [THETA | {"slope": -1}], "bounds": (-0.5, None)}, "inside bounds"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        search(**options)


@pytest.mark.parametrize("limits", [(2, 3), (0, np.inf), (0, None), (0,), ([0, 0, 0], 3), (1, 1)])
def test_bad_limits(limits):
    with pytest.raises(ValueError, match="limit"):
        Space([1.0, 1.0], limits)


@given(st.floats(-50, 50), st.floats(0.01, 1e4), st.floats(-1, 2))
def test_every_point_gives_a_design_inside_the_limits_and_the_corners_reach_them(
    lower, width, place
):
    lower, upper = round(lower, 2), round(lower + width, 2)
    space = Space(3 * [lower], (lower, upper))
    design = space.vector(np.array([0, place, 1]))
    assert lower == design[0] <= design[1] <= design[2] == pytest.approx(upper)
    assert design.max() <= upper


@pytest.mark.slow
def test_the_search_fills_what_is_not_yet_known():
    """With the level known, the slope alone is best seen at doses of ±2.4, and not at ±1.5."""
    known = np.diag([1e6, 0])
    best = search(known=known, n=5)
    assert exact(best.design["doses"])[1, 1] > 0.92 * exact(np.array([2.4, 2.4]))[1, 1]
    with pytest.raises(ValueError, match="known is over 3 parameters"):
        search(known=np.eye(3), n=5)
