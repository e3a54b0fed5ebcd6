"""Decoding of the text files that users write, and small text utilities."""

import codecs
from pathlib import Path

from firecardiac.errors import InputError

MAX_BYTES = 64 * 2**20
MAX_NESTING = 32

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(raw: bytes) -> str:
    """Detect a text's encoding from its byte-order mark. Without one, choose between UTF-16 and UTF-8."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 without a mark shows itself by a zero beside each ASCII character.
    start = raw[:64]
    if len(start) >= 4 and start.count(0) >= len(start) // 3:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8"


def read_text(path: Path, fallback: str | None = None) -> str:
    """Return a file's text with Unix line endings, decoded as Unicode or else in the `fallback` encoding."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_BYTES >> 20} MiB for a text file.")
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if not fallback or b"\0" in raw:
            raise InputError(f"{path}: line {line} is not UTF-8 or UTF-16. Save the file as UTF-8.") from None
        text = raw.decode(fallback, errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Editors may leave a second byte-order mark, or DOS's end-of-file character.
    return text.lstrip("\ufeff").rstrip("\x1a")


def check_nesting(value: object, depth: int = 0) -> None:
    """Raise InputError for lists and tables nested beyond MAX_NESTING, which could overflow the stack."""
    if depth > MAX_NESTING:
        raise InputError(f"nested more than {MAX_NESTING} levels deep.")
    if isinstance(value, dict | list):
        children = value.values() if isinstance(value, dict) else value
        for child in children:
            check_nesting(child, depth + 1)


def aligned(rows: list[list[str]]) -> list[str]:
    """Return the lines of a table, with the entries of each column padded to the same width."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]
