"""Choose the settings that were not given, from a short sample."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Array

from jaxctw.base.status import Status
from jaxctw.base.tracing import is_plain_call
from jaxctw.counting.regression import ScoreRegression
from jaxctw.counting.selection import try_tree
from jaxctw.data.missing import on_host
from jaxctw.diagnostics.paths import correlation_time, rounding_flag, transient_length
from jaxctw.learned.method import LearnedScore
from jaxctw.runtime.callbacks import raise_host_error
from jaxctw.runtime.compiling import Effort, compiled, effort_for
from jaxctw.runtime.progress import advance
from jaxctw.settings.given import Settings
from jaxctw.steps.batch import Batch, Request, simulation
from jaxctw.steps.budget import pilot_size, size_class
from jaxctw.steps.problem import Problem
from jaxctw.steps.review import why_not_finite

_FEW_VALUES = 12  # up to this many, a tree can hold even counts
_MOST_SYMBOLS = 256
_COMMON = 20  # times that the extreme values occur, if they are labels and not the tail of counts
_TRIAL_DEPTH, _TRIAL_PASSES = 128, 16  # the second is about how often a trial reads its sample
_DEEP = 12  # a sample supports a tree this deep only along a few branches, whose far ends it prunes
_MORE_CONTEXTS = 24  # over the sample's; the main run has 9 times its symbols, and longer steps
_MOST_SPARE = 4  # levels, past twice those that the sample supports
_LONG_CORRELATION = 64  # steps; each method drops about four times this from a path by itself
_BURNT_SHARE = 2000  # a burn-in is at most one part in this of the budget, to leave enough paths

_LARGEST = 2**20  # steps
_FEWEST_PATHS, _LONGEST_PATH = 8, 4096  # at θ; the length shows lags of hundreds, and a slow start
_SHORTEST_PATH = 64
_CLASSES = 10, 15, 20, 30, 50, 70  # of budgets; so fine that a round one loses none of its sample
_PATIENCE = 2**22  # steps with no event, after which the output is taken to be constant
_STREAM = np.uint32(2**31)  # no path of an estimate has this index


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
    sampler = Sampler(problem, key)
    paths = sampler.at_theta(cap // 2)
    if paths.dtype.kind == "f" and compiled(rounding_flag, effort=Effort.LIGHT)(paths):
        raise ValueError(Status.NOISE_ROUNDED.explain()[0])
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
    effort = effort_for(paths, _TRIAL_PASSES)
    trial = jax.device_get(compiled(try_tree, settings.symbols, deepest, effort=effort)(paths))
    unheld, seen = float(trial.unheld), int(trial.depth)
    if settings.method is None and (unheld > 0 or seen > _DEEP):
        return dataclasses.replace(settings, method=LearnedScore()), (
            f"LearnedScore: the past beyond the best context tree, {seen} deep, still explains "
            f"{unheld:.2%} of the next symbol's variance."
            if unheld
            else f"LearnedScore: the sample shows a memory of {seen}, which is long for a tree."
        )
    depth = min(seen + _spare(symbols, seen), len(symbols) // 2)
    method = settings.method or ScoreRegression()
    verdict = "which no tree holds in full" if unheld else "which a context tree holds"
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


class Sampler:
    """Simulates equal batches: one at θ, unless events are very rare, and perhaps one nearby."""

    def __init__(self, problem: Problem, key: Array) -> None:
        budget = problem.budget
        half = min(pilot_size(size_class(budget, _CLASSES)), _LARGEST) // 2
        length = problem.path_length or problem.burn_in + min(half // _FEWEST_PATHS, _LONGEST_PATH)
        self._batch = Batch(2 * max(half // length // 2, 1), length, problem.burn_in)
        if length - problem.burn_in < _SHORTEST_PATH or 4 * self._batch.steps > budget:
            raise ValueError(
                f"budget={budget} with paths of {length} steps is too little to choose settings "
                "from. Raise budget, change path_length, or pass depth and alphabet_size."
            )
        self._problem, self._key = problem, jax.random.fold_in(key, _STREAM)
        self.spent = 0

    def at_theta(self, most: int) -> np.ndarray:
        """Paths `(channels, time, paths)`. It tries for up to `most` steps to see them change."""
        while True:
            paths, valid = self._run(np.zeros((self._batch.paths, self._problem.d)))
            if not valid.all():
                cause = Status.INVALID_SYMBOLS.explain()[0]
                if not self._problem.readout.alphabet_size:
                    cause = why_not_finite(self._problem, self._key, self._batch.length)
                raise ValueError(f"{(~valid).sum()} of {len(valid)} paths at theta failed. {cause}")
            changes = np.any(paths != paths.flat[0])
            if changes or self.spent + 2 * self._batch.steps > min(most, _PATIENCE):
                return paths

    def nearby(self) -> np.ndarray | None:
        """The same, with every parameter moved a little: half one way, half the other.

        Memory that vanishes exactly at θ still carries information, and shows only here. None if
        the simulator fails there.
        """
        theta, (below, above) = self._problem.theta, self._problem.room()
        step = np.where(theta == 0, 1, np.minimum(np.abs(theta), 1)) / 4
        signs = np.outer([1, -1], (-1) ** np.arange(len(theta)))
        offsets = np.clip(signs * step, -below / 2, above / 2)
        paths, valid = self._run(offsets.repeat(self._batch.paths // 2, axis=0))
        return paths if valid.all() else None

    def _run(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem, batch = self._problem, self._batch
        streams = np.arange(batch.paths, dtype=np.int32) + self.spent // batch.length
        program, constants, *_ = problem.simulator.traced(batch.length)
        request = Request(offsets.astype(problem.theta.dtype), streams)  # type: ignore[arg-type]
        run = simulation(program, problem.readout, batch)
        paths, valid = jax.device_get(run(constants, problem.region(program), self._key, request))
        raise_host_error()
        self.spent += batch.steps
        advance(batch.steps)
        return on_host(paths), valid
