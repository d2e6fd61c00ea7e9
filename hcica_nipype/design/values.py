"""Convert a covariate's values to numbers or to factor levels, and put a factor's levels in order."""

import math
import re
import sys
from collections.abc import Iterable, Sequence
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np

from hcica_nipype.design.transforms import Log, Only, Spline, Transform
from hcica_nipype.design.words import (
    as_text,
    comma_list,
    find_level,
    fold,
    is_number,
    level_key,
    looks_numeric,
    number_level,
    quoted,
    suggest,
)
from hcica_nipype.errors import InputError

MAX_MAGNITUDE = 1e15


def typed_values(name: str, column: Any, subjects: Sequence[str], *, factor: bool) -> list:
    """Check a covariate column, and return one value per subject: all floats, or all factor levels as strings.

    If `factor` is true, numbers are read as levels too. Missing values, infinite values, numbers mixed with text, and
    levels that are spelt in two ways are refused.
    """
    factor = factor or _is_categorical(column)
    cells = list(column) if np.ndim(column) == 1 else []
    if len(cells) != len(subjects):
        raise InputError(f"Column {name} needs one value for each of the {len(subjects)} subjects.")
    if missing := [subject for subject, cell in zip(subjects, cells, strict=True) if _is_missing(cell)]:
        raise InputError(
            f"Column {name} has no value for subjects {comma_list(missing)}. Fill in or drop them."
        )
    are_numbers = not factor and all(map(_is_real, cells))
    are_huge = [abs(cell) > MAX_MAGNITUDE if are_numbers else _is_infinite(cell) for cell in cells]
    if huge := list(compress(subjects, are_huge)):
        raise InputError(f"Column {name} is infinite or huge for subjects {comma_list(huge)}. Correct it.")
    if are_numbers:
        if 0 < max(cells) - min(cells) < 1 / MAX_MAGNITUDE and max(map(abs, cells)) < 1e-6:
            raise InputError(
                f"Column {name} is in units too small to store its effects. Multiply it by a power of ten."
            )
        return [float(cell) for cell in cells]
    texts = list(map(_level, cells))
    numbers = {cell for cell in cells if _is_real(cell)}
    if len(set(map(_level, numbers))) < len(numbers):
        raise InputError(f"Column {name} has numbers too long to tell apart as levels. Give shorter codes.")
    if not factor and looks_numeric(texts):
        not_numbers = [text for text in dict.fromkeys(texts) if not is_number(text)] or texts
        raise InputError(
            f"Column {name} looks numeric but holds text: {comma_list(map(repr, not_numbers), 4)}. "
            f"Make it numbers, or write C({quoted(name)}) if these are categories."
        )
    spellings: dict[str, str] = {}
    for text in texts:
        first = spellings.setdefault(level_key(text), text)
        if first != text:
            raise InputError(f"Column {name} has both {first!r} and {text!r}. Spell each level one way.")
    return texts


def score_values(
    name: str, column: Any, only: Only, groups: Sequence[str], subjects: Sequence[str], notices: list[str]
) -> list:
    """Check a score that only one group has, and return its value for each member and None for everyone else.

    `groups` has each subject's level of the factor. Values outside the group are ignored, which adds to `notices`.
    """
    levels = usual_order(groups)
    level = find_level(only.level, levels)
    if level is None:
        raise InputError(
            f"{only.label(name)}: {only.factor} has no level {only.level!r}. {suggest(only.level, levels)}"
        )
    rows = list(zip(subjects, groups, column, strict=True))
    cells = {subject: cell for subject, group, cell in rows if group == level}
    values = typed_values(name, list(cells.values()), list(cells), factor=False)
    scores = dict(zip(cells, values, strict=True))
    if ignored := [subject for subject, group, cell in rows if group != level and not _is_missing(cell)]:
        notices.append(
            f"{name} is used only where {only.factor} is {level}, and ignored for subjects {comma_list(ignored)}."
        )
    return [scores.get(subject) for subject in subjects]


def check_transform(name: str, transform: Transform, values: list, subjects: Sequence[str]) -> None:
    """Refuse a covariate's values if a function such as ``log`` cannot be applied to them."""
    label = transform.label(quoted(name))
    if any(isinstance(value, str) for value in values):
        raise InputError(f"{label} needs numbers, but {name} is a factor. Write {quoted(name)} alone.")
    if isinstance(transform, Log) and min(values) <= 0:
        faults = [
            f"{subject} ({value:g})" for subject, value in zip(subjects, values, strict=True) if value <= 0
        ]
        raise InputError(
            f"{label} needs values above 0, which {name} is not for subjects {comma_list(faults)}. Correct them, or "
            f"use {quoted(name)} itself or spline({quoted(name)}, 3)."
        )
    if isinstance(transform, Spline) and not transform.fits(np.array(values)):
        raise InputError(
            f"{label} cannot place {transform.df + 1} knots at different quantiles: {name} has {len(set(values))} "
            f"different values, or too many subjects share one. Give fewer degrees of freedom, or use {quoted(name)} "
            f"itself or C({quoted(name)})."
        )


def usual_order(levels: Iterable[str]) -> list[str]:
    """Sort the distinct levels of a factor: numbers first, by value, then words alphabetically, ignoring case."""
    return sorted(
        set(levels), key=lambda level: (float(level) if is_number(level) else math.inf, fold(level))
    )


def session_order_of(sessions: Iterable[str]) -> list[str]:
    """Sort the distinct session labels in natural order, so that ``M6`` comes before ``M12``."""

    def padded(session: str) -> str:
        if is_number(session):
            return ""  # plain numbers come first, and keep the order that `usual_order` gave them
        return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), fold(session))

    return sorted(usual_order(sessions), key=padded)


def category_order(name: str, column: Any, reference: str | None, notices: list[str]) -> list[str] | None:
    """Return the levels that occur in a pandas Categorical, in the order that the user gave its categories.

    Return None if the user chose no order: the column is not categorical, or its categories are unordered text that
    is merely sorted, as ``astype("category")`` leaves it. A notice is added if the default reference level then
    differs from pandas' first category.
    """
    if not _is_categorical(column):
        return None
    categories = list(column.dtype.categories)
    used = set(column)
    levels = list(dict.fromkeys(_level(category) for category in categories if category in used))
    are_texts = all(isinstance(category, str | bytes) for category in categories)
    if column.dtype.ordered or not are_texts or categories != sorted(categories):
        return levels
    default_reference = usual_order(levels)[0]
    if reference is None and default_reference != levels[0]:
        notices.append(
            f"The reference of {name} is {default_reference}, not {levels[0]}, which pandas sorts first. To choose it, "
            f"write C({quoted(name)}, ref=...) or make the categories ordered."
        )
    return None


def ordered_levels(name: str, levels: list[str], reference: str | None) -> list[str]:
    """Return a factor's levels with the `reference` level moved to the front, if one is given."""
    if reference is None:
        return levels
    first = find_level(reference, levels)
    if first is None:
        raise InputError(
            f"Column {name} has no level {reference!r} for reference. {suggest(reference, levels)}"
        )
    return [first, *(level for level in levels if level != first)]


def _is_categorical(column: Any) -> bool:
    """Return whether a column is a pandas Categorical."""
    import pandas as pd  # slow to import, and the stages that load a design do not need it

    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)


def _level(cell: Any) -> str:
    """Write a table value as the name of a factor level."""
    return number_level(cell) if _is_real(cell) else " ".join(as_text(cell).split())


def _is_infinite(cell: Any) -> bool:
    """Return whether a value is an infinite number, or an integer that is too large for a float."""
    return _is_real(cell) and (
        abs(cell) == math.inf or (isinstance(cell, int) and abs(cell) > sys.float_info.max)
    )


def _is_real(cell: Any) -> bool:
    """Return whether a value is a real number. Booleans do not count as numbers."""
    return isinstance(cell, Real) and not isinstance(cell, bool)


def _is_missing(cell: Any) -> bool:
    """Return whether a value is missing: blank text, None or NaN."""
    import pandas as pd

    return not cell.strip() if isinstance(cell, str) else bool(pd.isna(cell))
