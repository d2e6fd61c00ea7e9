"""Split delimited text, such as CSV or TSV, into rows of cells.

Covariate tables, confounds, parcel time series and atlas label tables are all split here. Each of their readers
decides for itself which lines are headers or comments, and what the cells mean.
"""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

LEGACY_ENCODING = "windows-1252"
"""The encoding in which Excel saves CSV files on Western versions of Windows."""
UNDECODED = "\ufffd"
"""The character that replaces bytes which could not be decoded."""

DelimitedTextError = csv.Error
"""The error that is raised for text that cannot be split into cells."""

# The byte order mark of little-endian UTF-32 begins with that of UTF-16, so it must be tried first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\u200e\u200f\u2060\ufeff]")
# A spreadsheet runs a cell that begins with one of these signs as a formula, unless it is a number. Apostrophes before
# the sign are matched too, so that adding one more can be undone.
_FORMULA = re.compile(r"'*\s*(?![-+](inf|[0-9.]+(e[-+]?[0-9]+)?)\Z)[-+=@].", re.IGNORECASE | re.DOTALL)


def without_invisible(text: str) -> str:
    """Remove terminal colour codes and invisible characters, such as zero-width spaces, from text."""
    return _INVISIBLE.sub("", text)


def decode(content: bytes) -> tuple[str, bool]:
    """Decode a text file of unknown encoding. Return the text, and whether Windows-1252 had to be assumed.

    UTF-8, UTF-16 and UTF-32 are recognised. Bytes that cannot be decoded become the character `UNDECODED`, so
    that the caller can refuse them only in the cells that it uses.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), "utf-8")
    start = content[:64]
    if encoding == "utf-8" and start.count(0) > len(start) // 3:
        # In UTF-16 without a byte order mark, every other byte of Latin text is zero.
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    text = content.decode(encoding, errors="replace")
    # A file with any valid UTF-8 beyond ASCII is damaged UTF-8, and not in another encoding.
    is_legacy = encoding == "utf-8" and UNDECODED in text and text.replace(UNDECODED, "").isascii()
    if is_legacy and UNDECODED.encode() not in content:
        return without_invisible(content.decode(LEGACY_ENCODING, errors="replace")), True
    return without_invisible(text), False


def find_separator(line: str, candidates: str) -> str | None:
    """Return the first of the `candidates` (such as tab, semicolon, comma) that occurs in a line, or None."""
    return next((separator for separator in candidates if separator in line), None)


def split_rows(
    lines: Iterable[str], separator: str | None, *, skip_spaces: bool = False, strict: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """Split lines of delimited text into cells, and yield each row's line number (from 1) with its cells.

    A cell in double quotes may contain the separator and may continue on the next line. Cells are not trimmed.

    Parameters
    ----------
    separator
        The character between cells. With None, lines are split at white space and quotes have no meaning.
    skip_spaces
        Ignore spaces after a separator, so that a quote after them still opens a quoted cell.
    strict
        Raise `DelimitedTextError` for a misplaced or unclosed quote.
    """
    if separator is None:
        yield from enumerate((line.split() for line in lines), 1)
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=skip_spaces, strict=strict)
    line_number = 1
    for cells in reader:
        if "'" in "".join(cells):  # undo the guard of `write_tsv`
            cells = [cell.removeprefix("'") if _FORMULA.match(cell) else cell for cell in cells]
        yield line_number, cells
        line_number = reader.line_num + 1


def write_tsv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a TSV file, with n/a for None and NaN.

    Text that a spreadsheet would run as a formula gets an apostrophe before it, which `split_rows` removes again.
    """

    def written(value: object) -> object:
        if isinstance(value, str) and _FORMULA.match(value):
            return f"'{value}"
        return "n/a" if value is None or value != value else value

    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(map(written, header))
        writer.writerows(map(written, row) for row in rows)


def split_line(line: str, separator: str) -> list[str]:
    """Split one line of delimited text into trimmed cells. A quote that is not closed ends with the line."""
    _, cells = next(split_rows([line], separator, skip_spaces=True))
    return [cell.strip() for cell in cells]
