"""Each subject's covariates, from the rows of the tables that describe the subject."""

import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from hcica_nipype.design.coding import build_design
from hcica_nipype.design.design import Design
from hcica_nipype.design.formula import Formula, parse_formula, whole_formula
from hcica_nipype.design.words import fold, listing, matches
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.runs import Subject
from hcica_nipype.tables.cells import Cell, read_covariate
from hcica_nipype.tables.ids import (
    ID_COLUMNS,
    IMAGE_SUFFIX,
    SESSION_COLUMNS,
    as_label,
    bare_id,
    loose,
    match_ids,
    named_subject,
)
from hcica_nipype.tables.sheets import UNDECODED, Row
from hcica_nipype.tables.table import Table, read_table


@dataclass(frozen=True)
class Records:
    """A table with each subject's rows: only those of the sessions analysed."""

    table: Table
    rows: dict[str, list[Row]]

    def cells(self, label: str, column: str) -> list[Cell]:
        if label not in self.rows or not matches(column, self.table.columns):
            return []
        return [self.table.cell(row, column) for row in self.rows[label]]


def participant_records(
    path: Path, subjects: Sequence[Subject], labels: Collection[str], notices: list[str]
) -> Records:
    """Match a table's rows to `subjects`. `labels` are all that have images, selected or not."""
    table = read_table(path, ID_COLUMNS)
    column = table.find(*ID_COLUMNS)
    assert column is not None  # the header was found by it
    owners = {
        (IMAGE_SUFFIX.sub("", run.bold.name), subject.label) for subject in subjects for run in subject.runs
    }
    uses = Counter(stem for stem, _ in owners)
    images = {stem: label for stem, label in owners if uses[stem] == 1}
    ids = [_row_id(table.peek(row, column), images, labels) for row in table.rows]
    try:
        matched = match_ids(ids, labels)
    except InputError as error:
        raise InputError(f"{path}: {error}. Write the ids in full, as in sub-01.") from None
    rows: dict[str, list[Row]] = {}
    for name, row in zip(ids, table.rows, strict=True):
        if name in matched:
            rows.setdefault(matched[name], []).append(row)
    if changed := [f"{name} as sub-{label}" for name, label in matched.items() if name != label]:
        notices.append(f"{path}: ids were matched ignoring leading zeros and case: {listing(changed, 3)}.")
    unused = [
        name or f"line {row.line}" for name, row in zip(ids, table.rows, strict=True) if name not in matched
    ]
    if unused:
        notices.append(f"{path}: rows without images are left out: {listing(dict.fromkeys(unused))}.")
    records = Records(table, _analysed(table, rows, subjects))
    if table.find(*SESSION_COLUMNS):
        sessions = {subject.label: {run.entities.get("ses") for run in subject.runs} for subject in subjects}
        if partial := [label for label, own in records.rows.items() if len(own) < len(sessions[label])]:
            notices.append(
                f"{path}: subjects {listing(partial)} have fewer rows than sessions, used for all."
            )
    return records


def _row_id(text: str, images: dict[str, str], labels: Collection[str]) -> str:
    """An id, or the subject of an image's name as in HINT's files."""
    if IMAGE_SUFFIX.search(text):
        stem = IMAGE_SUFFIX.sub("", text).replace("\\", "/").rpartition("/")[2]
        return images.get(stem) or named_subject(text) or stem
    name = bare_id(text)
    if name in labels:
        return name
    # P_01 is P01 in BIDS, but 1.5 and 1-5 are not 15.
    return as_label(name) if name[:1].isalpha() and name.isascii() and as_label(name) in labels else name


def session_records(
    folders: Sequence[Path], subjects: Sequence[Subject], problems: Problems
) -> list[Records]:
    """The ``sub-X_sessions.tsv`` of each subject whose runs have sessions, from the first folder with one."""
    found = []
    for subject in (each for each in subjects if any("ses" in run.entities for run in each.runs)):
        paths = (folder / f"sub-{subject.label}" / f"sub-{subject.label}_sessions.tsv" for folder in folders)
        if path := next(filter(os.path.lexists, paths), None):
            with problems.collect():
                table = read_table(path, SESSION_COLUMNS)
                found.append(Records(table, _analysed(table, {subject.label: list(table.rows)}, [subject])))
    return found


def _analysed(table: Table, rows: dict[str, list[Row]], subjects: Sequence[Subject]) -> dict[str, list[Row]]:
    """The rows that describe the subjects' runs: those of their sessions, and those that name none."""
    column = table.find(*SESSION_COLUMNS)
    kept = {}
    for subject in subjects:
        own = rows.get(subject.label, [])
        sessions = {run.entities.get("ses", "") for run in subject.runs}
        if column and sessions and all(sessions):
            names = [bare_id(table.peek(row, column), "ses") for row in own]
            # Where the table spells a session exactly, 1 and 01 may be different ones.
            wanted = {loose(session) for session in sessions - set(names)}
            own = [
                row
                for row, name in zip(own, names, strict=True)
                if name in sessions or loose(name) in wanted or name in ("", "n/a")
            ]
        if own:
            kept[subject.label] = own
    return kept


def formula_of(formula: str, sources: Sequence[Records]) -> Formula:
    try:
        return parse_formula(formula, _all_columns(sources))
    except InputError as error:
        raise _in_table(error, sources) from None


def study_design(
    formula: str,
    labels: Sequence[str],
    sources: Sequence[Records],
    *,
    drop_missing: bool,
    notices: list[str],
    adjust_for: str | None = None,
) -> Design:
    """The design of the subjects in `labels`. A subject's value comes from the first source that has it."""
    parsed = formula_of(whole_formula(formula, adjust_for), sources)
    problems = Problems()
    dropped = set()
    known: dict[str, dict[str, list[Cell]]] = {}
    for column in parsed.columns:
        cells = _column_cells(column, labels, sources, problems, notices)
        # A minus is a level, not a gap, beside a plus.
        signs = {"+", "-"} if any(cell.text == "+" for own in cells.values() for cell in own) else set()
        known[column] = {
            label: own
            for label, own in cells.items()
            if own and not any(cell.missing and cell.text not in signs for cell in own)
        }
        if missing := [label for label in cells if label not in known[column]]:
            dropped.update(missing)
            gap = _describe_gap(column, missing, cells, sources)
            if drop_missing:
                notices.append(f"{gap} They are dropped.")
            else:
                problems.add(f"{gap} Fill in the values, or pass --drop-missing to leave these subjects out.")
    kept = [label for label in labels if label not in dropped]
    values = {}
    for column, cells in known.items():
        with problems.collect():
            used = {label: own for label, own in cells.items() if not (drop_missing and label in dropped)}
            values[column] = _one_value_each(used, factor=column in parsed.factors)
    problems.raise_any()
    try:
        return build_design(
            {name: [own[label] for label in kept] for name, own in values.items()}, formula, kept, adjust_for
        )
    except InputError as error:
        raise _in_table(error, sources) from None


def _in_table(error: InputError, sources: Sequence[Records]) -> InputError:
    place = f"{_main_table(sources)}: " if sources else ""
    remedy = " The header is not UTF-8: save the file as CSV UTF-8 or xlsx."
    return InputError(
        *(place + problem + (remedy if UNDECODED in problem else "") for problem in error.problems)
    )


def _main_table(sources: Sequence[Records]) -> Path:
    return max(sources, key=lambda source: len(source.rows)).table.path


def _all_columns(sources: Sequence[Records]) -> list[str]:
    columns: list[str] = []
    for source in reversed(sources):
        seen = set(map(fold, columns))
        columns += [name for name in source.table.columns if name and fold(name) not in seen]
    return columns


def _column_cells(
    column: str, labels: Sequence[str], sources: Sequence[Records], problems: Problems, notices: list[str]
) -> dict[str, list[Cell]]:
    cells: dict[str, list[Cell]] = {}
    overruled = []
    for label in labels:
        with problems.collect():
            offers = [own for source in sources if (own := source.cells(label, column))]
            cells[label] = offers[0] if offers else []
            if len({frozenset(cell.text for cell in own) for own in offers}) > 1:
                overruled.append(f"{offers[0][0].path} overrules {offers[-1][0].path}")
    if overruled:
        notices.append(f"Two tables differ on {column} for {len(overruled)} subject(s): {overruled[0]}.")
    kinds = {own[0].path.name.endswith("_sessions.tsv"): own[0].path for own in cells.values() if own}
    if len(kinds) > 1:
        notices.append(
            f"{column} comes from both {kinds[False]} and {kinds[True]}. Check that the units agree."
        )
    return cells


def _describe_gap(
    column: str, missing: list[str], cells: dict[str, list[Cell]], sources: Sequence[Records]
) -> str:
    gaps = {label: next((cell for cell in cells[label] if cell.missing), None) for label in missing}
    path = next((cell.path for cell in gaps.values() if cell), _main_table(sources))
    who = (
        f"sub-{label}" + (f" (line {cell.line}: {cell.text!r})" if cell else "")
        for label, cell in gaps.items()
    )
    return f"{path}: {column} is missing for {listing(who, 12)}."


def _one_value_each(cells: dict[str, list[Cell]], *, factor: bool) -> dict[str, float | str]:
    flat = [cell for own in cells.values() for cell in own]
    read: Iterator[float | str] = iter(read_covariate(flat, factor=factor))
    values = {label: [next(read) for _ in own] for label, own in cells.items()}
    if changing := [label for label, own in values.items() if len(set(own)) > 1]:
        own = cells[changing[0]]
        example = listing({cell.text: f"{cell.text!r} on line {cell.line}" for cell in own}.values(), 3)
        raise InputError(
            f"{own[0].path}: {own[0].column} changes within {listing(f'sub-{label}' for label in changing)} "
            f"({example}). The model takes one value a subject: choose a session with --session, or give "
            "--covariates with one value each."
        )
    return {label: own[0] for label, own in values.items()}
