"""Notice a table whose rows are steps in time, where a row should be a path."""

from typing import Any

import jax
import numpy as np

from jaxctw.base.checks import warn
from jaxctw.base.tracing import is_traced

_FEWEST_ROWS = 30  # fewer can be one-hot by chance, and show no dependence
_EXAMINED_ROWS, _EXAMINED_COLUMNS = 4096, 64
_EVIDENT = 6  # standard errors: independent paths pass it once in 1e9 tables, or 1e6 at 30 rows
_NARROW, _TALL = 20, 50  # fewer columns than this, and this many rows for each, need no evidence


def warn_if_time_runs_down(table: Any, name: str, listed: bool) -> None:
    """Warn unless the rows can be independent paths. `listed` rows were given one by one."""
    rows, width = table.shape
    if rows < max(_FEWEST_ROWS, width) or width < 2:
        return
    suspect = not listed and width < _NARROW and rows >= _TALL * width
    other = (
        f"If time runs down the rows, transpose it for {width} runs of {rows} symbols, or take "
        "argmax(axis=1) of one-hot rows, or join channels with jaxctw.merge_channels."
    )
    if not is_traced(table):
        with jax.ensure_compile_time_eval():
            head = np.asarray(table[:_EXAMINED_ROWS])
        if (np.count_nonzero(head, axis=1) == 1).all() and (head.sum(1) == 1).all():
            suspect = True
            other = f"Its rows are one-hot: for one path of {rows} symbols, pass argmax(axis=1)."
        else:
            head = head[:, :_EXAMINED_COLUMNS]
            along_rows = _depends(head[:, 1:], head[:, :-1])
            suspect = _depends(head[1:], head[:-1]) or (suspect and not along_rows)
    if suspect:
        warn(
            f"{name} has shape {table.shape}, and is read as {rows} paths of {width} symbols, one "
            f"a row. {other} If each row is a path, say so with lengths=[{width}] * {rows}."
        )


def _depends(later: np.ndarray, earlier: np.ndarray) -> bool:
    """Whether neighbours agree more, or less, than the same columns of distant rows do."""
    distant = np.roll(earlier, len(earlier) // 2, axis=0)
    excess = (later == earlier).mean(1) - (later == distant).mean(1)
    return bool(abs(excess.mean()) > _EVIDENT * excess.std(ddof=1) / len(excess) ** 0.5)
