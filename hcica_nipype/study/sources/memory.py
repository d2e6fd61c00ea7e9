"""Python's objects as the source of a study: lists or dicts of runs with a DataFrame, or labels with a table.

A list is a study table without the column of files: each entry belongs to the row at its place. A dict is like a
folder: its keys are matched with the table's ids.
"""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from hcica_nipype.design.design import Design
from hcica_nipype.design.formula import parse_formula
from hcica_nipype.design.units import SESSION, Unit, visit_label
from hcica_nipype.design.words import comma_list, is_number
from hcica_nipype.errors import InputError
from hcica_nipype.runs import Run
from hcica_nipype.spaces.kinds import is_image
from hcica_nipype.study.companions import Companions
from hcica_nipype.study.covariates import Model, Records, participant_records
from hcica_nipype.study.entities import entities_of
from hcica_nipype.study.given_runs import file_names, given_runs, runs_of
from hcica_nipype.study.pairing import (
    Claim,
    check_own_sessions,
    check_pairing,
    check_unmixed,
    session_claims,
    subject_claims,
)
from hcica_nipype.study.units import independent_twice, is_one_to_one, units_and_design, visit_id_notices
from hcica_nipype.tables.frames import as_frame, cell_text, frame_table
from hcica_nipype.tables.ids import ID_COLUMNS, SESSION_COLUMNS, bare_id, loose
from hcica_nipype.tables.sheets import Row
from hcica_nipype.tables.table import Table, is_named, read_table

_IN_ORDER = "Put the subjects, confounds and rows in one order, or give dicts with the ids as keys."
_ID = ID_COLUMNS[0]
_ROW_IDS = ""  # the ids get a column without a name, which no formula can reach
_NAMES_ROWS = re.compile(r"Unnamed: [0-9]+|(.*[\W_])?(?i:id)|.*[a-z](ID|Id)")

Designed = tuple[list[Unit], Design]


def _label(key: Any) -> str:
    """Return the label of a subject's id, or of a pair of a subject and a session."""
    if isinstance(key, tuple) and len(key) == 2:
        return visit_label(_label(key[0]), bare_id(cell_text(key[1]), "ses"))
    return cell_text(key).removeprefix("sub-")


def _by_label(given: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the values of a dict by subject, by (subject, session), or by subject and then by session."""
    pairs = []
    for key, value in given.items():
        inner = value.items() if isinstance(value, Mapping) else ()
        pairs += [(_label((key, session)), runs) for session, runs in inner] or [(_label(key), value)]
    if twice := [f"sub-{label}" for label, uses in Counter(label for label, _ in pairs).items() if uses > 1]:
        raise InputError(
            f"Two keys name the same subject or visit: {comma_list(twice)}. Give one, with a list of its runs."
        )
    return dict(pairs)


def _entries(subjects: Any, confounds: Any, labels: Sequence[str] = ()) -> list[Unit]:
    """Return each entry of a dict or a list as a subject with its runs. A list's take the `labels`, or count from 1."""
    if isinstance(subjects, str | os.PathLike) or is_image(subjects) or not isinstance(subjects, Iterable):
        raise InputError("Give a list with a run, or a list of runs, for each subject.")
    # A pandas column would be looked up by its own index, so all that is no dict is numbered by position.
    runs, regressors = (
        _by_label(one if isinstance(one, Mapping) else dict(enumerate(one)))
        for one in (subjects, [] if confounds is None else confounds)
    )
    if not isinstance(subjects, Mapping):
        labels = labels or [str(number) for number in range(1, len(runs) + 1)]
        if len(labels) != len(runs):
            raise InputError(
                f"There are {len(runs)} subjects but {len(labels)} rows of covariates. Give one row for each."
            )
    if not runs:
        raise InputError("There are no subjects. Give a list with a run, or a list of runs, for each.")
    companions = Companions()
    is_long = not isinstance(subjects, Mapping) and _repeats(labels)
    entries = []
    for place, (key, own) in enumerate(runs.items()):
        label = key if isinstance(subjects, Mapping) else labels[place]
        if confounds is not None and key not in regressors:
            raise InputError(f"The confounds of sub-{label} do not match its runs. Give one array a run.")
        name = f"sub-{label} in row {place}" if is_long else f"sub-{label}"
        entries.append(Unit(label, given_runs(name, own, regressors.get(key), place, companions)))
    return entries


def units_to_transform(subjects: Any, confounds: Any) -> list[Unit]:
    """Return each subject, or each visit, as it is given."""
    entries = _entries(subjects, confounds)
    if not isinstance(subjects, Mapping):
        check_unmixed(subject_claims(file_names(entries)))
    return entries


def _find(columns: Sequence[Any], names: Sequence[str]) -> str | None:
    """Return the column with the first of these names that there is."""
    return next((column for name in names for column in columns if is_named(column, [name])), None)


def _texts(table: Table, column: str) -> list[str]:
    return [table.peek(row, column) for row in table.rows]


def _repeats(ids: Sequence[str]) -> bool:
    return len(set(ids)) < len(ids)


def _is_covariate(table: Table, column: str, model: Model | None, has_sessions: bool) -> bool:
    """Tell whether a formula gives each value of a column its own mean, or its own block if there are no sessions."""
    if column == _ID or not model or not _repeats(_texts(table, column)):
        return False
    with suppress(InputError):  # making the design names the fault
        parsed = parse_formula(model.whole, list(dict.fromkeys([*table.columns, SESSION])))
        for name in set(parsed.columns) & set(table.columns):
            values = _texts(table, name)
            is_factor = (
                parsed.is_categorical(name) or name in table.categoricals or not all(map(is_number, values))
            )
            is_modelled = name in parsed.covariates or (name in parsed.clusters and not has_sessions)
            if is_factor and is_modelled and is_one_to_one(values, _texts(table, column)):
                return True
    return False


def _row_ids(
    frame: pd.DataFrame, table: Table, column: str | None, keys: Sequence[str], notices: list[str]
) -> list[str]:
    """Return whose each row is: by the id `column`, or else by the index. None are returned if the rows name nobody."""
    index = list(map(_label, frame.index))
    is_text = all(isinstance(name, str) for name in frame.index)
    # pandas numbers rows from 0 and people number subjects from 1, so a part of these numbers may mean either.
    is_doubtful = frame.index.equals(pd.RangeIndex(len(frame))) and set(keys) != set(index)
    if column:
        ids = list(map(_label, _texts(table, column)))
        known = {loose(bare_id(name)) for name in ids}
        # Keys that are none of the ids, and are all in the index, can only mean the index.
        means_index = set(keys) <= set(index) and not known & {loose(bare_id(key)) for key in keys}
        is_overruled = means_index and not is_doubtful if keys else is_text and not _repeats(ids)
        if column == _ID or not (is_overruled or (is_text and _are_visits(index))):
            return ids
    if keys and is_doubtful:
        remedy = f"Name the subjects in a column {_ID}."
        if not {Unit.from_label(key).subject for key in keys} <= set(index):
            raise InputError(
                f"{table.path}: has no ids that the keys {comma_list(keys, 3)} could be matched with. {remedy}"
            )
        notices.append(
            f"{table.path}: has no ids, so the keys are taken for its rows' numbers, from 0. {remedy}"
        )
    return index if keys or is_text else []


def _default_formula(table: Table, session_column: str | None, has_visits: bool) -> str:
    """Return every column but those that name the rows. Of the visits, the session is used once."""
    terms = []
    for name in table.columns:
        values = _texts(table, name)
        is_id = is_named(name, ID_COLUMNS) or (_NAMES_ROWS.fullmatch(name) and not _repeats(values))
        if not is_id and not (has_visits and name != SESSION and is_named(name, SESSION_COLUMNS)):
            terms.append(name)
    if has_visits and session_column != SESSION:
        terms.append(SESSION)
    return " + ".join(f"`{name}`" for name in terms) or "1"


def _are_visits(labels: Sequence[str]) -> bool:
    """Tell whether the labels are all visits', such as ``01_ses-pre``, and some are of one subject."""
    visits = list(map(Unit.from_label, set(labels)))
    return all(visit.session for visit in visits) and len({visit.subject for visit in visits}) < len(visits)


def _with_session(unit: Unit, session: str) -> Unit:
    """Return a subject whose runs have this session or, if it is empty, that of their files' names."""
    runs = []
    for run in unit.runs:
        own = session or entities_of(run.bold).get("ses")
        runs.append(replace(run, entities={"ses": own}) if own else run)
    return Unit(unit.subject, tuple(runs))


def _of_subjects_or_visits(
    entries: Sequence[Unit], records: Records, model: Model, notices: list[str]
) -> Designed:
    """Make a unit of each entry. Ids such as ``01_ses-pre`` are visits, unless the formula models their subjects."""
    labels = [entry.label for entry in entries]
    visits = [Unit.from_label(entry.label, entry.runs) for entry in entries]
    as_subjects: list[str] = []
    try:
        units, design = units_and_design(entries, [records], model, as_subjects, keep_order=True)
        repeated = independent_twice(
            design, enumerate(Unit.from_label(label).subject for label in design.units)
        )
        if not (repeated and _are_visits(labels)):
            notices += [*as_subjects, *visit_id_notices(labels if repeated else [])]
            return units, design
    except InputError:
        if not _are_visits(labels):  # session and within() have a meaning only for visits
            raise
    return units_and_design(visits, [records], model, notices, keep_order=True)


def _matched(
    entries: Sequence[Unit],
    table: Table,
    columns: tuple[str, str | None] | None,
    model: Model,
    notices: list[str],
    *,
    may_pool: bool,
) -> Designed:
    """Match the entries with rows by their labels or, if they are visits, by their subjects and sessions."""
    visits = [Unit.from_label(entry.label, entry.runs) for entry in entries]
    of_labels: list[str] = []
    records = participant_records(table, entries, {entry.label for entry in entries}, of_labels, columns)
    if records.rows or not all(visit.session for visit in visits):
        notices += of_labels
        return _of_subjects_or_visits(entries, records, model, notices)
    subjects = [_with_session(visit, visit.session) for visit in visits]
    records = participant_records(table, subjects, {visit.subject for visit in visits}, notices, columns)
    if not may_pool:
        subjects = [replace(own, session=visit.session) for own, visit in zip(subjects, visits, strict=True)]
    return units_and_design(subjects, [records], model, notices, keep_order=True)


def design_of_labels(path: Path, formula: str, labels: Sequence[str], adjust_for: str | None) -> Design:
    """Make the design of subjects, or of visits such as ``01_ses-pre``, whose runs are not known."""
    if _repeats(labels):
        raise InputError("A subject is listed twice. Give each subject, or each visit, once.")
    table = read_table(path, ID_COLUMNS)
    entries = [Unit(label, (Run(Path(f"sub-{label}"), line=place),)) for place, label in enumerate(labels)]
    notices: list[str] = []
    _, design = _matched(entries, table, None, Model(formula, adjust_for), notices, may_pool=False)
    return replace(design, notices=(*notices, *design.notices))


def _index_claims(what: str, index: pd.Index, visits: Sequence[Unit]) -> Iterator[list[Claim]]:
    """Yield the ids in the index of a pandas column, and refuse one whose sessions are in another order."""
    sources = [f"{what}[{key!r}]" for key in index[: len(visits)]]
    for level, name in enumerate(index.names):
        texts = list(map(cell_text, index.get_level_values(level)))
        are_ids = is_named(name, ID_COLUMNS) or index.inferred_type == "string"
        sessions = [Unit.from_label(text).session or bare_id(text, "ses") for text in texts]
        are_sessions = set(sessions) == {visit.session for visit in visits} and not are_ids
        if are_sessions or is_named(name, SESSION_COLUMNS) or _are_visits(texts):
            check_own_sessions(visits, list(map(Claim, count(), sources, sessions)), _IN_ORDER)
        if are_ids:
            yield list(map(Claim, count(), sources, texts))


def _order_notices(visits: Sequence[Unit], ids: list[str], index: pd.Index, **given: Any) -> list[str]:
    """Compare a list's order with the names of its files, and with the index of a pandas column."""
    files = subject_claims(file_names(visits))
    check_unmixed(files)
    check_own_sessions(visits, session_claims(file_names(visits)), _IN_ORDER)
    indices = {what: column.index for what, column in given.items() if isinstance(column, pd.Series)}
    indexed = [claims for what, own in indices.items() for claims in _index_claims(what, own, visits)]
    notices = []
    numbers = list(map(str, index))
    if ids := ids or [claim.name for claims in indexed[:1] for claim in claims]:
        names = [f"sub-{name.removeprefix('sub-')}" for name in ids]
        notices = [
            notice for claims in (files, *indexed) for notice in check_pairing(names, claims, _IN_ORDER)
        ]
    elif {loose(claim.name) for claim in files} == set(numbers) and not index.equals(
        pd.RangeIndex(len(index))
    ):
        # Bare numbers in an index may only be those of the rows, so they earn no more than a notice.
        notices = check_pairing(numbers, files, _IN_ORDER, refuse=False)
    if isinstance(confounds := given["confounds"], Sized) and len(confounds) > len(visits):
        notices.append(
            f"There are confounds for {len(confounds)} subjects, of which the first {len(visits)} are used. "
            "Check that they are these subjects'."
        )
    return notices


def _as_dict(column: Any) -> Any:
    """A pandas column that is indexed by subject and session is matched by these, as a dict is."""
    if not isinstance(column, pd.Series) or column.index.nlevels != 2 or not column.index.is_unique:
        return column
    levels = [_find(column.index.names, names) for names in (ID_COLUMNS, SESSION_COLUMNS)]
    return column.reorder_levels(levels).to_dict() if all(levels) else column


def _with_ids(table: Table, ids: Sequence[str]) -> Table:
    """Return the table with the rows' ids as its first column. Without covariates, that is all it has."""
    if "" in ids:
        raise InputError(
            f"{table.path}, line {ids.index('')}: the id is missing. Give it on each of a subject's rows."
        )
    cells = [row.cells for row in table.rows] or [()] * len(ids)
    rows = tuple(Row(line, (name, *own)) for line, (name, own) in enumerate(zip(ids, cells, strict=True)))
    return replace(table, columns=(_ROW_IDS, *table.columns), rows=rows)


def _of_dict(
    entries: list[Unit], table: Table, session_column: str | None, model: Model, notices: list[str]
) -> Designed:
    keys = [f"sub-{entry.label}" for entry in entries]
    # Keys are the user's word on whose runs these are, so files that are named otherwise are not refused.
    notices += check_pairing(keys, subject_claims(file_names(entries)), _IN_ORDER, refuse=False)
    if _repeats(_texts(table, _ROW_IDS)):
        entries = [_with_session(entry, "") for entry in entries]
        if not any(Unit.from_label(entry.label).session or any(entry.run_sessions) for entry in entries):
            raise InputError(
                f"{table.path}: has several rows for a subject, so the runs need their visits. Give "
                "{subject: {session: runs}}, or a list with an entry for each row."
            )
    return _matched(entries, table, (_ROW_IDS, session_column), model, notices, may_pool=True)


def _of_list(
    entries: list[Unit], table: Table, session_column: str | None, model: Model, notices: list[str]
) -> Designed:
    records = Records(table, {}, session_column, lists_runs=True)
    for entry, row in zip(entries, table.rows, strict=True):
        records.rows.setdefault(entry.label, []).append(row)
    if len(records.rows) == len(entries):
        return _of_subjects_or_visits(entries, records, model, notices)
    uses = Counter((entry.label, run.identity) for entry in entries for run in runs_of([entry]))
    if twice := sorted({f"sub-{label}" for (label, _), number in uses.items() if number > 1}):
        raise InputError(
            f"{table.path}: has the same visit twice, with the same run, for {comma_list(twice)}. Keep one row."
        )
    entries = list(map(_with_session, entries, map(records.session_of, table.rows)))
    notices += visit_id_notices(records.rows)
    return units_and_design(entries, [records], model, notices, keep_order=True)


def read_given(
    subjects: Any, covariates: Any, confounds: Any, formula: str | None, adjust_for: str | None
) -> tuple[list[Unit], Design, list[str]]:
    """Return the units of the estimator's input in the order given, their design, and notices."""
    frame = as_frame(covariates)
    table = frame_table(frame)
    id_column = _find(table.columns, ID_COLUMNS)
    session_column = _find(table.columns, (SESSION, *SESSION_COLUMNS))
    if session_column and isinstance(_as_dict(subjects), Mapping) and not isinstance(confounds, list | tuple):
        subjects = _as_dict(subjects)
        confounds = _as_dict(confounds)
    keys = list(_by_label(subjects)) if isinstance(subjects, Mapping) else []
    are_visit_keys = bool(keys) and all(Unit.from_label(key).session for key in keys)
    model = Model(formula, adjust_for) if formula else None
    if id_column and not are_visit_keys and _is_covariate(table, id_column, model, bool(session_column)):
        id_column = None

    notices: list[str] = []
    if covariates is None:
        # A key that is a visit's whole label stays a unit, but the sessions under a subject may be pooled.
        are_pairs = are_visit_keys and not any(
            isinstance(key, str) and _label(key) in keys for key in subjects
        )
        ids = list(dict.fromkeys(Unit.from_label(key).subject for key in keys)) if are_pairs else keys
    else:
        ids = _row_ids(frame, table, id_column, keys, notices)
    entries = _entries(subjects, confounds, ids or [str(number) for number in range(1, len(frame) + 1)])
    has_visits = are_visit_keys and not set(keys) & set(ids)
    has_visits |= bool(session_column) and (_repeats(ids) or _are_visits(ids))
    model = model or Model(_default_formula(table, session_column, has_visits), adjust_for)
    table = _with_ids(table, ids or [entry.label for entry in entries])

    if not keys:
        sessions = _texts(table, session_column) if session_column and _repeats(ids) else [""] * len(entries)
        visits = [
            Unit(entry.label, entry.runs, bare_id(session, "ses"))
            if session
            else Unit.from_label(entry.label, entry.runs)
            for entry, session in zip(entries, sessions, strict=True)
        ]
        notices += _order_notices(visits, ids, frame.index, subjects=subjects, confounds=confounds)
        if _repeats(ids) and id_column != _ID and not session_column:
            notices.append(
                f"Rows with the same {id_column or 'index'} are taken for one subject's. If they are not, name the "
                f"subjects in {_ID}."
            )
    units, design = (_of_dict if keys else _of_list)(entries, table, session_column, model, notices)
    owners = [(claim.position, claim.name) for claim in subject_claims(file_names(units))]
    if shared := independent_twice(design, owners):
        notices.append(
            f"The files of {comma_list(f'sub-{label}' for label in shared)} are given as those of several independent "
            "subjects. If they are one subject's visits, the p-values are wrong: give the covariates a participant_id "
            "and a session column."
        )
    return units, design, notices
