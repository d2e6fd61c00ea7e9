"""Read the text cells of a table column as numbers or as factor levels, and refuse ambiguous values."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hcica_nipype.design.words import comma_list, level_key, looks_numeric, number_level, quoted
from hcica_nipype.errors import InputError

MISSING = {"", "n/a", "n.a.", "na", "<na>", "#n/a", "nan", "null", "missing", ".", "?", "-", "--", "–", "—"}


_FULL_WIDTH_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("−"): ord("-")}
_DIGIT_SEPARATORS = " \u00a0\u2009\u202f'’"
_DECIMAL_OR_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}|Err:\d+")
DATE = re.compile(
    r"[0-9]{4}-[0-9]{2}(-[0-9]{2}.*)?|[0-9]{1,2}([-/.])\w{1,3}\2[0-9]{2}([0-9]{2})?|-?[0-9]+ days.*"
)
"""A date or a duration, as pandas and spreadsheets write them."""
# For each decimal mark, the pattern of a number. The other mark may then separate the thousands.
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_DIGIT_SEPARATORS}][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}


@dataclass(frozen=True)
class Cell:
    """A cell holds the text of one table entry, together with its file, line and column for error messages."""

    text: str
    path: Path
    line: int
    column: str
    comma_decimals: bool = False
    """Whether the file seems to use decimal commas, in which case ``1.234`` may mean 1234."""

    @property
    def missing(self) -> bool:
        """Return whether the cell is empty or holds a marker of a missing value, such as ``n/a``."""
        return self.text.casefold() in MISSING

    @property
    def place(self) -> str:
        """Return the cell's file, line and column, as the start of an error message."""
        return f"{self.path}, line {self.line}, column {self.column}"


def read_numbers(cells: Sequence[Cell]) -> list[float]:
    """Convert the cells of one column to numbers. All must use the same decimal mark, a point or a comma.

    A value such as ``1,234`` is refused unless the column shows whether it means 1.234 or 1234.
    """
    if words := [cell for cell in cells if not _is_number(cell)]:
        raise InputError(
            f"{_describe_cells(words)} is not a number. Correct it, or write n/a if it is unknown."
        )
    possible_marks = [mark for mark in ".," if all(_number(cell, mark) is not None for cell in cells)]
    if not possible_marks:
        comma = next(cell for cell in cells if _number(cell, ".") is None)
        point = next(cell for cell in cells if _number(cell, ",") is None)
        raise InputError(
            f"{comma.place}: {comma.text!r} has a decimal comma, but {point.text!r} on line {point.line} has "
            "a decimal point. Use one of them throughout."
        )
    decimal_mark = possible_marks[0]
    thousands_mark = "," if decimal_mark == "." else "."
    texts = [_ascii_text(cell) for cell in cells]
    # A value such as 1,234.5 or 1,234,567 proves that the column separates its thousands.
    separates_thousands = any(
        thousands_mark in text and not _DECIMAL_OR_THOUSANDS.fullmatch(text) for text in texts
    )
    for cell, text in zip(cells, texts, strict=True):
        may_be_decimal = thousands_mark in text and not separates_thousands
        may_be_thousands = len(possible_marks) == 2 and cell.comma_decimals
        if _DECIMAL_OR_THOUSANDS.fullmatch(text) and (may_be_decimal or may_be_thousands):
            raise InputError(
                f"{cell.place}: {cell.text!r} could be a decimal or a number in the thousands. "
                "Remove the thousands separators, or give the decimals a fourth digit."
            )
    return [_number(cell, decimal_mark) or 0.0 for cell in cells]


def read_covariate(cells: Sequence[Cell], *, factor: bool) -> list[float] | list[str]:
    """Convert the cells of a covariate to numbers if they are all numbers, and to factor levels if they are words.

    A mixture of numbers and words is refused. If `factor` is true, all cells are read as levels.
    """
    if broken := [cell for cell in cells if SPREADSHEET_ERROR.fullmatch(cell.text)]:
        raise InputError(f"{_describe_cells(broken)} is a spreadsheet error. Correct it, or write n/a.")
    words = [cell for cell in cells if not _is_number(cell)]
    if not factor and not words:
        return read_numbers(cells)
    if not factor and (len(words) < len(cells) or looks_numeric([cell.text for cell in cells])):
        numbers = [cell for cell in cells if _is_number(cell)]
        is_dated = all(DATE.fullmatch(cell.text) for cell in cells)
        remedy = "Give dates and durations as numbers, such as days" if is_dated else "Correct it"
        # Point at whichever kind of cell is the exception.
        if 0 < 2 * len(numbers) < len(words):
            found = f"{_describe_cells(numbers)} is a number among words"
        else:
            found = f"{_describe_cells(words)} is not a plain number"
        raise InputError(
            f"{found}. {remedy}, write n/a if it is unknown, or write C({quoted(cells[0].column)}) "
            "in the formula if the column holds categories."
        )
    return _levels(cells)


def _levels(cells: Sequence[Cell]) -> list[str]:
    """Convert cells to factor levels, and refuse two levels that differ only slightly, such as ``M`` and ``m``.

    Whole numbers are compared by value, as in a spreadsheet, so ``1``, ``01`` and ``1.0`` are the same level.
    """
    first: dict[str, tuple[str, Cell]] = {}
    levels = []
    for cell in cells:
        text = " ".join(unicodedata.normalize("NFC", cell.text).split())
        if re.fullmatch(r"[-+]?[0-9]{1,15}([.,]00?)?", text):
            text = number_level(float(text.replace(",", ".")))
        known, other = first.setdefault(level_key(text), (text, cell))
        if known != text:
            raise InputError(
                f"{cell.place}: {text!r} is nearly the same as {known!r} on line {other.line}. "
                "Spell them alike if they are one level, or give them clearly different names if they are two."
            )
        levels.append(text)
    return levels


def _ascii_text(cell: Cell) -> str:
    """Return a cell's text with full-width characters and the Unicode minus sign replaced by ASCII ones."""
    return cell.text.translate(_FULL_WIDTH_TO_ASCII)


def _number(cell: Cell, mark: str) -> float | None:
    """Read a cell as a number with the given decimal mark. Return None if it is not such a number."""
    text = _ascii_text(cell)
    if not _NUMBERS[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^-+0-9eE{mark}]", "", text).replace(",", "."))


def _is_number(cell: Cell) -> bool:
    """Return whether a cell holds a number, with either a decimal point or a decimal comma."""
    return any(pattern.fullmatch(_ascii_text(cell)) for pattern in _NUMBERS.values())


def _describe_cells(cells: Sequence[Cell]) -> str:
    """Describe faulty cells for an error message: the place and text of the first, and up to three more."""
    first, *rest = cells
    others = comma_list((f"{cell.text[:40]!r} on line {cell.line}" for cell in rest), 3)
    return f"{first.place}: {first.text[:40]!r}" + (f" (like {others})" if rest else "")
