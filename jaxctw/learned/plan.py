"""The division of a budget among calibration, the search for steps, training and evaluation."""

import dataclasses
import math

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxctw.steps.batch import Batch
from jaxctw.steps.budget import divided, pilot_size
from jaxctw.steps.problem import Problem
from jaxctw.steps.stencil import POINTS

CHUNK = 32  # time steps in one update: gradients are cut there
SEARCH_ROUNDS = 6
_LARGEST_PILOT = 2**21
_CALIBRATION_SHARE = 0.25  # of the pilot
_CALIBRATION_PATHS = 32  # their spread is the search's measure of noise
_WARM_UP_SHARE = 12  # the predictor reads one part in this many of a path before it is scored
_MOST_PATHS, _LARGEST_ROUND = (
    128,
    2**19,
)  # a round bounds the memory, and lets Ctrl-C through in a second
UPDATES = 1200  # to aim at; fewer leave the predictor unconverged
_SMALLEST_MINIBATCH, _MOST_EPOCHS = 32, 3
_FEWEST_ROUNDS = 12
_TRAINING_SHARE = 0.45  # of the rounds


@dataclasses.dataclass(frozen=True)
class ChunkedBatch(Batch):
    """A batch whose paths are read in chunks, after a warm-up."""

    @property
    def chunks(self) -> int:
        """Scored chunks at the end of each path."""
        return (self.length - self.burn_in) * (_WARM_UP_SHARE - 1) // _WARM_UP_SHARE // CHUNK

    @property
    def starts(self) -> Int[Array, " chunks"]:
        """Where those chunks begin, after the burn-in."""
        return self.warm_up + CHUNK * jnp.arange(self.chunks, dtype=jnp.int32)

    @property
    def warm_up(self) -> int:
        """Steps that are read but not scored."""
        return self.length - self.burn_in - self.chunks * CHUNK


@dataclasses.dataclass(frozen=True)
class Plan:
    """What is simulated, in order.

    Attributes:
        calibration: paths at θ, which fix the encoding of the output.
        search: one round of the search for steps. None if the user gave them.
        main: one round of training, or of evaluation.
        training_rounds: how many there are.
        evaluation_rounds: the same.
        minibatch: paths in one update.
        epochs: passes over each round of training.
    """

    calibration: ChunkedBatch
    search: ChunkedBatch | None
    main: ChunkedBatch
    training_rounds: int
    evaluation_rounds: int
    minibatch: int
    epochs: int

    @property
    def rounds(self) -> int:
        """Main rounds in all."""
        return self.training_rounds + self.evaluation_rounds

    @property
    def steps(self) -> int:
        """All that are simulated."""
        search = SEARCH_ROUNDS * self.search.steps if self.search else 0
        return self.calibration.steps + search + self.rounds * self.main.steps

    @property
    def shared_window(self) -> slice:
        """Steps past the warm-up that the calibration's paths and the main ones both have."""
        shorter = min(self.calibration, self.main, key=lambda batch: batch.length)
        return slice(shorter.warm_up, shorter.length - shorter.burn_in)

    @property
    def updates(self) -> int:
        """Of the weights, in one round of training."""
        return self.epochs * self.main.chunks * (self.main.paths // self.minibatch)


def make_plan(problem: Problem, with_search: bool) -> Plan:
    """Spend nearly all of the budget, or refuse it and name one that would do."""
    if problem.path_length and not ChunkedBatch(1, problem.path_length, problem.burn_in).chunks > 1:
        raise ValueError(
            f"path_length={problem.path_length} is too short for LearnedScore after "
            f"burn_in={problem.burn_in}. Use at least {problem.burn_in + 3 * CHUNK}."
        )

    def refusal(enough: int) -> str:
        shorter = "" if problem.path_length is None else ", or a shorter path_length"
        return (
            f"budget={problem.budget} is too small for LearnedScore with {problem.d} parameters. "
            f"Use at least {enough}{shorter}; a useful estimate needs 1e6 to 1e7."
        )

    return divided(lambda budget: _attempt(problem, budget, with_search), problem.budget, refusal)


def _attempt(problem: Problem, budget: int, with_search: bool) -> Plan | None:
    pilot = min(pilot_size(budget, problem.d), _LARGEST_PILOT)
    points = POINTS * problem.d
    at_each_point = int((1 - _CALIBRATION_SHARE) * pilot) // (SEARCH_ROUNDS * points)
    # The search reads the calibration's statistics, so their paths have one length.
    short = min(at_each_point, int(_CALIBRATION_SHARE * pilot) // _CALIBRATION_PATHS, 2048)
    length = problem.path_length or max(short, 2 * problem.burn_in + 3 * CHUNK)
    fewest = 8 if problem.path_length else _CALIBRATION_PATHS
    paths = min(max(int(_CALIBRATION_SHARE * pilot) // length, fewest), 2**19 // length + fewest)
    calibration = ChunkedBatch(paths, length, problem.burn_in)
    search = ChunkedBatch(points * max(at_each_point // length, 1), length, problem.burn_in)
    left = budget - calibration.steps - with_search * SEARCH_ROUNDS * search.steps
    if left < budget // 2:
        return None

    # Paths, their length and the rounds each grow as about the cube root of the budget.
    fewest = 16 * 2 ** (problem.d - 1).bit_length()  # so that every arm has several pairs
    paths = max(min(2 ** round(math.log2(left) / 3 - 0.6), _MOST_PATHS), fewest)
    wanted = max(min(14 * left ** (1 / 3), _LARGEST_ROUND // paths), 8 * problem.burn_in)
    length = problem.path_length or int(wanted)
    while paths > fewest and _FEWEST_ROUNDS * paths * length > left:
        paths //= 2
    rounds = left // (paths * length)
    if problem.path_length is None:
        rounds = max(rounds, _FEWEST_ROUNDS)
        length = left // (rounds * paths)
    main, training = ChunkedBatch(paths, length, problem.burn_in), round(_TRAINING_SHARE * rounds)
    if rounds < _FEWEST_ROUNDS or main.chunks < 2:
        return None
    chunks = training * main.chunks * paths
    minibatch = min(max(2 ** round(math.log2(chunks / UPDATES)), _SMALLEST_MINIBATCH), paths)
    epochs = min(max(round(UPDATES * minibatch / chunks), 1), _MOST_EPOCHS)
    searched = search if with_search else None
    return Plan(calibration, searched, main, training, rounds - training, minibatch, epochs)
