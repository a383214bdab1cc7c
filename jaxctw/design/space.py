"""The designs that are allowed, as points of the unit cube."""

from typing import Any

import numpy as np

from jaxctw.simulate.parameters import flatten, lower_and_upper

# Times and doses matter by their ratios. So a range that has no negative values is searched on a
# log scale, once it is shifted by this share of its width, which leaves zero within reach.
_SHIFT = 0.02


class Space:
    """A box of designs shaped like `start`. An entry whose limits are equal stays fixed."""

    def __init__(self, start: Any, limits: Any) -> None:
        try:
            start_vector, self._layout = flatten(start)
        except (TypeError, ValueError):
            raise ValueError(f"start={start!r} must hold finite numbers.") from None
        lower, upper = map(
            _as_written, lower_and_upper(limits, start_vector, self._layout, "limits")
        )
        self.start, self._lower, self._upper = _as_written(start_vector), lower, upper
        self.names = [
            name.replace("theta", "design", name.startswith("theta")) for name in self._layout.names
        ]
        is_inside = np.isfinite(upper - lower) & (lower <= self.start) & (self.start <= upper)
        for k in np.flatnonzero(~is_inside):
            raise ValueError(
                f"{self.names[k]} starts at {self.start[k]:g}, and its limits are ({lower[k]:g}, "
                f"{upper[k]:g}). Pass finite limits, with start between them."
            )
        self._is_free = lower < upper
        if not self._is_free.any():
            raise ValueError(
                "Every lower limit equals its upper one, so there is nothing to search."
            )

    @property
    def size(self) -> int:
        """How many entries are free."""
        return int(self._is_free.sum())

    def vector(self, point: np.ndarray) -> np.ndarray:
        """The design at a point of the cube, or at the nearest one."""
        lower = self._lower[self._is_free]
        upper = self._upper[self._is_free]
        point = point.clip(0, 1)
        is_log = lower >= 0
        growth = np.log1p((upper - lower) / (lower.clip(0) + _SHIFT * (upper - lower)))
        shares = np.where(is_log, np.expm1(growth * point) / np.expm1(growth), point)
        vector = self.start.copy()
        vector[self._is_free] = (lower + shares * (upper - lower)).clip(lower, upper)
        return vector

    def shaped(self, vector: np.ndarray) -> Any:
        """Give a flat design the structure of `start`."""
        return self._layout.unflatten(vector)


def _as_written(values: np.ndarray) -> np.ndarray:
    """Convert to float64 with the user's own digits, so that a limit of 0.1 is not passed."""
    return np.array([float(str(value)) for value in values])
