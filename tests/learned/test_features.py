"""The features of a path, from a predictor that has not been trained."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxctw.learned.calibration import calibrate
from jaxctw.learned.fit import features_of, start_fit
from jaxctw.learned.predictor.series import arrange
from jaxctw.learned.schedule import Schedule
from tests.simulators import KEY

SCHEDULE = Schedule(100, False, paths=8, at_theta=8, rounds=99, trained=7, lanes=8, epochs=1)


def test_the_last_wave_of_each_channel_is_marked_and_sums_over_the_parts_of_a_chunk():
    @jax.jit
    def found(paths):
        fit = start_fit(calibrate(paths, 0, False), jnp.array([20]), 5, 1, KEY, SCHEDULE)
        series = arrange(fit.reader.encoding(paths), fit.reader)
        features, _ = features_of(fit.learner.averaged, fit.reader, series, SCHEDULE)
        return features, fit.waves, series.cells, fit.reader.counted

    features, waves, cells, counted = jax.device_get(found(jax.random.normal(KEY, (2, 100, 8))))
    degree = waves.sum() // 2 - 6  # each channel also has six waves in its residual
    terms = np.cos(degree * np.pi * cells.place) * (cells.width > 0) * counted[:, None]
    starts = (25 * np.arange(4)[:, None] + 7 * np.arange(4)).ravel()  # chunks of 25 steps
    last = np.flatnonzero(waves).reshape(2, -1)[:, -1]
    assert_allclose(features[last], np.add.reduceat(terms, starts, axis=1), atol=1e-3)
