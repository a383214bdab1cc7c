"""From labels to symbols."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxctw.base.tracing import is_traced
from jaxctw.data import fasta
from jaxctw.data.symbols import refuse_missing

_SHOWN = 8
_GAPS_AS_TEXT = {"nan", "NaN", "<NA>", "NaT", "None", "NA", "N/A", "#N/A"}


def encode(
    labels: ArrayLike | Sequence[Any], alphabet: Iterable[Any] | None = None
) -> tuple[Any, tuple[Any, ...]]:
    """Map labels to the symbols `0..A-1`.

    Args:
        labels: one sequence (a string, list, NumPy array, or pandas series or categorical), a
            2-D array of them, or a list of them, which then share one alphabet. A string is read
            a character at a time, without its line ends. A list of strings is one sequence of
            words: for several texts, pass `[list(text) for text in texts]`. Bytes are UTF-8.
            FASTA, as text or as lines, gives a list with one path per record, in upper case. In
            nucleotides, `N`, `-` and the other codes for an unknown base break a path in two.
        alphabet: the labels in the order of their symbols. By default, a categorical's own
            categories, or else the labels that occur, sorted. Giving it also confirms that
            blanks, letters in both cases, unknown bases, words such as "nan" or a leading ">" are
            meant.

    Returns:
        The symbols, as an array or a list of arrays, and the alphabet: `alphabet[symbol]` is
        the label.

    Example:
        >>> import jaxctw
        >>> symbols, alphabet = jaxctw.encode("GATT\\nACA\\n")
        >>> symbols.tolist(), alphabet
        ([2, 0, 3, 3, 0, 1, 0], ('A', 'C', 'G', 'T'))
    """
    if is_traced(labels):
        raise TypeError("encode runs on the host. Call it outside jit, or use jaxctw.quantize.")
    declared = None if alphabet is None else _as_alphabet(alphabet)
    sequences, several = _sequences(labels, declared or ())
    names = [f"labels[{i}]" for i in range(len(sequences))] if several else ["labels"]
    if declared is None and (categories := _shared_categories(sequences)) is not None:
        declared = _as_alphabet(categories)
    factored = [_factor(*pair, declared or ()) for pair in zip(sequences, names, strict=True)]
    found = list(dict.fromkeys(label for seen, _ in factored for label in seen))
    if alphabet is None and (gaps := [label for label in found if label in _GAPS_AS_TEXT]):
        raise ValueError(
            f"labels holds {gaps}, which is how a missing value is written as text. Cut the path "
            "there and pass the pieces as a list, or pass alphabet= if it is a label."
        )
    if declared is None:
        _refuse_suspect_labels(found)
        declared = _sorted(found)

    index = {label: symbol for symbol, label in enumerate(declared)}
    if stray := [label for label in found if label not in index]:
        raise ValueError(
            f"labels holds {_some(stray)}, not in alphabet={_some(list(declared))}. "
            "Remove or correct these, or add them to alphabet."
        )
    symbols = [np.array([index[x] for x in seen], np.int32)[codes] for seen, codes in factored]
    return (symbols if several else symbols[0]), declared


def _sequences(labels: Any, declared: tuple[Any, ...]) -> tuple[list[Any], bool]:
    """The sequences in `labels`, and whether they are a list of them."""
    if isinstance(labels, bytes | bytearray):
        labels = fasta.decoded(bytes(labels))
    may_be_fasta = ">" not in declared
    lines = [labels] if isinstance(labels, str) else labels
    is_text = isinstance(lines, list | tuple) and all(isinstance(x, str) for x in lines)
    if is_text and not "".join(lines).strip("\ufeff\r\n\x1a"):
        raise ValueError(
            "labels is empty, so it has no symbols. If it was read from a file, check that."
        )
    if isinstance(labels, list | tuple) and labels and all(map(_is_sequence, labels)):
        for i, one in enumerate(labels):
            if may_be_fasta and _fasta_records(one, f"labels[{i}]") is not None:
                raise ValueError(f"labels[{i}] is FASTA. Pass the texts joined into one string.")
        return list(labels), True
    found = _fasta_records(labels, "labels") if may_be_fasta else None
    return ([labels], False) if found is None else (fasta.paths(found, declared), True)


def _fasta_records(sequence: Any, name: str) -> list[str] | None:
    """The records in a text, given whole, as its lines, or as its characters."""
    if isinstance(sequence, str):
        return fasta.records(sequence, name)
    if not (isinstance(sequence, list | tuple) or getattr(sequence, "ndim", 0) == 1):
        return None
    first = next(iter(sequence), None)
    if not (isinstance(first, str | bytes) and all(isinstance(x, type(first)) for x in sequence)):
        return None
    sequence = [fasta.decoded(item) if isinstance(item, bytes) else item for item in sequence]
    is_characters = all(len(item) == 1 for item in sequence)
    text = "".join(sequence) if is_characters else fasta.from_lines(sequence)
    return None if text is None else fasta.records(text, name)


def _is_sequence(item: Any) -> bool:
    return isinstance(item, list | tuple) or getattr(item, "ndim", 0) > 0


def _shared_categories(sequences: list[Any]) -> list[Any] | None:
    """List the categories of all the sequences in order, or return None if one has none."""
    found = [getattr(getattr(one, "dtype", None), "categories", None) for one in sequences]
    if any(categories is None for categories in found):
        return None
    return list(
        dict.fromkeys(
            label for categories in found if categories is not None for label in categories
        )
    )


def _as_alphabet(alphabet: Any) -> tuple[Any, ...]:
    """Convert a user's alphabet to a tuple of distinct labels."""
    if isinstance(alphabet, bytes):
        alphabet = alphabet.decode()
    if isinstance(alphabet, Set):
        alphabet = _sorted(list(alphabet))
    labels = tuple(_plain(label) for label in alphabet)
    if len(set(labels)) != len(labels):
        raise ValueError(f"alphabet={_some(list(labels))} repeats a label. List each once.")
    return labels


def _factor(sequence: Any, name: str, declared: tuple[Any, ...]) -> tuple[list[Any], np.ndarray]:
    """The distinct labels of one sequence, and each position's index among them."""
    if isinstance(sequence, str):
        skipped = {ord(mark): None for mark in "\r\n\ufeff" if mark not in declared}
        sequence = np.frombuffer(sequence.translate(skipped).encode("utf-32-le"), "<U1")
    if isinstance(sequence, Mapping | Set) or not hasattr(sequence, "__len__"):
        raise TypeError(f"{name} is a {type(sequence).__name__}. Pass a sequence of labels.")
    if isinstance(sequence, np.ma.MaskedArray):
        sequence = sequence.tolist()
    # As objects, so that NumPy does not turn NaN or 1 into text beside other strings.
    array = np.asarray(sequence, dtype=object if isinstance(sequence, list | tuple) else None)
    refuse_missing(array, name)
    if array.dtype != object:
        seen, codes = np.unique(array, return_inverse=True)
        return seen.tolist(), codes.reshape(array.shape)
    index: dict[Any, int] = {}
    order = [index.setdefault(label, len(index)) for label in array.flat]
    return [_plain(label) for label in index], np.array(order, int).reshape(array.shape)


def _refuse_suspect_labels(found: list[Any]) -> None:
    """Refuse labels that are blank, or that differ only in case or spacing, as likely accidents."""
    spellings: dict[str, list[str]] = {}
    for label in found:
        if isinstance(label, str):
            spellings.setdefault(label.strip().casefold(), []).append(label)
    stray = [x for text, same in spellings.items() if not text or len(same) > 1 for x in same]
    if stray:
        raise ValueError(
            f"labels holds {_some(stray)}, which are blank, or differ only in case or spacing. "
            "Clean them, as with .upper() or .strip(), or pass alphabet= if they are meant."
        )


def _sorted(labels: list[Any]) -> tuple[Any, ...]:
    try:
        return tuple(sorted(labels))
    except TypeError:
        raise TypeError(
            f"labels mixes types that have no common order: {_some(labels)}. "
            "Convert them to one type, or pass alphabet=."
        ) from None


def _plain(label: Any) -> Any:
    return label.item() if getattr(label, "shape", None) == () else label


def _some(labels: list[Any]) -> str:
    more = f" and {len(labels) - _SHOWN} more" if len(labels) > _SHOWN else ""
    return f"{labels[:_SHOWN]}{more}"
