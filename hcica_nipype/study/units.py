"""Decide whether the rows of the design are subjects or visits, and build the design. All inputs come through here.

A subject's runs are pooled, unless the formula uses ``session`` or a column that changes within a subject. In that
case each visit is a row of the design (a unit), with its own runs and covariates.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from statistics import fmean

from hcica_nipype.design.contrasts import check_questions
from hcica_nipype.design.design import Design
from hcica_nipype.design.formula import Formula
from hcica_nipype.design.sites import site_column
from hcica_nipype.design.units import SESSION, Unit, all_runs, pooled
from hcica_nipype.design.words import comma_list, fold, grouped, is_number, matches
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.model.hypotheses import check_blocks, list_hypotheses
from hcica_nipype.study.covariates import (
    MEAN_FD,
    MatchedTable,
    ModelSpec,
    all_columns,
    are_few,
    check_sessions_apart,
    formula_of,
    motion_table,
    study_design,
    unmatched_row_notices,
    values_of,
    without_missing,
)
from hcica_nipype.study.people import dependence_notices
from hcica_nipype.tables.cells import MISSING, Cell
from hcica_nipype.tables.ids import as_label, loose

_CONSTANT_IN_PERSON = re.compile(r"sex|gender|dob|(dateof|yearof)?birth(date|year)?|handedness")
_CONSTANT_IN_VISIT = re.compile(r"(site|cent(re|er)|dataset|cohort|study)(id|name)?")


def units_and_design(
    given: Sequence[Unit],
    tables: Sequence[MatchedTable],
    model: ModelSpec,
    notices: list[str],
    *,
    keep_order: bool = False,
) -> tuple[list[Unit], Design]:
    """Decide whether the rows of the design are subjects or visits, and return these units with their design.

    Parameters
    ----------
    given
        The subjects with their runs. If they are visits already, they remain visits.
    tables
        The covariate tables, in order of priority.
    keep_order
        Keep the order in which the runs were given, as the estimator's callers expect. By default the units are
        sorted by label.
    """
    problems = Problems()
    has_visits = any(unit.session for unit in given)
    units = _with_rows(given if has_visits else pooled(given), tables, model.drop_missing, problems, notices)
    # Unless a table has it, the mean motion is computed for each unit once the units are known.
    uses_motion = re.search(rf"\b{MEAN_FD}\b", model.whole, re.IGNORECASE)
    needs_motion = uses_motion and not matches(MEAN_FD, all_columns(tables))
    offered = [*tables, motion_table((), problems)] if needs_motion else tables
    with problems.collect():
        if model.site:  # checked first, or the error would blame the formula
            site_column(model.site, list(dict.fromkeys([*all_columns(offered), SESSION])))
        if not units:
            # No design can be built, but the formula's errors should be reported together with the runs'.
            formula_of(model.whole, offered, has_sessions=True)
            if given:
                problems.add(f"{tables[0].table.path}: no id matches a subject with images. Check the ids.")
            raise InputError
        if not has_visits:
            notices += [notice for matched in tables for notice in _shared_id_notices(matched, units)]
            units = _as_visits(model.whole, units, offered, notices) or units
            notices += _row_notices(units, tables)
        if keep_order:
            units.sort(key=lambda unit: min(run.line for run in unit.runs))
        if needs_motion:
            faults = Problems()
            tables = [*tables, motion_table(units, faults)]
            if not model.drop_missing or not tables[-1].rows:
                faults.raise_any()
        design = study_design(model, units, tables, notices)
        contrasts = model.questions.contrasts
        check_questions(design, contrasts, model.questions.subgroups, problems, notices)
        problems.raise_any()
        if contrasts:
            notices += check_blocks(design, list_hypotheses(design, contrasts)[-len(contrasts) :])
        kept = set(design.units)
        units = [unit for unit in units if unit.label in kept]
        notices += dependence_notices(design, units, tables)
        return _with_table_motion(units, tables), design
    raise InputError(*problems.found)


def _with_rows(
    units: Sequence[Unit],
    tables: Sequence[MatchedTable],
    drop_missing: bool,
    problems: Problems,
    notices: list[str],
) -> list[Unit]:
    """Return the subjects or visits that have a row in every required table, such as ``participants.tsv``.

    The others are reported in `notices` if `drop_missing` is true, and in `problems` otherwise.
    """
    kept = list(units)
    for matched in (matched for matched in tables if matched.is_required):
        if matched.table.is_file:
            with problems.collect():
                check_sessions_apart(matched.session_cells(unit for unit in kept if all(unit.run_sessions)))
        if absent := [f"sub-{unit.label}" for unit in kept if not matched.rows_of(unit)]:
            description = (
                f"{matched.table.path} has no row for the images of {comma_list(sorted(absent), 12)}."
            )
            if drop_missing:
                notices.append(f"{description} They are dropped.")
            else:
                problems.add(
                    f"{description} Add the rows, or pass --drop-missing to leave these subjects out."
                )
        kept = list(filter(matched.rows_of, kept))
    return kept


def _with_table_motion(units: list[Unit], tables: Sequence[MatchedTable]) -> list[Unit]:
    """Copy a table's ``mean_fd`` column into the runs, so that head motion can be checked without confounds files."""
    read_tables = [matched for matched in tables if matched.table.rows]
    try:
        values = values_of(without_missing(_cells(MEAN_FD, units, read_tables)), factor=False)
    except InputError:  # a column that the formula does not use may be faulty
        return units
    # Negative values show that the column was centred, and so is no longer a displacement in millimetres.
    if not all(isinstance(value, float) and value >= 0 for found in values.values() for value in found):
        return units
    motion = {label: fmean(map(float, found)) for label, found in values.items() if found}
    return [
        unit.with_runs(replace(run, mean_displacement=motion.get(unit.label)) for run in unit.runs)
        for unit in units
    ]


def _cells(column: str, subjects: Sequence[Unit], tables: Sequence[MatchedTable]) -> dict[str, list[Cell]]:
    """Return each subject's cells in one column, taken from the first table that has the column and the subject."""
    with_column = [matched for matched in tables if matches(column, matched.table.columns)]
    cells = {}
    for subject in subjects:
        first = next((matched for matched in with_column if matched.describes(subject, column)), None)
        cells[subject.label] = first.cells(subject, column) if first else []
    return cells


def _subjects_with_changes(
    column: str, subjects: Sequence[Unit], tables: Sequence[MatchedTable], *, factor: bool
) -> list[str]:
    """Return the labels of the subjects who have more than one value in a column."""
    factor = factor or any(column in matched.table.categoricals for matched in tables)
    with suppress(InputError):  # the fault is reported when the design is built
        values = values_of(without_missing(_cells(column, subjects, tables)), factor=factor)
        return [label for label, found in values.items() if len(set(found)) > 1]
    return []


def _changing_columns(
    formula: Formula, columns: Sequence[str], subjects: Sequence[Unit], tables: Sequence[MatchedTable]
) -> dict[str, list[str]]:
    """Return the columns whose value changes within a subject, each with the labels of those subjects.

    A subject with missing values will either stop the analysis or be dropped. Changes are therefore ignored if they
    occur only in such subjects, unless these make up half of the study or more.
    """
    without_value: set[str] = set()
    incomplete: set[str] = set()
    for column in (name for name in formula.columns if name != SESSION and name not in formula.scores):
        with suppress(InputError):  # the fault is reported when the design is built
            cells = _cells(column, subjects, tables)
            if any(cells.values()):
                known = without_missing(cells)
                without_value.update(label for label, filled in known.items() if not filled)
                incomplete.update(label for label, filled in known.items() if filled != cells[label])
    kept = [subject for subject in subjects if subject.label not in without_value]
    changes = {}
    for column in columns:
        is_factor = formula.is_categorical(column) or column == SESSION
        if labels := _subjects_with_changes(column, kept, tables, factor=is_factor):
            changes[column] = labels
    with_changes = {label for labels in changes.values() for label in labels}
    return {} if with_changes <= incomplete and 2 * len(with_changes) < len(kept) else changes


def _formula_uses_sessions(
    formula: Formula, subjects: Sequence[Unit], tables: Sequence[MatchedTable]
) -> bool:
    """Return whether the formula contains ``session`` in the sense of the visit.

    A table's column named ``session`` is an ordinary covariate instead if the table identifies its visits by another
    column (``session_id``), or if no subject has more than one session.
    """
    having = [matched for matched in tables if matches(SESSION, matched.table.columns)]
    are_keys = all(fold(matched.session_column or "") == SESSION for matched in having)
    has_several = any(len(subject.run_sessions) > 1 for subject in subjects)
    return SESSION in formula.columns and (not having or (are_keys and has_several))


def _as_visits(
    formula: str, subjects: Sequence[Unit], tables: Sequence[MatchedTable], notices: list[str]
) -> list[Unit]:
    """Split the subjects into visits if the formula uses ``session`` or a column that changes within a subject.

    Otherwise return an empty list, which means that each subject's runs stay pooled.
    """
    has_sessions = any(any(subject.run_sessions) for subject in subjects)
    parsed = formula_of(formula, tables, has_sessions=has_sessions)
    for matched in tables:
        if any(matches(column, matched.table.columns) for column in parsed.columns):
            described = [subject for subject in subjects if subject.subject in matched.rows]
            notices += unmatched_row_notices(matched, described)
    columns = parsed.columns if has_sessions else parsed.covariate_columns
    changes = _changing_columns(parsed, columns, subjects, tables)
    if not (changes or _formula_uses_sessions(parsed, subjects, tables)):
        return []
    n_repeated = sum(len(subject.run_sessions if has_sessions else subject.runs) > 1 for subject in subjects)
    if not has_sessions:
        study_table = next((matched for matched in tables if matched.lists_runs), None)
        if not study_table or not all(
            _subjects_with_changes(change, subjects, [study_table], factor=True) for change in changes
        ):
            return []
        subjects = _sessions_from_values(subjects, study_table, list(changes))
        notices.append(
            f"{study_table.table.path} has no sessions, so a subject's rows count as different visits where they "
            f"differ in {comma_list(changes)}. If they belong to the same visit, give them the same value."
        )
    notices += [
        f"{column} changes between visits only in {comma_list(f'sub-{label}' for label in labels)}, and each visit is "
        f"fitted with its own value. If that is a mistake, correct {column} in the table."
        for column, labels in changes.items()
        if column != SESSION and are_few(len(labels), n_repeated)
    ]
    return _visits_of(subjects)


def _sessions_from_values(
    subjects: Sequence[Unit], study_table: MatchedTable, changing: Sequence[str]
) -> list[Unit]:
    """Give session labels to the runs of a study table that has none, using the columns that change within subjects.

    A subject's runs are the same visit if they agree in all the `changing` columns. Visits are named after those
    values if the values are distinct words, and are numbered from 1 otherwise.
    """
    rows = (row for subject in subjects for row in study_table.rows_of(subject))
    texts = {row.line: tuple(study_table.table.peek(row, column) for column in changing) for row in rows}
    names = {values: as_label("".join(values)) for values in texts.values()}
    are_words = not any(is_number(text.replace(",", ".")) for values in names for text in values)
    are_names = are_words and all(names.values()) and len(set(map(fold, names.values()))) == len(names)
    named = []
    for subject in subjects:
        distinct_values = list(dict.fromkeys(texts[run.line] for run in subject.runs))
        runs = []
        for run in subject.runs:
            session = names[texts[run.line]] if are_names else str(distinct_values.index(texts[run.line]) + 1)
            runs.append(replace(run, entities={"ses": session} | run.entities))
        named.append(subject.with_runs(runs))
    return named


def _visits_of(subjects: Sequence[Unit]) -> list[Unit]:
    """Split each subject's runs into visits by session label, and give each session one spelling across the study."""
    unnamed = [run.bold.name for run in all_runs(subjects) if "ses" not in run.entities]
    if unnamed:
        raise InputError(
            f"The formula needs each visit to be analysed separately, but {comma_list(unnamed, 3)} have no session. "
            "Give each run one, in its name or in the table's session column."
        )
    sessions = sorted({session for subject in subjects for session in subject.run_sessions}, reverse=True)
    spellings = {loose(session): session for session in sessions}
    visits = []
    for subject in subjects:
        by_session = grouped(subject.runs, lambda run: spellings[loose(run.entities["ses"])])
        visits += [Unit(subject.subject, tuple(runs), session) for session, runs in by_session.items()]
    for visit in visits:
        if len(visit.run_sessions) > 1:
            spelt = " and ".join(f"ses-{session}" for session in sorted(visit.run_sessions))
            raise InputError(
                f"sub-{visit.subject} has the same visit twice, as {spelt}. "
                "Spell them alike if they are one visit. Otherwise give them different letters or digits."
            )
    return sorted(visits, key=lambda visit: visit.label)


def _row_notices(units: Sequence[Unit], tables: Sequence[MatchedTable]) -> Iterator[str]:
    """Yield notices about pooled sessions, and about tables with more or fewer rows than a subject has sessions."""
    if several := [f"sub-{unit.label}" for unit in units if len(unit.run_sessions) > 1]:
        yield (
            f"Several sessions are pooled within {comma_list(several, 10)}, as the formula has nothing that changes "
            "between them. To analyse one, select its runs with --session."
        )
    for matched in (matched for matched in tables if matched.session_column and not matched.lists_runs):
        too_many = []
        too_few = []
        for unit in (unit for unit in units if unit.subject in matched.rows):
            rows = matched.rows_of(unit)
            if unit.session and len(rows) > len(unit.runs):
                too_many.append(f"sub-{unit.label} (lines {comma_list(row.line for row in rows)})")
            if matched.is_required and 0 < len(rows) < len(unit.run_sessions):
                too_few.append(unit.label)
        if too_many:
            yield f"{matched.table.path} has the same visit twice: {comma_list(too_many, 3)}. Check the sessions."
        if too_few:
            yield (
                f"{matched.table.path}: subjects {comma_list(too_few)} have fewer rows than sessions. The rows that "
                "they have are used for all their sessions. If the values differ, give each session a row."
            )


def _shared_id_notices(matched: MatchedTable, subjects: Sequence[Unit]) -> list[str]:
    """Return a notice if rows with the same subject id seem to describe different people.

    This happens when each site numbers its subjects from 1. It shows as rows that differ in a column such as sex, or
    rows of the same session that differ in a column such as site.
    """
    table = matched.table
    described = (subject for subject in subjects if subject.subject in matched.rows)
    repeated = {subject.label: rows for subject in described if len(rows := matched.rows_of(subject)) > 1}
    differing = defaultdict(list)
    for column in (name for name, uses in Counter(table.columns).items() if uses == 1):
        key = as_label(column).lower()
        is_constant_in_person = _CONSTANT_IN_PERSON.fullmatch(key)
        if not (is_constant_in_person or _CONSTANT_IN_VISIT.fullmatch(key) or key == "age"):
            continue
        for label, rows in repeated.items():
            # Sex must agree in all of a subject's rows, but site and age only within each session.
            values_by_session = defaultdict(set)
            for row in rows:
                text = fold(table.peek(row, column))
                if text not in MISSING:
                    session = "" if is_constant_in_person else matched.session_of(row)
                    values_by_session[session].add(text)
            if any(len(values) > 1 for values in values_by_session.values()):
                differing[column].append(f"sub-{label}")
    # Age alone may differ between the scans of one person.
    if set(map(fold, differing)) <= {"age"}:
        return []
    ids = sorted({label for labels in differing.values() for label in labels})
    return [
        f"{table.path}: the rows of one id differ in {comma_list(differing)}, for {comma_list(ids, 4)}, but each "
        "id is fitted as one person. If these are different people, as when each site counts from 1, the results "
        "are wrong: put the site into the id, as in A01 and B01."
    ]
