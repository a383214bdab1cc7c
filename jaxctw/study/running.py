"""Run the replications of one program, batch by batch, and keep them in a checkpoint."""

import functools
import json
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jaxctw.runtime.callbacks import raising_host_errors
from jaxctw.runtime.folder import Contents, Folder, Manifest
from jaxctw.runtime.programs import Traced
from jaxctw.study import checkpoint as files
from jaxctw.study import resume
from jaxctw.study.batches import BatchShape, batch_shape, home_of, runner
from jaxctw.study.grid import Grid
from jaxctw.study.hosts import Hosts
from jaxctw.study.results import Results, spans
from jaxctw.study.structure import describe


def points_of(grid: Grid) -> int:
    """Count the points that are run. If they have no traced field, one stands for them all."""
    return len(grid.leaves[0]) if grid.leaves else 1


class Study:
    """Making one takes up what its folder holds, once that is known to be the same study.

    Attributes:
        outputs: the result of one replication, with shapes for leaves.
    """

    def __init__(
        self,
        traced: Traced,
        key: Any,
        grid: Grid,
        replications: int,
        devices: Sequence[Any],
        batch_size: int | None,
        folder: Folder | None,
        same_study: bool,
    ) -> None:
        self.outputs, self._program, self._key = traced.outputs, traced.program, key
        self._replications, self._folder = replications, folder
        self._is_unconfirmed = traced.program.identity.opaque and not same_study
        self._tasks = replications * points_of(grid)
        with jax.default_device(home_of(devices)):
            self._shape, self._batch = batch_shape(
                self._program, self._tasks, devices, batch_size, is_saved=folder is not None
            )
        self._hosts = hosts = Hosts(self._shape.devices)
        points = None if grid.places is None else points_of(grid)
        self._manifest: Manifest = {"points": points, "structure": describe(self.outputs)}
        if folder is not None or hosts.several:  # this reads every constant, so it is not free
            self._manifest |= resume.identity_of(traced, key, grid.leaves, devices[0].platform)
        hosts.require_same(f"{self._manifest} {self._tasks} {self._batch} {folder is None}")
        constants = hosts.placed(traced.constants, self._shape.mesh)
        self._given = constants, np.asarray(jax.random.key_data(key)), grid.leaves
        self._results = Results(self._manifest, replications)
        if folder is not None:
            self._manifest = self._take_up(
                folder, json.loads(json.dumps(self._manifest)), same_study
            )

    @property
    def done(self) -> int:
        """The tasks whose results are known."""
        return int(self._results.done.sum())

    def prepare(self, pool: Executor) -> None:
        """Start to compile, if anything is left to run."""
        if self.done < self._tasks:
            run = runner(self._program, self._shape, self._key, self._tasks)
            run.prepare(pool, *self._given, np.int32(0), np.int32(0))

    def run(self, advance: Callable[[int], Any]) -> None:
        """Run all the tasks that are left."""
        for start, stop in self._results.missing(self._batch):
            part = self._compute(start, stop, self._shape.width)
            self._results.add(part)
            if self._folder is not None:
                self._hosts.lead(functools.partial(self._save, self._folder, part))
            advance(stop - start)

    def result(self) -> Any:
        """The results, stacked."""
        return jax.tree.unflatten(jax.tree.structure(self.outputs), self._results.stacked())

    def _compute(self, start: int, stop: int, width: int) -> files.Part:
        """Run the tasks from `start` to `stop`, vmapped `width` at a time, and gather them."""
        steps = self._shape.steps if width == self._shape.width else math.ceil(self._batch / width)
        shape = BatchShape(self._shape.devices, steps, width)
        run = runner(self._program, shape, self._key, self._tasks)

        def run_here() -> list[jax.Array]:
            with raising_host_errors():
                return jax.block_until_ready(run(*self._given, np.int32(start), np.int32(stop - 1)))

        leaves = self._hosts.gather(self._hosts.together(run_here))
        rows = [x.reshape(len(x) * shape.row, *x.shape[2:])[: stop - start] for x in leaves]
        return files.Part(start, rows, self._replications, width)

    def _save(self, folder: Folder, part: files.Part) -> None:
        """Write a part of the results to the folder.

        A manifest cannot show host code. So the first part of such a study is compared with any
        that another job has saved for the same tasks meanwhile.
        """
        with folder.locked():
            others = files.read(folder).parts.values() if self._is_unconfirmed else ()
            for other in (x for x in others if x.start <= part.start < x.stop):
                shared = slice(part.start - other.start, part.stop - other.start)
                theirs = part._replace(leaves=[leaf[shared] for leaf in other.leaves])
                task = resume.first_difference(self._results, theirs, self._manifest["structure"])
                if task >= 0:
                    raise resume.rerun_refusal(folder, self._manifest, self._manifest, task)
            files.write_part(folder, self._manifest, part)
        self._is_unconfirmed = False

    def _take_up(self, folder: Folder, manifest: Manifest, same_study: bool) -> Manifest:
        """Fill the results from the folder, and return its manifest."""
        hosts, results, batch = self._hosts, self._results, self._batch
        contents = hosts.lead(lambda: resume.open_folder(folder, manifest, same_study))
        contents = contents or Contents(manifest, {}, [])
        stored = contents.manifest or manifest
        for part in contents.parts.values():
            results.add(part)
        doubtful = np.array(
            [not same_study and resume.needs_rerun(stored, manifest, self._program)]
        )
        for array in (doubtful, results.done, results.widths, *results.leaves):
            hosts.share(array)

        def difference(span: tuple[int, int], width: int) -> int:
            """The first process decides for all, so that they stay in step."""
            fresh = self._compute(*span, width)
            task = np.array(
                [resume.first_difference(results, fresh, manifest["structure"])], np.int32
            )
            hosts.share(task)
            return int(task[0])

        checked = resume.tasks_to_check(results.done, results.points or 1, batch) & doubtful[0]
        for width in np.unique(results.widths[checked]).tolist():
            for span in spans(checked & (results.widths == width), batch):
                task = difference(span, self._shape.width)
                if task >= 0 and width not in (0, self._shape.width):  # rounding depends on it
                    task = difference(span, width)
                if task >= 0:
                    raise resume.rerun_refusal(folder, stored, manifest, task)
        hosts.lead(lambda: resume.mend(folder, stored, contents.damaged))
        return stored
