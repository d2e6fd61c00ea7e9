"""Cells as numbers or as levels. What could be read in two ways is refused."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hcica_nipype.design.words import level_key, listing, looks_numeric, number_level, quoted
from hcica_nipype.errors import InputError

MISSING = {"", "n/a", "n.a.", "na", "<na>", "#n/a", "nan", "null", "missing", ".", "?", "-", "--", "–", "—"}

_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {ord("−"): ord("-")}
_SPACES = " \u00a0\u2009\u202f'’"
_THOUSAND = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#{3,}|Err:\d+")
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}


@dataclass(frozen=True)
class Cell:
    """`comma_decimals`: the cell's file shows signs of a locale in which 1.234 is a thousand."""

    text: str
    path: Path
    line: int
    column: str
    comma_decimals: bool = False

    @property
    def missing(self) -> bool:
        return self.text.casefold() in MISSING

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.line}, column {self.column}"


def read_numbers(cells: Sequence[Cell]) -> list[float]:
    """The numbers of one column, with a decimal point or a decimal comma throughout."""
    if words := [cell for cell in cells if not _is_number(cell)]:
        raise InputError(f"{_these(words)} is not a number. Correct it, or write n/a if it is unknown.")
    fitting = [mark for mark in ".," if all(_number(cell, mark) is not None for cell in cells)]
    if not fitting:
        comma, point = (next(cell for cell in cells if _number(cell, mark) is None) for mark in ".,")
        raise InputError(
            f"{comma.place}: {comma.text!r} has a decimal comma, but {point.text!r} on line {point.line} has "
            "a decimal point. Use one of them throughout."
        )
    mark = fitting[0]
    group = "," if mark == "." else "."
    unsure = [cell for cell in cells if _THOUSAND.fullmatch(_narrow(cell))]
    grouping_shown = any(group in _narrow(cell) and not _THOUSAND.fullmatch(_narrow(cell)) for cell in cells)
    for cell in unsure:
        if (group in _narrow(cell) and not grouping_shown) or (len(fitting) == 2 and cell.comma_decimals):
            raise InputError(
                f"{cell.place}: {cell.text!r} could be a decimal or a number in the thousands. "
                "Remove the thousands separators, or give the decimals a fourth digit."
            )
    return [_number(cell, mark) or 0.0 for cell in cells]


def read_covariate(cells: Sequence[Cell], *, factor: bool) -> list[float] | list[str]:
    """Numbers or levels, as the cells are. `factor` says that the formula asks for levels."""
    if broken := [cell for cell in cells if SPREADSHEET_ERROR.fullmatch(cell.text)]:
        raise InputError(f"{_these(broken)} is a spreadsheet error. Correct it, or write n/a.")
    words = [cell for cell in cells if not _is_number(cell)]
    if not factor and not words:
        return read_numbers(cells)
    if not factor and (len(words) < len(cells) or looks_numeric([cell.text for cell in cells])):
        numbers = [cell for cell in cells if _is_number(cell)]
        found = (
            f"{_these(numbers)} is a number among words"
            if 0 < 2 * len(numbers) < len(words)
            else f"{_these(words)} is not a plain number"
        )
        raise InputError(
            f"{found}. Correct it, write n/a if it is unknown, or write C({quoted(cells[0].column)}) "
            "in the formula if the column holds categories."
        )
    return _levels(cells)


def _levels(cells: Sequence[Cell]) -> list[str]:
    """Whole numbers lose their spelling (1, 01, 1.0), as in a spreadsheet. Other levels may have one only."""
    first: dict[str, tuple[str, Cell]] = {}
    levels = []
    for cell in cells:
        text = " ".join(unicodedata.normalize("NFC", cell.text).split())
        if re.fullmatch(r"[-+]?[0-9]{1,15}([.,]00?)?", text):
            text = number_level(float(text.replace(",", ".")))
        known, other = first.setdefault(level_key(text), (text, cell))
        if known != text:
            raise InputError(
                f"{cell.place}: {text!r} is nearly {known!r} on line {other.line}. "
                "Spell them alike if they are one level, and more differently if they are two."
            )
        levels.append(text)
    return levels


def _narrow(cell: Cell) -> str:
    return cell.text.translate(_NARROW)


def _number(cell: Cell, mark: str) -> float | None:
    text = _narrow(cell)
    if not _NUMBERS[mark].fullmatch(text):
        return None
    return float(re.sub(rf"[^-+0-9eE{mark}]", "", text).replace(",", "."))


def _is_number(cell: Cell) -> bool:
    return any(pattern.fullmatch(_narrow(cell)) for pattern in _NUMBERS.values())


def _these(cells: Sequence[Cell]) -> str:
    first, *rest = cells
    others = listing((f"{cell.text[:40]!r} on line {cell.line}" for cell in rest), 3)
    return f"{first.place}: {first.text[:40]!r}" + (f" (like {others})" if rest else "")
