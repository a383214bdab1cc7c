"""An experiment's rounds, read from a checkpoint where it has them, and otherwise added to it."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.base.checks import warn
from jaxctw.data.archive import Archive, Saved
from jaxctw.learned.plan import plan_experiment
from jaxctw.learned.rounds import with_pilot_of
from jaxctw.runtime.callbacks import raise_host_error
from jaxctw.runtime.compiling import Effort, compiled
from jaxctw.runtime.folder import RUNS, Folder, Manifest
from jaxctw.steps.batch import Batch, Drawn, Request, raw_paths, read_out
from jaxctw.steps.method import Plan
from jaxctw.steps.problem import Problem, Region
from jaxctw.steps.source import Simulation

# Saved runs are made again until they hold this many readings, but within these numbers of runs.
_CHECKED_READINGS, _CHECKED_RUNS = 64, (6, 24)
# Machines and compilers round a reading differently, by less than the first share of its size. A
# gap of the second share of its spread from run to run still counts, unless it is in the last bits.
_ROUNDING, _VISIBLE, _LAST_BITS = 1e-4, 0.02, 4


class Replay(Simulation):
    """The simulator, behind a folder. Making one refuses a folder that holds another experiment."""

    def __init__(self, folder: Folder, problem: Problem, key: Array) -> None:
        super().__init__(problem, key)
        self._problem, self._key, self._traced = problem, key, problem.simulator.traced(0)
        self._manifest: Manifest = RUNS.header | {
            "key": {
                "impl": str(jax.random.key_impl(key)),
                "data": jax.random.key_data(key).tolist(),
            },
            "names": list(problem.simulator.layout.names),
            "theta": problem.theta.tolist(),
            "shape": list(self._traced.outputs.shape),
            "dtype": self._traced.outputs.dtype.name,
        }
        folder.claim(self._manifest)
        self._archive = Archive(folder)
        self._archive.manifest = self._archive.manifest or self._manifest
        self._require_same_labels(self._archive.manifest)
        if self._archive.thetas:
            self._require_same_runs()
        self._archive.mend()

    @property
    def saved(self) -> int:
        """How many runs the folder holds."""
        return sum(map(len, self._archive.thetas.values()))

    def plan(self, runs: int) -> Plan:
        """One that uses every saved run. Its rounds keep their size at any budget."""
        batches = self._archive.thetas
        size = len(next(iter(batches.values()))) if batches else None
        plan = plan_experiment(self._problem, max(runs, self.saved), size)
        total, at_theta = plan.pilots[0].count + plan.count, sum(stream < 0 for stream in batches)
        first = max(min(plan.pilots[0].count, total - len(batches) + at_theta), at_theta, 1)
        return dataclasses.replace(
            with_pilot_of(plan, first),
            count=total - first,
            max_growth=math.inf,
            rounds=dataclasses.replace(plan.rounds, is_replayed=True),  # type: ignore[call-arg]
        )

    def runs_on_host(self, batch: Batch) -> bool:
        return True

    def drawing(self, batch: Batch) -> Any:
        return lambda request: self._draw(batch, request)

    def _draw(self, sizes: Batch, request: Request) -> Drawn:
        problem, (offsets, streams) = self._problem, jax.device_get(request)
        thetas = np.clip(np.nan_to_num(problem.theta + offsets), problem.lower, problem.upper)
        is_saved = int(streams[0]) in self._archive.thetas
        if is_saved:
            batch = self._archive[int(streams[0])]
        else:
            batch = Saved(self._simulated(thetas, streams), thetas, streams)
        read = compiled(read_out, problem.readout, sizes, effort=Effort.QUICK)
        paths, valid = read(batch.runs.reshape(*batch.runs.shape[:2], -1).T)
        if not is_saved and np.all(valid):  # a failure must not outlive the mending of its cause
            self._save(batch)
        return Drawn(paths, valid, batch.thetas - problem.theta)

    def _save(self, batch: Saved) -> None:
        """A job that runs at the same time may have saved this round first."""
        other = self._archive.add(batch)
        if other is None:
            return
        is_same_round = np.array_equal(other.thetas, batch.thetas)
        if not (is_same_round and _agree(other.runs, batch.runs, batch.runs)):
            raise self._refusal("another simulator or budget, by a job that ran beside this one")

    def _simulated(self, thetas: np.ndarray, streams: np.ndarray) -> np.ndarray:
        """At exactly these points."""
        program, constants, output, _ = self._traced
        origin = np.zeros_like(self._problem.theta)
        anywhere = Region(origin, origin - np.inf, origin + np.inf)  # type: ignore[arg-type]
        run = compiled(raw_paths, program, effort=Effort.QUICK)
        paths = np.asarray(run(constants, anywhere, self._key, Request(thetas, streams)))  # type: ignore[arg-type]
        raise_host_error()
        return paths.T.reshape(len(thetas), *output.shape)

    def _require_same_labels(self, stored: dict[str, Any]) -> None:
        problem, own = self._problem, self._manifest
        if stored["key"] != own["key"]:
            raise self._refusal("another key")
        slack = 2 * np.finfo(problem.theta.dtype).eps
        if stored["names"] != own["names"] or not np.allclose(
            stored["theta"], own["theta"], slack, 0
        ):
            raise self._refusal(
                f"another theta, {dict(zip(stored['names'], stored['theta'], strict=True))}"
            )
        if (stored["shape"], stored["dtype"]) != (own["shape"], own["dtype"]):
            kind = f"{stored['dtype']} of shape {tuple(stored['shape'])}"
            raise self._refusal(f"another simulator, whose runs are {kind}")

    def _require_same_runs(self) -> None:
        problem, thetas = self._problem, np.concatenate(list(self._archive.thetas.values()))
        if np.any((thetas < problem.lower) | (thetas > problem.upper)):
            raise self._refusal("other bounds: some lie outside these")
        runs, thetas, streams = self._some_runs()
        again = self._simulated(thetas, streams)
        at_theta = self._archive[next(iter(self._archive.thetas))]
        if _agree(runs, again, at_theta.runs):
            return
        if _agree(again, self._simulated(thetas, streams), at_theta.runs):
            raise self._refusal(
                "another simulator: a few were made again, and came out differently"
            )
        warn(
            "The simulator does not repeat itself, so it cannot be checked against the runs in "
            f"{self._archive.folder.path}. Draw all its randomness from the key or generator it is "
            "given."
        )

    def _some_runs(self) -> Saved:
        """From all over the folder, since a change may not show at θ itself."""
        wanted = math.ceil(_CHECKED_READINGS / self._traced.outputs.size)
        count, streams = int(np.clip(wanted, *_CHECKED_RUNS)), list(self._archive.thetas)
        batches = [self._archive[streams[k * len(streams) // count]] for k in range(count)][::-1]
        rows = [k * len(batches[0].runs) // count for k in range(count)]
        runs = [[part[row] for part in batch] for batch, row in zip(batches, rows, strict=True)]
        return Saved(*map(np.stack, zip(*runs, strict=True)))

    def _refusal(self, what: str) -> ValueError:
        return self._archive.folder.refusal(f"runs that were made with {what}")


def _agree(first: np.ndarray, second: np.ndarray, usual: np.ndarray) -> bool:
    """Whether two sets of runs differ only by rounding, or by what chaos makes of it.

    Each reading is compared on its own scale, which the `usual` runs at one point show.
    """
    is_float = jnp.issubdtype(first.dtype, jnp.floating)
    precision = float(jnp.finfo(first.dtype).eps) if is_float else 0
    first, second, usual = (np.atleast_3d(x.astype(float)) for x in (first, second, usual))
    if not np.array_equal(np.isfinite(first), np.isfinite(second)):
        return False
    first, second = (np.where(np.isfinite(x), x, 0) for x in (first, second))
    known = np.ma.masked_invalid(usual)
    spread = np.ma.median(abs(np.diff(known, axis=0)), 0).filled(0)
    size = np.maximum(abs(first), np.ma.median(abs(known), 0).filled(0))
    slack = np.minimum(_ROUNDING * size, np.where(spread > 0, _VISIBLE * spread, np.inf))
    slack = np.maximum(slack, _LAST_BITS * precision * size) + np.finfo(np.float32).tiny
    gaps = (abs(first - second) / slack).max(2)  # of each run at each step
    return all(_is_rounding(run) for run in gaps)


def _is_rounding(gaps: np.ndarray) -> bool:
    """Whether a run's gaps stay within their slack of 1, or pass it by growing from far less."""
    if gaps.max() <= 1:
        return True
    before = gaps[: np.argmax(gaps > 1)]
    return before.max(initial=0) > 0.1 > gaps[gaps > 0][0]
