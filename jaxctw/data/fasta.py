"""Text as it comes from a file: decoded, and split into records if it is FASTA."""

import codecs
import re

_LINE_END = re.compile(r"\r\n|\r|\n")
_FOREIGN = {
    "FASTQ": re.compile(r"@[^\r\n]*[\r\n]+[^\r\n]+[\r\n]+\+"),
    "GenBank": re.compile(r"LOCUS +\S+ +\d+ (bp|aa)"),
    "EMBL": re.compile(r"ID   \S+"),
    "Stockholm": re.compile(r"# STOCKHOLM \d"),
    "Clustal": re.compile(r"CLUSTAL[ W]"),
}
_ENCODINGS = {  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


def decoded(data: bytes) -> str:
    """UTF-8, or what a byte-order mark declares."""
    encoding = next((name for marks, name in _ENCODINGS.items() if data.startswith(marks)), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        problem = f"byte {error.start} is {data[error.start]:#x}"
    else:
        if "\0" not in text or "\n" not in text:
            return text
        problem = "it holds zero bytes, as UTF-16 does"
    raise ValueError(
        f"labels is not {encoding} text: {problem}. Unpack it if it is compressed, and decode it "
        "yourself, as with .decode('cp1252')."
    )


def records(text: str, name: str) -> list[str] | None:
    """The sequence of each FASTA record, or None for plain text. Other formats are refused."""
    start = text.lstrip("\ufeff \t\r\n")
    for kind, pattern in _FOREIGN.items():
        if pattern.match(start):
            raise ValueError(
                f"{name} is in {kind} format, whose annotations are not symbols. Convert it to "
                "FASTA, or pass the sequences alone."
            )
    if ">" not in start:
        return None
    lines = [line.strip("\ufeff \t\x1a") for line in _LINE_END.split(start)]
    lines = [line for line in lines if line and not line.startswith(";")]
    if not any(map(_is_header, lines)) or (len(lines) == 1 and not re.search(r"\w.*[\r\n]", start)):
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
            found[-1].append("".join(line.split()))
    if not any(found):
        raise ValueError(f"{name} has FASTA headers and no sequence. Pass the whole text.")
    return ["".join(record) for record in found]


def _is_header(line: str) -> bool:
    """Whether a line starts a record. Arrows such as '><>' are labels."""
    return re.match(r">(.*\w|$)", line) is not None
