"""Refuse gaps in the data that the simulator does not make.

A score that has never seen a gap would read one as an average value.
"""

import numpy as np

from jaxctw.fitting.model import Model
from jaxctw.fitting.windows import Observed

_EXPECTED = 10  # gaps at each step of a channel, on average, past which a step with none has none


def refuse_unmodelled_gaps(
    model: Model, observed: Observed, theta: np.ndarray, paths: np.ndarray, budget: int
) -> None:
    """Refuse a gap in a channel, or at a step of a run, where the simulator leaves none at θ.

    If the `paths` there show none, up to the `budget` is spent on waiting for a rare one.
    """
    observed_gaps = _is_gap(model, observed.windows().readings)
    counts, most_spent = _gap_counts(model, paths), model.spent + budget
    can_leave_gaps = model.problem.readout.missing is not None
    while (is_unmodelled := observed_gaps & (counts == 0)[None]).any():
        if not can_leave_gaps or model.spent + model.cost_of(len(paths)) > most_spent:
            break
        counts += _gap_counts(model, model.paths(theta[None], len(paths), model.new_key())[0][0])
    is_rare = (counts.sum(0) > 0) & (counts.mean(0) < _EXPECTED)
    is_unmodelled &= ~is_rare[None, None]
    if not is_unmodelled.any():
        return
    _, step, channel = np.argwhere(is_unmodelled)[0]
    where = f" at step {step}" * bool(counts[:, channel].any())
    where += f" on channel {channel}" * (counts.shape[1] > 1)
    raise ValueError(
        f"{observed_gaps.mean():.2%} of the observed readings are missing, and the simulator "
        f"leaves no gaps{where}. Why readings are lost can bear on theta, so the simulator must "
        "say: let it return NaN where the measurement would have a gap, and pass "
        "missing=numpy.nan. If they are lost by chance alone, blank that share of its readings at "
        "random."
    )


def _gap_counts(model: Model, paths: np.ndarray) -> np.ndarray:
    """Count the gaps at each step and channel. A process has one count for all its steps."""
    counts = _is_gap(model, paths).sum(0)
    return counts if model.stages.layout.is_experiment else counts.sum(0, keepdims=True)


def _is_gap(model: Model, readings: np.ndarray) -> np.ndarray:
    readout = model.problem.readout
    has_gap_symbol = readout.alphabet_size > 0 and readout.missing is not None
    return readings == readout.alphabet_size - 1 if has_gap_symbol else np.isnan(readings)
