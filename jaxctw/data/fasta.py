"""Text as it comes from a file: decoded, and split into paths if it is FASTA."""

import re
import string
from collections.abc import Collection, Sequence

_FOREIGN = {
    "FASTQ": re.compile(r"@[^\r\n]*[\r\n]+[^\r\n]+[\r\n]+\+"),
    "GenBank": re.compile(r"LOCUS +\S+ +\d+ (bp|aa)"),
    "EMBL": re.compile(r"ID   \S+"),
    "Stockholm": re.compile(r"# STOCKHOLM \d"),
    "Clustal": re.compile(r"CLUSTAL[ W]"),
}
_SEQUENCE_LINE = re.compile(r"[A-Za-z*.?\- \t]*")
# GenBank counts the letters before each line, and EMBL after it. Both end a record with "//".
_POSITION = re.compile(r"^\d+[ \t]+(?=[A-Za-z])|(?<=[A-Za-z])[ \t]+\d+$|^(//|ORIGIN)$")
_BASES, _UNKNOWN_BASES = "ACGTU", "NRYKMSWBDHVX-.?"  # IUPAC's codes, masking, and gaps
_NUCLEOTIDE_SHARE = 0.8  # of the letters besides N and X; in a protein it is about a quarter


def decoded(data: bytes) -> str:
    """Decode bytes as UTF-8, with or without a byte-order mark."""
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise ValueError(
            f"labels is not UTF-8 text: byte {error.start} is {data[error.start]:#x}. Unpack it if "
            "it is compressed, and decode it yourself, as with .decode('utf-16')."
        ) from None


def from_lines(lines: Sequence[str]) -> str | None:
    """The text of these lines, if they are FASTA. Words such as ">50" and "<=50" are not."""
    lines = _content("\n".join(lines))
    body = [_POSITION.sub("", line) for line in lines if not line.startswith(">")]
    if not (body and lines[0].startswith(">") and all(map(_SEQUENCE_LINE.fullmatch, body))):
        return None
    headers = [line for line in lines if line.startswith(">")]
    has_bases = _are_nucleotides("".join(body).upper())
    return "\n".join(lines) if has_bases or len(set(headers)) == len(headers) else None


def records(text: str, name: str) -> list[str] | None:
    """The sequence of each FASTA record, or None for plain text. Other formats are refused."""
    start = text.lstrip("\ufeff \t\r\n")
    for kind, pattern in _FOREIGN.items():
        if pattern.match(start):
            raise ValueError(
                f"{name} is in {kind} format, whose annotations are not symbols. Convert it to "
                "FASTA, or pass the sequences alone."
            )
    lines = _content(start) if ">" in start else []
    has_line_end = "\n" in start or "\r" in start
    if not (has_line_end and any(map(_is_header, lines))) or lines == [">"]:
        return None
    if not lines[0].startswith(">"):
        raise ValueError(
            f"{name} looks like FASTA, but {lines[0][:40]!r} comes before its first header. Remove "
            "that line or give it a header. If '>' is a label, list it in alphabet=."
        )
    found: list[list[str]] = []
    for line in lines:
        if line.startswith(">"):
            found.append([])
        elif ">" in line:
            raise ValueError(
                f"{name} has a FASTA header inside the line {line[:40]!r}, as when files are "
                "joined. Start it on a line of its own. If '>' is a label, list it in alphabet=."
            )
        else:
            found[-1].append("".join(_POSITION.sub("", line).split()))
    if not any(found):
        raise ValueError(f"{name} has FASTA headers and no sequence. Pass the whole text.")
    return ["".join(record) for record in found]


def paths(sequences: list[str], declared: Collection[object]) -> list[str]:
    """The known stretches of FASTA records. What is in the `declared` alphabet stays as it is.

    Lower case only marks repeats, so it is raised. In nucleotides, an unknown base or a gap ends
    one path, and the next known base starts another.
    """
    if not any(isinstance(label, str) and label.islower() for label in declared):
        sequences = [sequence.upper() for sequence in sequences]
    letters = "".join(sequences).upper()
    digits = set(string.digits) - set(declared)
    without_digits = letters.translate(dict.fromkeys(map(ord, digits)))
    if without_digits != letters and _are_nucleotides(without_digits):
        raise ValueError(
            "labels has digits among its bases, which may number them. Remove the digits, or list "
            "them in alphabet= if they are symbols."
        )
    if not _are_nucleotides(letters):
        return sequences
    unknown = {*_UNKNOWN_BASES, *_UNKNOWN_BASES.lower()} - set(declared)
    breaks = {ord(letter): " " for letter in unknown}
    return [path for sequence in sequences for path in sequence.translate(breaks).split()]


def _are_nucleotides(letters: str) -> bool:
    bases = sum(map(letters.count, _BASES))
    known = len(letters) - sum(map(letters.count, "NX-.? "))
    return set(letters) <= {*_BASES, *_UNKNOWN_BASES, " "} and bases > _NUCLEOTIDE_SHARE * known


def _content(text: str) -> list[str]:
    """The lines that are neither blank nor comments."""
    lines = (line.strip("\ufeff \t\x1a") for line in text.splitlines())
    return [line for line in lines if line and not line.startswith(";")]


def _is_header(line: str) -> bool:
    """Whether a line starts a record. Arrows such as '><>' are labels."""
    return line == ">" or (line.startswith(">") and re.search(r"\w", line) is not None)
