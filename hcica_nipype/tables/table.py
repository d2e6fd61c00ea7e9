"""TSV, CSV and workbooks, as people save them. A fault matters only in a cell that is used."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

from hcica_nipype.design.words import fold, listing, matches, suggest
from hcica_nipype.errors import InputError
from hcica_nipype.tables.cells import Cell, read_numbers
from hcica_nipype.tables.ids import ID_COLUMNS, IMAGE_SUFFIX
from hcica_nipype.tables.sheets import UNDECODED, Row, Sheet, read_sheets


@dataclass(frozen=True)
class Table:
    """The rows below a header, as trimmed text. `separator` is empty for a workbook."""

    path: Path
    columns: tuple[str, ...]
    rows: tuple[Row, ...]
    separator: str
    is_legacy: bool = False
    """Whether its encoding had to be assumed."""
    categoricals: Mapping[str, Any] = field(default_factory=dict)
    """The pandas columns of a DataFrame that are categorical, and so have an order of their own."""

    @property
    def is_file(self) -> bool:
        """Whether it was read from disk. The `path` of any other table is only what messages call it."""
        return self.path.is_absolute()

    def find(self, *names: str) -> str | None:
        """The column with one of these names, in any case and punctuation. The first is preferred."""
        found = [column for column in self.columns if _key(column) == _key(names[0])] or [
            column for column in self.columns if _key(column) in map(_key, names)
        ]
        if len(found) > 1:
            raise InputError(
                f"{self.path}: columns {listing(found)} could each be {names[0]}. Rename all but one."
            )
        return found[0] if found else None

    def peek(self, row: Row, column: str) -> str:
        """A cell's text without any check, to decide whether its row is needed."""
        index = self._index(column)
        return row.cells[index] if index < len(row.cells) else ""

    def cell(self, row: Row, column: str) -> Cell:
        """A cell that is to be used."""
        self.check_length(row)
        cell = Cell(self.peek(row, column), self.path, row.line, column, self._comma_decimals)
        if UNDECODED in cell.text:
            raise InputError(
                f"{cell.place}: {cell.text!r} is not UTF-8 text. Save the file as CSV UTF-8 or xlsx."
            )
        return cell

    def texts(self, column: str) -> list[str]:
        return [self.cell(row, column).text for row in self.rows]

    def numbers(self, column: str) -> list[float]:
        """A whole column, with NaN where a value is missing."""
        cells = [self.cell(row, column) for row in self.rows]
        known = iter(read_numbers([cell for cell in cells if not cell.missing]))
        return [math.nan if cell.missing else next(known) for cell in cells]

    def check_length(self, row: Row) -> None:
        """In a row with a cell too many or too few, any value may stand under the wrong name."""
        width = len(self.columns)
        if not self.separator or len(row.cells) == width:
            return
        named = max(index for index, column in enumerate(self.columns, 1) if column)
        if len(row.cells) < named or any(row.cells[named:]) or (len(row.cells) > width and not self._uniform):
            raise InputError(
                f"{self.path}, line {row.line}: {len(row.cells)} cells under {width} column names. "
                f"Write n/a in empty cells, and put quotes around a value that holds {self.separator!r}."
            )

    def _index(self, column: str) -> int:
        found = [column] * self.columns.count(column) or matches(column, self.columns)
        if not found:
            raise InputError(f"{self.path} has no column {column}. {suggest(column, self.columns)}")
        if len(found) > 1:
            raise InputError(f"{self.path}: {len(found)} columns are named {column}. Rename all but one.")
        return self.columns.index(found[0])

    @cached_property
    def _uniform(self) -> bool:
        return len({len(row.cells) for row in self.rows}) == 1

    @cached_property
    def _comma_decimals(self) -> bool:
        decimal = re.compile(r"[-+]?[0-9]+,([0-9]{1,2}|[0-9]{4,})|[-+]?0,[0-9]+")
        has_commas = self.is_file and any(any(map(decimal.fullmatch, row.cells)) for row in self.rows)
        return self.separator == ";" or has_commas


def read_table(path: str | Path, keys: Sequence[str] = ()) -> Table:
    """Read a table, whatever its encoding, separator and extension.

    The header is the row that holds one of the column names `keys`, the first being preferred; what is above
    it is skipped. Without `keys` it is the first row with more than one cell.
    """
    path = Path(path).absolute()
    sheets = read_sheets(path)
    headed = [(sheet, header) for sheet in sheets if (header := _header(sheet, keys))]
    if not headed and keys == ID_COLUMNS:
        headed = [(sheet, sheet.head[0]) for sheet in sheets if _begins_with_ids(sheet)][:1]
    if not headed:
        filled = [sheet.head[0] for sheet in sheets if sheet.head]
        if not filled:
            raise InputError(f"{path} is empty. Export the table again.")
        first = listing(repr(cell[:40]) for cell in max(filled, key=_filled).cells)
        raise InputError(
            f"{path} has no {keys[0]} column: it begins with {first}. Name that column {keys[0]}, and "
            "separate cells with tabs, commas or semicolons."
        )
    if len(headed) > 1 and not headed[0][0].separator:
        names = listing(repr(sheet.name) for sheet, _ in headed)
        raise InputError(f"{path}: sheets {names} could each be the table. Hide or delete all but one.")
    sheet, header = max(headed, key=lambda pair: _score(pair[1], keys))
    rows = sheet.rows()
    # The header is taken from the full reading, which may treat quotes otherwise than the first lines did.
    header = next((row for row in rows if row.line == header.line), header)
    below = tuple(row for row in rows if row.line > header.line and row.cells != header.cells)
    columns = [" ".join(name.split()) for name in header.cells]
    if _has_row_names(header, below, sheet.separator):
        columns.insert(0, "")
    if keys and not {*map(_key, columns)} & {*map(_key, keys)}:
        columns[0] = keys[0]
    return Table(path, tuple(columns), below, sheet.separator, sheet.is_legacy)


def _has_row_names(header: Row, rows: Sequence[Row], separator: str) -> bool:
    """Tell whether each row begins with a name that has no heading, as R's write.table has it."""
    if not separator or {len(row.cells) for row in rows} != {len(header.cells) + 1}:
        return False
    first, *others = zip(*(row.cells for row in rows), strict=True)
    are_digits = [all(cell.lstrip("-").isdecimal() for cell in column) for column in others]
    # A separator at the end of each line, or a decimal comma without quotes, also gives a cell too many.
    may_be_split = separator == "," and any(left and right for left, right in pairwise(are_digits))
    are_names = all(map(str.isdecimal, first)) or not {*map(_key, header.cells)} & {*map(_key, ID_COLUMNS)}
    is_repeated = first in others
    return (
        (are_names or is_repeated) and len(set(first)) == len(first) and any(others[-1]) and not may_be_split
    )


def _begins_with_ids(sheet: Sheet) -> bool:
    """Tell whether a first column plainly holds the ids: as R's row names, or as the images of HINT's table."""
    if len(sheet.head) < 2 or len(sheet.head[1].cells) < 2:
        return False
    header, *rows = sheet.head
    is_unnamed = not header.cells[0] or _has_row_names(header, rows, sheet.separator)
    if is_unnamed:
        return all(row.cells[0].startswith("sub-") for row in rows)
    is_heading = _key(header.cells[0]) != "bold" and not IMAGE_SUFFIX.search(header.cells[0])
    return is_heading and all(IMAGE_SUFFIX.search(row.cells[0]) for row in rows)


def _header(sheet: Sheet, keys: Sequence[str]) -> Row | None:
    if not keys:
        return max(sheet.head, key=lambda row: _filled(row) > 1, default=None)
    rows = [row for row in sheet.head if {*map(_key, row.cells)} & {*map(_key, keys)}]
    return max(rows, key=lambda row: _score(row, keys), default=None)


def _score(row: Row, keys: Sequence[str]) -> tuple[bool, int]:
    return bool(keys) and _key(keys[0]) in map(_key, row.cells), _filled(row)


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def is_named(column: object, names: Sequence[str]) -> bool:
    """Tell whether a column has one of these names, in any case and punctuation."""
    return _key(str(column)) in map(_key, names)


def _key(name: str) -> str:
    return re.sub(r"[\s_.#-]", "", fold(name))
