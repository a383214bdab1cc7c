"""The data of a sparse tree: each context and next symbol that occurs, and its count."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32

from jaxctw.ctw.levels import count_dtype
from jaxctw.ctw.paths import Paths
from jaxctw.ctw.sparse.radix import sort_order, take

_GOLDEN = np.uint32(0x9E3779B1)  # 2**32 over the golden ratio: Knuth's multiplicative hash


class Grams(NamedTuple):
    """Rows of packed keys, with their counts. Leading axes of `counts` are separate samples."""

    keys: UInt32[Array, "words rows"]
    counts: Int[Array, "... rows"]


@dataclasses.dataclass(frozen=True)
class Packing:
    """How a gram is laid out in 32-bit words. Stored trees depend on it.

    The context fills all words but the last, most recent symbol first. The last word holds the
    context's length, and then the next symbol. A path's first `depth` symbols have short contexts,
    padded with zeros. So keys sort as their contexts would in a dictionary. An unused row has a
    length of `depth + 1` and sorts last.
    """

    alphabet_size: int
    depth: int

    @property
    def bits(self) -> int:
        """The bits of one symbol."""
        return (self.alphabet_size - 1).bit_length()

    @property
    def per_word(self) -> int:
        """The symbols in one word of context."""
        return max(min(32 // self.bits, self.depth), 1)

    @property
    def words(self) -> int:
        """The words of one key."""
        return max(-(-self.depth // self.per_word), 1) + 1

    @property
    def widths(self) -> list[int]:
        """The bits in use in each word."""
        last = (self.depth + 1).bit_length() + self.bits
        return [self.per_word * self.bits] * (self.words - 1) + [last]

    @property
    def unused(self) -> UInt32[np.ndarray, "words 1"]:
        """The key of an unused row."""
        context = [2**width - 1 for width in self.widths[:-1]]
        return np.array([*context, (self.depth + 1) << self.bits], np.uint32)[:, None]

    def lengths(self, keys: Array) -> Int[Array, " rows"]:
        """The length of each row's context."""
        return (keys[-1] >> self.bits).astype(jnp.int32)

    def symbols(self, keys: Array) -> UInt32[Array, " rows"]:
        """Each row's next symbol."""
        return keys[-1] & np.uint32(2**self.bits - 1)

    def context_symbols(self, keys: Array, lag: int) -> UInt32[Array, " rows"]:
        """Symbol `lag` of each row's context, where 0 is the most recent."""
        word, place = divmod(lag, self.per_word)
        return keys[word] >> self.bits * (self.per_word - 1 - place) & np.uint32(2**self.bits - 1)

    def keys(self, contexts: Array, lengths: Array, symbols: Array) -> UInt32[Array, "words rows"]:
        """Keys from words of context, which are cut to `lengths` here."""
        before = self.per_word * np.arange(self.words - 1, dtype=np.int32)[:, None]
        cut = self.bits * jnp.clip(before + self.per_word - lengths[None], 0, self.per_word)
        contexts = contexts >> cut.astype(jnp.uint32) << cut.astype(jnp.uint32)
        last = lengths.astype(jnp.uint32) << self.bits | symbols.astype(jnp.uint32)
        return jnp.concatenate([contexts, last[None]])

    def word(self, symbols: list[Array]) -> UInt32[Array, "..."]:
        """One word of context from `per_word` symbols, most recent first."""
        return functools.reduce(lambda word, symbol: word << self.bits | symbol, symbols)


def path_grams(paths: Paths, packing: Packing) -> Grams:
    """One row for every position of `paths`."""
    symbols = paths.symbols.ravel().astype(jnp.uint32) & np.uint32(2**packing.bits - 1)
    size, step = len(symbols), packing.per_word
    reach = step * (packing.words - 1)
    padded = jnp.pad(symbols, (reach, 0))
    span = size + reach - step
    # Older words of a context are the newest words of earlier positions.
    newest = packing.word([padded[lag : lag + span] for lag in reversed(range(step))])
    offsets = np.arange(reach - step, -1, -step, dtype=np.int32)
    contexts = jax.lax.map(lambda at: jax.lax.dynamic_slice(newest, (at,), (size,)), offsets)

    positions = jnp.arange(size, dtype=jnp.int32)
    if paths.full:
        ages, inside = positions % paths.symbols.shape[-1], jnp.ones(size, bool)
    else:
        starts = jax.lax.optimization_barrier(paths.starts).astype(jnp.int32)
        marks = jnp.zeros(size, jnp.int32).at[starts].max(starts, mode="drop")
        ages, inside = positions - jax.lax.cummax(marks), paths.scored(0)
    keys = packing.keys(contexts, jnp.minimum(ages, packing.depth), symbols)
    return Grams(jnp.where(inside[None], keys, packing.unused), inside.astype(count_dtype()))


def context_grams(contexts: Int[Array, "k depth"], lengths: Array, packing: Packing) -> Array:
    """The keys of each context followed by each symbol in turn."""
    spare = packing.per_word * (packing.words - 1) - packing.depth
    digits = jnp.pad(contexts.astype(jnp.uint32), ((0, 0), (0, spare)))
    words = packing.word(list(digits.reshape(len(digits), -1, packing.per_word).T))
    size = packing.alphabet_size
    symbols = jnp.tile(jnp.arange(size), len(contexts))
    return packing.keys(jnp.repeat(words, size, axis=1), jnp.repeat(lengths, size), symbols)


def pool_by_hash(grams: Grams) -> Int[Array, " rows"]:
    """The counts, with those of most equal rows moved to one of them, and without a sort.

    A row that loses its slot of the hash table to a different row keeps its own count.
    """
    keys, counts = grams
    rows = jnp.arange(len(counts), dtype=jnp.int32)
    slot_bits = len(counts).bit_length() + 1

    def mix(state: Array, word: Array) -> tuple[Array, None]:
        state = (state ^ word) * _GOLDEN
        return (state ^ state >> 15) * _GOLDEN, None

    slots = (jax.lax.scan(mix, jnp.zeros_like(keys[0]), keys)[0] >> 32 - slot_bits).astype(int)
    holders = take(jnp.zeros(2**slot_bits, jnp.int32).at[slots].max(rows), slots)
    same = jax.lax.scan(
        lambda same, word: (same & (take(word, holders) == word), None), rows >= 0, keys
    )[0]
    return jnp.zeros_like(counts).at[jnp.where(same, holders, rows)].add(counts)


def counted_rows(grams: Grams, rows: int, packing: Packing) -> Grams:
    """The rows whose count is not zero, in `rows` rows."""
    size = len(grams.counts)
    places = jnp.where(grams.counts > 0, jnp.cumsum(grams.counts > 0, dtype=jnp.int32) - 1, rows)
    sources = jnp.full(rows, size).at[places].set(jnp.arange(size), mode="drop")
    keys = jnp.where(sources[None] < size, take(grams.keys, sources), packing.unused)
    return Grams(keys, jnp.where(sources < size, take(grams.counts, sources), 0))


def merge_equal(grams: Grams, packing: Packing) -> tuple[Grams, Int[Array, " rows"]]:
    """Sorted rows with each key once, then unused rows; and where each given row went."""
    order = sort_order(grams.keys, packing.widths)
    keys, rows = take(grams.keys, order), len(order)
    new = jnp.pad((keys[:, 1:] != keys[:, :-1]).any(0), (1, 0))
    places = jnp.cumsum(new, dtype=jnp.int32)
    sources = jnp.full(rows, rows, jnp.int32).at[places].min(jnp.arange(rows, dtype=jnp.int32))
    merged = Grams(
        jnp.where(sources[None] < rows, take(keys, sources), packing.unused),
        jnp.zeros_like(grams.counts).at[..., places].add(take(grams.counts, order)),
    )
    return merged, jnp.zeros_like(order).at[order].set(places, unique_indices=True)


def resize(grams: Grams, rows: int, packing: Packing) -> Grams:
    """The first `rows` rows, with unused ones added if there are fewer."""
    spare = max(rows - len(grams.counts), 0)
    unused = jnp.broadcast_to(packing.unused, (packing.words, spare))
    keys = jnp.concatenate([grams.keys[:, :rows], unused], axis=1)
    return Grams(keys, jnp.pad(grams.counts[:rows], (0, spare)))


def side_by_side(first: Grams, second: Grams) -> Grams:
    """The rows of both, with the counts of each as a separate sample."""
    counts = [
        jnp.pad(first.counts, (0, len(second.counts))),
        jnp.pad(second.counts, (len(first.counts), 0)),
    ]
    return Grams(jnp.concatenate([first.keys, second.keys], axis=1), jnp.stack(counts))
