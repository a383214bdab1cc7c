"""From the equations at one θ to the next θ: a trust region, the bounds, and two safeguards."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from jaxctw.fitting.model import Model
from jaxctw.fitting.search.equations import Equations
from jaxctw.fitting.search.quasi_likelihood import CLEAR, QuasiLikelihood

_TRUSTED_DEVIATIONS = 2.5  # of one run or block, past which a score is no longer about linear
_TO_BOUND = 0.75  # the most of the way to a bound that one move goes
_MARGIN = 0.1  # standard errors, that an estimate stops short of a bound
_TRUST_GROWTH = 2  # after a move that was cut, and did no harm
_SHARES = np.array([1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 0])  # of a move, that are tried


class Course(NamedTuple):
    """What the moves so far say of the next.

    Attributes:
        start: the start of the last move, if that was made by the same kind of score.
        move: the last move, as its equations gave it.
        trust: the factor on the usual limits of a move.
        moves: how many have been made.
        uncut: how many of the last, in a row, were neither cut nor halved.
    """

    start: np.ndarray | None = None
    move: np.ndarray | None = None
    trust: float = 1
    moves: int = 0
    uncut: int = 0


class Move(NamedTuple):
    """Where the equations lead.

    Attributes:
        whole: the move to their solution within the bounds.
        trusted: the part of the move that should be made at once.
    """

    whole: np.ndarray
    trusted: np.ndarray

    @property
    def is_cut(self) -> bool:
        """Whether the data point further than the score can be trusted."""
        return not np.allclose(self.whole, self.trusted, rtol=1e-3, atol=0)


def solve(model: Model, equations: Equations, trust: float = 1) -> Move:
    """Find the move that solves the equations, and stops short of the bounds.

    A simulator may be degenerate on a bound, and the score is hard to learn right beside one. While
    the data are far, the usual limits of a move are multiplied by up to `trust`.
    """
    radius = _TRUSTED_DEVIATIONS * np.sqrt(equations.blocks)
    rooms = np.abs(np.stack([model.lower, model.upper]) - equations.theta[None])
    margins = _MARGIN / np.sqrt(equations.observed * np.sum(equations.slope**2, 0) + 1e-300)
    within_bounds = (rooms - margins[None]).clip(0)
    whole = _nearest_within(equations, within_bounds)
    trust = float(np.clip(equations.length(whole) / radius, 1, trust))
    limits = np.minimum(_TO_BOUND * rooms, trust * equations.units[None])
    trusted = _nearest_within(equations, np.minimum(within_bounds, limits))
    return Move(whole, trusted / max(equations.length(trusted) / (trust * radius), 1))


def follow(
    model: Model, misfit: QuasiLikelihood, equations: Equations, move: Move, course: Course
) -> tuple[np.ndarray, Course]:
    """Return the point that a move leads to, and the course from there."""
    theta, wanted, mix = equations.theta, move.trusted, 0.0
    if course.start is not None and course.move is not None:
        mix = _secant_mix(equations.slope @ wanted, equations.slope @ course.move)
        wanted = (1 - mix) * wanted + mix * (course.start + course.move - theta)
    share = _harmless_share(model, misfit, theta, wanted)
    trust = _TRUST_GROWTH * course.trust if move.is_cut and share == 1 and mix == 0 else 1
    uncut = 0 if move.is_cut or share < 1 else course.uncut + 1
    return theta + share * wanted, Course(theta, move.trusted, trust, course.moves + 1, uncut)


def cosine(equations: Equations, move: Move, course: Course) -> float:
    """Compute the cosine between a move and the last one, in the data's metric."""
    if course.move is None:
        return 0
    now, before = equations.slope @ move.trusted, equations.slope @ course.move
    return float(now @ before / (np.linalg.norm(now) * np.linalg.norm(before) + 1e-300))


def _secant_mix(now: np.ndarray, before: np.ndarray) -> float:
    """Compute the `γ` that minimizes `|(1 - γ) now + γ before|`, if two whitened moves are opposed.

    Where the data's likelihood is sharper than expected, the moves swing about its maximum. The
    same mix of their ends is then nearest to it. This is Anderson's secant method, of depth one.
    """
    return 0 if now @ before >= 0 else float(now @ (now - before) / np.sum((now - before) ** 2))


def _harmless_share(
    model: Model, misfit: QuasiLikelihood, theta: np.ndarray, move: np.ndarray
) -> float:
    """Halve a move until the simulator works there, and fits the data not clearly worse."""
    each = max(model.stages.batch.paths // len(_SHARES), misfit.fewest_paths)
    if model.cost_of(each * len(_SHARES)) > model.left:
        return 1
    paths, valid = model.paths(theta[None] + np.outer(_SHARES, move), each, model.new_key())
    losses = np.where(valid, [misfit(own).loss for own in paths], np.inf)
    return float(_SHARES[np.argmax(losses <= losses[-1] + CLEAR)])


def _nearest_within(equations: Equations, limits: np.ndarray) -> np.ndarray:
    """Find the move nearest to `J⁻¹ U`, in the data's metric, within limits below and above θ."""
    move, (below, above) = equations.unbounded_move, limits
    if np.any((move < -below) | (move > above)):
        free, units = equations.is_free, equations.units[equations.is_free]
        slope = equations.slope[:, free] * units[None]
        box = -below[free] / units, above[free] / units + 1e-12
        move[free] = units * scipy.optimize.lsq_linear(slope, equations.score, box, "bvls").x
    return move
