"""When the formula asks for it, make each of a subject's visits a unit, with its own runs and rows."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hcica_nipype.design.design import Design
from hcica_nipype.design.formula import Formula
from hcica_nipype.design.units import SESSION, split_unit, visit_label
from hcica_nipype.design.words import fold, is_number, listing, matches
from hcica_nipype.errors import InputError
from hcica_nipype.runs import Run, Subject
from hcica_nipype.study.covariates import (
    Records,
    all_columns,
    are_few,
    formula_of,
    gap_texts,
    participant_records,
    rows_of_sessions,
    study_design,
    unmatched_row_notices,
    values_of,
)
from hcica_nipype.tables.cells import Cell
from hcica_nipype.tables.ids import SESSION_COLUMNS, as_label, loose


def _cells(column: str, subjects: Sequence[Subject], sources: Sequence[Records]) -> dict[str, list[Cell]]:
    """Each subject's, from the first source that has the column."""
    offers = [source for source in sources if matches(column, source.table.columns)]
    return {
        one.label: next(
            (source.cells(one.label, column) for source in offers if one.label in source.rows), []
        )
        for one in subjects
    }


def _known(cells: Mapping[str, list[Cell]]) -> dict[str, list[Cell]]:
    gaps = gap_texts(cells)
    return {label: [cell for cell in own if cell.text not in gaps] for label, own in cells.items()}


def _changers(
    column: str, subjects: Sequence[Subject], sources: Sequence[Records], *, factor: bool
) -> list[str]:
    """The subjects in whom a column changes."""
    with suppress(InputError):  # reading the design names the fault
        values = values_of(_known(_cells(column, subjects, sources)), factor=factor)
        return [label for label, own in values.items() if len(set(own)) > 1]
    return []


def _changes(
    formula: Formula, columns: Sequence[str], subjects: Sequence[Subject], sources: Sequence[Records]
) -> dict[str, list[str]]:
    """The `columns` that change, each with the subjects in whom it does.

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
    changes = {
        column: labels
        for column in columns
        if (
            labels := _changers(
                column, kept, sources, factor=formula.is_categorical(column) or column == SESSION
            )
        )
    }
    changers = {label for labels in changes.values() for label in labels}
    return {} if changers <= incomplete and 2 * len(changers) < len(kept) else changes


def rare_change_notices(changes: Mapping[str, Collection[str]], n_repeated: int) -> list[str]:
    """For columns that change in few of the `n_repeated` subjects who have several visits."""
    return [
        f"{column} changes between visits only in {listing(f'sub-{label}' for label in labels)}, and each visit is "
        f"fitted with its own value. If that is a slip, correct {column} in the table."
        for column, labels in changes.items()
        if column != SESSION and are_few(len(labels), n_repeated)
    ]


def _n_repeated(subjects: Sequence[Subject]) -> int:
    return sum(len({run.entities.get("ses", run.bold) for run in one.runs}) > 1 for one in subjects)


def _names_sessions(formula: Formula, subjects: Sequence[Subject], sources: Sequence[Records]) -> bool:
    """A column called session is an ordinary one beside session_id, or if no subject has two sessions."""
    if SESSION not in formula.columns:
        return False
    if SESSION not in map(fold, all_columns(sources)):
        return True
    tables = [source.table for source in sources if matches(SESSION, source.table.columns)]
    are_keys = all(fold(table.find(*SESSION_COLUMNS) or "") == SESSION for table in tables)
    return are_keys and any(len({run.entities.get("ses") for run in one.runs}) > 1 for one in subjects)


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
    for source in sources:
        if any(matches(column, source.table.columns) for column in parsed.columns):
            notices += unmatched_row_notices(source)
    changes = _changes(
        parsed, parsed.columns if has_sessions else parsed.covariate_columns, subjects, sources
    )
    changing = list(changes)
    if not (changing or _names_sessions(parsed, subjects, sources)):
        return None
    rare = rare_change_notices(changes, _n_repeated(subjects))
    if not has_sessions:
        study_table = next((source for source in sources if source.images), None)
        if study_table is None or not all(
            _changers(one, subjects, [study_table], factor=True) for one in changing
        ):
            return None
        subjects = _sessions_from_values(subjects, study_table, changing)
        notices.append(
            f"{study_table.table.path} has no sessions, so a subject's rows count as different visits where they "
            f"differ in {listing(changing)}. If they are of one visit, give them one value."
        )
    notices += rare
    visits = _visits_of(subjects)
    return visits, [_by_visit(source, visits, notices) for source in sources]


def is_one_to_one(first: Sequence[Hashable], second: Sequence[Hashable]) -> bool:
    return len(set(first)) == len(set(second)) == len(set(zip(first, second, strict=True)))


def independent_twice(design: Design, owners: Iterable[tuple[int, str]]) -> list[str]:
    """The subjects whose units the tests take to be independent, from pairs of a unit's row and its subject."""
    pairs = list(owners)
    subjects = [subject for _, subject in pairs]
    factors = ([design.covariates[name][row] for row, _ in pairs] for name in design.levels)
    if not design.columns or any(is_one_to_one(levels, subjects) for levels in factors):
        return []
    block_of = design.blocks.tolist()
    blocks = defaultdict(set)
    for row, subject in pairs:
        blocks[subject].add(block_of[row])
    return [subject for subject, own in blocks.items() if len(own) > 1]


def repeats_subjects(labels: Sequence[str]) -> bool:
    """Whether the labels are all visits', and some are of one subject."""
    parts = [split_unit(label) for label in labels]
    return all(session for _, session in parts) and len({subject for subject, _ in parts}) < len(set(parts))


def with_label_blocks(build: Callable[[bool], Design], labels: Sequence[str]) -> Design:
    """A design whose ids may be whole labels such as ``01_ses-pre``. `build` is told whether they are visits."""
    try:
        design = build(False)
    except InputError:
        if not repeats_subjects(labels):
            raise
        return build(True)  # session and within() need the visits
    repeated = independent_twice(design, enumerate(split_unit(label)[0] for label in design.units))
    if not repeated:
        return design
    if repeats_subjects(labels):
        return build(True)
    notice = (
        f"Several ids are visits of {listing(f'sub-{label}' for label in repeated)}, but each counts as an "
        "independent subject, so the p-values are wrong. Give every id its session, as in 01_ses-pre."
    )
    return replace(design, notices=(*design.notices, notice))


def design_of_labels(path: Path, formula: str, labels: Sequence[str], adjust_for: str | None) -> Design:
    """From one table, for subjects or for visits such as ``01_ses-pre``. A table's ids may be whole labels."""
    sources = [participant_records(path, [Subject(label, ()) for label in labels], labels, [])]
    parts = [split_unit(label) for label in labels]
    is_by_subject = not sources[0].rows and all(session for _, session in parts)
    if is_by_subject:
        runs = [Run(Path(), entities={"ses": session}) for _, session in parts]
        people = list(dict.fromkeys(subject for subject, _ in parts))
        records = participant_records(path, [Subject(subject, ()) for subject in people], people, [])
        sources = [
            _by_visit(records, [Subject(label, (run,)) for label, run in zip(labels, runs, strict=True)], [])
        ]

    def build(has_visits: bool) -> Design:
        return study_design(
            formula,
            labels,
            sources,
            drop_missing=False,
            notices=[],
            adjust_for=adjust_for,
            has_visits=has_visits,
        )

    return build(True) if is_by_subject else with_label_blocks(build, labels)
