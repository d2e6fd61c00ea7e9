"""What a table's JSON sidecar, such as participants.json, says of a column's values."""

import re
import shlex
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from hcica_nipype.design.formula import Formula
from hcica_nipype.design.words import NUMBER, comma_list, fold, is_number, matches, number_level, quoted
from hcica_nipype.errors import InputError
from hcica_nipype.files import is_there, open_input, read_json, sidecars_beside
from hcica_nipype.tables.cells import Cell

_MEANS_MISSING = re.compile(
    r"missing|unknown|n/?a$|not (given|known|available|collected|administered|reported)|refus"
)


def _key(text: str) -> str:
    return number_level(float(text)) if is_number(text) else fold(text)


def sidecars_of(table: Path) -> list[Path]:
    """A dataset's sessions.json describes every subject's sessions."""
    shared = table.parents[1] / "sessions.json" if table.name.endswith("_sessions.tsv") else None
    return [*sidecars_beside(table), *([shared] if shared and is_there(shared) else [])]


def _levels(table: Path, column: str) -> tuple[Path, dict[str, str]]:
    """The meaning of each value. The sidecar only informs, so a fault in it stops nothing."""
    for sidecar in sidecars_of(table):
        if not sidecar.exists():  # a link without its content, which may change the design once it is fetched
            open_input(sidecar)
        with suppress(InputError):
            described = read_json(sidecar)
            for name in matches(column, list(described)):
                levels = described[name].get("Levels") if isinstance(described[name], dict) else None
                if isinstance(levels, dict):
                    texts = (
                        one.get("Description", "") if isinstance(one, dict) else one
                        for one in levels.values()
                    )
                    return sidecar, {
                        _key(key.strip()): str(text) for key, text in zip(levels, texts, strict=True)
                    }
    return table, {}


def _number_needed_by(
    column: str, values: Sequence[str], formula: Formula, questions: Sequence[str]
) -> str | None:
    """The term, contrast or subgroup that has a meaning only if the column is a number."""
    for name, (_, source) in formula.split.items():
        if source == column:
            return name
    if any(name == column and power > 1 for term in formula.terms for name, power in term):
        return "a power in the formula"
    word = re.escape(column)
    mention = re.compile(
        rf"(?<![\w.`\[='\"])(?:`{word}`|{word})(?![\w.`])\s*(?:(?P<level>[\[=])\s*(?P<value>[-+]?{NUMBER})?)?",
        re.IGNORECASE,
    )
    for question in questions:
        for found in mention.finditer(re.sub(r"=\s+", "=", question)):
            is_between_levels = (
                found["level"] == "=" and found["value"] and _key(found["value"]) not in values
            )
            if not found["level"] or is_between_levels:
                return repr(question)
    return None


def read_levels(
    column: str, cells: Sequence[Cell], formula: Formula, questions: Sequence[str]
) -> tuple[bool, list[str]]:
    """Whether a column of numbers is to be fitted as three or more categories, and notices.

    With two, the slope is their difference already. `questions` are the texts of the contrasts and subgroups.
    """
    if not cells or not cells[0].path.is_absolute():  # a table that is no file has no sidecar
        return False, []
    sidecar, levels = _levels(cells[0].path, cells[0].column)
    values = sorted({_key(cell.text) for cell in cells})
    known = [value for value in values if value in levels]
    notices = []
    if gaps := [f"{value} ({levels[value]})" for value in known if _MEANS_MISSING.match(fold(levels[value]))]:
        notices.append(
            f"{sidecar}: {column} has {comma_list(gaps)}, which is fitted as a value. To leave those out, write n/a, "
            "and give --drop-missing."
        )
    by_meaning = defaultdict(list)
    for value in known:
        by_meaning[fold(levels[value])].append(value)
    notices += [
        f"{sidecar}: in {column}, {comma_list(own)} all mean {meaning}, but are fitted apart. Spell them alike in "
        "the table."
        for meaning, own in by_meaning.items()
        if meaning and len(own) > 1
    ]
    are_numbers = all(map(is_number, values))
    describes_most = 2 * (len(known) - len(gaps)) > len(values)
    if describes_most and (others := [value for value in values if value not in levels]):
        notices.append(
            f"{sidecar}: the Levels of {column} do not have {comma_list(others)}. Check those cells."
        )
    if not (describes_most and are_numbers and len(values) > 2) or formula.is_categorical(column):
        return False, notices
    meanings = comma_list(f"{value} is {levels[value][:40]}" for value in known)
    finding = f"{sidecar}: gives Levels for {column} ({meanings})"
    if use := _number_needed_by(column, values, formula, questions):
        notices.append(
            f"{finding}, but it is read as a number, which {use} needs. If these are categories, leave that out, and "
            f"write C({quoted(column)})."
        )
        return False, notices
    slope = shlex.quote(f"slope={quoted(column)}")
    notices.append(
        f"{finding}, so it is a factor. For one slope, give --contrast {slope}, or copy it to a column of another name."
    )
    return True, notices
