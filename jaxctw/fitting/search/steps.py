"""The steps at which a score's slopes are measured, as one visit hands them to the next."""

from typing import NamedTuple

import jax
import numpy as np

from jaxctw.learned.search.perturbations import FoundSteps, Perturbations


class Steps(NamedTuple):
    """Steps from which a search can resume.

    Attributes:
        found: the steps that the last visit found.
        origin: the θ at which their limits were bracketed.
    """

    found: FoundSteps
    origin: np.ndarray

    def serve_at(self, theta: np.ndarray) -> bool:
        """Whether θ is still well inside the region that was bracketed."""
        return bool(np.all(np.abs(theta - self.origin) <= np.asarray(self.found.max_steps) / 2))

    def lengthened(self, extent: np.ndarray) -> "Steps":
        """Give longer steps along their axes to parameters whose effect shows at this `extent`."""
        (directions, sides), axis_steps, scales, max_steps = jax.tree.map(np.array, self.found)
        for k in np.flatnonzero(extent):
            directions[k], directions[:, k] = 0, 0
            directions[k, k] = axis_steps[k] = extent[k] / 4
            scales[k] = max_steps[k] = extent[k] / 2
        found = FoundSteps(Perturbations(directions, sides), axis_steps, scales, max_steps)
        return Steps(found, self.origin)
