"""Compute the design-matrix row of a subgroup, which the user describes as ``group=patient, age=60``."""

import re
from collections.abc import Mapping

import numpy as np

from hcica_nipype.design.design import Design, rows_at
from hcica_nipype.design.limits import reading
from hcica_nipype.design.transforms import Log, Only
from hcica_nipype.design.values import MAX_MAGNITUDE
from hcica_nipype.design.words import find_level, is_number, matches, suggest, unquoted
from hcica_nipype.errors import InputError

# A comma separates settings only where another "name=" follows, so a level may contain a comma.
_SETTING = re.compile(r"\s*(`[^`]+`|[^=,`]+)\s*=\s*(`[^`]*`|[^`]*?)\s*(?:,(?=\s*(?:`[^`]+`|[^=,`]+)\s*=)|\Z)")


def subgroup_row(design: Design, spec: str) -> np.ndarray:
    """Return the centred design-matrix row of a hypothetical subject, such as ``group=patient, age=60``.

    Covariates that are not named are set to the sample's average.
    """
    at = subgroup_values(design, spec)
    with reading("Subgroup", spec), np.errstate(invalid="ignore", over="ignore"):
        scores = {name: which for parts in design.parts for name, which in parts if isinstance(which, Only)}
        for name, which in scores.items():
            if name in at and not find_level(which.level, at.get(which.factor, [])):
                raise InputError(f"only one group has {name}. Give it with {which.factor}={which.level}.")
        row = rows_at(design, at)[0]
        if not design.in_spans(row) <= MAX_MAGNITUDE:
            raise InputError(
                "it lies too far from the sample to compute its maps. Give values in the table's units."
            )
    return row


def subgroup_values(design: Design, spec: str) -> dict[str, list]:
    """Parse a subgroup such as ``group=patient, age=60`` into ``{"group": ["patient"], "age": [60.0]}``."""
    at: dict[str, list] = {}
    position = 0
    with reading("Subgroup", spec) as text:
        while position < len(text) or not at:
            setting = _SETTING.match(text, position)
            if not setting:
                raise InputError("write it as column=value, column=value.")
            name, value = _read_setting(design, unquoted(setting[1]), unquoted(setting[2]))
            if name in at:
                raise InputError(f"{name} is given twice. Keep one value.")
            at[name] = [value]
            position = setting.end()
    return at


def row_of(design: Design, person: str, cells: Mapping[str, str]) -> np.ndarray:
    """Return the centred design row of a new `person`, from some covariates' text. Others are at their average."""
    if not design.columns:
        return np.empty(0)
    try:
        at = {name: [_read_setting(design, name, text)[1]] for name, text in cells.items()}
    except InputError as error:
        raise InputError(f"The covariates of {person}: {error}") from None
    return rows_at(design, at)[0]


def _read_setting(design: Design, word: str, value: str) -> tuple[str, str | float]:
    """Check one ``column=value`` of a subgroup, and return the covariate's name with its level or number."""
    found = matches(word, list(design.covariates))
    if len(found) != 1:
        raise InputError(f"the formula has no covariate {word!r}. {suggest(word, list(design.covariates))}")
    name = found[0]
    if name in design.levels:
        if (level := find_level(value, design.levels[name])) is None:
            raise InputError(f"{name} has no level {value!r}. {suggest(value, design.levels[name])}")
        return name, level
    if not is_number(value) or abs(float(value)) > MAX_MAGNITUDE:
        raise InputError(f"{name} needs a number such as 60 or 1.5, not {value!r}.")
    if float(value) <= 0 and ((name, Log()),) in design.parts:
        raise InputError(
            f"the formula has log({name}), so {name} must be above 0. Give it in the table's units."
        )
    return name, float(value)
