"""Several studies as one grid, with the labels that tell their points apart."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from jaxctw.base.point_labels import Columns, label, told_apart
from jaxctw.estimate.result import Estimate

Studies: TypeAlias = Estimate | Sequence[Estimate] | Mapping[str, Estimate]
"""The estimates that `replicate` returned, or a list or a dict of several such studies."""

# The settings that an estimate records, and the names under which a grid may hold them already.
_FIELDS_OF = {"method": ("method",), "depth": ("depth",), "symbols": ("budget", "runs", "symbols")}


def studies_in(results: Any) -> list[Estimate]:
    """List the estimates in a list or a dict of them. Anything else holds none."""
    items = list(results.values()) if isinstance(results, Mapping) else results
    if not isinstance(items, list | tuple) or not all(isinstance(x, Estimate) for x in items):
        return []
    if len({(x.names, x.per) for x in items}) > 1:
        raise ValueError(
            "Studies are joined only if they have the same parameters, and are all per run or all "
            f"per time step. These have {sorted({x.names for x in items})}."
        )
    if any(x.status.ndim > 2 for x in items):
        raise ValueError("Studies are joined only if each has at most one axis of points.")
    return list(items)


def grid_of(study: Estimate) -> Columns:
    """Return the labels of a study's points. A study with no grid has no columns."""
    if study.status.ndim < 2:
        return {}
    return {name: list(x) for name, x in (study._columns or {"point": range(len(study))}).items()}


def joined_columns(results: Any) -> Columns:
    """Label the points of a list or a dict of studies, one study after another.

    A dict's keys become the column `study`. For a list, the method, the depth and the symbols
    become columns where the studies differ in them.
    """
    studies = studies_in(results)
    grids = list(map(grid_of, studies))
    sizes = [len(study) if grid else 1 for study, grid in zip(studies, grids, strict=True)]

    def for_each_point(values: Any) -> list[Any]:
        return [x for x, size in zip(values, sizes, strict=True) for _ in range(size)]

    columns: Columns = {name: [] for grid in grids for name in grid}
    for grid, size in zip(grids, sizes, strict=True):
        for name, column in columns.items():
            column += grid.get(name, [None] * size)
    name = "study_" if "study" in columns else "study"
    if isinstance(results, Mapping):
        return {name: for_each_point(map(label, results))} | columns

    for setting, fields in _FIELDS_OF.items():
        values = [getattr(study, setting) for study in studies]
        is_in_grid = any(x in columns for x in fields)
        if not is_in_grid and len(set(values)) > 1 and tuple not in map(type, values):
            columns[setting] = for_each_point(values)
    distinct = told_apart(columns)
    if not columns or (any(grids) and len(distinct) > len(columns)):
        return {name: for_each_point(range(len(studies)))} | columns
    return distinct
