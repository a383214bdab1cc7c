"""Count stored runs, on a full tree or on one that is grown on them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.counting.tallies.schedule import Contexts
from jaxctw.ctw.candidates import CandidateTree, full_tree
from jaxctw.ctw.limits import count_dtype
from jaxctw.ctw.paths import Paths
from jaxctw.diagnostics.memory import window_within

_PIECE = 2048  # a long run goes through the automaton in pieces, side by side


class Counted(NamedTuple):
    """One run's counts by group, its counts at the counted depth, and its first cells."""

    groups: Int[Array, "G leaves A"]
    totals: Int[Array, "counted A"]
    sample: Int[Array, "windows window"]
    status: Int[Array, ""]


def count_runs(
    runs: list[Paths], contexts: Contexts, groups: int, sampled: int
) -> tuple[CandidateTree, list[Counted]]:
    """The tree, and each run's counts. About `sampled` symbols of each are the sample."""
    runs = [run.padded() for run in runs]
    starts = [_first_symbols(run, sampled * bool(contexts.room)) for run in runs]
    counted = _tree(starts, contexts)
    tree = counted if contexts.room else full_tree(contexts.alphabet_size, contexts.depth)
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
) -> Counted:
    """Groups are consecutive, and their sizes differ by at most one."""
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
    return Counted(counts, totals, sample.reshape(-1, window), status)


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
