"""Read a study from Python objects: a list or a dict of runs with a DataFrame of covariates.

In a list, each entry belongs to the DataFrame's row at the same position. In a dict, the keys are matched with the
DataFrame's subject ids. The design of bare subject labels and a table file is built here too.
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
from hcica_nipype.design.formula import parse_formula, whole_formula
from hcica_nipype.design.sites import site_column
from hcica_nipype.design.units import SESSION, Unit, visit_label
from hcica_nipype.design.visits import changing_within
from hcica_nipype.design.words import comma_list, is_number
from hcica_nipype.errors import InputError
from hcica_nipype.runs import Run
from hcica_nipype.spaces.kinds import is_image
from hcica_nipype.study import pairing
from hcica_nipype.study.companions import Companions
from hcica_nipype.study.covariates import MatchedTable, ModelSpec, match_participants
from hcica_nipype.study.entities import entities_of
from hcica_nipype.study.given_runs import file_names, given_runs, runs_of
from hcica_nipype.study.people import is_one_to_one
from hcica_nipype.study.units import units_and_design
from hcica_nipype.tables.frames import as_frame, cell_text, frame_table
from hcica_nipype.tables.ids import ID_COLUMNS, SESSION_COLUMNS, bare_id, loose
from hcica_nipype.tables.sheets import Row
from hcica_nipype.tables.table import Table, is_named, read_table

_REORDER = "Put the subjects, confounds and rows in one order, or give dicts with the ids as keys."
_ID = ID_COLUMNS[0]
_ROW_IDS = ""  # the ids get a column without a name, which no formula can reach
_ID_LIKE_COLUMN = re.compile(r"Unnamed: [0-9]+|(.*[\W_])?(?i:id)|.*[a-z](ID|Id)")

UnitsAndDesign = tuple[list[Unit], Design]


def _label(key: Any) -> str:
    """Turn a key into a label: a subject id gives ``01``, and a (subject, session) pair gives ``01_ses-pre``."""
    if isinstance(key, tuple) and len(key) == 2:
        return visit_label(_label(key[0]), bare_id(cell_text(key[1]), "ses"))
    return cell_text(key).removeprefix("sub-")


def _by_label(given: Mapping[Any, Any]) -> dict[str, Any]:
    """Flatten a dict of runs or confounds so that its keys are subject labels or visit labels.

    The given keys may be subjects or (subject, session) pairs, or each subject may map to a dict of sessions.
    """
    pairs = []
    for key, value in given.items():
        if isinstance(value, Mapping) and value:
            pairs += [(_label((key, session)), runs) for session, runs in value.items()]
        else:
            pairs.append((_label(key), value))
    if twice := [f"sub-{label}" for label, uses in Counter(label for label, _ in pairs).items() if uses > 1]:
        raise InputError(
            f"Two keys name the same subject or visit: {comma_list(twice)}. Give one, with a list of its runs."
        )
    return dict(pairs)


def _by_label_or_position(given: Any) -> dict[str, Any]:
    """Return runs or confounds as a dict: by label if they were given as a dict, and otherwise by position."""
    # A pandas Series counts as a list here. Looking it up by its index could pair it with the wrong rows.
    return _by_label(given if isinstance(given, Mapping) else dict(enumerate(given)))


def _entries(subjects: Any, confounds: Any, labels: Sequence[str] = ()) -> list[Unit]:
    """Turn each entry of the estimator's list or dict into a subject with its runs and their confounds.

    A dict's entries are labelled by their keys. A list's entries get the `labels`, or else the numbers from 1.
    """
    if isinstance(subjects, str | os.PathLike) or is_image(subjects) or not isinstance(subjects, Iterable):
        raise InputError("Give a list with a run, or a list of runs, for each subject.")
    runs = _by_label_or_position(subjects)
    regressors = _by_label_or_position([] if confounds is None else confounds)
    if not isinstance(subjects, Mapping):
        labels = labels or [str(number) for number in range(1, len(runs) + 1)]
        if len(labels) != len(runs):
            raise InputError(
                f"There are {len(runs)} subjects but {len(labels)} rows of covariates. Give one row for each."
            )
    if not runs:
        raise InputError("There are no subjects. Give a list with a run, or a list of runs, for each.")
    companions = Companions()
    has_repeated_labels = not isinstance(subjects, Mapping) and _repeats(labels)
    entries = []
    for place, (key, entry_runs) in enumerate(runs.items()):
        label = key if isinstance(subjects, Mapping) else labels[place]
        if confounds is not None and key not in regressors:
            raise InputError(f"The confounds of sub-{label} do not match its runs. Give one array per run.")
        name = f"sub-{label} in row {place}" if has_repeated_labels else f"sub-{label}"
        entries.append(Unit(label, given_runs(name, entry_runs, regressors.get(key), place, companions)))
    return entries


def units_to_transform(subjects: Any, confounds: Any, notices: list[str]) -> list[Unit]:
    """Return the subjects or visits that were passed to `HCICA.transform`, in the given order and without pooling."""
    entries = _entries(subjects, confounds)
    if not isinstance(subjects, Mapping):
        no_covariates = frame_table(as_frame(None))
        notices += _order_notices(entries, [], no_covariates, subjects=subjects, confounds=confounds)
    return entries


def units_with_covariates(
    subjects: Any, covariates: Any, confounds: Any, notices: list[str]
) -> tuple[list[Unit], list[dict[str, str]]]:
    """Return new subjects or visits, without pooling, and the text of each one's covariates by name.

    They are paired with the rows as in a fit. Entries of a list whose rows have no ids are numbered from 0.
    """
    frame = as_frame(covariates)
    table = frame_table(frame)
    rows = [dict(zip(table.columns, row.cells, strict=True)) for row in table.rows]
    keys = list(_by_label(subjects)) if isinstance(subjects, Mapping) else []
    ids = _row_ids(frame, table, _find(table.columns, ID_COLUMNS), keys, notices) if rows else []
    session_column = _find(table.columns, (SESSION, *SESSION_COLUMNS))
    sessions = [bare_id(row[session_column], "ses") if session_column else "" for row in rows]
    labels = [Unit(name, (), session).label for name, session in zip(ids, sessions, strict=False)]
    if _repeats(labels):
        raise InputError(
            "The covariates have two rows for one subject or visit. Give each row its own id or session."
        )
    entries = _entries(subjects, confounds, [] if keys else labels or list(map(str, range(len(rows)))))
    if not keys and not rows:
        entries = [replace(entry, subject=str(number)) for number, entry in enumerate(entries)]
    units = [Unit.from_label(entry.label, entry.runs) for entry in entries]
    if not keys:
        notices += _order_notices(units, ids, table, subjects=subjects, confounds=confounds)
    elif rows:
        by_label = dict(zip(labels if _repeats(ids) else ids, rows, strict=True))
        rows = [by_label.get(unit.label) or by_label.get(unit.subject) or {} for unit in units]
        if lacking := [f"sub-{unit.label}" for unit, row in zip(units, rows, strict=True) if not row]:
            raise InputError(f"The covariates have no row for {comma_list(lacking)}. Give a row for each.")
    return units, [
        ({SESSION: unit.session} if unit.session else {})
        | {name: text for name, text in row.items() if name != SESSION or not unit.session}
        for unit, row in zip(units, rows or [{}] * len(units), strict=True)
    ]


def _find(columns: Sequence[Any], names: Sequence[str]) -> str | None:
    """Return the column that has the earliest of these names, ignoring case and punctuation, or None if none does."""
    return next((column for name in names for column in columns if is_named(column, [name])), None)


def _repeats(ids: Sequence[str]) -> bool:
    """Return whether any id occurs more than once."""
    return len(set(ids)) < len(ids)


def _is_covariate(table: Table, column: str, formula: str | None, has_sessions: bool) -> bool:
    """Return whether the formula already models a column of repeated subject ids, so that it is not the rows' id.

    This is so if a factor in the formula groups the rows exactly as the column does. A grouping term ``(1|...)``
    counts too, if there are no sessions. The column ``participant_id`` is always the rows' id.
    """
    if column == _ID or not formula or not _repeats(table.texts(column)):
        return False
    with suppress(InputError):  # the fault is reported when the design is built
        parsed = parse_formula(formula, list(dict.fromkeys([*table.columns, SESSION])))
        for name in set(parsed.columns) & set(table.columns):
            values = table.texts(name)
            are_numbers = all(map(is_number, values))
            is_factor = parsed.is_categorical(name) or name in table.categoricals or not are_numbers
            is_modelled = name in parsed.covariates or (name in parsed.clusters and not has_sessions)
            if is_factor and is_modelled and is_one_to_one(values, table.texts(column)):
                return True
    return False


def _row_ids(
    frame: pd.DataFrame, table: Table, column: str | None, keys: Sequence[str], notices: list[str]
) -> list[str]:
    """Return the subject id of each row of the covariates, taken from the id `column` or else from the index.

    `keys` are the labels of the dict of runs, and are empty if the runs are a list. The result is empty if the rows
    have no ids.
    """
    index = list(map(_label, frame.index))
    is_text = all(isinstance(name, str | bytes) for name in frame.index)
    # pandas numbers rows from 0 and people number subjects from 1, so keys that match only a part of a default
    # index may be either row numbers or subject ids.
    is_default_index = frame.index.equals(pd.RangeIndex(len(frame))) and set(keys) != set(index)
    if column:
        ids = list(map(_label, table.texts(column)))
        known = {loose(bare_id(name)) for name in ids}
        # Keys that are none of the ids, and are all in the index, can only mean the index.
        means_index = set(keys) <= set(index) and not known & {loose(bare_id(key)) for key in keys}
        keys_prefer_index = bool(keys) and means_index and not is_default_index
        list_prefers_index = not keys and is_text and not _repeats(ids)
        if column == _ID or not (keys_prefer_index or list_prefers_index or (is_text and _are_visits(index))):
            return ids
    if keys and is_default_index:
        remedy = f"Name the subjects in a column {_ID}."
        if not {Unit.from_label(key).subject for key in keys} <= set(index):
            raise InputError(
                f"{table.path}: has no ids that the keys {comma_list(keys, 3)} could be matched with. {remedy}"
            )
        notices.append(
            f"{table.path}: has no ids, so the keys of the dict of runs are read as row numbers, counted from 0. "
            f"{remedy}"
        )
    return index if keys or is_text else []


def _default_formula(table: Table, session_column: str | None, has_visits: bool, site: str | None) -> str:
    """Return the formula that is used if none is given: the sum of all columns but the ids and the `site`.

    If the rows are visits, their session is included once, as ``session``.
    """
    terms = []
    for name in table.columns:
        if site and name == site_column(site, [*table.columns, SESSION]):
            continue
        values = table.texts(name)
        is_id = is_named(name, ID_COLUMNS) or (_ID_LIKE_COLUMN.fullmatch(name) and not _repeats(values))
        if not is_id and not (has_visits and name != SESSION and is_named(name, SESSION_COLUMNS)):
            terms.append(name)
    if has_visits and session_column != SESSION:
        terms.append(SESSION)
    return " + ".join(f"`{name}`" for name in terms) or "1"


def _are_visits(labels: Sequence[str]) -> bool:
    """Return whether all labels are visit labels, such as ``01_ses-pre``, and some subject has several of them."""
    visits = list(map(Unit.from_label, set(labels)))
    return all(visit.session for visit in visits) and len({visit.subject for visit in visits}) < len(visits)


def _with_session(unit: Unit, session: str) -> Unit:
    """Return the subject with `session` set on all its runs. If that is empty, each file name's session is used."""
    runs = []
    for run in unit.runs:
        run_session = session or entities_of(run.bold).get("ses")
        runs.append(replace(run, entities={"ses": run_session}) if run_session else run)
    return Unit(unit.subject, tuple(runs))


def _design_of_entries(
    entries: Sequence[Unit], matched: MatchedTable, model: ModelSpec, notices: list[str]
) -> UnitsAndDesign:
    """Build the design with one row for each entry of the input, and return the rows' subjects or visits too.

    Entries are first tried as independent subjects. Labels such as ``01_ses-pre`` are then treated as visits if that
    attempt fails, or if its formula does not account for repeated subjects.
    """
    labels = [entry.label for entry in entries]
    visits = [Unit.from_label(entry.label, entry.runs) for entry in entries]
    subject_notices: list[str] = []
    try:
        units, design = units_and_design(entries, [matched], model, subject_notices, keep_order=True)
        people = [Unit.from_label(label).subject for label in design.units]
        are_in_blocks = not changing_within(design.blocks.tolist(), people)
        has_means = any(is_one_to_one(design.covariates[name], people) for name in design.levels)
        if not _are_visits(labels) or not design.columns or are_in_blocks or has_means:
            notices += subject_notices
            return units, design
    except InputError:
        if not _are_visits(labels):  # session and within() have a meaning only for visits
            raise
    return units_and_design(visits, [matched], model, notices, keep_order=True)


def _design_by_ids(
    entries: Sequence[Unit],
    table: Table,
    columns: tuple[str, str | None] | None,
    model: ModelSpec,
    notices: list[str],
    *,
    may_pool: bool,
) -> UnitsAndDesign:
    """Match the entries with the table's rows by id, and return the subjects or visits and their design.

    Entries are matched by their whole labels if possible, and visits otherwise by subject and session. With
    `may_pool`, a subject's visits are then pooled unless the formula needs them apart.
    """
    visits = [Unit.from_label(entry.label, entry.runs) for entry in entries]
    label_notices: list[str] = []
    matched = match_participants(table, entries, {entry.label for entry in entries}, label_notices, columns)
    if matched.rows or not all(visit.session for visit in visits):
        notices += label_notices
        return _design_of_entries(entries, matched, model, notices)
    subjects = [_with_session(visit, visit.session) for visit in visits]
    matched = match_participants(table, subjects, {visit.subject for visit in visits}, notices, columns)
    if not may_pool:
        subjects = [visit.with_runs(subject.runs) for visit, subject in zip(visits, subjects, strict=True)]
    return units_and_design(subjects, [matched], model, notices, keep_order=True)


def design_of_labels(
    path: Path, formula: str, labels: Sequence[str], adjust_for: str | None, site: str | None = None
) -> Design:
    """Build the design from a covariate file, given only the labels of subjects or visits, such as ``01_ses-pre``."""
    if _repeats(labels):
        raise InputError("A subject is listed twice. Give each subject, or each visit, once.")
    table = read_table(path, ID_COLUMNS)
    entries = [Unit(label, (Run(Path(f"sub-{label}"), line=place),)) for place, label in enumerate(labels)]
    notices: list[str] = []
    model = ModelSpec(formula, adjust_for, site=site)
    _, design = _design_by_ids(entries, table, None, model, notices, may_pool=False)
    return replace(design, notices=(*notices, *design.notices))


def _index_labels(
    sources: list[str], index: pd.Index, visits: Sequence[Unit]
) -> Iterator[list[pairing.FoundLabel]]:
    """Yield the subject ids in each level of the index of a pandas Series of runs or confounds.

    If the index holds sessions that contradict the order of `visits`, an error is raised. `sources` name the items of
    the Series in messages.
    """
    for level, name in enumerate(index.names):
        texts = list(map(cell_text, index.get_level_values(level)))
        are_ids = is_named(name, ID_COLUMNS) or index.inferred_type == "string"
        sessions = [Unit.from_label(text).session or bare_id(text, "ses") for text in texts]
        are_sessions = set(sessions) == {visit.session for visit in visits} and not are_ids
        if are_sessions or is_named(name, SESSION_COLUMNS) or _are_visits(texts):
            found = list(map(pairing.FoundLabel, count(), sources, sessions))
            pairing.check_session_pairing(visits, found, _REORDER)
        if are_ids:
            yield list(map(pairing.FoundLabel, count(), sources, texts))


def _order_notices(visits: Sequence[Unit], ids: list[str], table: Table, **given: Any) -> list[str]:
    """Check that a list of runs is in the same order as the rows of the covariates, and return any notices.

    The rows are compared with the file names, and with the index of any pandas Series in `given` (the runs and the
    confounds). A clear mismatch raises an error.
    """
    files = file_names(visits)
    labelled = [pairing.subject_labels_in(files)]
    pairing.check_unmixed(labelled[0])
    pairing.check_session_pairing(visits, pairing.session_labels_in(files), _REORDER)
    columns = {_ROW_IDS: ids} if ids else {}
    columns |= {name: [row.cells[place] for row in table.rows] for place, name in enumerate(table.columns)}
    # Runs without files are known only by their place in the list, which the index of sorted rows contradicts.
    places = [[f"subjects[{row}]"] for row in range(len(files))]
    has_files = any(map(any, files))
    to_check = {"subjects": (files, {**columns, **table.index}) if has_files else (places, table.index)}
    for what, series in given.items():
        if isinstance(series, pd.Series) and len(series) >= len(visits):
            sources = [f"{what}[{key!r}]" for key in series.index[: len(visits)]]
            labelled += _index_labels(sources, series.index, visits)
            if not (has_files and what == "subjects") and not series.index.equals(pd.RangeIndex(len(series))):
                to_check[what] = [[source] for source in sources], {**columns, **table.index}
    if not ids and labelled[1:]:
        ids = [found.name for found in labelled[1]]
    expected = [f"sub-{name.removeprefix('sub-')}" for name in ids]
    notices = [
        notice for found in labelled if ids for notice in pairing.check_pairing(expected, found, _REORDER)
    ]
    for names, texts in to_check.values() if table.rows else ():
        notices = notices or pairing.check_order(names, texts, _REORDER)
    confounds = given["confounds"]
    if isinstance(confounds, Sized) and len(confounds) > len(visits):
        notices.append(
            f"There are confounds for {len(confounds)} subjects, of which the first {len(visits)} are used. "
            "Check that they belong to these subjects."
        )
    return notices


def _as_dict(column: Any) -> Any:
    """Convert a pandas Series that is indexed by subject and session to a dict. Anything else is returned unchanged."""
    if not isinstance(column, pd.Series) or column.index.nlevels != 2 or not column.index.is_unique:
        return column
    levels = [_find(column.index.names, names) for names in (ID_COLUMNS, SESSION_COLUMNS)]
    return column.reorder_levels(levels).to_dict() if all(levels) else column


def _with_ids(table: Table, ids: Sequence[str]) -> Table:
    """Return the table with the rows' subject ids added as a first column. An empty table gets one row per id."""
    if "" in ids:
        raise InputError(
            f"{table.path}, line {ids.index('')}: the id is missing. Give it on each of a subject's rows."
        )
    cells = [row.cells for row in table.rows] or [()] * len(ids)
    with_ids = ((name, *row_cells) for name, row_cells in zip(ids, cells, strict=True))
    rows = tuple(Row(line, row_cells) for line, row_cells in enumerate(with_ids))
    return replace(table, columns=(_ROW_IDS, *table.columns), rows=rows)


def _design_of_dict(
    entries: list[Unit], table: Table, session_column: str | None, model: ModelSpec, notices: list[str]
) -> UnitsAndDesign:
    """Return the subjects or visits and the design, for a dict of runs whose keys are matched with the rows' ids."""
    keys = [f"sub-{entry.label}" for entry in entries]
    # The keys state explicitly whose runs these are, so a file that is named otherwise gives only a notice.
    files = file_names(entries)
    mismatches = pairing.check_pairing(keys, pairing.subject_labels_in(files), _REORDER, refuse=False)
    subjects = {_ROW_IDS: [Unit.from_label(key).subject for key in keys]}
    notices += mismatches or pairing.check_order(files, subjects, _REORDER, refuse=False)
    if _repeats(table.texts(_ROW_IDS)):
        entries = [_with_session(entry, "") for entry in entries]
        if not any(Unit.from_label(entry.label).session or any(entry.run_sessions) for entry in entries):
            raise InputError(
                f"{table.path}: has several rows for a subject, so the runs need their visits. Give "
                "{subject: {session: runs}}, or a list with an entry for each row."
            )
    return _design_by_ids(entries, table, (_ROW_IDS, session_column), model, notices, may_pool=True)


def _design_of_list(
    entries: list[Unit], table: Table, session_column: str | None, model: ModelSpec, notices: list[str]
) -> UnitsAndDesign:
    """Return the subjects or visits and the design, for a list of runs with one entry per row of the covariates."""
    matched = MatchedTable(table, {}, session_column, lists_runs=True)
    for entry, row in zip(entries, table.rows, strict=True):
        matched.rows.setdefault(entry.label, []).append(row)
    if len(matched.rows) == len(entries):
        return _design_of_entries(entries, matched, model, notices)
    uses = Counter((entry.label, run.identity) for entry in entries for run in runs_of([entry]))
    if twice := sorted({f"sub-{label}" for (label, _), number in uses.items() if number > 1}):
        raise InputError(
            f"{table.path}: has the same visit twice, with the same run, for {comma_list(twice)}. Keep one row."
        )
    entries = list(map(_with_session, entries, map(matched.session_of, table.rows)))
    return units_and_design(entries, [matched], model, notices, keep_order=True)


def read_given(
    subjects: Any,
    covariates: Any,
    confounds: Any,
    formula: str | None,
    adjust_for: str | None,
    site: str | None = None,
) -> tuple[list[Unit], Design, list[str]]:
    """Pair the runs, covariates and confounds that were passed to the estimator, and build their design.

    Return the subjects or visits in the order given, the design, and notices. If `formula` is None, all columns of
    the covariates except ids are used.
    """
    frame = as_frame(covariates)
    table = frame_table(frame)
    id_column = _find(table.columns, ID_COLUMNS)
    session_column = _find(table.columns, (SESSION, *SESSION_COLUMNS))
    if session_column and isinstance(_as_dict(subjects), Mapping) and not isinstance(confounds, list | tuple):
        subjects = _as_dict(subjects)
        confounds = _as_dict(confounds)
    keys = list(_by_label(subjects)) if isinstance(subjects, Mapping) else []
    are_visit_keys = bool(keys) and all(Unit.from_label(key).session for key in keys)
    whole = formula and whole_formula(formula, adjust_for, site)
    if id_column and not are_visit_keys and _is_covariate(table, id_column, whole, bool(session_column)):
        id_column = None

    notices: list[str] = []
    if covariates is None:
        # A key such as "01_ses-pre" stays a row of the design. Sessions that are given as (subject, session) pairs
        # or as nested dicts may be pooled, so their rows are identified by the subject alone.
        are_pairs = are_visit_keys and not any(
            isinstance(key, str) and _label(key) in keys for key in subjects
        )
        ids = list(dict.fromkeys(Unit.from_label(key).subject for key in keys)) if are_pairs else keys
    else:
        ids = _row_ids(frame, table, id_column, keys, notices)
    entries = _entries(subjects, confounds, ids or [str(number) for number in range(1, len(frame) + 1)])
    has_visits = are_visit_keys and not set(keys) & set(ids)
    has_visits |= bool(session_column) and (_repeats(ids) or _are_visits(ids))
    formula = formula or _default_formula(table, session_column, has_visits, site)
    model = ModelSpec(formula, adjust_for, site=site)
    with_ids = _with_ids(table, ids or [entry.label for entry in entries])
    if keys:
        return *_design_of_dict(entries, with_ids, session_column, model, notices), notices

    visits = [Unit.from_label(entry.label, entry.runs) for entry in entries]
    if _repeats(ids) and session_column:
        sessions = (bare_id(text, "ses") for text in table.texts(session_column))
        visits = [
            replace(visit, session=own or visit.session) for visit, own in zip(visits, sessions, strict=True)
        ]
    notices += _order_notices(visits, ids, table, subjects=subjects, confounds=confounds)
    if _repeats(ids) and id_column != _ID and not session_column:
        notices.append(
            f"Rows with the same {id_column or 'index'} are treated as one subject. If they are not, name the "
            f"subjects in {_ID}."
        )
    return *_design_of_list(entries, with_ids, session_column, model, notices), notices
