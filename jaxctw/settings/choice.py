"""Choose the settings that were not given, from a short sample."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Array

from jaxctw.base.status import Status
from jaxctw.base.tracing import is_plain_call
from jaxctw.counting.selection import fit_tree
from jaxctw.diagnostics.paths import rounding_flag
from jaxctw.learned.method import LearnedScore
from jaxctw.regression.method import ScoreRegression
from jaxctw.runtime.compiling import Effort, compiled, effort_for
from jaxctw.settings.given import Settings
from jaxctw.settings.mixing import correlation_time, transient_length
from jaxctw.settings.sample import SettingsSample
from jaxctw.steps.problem import Problem

_FEW_VALUES = 12  # up to this many, a tree can hold even counts
_MOST_SYMBOLS = 256
_COMMON = 20  # times that the extreme values occur, if they are labels and not the tail of counts
_TRIAL_DEPTH, _TRIAL_PASSES = 128, 16  # the second is about how often a trial reads its sample
_DEEP = 12  # a sample supports a tree this deep only along a few branches, whose far ends it prunes
_MORE_CONTEXTS = 24  # over the sample's; the main run has 9 times its symbols, and longer steps
_MOST_SPARE = 4  # levels, past twice those that the sample supports
_LONG_CORRELATION = 64  # steps; each method drops about four times this from a path by itself
_BURNT_SHARE = 2000  # a burn-in is at most one part in this of the budget, to leave enough paths


class Choice(NamedTuple):
    """Complete settings, the reasons for those that were chosen, and the steps that it took."""

    settings: Settings
    reasons: tuple[str, ...]
    spent: int


def choose(problem: Problem, key: Array, given: Settings, cap: int) -> Choice:
    """Keep what is `given`. If that settles everything, simulate nothing.

    `cap` is the whole budget, of which `given.budget` may be only a first stage.
    """
    if not given.undecided:
        return Choice(given, (), 0)
    problem = given.applied_to(problem)
    constants = problem.simulator.traced(problem.output().shape[0]).constants
    if not is_plain_call((problem.theta, problem.lower, problem.upper, key, constants)):
        raise TypeError(
            f"{' and '.join(given.undecided)} is missing, and cannot be chosen under jit, vmap or "
            "replicate. Call settings = jaxctw.suggest_settings(simulate, theta, key) once, "
            "outside, and pass **settings."
        )
    sample = SettingsSample(problem, key)
    paths = sample.at_theta(cap // 2)
    if paths.dtype.kind == "f" and compiled(rounding_flag, effort=Effort.LIGHT)(paths):
        raise ValueError(Status.NOISE_ROUNDED.explain()[0])
    settings, on_output = _with_alphabet(given, paths, sample.spent)
    settings, on_start = _with_burn_in(settings, paths)

    if given.depth is not None:
        on_memory = ""
    elif given.method is None and (not settings.alphabet_size or len(paths) > 1):
        settings = dataclasses.replace(settings, method=LearnedScore())
        on_memory = "LearnedScore: a context tree reads only one channel of symbols."
    else:
        dropped = min((settings.burn_in or 0) - problem.burn_in, paths.shape[1] // 2)
        batches = [batch[0, dropped:] for batch in (paths, sample.nearby()) if batch is not None]
        symbols = np.concatenate(batches, axis=1)
        if given.alphabet_size is None:
            symbols = _as_symbols(symbols, settings)
        settings, on_memory = _with_memory(settings, symbols.astype(np.int32), 2 * len(batches))

    # The learned score reads values that have a tail better as numbers than as symbols.
    if given.alphabet_size is None and settings.depth is None and _has_tail(paths):
        settings = dataclasses.replace(settings, alphabet=None, alphabet_size=None)
        on_output = _describe(paths)
    return Choice(settings, tuple(filter(None, (on_output, on_memory, on_start))), sample.spent)


def _with_alphabet(given: Settings, paths: np.ndarray, steps: int) -> tuple[Settings, str]:
    """Decide from a sample whether the output is symbols or numbers, and give the reason.

    Few distinct values are symbols, whatever their type. So are many, if none is in a tail.
    """
    if given.alphabet_size is not None:
        return given, ""
    values = np.unique(paths)
    if len(values) == 1:
        raise ValueError(
            f"A sample of {steps:,} steps holds only the value {values[0]}. "
            f"{Status.CONSTANT_OUTPUT.explain()[0]}"
        )
    values = values[~np.isnan(values)]
    most = _MOST_SYMBOLS if given.method or not _has_tail(paths) else _FEW_VALUES
    if len(values) <= most:
        alphabet = tuple(values.tolist())
        settings = dataclasses.replace(given, alphabet=alphabet, alphabet_size=len(alphabet) + 1)
        return settings, f"The output takes {len(values)} values, which are read as symbols."
    if given.method is not None:
        raise ValueError(
            f"The simulator returns {len(values):,} different values or more, and a context tree "
            "reads symbols. Leave depth and method unset, use method=jaxctw.LearnedScore(), or "
            "turn the values into symbols with jaxctw.quantize and pass alphabet_size."
        )
    return given, _describe(paths)


def _has_tail(paths: np.ndarray) -> bool:
    counts = np.unique(paths[~np.isnan(paths)], return_counts=True)[1]
    return len(counts) > 3 and min(counts[0], counts[-1]) < _COMMON


def _describe(paths: np.ndarray) -> str:
    kind = "counts" if paths.dtype.kind in "iu" else "real values"
    return f"The output is {kind}" + (f", on {len(paths)} channels." if len(paths) > 1 else ".")


def _as_symbols(values: np.ndarray, settings: Settings) -> np.ndarray:
    alphabet = np.array(settings.alphabet, values.dtype)
    unlisted = len(alphabet) + np.isnan(values)
    return np.where(np.isin(values, alphabet), np.searchsorted(alphabet, values), unlisted)


def _with_burn_in(given: Settings, paths: np.ndarray) -> tuple[Settings, str]:
    """Choose a burn-in from the paths, and say why. Each method takes its path length from it."""
    if given.burn_in is not None:
        return given, ""
    transient, time = transient_length(paths), correlation_time(paths)
    # A transient is lost in the sample's noise long before it is lost in the estimate's.
    wanted = max(3 * transient, round(4 * time) * (time > _LONG_CORRELATION))
    room = given.budget // _BURNT_SHARE if given.path_length is None else given.path_length // 2
    burn_in = min(wanted, room)
    if not wanted:
        reason = "No burn-in was needed: the start of a path looks like the rest."
    elif wanted == 3 * transient:
        reason = f"burn_in={burn_in}: the first {transient} steps of a path are unlike the rest."
    else:
        reason = f"burn_in={burn_in}: the output stays correlated for about {time:.0f} steps."
    if burn_in < wanted:
        reason += f" {wanted} would be safer, but needs a larger budget or path_length."
    return dataclasses.replace(given, burn_in=burn_in), reason


def _with_memory(settings: Settings, symbols: np.ndarray, points: int) -> tuple[Settings, str]:
    """Take a tree if one holds the memory, with depth to spare: the main run will see more."""
    deepest = min(_TRIAL_DEPTH, len(symbols) // 4)
    paths = symbols.T.reshape(points, -1, len(symbols))
    effort = effort_for(paths, _TRIAL_PASSES)
    fit = jax.device_get(compiled(fit_tree, settings.symbols, deepest, effort=effort)(paths))
    missed, memory = float(fit.missed), int(fit.depth)
    if settings.method is None and (missed > 0 or memory > _DEEP):
        reason = f"LearnedScore: the sample shows a memory of {memory}, which is long for a tree."
        if missed:
            reason = (
                f"LearnedScore: the past beyond the best context tree, {memory} deep, still "
                f"explains {missed:.2%} of the next symbol's variance."
            )
        return dataclasses.replace(settings, method=LearnedScore()), reason

    depth = min(memory + _spare_levels(symbols, memory), len(symbols) // 2)
    method = settings.method or ScoreRegression()
    verdict = "which no tree holds in full" if missed else "which a context tree holds"
    reason = f"at depth {depth}: the sample shows a memory of {memory}, {verdict}."
    settings = dataclasses.replace(settings, method=method, depth=depth)
    return settings, f"{type(method).__name__} {reason}"


def _spare_levels(symbols: np.ndarray, memory: int) -> int:
    """The levels to add to those that the sample supports, since the main run will support more.

    Each level multiplies the contexts that matter by about the exponential of the entropy rate.
    """
    size = symbols.max() + 1
    pairs = np.bincount((size * symbols[:-1].astype(np.int64) + symbols[1:]).ravel())
    entropy = scipy.special.entr(pairs / pairs.sum()).sum()
    entropy -= scipy.special.entr(np.bincount(symbols[:-1].ravel()) / pairs.sum()).sum()
    return int(np.clip(np.log(_MORE_CONTEXTS) // (entropy + 1e-9), 1, memory + _MOST_SPARE))
