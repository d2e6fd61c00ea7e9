"""From runs and tables to units and their design. Every kind of input takes this one route.

A subject's runs are pooled, unless the formula names the session or a column that changes within a subject. Then
each visit is a unit, with its own runs and rows.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from statistics import fmean

from hcica_nipype.design.contrasts import check_questions
from hcica_nipype.design.design import Design
from hcica_nipype.design.formula import Formula
from hcica_nipype.design.units import SESSION, Unit, pooled
from hcica_nipype.design.words import comma_list, fold, is_number, matches
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.model.questions import check_blocks, list_questions
from hcica_nipype.study.covariates import (
    MEAN_FD,
    Model,
    Records,
    all_columns,
    are_few,
    check_sessions_apart,
    formula_of,
    gap_texts,
    motion_records,
    study_design,
    unmatched_row_notices,
    values_of,
)
from hcica_nipype.tables.cells import MISSING, Cell
from hcica_nipype.tables.ids import as_label, loose

_VISIT_ID = re.compile(r"(.+?)[\W_]+ses[-_].+", re.IGNORECASE)
_OF_A_PERSON = re.compile(r"sex|gender|dob|(dateof|yearof)?birth(date|year)?|handedness")
_OF_A_VISIT = re.compile(r"(site|cent(re|er)|dataset|cohort|study)(id|name)?")


def units_and_design(
    given: Sequence[Unit],
    sources: Sequence[Records],
    model: Model,
    notices: list[str],
    *,
    keep_order: bool = False,
) -> tuple[list[Unit], Design]:
    """Decide what the units are, and make their design.

    Parameters
    ----------
    given
        The subjects with their runs. If they are visits already, they stay so.
    sources
        The tables of covariates, the one that overrules the others first.
    keep_order
        Order the units by the lines of their runs, as Python's callers expect, and not by their labels.
    """
    problems = Problems()
    has_visits = any(unit.session for unit in given)
    units = _with_rows(given if has_visits else pooled(given), sources, model.drop_missing, problems, notices)
    # Unless a table has it, the mean motion is computed for each unit once the units are known.
    needs_motion = re.search(rf"\b{MEAN_FD}\b", model.whole, re.IGNORECASE) and not matches(
        MEAN_FD, all_columns(sources)
    )
    offered = [*sources, motion_records((), problems)] if needs_motion else sources
    with problems.collect():
        if not units:
            formula_of(
                model.whole, offered, has_sessions=True
            )  # its faults are reported with those of the runs
            if given:
                problems.add(f"{sources[0].table.path}: no id matches a subject with images. Check the ids.")
            raise InputError
        if not has_visits:
            notices += [notice for source in sources for notice in _shared_id_notices(source, units)]
            units = _as_visits(model.whole, units, offered, notices) or units
            notices += _row_notices(units, sources)
        if keep_order:
            units.sort(key=lambda unit: min(run.line for run in unit.runs))
        if needs_motion:
            faults = Problems()
            sources = [*sources, motion_records(units, faults)]
            if not model.drop_missing or not sources[-1].rows:
                faults.raise_any()
        design = study_design(model, units, sources, notices)
        contrasts = model.questions.contrasts
        check_questions(design, contrasts, model.questions.subgroups, problems, notices)
        problems.raise_any()
        if contrasts:
            notices += check_blocks(design, list_questions(design, contrasts)[-len(contrasts) :])
        kept = set(design.units)
        return _with_table_motion([unit for unit in units if unit.label in kept], sources), design
    raise InputError(*problems.found)


def _with_rows(
    units: Sequence[Unit],
    sources: Sequence[Records],
    drop_missing: bool,
    problems: Problems,
    notices: list[str],
) -> list[Unit]:
    """Return the units that have a row in each table that must describe them all."""
    kept = list(units)
    for source in (source for source in sources if source.is_required):
        if source.table.is_file:
            with problems.collect():
                check_sessions_apart(source.session_cells(unit for unit in kept if all(unit.run_sessions)))
        if absent := [f"sub-{unit.label}" for unit in kept if not source.rows_of(unit)]:
            gap = f"{source.table.path} has no row for the images of {comma_list(sorted(absent), 12)}."
            if drop_missing:
                notices.append(f"{gap} They are dropped.")
            else:
                problems.add(f"{gap} Add the rows, or pass --drop-missing to leave these subjects out.")
        kept = list(filter(source.rows_of, kept))
    return kept


def _with_table_motion(units: list[Unit], sources: Sequence[Records]) -> list[Unit]:
    """Give the runs a table's mean_fd, so that the checks of motion can be made without confounds."""
    with suppress(InputError):  # a column that the formula does not use need not be sound
        tables = [source for source in sources if source.table.rows]
        means = {
            label: own
            for label, own in values_of(_known(_cells(MEAN_FD, units, tables)), factor=False).items()
            if own
        }
        # A column that was centred is no longer in millimetres.
        if all(isinstance(value, float) and value >= 0 for own in means.values() for value in own):
            motion = {label: fmean(map(float, own)) for label, own in means.items()}
            return [
                replace(
                    unit,
                    runs=tuple(replace(run, mean_displacement=motion.get(unit.label)) for run in unit.runs),
                )
                for unit in units
            ]
    return units


def _cells(column: str, subjects: Sequence[Unit], sources: Sequence[Records]) -> dict[str, list[Cell]]:
    """Return each subject's cells of a column, from the first source that has it."""
    offers = [source for source in sources if matches(column, source.table.columns)]
    return {
        one.label: next((source.cells(one, column) for source in offers if source.describes(one, column)), [])
        for one in subjects
    }


def _known(cells: dict[str, list[Cell]]) -> dict[str, list[Cell]]:
    gaps = gap_texts(cells)
    return {label: [cell for cell in own if cell.text not in gaps] for label, own in cells.items()}


def _changers(
    column: str, subjects: Sequence[Unit], sources: Sequence[Records], *, factor: bool
) -> list[str]:
    """Return the subjects in whom a column changes."""
    factor = factor or any(column in source.table.categoricals for source in sources)
    with suppress(InputError):  # reading the design names the fault
        values = values_of(_known(_cells(column, subjects, sources)), factor=factor)
        return [label for label, own in values.items() if len(set(own)) > 1]
    return []


def _changes(
    formula: Formula, columns: Sequence[str], subjects: Sequence[Unit], sources: Sequence[Records]
) -> dict[str, list[str]]:
    """Return the `columns` that change, each with the subjects in whom it does.

    Missing values either stop the analysis or drop their subject. So a subject with gaps makes no visits, unless
    such subjects are most of the study.
    """
    lost: set[str] = set()
    incomplete: set[str] = set()
    for column in (name for name in formula.columns if name != SESSION):
        with suppress(InputError):  # reading the design names the fault
            cells = _cells(column, subjects, sources)
            if any(cells.values()):
                known = _known(cells)
                lost.update(label for label, own in known.items() if not own)
                incomplete.update(label for label, own in known.items() if own != cells[label])
    kept = [subject for subject in subjects if subject.label not in lost]
    changes = {}
    for column in columns:
        if labels := _changers(
            column, kept, sources, factor=formula.is_categorical(column) or column == SESSION
        ):
            changes[column] = labels
    changers = {label for labels in changes.values() for label in labels}
    return {} if changers <= incomplete and 2 * len(changers) < len(kept) else changes


def _names_sessions(formula: Formula, subjects: Sequence[Unit], sources: Sequence[Records]) -> bool:
    """A column called session is an ordinary one beside session_id, or if no subject has two sessions."""
    having = [source for source in sources if matches(SESSION, source.table.columns)]
    are_keys = all(fold(source.session_column or "") == SESSION for source in having)
    has_several = any(len(subject.run_sessions) > 1 for subject in subjects)
    return SESSION in formula.columns and (not having or (are_keys and has_several))


def _as_visits(
    formula: str, subjects: Sequence[Unit], sources: Sequence[Records], notices: list[str]
) -> list[Unit]:
    """Return the visits, if the formula names the session or a column that changes within a subject."""
    has_sessions = any(any(subject.run_sessions) for subject in subjects)
    parsed = formula_of(formula, sources, has_sessions=has_sessions)
    for source in sources:
        if any(matches(column, source.table.columns) for column in parsed.columns):
            notices += unmatched_row_notices(source, [one for one in subjects if one.subject in source.rows])
    changes = _changes(
        parsed, parsed.columns if has_sessions else parsed.covariate_columns, subjects, sources
    )
    if not (changes or _names_sessions(parsed, subjects, sources)):
        return []
    n_repeated = sum(len(one.run_sessions if has_sessions else one.runs) > 1 for one in subjects)
    if not has_sessions:
        study_table = next((source for source in sources if source.lists_runs), None)
        if not study_table or not all(
            _changers(one, subjects, [study_table], factor=True) for one in changes
        ):
            return []
        subjects = _sessions_from_values(subjects, study_table, list(changes))
        notices.append(
            f"{study_table.table.path} has no sessions, so a subject's rows count as different visits where they "
            f"differ in {comma_list(changes)}. If they are of one visit, give them one value."
        )
    notices += [
        f"{column} changes between visits only in {comma_list(f'sub-{label}' for label in labels)}, and each visit is "
        f"fitted with its own value. If that is a slip, correct {column} in the table."
        for column, labels in changes.items()
        if column != SESSION and are_few(len(labels), n_repeated)
    ]
    return _visits_of(subjects)


def _sessions_from_values(
    subjects: Sequence[Unit], study_table: Records, changing: Sequence[str]
) -> list[Unit]:
    """Runs without sessions are of one visit if they agree in the `changing` columns. Words name the visits."""
    rows = (row for subject in subjects for row in study_table.rows_of(subject))
    texts = {row.line: tuple(study_table.table.peek(row, column) for column in changing) for row in rows}
    names = {own: as_label("".join(own)) for own in texts.values()}
    are_words = not any(is_number(text.replace(",", ".")) for own in names for text in own)
    are_names = are_words and all(names.values()) and len(set(map(fold, names.values()))) == len(names)
    named = []
    for subject in subjects:
        numbers = list(dict.fromkeys(texts[run.line] for run in subject.runs))
        runs = []
        for run in subject.runs:
            session = names[texts[run.line]] if are_names else str(numbers.index(texts[run.line]) + 1)
            runs.append(replace(run, entities={"ses": session} | run.entities))
        named.append(replace(subject, runs=tuple(runs)))
    return named


def _visits_of(subjects: Sequence[Unit]) -> list[Unit]:
    """Divide the subjects' runs by session, and give each session one spelling in the whole study."""
    if unnamed := [
        run.bold.name for subject in subjects for run in subject.runs if "ses" not in run.entities
    ]:
        raise InputError(
            f"The formula makes each visit a unit, but {comma_list(unnamed, 3)} have no session. Give each run one, in "
            "its name or in the table's session column."
        )
    sessions = sorted({session for subject in subjects for session in subject.run_sessions}, reverse=True)
    spellings = {loose(session): session for session in sessions}
    runs = defaultdict(list)
    for subject in subjects:
        for run in subject.runs:
            runs[subject.subject, spellings[loose(run.entities["ses"])]].append(run)
    visits = [Unit(subject, tuple(own), session) for (subject, session), own in runs.items()]
    for visit in (visit for visit in visits if len(visit.run_sessions) > 1):
        raise InputError(
            f"sub-{visit.subject} has the same visit twice, as ses-{' and ses-'.join(sorted(visit.run_sessions))}. "
            "Spell them alike for one visit, and with other letters or digits for two."
        )
    return sorted(visits, key=lambda visit: visit.label)


def _row_notices(units: Sequence[Unit], sources: Sequence[Records]) -> Iterator[str]:
    """Say which sessions are pooled, and where a table has more or fewer rows than there are sessions."""
    if several := [f"sub-{unit.label}" for unit in units if len(unit.run_sessions) > 1]:
        yield (
            f"Several sessions are pooled within {comma_list(several, 10)}, as the formula has nothing that changes "
            "between them. To analyse one, select its runs with --session."
        )
    for source in (source for source in sources if source.session_column and not source.lists_runs):
        rows = [(unit, source.rows_of(unit)) for unit in units if unit.subject in source.rows]
        lines = (
            (unit, comma_list(row.line for row in own)) for unit, own in rows if len(own) > len(unit.runs)
        )
        if twice := [f"sub-{unit.label} (lines {numbers})" for unit, numbers in lines if unit.session]:
            yield f"{source.table.path} has the same visit twice: {comma_list(twice, 3)}. Check the sessions."
        if source.is_required and (
            few := [unit.label for unit, own in rows if 0 < len(own) < len(unit.run_sessions)]
        ):
            yield f"{source.table.path}: subjects {comma_list(few)} have fewer rows than sessions, used for all."


def _shared_id_notices(source: Records, subjects: Sequence[Unit]) -> list[str]:
    """Warn if the rows of one id describe different people, as when each site numbers its own from 1."""
    table = source.table
    repeated = {
        one.label: rows
        for one in subjects
        if one.subject in source.rows and len(rows := source.rows_of(one)) > 1
    }
    differing = defaultdict(list)
    for column in (name for name, uses in Counter(table.columns).items() if uses == 1):
        key = as_label(column).lower()
        is_lasting = _OF_A_PERSON.fullmatch(key)
        for label, rows in (
            repeated.items() if is_lasting or _OF_A_VISIT.fullmatch(key) or key == "age" else ()
        ):
            texts = ((row, fold(table.peek(row, column))) for row in rows)
            known = {
                ("" if is_lasting else source.session_of(row), text)
                for row, text in texts
                if text not in MISSING
            }
            if len(known) > len(dict(known)):
                differing[column].append(f"sub-{label}")
    # Age alone may differ between the scans of one person.
    if set(map(fold, differing)) <= {"age"}:
        return []
    ids = sorted({label for labels in differing.values() for label in labels})
    return [
        f"{table.path}: the rows of one id differ in {comma_list(differing)}, for {comma_list(ids, 4)}, but each id is "
        "fitted as one person. If these are different people, as when each site counts from 1, the results are "
        "wrong: put the site into the id, as in A01 and B01."
    ]


def is_one_to_one(first: Sequence[Hashable], second: Sequence[Hashable]) -> bool:
    return len(set(first)) == len(set(second)) == len(set(zip(first, second, strict=True)))


def independent_twice(design: Design, owners: Iterable[tuple[int, str]]) -> list[str]:
    """Return the people whose units the tests take to be independent, from pairs of a unit's row and its person."""
    pairs = list(owners)
    people = [person for _, person in pairs]
    factors = ([design.covariates[name][row] for row, _ in pairs] for name in design.levels)
    if not design.columns or any(is_one_to_one(levels, people) for levels in factors):
        return []
    block_of = design.blocks.tolist()
    blocks = defaultdict(set)
    for row, person in pairs:
        blocks[person].add(block_of[row])
    return sorted(person for person, own in blocks.items() if len(own) > 1)


def visit_id_notices(ids: Iterable[str]) -> list[str]:
    """Warn of ids such as ``01_ses-pre``, if they are taken for subjects."""
    by_person = defaultdict(list)
    for name in sorted(ids):
        found = _VISIT_ID.fullmatch(name)
        by_person[found[1] if found else name].append(name)
    if repeated := [name for own in by_person.values() if len(own) > 1 for name in own]:
        return [
            f"The ids {comma_list(repeated, 4)} name visits, but each counts as an independent subject, so the p-values "
            "are wrong. Write the subject alone in participant_id, and the visit in a session column."
        ]
    return []
