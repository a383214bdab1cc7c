"""Which points of a grid each folder of a checkpoint holds, as `grid.json` records it.

A folder's points are fixed, since its tasks are numbered by them. So a grid grows by new folders.
"""

import collections
import contextlib
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxctw.base.point_labels import Columns, is_numbered_form, rows_of
from jaxctw.runtime.folder import GRID, STUDY, Folder, Manifest
from jaxctw.study.grid import Grid
from jaxctw.study.hosts import Hosts

# The folders of a grid that has grown do not follow from the call, so their list is kept twice.
_GRID_COPY = GRID._replace(manifest="grid-copy.json")
_ROUNDING = 1e-6  # of a number that may be a stored point's; its folder then compares it finely


def stored_grid(path: Path) -> Manifest | None:
    """Read a checkpoint's `grid.json`, or its copy if that is lost."""
    return Folder(path, GRID).manifest() or Folder(path, _GRID_COPY).manifest()


def folder_of(path: Path, number: int, has_static: bool) -> Path:
    """Return the folder of one set of points. Without static fields, the first is the top one."""
    if has_static:
        return path / f"program-{number:03d}"
    return path / f"added-{number:03d}" if number else path


class Layout(contextlib.AbstractContextManager["Layout"]):
    """The folders of one call of `replicate`. It holds its claims on them until it is left.

    Attributes:
        grids: the points of each folder. The stored folders come first, and then the new ones.
    """

    def __init__(
        self, path: Path, grids: Sequence[Grid], columns: Columns | None, hosts: Hosts
    ) -> None:
        self._path, self._hosts, self._claims = path, hosts, contextlib.ExitStack()
        self._has_static = grids[0].fields is not None
        self._top = self._claims.enter_context(
            Folder(path, GRID) if self._has_static else Folder(path, STUDY)
        )
        self._stored = hosts.decide(self._grid_with_results)
        self.grids, self._last_stored = list(grids), 0
        if self._stored and columns:
            held = self._held_points(self._stored, columns)
            self.grids, self._last_stored = self._regrouped(held), len(held) - 1

        programs = [grid.places for grid in self.grids]
        self._is_rearranged = programs != [grid.places for grid in grids]
        is_listed = self._has_static or self._is_rearranged
        own = {"columns": columns, "programs": programs if is_listed else None}
        self._own: Manifest = json.loads(json.dumps(GRID.header | own))

    def __exit__(self, *_: object) -> None:
        self._claims.close()

    def folder(self, number: int) -> Folder:
        """Return the folder of `grids[number]`, which is yet to be compared with its study."""
        if self._has_static and not number:
            self._hosts.lead(self._claim)
        path = folder_of(self._path, number, self._has_static)
        return self._claims.enter_context(Folder(path, STUDY))

    def confirm(self, number: int) -> None:
        """Note that a folder holds this study. Once all the stored ones do, store the grid."""
        if number == self._last_stored:
            self._hosts.lead(self._write)

    def _grid_with_results(self) -> Manifest | None:
        """Read the stored grid. One that has no results binds nothing."""
        stored = stored_grid(self._path) if self._top.has_parts else None
        return stored if stored and stored["columns"] else None

    def _claim(self) -> None:
        self._top.claim(self._own)
        self._require_unchanged(self._top.manifest())

    def _write(self) -> None:
        """Store the grid's labels if they have changed, with a copy for a grid that has grown."""
        file, copy = Folder(self._path, GRID), Folder(self._path, _GRID_COPY)
        if file.manifest() == self._own or not (self._own["columns"] or stored_grid(self._path)):
            return
        with self._top.locked():
            self._require_unchanged(self._grid_with_results())
            if self._is_rearranged or copy.manifest():
                copy.mend(self._own, [])
            file.mend(self._own, [])

    def _require_unchanged(self, found: Manifest | None) -> None:
        """Refuse a grid that another job has written since this one read it."""
        if json.dumps(found) not in map(json.dumps, (None, self._stored, self._own)):
            raise self._top.refusal("a study with another grid")

    def _held_points(self, stored: Manifest, columns: Columns) -> list[list[int]]:
        """Find the points of each stored folder among those of this call."""
        first = self.grids[0]
        static = [str(name) for name in first.fields or () if name not in first.point[0]]
        if len(stored["columns"]) != len(columns) or not set(static) <= set(stored["columns"]):
            fields = f"its fields are {list(stored['columns'])}"
            raise self._top.refusal(f"a study with another grid: {fields}")
        places = _places(_points(stored["columns"], static), _points(columns, static))
        if None in places:
            lacking = {name: x[places.index(None)] for name, x in stored["columns"].items()}
            raise self._top.refusal(
                f"a study with another grid: this call lacks its point {lacking}",
                " Points can be added to a study, but not changed or left out.",
            )
        programs = stored["programs"] or [range(len(places))]
        return [[places[k] for k in program] for program in programs]

    def _regrouped(self, held: list[list[int]]) -> list[Grid]:
        """Divide the points into those of each stored folder, and the new ones of each program."""
        owners = {place: k for k, grid in enumerate(self.grids) for place in grid.places or ()}
        if any(len({owners[place] for place in places}) > 1 for places in held):
            raise self._top.refusal("a study with another grid: other points share a program")
        kept = [self.grids[owners[places[0]]].only(places) for places in held]
        stored = {place for places in held for place in places}
        new = ([x for x in grid.places or () if x not in stored] for grid in self.grids)
        return kept + [grid.only(x) for grid, x in zip(self.grids, new, strict=True) if x]


Point = tuple[tuple[Any, ...], tuple[Any, ...]]
"""The labels of a point's static fields, and those of its traced ones."""


def _points(columns: Columns, static: list[str]) -> list[Point]:
    count, traced = len(next(iter(columns.values()))), sorted(set(columns) - set(static))
    return list(zip(rows_of(columns, static, count), rows_of(columns, traced, count), strict=True))


def _places(stored: list[Point], points: list[Point]) -> list[Any]:
    """Find each stored point among `points`: by equal labels, or else by nearly equal ones.

    The search ends at the first that is not there, whose place is None.
    """
    unused = collections.defaultdict(list)
    for place in reversed(range(len(points))):
        unused[points[place]].append(place)
    found = [unused[point].pop() if unused[point] else None for point in stored]
    rest = sorted(place for places in unused.values() for place in places)
    for k in [k for k, place in enumerate(found) if place is None]:
        near = next((place for place in rest if _may_be(stored[k], points[place])), None)
        if near is None:
            return [*found[:k], None]
        rest.remove(near)
        found[k] = near
    return found


def _may_be(stored: Point, point: Point) -> bool:
    """Say whether labels differ only by rounding, or by the numbers that namesakes have got."""
    static = zip(stored[0], point[0], strict=True)
    is_same_program = all(then == now or is_numbered_form(now, then) for then, now in static)
    return is_same_program and _are_near(stored[1], point[1])


def _are_near(then: Any, now: Any) -> bool:
    """Test whether two labels of a grid point could be the same but for rounding."""
    if isinstance(then, tuple) and isinstance(now, tuple):
        return len(then) == len(now) and all(map(_are_near, then, now))
    if isinstance(then, int | float) and isinstance(now, int | float):
        return math.isclose(then, now, rel_tol=_ROUNDING)
    return type(then) is type(now)  # a pytree's label is text, so its folder must compare it
