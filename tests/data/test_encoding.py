import gzip

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxctw import encode, merge_channels, quantile_edges, quantize


@pytest.mark.parametrize(
    "labels",
    [
        "bab",
        "ba\r\nb\n",
        "\ufeffbab",
        b"bab",
        list("bab"),
        np.array(list("bab")),
        pd.Series(list("bab")),
        pd.Categorical(list("bab")),
    ],
)
def test_forms_of_one_sequence(labels):
    symbols, alphabet = encode(labels)
    assert (symbols.tolist(), alphabet) == ([1, 0, 1], ("a", "b"))


@given(st.lists(st.lists(st.integers(-5, 5), max_size=6), min_size=1, max_size=4))
def test_sequences_share_one_alphabet(sequences):
    symbols, alphabet = encode(sequences)
    assert [[alphabet[s] for s in path] for path in symbols] == sequences
    assert list(alphabet) == sorted({label for path in sequences for label in path})


def test_a_declared_alphabet_keeps_its_order_and_unused_labels():
    levels = pd.Series(pd.Categorical(["high", "low"], categories=["low", "mid", "high"]))
    assert encode(levels)[0].tolist() == [2, 0]
    assert encode("aA a", alphabet="a A")[0].tolist() == [0, 2, 1, 0]


@pytest.mark.parametrize(
    ("labels", "alphabet", "message"),
    [
        ("ACgtG", None, "'G', 'g'"),
        ("AC GT", None, "' '"),
        (["up", "up ", "down"], None, "'up '"),
        ("ACNT", "ACGT", "'N'"),
        (["a", None], None, "position 1"),
        (["a", "b", np.nan], None, "position 2"),
        (np.array([1.0, np.nan]), None, "position 1"),
        (pd.Series(["a", None], dtype="string"), None, "position 1"),
        (pd.Categorical(["a", None]), None, "position 1"),
        ([1, "1"], None, "mixes types"),
        ("ab", "aba", "repeats"),
    ],
)
def test_suspect_labels_are_named(labels, alphabet, message):
    with pytest.raises((ValueError, TypeError), match=message):
        encode(labels, alphabet)


def test_quantile_edges_give_equal_shares():
    values = np.random.default_rng(0).normal(size=1000).astype(np.float32)
    edges = quantile_edges([values[:300], values[300:]], 4)
    assert np.bincount(quantize(values, edges)).tolist() == [250] * 4
    assert (
        jax.jit(lambda x: quantize(x, edges))(values).tolist() == quantize(values, edges).tolist()
    )
    assert [len(path) for path in quantize([values[:3], values[:5]], edges)] == [3, 5]


def test_quantize_never_hides_a_nan():
    with pytest.raises(ValueError, match="position 1"):
        quantize([0.0, np.nan], [0.0])
    assert jax.jit(lambda x: quantize(x, [0.0]))(jnp.array([np.nan, np.inf])).tolist() == [-1, 1]


def test_bad_edges():
    with pytest.raises(ValueError, match="increasing"):
        quantize([0.0], [1.0, 0.0])
    with pytest.raises(ValueError, match="distinct"):
        quantile_edges([0, 0, 0, 0, 0, 0], 3)


def test_merged_channels_are_mixed_radix_digits():
    digits = np.indices((2, 3, 4)).reshape(3, -1).T
    assert merge_channels(digits, (2, 3, 4)).tolist() == list(range(24))


def test_an_overflowing_channel_cannot_pass_for_another_symbol():
    with pytest.raises(ValueError, match=r"channels\[1\]"):
        merge_channels([[0], [3]], (2, 3))
    assert jax.jit(lambda x: merge_channels(x, (2, 3)))(jnp.array([[0, 3], [1, 0]])).tolist() == [
        -1,
        3,
    ]


FASTA = ">X1 Escherichia coli\nACGT\nGGCA\n>X2\nTTA\n"


@pytest.mark.parametrize(
    "text",
    [
        FASTA,
        FASTA.replace("\n", "\r\n").encode("utf-8-sig"),
        FASTA.replace("\n", "\r"),
        FASTA.replace("GGCA", "ggca"),
        FASTA.replace("ACGT\n", "NNACGT\n").replace("TTA", "TTA--"),
        FASTA.encode().splitlines(keepends=True),
        np.array(FASTA.splitlines()),
        [";old", ">X", "ACGT GGCA", ">X", "TTA"],
        "\n; a comment\n" + FASTA.replace("\n", " \n\n").replace("GGCA", "GG CA"),
        FASTA.splitlines(keepends=True),
        FASTA.splitlines(),
        list(FASTA),
    ],
)
def test_fasta_gives_a_path_a_record(text):
    paths, alphabet = encode(text)
    assert alphabet == tuple("ACGT")
    assert [path.tolist() for path in paths] == [[0, 1, 2, 3, 2, 2, 1, 0], [3, 3, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("@read\nACGT\n+\nIIII\n", "FASTQ"),
        ("Title\n" + FASTA, "before its first header"),
        (FASTA.strip() + FASTA, "line of its own"),
        (">X1\n", "no sequence"),
        (gzip.compress(FASTA.encode(), mtime=0), "compressed"),
        (FASTA.encode("utf-16"), "decode it yourself"),
        ([list(FASTA), list(FASTA)], "joined"),
    ],
)
def test_text_that_is_not_plain_fasta(text, message):
    with pytest.raises(ValueError, match=message):
        encode(text)


def test_an_unknown_base_breaks_a_path_and_an_amino_acid_does_not():
    def spelled(text, alphabet=None):
        paths, letters = encode(text, alphabet)
        return ["".join(letters[symbol] for symbol in path) for path in paths]

    assert spelled(">a\nACGTNNnn\nNGAT-CARTTAGC\n") == ["ACGT", "GAT", "CA", "TTAGC"]
    assert spelled(">a\nACNGT-A\n", "ACGTN") == ["ACNGT", "A"]
    assert spelled(">a\nACgt\n", "ACGTacgt") == ["ACgt"]
    assert spelled(">a\nMKNNLVAGT\n") == ["MKNNLVAGT"]


def test_one_long_line_after_an_arrow_is_plain_text():
    """Work that grew as the square of this length would take hours."""
    assert len(encode(">" + "ACGT" * 250_000)[0]) == 10**6 + 1


def test_arrows_and_ranges_are_labels():
    assert encode("><<\n>><\n")[0].tolist() == [1, 0, 0, 1, 1, 0]
    assert encode(">a\na>", alphabet=">a")[0].tolist() == [0, 1, 1, 0]
    assert encode([">50", "low", ">50"])[0].tolist() == [0, 1, 0]


def test_counts_get_their_distinct_edges():
    counts = np.random.default_rng(0).poisson(0.7, 10_000)
    with pytest.warns(UserWarning, match="alphabet_size=3"):
        edges = quantile_edges(counts, 6)
    assert quantize(counts, edges).tolist() == np.minimum(counts, 2).tolist()


@given(st.lists(st.integers(0, 5), min_size=8, max_size=30).filter(np.ptp), st.integers(2, 8))
@pytest.mark.filterwarnings("ignore:pilot repeats")
def test_edges_are_always_usable(values, size):
    symbols = quantize(values, quantile_edges(values, size))
    assert symbols.min() == 0 < symbols.max() < size


def test_a_mask_is_not_dropped():
    channels = np.ma.masked_array([[0, 1], [1, 1]], [[0, 0], [0, 1]])
    with pytest.raises(ValueError, match=r"channels\[1\] at position 1"):
        merge_channels(channels, (2, 2))
    with pytest.raises(ValueError, match="missing"):
        quantize(list(channels), [0.5])
    with pytest.raises(ValueError, match="missing"):
        encode(channels)


@pytest.mark.parametrize("text", ["", b"", "\n\r\n", "".encode("utf-8-sig"), [], ["\n"]])
def test_an_empty_file_is_refused(text):
    with pytest.raises(ValueError, match="empty"):
        encode(text)


@pytest.mark.parametrize("wrap", [np.array, list, lambda x: pd.Categorical(x)])
def test_a_gap_that_became_text_is_refused_unless_it_is_declared(wrap):
    labels = wrap(np.array(["dry", "wet", np.nan]).tolist())
    with pytest.raises(ValueError, match="missing value"):
        encode(labels)
    assert encode(labels, ["dry", "wet", "nan"])[0].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "text", [">a\nORIGIN\n   1 acgta acgtc\n  11 acg\n//\n", ">a\nacgta acgtc  10\nacg  13\n"]
)
def test_the_positions_beside_lines_of_bases_are_no_symbols(text):
    for form in (text, text.splitlines()):
        (path,), alphabet = encode(form)
        assert "".join(alphabet[symbol] for symbol in path) == "ACGTAACGTCACG"
    with pytest.raises(ValueError, match="digits"):
        encode(">a\n1acgtaacgtc\n11acg\n")
    assert encode(">a\n0110\n")[1] == ("0", "1")
