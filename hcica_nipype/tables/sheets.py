"""Read a text file or a workbook as grids of text cells, before it is known which row is the header."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from hcica_nipype.errors import InputError
from hcica_nipype.files import open_input
from hcica_nipype.tables.delimited import (
    DelimitedTextError,
    decode,
    split_line,
    split_rows,
    without_invisible,
)
from hcica_nipype.tables.workbooks import OLE_MARK, ZIP_MARK, visible_sheets

MAX_BYTES = 50 * 2**20
MAX_UNPACKED_BYTES = 200 * 2**20
MAX_ROWS = 100_000
MAX_COLUMNS = 16_384
MAX_CELLS = 5_000_000
SEPARATORS = "\t,;|"
_SPACED_HEADER = re.compile(r'"[^"\n]*"( "[^"\n]*")+[\r\n]')  # the default format of R's write.table
_HEAD_LINES = 60


@dataclass(frozen=True)
class Row:
    """A row of a table holds its line number in the file, for messages, and its cells as text."""

    line: int
    cells: tuple[str, ...]


@dataclass(frozen=True)
class Sheet:
    """A sheet is one candidate grid of cells in a file: a worksheet, or the text split at one possible separator."""

    name: str
    separator: str
    """The character between cells. It is empty for a worksheet."""
    head: list[Row]
    """The first rows that are not empty, in which the header is looked for."""
    rows: Callable[[], list[Row]]
    """A function that returns all rows that are not empty."""
    is_legacy: bool = False
    """Whether the file is not Unicode, so that Windows-1252 was assumed."""


def read_sheets(path: Path) -> list[Sheet]:
    """Return the candidate grids of a table file: each visible worksheet, or one grid per possible separator."""
    with open_input(path) as file:
        if path.stat().st_size > MAX_BYTES:
            raise _too_large(path)
        content = file.read()
    if content.startswith((ZIP_MARK, OLE_MARK)):
        return _worksheets(path, content)
    # These are the first bytes of gzip, SPSS and PDF files.
    if content.startswith((b"\x1f\x8b", b"$FL2", b"%PDF")):
        raise InputError(f"{path} is not a TSV, CSV or workbook. Save the table as one of those.")
    text, is_legacy = decode(content)
    lines = io.StringIO(text, newline=None).readlines()
    if len(lines) > 20 * MAX_ROWS:
        raise _too_large(path)
    separators = " " if _SPACED_HEADER.match(text) else SEPARATORS
    return [replace(_text_sheet(path, lines, separator), is_legacy=is_legacy) for separator in separators]


def _too_large(path: Path) -> InputError:
    """Return the error for a table that exceeds the limits on its size."""
    return InputError(
        f"{path} is too large for a table (the limits: {MAX_BYTES >> 20} MB, {MAX_ROWS:,} rows, "
        f"{MAX_COLUMNS:,} columns, {MAX_CELLS:,} cells). Keep only the rows and columns that you need."
    )


def _filled_rows(path: Path, rows: Iterator[Row]) -> list[Row]:
    """Return the rows that are not empty, and refuse a table with too many rows, columns or cells."""
    kept = []
    cells = 0
    for row in rows:
        if any(row.cells):
            kept.append(row)
            cells += len(row.cells)
        if len(kept) > MAX_ROWS or len(row.cells) > MAX_COLUMNS or cells > MAX_CELLS:
            raise _too_large(path)
    return kept


def _text_sheet(path: Path, lines: list[str], separator: str) -> Sheet:
    """Return the grid that results from splitting a text file's lines at one separator."""

    def split(lines: list[str]) -> list[Row]:
        """Split lines into rows. If their quotes are unbalanced, every line becomes a row."""
        try:
            return _filled_rows(path, _quoted_rows(lines, separator))
        except DelimitedTextError:
            # Each line is then split separately, so that a stray quote cannot merge the lines after it.
            rows = (Row(line, tuple(split_line(text, separator))) for line, text in enumerate(lines, 1))
        try:
            return _filled_rows(path, rows)
        except DelimitedTextError as error:
            raise InputError(f"{path} is not a table ({error}). Save it as TSV, CSV or xlsx.") from None

    return Sheet("", separator, split(lines[:_HEAD_LINES]), lambda: split(lines))


def _quoted_rows(lines: list[str], separator: str) -> Iterator[Row]:
    """Yield the rows of delimited text in which a quoted cell may span lines. Stray quotes raise an error."""
    for line, cells in split_rows(lines, separator, skip_spaces=True, strict=True):
        for cell in cells:
            # A cell with a full row's separators for each of its line breaks is really several rows.
            separators_of_whole_rows = cell.count("\n") * (len(cells) - 1)
            if separators_of_whole_rows > 0 and cell.count(separator) == separators_of_whole_rows:
                raise DelimitedTextError("two stray quotes enclose whole rows")
        yield Row(line, tuple(cell.strip() for cell in cells))


def _worksheets(path: Path, content: bytes) -> list[Sheet]:
    """Read each visible worksheet of an xlsx, xls or ods workbook as a grid of text cells."""
    try:
        packed = zipfile.ZipFile(io.BytesIO(content)).infolist() if content.startswith(ZIP_MARK) else []
        if sum(item.file_size for item in packed) > MAX_UNPACKED_BYTES:
            raise _too_large(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            sheets = []
            for name, values in visible_sheets(content):
                texts = (Row(line, tuple(map(_cell_text, cells))) for line, cells in values)
                rows = _filled_rows(path, texts)
                sheets.append(Sheet(name, "", rows[:_HEAD_LINES], rows.copy))
            return sheets
    except InputError:
        raise
    except Exception as error:
        # A damaged workbook can fail in zipfile, zlib, the XML parser or its reader, each with other exceptions.
        raise InputError(
            f"{path} is not a readable xlsx, xls or ods file, or is locked ({error}). Save it again as xlsx or CSV."
        ) from None


def _cell_text(value: object) -> str:
    """Convert the value of a worksheet cell to the text that a CSV file would hold for it."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A fourth decimal shows that the point in 1.234 is not a thousands separator.
        return text + "0" if re.search(r"\.\d{3}$", text) else text
    return "" if value is None else without_invisible(str(value)).strip()
