"""The logistic regression, on normal features whose log odds are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxctw.comparison.classifier import fit_classifier
from jaxctw.comparison.ratio import _times_counted

PATHS, SHIFT = 2000, np.array([0.6, -0.3, 0.2])


def features(seed, idle=0, blocks=1, shared=False, shift=SHIFT):
    """The classes lie at ± half the shift, so the exact weights are the shift itself."""
    rng, size = np.random.default_rng(seed), len(shift) + idle
    noise = rng.normal(size=(1 if shared else 2, PATHS, 1, size)).repeat(blocks, 2)
    means = np.outer([0.5, -0.5], np.pad(shift, (0, idle)))[:, None, None]
    found = np.concatenate([noise + means, np.ones((2, PATHS, blocks, 1))], 3)
    return found.astype(np.float32), np.repeat([0, 1, 2], [len(shift), idle, 1])


@pytest.mark.parametrize("options", [{}, {"blocks": 3}, {"shared": True}], ids=str)
def test_the_weights_are_the_exact_ones_within_their_stated_errors(options):
    """Blocks that are copies add nothing, and shared noise takes most of the error away."""
    fits = [fit_classifier(*features(seed, **options)) for seed in range(60)]
    weights = np.array([fit.weights[:3] for fit in fits])
    stated = np.sqrt(np.mean([np.diag(fit.covariance)[:3] for fit in fits], 0))
    assert np.all(np.abs(weights.mean(0) - SHIFT) < 4 * stated / 60**0.5 + 0.01 * np.abs(SHIFT))
    assert_allclose(weights.std(0, ddof=1), stated, rtol=4 / 120**0.5)


def test_features_that_tell_nothing_get_far_less_than_their_noise():
    idle = np.array([fit_classifier(*features(k, idle=100)).weights[3:-1] for k in range(5)])
    assert np.sqrt(np.mean(idle**2)) < 0.3 * (2 / PATHS) ** 0.5


def test_a_difference_that_is_too_small_to_see_lies_within_the_errors():
    shift = np.array([0.02, 0, 0])  # two thirds of its own noise
    fits = [fit_classifier(*features(seed, shift=shift)) for seed in range(20)]
    assert all(abs(fit.weights[0] - shift[0]) < 4 * fit.covariance[0, 0] ** 0.5 for fit in fits)


def test_classes_that_never_overlap_and_constant_features_give_finite_weights():
    found, groups = features(0, idle=2, shift=np.array([60.0, 0, 0]))
    found[..., 3] = 7
    found[..., 4] = found[..., 0]
    fit = fit_classifier(found, groups)
    assert np.isfinite(fit.covariance).all()
    assert fit.log_odds[0].min() > 0 > fit.log_odds[1].max()
    assert fit.weights[3] == 0


def test_evidence_that_is_in_two_blocks_counts_once():
    evidence = np.random.default_rng(0).normal(size=(2, 2000, 12))
    assert _times_counted(evidence, reach=2) == pytest.approx(1, abs=0.06)
    assert _times_counted(evidence[..., 2:] + evidence[..., :-2], 2) == pytest.approx(2, abs=0.1)
