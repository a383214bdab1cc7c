"""An experiment's rounds, read from a checkpoint where it has them, and otherwise added to it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxctw.base.checks import warn
from jaxctw.data.archive import Archive, Saved
from jaxctw.learned.plan import experiment_stages, plan_experiment
from jaxctw.learned.sources.agreement import runs_agree
from jaxctw.runtime.callbacks import raise_host_error
from jaxctw.runtime.compiling import Effort, compiled
from jaxctw.runtime.folder import RUNS, Folder, Manifest
from jaxctw.steps.batch import Batch, Drawn, Request, raw_paths, read_out
from jaxctw.steps.method import Plan
from jaxctw.steps.problem import Problem, Region
from jaxctw.steps.source import Simulation

_SEARCH_ROUNDS_OF_0_4 = 10
# Saved runs are made again until they hold this many readings, but within these numbers of runs.
_CHECKED_READINGS, _CHECKED_RUNS = 64, (6, 24)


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

    def plan(self, runs: int, step: Any) -> Plan:
        """Make a plan that uses every saved run. Its rounds keep their size at any budget."""
        batches, problem, runs = self._archive.thetas, self._problem, max(runs, self.saved)
        size = len(next(iter(batches.values()))) if batches else None
        stages = experiment_stages(problem, runs, step, size)
        if self._is_of_0_4:
            stages = dataclasses.replace(stages, searching=_SEARCH_ROUNDS_OF_0_4)
        at_theta = sum(stream < 0 for stream in batches) + self._is_of_0_4
        affordable = runs // stages.cost - (len(batches) - at_theta)
        calibrating = max(min(stages.calibrating, affordable), at_theta, 1)
        stages = dataclasses.replace(stages, calibrating=calibrating)
        plan = stages.plan(problem, runs, spends_all=True)
        if plan is None:
            plan_experiment(problem, runs, step)  # which says how many runs any estimate needs
            raise ValueError(
                f"runs={runs} is too few for the rounds in {self._archive.folder.path}, which have "
                f"{stages.cost} runs each. Use at least {stages.least}, or another folder."
            )
        return dataclasses.replace(plan, max_growth=math.inf)

    def runs_on_host(self, batch: Batch) -> bool:
        return True

    def drawing(self, batch: Batch) -> Callable[[Request], Drawn]:
        return functools.partial(self._draw, batch)

    @property
    def _is_of_0_4(self) -> bool:
        """Test for runs that release 0.4 saved, which have one more round at θ, from stream 0."""
        first = self._archive.thetas.get(0)
        return first is not None and bool(np.all(first == first[:1]))

    def _draw(self, batch: Batch, request: Request) -> Drawn:
        """Read a round from the folder, or else simulate and save it.

        A saved round stands wherever it was made, since a larger budget wants shorter steps.
        """
        problem, (offsets, streams, _) = self._problem, jax.device_get(request)
        if self._is_of_0_4:  # that round is read as the first of those at θ
            is_first = (streams < 0) & (streams >= -batch.paths)
            streams = np.where(is_first, -1 - streams, streams + batch.paths)
        is_saved = int(streams[0]) in self._archive.thetas
        if is_saved:
            made = self._archive[int(streams[0])]
        else:
            thetas = np.clip(np.nan_to_num(problem.theta + offsets), problem.lower, problem.upper)
            made = Saved(self._simulated(thetas, streams), thetas, streams)
        read = compiled(read_out, problem.readout, batch, effort=Effort.QUICK)
        paths, valid = read(made.runs.reshape(*made.runs.shape[:2], -1).T)
        if not is_saved and np.all(valid):  # a failure must not outlive the mending of its cause
            self._save(made)
        return Drawn(paths, valid, made.thetas - problem.theta)

    def _save(self, batch: Saved) -> None:
        """Save a round. If another job has saved it first, refuse runs that differ."""
        other = self._archive.add(batch)
        if other is None:
            return
        is_same_round = np.array_equal(other.thetas, batch.thetas)
        if not (is_same_round and runs_agree(other.runs, batch.runs, batch.runs)):
            raise self._refusal("another simulator or budget, by a job that ran beside this one")

    def _simulated(self, thetas: np.ndarray, streams: np.ndarray) -> np.ndarray:
        """Simulate runs at exactly these points, with these streams."""
        program, constants, output, _ = self._traced
        origin = np.zeros_like(self._problem.theta)
        anywhere = Region(origin, origin - np.inf, origin + np.inf)  # type: ignore[arg-type]
        run = compiled(raw_paths, program, effort=Effort.QUICK)
        paths = np.asarray(run(constants, anywhere, self._key, Request(thetas, streams)))  # type: ignore[arg-type]
        raise_host_error()
        return paths.T.reshape(len(thetas), *output.shape)

    def _require_same_labels(self, stored: dict[str, Any]) -> None:
        """Refuse a folder that was saved with another key, θ, or shape or type of run."""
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
        """Simulate a few saved runs again, and refuse the folder if they come out differently."""
        problem, thetas = self._problem, np.concatenate(list(self._archive.thetas.values()))
        if np.any((thetas < problem.lower) | (thetas > problem.upper)):
            raise self._refusal("other bounds: some lie outside these")
        runs, thetas, streams = self._some_runs()
        again = self._simulated(thetas, streams)
        at_theta = self._archive[next(iter(self._archive.thetas))]
        if runs_agree(runs, again, at_theta.runs):
            return
        if runs_agree(again, self._simulated(thetas, streams), at_theta.runs):
            raise self._refusal(
                "another simulator: a few were made again, and came out differently"
            )
        warn(
            "The simulator does not repeat itself, so it cannot be checked against the runs in "
            f"{self._archive.folder.path}. Draw all its randomness from the key or generator it is "
            "given."
        )

    def _some_runs(self) -> Saved:
        """Pick saved runs from all over the folder, since a change may not show at θ itself."""
        wanted = math.ceil(_CHECKED_READINGS / self._traced.outputs.size)
        count, streams = int(np.clip(wanted, *_CHECKED_RUNS)), list(self._archive.thetas)
        batches = [self._archive[streams[k * len(streams) // count]] for k in range(count)][::-1]
        rows = [k * len(batches[0].runs) // count for k in range(count)]
        runs = [[part[row] for part in batch] for batch, row in zip(batches, rows, strict=True)]
        return Saved(*map(np.stack, zip(*runs, strict=True)))

    def _refusal(self, what: str) -> ValueError:
        return self._archive.folder.refusal(f"runs that were made with {what}")
