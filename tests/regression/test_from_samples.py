import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxctw
from jaxctw import fisher_from_samples, sources, suggest_offsets
from tests.oracles import assert_within_errors
from tests.simulators import KEY

FOUR, THETA = sources.four_state_chain(), np.array([1.0, -1, 1])


def simulate_runs(source, theta, offsets, length, key=KEY):
    points = np.reshape(theta, (1, -1)) + np.pad(offsets, ((1, 0), (0, 0)))
    return jax.vmap(lambda k, x: source(k, x, length))(jax.random.split(key, len(points)), points)


@pytest.mark.slow
def test_random_offsets_and_unequal_lengths():
    rng = np.random.default_rng(0)
    offsets = rng.normal(size=(12, 3)) * 0.4
    reference, *rest = np.asarray(simulate_runs(FOUR, THETA, offsets, 65_000))
    perturbed = [run[: rng.integers(35_000, 65_000)] for run in rest]
    pieces = np.split(reference, [100, 101, 30_000])
    estimate = fisher_from_samples(
        pieces, perturbed, offsets, alphabet_size=4, depth=2, names="abc"
    )
    assert_within_errors(estimate, FOUR.fisher_information(THETA))
    assert (estimate.status, estimate.names) == (0, ("a", "b", "c"))
    assert estimate.symbols == 65_000 + sum(map(len, perturbed))

    padded = np.array(
        [np.pad(run, (0, 65_000 - len(run)), constant_values=-1) for run in perturbed]
    )
    lengths = (None, [len(run) for run in perturbed])
    same = fisher_from_samples(
        pieces, padded, offsets, alphabet_size=4, depth=2, names="abc", lengths=lengths
    )
    assert_allclose(same.matrix, estimate.matrix)


@pytest.mark.slow
def test_intervals_cover_on_a_nonlinear_source():
    source, offsets = sources.hidden_markov(), suggest_offsets(0.4)

    def estimate(key):
        runs = simulate_runs(source, 0.1, offsets, 100_000, key)
        return fisher_from_samples(runs[0], runs[1:], offsets, alphabet_size=2, depth=6)

    results = jaxctw.replicate(estimate, KEY, 200, progress=False)
    summary = jaxctw.summarize(results, source.fisher_information(0.1))
    assert summary.coverage > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 200)
    assert np.median(results.stderr) < 1.5 * summary.rmse


@pytest.mark.parametrize(
    ("offsets", "message"),
    [
        ([[1, 0], [-1, 0]], r"no run moves along theta\[1\]"),
        ([[1, 1], [-2, -2]], r"0.71·theta\[0\] -0.71·theta\[1\]"),
        ([0, 0], "no run moves"),
        ([1, 2, 3], "a row for each"),
        ([1, np.nan], "not finite"),
    ],
)
def test_offsets_that_do_not_determine_the_matrix(offsets, message):
    with pytest.raises(ValueError, match=message):
        fisher_from_samples([0, 1, 1], [[0, 1, 0], [1, 1, 0]], offsets, alphabet_size=2, depth=0)


@pytest.mark.parametrize(
    ("run", "message"), [([0, -1, 1], r"perturbed\[1\].*encode"), ([0], "nothing to score")]
)
def test_a_bad_run_is_named(run, message):
    with pytest.raises(ValueError, match=message):
        fisher_from_samples([0, 1, 1], [[0, 1, 0], run], [1, -1], alphabet_size=2, depth=1)
