"""Run a host simulator's paths, here or on an executor's workers. No JAX operation runs here."""

import concurrent.futures
import contextlib
import dataclasses
import itertools
import math
import pickle
import queue
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxctw.data.symbols import numeric_array, refuse_non_symbols
from jaxctw.simulate.protocol import HOST_SIGNATURE, REAL_PARAMETERS, channels_of, missing_steps

_INT32_SYMBOLS = 2**31
_SHORTEST_TASK, _LONGEST_TASK = 0.005, 0.1  # seconds; dask spends some milliseconds on each
_FEWEST_TASKS = 8  # for a batch, however quick its paths, so that workers finish together
_POLL_SECONDS = 0.2
_ROUNDING = 1e-6  # of the largest value in a path
_SHOWN = 12
_RAISED = "Raised by the host simulator"


class Job(NamedTuple):
    """The arguments of one path. `given` is θ, and then any design."""

    seed: np.ndarray
    given: tuple[Any, ...]


class JobResult(NamedTuple):
    """A path, and whether making it drew from the generator."""

    path: np.ndarray
    drew: bool


@dataclasses.dataclass(frozen=True)
class HostFunction:
    """A user's function, with what it must return. This is all that a worker is sent.

    If it `pads`, a run that comes back short is filled up with `missing`.
    """

    fn: Callable[..., Any]
    shape: tuple[int, ...]
    dtype: np.dtype
    returns_symbols: bool
    alphabet_size: int | None
    pads: bool
    missing: float | None

    @property
    def is_continuous(self) -> bool:
        """Whether readings are real or complex. Those come back unrounded, to be judged."""
        return self.dtype.kind in "fc"

    def __call__(self, job: Job) -> JobResult:
        rng = np.random.default_rng(job.seed)
        before = _position(rng)
        try:
            path = self._checked(self.fn(rng, *job.given, self.shape[0]))
        except Exception as error:
            error.add_note(
                f"{_RAISED} at theta={_text(job.given[0])}, length={self.shape[0]}. "
                + _remedy(error, has_design=len(job.given) > 1)
            )
            raise
        return JobResult(path, _position(rng) != before)

    def _checked(self, output: Any) -> np.ndarray:
        """Check the type, the shape and the values of a path, and pad it if it is a short run."""
        if isinstance(output, tuple) and any(np.ndim(item) for item in output):
            raise TypeError(f"The simulator returned a tuple of arrays. Expected {HOST_SIGNATURE}.")
        if not np.iscomplexobj(output):
            path = numeric_array(output, "The simulator's output")
        elif self.dtype.kind == "c":
            path = np.asarray(output)
        else:
            raise TypeError("The output is complex. Give host_simulator dtype=complex.")
        path = np.atleast_1d(path)
        path = path.reshape(0, *self.shape[1:]) if self.pads and not path.size else path
        lacking = missing_steps(len(path), self.shape[0], self.missing) if self.pads else 0
        channels = channels_of(path.shape, self.shape[0] - lacking, HOST_SIGNATURE)
        if channels != math.prod(self.shape[1:]):
            raise ValueError(
                f"The simulator returned shape {path.shape}. Pass channels={channels} to "
                "host_simulator, or take argmax of one-hot rows."
            )
        self._check_values(path)
        path = path.reshape(len(path), *self.shape[1:])
        if lacking:
            path = np.append(path, np.full((lacking, *self.shape[1:]), self.missing), 0)
        return path if self.is_continuous else path.astype(self.dtype)

    def _check_values(self, path: np.ndarray) -> None:
        """Refuse values that the declared type would change. NaN is the estimators' to report."""
        if self.returns_symbols:
            try:
                limit = self.alphabet_size or _INT32_SYMBOLS
                refuse_non_symbols(path, limit, "The simulator's output", simulated=True)
            except ValueError as error:
                error.add_note(
                    "For real values, counts or missing readings, give host_simulator dtype=float "
                    "or int, and no alphabet_size."
                )
                raise
        elif not self.is_continuous:
            with np.errstate(invalid="ignore"):
                changed = path.astype(self.dtype) != path
            if changed.any():
                raise ValueError(
                    f"The simulator's output holds {path[changed][0]}, which {self.dtype} cannot. "
                    "Give host_simulator dtype=float."
                )


class Pace:
    """How long a simulator takes over one symbol, which sets how many paths make a task."""

    def __init__(self) -> None:
        self.seconds = math.inf

    def tasks(self, paths: int, length: int) -> Iterator[slice]:
        """Cut a batch into tasks that shrink toward its end, so that the workers finish together.

        Each has one path until a task has been timed, so that slow paths reach every worker.
        """
        each, start = max(self.seconds * max(length, 1), 1e-9), 0
        least = min(_SHORTEST_TASK / each, paths / _FEWEST_TASKS)
        while start < paths:
            size = max(min(_LONGEST_TASK / each, (paths - start) / _FEWEST_TASKS), least, 1)
            yield slice(start, start := start + int(size))


def run_here(
    function: HostFunction, jobs: Sequence[Job], stopped: Callable[[], bool]
) -> Iterator[tuple[int, JobResult]]:
    """Run the jobs in this process, and yield each one's index and outcome until `stopped()`."""
    for index, job in enumerate(jobs):
        if stopped():
            return
        yield index, function(job)


def run_on(
    executor: concurrent.futures.Executor,
    pace: Pace,
    function: HostFunction,
    jobs: Sequence[Job],
    stopped: Callable[[], bool],
) -> Iterator[tuple[int, JobResult]]:
    """Run jobs on an executor's workers. The first failure cancels the tasks not yet begun."""
    pending: dict[concurrent.futures.Future[Any], slice] = {}
    finished: queue.SimpleQueue[concurrent.futures.Future[Any]] = queue.SimpleQueue()
    try:
        for task in pace.tasks(0 if stopped() else len(jobs), function.shape[0]):
            with _naming_lost_work(jobs[task]):
                future = executor.submit(_run_task, function, jobs[task])
            pending[future] = task
            future.add_done_callback(finished.put)
        while pending and not stopped():
            try:
                future = finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            task = pending.pop(future)
            unfinished = itertools.chain([task], pending.values())
            with _naming_lost_work(job for lost in unfinished for job in jobs[lost]):
                outcomes, seconds = future.result()
            pace.seconds = seconds / (len(outcomes) * max(function.shape[0], 1))
            yield from enumerate(outcomes, task.start)
    finally:
        for future in pending:
            future.cancel()


def require_same_here(function: HostFunction, job: Job, path: np.ndarray) -> None:
    """Refuse a worker's `path` if this process makes another from the same seed.

    Nothing follows if the simulator cannot run here, or does not repeat itself here.
    """
    try:
        own = function(job).path.astype(path.dtype)
        if is_same_run(own, path) or not is_same_run(own, function(job).path.astype(path.dtype)):
            return
    except Exception:
        return
    raise ValueError(
        "A worker and this process made different paths from the same seed and theta, so they do "
        "not run the same simulator. A worker imports its module afresh, and does not see a global "
        "that was changed here. Pass that value with functools.partial, or set it in the pool's "
        "initializer."
    )


def is_same_run(first: np.ndarray, second: np.ndarray) -> bool:
    """Test whether two runs differ only by rounding.

    Chaos magnifies that, so the first difference decides.
    """
    first, second = (np.nan_to_num(x.astype(complex), True, 0, 0, 0) for x in (first, second))
    gaps = np.abs(first - second).ravel()
    return not gaps.any() or gaps[np.argmax(gaps > 0)] <= _ROUNDING * np.abs(first).max()


def _run_task(function: HostFunction, jobs: Sequence[Job]) -> tuple[list[JobResult], float]:
    """Run some jobs in a worker, and return their results with the seconds that they took."""
    began = time.perf_counter()
    try:
        return [function(job) for job in jobs], time.perf_counter() - began
    except Exception as error:
        if _survives_pickling(error):
            raise
        # It would break the whole pool on its way back, or arrive without its theta.
        portable = RuntimeError(f"{type(error).__name__}: {error}")
        portable.add_note("\n".join(error.__notes__))
        raise portable from error


def _survives_pickling(error: Exception) -> bool:
    try:
        return pickle.loads(pickle.dumps(error)).__notes__ == error.__notes__
    except Exception:
        return False


@contextlib.contextmanager
def _naming_lost_work(jobs: Iterable[Job]) -> Iterator[None]:
    """Give theta to an executor's own errors. A pool cannot tell which task killed its worker."""
    try:
        yield
    except Exception as error:
        if not any(_RAISED in note for note in getattr(error, "__notes__", ())):
            thetas = list(dict.fromkeys(_text(job.given[0]) for job in jobs))
            more = f", or one of {len(thetas) - _SHOWN} more" if len(thetas) > _SHOWN else ""
            error.add_note(
                f"The executor lost the paths at theta={' or theta='.join(thetas[:_SHOWN])}{more}. "
                "A worker died there, or could not load the simulator: a process pool needs a "
                "function that is defined at the top of an importable module."
            )
        raise


def _remedy(error: Exception, has_design: bool) -> str:
    if isinstance(error, KeyError):
        return "Check the spelling of theta's keys" + " and the design's" * has_design + "."
    signature = HOST_SIGNATURE.replace("theta", "theta" + ", design" * has_design)
    remedy = f"Expected {signature}. If that theta is out of its range, pass bounds=."
    return f"{remedy} {REAL_PARAMETERS}" if isinstance(error, TypeError | IndexError) else remedy


def _text(theta: Any) -> str:
    return re.sub(r"np\.float64\((.*?)\)", r"\1", repr(theta))


def _position(rng: Any) -> tuple[Any, int]:
    return rng.bit_generator.state, rng.bit_generator.seed_seq.n_children_spawned
