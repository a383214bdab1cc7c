"""The Fisher information from runs that were simulated elsewhere."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxctw.base.checks import check_positive, real_array
from jaxctw.base.compiling import light_jit
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, einsum, is_traced, unbatched_on_cpu
from jaxctw.ctw.counting import count_in_groups
from jaxctw.ctw.limits import tree_shape
from jaxctw.ctw.paths import Paths, as_paths
from jaxctw.ctw.weighting import mixture
from jaxctw.estimate.assembly import Labels, labelled
from jaxctw.estimate.display import combination
from jaxctw.estimate.result import Estimate
from jaxctw.methods.diagnostics import paths_alike
from jaxctw.methods.score.result import from_scores
from jaxctw.methods.score.scattered_fit import fit_scattered
from jaxctw.sampling.schedule import group_count, probe_depth
from jaxctw.scores import tables as scores
from jaxctw.scores.polynomial import NODES
from jaxctw.stats.matrices import best_linear_weights

_GROUPS = 32
_SPANNED = 1e-3  # relative singular value of the offsets, with each coordinate scaled to 1


def suggest_offsets(steps: Any) -> np.ndarray:
    """Where to simulate for `fisher_from_samples`: `±step` and `±step/2` along each coordinate.

    Args:
        steps: one for each parameter. A good step changes the transition probabilities that it
            acts on by about a third. The `steps` of a small trial estimate also serve.

    Returns:
        `(4d, d)` offsets. Give each the same length, and the reference `d` times that.

    Example:
        >>> import jaxctw
        >>> jaxctw.suggest_offsets([0.4]).ravel().tolist()
        [-0.4, -0.2, 0.2, 0.4]
    """
    sizes = np.atleast_1d(real_array(steps, "steps"))
    check_positive(sizes, "steps")
    if sizes.ndim != 1 or not sizes.size:
        raise ValueError(f"steps has shape {sizes.shape}. Pass one step for each parameter.")
    return np.kron(np.diag(sizes), NODES[:, None]) + 0.0  # adding 0 turns -0.0 into 0.0


def fisher_from_samples(
    reference: Any,
    perturbed: Any,
    offsets: Any,
    *,
    alphabet_size: int,
    depth: int,
    lengths: tuple[Any, Any] = (None, None),
    names: Sequence[str] | None = None,
) -> Estimate:
    """Estimate the Fisher information rate at θ from stored runs, by score regression.

    Error bars come from cutting each run into consecutive groups, each of which should be much
    longer than the process's memory. Drop any burn-in first.

    Args:
        reference: the run at θ, in any form that `context_tree` takes.
        perturbed: `J` such runs, of any lengths. `perturbed[j]` was made at `θ + offsets[j]`.
        offsets: `(J, d)`, or `(J,)` for one parameter. They must span every direction. Opposite
            pairs at two distances, as from `suggest_offsets`, let the fit see and remove its bias.
        alphabet_size: symbols are `0..alphabet_size-1`.
        depth: the longest context.
        lengths: for padded arrays, the pair of lengths of `reference` and of each perturbed run.
        names: of the parameters.
    """
    if not hasattr(perturbed, "__len__") or isinstance(perturbed, dict):
        raise TypeError("perturbed must be a list of runs, or an array with one run a row.")
    offsets, names = _checked_offsets(offsets, len(perturbed), names)
    runs = {"reference": reference} | {f"perturbed[{j}]": run for j, run in enumerate(perturbed)}
    alphabet_size, depth = tree_shape(alphabet_size, depth, len(runs) * 24)
    paths = [
        _run_paths(run, length, alphabet_size, depth, name)
        for (name, run), length in zip(
            runs.items(), _run_lengths(lengths, len(perturbed)), strict=True
        )
    ]
    sizes = [
        run.symbols.size if is_traced(run.lengths) else int(run.lengths.sum()) for run in paths
    ]
    groups = group_count(min(sizes), alphabet_size ** (depth + 1), _GROUPS)
    shortest = min(size // len(run.starts) for size, run in zip(sizes, paths, strict=True))
    probe = probe_depth(alphabet_size, depth, min(sizes), len(paths), shortest)
    counted = [_count(run.padded(), alphabet_size, depth, probe, groups) for run in paths]
    labels = Labels(names, sum(sizes), depth, "fisher_from_samples")
    estimate = _analyse(counted, as_float(offsets), labels)
    if not is_traced(estimate) and estimate.status & int(Status.NOTHING_SCORED):
        raise ValueError(f"A run has fewer than {groups} symbols to score. Use longer runs.")
    return estimate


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


def _checked_offsets(offsets: Any, runs: int, names: Any) -> tuple[Any, tuple[str, ...]]:
    array = as_float(offsets) if is_traced(offsets) else real_array(offsets, "offsets")
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or len(array) != runs or not array.size:
        raise ValueError(
            f"offsets has shape {array.shape}. Pass ({runs}, d): a row for each perturbed run."
        )
    d = array.shape[1]
    names = tuple(f"theta[{k}]" for k in range(d)) if names is None else tuple(map(str, names))
    if len(names) != d:
        raise ValueError(f"names has {len(names)} entries, but offsets has {d} columns.")
    if not is_traced(array):
        reach = np.abs(array).max(0)
        scale = np.where(reach > 0, reach, 1)
        _, values, vectors = np.linalg.svd(array / scale)
        missing = vectors[np.count_nonzero(values > _SPANNED * values[0]) :]
        if len(missing):
            listed = "; ".join(combination(row, scale, names) for row in missing)
            raise ValueError(
                f"offsets cannot determine the {d} x {d} matrix: no run moves along {listed}. "
                "Add runs there; jaxctw.suggest_offsets gives a full design."
            )
    return array, names


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _count(paths: Paths, alphabet_size: int, depth: int, probe: int, groups: int) -> tuple:
    counts = count_in_groups(paths, alphabet_size, depth, groups)
    status = paths.status(alphabet_size) | flag_if(counts.sum() < groups, Status.NOTHING_SCORED)
    return counts, count_in_groups(paths, alphabet_size, probe, 1)[0], status


@light_jit(static_argnums=2)
def _analyse(counted: list[tuple], offsets: Array, labels: Labels) -> Estimate:
    groups, deep, statuses = (jnp.stack(part) for part in zip(*counted, strict=True))
    steps = jnp.abs(offsets).max(0)
    nodes = jnp.pad(offsets / steps[None, :], ((1, 0), (0, 0)))
    sizes = as_float(groups.sum((1, 2, 3)))
    line = unbatched_on_cpu(best_linear_weights)(
        jnp.pad(nodes, ((0, 0), (1, 0)), constant_values=1), jnp.diag(sizes.mean() / sizes)
    )
    odds, depth_change = scores.probe(deep, line[1:], labels.depth)
    counts = scores.replicate_nodes(jnp.moveaxis(groups, 0, 1))
    tables = mixture(counts, scores.deepened(odds, counts[0]))
    reference = scores.reference_law(groups[:1], tables[None, :, 0])
    fit = unbatched_on_cpu(fit_scattered)(tables, nodes, sizes, reference)
    linear = jnp.full(len(steps), fit.linear)
    best, safe = jax.vmap(scores.information, (0, None, 0, None))(
        fit.slopes, linear, fit.shifts, reference
    )

    spread = jnp.linalg.eigvalsh(einsum("jk,jl->kl", nodes, nodes))
    status = jnp.bitwise_or.reduce(statuses) | flag_if(
        ~(spread[0] > _SPANNED**2 * spread[-1] / 2), Status.INVALID_ARGUMENT
    )
    status |= flag_if(
        paths_alike(groups[:, :, None], groups.shape[1]) & (status == 0), Status.KEY_IGNORED
    )
    result = from_scores(best, safe, fit.truncation, depth_change)
    return labelled(result, status, jnp.full_like(steps, jnp.nan), steps, labels)
