"""Points ever further from θ along a line, which cross many orders of magnitude in a few rungs."""

import numpy as np

from jaxctw.fitting.model import Model

_RATIO = 4.0  # of one rung's distance to the last one's
_OUTWARD, _INWARD = 18, 12  # rungs: to 2e10 first steps, and to 6e-8 of the way from a bound


def ladder(model: Model, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
    """List the points `θ + t step` that lie inside the bounds, for `t = 1, 4, 16` and so on.

    A rate or a spread changes its effect by ratios. So where the line nears a bound, or takes a
    parameter to zero, the distance that is left shrinks by that ratio too.
    """
    is_moved = step != 0
    start, step_of_moved = theta[is_moved], step[is_moved]
    ends = np.where(step > 0, model.upper, model.lower)[is_moved]
    to_bound = np.min((ends - start) / step_of_moved)
    to_zero = np.min(-start / step_of_moved, where=start * step_of_moved < 0, initial=np.inf)
    furthest = np.min(model.max_untested_steps(theta)[is_moved] / np.abs(step_of_moved))

    nearing = 1 - _RATIO ** -np.arange(0.5, _INWARD)
    distances = np.concatenate(
        [_RATIO ** np.arange(_OUTWARD), *np.outer([to_bound, to_zero], nearing)]
    )
    distances = np.unique(np.minimum(distances[distances < to_bound], furthest))
    points = (theta + distances[:, None] * step).astype(model.problem.theta.dtype)
    is_inside = (model.lower < points) & (points < model.upper) | ~is_moved
    return points[is_inside.all(1)].astype(float)
