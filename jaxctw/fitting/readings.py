"""Compare the readings themselves with simulated ones, far out where a score cuts them off."""

from collections.abc import Iterator

import numpy as np

from jaxctw.diagnostics.outliers import impossible_readings
from jaxctw.diagnostics.samples import Windows, means_by_design
from jaxctw.fitting.windows import Observed

_NAMED = 3  # impossible readings; the rest are only counted
_MANY = 0.25  # the share of impossible readings past which the units are the likelier cause


def on_impossible_readings(observed: Observed, paths: np.ndarray) -> str | None:
    """Name the readings that a simulator with these paths could hardly have made, with a remedy."""
    if observed.layout.has_symbols:  # which were checked against the alphabet
        return None
    marks = _marks(observed, paths)
    values = np.concatenate(
        [own[marked] for own, marked in zip(observed.series, marks, strict=True)]
    )
    if not len(values):
        return None
    named = [
        f"{x:g} {place}"
        for x, place in zip(values[:_NAMED], _places(observed, marks), strict=False)
    ]
    named += [f"and {len(values) - _NAMED:,} more"] * (len(values) > _NAMED)
    distinct, times = np.unique(values, return_counts=True)
    marker = f"{distinct[times.argmax()]:g}"
    remedy = (
        f"If {marker} marks a reading that was not observed, pass missing={marker}. Otherwise mend "
        "the data, or let the simulator make such readings."
    )
    if len(values) > _MANY * sum(own.size for own in marks) and len(distinct) > 1:
        remedy = "Check the units of the data, the guess and the bounds."
    subject = "this reading" if len(values) == 1 else "these readings"
    return f"The fitted simulator could hardly have made {subject}: {'; '.join(named)}. {remedy}"


def distance_of_means(observed: Windows, simulated: Windows) -> float:
    """Compute the Mahalanobis distance of the data's mean from the paths', as for a single run.

    It is measured along the gap itself, with each reading in units of its own spread.
    """
    expected = means_by_design(np.nan_to_num(simulated.readings), simulated.labels)
    seen, paths = (
        np.ma.masked_invalid((x.readings - expected[x.labels]).reshape(len(x.readings), -1))
        for x in (observed, simulated)
    )
    gap = seen.mean(0) - paths.mean(0)
    weights = (gap / paths.var(0)).filled(0)
    along = (paths - paths.mean(0)[None]).filled(0) @ weights
    return float(gap.filled(0) @ weights / (along.std() + 1e-300))


def _marks(observed: Observed, paths: np.ndarray) -> list[np.ndarray]:
    """Mark the impossible readings `(time, channels)` of each run or series."""
    if observed.layout.is_experiment:
        return list(impossible_readings(np.asarray(observed.series), paths, observed.designs.cycle))
    # All steps of a process have one law, so each is like a run of one step.
    steps = np.concatenate(observed.series)[:, None]
    marks = impossible_readings(steps, paths.reshape(-1, 1, paths.shape[2]))[:, 0]
    return np.split(marks, np.cumsum([len(own) for own in observed.series[:-1]], dtype=int))


def _places(observed: Observed, marks: list[np.ndarray]) -> Iterator[str]:
    """Yield the place of each marked reading, in words. Places are counted from 0."""
    kind = "run" if observed.layout.is_experiment else "series"
    for number, own in enumerate(marks):
        for step, channel in np.argwhere(own):
            which = f" of {kind} {number}" * (len(marks) > 1)
            yield f"at step {step}{which}" + f", on channel {channel}" * (own.shape[1] > 1)
