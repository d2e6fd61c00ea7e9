"""Use the ``Levels`` in a table's JSON sidecar, such as ``participants.json``, to interpret a column's values."""

import re
import shlex
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from hcica_nipype.design.formula import Formula
from hcica_nipype.design.words import (
    NUMBER,
    comma_list,
    fold,
    grouped,
    is_number,
    matches,
    number_level,
    quoted,
)
from hcica_nipype.errors import InputError
from hcica_nipype.files import is_there, open_input, read_json, sidecars_beside
from hcica_nipype.tables.cells import Cell

_MEANS_MISSING = re.compile(
    r"missing|unknown|n/?a$|not (given|known|available|collected|administered|reported)|refus"
)


def _key(text: str) -> str:
    """Return a key for matching a table's value with a level in its sidecar, ignoring case and number format."""
    return number_level(float(text)) if is_number(text) else fold(text)


def sidecars_of(table: Path) -> list[Path]:
    """Return the JSON sidecars that describe a table's columns, the most specific first.

    For a subject's ``_sessions.tsv``, these include the dataset's ``sessions.json``.
    """
    sidecars = sidecars_beside(table)
    if table.name.endswith("_sessions.tsv"):
        shared = table.parents[1] / "sessions.json"
        if is_there(shared):
            sidecars.append(shared)
    return sidecars


def _levels(table: Path, column: str) -> tuple[Path, dict[str, str]]:
    """Return the JSON sidecar that has ``Levels`` for a table's column, and the meaning of each value.

    If there is none, the table's path and an empty dictionary are returned. A malformed sidecar is ignored.
    """
    for sidecar in sidecars_of(table):
        # Refuse a link whose content was not downloaded, because that content might change the design.
        if not sidecar.exists():
            open_input(sidecar)
        with suppress(InputError):
            described = read_json(sidecar)
            for name in matches(column, list(described)):
                levels = described[name].get("Levels") if isinstance(described[name], dict) else None
                if isinstance(levels, dict):
                    meanings = {}
                    for value, meaning in levels.items():
                        # BIDS allows a level to be plain text, or an object with a Description.
                        text = meaning.get("Description", "") if isinstance(meaning, dict) else meaning
                        meanings[_key(value.strip())] = str(text)
                    return sidecar, meanings
    return table, {}


def _number_needed_by(
    column: str, values: Sequence[str], formula: Formula, questions: Sequence[str]
) -> str | None:
    """Return the formula term, contrast or subgroup that needs a column to be numeric, or None if none does."""
    for name, (_, source) in formula.split.items():
        if source == column:
            return name
    for name, transform in formula.transforms:
        if name == column:
            return transform.label(name)
    if any(name == column and power != 1 for term in formula.terms for name, power in term):
        return "a power in the formula"
    word = re.escape(column)
    # This matches the column's name in a contrast or subgroup, and any "[level" or "=value" after it.
    mention = re.compile(
        rf"(?<![\w.`\[='\"])(?:`{word}`|{word})(?![\w.`])\s*(?:(?P<level>[\[=])\s*(?P<value>[-+]?{NUMBER})?)?",
        re.IGNORECASE,
    )
    for question in questions:
        for found in mention.finditer(re.sub(r"=\s+", "=", question)):
            value = found["level"] == "=" and found["value"]
            is_between_levels = value and _key(value) not in values
            if not found["level"] or is_between_levels:
                return repr(question)
    return None


def read_levels(
    column: str, cells: Sequence[Cell], formula: Formula, questions: Sequence[str]
) -> tuple[bool, list[str]]:
    """Decide from the table's JSON sidecar whether a numeric column holds category codes, and so is a factor.

    Return that decision and a list of notices. A column is a factor if the sidecar's ``Levels`` describe most of its
    values, it has at least three, and nothing needs it to be a number. With two values, the slope already tests their
    difference. `questions` are the texts of the user's contrasts and subgroups.
    """
    if not cells or not cells[0].path.is_absolute():  # a table that is no file has no sidecar
        return False, []
    sidecar, levels = _levels(cells[0].path, cells[0].column)
    values = sorted({_key(cell.text) for cell in cells})
    described = [value for value in values if value in levels]
    notices = []
    missing_codes = [
        f"{value} ({levels[value]})" for value in described if _MEANS_MISSING.match(fold(levels[value]))
    ]
    if missing_codes:
        notices.append(
            f"{sidecar}: {column} has {comma_list(missing_codes)}, which is fitted as a value. To leave those out, "
            "write n/a, and give --drop-missing."
        )
    by_meaning = grouped(described, lambda value: fold(levels[value]))
    notices += [
        f"{sidecar}: in {column}, {comma_list(synonyms)} all mean {meaning}, but are fitted as different values. "
        "Spell them alike in the table."
        for meaning, synonyms in by_meaning.items()
        if meaning and len(synonyms) > 1
    ]
    are_numbers = all(map(is_number, values))
    describes_most = 2 * (len(described) - len(missing_codes)) > len(values)
    others = [value for value in values if value not in levels]
    if describes_most and others:
        notices.append(
            f"{sidecar}: the Levels of {column} do not have {comma_list(others)}. Check those cells."
        )
    if not (describes_most and are_numbers and len(values) > 2) or formula.is_categorical(column):
        return False, notices
    meanings = comma_list(f"{value} is {levels[value][:40]}" for value in described)
    description = f"{sidecar}: gives Levels for {column} ({meanings})"
    if use := _number_needed_by(column, values, formula, questions):
        notices.append(
            f"{description}, but it is read as a number, which {use} needs. If these are categories, leave that "
            f"out, and write C({quoted(column)})."
        )
        return False, notices
    slope = shlex.quote(f"slope={quoted(column)}")
    notices.append(
        f"{description}, so it is a factor. For one slope, give --contrast {slope}, or copy it to a column of "
        "another name."
    )
    return True, notices
