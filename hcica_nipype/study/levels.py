"""What a table's JSON sidecar, such as participants.json, says of a column's values."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from hcica_nipype.design.words import fold, is_number, listing, matches, number_level
from hcica_nipype.errors import InputError
from hcica_nipype.files import read_json, sidecars_beside
from hcica_nipype.tables.cells import Cell

_MEANS_MISSING = re.compile(
    r"missing|unknown|n/?a$|not (given|known|available|collected|administered|reported)|refus"
)


def _key(text: str) -> str:
    return number_level(float(text)) if is_number(text) else fold(text)


def sidecars_of(table: Path) -> list[Path]:
    """A dataset's sessions.json describes every subject's sessions."""
    shared = table.parents[1] / "sessions.json" if table.name.endswith("_sessions.tsv") else None
    return [*sidecars_beside(table), *([shared] if shared and shared.is_file() else [])]


def _levels(table: Path, column: str) -> tuple[Path, dict[str, str]]:
    """The meaning of each value. The sidecar only informs, so a fault in it stops nothing."""
    for sidecar in sidecars_of(table):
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


def read_levels(cells: Sequence[Cell], is_factor: bool) -> tuple[bool, list[str]]:
    """Whether a column of numbers holds three or more categories, and notices.

    With two, the slope is their difference already.
    """
    if not cells:
        return False, []
    column = cells[0].column
    sidecar, levels = _levels(cells[0].path, column)
    values = sorted({_key(cell.text) for cell in cells})
    known = [value for value in values if value in levels]
    notices = []
    if gaps := [f"{value} ({levels[value]})" for value in known if _MEANS_MISSING.match(fold(levels[value]))]:
        notices.append(
            f"{sidecar}: {column} has {listing(gaps)}, which is fitted as a value. To leave those out, write n/a, "
            "and give --drop-missing."
        )
    by_meaning = defaultdict(list)
    for value in known:
        by_meaning[fold(levels[value])].append(value)
    notices += [
        f"{sidecar}: in {column}, {listing(own)} all mean {meaning}, but are fitted apart. Spell them alike in "
        "the table."
        for meaning, own in by_meaning.items()
        if meaning and len(own) > 1
    ]
    are_numbers = all(map(is_number, values))
    describes_most = 2 * (len(known) - len(gaps)) > len(values)
    if describes_most and (others := [value for value in values if value not in levels]):
        notices.append(f"{sidecar}: the Levels of {column} do not have {listing(others)}. Check those cells.")
    are_categories = describes_most and are_numbers and len(values) > 2 and not is_factor
    if are_categories:
        meanings = listing(f"{value} is {levels[value][:40]}" for value in known)
        notices.append(
            f"{sidecar}: gives Levels for {column} ({meanings}), so it is a factor. For one slope, copy it to a column "
            "of another name."
        )
    return are_categories, notices
