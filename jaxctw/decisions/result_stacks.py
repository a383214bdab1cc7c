"""Let a function that returns a table for one matrix take a stack of them, as a grid of θ gives."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxctw.base.tracing import is_traced
from jaxctw.decisions.information import Unusable
from jaxctw.estimate.result import Estimate
from jaxctw.estimate.stacks import frame_with_grid, place_columns

F = TypeVar("F", bound=Callable[..., Any])

_PRINTED = 12  # members


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ResultStack:
    """One result for each member of a stack. It can be indexed as the stack can.

    It has the attributes of one result, with the stack's axes in front. A member whose matrix is
    NaN has NaN there, or the verdict "failed".
    """

    _members: np.ndarray
    _columns: Any

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Stack the intervals of the members."""
        lower, upper = np.moveaxis(self._stacked(lambda x: x.interval(level)), -2, 0)
        return lower, upper

    def to_frame(self) -> Any:
        """The members' rows, after the columns of the grid. A member that failed has none."""
        frames = {place: x.to_frame() for place, x in np.ndenumerate(self._members) if x}
        places = np.repeat(list(frames), [len(x) for x in frames.values()], 0).T
        first = next(iter(frames.values()))
        own = {name: np.concatenate([x[name] for x in frames.values()]) for name in first}
        return frame_with_grid(place_columns(self._columns, list(places)), own)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("names", "n"):
            return getattr(self._example(), name)
        return self._stacked(lambda member: getattr(member, name))

    def __getitem__(self, index: Any) -> Any:
        chosen = self._members[index]
        return ResultStack(chosen, None) if isinstance(chosen, np.ndarray) else chosen

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __repr__(self) -> str:
        members = list(np.ndenumerate(self._members))
        shown = [f"{list(place)}: {x or 'This matrix is NaN.'}" for place, x in members[:_PRINTED]]
        rest = [f"And {len(members) - _PRINTED} more. Use to_frame() for all."]
        return "\n\n".join(shown + rest * (len(members) > _PRINTED))

    def _example(self) -> Any:
        return next(filter(None, self._members.flat))

    def _stacked(self, value_of: Callable[[Any], Any]) -> np.ndarray:
        example = np.asarray(value_of(self._example()))
        absent = np.full(example.shape, "failed" if example.dtype.kind == "U" else np.nan)
        values = np.array([value_of(x) if x else absent for x in self._members.flat])
        return values.reshape(*self._members.shape, *example.shape)


def for_each_member(function: F) -> F:
    """Let a function of one information matrix take a stack, and return a `ResultStack`.

    If no member is usable, the last one's error is raised.
    """

    @functools.wraps(function)
    def mapped(information: Any, *args: Any, **options: Any) -> Any:
        matrices = information.matrix if isinstance(information, Estimate) else information
        if getattr(matrices, "ndim", 0) <= 2 or is_traced(information):
            return function(information, *args, **options)
        columns = getattr(information, "_columns", None)
        stack = jax.device_get(information) if isinstance(matrices, jax.Array) else information
        members, failure = np.empty(matrices.shape[:-2], object), Unusable("The stack is all NaN.")
        for place in np.ndindex(members.shape):
            member = functools.reduce(lambda x, k: x[k], place, stack)
            if isinstance(member, Estimate) or not np.isnan(member).all():
                try:
                    members[place] = function(member, *args, **options)
                except Unusable as error:
                    failure = error
        if not any(members.flat):
            raise failure
        return ResultStack(members, columns)

    return cast(F, mapped)
