"""Text files and workbooks as grids of text, before anything is known of their headers."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from hcica_nipype.errors import InputError
from hcica_nipype.files import open_input
from hcica_nipype.tables.workbooks import OLE_MARK, ZIP_MARK, visible_sheets

MAX_BYTES = 50 * 2**20
MAX_UNPACKED_BYTES = 200 * 2**20
MAX_ROWS = 100_000
MAX_COLUMNS = 16_384
MAX_CELLS = 5_000_000
SEPARATORS = "\t,;|"
LEGACY_ENCODING = "windows-1252"
UNDECODED = "\ufffd"

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\u200e\u200f\u2060\ufeff]")
_SPACED_HEADER = re.compile(r'"[^"\n]*"( "[^"\n]*")+[\r\n]')  # as R's write.table has it by default
_HEAD_LINES = 60


@dataclass(frozen=True)
class Row:
    line: int
    cells: tuple[str, ...]


@dataclass(frozen=True)
class Sheet:
    """One way to see a file: a worksheet (`separator` is empty), or its text cut at one separator."""

    name: str
    separator: str
    head: list[Row]
    """The first rows that are not empty."""
    rows: Callable[[], list[Row]]
    is_legacy: bool = False


def read_sheets(path: Path) -> list[Sheet]:
    with open_input(path) as file:
        if path.stat().st_size > MAX_BYTES:
            raise _too_large(path)
        content = file.read()
    if content.startswith((ZIP_MARK, OLE_MARK)):
        return _worksheets(path, content)
    if content.startswith((b"\x1f\x8b", b"$FL2", b"%PDF")):
        raise InputError(f"{path} is not a TSV, CSV or workbook. Save the table as one of those.")
    text, is_legacy = decode(content)
    lines = io.StringIO(text, newline=None).readlines()
    if len(lines) > 20 * MAX_ROWS:
        raise _too_large(path)
    separators = " " if _SPACED_HEADER.match(text) else SEPARATORS
    return [replace(_text_sheet(path, lines, separator), is_legacy=is_legacy) for separator in separators]


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path} is too large for a table (the limits: {MAX_BYTES >> 20} MB, {MAX_ROWS:,} rows, "
        f"{MAX_COLUMNS:,} columns, {MAX_CELLS:,} cells). Keep only the rows and columns that you need."
    )


def decode(content: bytes) -> tuple[str, bool]:
    """The text, and whether it was taken for Excel's Windows code page, as it is not Unicode.

    Bytes that fit neither become `UNDECODED`, and are refused only in cells that are used.
    """
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content[:64].count(0) > len(content[:64]) // 3:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    text = content.decode(encoding, errors="replace")
    is_legacy = encoding == "utf-8" and UNDECODED in text and text.replace(UNDECODED, "").isascii()
    if is_legacy and UNDECODED.encode() not in content:
        return _INVISIBLE.sub("", content.decode(LEGACY_ENCODING, errors="replace")), True
    return _INVISIBLE.sub("", text), False


def _bounded(path: Path, rows: Iterator[Row]) -> list[Row]:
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
    def split(lines: list[str]) -> list[Row]:
        try:
            return _bounded(path, _quoted_rows(lines, separator))
        except csv.Error:
            pass
        try:
            return _bounded(path, _single_lines(lines, separator))
        except csv.Error as error:
            raise InputError(f"{path} is not a table ({error}). Save it as TSV, CSV or xlsx.") from None

    return Sheet("", separator, split(lines[:_HEAD_LINES]), lambda: split(lines))


def _quoted_rows(lines: list[str], separator: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = 1
    for cells in reader:
        if any(0 < cell.count("\n") * (len(cells) - 1) == cell.count(separator) for cell in cells):
            raise csv.Error("two stray quotes enclose whole rows")
        yield Row(line, tuple(cell.strip() for cell in cells))
        line = reader.line_num + 1


def _single_lines(lines: list[str], separator: str) -> Iterator[Row]:
    """For files with stray quotes: a line is a row, so that no quote can swallow the rows below it."""
    for line, text in enumerate(lines, 1):
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        yield Row(line, tuple(cell.strip() for cell in cells))


def _worksheets(path: Path, content: bytes) -> list[Sheet]:
    try:
        packed = zipfile.ZipFile(io.BytesIO(content)).infolist() if content.startswith(ZIP_MARK) else []
        if sum(item.file_size for item in packed) > MAX_UNPACKED_BYTES:
            raise _too_large(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            sheets = []
            for name, values in visible_sheets(content):
                rows = _bounded(path, (Row(line, tuple(map(_cell_text, cells))) for line, cells in values))
                sheets.append(Sheet(name, "", rows[:_HEAD_LINES], rows.copy))
            return sheets
    except InputError:
        raise
    except (
        Exception
    ) as error:  # a damaged workbook fails in zipfile, zlib, XML or its reader, each in its way
        raise InputError(
            f"{path} is not a readable xlsx, xls or ods file, or is locked ({error}). Save it again as xlsx or CSV."
        ) from None


def _cell_text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A fourth decimal keeps a true number such as 1.234 from looking like a thousand.
        return text + "0" if re.search(r"\.\d{3}$", text) else text
    return "" if value is None else _INVISIBLE.sub("", str(value)).strip()
