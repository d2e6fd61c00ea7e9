"""Each subject's covariates, from the rows of the tables that describe the subject."""

import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hcica_nipype.design.coding import build_design
from hcica_nipype.design.design import Design
from hcica_nipype.design.formula import Formula, parse_formula, whole_formula
from hcica_nipype.design.units import SESSION
from hcica_nipype.design.values import usual_order
from hcica_nipype.design.visits import family_notices, is_family_column
from hcica_nipype.design.words import fold, listing, matches
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.model.questions import check_blocks, list_questions
from hcica_nipype.preprocess.confounds import mean_displacement
from hcica_nipype.runs import Subject
from hcica_nipype.study.levels import read_levels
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
from hcica_nipype.tables.sheets import LEGACY_ENCODING, UNDECODED, Row
from hcica_nipype.tables.table import Table, read_table

MEAN_FD = "mean_fd"


@dataclass(frozen=True)
class Records:
    """A table with each subject's rows: only those of the sessions analysed."""

    table: Table
    rows: dict[str, list[Row]]
    images: dict[int, Path] = field(default_factory=dict)
    """For a study table, each row's run, by its line."""

    def describes(self, label: str, column: str) -> bool:
        return label in self.rows and bool(matches(column, self.table.columns))

    def cells(self, label: str, column: str) -> list[Cell]:
        return (
            [self.table.cell(row, column) for row in self.rows[label]]
            if self.describes(label, column)
            else []
        )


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
    return Records(table, rows_of_sessions(table, rows, subjects))


def pooled_row_notices(records: Records, subjects: Sequence[Subject]) -> list[str]:
    """For a table of sessions, when each subject's sessions are pooled."""
    sessions = {subject.label: {run.entities.get("ses") for run in subject.runs} for subject in subjects}
    partial = [label for label, own in records.rows.items() if len(own) < len(sessions[label])]
    if not (partial and records.table.find(*SESSION_COLUMNS)):
        return []
    return [f"{records.table.path}: subjects {listing(partial)} have fewer rows than sessions, used for all."]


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
                found.append(
                    Records(table, rows_of_sessions(table, {subject.label: list(table.rows)}, [subject]))
                )
    return found


def motion_records(subjects: Sequence[Subject], problems: Problems) -> Records:
    """A table that is not on disk, of each unit's mean framewise displacement over all its runs."""
    rows = {}
    for line, subject in enumerate(subjects, 2):
        with problems.collect():
            known = [mean_displacement(run) for run in subject.runs]
            if None in known:
                raise InputError(
                    f"{subject.runs[known.index(None)].bold}: has no confounds with framewise_displacement, from which "
                    f"{MEAN_FD} is computed. Supply them, or give {MEAN_FD} as a column of the table."
                )
            means, lengths = zip(*filter(None, known), strict=True)
            rows[subject.label] = [Row(line, (f"{np.average(means, weights=lengths):.12f}",))]
    return Records(Table(Path("the confounds"), (MEAN_FD,), (), ""), rows)


def rows_of_sessions(
    table: Table, rows: dict[str, list[Row]], subjects: Sequence[Subject]
) -> dict[str, list[Row]]:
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


def formula_of(formula: str, sources: Sequence[Records], *, has_sessions: bool = False) -> Formula:
    columns = all_columns(sources)
    if has_sessions:
        columns = [*(name for name in columns if fold(name) != SESSION), SESSION]
    try:
        return parse_formula(formula, columns)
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
    has_visits: bool = False,
) -> Design:
    """The design of the subjects, or the visits, in `labels`. A value comes from the first source that has it."""
    parsed = formula_of(whole_formula(formula, adjust_for), sources, has_sessions=has_visits)
    problems = Problems()
    dropped = set()
    known: dict[str, dict[str, list[Cell]]] = {}
    for column in (name for name in parsed.columns if not (has_visits and name == SESSION)):
        cells = _column_cells(column, labels, sources, problems, notices, has_visits)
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
                alone = " (a subject without relatives needs a value of its own)" * (
                    column in parsed.clusters
                )
                units = "visits" if has_visits else "subjects"
                problems.add(
                    f"{gap} Fill in the values{alone}, or pass --drop-missing to leave these {units} out."
                )
    kept = [label for label in labels if label not in dropped]
    values = {}
    factors = []
    for column, cells in known.items():
        with problems.collect():
            used = {label: own for label, own in cells.items() if not (drop_missing and label in dropped)}
            is_factor = parsed.is_categorical(column)
            has_levels, remarks = read_levels([cell for own in used.values() for cell in own], is_factor)
            notices += remarks
            factors += [column] * has_levels
            values[column] = _one_value_each(used, factor=is_factor or has_levels, has_visits=has_visits)
    problems.raise_any()
    try:
        table: dict[str, Any] = {name: [own[label] for label in kept] for name, own in values.items()}
        table |= {
            name: pd.Categorical(table[name], usual_order(table[name]), ordered=True) for name in factors
        }
        design = build_design(table, formula, kept, adjust_for, has_visits=has_visits)
        few_blocks = check_blocks(design, list_questions(design, {}))
    except InputError as error:
        raise _in_table(error, sources) from None
    notices += _encoding_notices(
        sources, [*values, *(text for own in values.values() for text in own.values())]
    )
    ignored = family_notices(design, _family_columns(design, sources))
    return replace(design, notices=(*design.notices, *few_blocks, *ignored))


def _encoding_notices(sources: Sequence[Records], used: Sequence[object]) -> list[str]:
    """For tables that are not Unicode, if that matters to a name or a value that is `used`."""
    words = list(dict.fromkeys(text for text in used if isinstance(text, str) and not text.isascii()))
    return [
        f"{source.table.path} is not UTF-8, so it was read as Excel's Western code page ({LEGACY_ENCODING}), which "
        f"gives {listing(words, 3)}. If that is wrong, save it as CSV UTF-8 or xlsx."
        for source in sources
        if words and source.table.is_legacy
    ]


def _family_columns(design: Design, sources: Sequence[Records]) -> dict[str, list[tuple[str, str]]]:
    """Each column with a name such as family_id, as pairs of a subject and a value."""
    columns: dict[str, list[tuple[str, str]]] = {}
    for source in sources:
        for name in filter(is_family_column, source.table.columns):
            for unit, subject in zip(design.units, design.subjects, strict=True):
                with suppress(InputError):  # the column is not used, so its faults stop nothing
                    known = [cell.text for cell in source.cells(unit, name) if not cell.missing]
                    columns.setdefault(name, []).extend((subject, text) for text in known)
    return columns


def _in_table(error: InputError, sources: Sequence[Records]) -> InputError:
    place = f"{_main_table(sources)}: " if sources else ""
    remedy = " The header is not UTF-8: save the file as CSV UTF-8 or xlsx."
    return InputError(
        *(place + problem + (remedy if UNDECODED in problem else "") for problem in error.problems)
    )


def _main_table(sources: Sequence[Records]) -> Path:
    return max(sources, key=lambda source: len(source.rows)).table.path


def all_columns(sources: Sequence[Records]) -> list[str]:
    columns: list[str] = []
    for source in reversed(sources):
        seen = set(map(fold, columns))
        columns += [name for name in source.table.columns if name and fold(name) not in seen]
    return columns


def _column_cells(
    column: str,
    labels: Sequence[str],
    sources: Sequence[Records],
    problems: Problems,
    notices: list[str],
    has_visits: bool,
) -> dict[str, list[Cell]]:
    cells: dict[str, list[Cell]] = {}
    overruled = []
    repeated = []
    for label in labels:
        with problems.collect():
            # A table of a subject's sessions that lacks this visit leaves a gap: no other table's value fills it.
            offers = [source.cells(label, column) for source in sources if source.describes(label, column)]
            cells[label] = offers[0] if offers else []
            offers = [own for own in offers if own and cells[label]]
            if len({frozenset(cell.text for cell in own) for own in offers}) > 1:
                overruled.append(f"{offers[0][0].path} overrules {offers[-1][0].path}")
            elif len(offers) > 1 and column not in ID_COLUMNS:
                repeated.append(f"{offers[0][0].path} and {offers[-1][0].path}")
    if overruled:
        count = f"{len(overruled)} {'visit' if has_visits else 'subject'}(s)"
        notices.append(
            f"Two tables differ on {column} for {count}: {overruled[0]}. Rename one column to use both."
        )
    elif repeated and has_visits:
        notices.append(f"{column} is in two tables, which agree: {repeated[0]}.")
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


def _one_value_each(
    cells: dict[str, list[Cell]], *, factor: bool, has_visits: bool
) -> dict[str, float | str]:
    flat = [cell for own in cells.values() for cell in own]
    read: Iterator[float | str] = iter(read_covariate(flat, factor=factor))
    values = {label: [next(read) for _ in own] for label, own in cells.items()}
    if changing := [label for label, own in values.items() if len(set(own)) > 1]:
        own = cells[changing[0]]
        example = listing({cell.text: f"{cell.text!r} on line {cell.line}" for cell in own}.values(), 3)
        cause = (
            "The same visit is there twice, with two values. Keep one, or give each a session of its own"
            if has_visits
            else "These runs have no sessions that tell the rows apart. Keep one value for each subject"
        )
        raise InputError(
            f"{own[0].path}: {own[0].column} changes within {listing(f'sub-{label}' for label in changing)} "
            f"({example}). {cause}."
        )
    return {label: own[0] for label, own in values.items()}
