"""What dense and sparse context trees both offer, with the checks of its arguments."""

from __future__ import annotations

import abc
from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxctw.base.checks import check_fraction
from jaxctw.base.status import Status, flag_if
from jaxctw.base.tracing import as_float, is_traced
from jaxctw.base.types import Numbers, PathData
from jaxctw.ctw.levels import count_limit
from jaxctw.ctw.map_tree import Level, MapTree, most_probable_tree
from jaxctw.ctw.paths import Paths, as_paths
from jaxctw.data.symbols import is_symbol, numeric_array, refuse_non_symbols


class Tree(abc.ABC):
    """The methods of a context tree. Each form supplies the private ones, for checked input."""

    status: Int[Array, ""]

    @property
    @abc.abstractmethod
    def alphabet_size(self) -> int:
        """The number of symbols, `A`."""

    @property
    @abc.abstractmethod
    def depth(self) -> int:
        """The length of the longest context, `L`."""

    def update(self, more_symbols: PathData, *, lengths: Numbers | None = None) -> Self:
        """A new tree with further, independent paths counted. Usable as a `lax.scan` carry.

        In a plain call a sparse tree grows as needed. Under a JAX transformation it keeps its
        capacity, and sets `Status.TREE_OVERFLOW` if that is too small.
        """
        self._require_single()
        paths = as_paths(more_symbols, lengths, self.alphabet_size, "more_symbols")
        merged = self._update(paths)
        if not is_traced(merged) and merged.status & int(Status.COUNT_OVERFLOW):
            raise ValueError(f"more_symbols does not fit. {Status.COUNT_OVERFLOW.explain()[0]}")
        return merged

    def log_prob(self, beta: ArrayLike = 0.5, *, whole_block: bool = False) -> Float[Array, ""]:
        """The log of the sequential CTW probability of the scored symbols.

        Args:
            beta: the prior weight of stopping at a node.
            whole_block: also code each path's first `depth` symbols, from the shorter contexts
                that they have. The probabilities of all blocks of one length then sum to one.
        """
        self._require_single()
        check_fraction(beta, "beta", 0.5)
        return self._log_prob(beta, whole_block)

    def predictor(self, beta: ArrayLike = 0.5) -> Float[Array, "contexts A"]:
        """The frozen one-step table: the posterior mean of the next symbol's law, by context.

        Where the table is too large for memory, use `predict`.
        """
        self._require_single()
        check_fraction(beta, "beta", 0.5)
        return self._predictor(beta)

    def predict(self, contexts: PathData, beta: ArrayLike = 0.5) -> Float[Array, "... A"]:
        """The frozen law of the next symbol after each of `contexts`, at any depth.

        Args:
            contexts: one context `(k,)`, an array of them `(..., k)`, or a list of any lengths,
                such as `map_tree().leaves`. The most recent symbol comes first, so a path's
                context is `path[::-1]`. Symbols past `depth` are ignored. A shorter context is
                predicted by the tree cut at its length.
            beta: the prior weight of stopping at a node.

        Example:
            >>> import jaxctw
            >>> path = [0, 0, 1] * 200
            >>> tree = jaxctw.context_tree(path, alphabet_size=2, depth=100)
            >>> round(float(tree.predict(path[::-1])[0]), 3)
            0.997
        """
        self._require_single()
        check_fraction(beta, "beta", 0.5)
        symbols, lengths, valid = as_contexts(contexts, self.alphabet_size, self.depth)
        shape = (*valid.shape, self.alphabet_size)
        if not valid.size:
            return as_float(jnp.zeros(shape))
        laws = self._predict(symbols, lengths, beta).reshape(shape)
        return jnp.where(valid[..., None], laws, jnp.nan) if is_traced(valid) else laws

    def score(
        self,
        other_symbols: PathData,
        beta: ArrayLike = 0.5,
        *,
        lengths: Numbers | None = None,
        whole_block: bool = False,
    ) -> Float[Array, ""]:
        """The log probability of other paths' scored symbols under the frozen table.

        With `whole_block`, each path's first `depth` symbols are scored too, by the tree cut
        at the length of context that they have.
        """
        self._require_single()
        check_fraction(beta, "beta", 0.5)
        paths = as_paths(other_symbols, lengths, self.alphabet_size, "other_symbols")
        paths.require_scored(0 if whole_block else self.depth, "other_symbols")
        return self._score(paths, beta, whole_block)

    def map_tree(self, beta: float = 0.5) -> MapTree:
        """The most probable tree and its posterior. Runs on the host, outside `jit`."""
        self._require_single()
        if is_traced((self, beta)):
            raise TypeError("map_tree has a result of variable size. Call it outside jit or vmap.")
        check_fraction(beta, "beta", 0.5)
        if self.status:
            raise ValueError(" ".join(Status(int(self.status)).explain()))
        return most_probable_tree(self._levels(), self.alphabet_size, float(beta))

    def _require_single(self) -> None:
        if self.status.ndim:
            raise ValueError(
                f"This is a batch of trees, of shape {self.status.shape}. Call its methods "
                "through jax.vmap, as in jax.vmap(lambda tree: tree.log_prob())(trees)."
            )

    @abc.abstractmethod
    def _scored(self) -> Int[Array, ""]: ...

    @abc.abstractmethod
    def _update(self, paths: Paths) -> Self: ...

    @abc.abstractmethod
    def _log_prob(self, beta: ArrayLike, whole_block: bool) -> Array: ...

    @abc.abstractmethod
    def _predictor(self, beta: ArrayLike) -> Array: ...

    @abc.abstractmethod
    def _predict(self, contexts: Array, lengths: Array, beta: ArrayLike) -> Array: ...

    @abc.abstractmethod
    def _score(self, paths: Paths, beta: ArrayLike, whole_block: bool) -> Array: ...

    @abc.abstractmethod
    def _levels(self) -> Iterator[Level]: ...


def merged_status(status: Array, more: Array, counted: Array, added: Array) -> Int[Array, ""]:
    """The status of a tree of `counted` symbols, once `added` more have joined it."""
    empty = int(Status.NOTHING_SCORED)
    overflow = flag_if(counted > count_limit() - added, Status.COUNT_OVERFLOW)
    return (status | more) & ~empty | status & more & empty | overflow


def as_contexts(contexts: Any, alphabet_size: int, depth: int) -> tuple[Any, Any, Any]:
    """Normalize contexts, and refuse concrete values that are not symbols.

    Returns:
        The contexts `(k, depth)`, cut or padded; their lengths `(k,)`; and whether each holds
        only symbols, in the shape of the given batch.
    """
    traced = is_traced(contexts)
    xp = jnp if traced else np
    if isinstance(contexts, list | tuple) and all(hasattr(c, "__len__") for c in contexts):
        lengths = {len(context) for context in contexts if getattr(context, "ndim", 1)}
        if len(lengths) > 1:
            parts = zip(*(as_contexts(c, alphabet_size, depth) for c in contexts), strict=True)
            rows, own, flags = parts
            return xp.concatenate(rows), np.concatenate(own), xp.stack(flags)
    array: Any = jnp.asarray(contexts) if traced else numeric_array(contexts, "contexts")
    if not array.ndim:
        raise ValueError("contexts must be a sequence of symbols, such as (1,), or several.")
    if array.size and not traced:
        refuse_non_symbols(array, alphabet_size, "contexts")
    valid: Any = is_symbol(array, alphabet_size) if traced else np.ones(array.shape, bool)
    valid = valid.all(-1)
    length = min(array.shape[-1], depth)
    symbols = xp.where(valid[..., None], array[..., :length], 0).astype(np.int32)
    symbols = xp.pad(symbols.reshape(valid.size, length), ((0, 0), (0, depth - length)))
    return symbols, np.full(valid.size, length, np.int32), valid
