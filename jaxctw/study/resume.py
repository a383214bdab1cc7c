"""Decide whether a folder holds this study, and take up what it has."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxctw.base.checks import warn
from jaxctw.base.version import __version__
from jaxctw.runtime.fingerprint import array_digest, fingerprint
from jaxctw.runtime.folder import STUDY, Contents, Folder, Manifest
from jaxctw.runtime.programs import Program, Traced
from jaxctw.study import checkpoint
from jaxctw.study.checkpoint import Part
from jaxctw.study.constants import differ_by_rounding, fine_sketch, sketch, within_units
from jaxctw.study.results import Results

_GRID_SUMS = 256  # so that each point of a usual grid is compared by itself
_GRID_UNITS, _PROGRAM_UNITS = 2, 16  # of rounding; a constant may come of a longer computation
_OVERRULE = " If it is the same study, pass same_study=True, which keeps every stored result."

_MOST_REPLICATIONS = 4  # at each point
_MOST_SHARE = 0.1  # of the stored replications, though always one
_SCALE_REPLICATIONS = 64  # enough to show the size of an entry
# Devices and releases round differently. An entry may move by this many times the root of its
# type's precision, relative to its own largest value at that grid point. That is 1e-3 in float32.
_ROUNDING = 3


def identity_of(traced: Traced, key: Any, grid: Sequence[np.ndarray], platform: str) -> Manifest:
    """The fields of a manifest that tell one study from another of the same shapes."""
    identity, real = fingerprint(traced.whole), [leaf for leaf in grid if leaf.dtype.kind == "f"]
    doubles = [array for array in identity.floats if array.dtype == np.float64]
    return {
        **STUDY.header,
        "key": {"impl": str(jax.random.key_impl(key)), "data": jax.random.key_data(key).tolist()},
        "grid": [array_digest(leaf) for leaf in grid],
        "program": identity.digest,
        "traced_with": {"jaxctw": __version__, "jax": jax.__version__, "platform": platform},
        "up_to_rounding": {
            "grid": {
                "outline": [x.shape if x.dtype.kind == "f" else array_digest(x) for x in grid],
                "floats": sketch(real),
                "own_type": [fine_sketch([leaf], _GRID_SUMS) for leaf in real],
            },
            "program": {
                "outline": identity.outline,
                "floats": sketch(identity.floats),
                "own_type": [fine_sketch(doubles)],
            },
        },
    }


def open_folder(folder: Folder, manifest: Manifest, same_study: bool) -> Contents[Part]:
    """Claim a folder that is nobody's, or refuse one that is known to hold another study."""
    folder.claim(manifest)
    contents = checkpoint.read(folder)
    stored = contents.manifest or manifest
    if stored["key"] != manifest["key"]:
        raise refusal(folder, "key")
    if stored["points"] != manifest["points"] or not _alike(stored, manifest, "grid"):
        raise refusal(folder, "grid")
    upgrade = _upgrade(stored, manifest)
    if _layout(stored["structure"]) != _layout(manifest["structure"]):
        raise refusal(folder, f"function: its results have other fields, shapes or types{upgrade}")
    if same_study:
        return contents
    if stored["structure"] != manifest["structure"]:
        raise refusal(folder, f"function: its results have other labels{upgrade}", overrule=True)
    if not upgrade and not _alike(stored, manifest, "program"):
        raise refusal(folder, "function", overrule=True)
    return contents


def needs_rerun(stored: Manifest, manifest: Manifest, program: Program) -> bool:
    """Whether the manifests leave it open that the function has changed."""
    return program.identity.opaque or any(stored[x] != manifest[x] for x in ("program", "grid"))


def rerun_refusal(folder: Folder, stored: Manifest, manifest: Manifest, task: int) -> ValueError:
    """The error for a task that did not give its stored result."""
    replication, point = divmod(task, stored["points"] or 1)
    where = f"replication {replication}" + (f" at grid point {point}" if stored["points"] else "")
    what = f"function: {where} was run again, and came out differently"
    return refusal(folder, what + _upgrade(stored, manifest), overrule=True)


def mend(folder: Folder, manifest: Manifest, damaged: list[Path]) -> None:
    """Name each damaged file and set it aside, so that it is written again."""
    for path in damaged:
        warn(f"{path} is damaged or missing, and will be written again.")
    folder.mend(manifest, damaged)


def refusal(folder: Folder, what: str, *, overrule: bool = False) -> ValueError:
    """The error for a folder that holds another study. `overrule` offers `same_study`."""
    return folder.refusal(f"a study with another {what}", overrule * _OVERRULE)


def _alike(stored: Manifest, manifest: Manifest, field: str) -> bool:
    """Test whether two manifests have the same `grid` or `program`, up to rounding.

    The weighted sums see a change in float32. Those in each number's own type see a finer one, as
    in a date.
    """
    if stored[field] == manifest[field]:
        return True
    if "up_to_rounding" not in stored:
        return False
    then, now = (one["up_to_rounding"][field] for one in (stored, manifest))
    units = _GRID_UNITS if field == "grid" else _PROGRAM_UNITS
    finer = zip(then.get("own_type", ()), now["own_type"], strict=False)  # earlier releases lack it
    return (
        then["outline"] == now["outline"]
        and differ_by_rounding(then["floats"], now["floats"])
        and all(within_units(*pair, units) for pair in finer)
    )


def _upgrade(stored: Manifest, manifest: Manifest) -> str:
    """Describe any change of software since the study began, after which digests differ anyway."""
    if "up_to_rounding" in stored and stored["traced_with"] == manifest["traced_with"]:
        return ""
    return " (it was begun with jaxctw {jaxctw} and JAX {jax}, on {platform})".format(
        **stored["traced_with"]
    )


def _layout(node: dict[str, Any]) -> dict[str, Any]:
    """A structure without its records' static fields: what must agree for results to stack."""
    return node | {"static": None, "children": [_layout(x) for x in node.get("children", ())]}


def tasks_to_check(done: np.ndarray, points: int, batch: int) -> np.ndarray:
    """Which stored tasks to run again: the first few of each point, and at least a batch."""
    by_point = done.reshape(-1, points)
    count = np.clip(int(_MOST_SHARE * by_point.sum(0).max()), 1, _MOST_REPLICATIONS)
    return (by_point & (by_point.cumsum(0) <= max(count, batch // points))).ravel()


def first_difference(stored: Results, fresh: Part, structure: dict[str, Any]) -> int:
    """The first task of `fresh` whose public results are not those stored, up to rounding.

    It is -1 if there is none.
    """
    points = stored.points or 1
    rows = fresh.stop // points + _SCALE_REPLICATIONS
    agree = np.ones(fresh.stop - fresh.start, bool)
    for whole, new, public in zip(stored.leaves, fresh.leaves, _public(structure), strict=True):
        if not public or not new.size:
            continue
        old = whole[fresh.start : fresh.stop]
        same = old == new
        if old.dtype.kind not in "biu":
            wide = complex if old.dtype.kind == "c" else float
            sizes = np.abs(whole.reshape(-1, points, new[0].size)[:rows].astype(wide))
            largest = np.where(np.isfinite(sizes), sizes, 0).max(0)
            slack = _ROUNDING * float(jnp.finfo(old.dtype).eps) ** 0.5 * largest
            slack = slack[np.arange(fresh.start, fresh.stop) % points].reshape(new.shape)
            same = np.isclose(old.astype(wide), new.astype(wide), 0, slack, equal_nan=True)
        agree &= same.reshape(len(same), -1).all(1)
    return -1 if agree.all() else fresh.start + int(np.argmin(agree))


def _public(node: dict[str, Any], public: bool = True) -> Iterator[bool]:
    """Say of each array whether it lies outside the private fields of this library's results."""
    if node["type"] == "array":
        yield public
    for key, child in zip(node.get("keys", ()), node.get("children", ()), strict=True):
        yield from _public(child, public and not (node["type"] == "record" and key[0] == "_"))
