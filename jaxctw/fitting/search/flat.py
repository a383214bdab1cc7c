"""Find the directions in which the data do not determine the parameters, near one θ.

Along a flat direction one parameter is held, and the rest are solved for. That leaves the errors of
the parameters outside the direction as they are, where a pseudo-inverse would mix its noise in.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxctw.base.matrices import is_resolved
from jaxctw.estimate.directions import Directions, directions_of
from jaxctw.estimate.result import Estimate
from jaxctw.fitting.search.equations import Equations

_FLAT = 0.5  # standard errors; a direction is flat if its longest trusted move is under this
# A direction is doubtful if it would be flat with this many times its noise, or its error. Noise
# lifts a true ridge past the usual margin in about one visit of twenty.
_DOUBT = 3


class Flat(NamedTuple):
    """A direction that is flat, or whose information cannot be told from zero.

    Attributes:
        held: the parameter that stands for it.
        move: a move of that parameter by its unit, with the moves of the others that make up for
            it.
        is_measured: whether its information, though small, is clear of the simulation's noise.
    """

    held: int
    move: np.ndarray
    is_measured: bool

    @property
    def parameters(self) -> tuple[int, ...]:
        """The parameters that move along this direction. They name it, whichever is held."""
        return tuple(np.flatnonzero(self.move).tolist())

    @property
    def is_alone(self) -> bool:
        """Whether it is one parameter, and not a combination."""
        return len(self.parameters) == 1


def doubtful_axes(equations: Equations, information: Estimate, size: float) -> np.ndarray:
    """Number the principal axes of the information that are only just determined."""
    flat, nearly = (_verdicts(equations, information, size, x)[2] for x in (1, _DOUBT))
    return np.flatnonzero(nearly & ~flat)


def _verdicts(
    equations: Equations, information: Estimate, size: float, margin: float
) -> tuple[Directions, np.ndarray, np.ndarray]:
    """Return the principal axes, which are lost in noise, and which are that or too weak."""
    axes = directions_of(information.matrix, information)
    in_units = np.abs(axes.scale[:, None] * axes.vectors / equations.units[:, None]).max(0)
    is_lost = ~is_resolved(axes.values, margin * axes.noise, learned=True)
    return axes, is_lost, is_lost | (size * axes.values < (margin * _FLAT * in_units) ** 2)


def flat_directions(
    equations: Equations, information: Estimate, size: float, also: Sequence[int] = ()
) -> tuple[Equations, tuple[Flat, ...]]:
    """Hold a parameter for each flat direction, given the information in each of `size` units.

    The principal axes that are numbered in `also` count as flat too.

    Returns:
        The equations with those parameters held, and the directions.
    """
    (axes, is_lost, is_flat), units = _verdicts(equations, information, size, 1), equations.units
    is_flat[list(also)] = True
    if not is_flat.any():
        return equations, ()
    held = scipy.linalg.qr(axes.vectors[:, is_flat].T, mode="r", pivoting=True)[1][: is_flat.sum()]
    equations = equations._replace(is_free=~np.isin(np.arange(len(units)), held))
    errors = np.sqrt(np.diag(equations.covariance) / equations.observed)

    def direction(k: int) -> Flat:
        move = -equations.inverse @ equations.slope[:, k] * units[k]
        move *= axes.involves(is_flat) & (np.abs(move) > _FLAT * errors)  # the rest is noise
        move[k] = units[k]
        return Flat(k, move, not axes.involves(is_lost)[k])

    return equations, tuple(direction(int(k)) for k in np.sort(held))
