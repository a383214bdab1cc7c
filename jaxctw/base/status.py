"""Status flags: what may be wrong with a result, and the remedy."""

import enum
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int


class Status(enum.IntFlag):
    """The bits of a result's `status`. Zero means that nothing was found wrong.

    Checkpoints store these numbers, so they never change.

    Example:
        >>> from jaxctw import Status
        >>> [flag.name for flag in Status(96)]
        ['DEPTH_TOO_SMALL', 'WEAK_SIGNAL']
    """

    INVALID_SYMBOLS = 1
    INVALID_ARGUMENT = 2
    NOTHING_SCORED = 4
    COUNT_OVERFLOW = 8
    KEY_IGNORED = 16
    DEPTH_TOO_SMALL = 32
    WEAK_SIGNAL = 64
    STEP_BIAS = 128
    NEAR_SINGULAR = 256
    CLIPPED = 512
    NOT_STATIONARY = 1024
    NOT_CONVERGED = 2048
    TREE_OVERFLOW = 4096
    UNLEARNED = 8192
    NOT_FINITE = 16384
    CONSTANT_OUTPUT = 32768
    SUPPORT_MOVES = 65536
    BUDGET_EXHAUSTED = 131072
    NOISE_ROUNDED = 262144
    BIASED_HIGH = 524288
    BIASED_LOW = 1048576

    def explain(self) -> list[str]:
        """The cause and the remedy of each flag that is set."""
        return [_EXPLANATIONS[flag] for flag in self]


FATAL = (
    Status.INVALID_SYMBOLS
    | Status.INVALID_ARGUMENT
    | Status.NOTHING_SCORED
    | Status.COUNT_OVERFLOW
    | Status.KEY_IGNORED
    | Status.TREE_OVERFLOW
    | Status.NOT_FINITE
    | Status.CONSTANT_OUTPUT
    | Status.NOISE_ROUNDED
)
"""The flags under which a result is NaN."""

START_DIFFERS = 2**30
"""Evidence, which never reaches a result: the paths agree in the steps that were dropped."""

_EXPLANATIONS = {
    Status.INVALID_SYMBOLS: (
        "Some symbols are not whole numbers from 0 to alphabet_size - 1. Symbols start at 0. "
        "Check alphabet_size; map labels with jaxctw.encode and real values with jaxctw.quantize. "
        "If NaN or some other value marks a reading that was not observed, pass it as missing=. "
        "If it marks a failure, mend the simulator, since leaving those paths out would bias the "
        "result."
    ),
    Status.INVALID_ARGUMENT: (
        "A traced argument is out of range: theta is not finite or is outside bounds, a step "
        "is not positive or leaves bounds, the directions or offsets do not determine the "
        "matrix, or a length exceeds its path. Call without jit or vmap to see which."
    ),
    Status.NOTHING_SCORED: (
        "No path is longer than the depth, so nothing is scored. Lower depth or use longer paths."
    ),
    Status.COUNT_OVERFLOW: (
        "More symbols were counted than the integer type holds (2147483647 in 32 bits). "
        "Enable jax_enable_x64 for 64-bit counts."
    ),
    Status.KEY_IGNORED: (
        "The simulator has no noise, or ignores its key: independent paths are identical. "
        "Draw all randomness from the key (or the generator) it is given, and set no seed inside."
    ),
    Status.DEPTH_TOO_SMALL: (
        "The process remembers more than the tree holds, by enough to change the estimate. "
        "Raise depth, or the budget if depth is ample already, or use "
        "method=jaxctw.LearnedScore(), which needs none."
    ),
    Status.WEAK_SIGNAL: (
        "The signal is too weak for the budget: noise is a large part of some diagonal entry. "
        "Raise budget, or allow larger steps."
    ),
    Status.STEP_BIAS: (
        "The step's bias is not small beside the standard error. Use smaller steps, or leave "
        "them to the library; if it chose them, check that the simulator is smooth in theta."
    ),
    Status.NEAR_SINGULAR: (
        "The information in one direction of theta cannot be told from zero. Either the data "
        "cannot identify it, or too little was simulated to say. jaxctw.identifiability tells "
        "which."
    ),
    Status.CLIPPED: (
        "Clipping negative eigenvalues changed the matrix materially. Raise budget, or change "
        "the steps."
    ),
    Status.NOT_STATIONARY: (
        "The process is not stationary, so this rate is not to be trusted. Independent paths "
        "agree at equal times, as they do under a clock: a fixed input, a season, a trend or a "
        "start that matters. For the information in one whole run, use "
        "jaxctw.experiment_information. For a rate, draw the input or the phase from the key, and "
        "return it as a channel. If only the start differs, and it fades, raise burn_in."
    ),
    Status.NOT_CONVERGED: (
        "The constrained fit has not converged. Raise max_iterations, add a ridge, or use "
        "better separated directions."
    ),
    Status.TREE_OVERFLOW: (
        "A sparse tree met more distinct contexts than it has room for. Give it a larger "
        "capacity, or update it outside jit, where it grows as needed."
    ),
    Status.UNLEARNED: (
        "The learned score is not to be trusted yet: the information in some direction of theta "
        "could be 25% off. Noise may put it either way, and what the features miss puts it low. "
        "Raise budget, or runs for an experiment: that lowers the noise and adds features. Stored "
        "runs at one distance may also be biased; add runs at half of it."
    ),
    Status.NOT_FINITE: (
        "The simulator returned NaN or infinity. Leaving those runs out would bias the result. "
        "If it fails only away from theta, pass bounds. If some runs fail at theta itself, mend "
        "the simulator. If the value marks a reading that was not observed, pass it as "
        "missing=numpy.nan or missing=numpy.inf."
    ),
    Status.CONSTANT_OUTPUT: (
        "The simulator's paths never change, so there is no rate of information to estimate. "
        "Check theta and the output, and raise path_length and budget if its events are rare."
    ),
    Status.SUPPORT_MOVES: (
        "theta moves the edge of the output's range, as for a uniform law on (0, theta). The "
        "Fisher information is then infinite: this matrix understates it, and the Cramér-Rao "
        "bound does not apply. Fix that parameter, or add the noise that a measurement has."
    ),
    Status.BUDGET_EXHAUSTED: (
        "The budget is too small for intervals as tight as precision asks. They still hold. "
        "Raise budget, or ask for less."
    ),
    Status.NOISE_ROUNDED: (
        "A channel's readings are so large beside their noise that their type, usually float32, "
        "rounds much of it away. Subtract a fixed value inside the simulator, before the noise is "
        "added, which leaves the information as it is; or enable jax_enable_x64. If the channel "
        "is constant but for rounding, leave it out."
    ),
    Status.BIASED_HIGH: (
        "The estimate is biased upward, by more than its standard error, since the tree has too "
        "many contexts for this budget and step. Lower depth, use model=jaxctw.CTW() in place of "
        "FixedOrder(), or raise the budget or the step."
    ),
    Status.BIASED_LOW: (
        "The estimate is biased downward, by more than its standard error, since the sequential "
        "entropy term pays for learning the tree. Use entropy='frozen'. To keep that term, lower "
        "depth, use model=jaxctw.CTW() in place of FixedOrder(), or raise the budget or the step."
    ),
}


def flag_if(condition: Any, flag: int) -> Int[Array, "..."]:
    """Return `flag` where `condition` holds, and 0 elsewhere."""
    return jnp.where(condition, jnp.int32(flag), jnp.int32(0))


def nan_if_fatal(value: Array, status: Array) -> Array:
    """Return `value`, or NaN if `status` says that it means nothing."""
    return jnp.where(status & int(FATAL), jnp.nan, value)
