"""Read a table from a TSV file, a CSV file or a workbook, and find its header and separator.

A faulty cell causes an error only when it is used, so columns that the analysis does not need may hold anything.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

from hcica_nipype.design.words import comma_list, fold, matches, suggest
from hcica_nipype.errors import InputError
from hcica_nipype.tables.cells import Cell, read_numbers
from hcica_nipype.tables.delimited import UNDECODED
from hcica_nipype.tables.ids import ID_COLUMNS, IMAGE_SUFFIX
from hcica_nipype.tables.sheets import Row, Sheet, read_sheets


@dataclass(frozen=True)
class Table:
    """A table holds the column names and the rows below them, with every cell as trimmed text."""

    path: Path
    columns: tuple[str, ...]
    rows: tuple[Row, ...]
    separator: str
    """The character between cells. It is empty for a workbook or a DataFrame."""
    is_legacy: bool = False
    """Whether the file is not Unicode, so that Windows-1252 was assumed."""
    categoricals: Mapping[str, Any] = field(default_factory=dict)
    """The categorical columns of the DataFrame that the table came from, kept for the order of their levels."""
    index: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The text of each level of that DataFrame's index that has no name, and so is not a column."""

    @property
    def is_file(self) -> bool:
        """Return whether the table was read from a file. If it was not, its `path` is only a name for messages."""
        return self.path.is_absolute()

    def find(self, *names: str) -> str | None:
        """Return the column that has one of these names, ignoring case and punctuation, or None if there is none.

        The first name is preferred to the others. If several columns match equally well, the table is refused.
        """
        preferred = [column for column in self.columns if is_named(column, names[:1])]
        found = preferred or [column for column in self.columns if is_named(column, names)]
        if len(found) > 1:
            raise InputError(
                f"{self.path}: columns {comma_list(found)} could each be {names[0]}. Rename all but one."
            )
        return found[0] if found else None

    def peek(self, row: Row, column: str) -> str:
        """Return a cell's text without checking the row, for example to decide whether the row is needed at all."""
        index = self._index(column)
        return row.cells[index] if index < len(row.cells) else ""

    def named_texts(self, row: Row) -> list[tuple[str, str]]:
        """Return all of a row's cells and its index, each after its name, without checking them."""
        index = [(name, texts[row.line]) for name, texts in self.index.items()]
        return [*zip(self.columns, row.cells, strict=False), *index]

    def cell(self, row: Row, column: str) -> Cell:
        """Return a cell for use in the analysis, after checking its row's length and its text's encoding."""
        self.check_length(row)
        cell = Cell(self.peek(row, column), self.path, row.line, column, self._comma_decimals)
        if UNDECODED in cell.text:
            raise InputError(
                f"{cell.place}: {cell.text!r} is not UTF-8 text. Save the file as CSV UTF-8 or xlsx."
            )
        return cell

    def texts(self, column: str) -> list[str]:
        """Return the text of every cell in a column, without checking the cells."""
        return [self.peek(row, column) for row in self.rows]

    def numbers(self, column: str) -> list[float]:
        """Return a column as numbers, with NaN where a value is missing."""
        cells = [self.cell(row, column) for row in self.rows]
        known = iter(read_numbers([cell for cell in cells if not cell.missing]))
        return [math.nan if cell.missing else next(known) for cell in cells]

    def check_length(self, row: Row) -> None:
        """Refuse a row with too many or too few cells, because its values may then be in the wrong columns."""
        width = len(self.columns)
        if not self.separator or len(row.cells) == width:
            return
        # Empty cells after the last named column are harmless, unless only some rows exceed the header.
        last_named = max(index for index, column in enumerate(self.columns, 1) if column)
        is_too_short = len(row.cells) < last_named
        is_too_long = any(row.cells[last_named:]) or (len(row.cells) > width and not self._uniform)
        if is_too_short or is_too_long:
            raise InputError(
                f"{self.path}, line {row.line}: {len(row.cells)} cells under {width} column names. "
                f"Write n/a in empty cells, and put quotes around a value that holds {self.separator!r}."
            )

    def _index(self, column: str) -> int:
        """Return the position of a column, and refuse a name that is absent or that occurs more than once."""
        found = matches(column, self.columns)
        if not found:
            raise InputError(f"{self.path} has no column {column}. {suggest(column, self.columns)}")
        if len(found) > 1:
            raise InputError(f"{self.path}: {len(found)} columns are named {column}. Rename all but one.")
        return self.columns.index(found[0])

    @cached_property
    def _uniform(self) -> bool:
        """Return whether all rows have the same number of cells."""
        return len({len(row.cells) for row in self.rows}) == 1

    @cached_property
    def _comma_decimals(self) -> bool:
        """Return whether the file seems to use decimal commas: it has such a number, or semicolons between cells."""
        decimal = re.compile(r"[-+]?[0-9]+,([0-9]{1,2}|[0-9]{4,})|[-+]?0,[0-9]+")
        has_commas = self.is_file and any(any(map(decimal.fullmatch, row.cells)) for row in self.rows)
        return self.separator == ";" or has_commas


def read_table(path: str | Path, keys: Sequence[str] = ()) -> Table:
    """Read a table from a text file or a workbook, detecting its encoding, separator and header row.

    The header is the row that contains one of the column names in `keys`, preferably the first of them. Rows above
    the header are skipped. Without `keys`, the header is the first row that has more than one filled cell.
    """
    path = Path(path).absolute()
    sheets = read_sheets(path)
    candidates = [(sheet, header) for sheet in sheets if (header := _header(sheet, keys))]
    if not candidates and keys == ID_COLUMNS:
        candidates = [(sheet, sheet.head[0]) for sheet in sheets if _begins_with_ids(sheet)][:1]
    if not candidates:
        first_rows = [sheet.head[0] for sheet in sheets if sheet.head]
        if not first_rows:
            raise InputError(f"{path} is empty. Export the table again.")
        first = comma_list(repr(cell[:40]) for cell in max(first_rows, key=_filled).cells)
        raise InputError(
            f"{path} has no {keys[0]} column: it begins with {first}. Name that column {keys[0]}, and "
            "separate cells with tabs, commas or semicolons."
        )
    if len(candidates) > 1 and not candidates[0][0].separator:
        names = comma_list(repr(sheet.name) for sheet, _ in candidates)
        raise InputError(f"{path}: sheets {names} could each be the table. Hide or delete all but one.")
    sheet, header = max(candidates, key=lambda pair: _score(pair[1], keys))
    rows = sheet.rows()
    # The header is taken again, as a stray quote further down can change how the whole file is split.
    header = next((row for row in rows if row.line == header.line), header)
    below = tuple(row for row in rows if row.line > header.line and row.cells != header.cells)
    columns = [" ".join(name.split()) for name in header.cells]
    if _has_row_names(header, below, sheet.separator):
        columns.insert(0, "")
    if keys and not {*map(_key, columns)} & {*map(_key, keys)}:
        # The first column was recognised as the ids by its content, so it is given the expected name.
        columns[0] = keys[0]
    return Table(path, tuple(columns), below, sheet.separator, sheet.is_legacy)


def _has_row_names(header: Row, rows: Sequence[Row], separator: str) -> bool:
    """Return whether each row begins with a row name that has no column heading, as R's ``write.table`` writes it."""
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
    """Return whether a table's first column clearly identifies the subjects, although it is not named as an id.

    This is so if it has no heading and holds ``sub-`` labels, or if it holds image file names, as in the covariate
    file of the HINT toolbox.
    """
    if len(sheet.head) < 2 or len(sheet.head[1].cells) < 2:
        return False
    header, *rows = sheet.head
    is_unnamed = not header.cells[0] or _has_row_names(header, rows, sheet.separator)
    if is_unnamed:
        return all(row.cells[0].startswith("sub-") for row in rows)
    is_heading = _key(header.cells[0]) != "bold" and not IMAGE_SUFFIX.search(header.cells[0])
    return is_heading and all(IMAGE_SUFFIX.search(row.cells[0]) for row in rows)


def _header(sheet: Sheet, keys: Sequence[str]) -> Row | None:
    """Return the row that is most likely a sheet's header, or None if no row has one of the column names `keys`."""
    if not keys:
        return max(sheet.head, key=lambda row: _filled(row) > 1, default=None)
    rows = [row for row in sheet.head if {*map(_key, row.cells)} & {*map(_key, keys)}]
    return max(rows, key=lambda row: _score(row, keys), default=None)


def _score(row: Row, keys: Sequence[str]) -> tuple[bool, int]:
    """Rank a possible header row: first by whether it names the column ``keys[0]``, then by its filled cells."""
    return bool(keys) and _key(keys[0]) in map(_key, row.cells), _filled(row)


def _filled(row: Row) -> int:
    """Count the cells of a row that are not empty."""
    return sum(map(bool, row.cells))


def is_named(column: object, names: Sequence[str]) -> bool:
    """Return whether a column has one of these names, ignoring case and punctuation."""
    return _key(str(column)) in map(_key, names)


def _key(name: str) -> str:
    """Return a column name in lower case and without spaces or punctuation, for comparing it with others."""
    return re.sub(r"[\s_.#-]", "", fold(name))
