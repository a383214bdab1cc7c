import numpy as np
import pytest

from jaxctw import Status
from jaxctw.estimate.assembly import matrix_flags


@pytest.mark.parametrize(
    ("error", "weak"), [(0.2, False), (0.3, True), (np.nan, True), (np.inf, True)]
)
def test_an_error_that_is_large_or_unknown_is_a_weak_signal(error, weak):
    matrix, deviations = np.diag([4.0, 1.0]), np.diag([0.1, error])[None]
    assert (Status.WEAK_SIGNAL in Status(int(matrix_flags(matrix, matrix, deviations)))) == weak
