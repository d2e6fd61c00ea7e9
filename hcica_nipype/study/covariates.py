"""Each subject's covariates, from the rows of the tables that describe the subject."""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hcica_nipype.design.coding import build_design
from hcica_nipype.design.design import Design
from hcica_nipype.design.formula import Formula, parse_formula, whole_formula
from hcica_nipype.design.units import SESSION, split_unit
from hcica_nipype.design.values import session_order_of, usual_order
from hcica_nipype.design.visits import family_notices, is_family_column
from hcica_nipype.design.words import fold, is_number, listing, matches, number_level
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
_FEW = 0.25  # a share of subjects or rows so small that it may be a slip
_NO_SESSION = ("", "n/a")


@dataclass(frozen=True)
class Records:
    """A table with each subject's rows: only those of the sessions analysed."""

    table: Table
    rows: dict[str, list[Row]]
    images: dict[int, Path] = field(default_factory=dict)
    """For a study table, each row's run, by its line."""
    unmatched: dict[str, list[Row]] = field(default_factory=dict)
    """The rows whose session has no run, of subjects who also have a run whose session has no row."""

    def describes(self, label: str, column: str) -> bool:
        return label in self.rows and bool(matches(column, self.table.columns))

    def cells(self, label: str, column: str) -> list[Cell]:
        return (
            [self.table.cell(row, column) for row in self.rows[label]]
            if self.describes(label, column)
            else []
        )

    def session_cells(self, labels: Iterable[str]) -> list[Cell]:
        """The cells that name the sessions of these units' rows."""
        column = self.table.find(*SESSION_COLUMNS)
        if column is None:
            return []
        rows = [row for label in labels for row in self.rows.get(label, [])]
        cells = [Cell(self.table.peek(row, column), self.table.path, row.line, column) for row in rows]
        return [cell for cell in cells if not cell.missing]


def are_few(count: int, total: int) -> bool:
    return 0 < count <= _FEW * total


def session_label(text: str) -> str:
    """``ses-Follow-up`` becomes ``Followup``."""
    return as_label(bare_id(text, "ses"))


def is_same_session(first: str, second: str) -> bool:
    return loose(session_label(first)) == loose(session_label(second))


def check_sessions_apart(cells: Iterable[Cell]) -> None:
    """Refuse sessions that share a label and differ in a sign or a mark, as -1 and 1 or drug+ and drug- do."""
    first: dict[str, tuple[str, Cell]] = {}
    clashes: dict[str, str] = {}
    for cell in cells:
        name = bare_id(cell.text, "ses")
        spelling = loose(re.sub(r"[\s_]|(?<=\w)-(?=[A-Za-z])", "", name))
        known, other = first.setdefault(loose(as_label(name)), (spelling, cell))
        if known != spelling and spelling not in clashes:
            clashes[spelling] = (
                f"{cell.place}: sessions {cell.text!r} and {other.text!r} (line {other.line}) would both be "
                f"ses-{as_label(name)}. Spell them alike for one session, and with other letters or digits for two."
            )
    if clashes:
        raise InputError(*clashes.values())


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
    records = _records_of_runs(table, rows, subjects)
    by_session = [
        one.label for one in subjects if one.runs and all("ses" in run.entities for run in one.runs)
    ]
    check_sessions_apart(records.session_cells(by_session))
    return records


def _records_of_runs(table: Table, rows: dict[str, list[Row]], subjects: Sequence[Subject]) -> Records:
    kept = rows_of_sessions(table, rows, subjects)
    unmatched = {}
    for subject in subjects:
        own = kept.get(subject.label, [])
        others = [row for row in rows.get(subject.label, []) if row not in own]
        alone = (Subject(subject.label, (run,)) for run in subject.runs)
        if others and not all(rows_of_sessions(table, rows, [one]) for one in alone):
            unmatched[subject.label] = others
    return Records(table, kept, unmatched=unmatched)


def unmatched_row_notices(records: Records) -> list[str]:
    rows = [row for own in records.unmatched.values() for row in own]
    column = records.table.find(*SESSION_COLUMNS) if rows else None
    if column is None:
        return []
    sessions = dict.fromkeys(repr(records.table.peek(row, column)) for row in rows)
    return [
        f"{records.table.path}: the sessions on lines {listing(row.line for row in rows)} ({listing(sessions, 3)}) "
        "match no run and are left out, while runs of these subjects have no row. Spell each session as its runs do."
    ]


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
                found.append(_records_of_runs(table, {subject.label: list(table.rows)}, [subject]))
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
            unspelt = {session.casefold() for session in sessions if loose(session) not in map(loose, names)}
            own = [
                row
                for row, name in zip(own, names, strict=True)
                if name in sessions
                or name in _NO_SESSION
                or loose(name) in wanted
                or as_label(name).casefold() in unspelt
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
    questions: Sequence[str] = (),
) -> Design:
    """The design of the subjects, or the visits, in `labels`. A value comes from the first source that has it."""
    parsed = formula_of(whole_formula(formula, adjust_for), sources, has_sessions=has_visits)
    problems = Problems()
    if has_visits:
        _check_sessions(labels, sources, is_named=SESSION in parsed.columns)
    dropped = set()
    known: dict[str, dict[str, list[Cell]]] = {}
    for column in (name for name in parsed.columns if not (has_visits and name == SESSION)):
        cells = _column_cells(column, labels, sources, problems, notices, has_visits)
        gaps = gap_texts(cells)
        known[column] = {
            label: own for label, own in cells.items() if own and not any(cell.text in gaps for cell in own)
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
    factors = {}  # with the notice that says why
    for column, cells in known.items():
        with problems.collect():
            used = {label: own for label, own in cells.items() if not (drop_missing and label in dropped)}
            is_factor = parsed.is_categorical(column)
            flat = [cell for own in used.values() for cell in own]
            has_levels, remarks = read_levels(column, flat, parsed, questions)
            notices += remarks
            if has_levels:
                factors[column] = remarks[-1]
            read = values_of(used, factor=is_factor or has_levels)
            if changing := [
                label for label, own in read.items() if len(set(own)) > 1 and label not in dropped
            ]:
                raise _two_values(changing, used[changing[0]], sources, has_visits)
            values[column] = {label: own[0] for label, own in read.items()}
    problems.raise_any()
    try:
        table: dict[str, Any] = {name: [own[label] for label in kept] for name, own in values.items()}
        table |= {
            name: pd.Categorical(table[name], usual_order(table[name]), ordered=True) for name in factors
        }
        if has_visits and SESSION in parsed.columns:
            table[SESSION] = _session_factor(kept, sources)
        design = build_design(table, formula, kept, adjust_for, has_visits=has_visits)
        few_blocks = check_blocks(design, list_questions(design, {}))
    except InputError as error:
        raise InputError(*_in_table(error, sources).problems, *factors.values()) from None
    notices += _encoding_notices(
        sources, [*values, *(text for own in values.values() for text in own.values())]
    )
    ignored = family_notices(design, _family_columns(design, sources))
    return replace(design, notices=(*design.notices, *few_blocks, *ignored))


def gap_texts(cells: Mapping[str, list[Cell]]) -> set[str]:
    """Those of a column that mean no value. A minus is a level, not a gap, beside a plus."""
    flat = [cell for own in cells.values() for cell in own]
    signs = {"-"} if any(cell.text == "+" for cell in flat) else set()
    return {cell.text for cell in flat if cell.missing} - signs


def _check_sessions(labels: Sequence[str], sources: Sequence[Records], *, is_named: bool) -> None:
    """Visits must not be merged, and in a formula that `is_named` for them, no column may mean something else."""
    for source in sources:
        check_sessions_apart(source.session_cells(labels))
        for label in labels if is_named else ():
            for cell in source.cells(label, SESSION):
                if not (cell.missing or is_same_session(cell.text, split_unit(label)[1])):
                    raise InputError(
                        f"{cell.place}: {cell.text!r} is not the session of sub-{label}, and in a formula session "
                        "means the visit. Rename the column, for example to condition, and write that in the formula."
                    )


def _session_factor(labels: Sequence[str], sources: Sequence[Records]) -> pd.Series:
    """Numbers in a study table keep the sign and the decimal mark that their labels lack."""
    sessions = [split_unit(label)[1] for label in labels]
    numbers = {}
    for source in (source for source in sources if source.images):
        for label, session in zip(labels, sessions, strict=True):
            for cell in source.session_cells([label]):
                text = bare_id(cell.text, "ses").replace(",", ".").replace("−", "-")
                if is_number(text) and text != as_label(text):
                    numbers[session] = number_level(float(text))
    levels = [numbers.get(session, session) for session in sessions]
    return pd.Series(pd.Categorical(levels, session_order_of(levels), ordered=True))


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
    rowless = {split_unit(label)[0] for label in missing if not cells[label]}
    hints = [
        notice
        for source in sources
        if rowless & source.unmatched.keys()
        for notice in unmatched_row_notices(source)
    ]
    return " ".join([f"{path}: {column} is missing for {listing(who, 12)}.", *hints[:1]])


def values_of(cells: Mapping[str, list[Cell]], *, factor: bool) -> dict[str, list[float | str]]:
    """Each unit's values of one column."""
    flat = [cell for own in cells.values() for cell in own]
    read: Iterator[float | str] = iter(read_covariate(flat, factor=factor))
    return {label: [next(read) for _ in own] for label, own in cells.items()}


def _two_values(
    labels: Sequence[str], cells: Sequence[Cell], sources: Sequence[Records], has_visits: bool
) -> InputError:
    """For units in which a column changes. `cells` are those of the first."""
    example = listing({cell.text: f"{cell.text!r} on line {cell.line}" for cell in cells}.values(), 3)
    source = next(source for source in sources if source.table.path == cells[0].path)
    if not has_visits:
        cause = "These runs have no sessions that tell the rows apart. Keep one value for each subject"
    elif source.images or source.table.find(*SESSION_COLUMNS):
        cause = "The same visit is there twice, with two values. Keep one, or give each a session of its own"
    else:
        cause = "The table has no session column. Name the column of the visits session_id, or keep one row a subject"
    return InputError(
        f"{cells[0].path}: {cells[0].column} changes within {listing(f'sub-{label}' for label in labels)} "
        f"({example}). {cause}."
    )
