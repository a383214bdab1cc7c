"""The Fisher information from runs that were simulated elsewhere."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxctw.base.checks import whole_number
from jaxctw.base.matrices import best_linear_weights
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, einsum, is_traced
from jaxctw.base.types import Numbers, Parameters, PathData, Size
from jaxctw.counting import cells, tuning
from jaxctw.counting.cells import Groups, Pools
from jaxctw.counting.schedule import Contexts, choose_contexts, group_count, sample_size
from jaxctw.counting.selection import select_trees
from jaxctw.counting.tables import information, reference_law
from jaxctw.ctw.candidates import CandidateTree, full_tree
from jaxctw.ctw.levels import count_dtype
from jaxctw.ctw.paths import Paths, as_paths
from jaxctw.diagnostics.memory import window_within
from jaxctw.diagnostics.paths import counts_alike
from jaxctw.estimate.assembly import labelled
from jaxctw.estimate.result import Estimate
from jaxctw.regression.axis_fit import Matrices, from_matrices
from jaxctw.regression.scattered_fit import fit_scattered
from jaxctw.runtime.compiling import compiled, effort_for
from jaxctw.runtime.workarounds import unbatched_on_cpu
from jaxctw.steps.offsets import SPANNED, checked_offsets

_PIECE = 2048  # a long run goes through the automaton in pieces, side by side


class RunCounts(NamedTuple):
    """One run's counts by group, its counts at the counted depth, and its first cells."""

    groups: Int[Array, "G leaves A"]
    totals: Int[Array, "counted A"]
    sample: Int[Array, "windows window"]
    status: Int[Array, ""]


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
        names: the names of the parameters.
    """
    if not hasattr(perturbed, "__len__") or isinstance(perturbed, dict):
        raise TypeError("perturbed must be a list of runs, or an array with one run per row.")
    offsets, names = checked_offsets(offsets, len(perturbed), names)
    size, depth = whole_number(alphabet_size, "alphabet_size", 2), whole_number(depth, "depth", 0)
    labels = ["reference", *(f"perturbed[{j}]" for j in range(len(perturbed)))]
    given = zip([reference, *perturbed], _run_lengths(lengths, len(perturbed)), labels, strict=True)
    runs = [_run_paths(run, length, size, depth, label) for run, length, label in given]

    sizes = [run.symbols.size if is_traced(run.lengths) else int(run.lengths.sum()) for run in runs]
    mean_size = sum(sizes) // len(sizes)
    shortest_path = min(count // len(run.starts) for count, run in zip(sizes, runs, strict=True))
    contexts = choose_contexts(size, depth, mean_size, len(runs), shortest_path)
    groups = group_count(min(sizes), contexts.cells, tuning.SCORE_GROUPS)
    tree, counts = count_runs(runs, contexts, groups, sample_size(contexts, mean_size, len(runs)))
    estimate = compiled(_estimate, effort=effort_for(counts))(tree, counts, as_float(offsets))
    if not is_traced(estimate.status) and estimate.status & int(Status.NOTHING_SCORED):
        raise ValueError(f"A run has fewer than {groups} symbols to score. Use longer runs.")
    # No program computes this NaN, so jax.debug_nans does not stop at it.
    theta: Any = np.full(len(names), np.nan, estimate.steps.dtype)
    return dataclasses.replace(estimate, theta=theta, names=names, symbols=sum(sizes))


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


def _estimate(tree: CandidateTree, runs: list[RunCounts], offsets: Array) -> Estimate:
    """Estimate the rate from the runs' counts, with one tree and one fit for all the parameters."""
    counted = jax.tree.map(lambda *parts: jnp.stack(parts), *runs)
    steps = jnp.abs(offsets).max(0)
    scaled = jnp.pad(offsets / steps[None, :], ((1, 0), (0, 0)))
    sizes = jnp.maximum(as_float(counted.groups.sum((1, 2, 3))), 1)
    line = unbatched_on_cpu(best_linear_weights)(
        jnp.pad(scaled, ((0, 0), (1, 0)), constant_values=1), jnp.diag(sizes.mean() / sizes)
    )
    everything = np.arange(len(runs))[None]
    found = select_trees(tree, counted.totals, counted.sample, everything, line[None, 1:])

    spread = jnp.linalg.eigvalsh(einsum("jk,jl->kl", scaled, scaled))
    status = jnp.bitwise_or.reduce(counted.status)
    status |= flag_if(~(spread[0] > SPANNED**2 * spread[-1] / 2), Status.INVALID_ARGUMENT)
    alike = counts_alike(counted.groups, counted.groups.shape[1])
    status |= flag_if(alike & (status == 0), Status.KEY_IGNORED)

    statistic = functools.partial(_matrices, scaled, sizes)
    zeros = Matrices.zeros(counted.groups.shape[1], len(steps))
    matrices = cells.mean_over_contexts(statistic, counted.groups, found.node_of_leaf[0], zeros)
    result = from_matrices(matrices, found.depth_change[0])
    return labelled(result, status, steps, steps, "fisher_from_samples", tree.depth)


def _matrices(offsets: Array, sizes: Array, groups: Groups, pools: Pools) -> Matrices:
    """Fit all the scores to the runs' tables, and average their outer product over contexts."""
    tables = cells.replicate_tables(cells.pooled(groups, pools), cells.occurring(groups))
    reference = reference_law(groups[0], tables[None, :, 0])
    fit = unbatched_on_cpu(fit_scattered)(tables, offsets, sizes, reference)
    linear = jnp.full(offsets.shape[1], fit.linear)
    both = jax.vmap(information, (0, None, 0, None))(fit.slopes, linear, fit.shifts, reference)
    return Matrices.of(both, fit.truncation)


def count_runs(
    runs: list[Paths], contexts: Contexts, groups: int, sampled: int
) -> tuple[CandidateTree, list[RunCounts]]:
    """Choose a tree, and count each run on it. About `sampled` symbols of each are also kept."""
    runs = [run.padded() for run in runs]
    starts = [_first_symbols(run, sampled * bool(contexts.max_splits)) for run in runs]
    counted = _tree(starts, contexts)
    tree = counted if contexts.max_splits else full_tree(contexts.alphabet_size, contexts.depth)
    return tree, [_count(run, counted, tree, groups, sampled) for run in runs]


@functools.partial(jax.jit, static_argnums=1)
def _first_symbols(run: Paths, count: int) -> Array:
    return _first(run.symbols.ravel().astype(jnp.int32), run.scored(0), count, 0)


@functools.partial(jax.jit, static_argnums=1)
def _tree(starts: list[Array], contexts: Contexts) -> CandidateTree:
    return contexts.tree(jnp.concatenate(starts))


@functools.partial(jax.jit, static_argnums=(3, 4))
def _count(
    run: Paths, counted: CandidateTree, tree: CandidateTree, groups: int, sampled: int
) -> RunCounts:
    """Count a run in consecutive groups, whose sizes differ by at most one."""
    size, scored = tree.alphabet_size, run.scored(tree.depth)
    each, larger = jnp.divmod(scored.sum(), groups)
    rank = jnp.cumsum(scored) - 1
    group = jnp.maximum(rank // (each + 1), (rank - larger) // jnp.maximum(each, 1))

    def count(tree: CandidateTree, owners: Array, tables: int) -> Array:
        owners = jnp.where(run.scored(tree.depth), owners, tables).astype(jnp.int32)
        empty = jnp.zeros((tables, len(tree.leaves), size), count_dtype())
        pieces = _pieces(run.symbols.ravel(), tree.depth, 0)
        return tree.count(empty, pieces, _pieces(owners, tree.depth, tables)[tree.depth :])

    counts = count(tree, group, groups)
    totals = counts.sum(0) if counted.depth == tree.depth else count(counted, 0 * group, 1)[0]
    cells = tree.cells(_pieces(run.symbols.ravel(), tree.depth, 0)).T.ravel()[: len(scored)]
    window = window_within(sampled)
    sample = _first(cells, scored, sampled // window * window, len(tree.leaves) * size)
    status = run.status(size) | flag_if(counts.sum() < groups, Status.NOTHING_SCORED)
    return RunCounts(counts, totals, sample.reshape(-1, window), status)


def _pieces(values: Int[Array, " n"], depth: int, filler: int) -> Int[Array, "length pieces"]:
    """A long run in pieces side by side, each after the `depth` values that precede it."""
    length = min(max(_PIECE, 8 * depth), len(values))
    padded = jnp.pad(values, (depth, -len(values) % length), constant_values=filler)
    piece = functools.partial(jax.lax.dynamic_slice_in_dim, padded, slice_size=depth + length)
    return jax.vmap(piece, out_axes=1)(np.arange(0, len(values), length))


def _first(values: Array, chosen: Array, count: int, filler: int) -> Array:
    """The first `count` of the `chosen` values."""
    place = jnp.where(chosen, jnp.cumsum(chosen) - 1, count)
    return jnp.full(count, filler, values.dtype).at[place].set(values, mode="drop")
