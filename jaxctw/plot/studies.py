"""What the pictures of a study share: its estimates point by point, and the name of an entry."""

from __future__ import annotations

from typing import Any

from jaxctw.base.types import Entry
from jaxctw.decisions.information import entry_position
from jaxctw.estimate.display import quantity
from jaxctw.estimate.result import Estimate
from jaxctw.summary.joining import studies_in


def studies_of(results: Any) -> list[Estimate]:
    """List the studies that `results` holds, and refuse anything but estimates."""
    studies = studies_in([results] if isinstance(results, Estimate) else results)
    if not studies:
        raise ValueError(
            "Pass the estimates that jaxctw.replicate returned, or a list of estimates."
        )
    if isinstance(results, Estimate) and not results.status.ndim:
        raise ValueError("This is one estimate. Pass a list of them, or a study.")
    return studies


def points_of(results: Any) -> list[Estimate]:
    """List an estimate, or a stack of replications, for each point of a grid or a list."""
    return [
        x for study in studies_of(results) for x in (study if study.status.ndim > 1 else [study])
    ]


def entry_label(results: Any, entry: Entry) -> str:
    """Name an entry of the matrix, for an axis."""
    estimate = studies_of(results)[0]
    names = dict.fromkeys(estimate.names[k] for k in entry_position(estimate.names, entry))
    return f"{quantity(estimate)}: {', '.join(names)}"
