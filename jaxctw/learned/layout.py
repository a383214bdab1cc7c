"""What is read of a path, and how much work is spent on each of its steps."""

import dataclasses
from typing import NamedTuple


class FeatureSizes(NamedTuple):
    """The most that is computed. The data then decide how many of the features count.

    Attributes:
        layers: how many layers of memory there are.
        wide_errors: how many errors multiply every summary of the past.
        errors: how many errors there are in all. The rest multiply only the recent past and the
            predictions.
        bumps: how many bumps resolve a variable finely.
        single_steps: features that may each belong to one step of a run.
    """

    layers: int
    wide_errors: int
    errors: int
    bumps: int
    single_steps: int


SIZES_BY_RUNS = {
    0: FeatureSizes(1, 2, 5, 16, 64),
    1.7e4: FeatureSizes(2, 2, 5, 28, 200),
    7e4: FeatureSizes(2, 2, 9, 28, 200),
    7e5: FeatureSizes(3, 3, 11, 40, 400),
}
"""From each number of runs up. With fewer, the gain of more features could not be
told from its noise, and they would only take time."""


def sizes_for(runs: float) -> FeatureSizes:
    """Choose the features' sizes for a budget of so many runs."""
    return max(sizes for least, sizes in SIZES_BY_RUNS.items() if least <= runs)


@dataclasses.dataclass(frozen=True)
class Layout:
    """A run of an experiment is read whole. A path of a process is cut into blocks.

    Attributes:
        alphabet_size: 0 for counts and real values.
        block: the steps that one set of features is summed over.
        blocks: how many blocks of a stationary path are scored. It is 0 for a run.
        sizes: the sizes of the features.
    """

    alphabet_size: int
    block: int
    blocks: int
    sizes: FeatureSizes

    @property
    def is_experiment(self) -> bool:
        """Whether paths are runs, and not stretches of a stationary process."""
        return not self.blocks

    @property
    def has_symbols(self) -> bool:
        """Whether readings are symbols, and not numbers."""
        return self.alphabet_size > 0

    @property
    def unit(self) -> int:
        """The runs, or the time steps, in a block: the information is given per one of those."""
        return 1 if self.is_experiment else self.block

    @property
    def warm_up(self) -> int:
        """The steps before a block that its memory starts from."""
        return 0 if self.is_experiment else self.block // 2

    @property
    def scored(self) -> int:
        """The steps of a path that are in blocks."""
        return self.block * max(self.blocks, 1)

    @property
    def length(self) -> int:
        """The steps that are read."""
        return self.warm_up + self.scored
