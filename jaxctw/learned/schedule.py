"""What is done with each round of paths, wherever they come from."""

import dataclasses
import math

from jaxctw.learned.predictor.series import chunk_length

# To aim at, for a process and for an experiment, whose every step has a law of its own to learn.
UPDATES = {False: 1000, True: 3000}
ROUNDS = 16  # at the least
STEERED = 6  # the first rounds, in which the steps may still grow
_TRAINED_SHARE = 0.43  # of the rounds
_MOST_TRAINED = 2**22  # readings; past this, training grows as the root of the budget
_LANES = 32, 256  # paths in one update: enough to vectorize, and few enough for a CPU's cache
_MOST_EPOCHS = 3
_WINDOWS = 1, 3, 9  # chunks, of Bartlett's estimates of the long-run covariance
_PARTS = 4  # of a chunk; a window that short took the error on an AR(1) from 3.8% to 2.9%
_MOST_FEATURES = {False: 128, True: 384}  # for a process, and for an experiment
_BLOCKS_PER_FEATURE = 10  # at θ; with fewer, the jackknife cannot undo the bias of `S⁻¹`


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The predictor learns from the first rounds, and the rest measure its score.

    Attributes:
        steps: in one path.
        clocked: whether the paths are runs of an experiment, and not stretches of one process.
        paths: in one round.
        at_theta: how many of those are at θ, at the most.
        rounds: how many there are.
        trained: how many are for training.
        lanes: paths in one update.
        epochs: passes over each of those rounds.
    """

    steps: int
    clocked: bool
    paths: int
    at_theta: int
    rounds: int
    trained: int
    lanes: int
    epochs: int

    @property
    def blocks(self) -> int:
        """The stretches of a path that features are summed over. A run is a single one."""
        return 1 if self.clocked else math.ceil(self.steps / chunk_length(self.steps))

    @property
    def parts(self) -> int:
        """Of a block. For a rate, one part is the shortest window of the long-run covariance."""
        return 1 if self.clocked else _PARTS

    @property
    def windows(self) -> tuple[int, ...]:
        """The widths of the windows that are whole blocks."""
        return tuple(width for width in _WINDOWS if width == 1 or 2 * width <= self.blocks)

    @property
    def features(self) -> int:
        """The most whose covariance can be measured."""
        blocks = (self.rounds - self.trained) * self.at_theta * self.blocks
        return min(blocks // _BLOCKS_PER_FEATURE, _MOST_FEATURES[self.clocked])


def make_schedule(
    shape: tuple[int, int], clocked: bool, paths: int, at_theta: int, rounds: int
) -> Schedule:
    """`shape` is the steps and the channels of a path."""
    steps, wanted = shape[0], _TRAINED_SHARE * rounds
    most = _MOST_TRAINED / (paths * math.prod(shape))
    trained = max(round(min(wanted, math.sqrt(most * wanted))), STEERED + 1)
    chunks = trained * paths * math.ceil(steps / chunk_length(steps))
    width = min(max(chunks / UPDATES[clocked], _LANES[0]), _LANES[1])
    sizes = [n for n in range(1, paths + 1) if paths % n == 0]
    lanes = min(sizes, key=lambda n: abs(math.log(n / width)) + n % 2)  # keep pairs together
    epochs = min(max(round(UPDATES[clocked] * lanes / chunks), 1), _MOST_EPOCHS)
    return Schedule(steps, clocked, paths, at_theta, rounds, trained, lanes, epochs)
