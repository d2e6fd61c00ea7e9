"""When the formula asks for it, make each of a subject's visits a unit, with its own runs and rows."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hcica_nipype.design.design import Design
from hcica_nipype.design.units import SESSION, split_unit, visit_label
from hcica_nipype.design.words import fold, is_number, listing
from hcica_nipype.errors import InputError
from hcica_nipype.runs import Run, Subject
from hcica_nipype.study.covariates import (
    Records,
    all_columns,
    formula_of,
    participant_records,
    rows_of_sessions,
    study_design,
)
from hcica_nipype.tables.cells import Cell, read_covariate
from hcica_nipype.tables.ids import SESSION_COLUMNS, as_label, loose


def _cells(label: str, column: str, sources: Sequence[Records]) -> list[Cell]:
    offers = (source.cells(label, column) for source in sources if source.describes(label, column))
    return [cell for cell in next(offers, []) if not cell.missing]


def _changes(column: str, subjects: Sequence[Subject], sources: Sequence[Records], *, factor: bool) -> bool:
    with suppress(InputError):  # reading the design names the fault
        cells = [_cells(subject.label, column, sources) for subject in subjects]
        values = iter(read_covariate([cell for own in cells for cell in own], factor=factor))
        return any(len({next(values) for _ in own}) > 1 for own in cells)
    return False


def _sessions_from_values(
    subjects: Sequence[Subject], study_table: Records, changing: Sequence[str]
) -> list[Subject]:
    """Runs without sessions are of one visit if they agree in the `changing` columns. Words name the visits."""
    table = study_table.table
    texts = {
        study_table.images.get(row.line): tuple(table.peek(row, column) for column in changing)
        for rows in study_table.rows.values()
        for row in rows
    }
    names = {own: as_label("".join(own)) for own in texts.values()}
    are_words = not any(is_number(text.replace(",", ".")) for own in names for text in own)
    are_names = are_words and all(names.values()) and len(set(map(fold, names.values()))) == len(names)
    named = []
    for subject in subjects:
        numbers = list(dict.fromkeys(texts[run.bold] for run in subject.runs))
        runs = []
        for run in subject.runs:
            session = names[texts[run.bold]] if are_names else str(numbers.index(texts[run.bold]) + 1)
            runs.append(replace(run, entities={"ses": session} | run.entities))
        named.append(replace(subject, runs=tuple(runs)))
    return named


def _visits_of(subjects: Sequence[Subject]) -> tuple[Subject, ...]:
    """A session has one spelling in the whole study."""
    if unnamed := [
        run.bold.name for subject in subjects for run in subject.runs if "ses" not in run.entities
    ]:
        raise InputError(
            f"The formula makes each visit a unit, but {listing(unnamed, 3)} have no session. Give each run one, in "
            "its name or in the study table's session column."
        )
    sessions = sorted({run.entities["ses"] for subject in subjects for run in subject.runs}, reverse=True)
    spellings = {loose(session): session for session in sessions}
    visits = defaultdict(list)
    for subject in subjects:
        for run in subject.runs:
            visits[visit_label(subject.label, spellings[loose(run.entities["ses"])])].append(run)
    for label, runs in visits.items():
        if len(own := sorted({f"ses-{run.entities['ses']}" for run in runs})) > 1:
            raise InputError(
                f"sub-{split_unit(label)[0]} has the same visit twice, as {' and '.join(own)}. Spell them alike for "
                "one visit, and with other letters or digits for two."
            )
    return tuple(Subject(label, tuple(runs)) for label, runs in sorted(visits.items()))


def _by_visit(source: Records, visits: Sequence[Subject], notices: list[str]) -> Records:
    rows = {}
    twice = []
    for visit in visits:
        subject = split_unit(visit.label)[0]
        if subject not in source.rows:
            continue
        if source.images:
            images = {run.bold for run in visit.runs}
            rows[visit.label] = [row for row in source.rows[subject] if source.images.get(row.line) in images]
            continue
        own = rows_of_sessions(source.table, {visit.label: source.rows[subject]}, [visit])
        rows[visit.label] = own.get(visit.label, [])
        if len(rows[visit.label]) > len(visit.runs) and source.table.find(*SESSION_COLUMNS):
            twice.append(f"sub-{visit.label} (lines {listing(row.line for row in rows[visit.label])})")
    if twice:
        notices.append(
            f"{source.table.path} has the same visit twice: {listing(twice, 3)}. Check the sessions."
        )
    return replace(source, rows=rows)


def as_visits(
    formula: str, subjects: Sequence[Subject], sources: Sequence[Records], notices: list[str]
) -> tuple[tuple[Subject, ...], list[Records]] | None:
    """The visits and their records, if the formula names the session or a column that changes within a subject."""
    has_sessions = any("ses" in run.entities for subject in subjects for run in subject.runs)
    parsed = formula_of(formula, sources, has_sessions=has_sessions)
    changing = [
        column
        for column in parsed.covariate_columns
        if _changes(column, subjects, sources, factor=parsed.is_categorical(column) or column == SESSION)
    ]
    names_sessions = SESSION in parsed.columns and SESSION not in map(fold, all_columns(sources))
    if not (changing or names_sessions):
        return None
    if not has_sessions:
        study_table = next((source for source in sources if source.images), None)
        if study_table is None or not all(
            _changes(one, subjects, [study_table], factor=True) for one in changing
        ):
            return None
        subjects = _sessions_from_values(subjects, study_table, changing)
        notices.append(
            f"{study_table.table.path} has no sessions, so a subject's rows count as different visits where they "
            f"differ in {listing(changing)}. If they are of one visit, give them one value."
        )
    visits = _visits_of(subjects)
    return visits, [_by_visit(source, visits, notices) for source in sources]


def design_of_labels(path: Path, formula: str, labels: Sequence[str], adjust_for: str | None) -> Design:
    """From one table, for subjects or for visits such as ``01_ses-pre``. A table's ids may be whole labels."""
    sources = [participant_records(path, [Subject(label, ()) for label in labels], labels, [])]
    parts = [split_unit(label) for label in labels]
    has_visits = not sources[0].rows and all(session for _, session in parts)
    if has_visits:
        runs = [Run(Path(), entities={"ses": session}) for _, session in parts]
        people = list(dict.fromkeys(subject for subject, _ in parts))
        records = participant_records(path, [Subject(subject, ()) for subject in people], people, [])
        sources = [
            _by_visit(records, [Subject(label, (run,)) for label, run in zip(labels, runs, strict=True)], [])
        ]
    return study_design(
        formula, labels, sources, drop_missing=False, notices=[], adjust_for=adjust_for, has_visits=has_visits
    )
