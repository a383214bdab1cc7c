"""`LearnedScore` against closed forms. Cases of one kind and size share their compiled programs."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import jaxctw
from benchmarks.simulators.reading_cases import READINGS
from jaxctw import LearnedScore, Status
from jaxctw.learned.plan import plan_rate
from jaxctw.simulate.readout import Readout
from tests.oracles import largest_array
from tests.simulators import KEY

BUDGET = 1_000_000


def learned(simulate, theta, key=KEY, **options):
    options = {"budget": BUDGET, "method": LearnedScore(), "progress": False} | options
    return jaxctw.fisher_information(simulate, theta, key, **options)


def assert_right(estimate, truth, error=0.11):
    """Within the 99.9% interval and 3.5 standard errors, each of which is under `error`."""
    lower, upper = estimate.interval(0.999)
    assert np.all((lower <= truth) & (truth <= upper)), (estimate, truth)
    assert np.all(np.diag(abs(estimate.matrix - truth) < 3.5 * estimate.stderr)), (estimate, truth)
    assert np.all(np.diag(estimate.stderr) < error * np.diag(truth)), estimate
    assert not estimate.status & ~Status.UNLEARNED, estimate


def autoregression(key, theta, length):
    """About 300 ± 20, for a spread of 12 and a coefficient of 0.8."""
    shocks = theta[0] * jax.random.normal(key, (length + 50,))
    return 300 + jax.lax.scan(lambda x, e: (theta[1] * x + e,) * 2, 0.0, shocks)[1][50:]


def cauchy(key, theta, length):
    return theta[0] + theta[1] * jax.random.cauchy(key, (length,))


def showers(key, theta, length):
    """Zero, or with probability `theta[0]` an exponential amount of mean `theta[1]`."""
    return theta[1] * jnp.maximum(
        jnp.log(theta[0] / jax.random.uniform(key, (length,), minval=1e-9)), 0
    )


AUTOREGRESSION = np.diag([2 / 12**2, 1 / (1 - 0.8**2)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "theta", "truth"),
    [
        (autoregression, [12, 0.8], AUTOREGRESSION),
        (cauchy, [0, 0.01], np.eye(2) / (2 * 0.01**2)),
        (showers, [0.3, 5], np.diag([1 / 0.21, 0.3 / 25])),
    ],
    ids=["units", "heavy tails", "an atom"],
)
def test_real_values(simulate, theta, truth):
    assert_right(learned(simulate, theta), truth)


@pytest.mark.parametrize(
    "name",
    [
        *["censored", "cut off", "sentinels", "levels"],
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("mostly zero", "twelve lags")),
    ],
)
def test_awkward_readings(name):
    case = READINGS[name]
    budget, error = (BUDGET, 0.11) if len(case.theta) == 2 else (2e6, 0.2)
    assert_right(learned(case.simulate, case.theta, budget=budget), case.truth(), error)


@pytest.mark.slow
def test_a_larger_budget_compiles_nothing(compilations):
    def estimate(budget):
        return jaxctw.fisher_information(cauchy, [0.0, 1.0], KEY, budget=budget)

    smaller = estimate(1e6)
    compilations.clear()
    assert estimate(1.3e6).symbols > 1.25 * smaller.symbols
    assert not compilations


@pytest.mark.slow
def test_steps_that_are_given_are_kept():
    estimate = learned(autoregression, [12, 0.8], method=LearnedScore([0.75, 0.03125]))
    assert estimate.steps.tolist() == [0.75, 0.03125]
    assert_right(estimate, AUTOREGRESSION)


@pytest.mark.slow
def test_an_easy_process_is_sharp_and_unflagged():
    """The features that it needs leave an error of about 3% in each entry, and all of them 8%."""
    keys = jax.random.split(KEY, 4)
    found = [learned(autoregression, [12, 0.8], key) for key in keys]
    errors = np.array([np.diag(x.matrix) / np.diag(AUTOREGRESSION) - 1 for x in found])
    assert np.sqrt(np.mean(errors**2)) < 0.035 * (1 + 3 / 16**0.5)  # eight squares, three errors
    assert not any(x.status for x in found)


@pytest.mark.slow
def test_a_precision_is_reached():
    estimate = learned(autoregression, [12, 0.8], budget=1e7, precision=0.12)
    lower, upper = (np.diag(x) / np.diag(estimate.matrix) for x in estimate.interval())
    assert np.all((lower >= 0.88) & (upper <= 1.12))
    assert estimate.symbols < 4e6
    assert_right(estimate, AUTOREGRESSION)


def test_a_host_simulator_is_called_inside_bounds_and_within_the_budget():
    calls = []

    def normal(rng, theta, length):
        calls.append((*theta, length))
        return rng.normal(*theta, length)

    simulate = jaxctw.host_simulator(normal, dtype=float)
    estimate = learned(simulate, [1, 2], bounds=([1, 1.9], [5, 2.4]))
    mean, spread, lengths = np.array(calls).T
    assert 0.97 * BUDGET < lengths.sum() == estimate.symbols <= BUDGET
    assert mean.min() >= 1
    assert 1.9 <= spread.min() < spread.max() <= 2.4
    assert_right(estimate, np.diag([1 / 4, 2 / 4]))


@pytest.mark.slow
def test_symbols_with_one_distant_lag():
    """Each symbol repeats the one 150 steps back, with a probability that depends on that one."""

    def echo(key, theta, length):
        draws = jax.random.uniform(key, (length // 150 + 20, 150))
        chances = jax.nn.sigmoid(theta)
        rows = jax.lax.scan(lambda x, u: (u < chances[x * 1],) * 2, draws[0] < 0.5, draws[1:])[1]
        return rows.ravel()[-length:]

    p = expit([-1, 0.5])
    shares = np.array([1 - p[1], p[0]]) / (1 - p[1] + p[0])
    assert_right(learned(echo, [-1, 0.5], budget=2e6), np.diag(shares * p * (1 - p)))


@pytest.mark.slow
def test_counts_on_two_channels_that_depend_on_each_other():
    """A Poisson count, negated, and the part of it that survives a thinning."""

    def thinned(rng, theta, length):
        counts = rng.poisson(theta[0], length)
        return np.stack([-counts, rng.binomial(counts, theta[1])], axis=1)

    simulate = jaxctw.host_simulator(thinned, dtype=int, channels=2)
    estimate = learned(simulate, [6, 0.4], bounds=(0, [np.inf, 1]))
    assert_right(estimate, np.diag([1 / 6, 6 / 0.24]))


def test_jit_and_vmap_give_the_plain_numbers_and_flag_one_member_alone():
    def estimate(theta):
        return learned(autoregression, theta)

    batch = jax.jit(jax.vmap(estimate))(np.array([[12, 0.8], [12, 3]], "f4"))
    plain = estimate([12, 0.8])
    assert np.all(np.abs(batch.matrix[0] - plain.matrix) < 0.1 * plain.stderr)
    assert batch.status.tolist() == [plain.status, Status.NOT_FINITE]
    assert np.isnan(batch.matrix[1]).all()


def test_it_lowers_for_accelerators_with_memory_that_does_not_grow(accelerator):
    def program(budget):
        call = jax.jit(lambda key: learned(cauchy, [0, 1], key, budget=budget))
        return jax.export.export(call, platforms=["cuda", "tpu"])(KEY).mlir_module()

    module = program(1e10)
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)
    assert largest_array(module) < 2**28  # a sixteenth of the device, and a fortieth of the budget


@pytest.mark.slow
def test_a_step_at_which_no_pair_differs_is_not_shortened():
    def spikes(key, theta, length):
        """The second parameter acts on about one step in 20,000."""
        rare, usual = jax.random.uniform(key, (2, length))
        return jnp.where(rare < 1e-3, usual < expit(-3) * jnp.exp(theta[1]), usual < theta[0])

    assert learned(spikes, [0.1, 0.0], bounds=([0, -9], [1, 2])).steps[1] > 0.3


def test_a_parameter_with_no_effect():
    estimate = learned(lambda k, t, n: autoregression(k, jnp.stack([t[0], 0.8]), n), [12, 1])
    assert estimate.status & Status.WEAK_SIGNAL
    assert estimate.matrix[1, 1] < 1e-6
    assert "The direction is theta[1]" in " ".join(repr(estimate).split())


@pytest.mark.parametrize(
    ("simulate", "flag"),
    [
        (lambda k, t, n: t[0] + t[1] * jax.random.uniform(k, (n,)), Status.SUPPORT_MOVES),
        (lambda k, t, n: jnp.full(n, t[0]), Status.CONSTANT_OUTPUT),
        (lambda k, t, n: cauchy(jax.random.key(1), t, n), Status.KEY_IGNORED),
    ],
    ids=["uniform", "constant", "own seed"],
)
def test_what_has_no_information_rate_is_flagged(simulate, flag):
    assert learned(simulate, [1, 2]).status & flag


@pytest.mark.slow
def test_memory_that_the_features_cannot_reach_is_flagged_as_unlearned():
    def distant(key, theta, length):  # an autoregression on the value 450 steps back
        shocks = theta[0] * jax.random.normal(key, (length // 450 + 12, 450))
        rows = jax.lax.scan(lambda x, e: (theta[1] * x + e,) * 2, shocks[0], shocks[1:])[1]
        return rows.ravel()[-length:]

    assert learned(distant, [1, 0.6], budget=1e6).status & Status.UNLEARNED


def test_nan_in_a_few_runs_is_an_error():
    def failing(key, theta, length):
        return jnp.where(jax.random.uniform(key) < 0.06, jnp.nan, cauchy(key, theta, length))

    with pytest.raises(ValueError, match="NaN or infinity"):
        learned(failing, [1, 2])


@settings(max_examples=300)
@given(
    exponent=st.floats(3, 10),
    d=st.integers(1, 20),
    path_length=st.none() | st.integers(400, 50_000),
    burn_in=st.integers(0, 300),
    with_search=st.booleans(),
)
def test_a_plan_keeps_to_the_budget(exponent, d, path_length, burn_in, with_search):
    output = jax.ShapeDtypeStruct((1024, 1), np.float32)
    sizes = types.SimpleNamespace(d=d, path_length=path_length, burn_in=burn_in, readout=Readout())
    sizes.fixed_steps = lambda step, *_: np.full(d, step)
    sizes.output, sizes.budget = lambda: output, int(10**exponent)
    try:
        plan = plan_rate(sizes, None if with_search else 0.1)
    except ValueError as error:
        sizes.budget = int(str(error).split("at least ")[1].replace(";", ",").split(",")[0])
        plan = plan_rate(sizes, None if with_search else 0.1)
    length, read = plan.rounds.batch.length, plan.rounds.layout.length
    assert plan.cost(plan.fewest) <= plan.cost(plan.count) <= sizes.budget
    assert path_length in (None, length)
    assert read <= length - burn_in < 1.1 * read
