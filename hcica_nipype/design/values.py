"""A covariate's values: numbers, or the levels of a factor."""

import math
import re
import sys
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from hcica_nipype.design.words import (
    find_level,
    fold,
    is_number,
    level_key,
    listing,
    looks_numeric,
    number_level,
    quoted,
    suggest,
)
from hcica_nipype.errors import InputError

MAX_MAGNITUDE = 1e15


def typed_values(name: str, column: Any, subjects: Sequence[str], *, factor: bool) -> list:
    """One float or one level for each subject. `factor` says that the formula asks for levels."""
    factor = factor or _is_categorical(column)
    cells = list(column) if np.ndim(column) == 1 else []
    if len(cells) != len(subjects):
        raise InputError(f"Column {name} needs one value for each of the {len(subjects)} subjects.")
    if missing := [who for who, cell in zip(subjects, cells, strict=True) if _is_missing(cell)]:
        raise InputError(f"Column {name} has no value for subjects {listing(missing)}. Fill in or drop them.")
    if not factor and all(map(_is_real, cells)):
        if huge := [who for who, cell in zip(subjects, cells, strict=True) if abs(cell) > MAX_MAGNITUDE]:
            raise InputError(f"Column {name} is infinite or huge for subjects {listing(huge)}. Correct it.")
        if 0 < max(cells) - min(cells) < 1 / MAX_MAGNITUDE and max(map(abs, cells)) < 1e-6:
            raise InputError(
                f"Column {name} is in units too small to store its effects. Multiply it by a power of ten."
            )
        return [float(cell) for cell in cells]
    if endless := [who for who, cell in zip(subjects, cells, strict=True) if _is_endless(cell)]:
        raise InputError(f"Column {name} is infinite or huge for subjects {listing(endless)}. Correct it.")
    texts = list(map(_level, cells))
    numbers = {cell for cell in cells if _is_real(cell)}
    if len(set(map(_level, numbers))) < len(numbers):
        raise InputError(f"Column {name} has numbers too long to tell apart as levels. Give shorter codes.")
    if not factor and looks_numeric(texts):
        odd = [text for text in dict.fromkeys(texts) if not is_number(text)] or texts
        raise InputError(
            f"Column {name} looks numeric but holds text: {listing(map(repr, odd), 4)}. "
            f"Make it numbers, or write C({quoted(name)}) if these are categories."
        )
    spellings: dict[str, str] = {}
    for text in texts:
        if (first := spellings.setdefault(level_key(text), text)) != text:
            raise InputError(f"Column {name} has both {first!r} and {text!r}. Spell each level one way.")
    return texts


def usual_order(levels: Iterable[str]) -> list[str]:
    """By number or by alphabet, ignoring case."""
    return sorted(
        set(levels), key=lambda level: (float(level) if is_number(level) else math.inf, fold(level))
    )


def session_order_of(sessions: Iterable[str]) -> list[str]:
    """Sort as `usual_order` does, but with the numbers inside the names by their size: M6 before M12."""

    def padded(session: str) -> str:
        return (
            "" if is_number(session) else re.sub("[0-9]+", lambda digits: digits[0].zfill(20), fold(session))
        )

    return sorted(usual_order(sessions), key=padded)


def category_order(name: str, column: Any, reference: str | None, notices: list[str]) -> list[str] | None:
    """The levels in use of a pandas Categorical, in its order; None if the column has no order of its own.

    Unordered categories that are sorted, as ``astype("category")`` leaves them, show no choice of the user's.
    """
    if not _is_categorical(column):
        return None
    categories = list(column.dtype.categories)
    used = set(column)
    levels = list(dict.fromkeys(_level(category) for category in categories if category in used))
    texts = all(isinstance(category, str) for category in categories)
    if column.dtype.ordered or not texts or categories != sorted(categories):
        return levels
    usual = usual_order(levels)[0]
    if reference is None and usual != levels[0]:
        notices.append(
            f"The reference of {name} is {usual}, not {levels[0]}, which pandas sorts first. To choose it, "
            f"write C({quoted(name)}, ref=...) or make the categories ordered."
        )
    return None


def ordered_levels(name: str, levels: list[str], reference: str | None) -> list[str]:
    """The reference, then the other `levels` in their order."""
    if reference is None:
        return levels
    first = find_level(reference, levels)
    if first is None:
        raise InputError(
            f"Column {name} has no level {reference!r} for reference. {suggest(reference, levels)}"
        )
    return [first, *(level for level in levels if level != first)]


def _is_categorical(column: Any) -> bool:
    import pandas as pd  # slow to import, and the stages that load a design do not need it

    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def _level(cell: Any) -> str:
    return number_level(cell) if _is_real(cell) else " ".join(str(cell).split())


def _is_endless(cell: Any) -> bool:
    return _is_real(cell) and (
        abs(cell) == math.inf or (isinstance(cell, int) and abs(cell) > sys.float_info.max)
    )


def _is_real(cell: Any) -> bool:
    return isinstance(cell, Real) and not isinstance(cell, bool)


def _is_missing(cell: Any) -> bool:
    import pandas as pd

    return not cell.strip() if isinstance(cell, str) else bool(pd.isna(cell))
