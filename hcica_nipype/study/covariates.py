"""Each subject's covariates, from the rows of the tables that describe the subject."""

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
from hcica_nipype.design.units import SESSION, Unit, pooled
from hcica_nipype.design.values import session_order_of, usual_order
from hcica_nipype.design.visits import family_notices, is_family_column
from hcica_nipype.design.words import comma_list, fold, is_number, matches, number_level
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.model.questions import check_blocks, list_questions
from hcica_nipype.preprocess.confounds import mean_displacement
from hcica_nipype.settings import Questions
from hcica_nipype.study.levels import read_levels
from hcica_nipype.tables.cells import MISSING, Cell, read_covariate
from hcica_nipype.tables.delimited import LEGACY_ENCODING, UNDECODED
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
from hcica_nipype.tables.sheets import Row
from hcica_nipype.tables.table import Table

MEAN_FD = "mean_fd"
_FEW = 0.25  # a share of subjects or rows so small that it may be a slip


@dataclass(frozen=True)
class Records:
    """A table whose rows have been matched with subjects."""

    table: Table
    rows: dict[str, list[Row]]
    """By subject; or by visit, if the table's ids are visits' labels."""
    session_column: str | None = None
    lists_runs: bool = False
    """Whether each run comes from one of its rows, as in a study table. Otherwise rows are found by session."""
    is_required: bool = False
    """Whether every subject must have a row."""

    def session_of(self, row: Row) -> str:
        """Return the session that a row names, or an empty text."""
        text = self.table.peek(row, self.session_column) if self.session_column else ""
        return "" if text.casefold() in MISSING else bare_id(text, "ses")

    def rows_of(self, unit: Unit) -> list[Row]:
        """Return the rows that describe a unit's runs."""
        rows = self.rows.get(unit.label) or self.rows.get(unit.subject, [])
        if self.lists_runs:
            return [row for row in rows if not unit.runs or any(run.line == row.line for run in unit.runs)]
        names = list(map(self.session_of, rows))
        sessions = unit.run_sessions
        if not (sessions and all(sessions) and any(names)):
            return rows
        # Where the table spells a session exactly, 1 and 01 may be different ones.
        wanted = {loose(session) for session in sessions - set(names)}
        unspelt = {session.casefold() for session in sessions if loose(session) not in map(loose, names)}
        return [
            row
            for row, name in zip(rows, names, strict=True)
            if name in sessions or loose(name) in wanted or as_label(name).casefold() in unspelt
        ]

    def describes(self, unit: Unit, column: str) -> bool:
        has_rows = unit.label in self.rows or unit.subject in self.rows
        return has_rows and bool(matches(column, self.table.columns))

    def cells(self, unit: Unit, column: str) -> list[Cell]:
        rows = self.rows_of(unit) if self.describes(unit, column) else []
        return [self.table.cell(row, column) for row in rows]

    def session_cells(self, units: Iterable[Unit]) -> list[Cell]:
        """Return the cells that name the sessions of these units' rows."""
        column = self.session_column or ""
        rows = [row for unit in units for row in self.rows_of(unit) if self.session_of(row)]
        return [Cell(self.table.peek(row, column), self.table.path, row.line, column) for row in rows]


@dataclass(frozen=True)
class Model:
    """What is asked of the covariates."""

    formula: str
    adjust_for: str | None = None
    drop_missing: bool = False
    questions: Questions = field(default_factory=Questions)

    @property
    def whole(self) -> str:
        """The formula with the terms that are only adjusted for."""
        return whole_formula(self.formula, self.adjust_for)


def are_few(count: int, total: int) -> bool:
    return 0 < count <= _FEW * total


def session_label(text: str) -> str:
    """``ses-Follow-up`` becomes ``Followup``."""
    return as_label(bare_id(text, "ses"))


def check_sessions_apart(cells: Iterable[Cell], *, signs: bool = True) -> None:
    """Refuse sessions that share a label and differ in their numbers, as 1.5 and 15 do.

    With `signs`, also refuse those that differ in a sign or a mark, as -1 and 1 or drug+ and drug- do.
    """
    first: dict[str, tuple[str, Cell]] = {}
    clashes: dict[str, str] = {}
    for cell in (cell for cell in cells if not cell.missing):
        name = bare_id(cell.text, "ses")
        if signs:
            spelling = loose(re.sub(r"[\s_]|(?<=\w)-(?=[A-Za-z])", "", name))
        else:
            spelling = " ".join(map(loose, re.findall("[0-9]+", name)))
        known, other = first.setdefault(loose(as_label(name)), (spelling, cell))
        if known != spelling and spelling not in clashes:
            clashes[spelling] = (
                f"{cell.place}: sessions {cell.text!r} and {other.text!r} (line {other.line}) would both be "
                f"ses-{as_label(name)}. Spell them alike for one session, and with other letters or digits for two."
            )
    if clashes:
        raise InputError(*clashes.values())


def participant_records(
    table: Table,
    units: Sequence[Unit],
    labels: Collection[str],
    notices: list[str],
    key_columns: tuple[str, str | None] | None = None,
) -> Records:
    """Match a table's rows by their ids with `labels`, which are all that have runs, selected or not.

    `key_columns` are those of the id and of the session, if their names do not decide that.
    """
    column, session_column = key_columns or (table.find(*ID_COLUMNS), table.find(*SESSION_COLUMNS))
    assert column is not None  # the header was found by it
    owners = {(IMAGE_SUFFIX.sub("", run.bold.name), unit.label) for unit in units for run in unit.runs}
    uses = Counter(stem for stem, _ in owners)
    images = {stem: label for stem, label in owners if uses[stem] == 1}
    ids = [_row_id(table.peek(row, column), images, labels) for row in table.rows]
    try:
        matched = match_ids(ids, labels)
    except InputError as error:
        raise InputError(f"{table.path}: {error}. Write the ids in full, as in sub-01.") from None
    rows: dict[str, list[Row]] = {}
    unused = []
    for name, row in zip(ids, table.rows, strict=True):
        if name in matched:
            rows.setdefault(matched[name], []).append(row)
        else:
            unused.append(name or f"line {row.line}")
    if changed := sorted(f"{name} as sub-{label}" for name, label in matched.items() if name != label):
        notices.append(
            f"{table.path}: ids were matched ignoring leading zeros and case: {comma_list(changed, 3)}."
        )
    if unused:
        notices.append(f"{table.path}: rows without images are left out: {comma_list(sorted(set(unused)))}.")
    return of_subjects_with_rows(Records(table, rows, session_column, is_required=True), units)


def of_subjects_with_rows(records: Records, units: Sequence[Unit]) -> Records:
    """Forget the subjects none of whose rows is of a session that is analysed."""
    described = {key for unit in units if records.rows_of(unit) for key in (unit.label, unit.subject)}
    return replace(records, rows={key: rows for key, rows in records.rows.items() if key in described})


def _row_id(text: str, images: dict[str, str], labels: Collection[str]) -> str:
    """Return an id, or the subject of an image's name as in HINT's files."""
    if text.removeprefix("sub-") in labels:
        return text.removeprefix("sub-")
    if IMAGE_SUFFIX.search(text):
        stem = IMAGE_SUFFIX.sub("", text).replace("\\", "/").rpartition("/")[2]
        return images.get(stem) or named_subject(text) or stem
    name = bare_id(text)
    # P_01 is P01 in BIDS, but 1.5 and 1-5 are not 15.
    is_word = name not in labels and name[:1].isalpha() and name.isascii()
    return as_label(name) if is_word and as_label(name) in labels else name


def unmatched_row_notices(records: Records, subjects: Iterable[Unit]) -> list[str]:
    """Name the rows that match no run, of subjects who also have a run that matches no row."""
    rows = []
    for subject in subjects:
        if not all(records.rows_of(Unit(subject.subject, (run,))) for run in subject.runs):
            used = records.rows_of(subject)
            rows += [row for row in records.rows.get(subject.subject, []) if row not in used]
    if not rows or not records.session_column or records.lists_runs:
        return []
    sessions = dict.fromkeys(repr(records.table.peek(row, records.session_column)) for row in rows)
    return [
        f"{records.table.path}: the sessions on lines {comma_list(row.line for row in rows)} ({comma_list(sessions, 3)}) "
        "match no run and are left out, while runs of these subjects have no row. Spell each session as its runs do."
    ]


def motion_records(units: Sequence[Unit], problems: Problems) -> Records:
    """Make a table of each unit's mean framewise displacement over all its runs."""
    rows = {}
    for line, unit in enumerate(units, 2):
        with problems.collect():
            known = [mean_displacement(run) for run in unit.runs]
            if None in known:
                raise InputError(
                    f"{unit.runs[known.index(None)].bold}: has no confounds with framewise_displacement, from which "
                    f"{MEAN_FD} is computed. Supply them, or give {MEAN_FD} as a column of the table."
                )
            means, lengths = zip(*filter(None, known), strict=True)
            rows[unit.label] = [Row(line, (f"{np.average(means, weights=lengths):.12f}",))]
    return Records(Table(Path("the confounds"), (MEAN_FD,), (), ""), rows)


def formula_of(formula: str, sources: Sequence[Records], *, has_sessions: bool = False) -> Formula:
    columns = all_columns(sources)
    if has_sessions:
        columns = [*(name for name in columns if fold(name) != SESSION), SESSION]
    try:
        return parse_formula(formula, columns)
    except InputError as error:
        raise _in_table(error, sources) from None


def study_design(
    model: Model, units: Sequence[Unit], sources: Sequence[Records], notices: list[str]
) -> Design:
    """Make the design of the units that have all covariates. A value comes from the first source that has it."""
    has_visits = any(unit.session for unit in units)
    parsed = formula_of(model.whole, sources, has_sessions=has_visits)
    problems = Problems()
    if has_visits:
        _check_sessions(units, sources, is_named=SESSION in parsed.columns)
    dropped: set[str] = set()
    known: dict[str, dict[str, list[Cell]]] = {}
    for column in (name for name in parsed.columns if not (has_visits and name == SESSION)):
        cells = _column_cells(column, units, sources, problems, notices)
        gaps = gap_texts(cells)
        known[column] = {
            label: own for label, own in cells.items() if own and not any(cell.text in gaps for cell in own)
        }
        if missing := [unit for unit in units if unit.label in cells and unit.label not in known[column]]:
            dropped.update(unit.label for unit in missing)
            gap = _describe_gap(column, missing, cells, sources)
            if not model.drop_missing and not all(cells[unit.label] for unit in missing):
                hints = (hint for source in sources for hint in unmatched_row_notices(source, pooled(units)))
                gap = f"{gap} {next(hints, '')}".strip()
            if model.drop_missing:
                notices.append(f"{gap} They are dropped.")
            else:
                alone = (
                    " (a subject without relatives needs a value of its own)"
                    if column in parsed.clusters
                    else ""
                )
                noun = "visits" if has_visits else "subjects"
                problems.add(
                    f"{gap} Fill in the values{alone}, or pass --drop-missing to leave these {noun} out."
                )
    kept = [unit for unit in units if unit.label not in dropped]
    categoricals = {name: own for source in sources for name, own in source.table.categoricals.items()}
    questions = [*model.questions.contrasts.values(), *model.questions.subgroups.values()]
    values = {}
    factors = {}  # with the notice that says why
    for column, cells in known.items():
        with problems.collect():
            used = {
                label: own for label, own in cells.items() if not (model.drop_missing and label in dropped)
            }
            flat = [cell for own in used.values() for cell in own]
            has_levels, remarks = read_levels(column, flat, parsed, questions)
            notices += remarks
            if has_levels:
                factors[column] = remarks[-1]
            read = values_of(
                used, factor=parsed.is_categorical(column) or has_levels or column in categoricals
            )
            if changing := [
                label for label, own in read.items() if len(set(own)) > 1 and label not in dropped
            ]:
                raise _two_values(changing, used[changing[0]], sources, has_visits)
            values[column] = {label: own[0] for label, own in read.items()}
    problems.raise_any()
    labels = [unit.label for unit in kept]
    table: dict[str, Any] = {name: [own[label] for label in labels] for name, own in values.items()}
    if not any(source.table.is_file for source in sources):
        table = {
            name: _as_spelt(own, [known[name][label][0] for label in labels]) for name, own in table.items()
        }
    for name in factors:
        table[name] = pd.Categorical(table[name], usual_order(table[name]), ordered=True)
    for name in table.keys() & categoricals.keys():
        table[name] = categoricals[name].iloc[[known[name][label][0].line for label in labels]]
    if has_visits and SESSION in parsed.columns:
        table[SESSION] = _session_factor(kept, sources)
    try:
        design = build_design(table, model.formula, labels, model.adjust_for, has_visits=has_visits)
        few_blocks = check_blocks(design, list_questions(design, {}))
    except InputError as error:
        raise InputError(*_in_table(error, sources).problems, *factors.values()) from None
    notices += _encoding_notices(
        sources, [*values, *(text for own in values.values() for text in own.values())]
    )
    ignored = family_notices(design, _family_columns(kept, sources))
    return replace(design, notices=(*design.notices, *few_blocks, *ignored))


def _as_spelt(values: list[float | str], cells: Sequence[Cell]) -> list[float | str]:
    """Give a DataFrame's levels, such as "01", their spelling back, since programs name the effects by it."""
    spellings = {(value, cell.text) for value, cell in zip(values, cells, strict=True)}
    if len(spellings) > len(set(values)):
        return values
    return [
        cell.text if isinstance(value, str) and is_number(value) else value
        for value, cell in zip(values, cells, strict=True)
    ]


def gap_texts(cells: Mapping[str, list[Cell]]) -> set[str]:
    """Those of a column that mean no value. A minus is a level, not a gap, beside a plus."""
    flat = [cell for own in cells.values() for cell in own]
    signs = {"-"} if any(cell.text == "+" for cell in flat) else set()
    return {cell.text for cell in flat if cell.missing} - signs


def _check_sessions(units: Sequence[Unit], sources: Sequence[Records], *, is_named: bool) -> None:
    """Visits must not be merged, and in a formula that `is_named` for them, no column may mean something else."""
    for source in sources:
        if source.table.is_file:  # in Python, a session keeps the signs that a file's name would lose
            check_sessions_apart(source.session_cells(units))
        for unit in units if is_named else ():
            for cell in source.cells(unit, SESSION):
                if not cell.missing and loose(session_label(cell.text)) != loose(session_label(unit.session)):
                    raise InputError(
                        f"{cell.place}: {cell.text!r} is not the session of sub-{unit.label}, and in a formula session "
                        "means the visit. Rename the column, for example to condition, and write that in the formula."
                    )


def _session_factor(visits: Sequence[Unit], sources: Sequence[Records]) -> pd.Series:
    """Return the visits' sessions. Numbers in a study table keep the sign and the decimal mark that labels lack."""
    numbers = {}
    for source in sources:
        ordered = source.table.categoricals.get(source.session_column or "")
        if ordered is not None and all(rows := [source.rows_of(visit) for visit in visits]):
            return ordered.iloc[[own[0].line for own in rows]]
        for visit in visits if source.lists_runs else ():
            for row in source.rows_of(visit):
                text = source.session_of(row).replace(",", ".").replace("−", "-")
                if is_number(text) and text != as_label(text):
                    numbers[visit.session] = number_level(float(text))
    levels = [numbers.get(visit.session, visit.session) for visit in visits]
    return pd.Series(pd.Categorical(levels, session_order_of(levels), ordered=True))


def _encoding_notices(sources: Sequence[Records], used: Sequence[object]) -> list[str]:
    """For tables that are not Unicode, if that matters to a name or a value that is `used`."""
    words = list(dict.fromkeys(text for text in used if isinstance(text, str) and not text.isascii()))
    return [
        f"{source.table.path} is not UTF-8, so it was read as Excel's Western code page ({LEGACY_ENCODING}), which "
        f"gives {comma_list(words, 3)}. If that is wrong, save it as CSV UTF-8 or xlsx."
        for source in sources
        if words and source.table.is_legacy
    ]


def _family_columns(units: Sequence[Unit], sources: Sequence[Records]) -> dict[str, list[tuple[str, str]]]:
    """Each column with a name such as family_id, as pairs of a subject and a value."""
    columns: dict[str, list[tuple[str, str]]] = {}
    for source in sources:
        for name in filter(is_family_column, source.table.columns):
            for unit in units:
                with suppress(InputError):  # the column is not used, so its faults stop nothing
                    known = [cell.text for cell in source.cells(unit, name) if not cell.missing]
                    columns.setdefault(name, []).extend((unit.subject, text) for text in known)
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
    column: str, units: Sequence[Unit], sources: Sequence[Records], problems: Problems, notices: list[str]
) -> dict[str, list[Cell]]:
    has_visits = any(unit.session for unit in units)
    cells: dict[str, list[Cell]] = {}
    overruled = []
    repeated = []
    for unit in units:
        with problems.collect():
            # A table of a subject's sessions that lacks this visit leaves a gap: no other table's value fills it.
            offers = [source.cells(unit, column) for source in sources if source.describes(unit, column)]
            cells[unit.label] = offers[0] if offers else []
            offers = [own for own in offers if own and cells[unit.label]]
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
    column: str, missing: list[Unit], cells: dict[str, list[Cell]], sources: Sequence[Records]
) -> str:
    gaps = {unit.label: next((cell for cell in cells[unit.label] if cell.missing), None) for unit in missing}
    path = next((cell.path for cell in gaps.values() if cell), _main_table(sources))
    who = (
        f"sub-{label}" + (f" (line {cell.line}: {cell.text!r})" if cell else "")
        for label, cell in gaps.items()
    )
    return f"{path}: {column} is missing for {comma_list(who, 12)}."


def values_of(cells: Mapping[str, list[Cell]], *, factor: bool) -> dict[str, list[float | str]]:
    """Each unit's values of one column."""
    flat = [cell for own in cells.values() for cell in own]
    read: Iterator[float | str] = iter(read_covariate(flat, factor=factor))
    return {label: [next(read) for _ in own] for label, own in cells.items()}


def _two_values(
    labels: Sequence[str], cells: Sequence[Cell], sources: Sequence[Records], has_visits: bool
) -> InputError:
    """For units in which a column changes. `cells` are those of the first."""
    example = comma_list({cell.text: f"{cell.text!r} on line {cell.line}" for cell in cells}.values(), 3)
    source = next(source for source in sources if source.table.path == cells[0].path)
    if not has_visits:
        cause = "These runs have no sessions that tell the rows apart. Keep one value for each subject"
    elif source.lists_runs or source.session_column:
        cause = "The same visit is there twice, with two values. Keep one, or give each a session of its own"
    else:
        cause = "The table has no session column. Name the column of the visits session_id, or keep one row a subject"
    return InputError(
        f"{cells[0].path}: {cells[0].column} changes within {comma_list(f'sub-{label}' for label in labels)} "
        f"({example}). {cause}."
    )
