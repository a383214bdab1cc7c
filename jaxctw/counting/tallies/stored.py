"""Count stored runs, on a full tree or on one that is grown on them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxctw.base.status import Status, flag_if
from jaxctw.counting.scores.memory import window_within
from jaxctw.counting.tallies.schedule import Contexts
from jaxctw.ctw.candidates import CandidateTree, full_tree
from jaxctw.ctw.counting import count_in_groups
from jaxctw.ctw.growth import grow
from jaxctw.ctw.limits import count_dtype
from jaxctw.ctw.paths import Paths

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
    starts = [_first_symbols(run, sampled) for run in runs] if contexts.room else []
    tree = _tree(starts, contexts)
    return tree, [_count(run, tree, contexts, groups, sampled) for run in runs]


@functools.partial(jax.jit, static_argnums=1)
def _first_symbols(run: Paths, count: int) -> Array:
    return _first(run.symbols.ravel().astype(jnp.int32), run.scored(0), count, 0)


@functools.partial(jax.jit, static_argnums=1)
def _tree(starts: list[Array], contexts: Contexts) -> CandidateTree:
    if not contexts.room:
        return full_tree(contexts.alphabet_size, contexts.depth)
    return grow(jnp.concatenate(starts), contexts.alphabet_size, contexts.depth, contexts.room)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _count(
    run: Paths, tree: CandidateTree, contexts: Contexts, groups: int, sampled: int
) -> Counted:
    size, scored = contexts.alphabet_size, run.scored(contexts.depth)
    cells = _cells(tree, run.symbols.ravel())
    if contexts.room:
        rank = jnp.cumsum(scored) - 1
        group = jnp.minimum(rank // jnp.maximum(scored.sum() // groups, 1), groups - 1)
        counts = jnp.zeros((groups, contexts.cells), count_dtype())
        counts = counts.at[jnp.where(scored, group, groups), cells].add(1, mode="drop")
        counts = counts.reshape(groups, -1, size)
        totals = counts.sum(0)
    else:
        counts = count_in_groups(run, size, contexts.depth, groups)
        totals = count_in_groups(run, size, contexts.counted_depth, 1)[0]
    window = window_within(sampled)
    sample = _first(cells, scored, sampled // window * window, len(tree.leaves) * size)
    status = run.status(size) | flag_if(counts.sum() < groups, Status.NOTHING_SCORED)
    return Counted(counts, totals, sample.reshape(-1, window), status)


def _cells(tree: CandidateTree, symbols: Int[Array, " n"]) -> Int[Array, " n"]:
    """The cell of every position. The first `depth` of a path mean nothing."""
    length = min(max(_PIECE, 8 * tree.depth), len(symbols))
    padded = jnp.pad(symbols, (tree.depth, -len(symbols) % length))
    starts = np.arange(0, len(symbols), length)
    pieces = jax.vmap(lambda at: jax.lax.dynamic_slice(padded, (at,), (tree.depth + length,)))
    return tree.cells(pieces(starts).T).T.ravel()[: len(symbols)]


def _first(values: Array, chosen: Array, count: int, filler: int) -> Array:
    """The first `count` of the `chosen` values."""
    place = jnp.where(chosen, jnp.cumsum(chosen) - 1, count)
    return jnp.full(count, filler, values.dtype).at[place].set(values, mode="drop")
