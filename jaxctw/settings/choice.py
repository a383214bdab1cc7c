"""Choose the settings that were not given, from a short sample."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Array

from jaxctw.base.status import Status
from jaxctw.base.tracing import is_plain_call
from jaxctw.counting.regression.method import ScoreRegression
from jaxctw.counting.trial import try_tree
from jaxctw.diagnostics.mixing import correlation_time, transient_length
from jaxctw.learned.method import LearnedScore
from jaxctw.runtime.compiling import light_jit
from jaxctw.settings.given import Settings
from jaxctw.settings.renewal import run_dependence
from jaxctw.settings.sample import Sampler
from jaxctw.steps.problem import Problem

_FEW_VALUES = 12  # up to this many, a tree can hold even counts
_MOST_SYMBOLS = 256
_COMMON = 20  # times that the extreme values occur, if they are labels and not the tail of counts
_TRIAL_DEPTH = 128
_SMALL_SAMPLE = 2**16  # on a larger one, an unoptimized trial is a third of a call's time
# A sample prunes the far end of a renewal process's tree, and a little is then left unexplained.
_DEEP, _PRUNED_AWAY = 10, 0.005
_COMB = 0.8  # spike trains measure 0.9 or more, and a full binary tree of depth 10 has 0.004
_LONGEST_GAP = 4  # times the depth that a renewal process's sample supports
_MORE_CONTEXTS = 24  # over the sample's; the main run has 9 times its symbols, and longer steps
_MOST_SPARE = 4  # levels, past twice those that the sample supports
_DEPENDENT = 3.5  # standard errors, for one of nine correlations
_LONG_CORRELATION = 64  # steps; each method drops about four times this from a path by itself
_BURNT_SHARE = 2000  # a burn-in is at most one part in this of the budget, to leave enough paths

_try_tree = light_jit(static_argnums=(1, 2), small=_SMALL_SAMPLE)(try_tree)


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
    if not is_plain_call((problem, key)):
        raise TypeError(
            f"{' and '.join(given.undecided)} is missing, and cannot be chosen under jit, vmap or "
            "replicate. Call settings = jaxctw.suggest_settings(simulate, theta, key) once, "
            "outside, and pass **settings."
        )
    sampler = Sampler(problem, key)
    paths = sampler.at_theta(cap // 2)
    settings, output = _with_alphabet(given, paths, sampler.spent)
    settings, start = _with_burn_in(settings, paths)
    dropped = min((settings.burn_in or 0) - problem.burn_in, paths.shape[1] // 2)

    if given.depth is not None:
        memory = ""
    elif given.method is None and (not settings.alphabet_size or len(paths) > 1):
        settings = dataclasses.replace(settings, method=LearnedScore())
        memory = "LearnedScore: a context tree reads only one channel of symbols."
    else:
        runs = [run[0, dropped:] for run in (paths, sampler.nearby()) if run is not None]
        if given.alphabet_size is None:
            runs = [_as_symbols(run, settings) for run in runs]
        settings, memory = _with_memory(
            settings, np.concatenate(runs, axis=1).astype(np.int32), 2 * len(runs)
        )
    if given.alphabet_size is None and settings.depth is None and _has_tail(paths):
        settings = dataclasses.replace(settings, alphabet=None, alphabet_size=None)
        output = _describe(paths)
    return Choice(settings, tuple(filter(None, (output, memory, start))), sampler.spent)


def _with_alphabet(given: Settings, paths: np.ndarray, steps: int) -> tuple[Settings, str]:
    """Few distinct values are symbols, whatever their type. So are many, if none is in a tail."""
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
    """Each method takes its path length from the burn-in, so that little is dropped."""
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
    trial = jax.device_get(_try_tree(paths, settings.symbols, deepest))
    unheld, seen = float(trial.unheld), int(trial.depth)
    dependence = run_dependence(paths) if seen >= _DEEP else np.nan
    renewal = unheld < _PRUNED_AWAY and dependence < _DEPENDENT
    if settings.method is None and unheld > 0 and not renewal:
        return dataclasses.replace(settings, method=LearnedScore()), (
            f"LearnedScore: the past beyond the best context tree, {seen} deep, still explains "
            f"{unheld:.2%} of the next symbol's variance."
        )
    # Such a tree remembers only how long the current run has lasted. If run lengths are
    # correlated, it is missing memory, even where `unheld` does not show it.
    if settings.method is None and trial.comb > _COMB and dependence > _DEPENDENT:
        return dataclasses.replace(settings, method=LearnedScore()), (
            f"LearnedScore: the best context tree, {seen} deep, holds the current run of one "
            "symbol, but the lengths of successive runs are correlated."
        )
    depth = min(_LONGEST_GAP * seen if renewal else seen + _spare(symbols, seen), len(symbols) // 2)
    method = settings.method or ScoreRegression()
    verdict = "which no tree holds in full" if unheld else "which a context tree holds"
    if renewal:
        verdict = "as of a renewal process, which a deep and narrow tree holds"
    return dataclasses.replace(settings, method=method, depth=depth), (
        f"{type(method).__name__} at depth {depth}: the sample shows a memory of {seen}, {verdict}."
    )


def _spare(symbols: np.ndarray, seen: int) -> int:
    """The levels to add to those that the sample supports, since the main run will support more.

    Each level multiplies the contexts that matter by about the exponential of the entropy rate.
    """
    size = symbols.max() + 1
    pairs = np.bincount((size * symbols[:-1].astype(np.int64) + symbols[1:]).ravel())
    entropy = scipy.special.entr(pairs / pairs.sum()).sum()
    entropy -= scipy.special.entr(np.bincount(symbols[:-1].ravel()) / pairs.sum()).sum()
    return int(np.clip(np.log(_MORE_CONTEXTS) // (entropy + 1e-9), 1, seen + _MOST_SPARE))
