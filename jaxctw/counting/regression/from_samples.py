"""The Fisher information from runs that were simulated elsewhere."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.base.checks import whole_number
from jaxctw.base.matrices import best_linear_weights
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, einsum, is_traced
from jaxctw.base.types import Numbers, Parameters, PathData, Size
from jaxctw.counting import tuning
from jaxctw.counting.regression.result import from_scores
from jaxctw.counting.regression.scattered_fit import fit_scattered
from jaxctw.counting.run import Run
from jaxctw.counting.scores import cells
from jaxctw.counting.scores.survey import survey
from jaxctw.counting.scores.tables import information, reference_law
from jaxctw.counting.tallies.schedule import group_count
from jaxctw.counting.tallies.sizing import choose_contexts, sample_size
from jaxctw.counting.tallies.stored import Counted, count_runs
from jaxctw.ctw.candidates import CandidateTree
from jaxctw.ctw.paths import Paths, as_paths
from jaxctw.diagnostics.paths import counts_alike
from jaxctw.estimate.assembly import Labels, labelled
from jaxctw.estimate.result import Estimate
from jaxctw.runtime.compiling import light_jit
from jaxctw.runtime.workarounds import unbatched_on_cpu
from jaxctw.steps.offsets import SPANNED, checked_offsets


def fisher_from_samples(
    reference: PathData,
    perturbed: Sequence[PathData] | Array | np.ndarray,
    offsets: Numbers | Sequence[Parameters],
    *,
    alphabet_size: Size,
    depth: Size,
    lengths: tuple[Numbers | None, Sequence[Numbers | None] | Numbers | None] = (None, None),
    names: Sequence[str] | None = None,
) -> Estimate:
    """Estimate the Fisher information rate at θ from stored runs, by score regression.

    Error bars come from cutting each run into consecutive groups, each of which should be much
    longer than the process's memory. Drop any burn-in first.

    Args:
        reference: the run at θ, in any form that `context_tree` takes.
        perturbed: `J` such runs, of any lengths. `perturbed[j]` was made at `θ + offsets[j]`.
        offsets: `(J, d)`, `(J,)` for one parameter, or a list of dicts like `theta`. They must
            span every direction. Opposite pairs at two distances, as from `suggest_offsets`, let
            the fit see and remove its bias.
        alphabet_size: symbols are `0..alphabet_size-1`.
        depth: the longest context. Any depth is taken.
        lengths: for padded arrays, the pair of lengths of `reference` and of each perturbed run.
        names: of the parameters.
    """
    if not hasattr(perturbed, "__len__") or isinstance(perturbed, dict):
        raise TypeError("perturbed must be a list of runs, or an array with one run per row.")
    offsets, names = checked_offsets(offsets, len(perturbed), names)
    runs = {"reference": reference} | {f"perturbed[{j}]": run for j, run in enumerate(perturbed)}
    size, depth = whole_number(alphabet_size, "alphabet_size", 2), whole_number(depth, "depth", 0)
    paths = [
        _run_paths(run, length, size, depth, name)
        for (name, run), length in zip(
            runs.items(), _run_lengths(lengths, len(perturbed)), strict=True
        )
    ]
    sizes = [
        run.symbols.size if is_traced(run.lengths) else int(run.lengths.sum()) for run in paths
    ]
    usual = sum(sizes) // len(sizes)
    shortest = min(count // len(run.starts) for count, run in zip(sizes, paths, strict=True))
    contexts = choose_contexts(size, depth, usual, len(paths), shortest)
    groups = group_count(min(sizes), contexts.cells, tuning.SCORE_GROUPS)
    sampled = sample_size(contexts, usual, len(paths))
    run, steps, scaled = _survey(*count_runs(paths, contexts, groups, sampled), as_float(offsets))
    if not is_traced(run) and run.status & int(Status.NOTHING_SCORED):
        raise ValueError(f"A run has fewer than {groups} symbols to score. Use longer runs.")
    labels = Labels(names, sum(sizes), depth, "fisher_from_samples")
    estimate = cells.at_fitting_size(
        lambda size: _analyse(run, steps, scaled, size, labels), run.in_use, run.groups.shape[2]
    )
    # No program computes this NaN, so jax.debug_nans does not stop at it.
    return dataclasses.replace(estimate, theta=np.full(len(names), np.nan, steps.dtype))  # type: ignore


def _run_paths(run: Any, lengths: Any, alphabet_size: int, depth: int, name: str) -> Paths:
    paths = as_paths(run, lengths, alphabet_size, name)
    paths.require_scored(depth, name)
    return paths


def _run_lengths(lengths: Any, runs: int) -> list[Any]:
    if isinstance(lengths, tuple | list) and len(lengths) == 2:
        each = [None] * runs if lengths[1] is None else lengths[1]
        if hasattr(each, "__len__") and len(each) == runs:
            return [lengths[0], *each]
    raise ValueError(
        f"lengths must be a pair: (of reference, of each of the {runs} perturbed runs)."
    )


@light_jit()
def _survey(tree: CandidateTree, runs: list[Counted], offsets: Array) -> tuple[Run, Array, Array]:
    """The runs as one, the steps, and all offsets in steps."""
    counted = jax.tree.map(lambda *parts: jnp.stack(parts), *runs)
    steps = jnp.abs(offsets).max(0)
    scaled = jnp.pad(offsets / steps[None, :], ((1, 0), (0, 0)))
    sizes = jnp.maximum(as_float(counted.groups.sum((1, 2, 3))), 1)
    line = unbatched_on_cpu(best_linear_weights)(
        jnp.pad(scaled, ((0, 0), (1, 0)), constant_values=1), jnp.diag(sizes.mean() / sizes)
    )
    everything = np.arange(len(runs))[None]
    found = survey(tree, counted.totals, counted.sample, everything, line[None, 1:])

    spread = jnp.linalg.eigvalsh(einsum("jk,jl->kl", scaled, scaled))
    status = jnp.bitwise_or.reduce(counted.status)
    status |= flag_if(~(spread[0] > SPANNED**2 * spread[-1] / 2), Status.INVALID_ARGUMENT)
    alike = counts_alike(counted.groups, counted.groups.shape[1])
    status |= flag_if(alike & (status == 0), Status.KEY_IGNORED)
    in_use = cells.contexts_in_use(counted.groups, found.stands)
    return Run(counted.groups, found, in_use, status), steps, scaled


@light_jit(static_argnums=(3, 4))
def _analyse(run: Run, steps: Array, offsets: Array, size: int, labels: Labels) -> Estimate:
    groups, _, pools = cells.merged(run.groups, run.survey.stands[0, 1], size)
    tables = cells.replicate_tables(cells.pooled(groups, pools), cells.occurring(groups))
    reference = reference_law(groups[:1], tables[None, :, 0])
    sizes = as_float(groups.sum((1, 2, 3)))
    fit = unbatched_on_cpu(fit_scattered)(tables, offsets, sizes, reference)
    linear = jnp.full(len(steps), fit.linear)
    best, safe = jax.vmap(information, (0, None, 0, None))(
        fit.slopes, linear, fit.shifts, reference
    )
    result = from_scores(best, safe, fit.truncation, run.survey.depth_change[0])
    return labelled(result, run.status, steps, steps, labels)
