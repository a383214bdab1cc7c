"""Fits to draw, whose simulated paths are white noise."""

from unittest import mock

import numpy as np

import jaxctw
from jaxctw.data.axis_labels import labels_of_runs, labels_of_series
from jaxctw.data.designs import Designs
from jaxctw.data.observed import observed_runs, observed_series
from jaxctw.diagnostics.goodness import Check
from jaxctw.fitting.predictive import Predictive


def fit_of(data, channels=1, steps=None, scale=1):
    """The data are runs of so many `steps`, or else series."""
    if steps:
        observed = observed_runs(data, "runs", (steps, channels), np.nan)
        labels = labels_of_runs(data, steps, channels)
    else:
        observed, labels = observed_series(data, channels, np.nan), labels_of_series(data, channels)
    rng = np.random.default_rng(0)
    paths = scale * rng.normal(size=(400, steps or 120, channels))
    names = [f"lag-{k} correlation of channel {channels - 1}" for k in range(20)]
    check = Check(names, rng.normal(size=20), np.full(99, 2.0))
    predictive = Predictive(observed, paths, Designs.none(len(observed)), 0, not steps)
    return mock.Mock(jaxctw.Fit, _predictive=predictive, _labels=labels, _check=check)
