"""An experiment's rounds, read from a checkpoint where it has them, and otherwise added to it."""

import dataclasses
import math
import os
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxctw.base.checks import warn
from jaxctw.data.archive import Archive, Saved
from jaxctw.learned.plan import plan_experiment
from jaxctw.learned.rounds import LearnedRounds, with_pilot_of
from jaxctw.runtime.callbacks import raise_host_error
from jaxctw.runtime.compiling import Effort, compiled
from jaxctw.steps.batch import Request, raw_paths, read_out
from jaxctw.steps.method import Plan, Rounds
from jaxctw.steps.problem import Problem, Region

# Saved runs are made again until they hold this many readings, but within these numbers of runs.
_CHECKED_READINGS, _CHECKED_RUNS = 64, (6, 24)
_ROUNDING = 1e-4  # of a run's largest reading; machines and compilers differ by less


class Replay:
    """A `Source` for the driver. Making one refuses a folder that holds another experiment."""

    def __init__(self, folder: str | os.PathLike[str], problem: Problem, key: Array) -> None:
        self._archive, self._problem, self._key = Archive(folder), problem, key
        self._traced = problem.simulator.traced(0)
        self._manifest = {
            "key": {
                "impl": str(jax.random.key_impl(key)),
                "data": jax.random.key_data(key).tolist(),
            },
            "names": list(problem.simulator.layout.names),
            "theta": problem.theta.tolist(),
            "shape": list(self._traced.outputs.shape),
            "dtype": self._traced.outputs.dtype.name,
        }
        if self._archive.manifest is not None:
            self._require_same_experiment(self._archive.manifest)

    @property
    def saved(self) -> int:
        """How many runs the folder holds."""
        return sum(map(len, self._archive.thetas.values()))

    def plan(self, runs: int) -> Plan:
        """One that uses every saved run. Its rounds keep their size at any budget."""
        batches = self._archive.thetas
        size = len(next(iter(batches.values()))) if batches else None
        plan = plan_experiment(self._problem, max(runs, self.saved), size)
        total, at_theta = plan.pilot_count + plan.count, sum(stream < 0 for stream in batches)
        first = max(min(plan.pilot_count, total - len(batches) + at_theta), at_theta, 1)
        return dataclasses.replace(
            with_pilot_of(plan, first), count=total - first, stretch=math.inf
        )

    def __call__(self, rounds: Rounds, state: Any, request: Request, index: int) -> tuple[Any, ...]:
        problem, (offsets, streams) = self._problem, jax.device_get(request)
        thetas = np.clip(np.nan_to_num(problem.theta + offsets), problem.lower, problem.upper)
        is_saved = int(streams[0]) in self._archive.thetas
        if is_saved:
            batch = self._archive[int(streams[0])]
        else:
            batch = Saved(self._simulated(thetas, streams), thetas, streams)
        # A larger budget wants shorter steps, and another machine rounds differently.
        if not np.array_equal(batch.thetas, thetas):
            moved = compiled(LearnedRounds.moved_to, rounds, effort=Effort.LIGHT)
            state = moved(state, batch.thetas - problem.theta, np.int32(index))
        read = compiled(read_out, problem.readout, rounds.batch, effort=Effort.QUICK)
        paths, valid = read(batch.runs.reshape(*batch.runs.shape[:2], -1).T)
        if not is_saved and np.all(valid):  # a failure must not outlive the mending of its cause
            self._archive.add(self._manifest, batch)
        return state, paths, valid

    def _simulated(self, thetas: np.ndarray, streams: np.ndarray) -> np.ndarray:
        """At exactly these points."""
        program, constants, output, _ = self._traced
        origin = np.zeros_like(self._problem.theta)
        anywhere = Region(origin, origin - np.inf, origin + np.inf)  # type: ignore[arg-type]
        run = compiled(raw_paths, program, effort=Effort.QUICK)
        paths = np.asarray(run(constants, anywhere, self._key, Request(thetas, streams)))  # type: ignore[arg-type]
        raise_host_error()
        return paths.T.reshape(len(thetas), *output.shape)

    def _require_same_experiment(self, stored: dict[str, Any]) -> None:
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
        thetas = np.concatenate(list(self._archive.thetas.values()))
        if np.any((thetas < problem.lower) | (thetas > problem.upper)):
            raise self._refusal("other bounds: some lie outside these")
        runs, thetas, streams = self._some_runs()
        again = self._simulated(thetas, streams)
        if all(map(_agree, runs, again)):
            return
        if all(map(_agree, again, self._simulated(thetas, streams))):
            raise self._refusal(
                "another simulator: a few were made again, and came out differently"
            )
        warn(
            "The simulator does not repeat itself, so it cannot be checked against the runs in "
            f"{self._archive.folder}. Draw all its randomness from the key or generator it is "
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
        return ValueError(
            f"checkpoint={str(self._archive.folder)!r} holds runs that were made with {what}. "
            "Nothing in it was changed. Use a new folder, or read this one with jaxctw.load_runs."
        )


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two runs differ only by rounding, or by what chaos makes of it."""
    first, second = (x.astype(float).ravel() for x in (first, second))
    if not np.array_equal(np.isfinite(first), np.isfinite(second)):
        return False
    first, second = first[np.isfinite(first)], second[np.isfinite(second)]
    gaps, slack = np.abs(first - second), _ROUNDING * np.abs(first).max(initial=0)
    is_apart = gaps > slack
    return (
        not is_apart.any()
        or gaps[: is_apart.argmax()].max(initial=0) > slack / 10 > gaps[gaps > 0][0]
    )
