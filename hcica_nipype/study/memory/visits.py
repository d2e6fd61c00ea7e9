"""The estimator's input where subjects have several visits, and its design."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from hcica_nipype.design.coding import build_design
from hcica_nipype.design.design import Design
from hcica_nipype.design.formula import Formula, parse_formula, whole_formula
from hcica_nipype.design.units import SESSION, split_unit, visit_label
from hcica_nipype.design.visits import changing_within, family_notices, is_family_column
from hcica_nipype.design.words import fold, listing
from hcica_nipype.errors import InputError
from hcica_nipype.model.questions import check_blocks, list_questions
from hcica_nipype.study.covariates import is_same_session
from hcica_nipype.study.memory.runs import IN_ORDER, GivenRun, by_subject
from hcica_nipype.study.pairing import check_own_sessions
from hcica_nipype.study.visits import (
    independent_twice,
    is_one_to_one,
    rare_change_notices,
    repeats_subjects,
    with_label_blocks,
)
from hcica_nipype.tables.ids import ID_COLUMNS, SESSION_COLUMNS, bare_id, named_subject

_ID = "participant_id"
Runs = dict[str, list[GivenRun]]


def _label(subject: object, session: object) -> str:
    return visit_label(str(subject).removeprefix("sub-"), bare_id(str(session), "ses"))


def by_visit(given: Any) -> Any:
    """A dict by the visits' labels, from one by (subject, session) or one of dicts. Anything else stays."""
    if not isinstance(given, Mapping):
        return given
    pairs: list[tuple[Any, Any]] = []
    for key, value in given.items():
        if isinstance(value, Mapping):
            pairs += [(_label(key, session), runs) for session, runs in value.items()]
        else:
            pairs.append((_label(*key) if isinstance(key, tuple) and len(key) == 2 else key, value))
    if twice := [f"sub-{label}" for label, count in Counter(key for key, _ in pairs).items() if count > 1]:
        raise InputError(
            f"Two keys name the same visit: {listing(twice)}. Give one, with a list of its runs."
        )
    return dict(pairs)


def _find(names: Iterable[Hashable], wanted: Sequence[str]) -> Any:
    """The name that is first among the `wanted`, in any case and punctuation; else None."""

    def plain(name: Hashable) -> str:
        return re.sub(r"[\W_]", "", fold(str(name)))

    given = list(names)
    found = (
        name for word in wanted for name in ([word] if word in given else given) if plain(name) == plain(word)
    )
    return next(found, None)


def _session_column(names: Iterable[Hashable]) -> Any:
    return _find(names, (SESSION, *SESSION_COLUMNS))


def _with_ids(covariates: Any, *, is_index_an_id: bool) -> pd.DataFrame | None:
    """With `_ID` as a column, from an id column or the index. None if the rows name nobody."""
    if not isinstance(covariates, pd.DataFrame | Mapping):
        return None
    table = pd.DataFrame(covariates)
    index = table.index
    levels = [_find(index.names, ID_COLUMNS), _session_column(index.names)]
    table = table.reset_index(drop=True)
    table = table.assign(
        **{name: index.get_level_values(name) for name in levels if name and name not in table}
    )
    column = _find(table.columns, ID_COLUMNS)
    is_text = all(isinstance(name, str) for name in index) and not any(levels)
    if is_text and _session_column(table) is None and _ID not in table and repeats_subjects(list(index)):
        return table.assign(**{_ID: index})
    if column is not None:
        return table.assign(**{_ID: dict(table.items())[column]})
    return table.assign(**{_ID: index}) if is_text or (is_index_an_id and index.nlevels == 1) else None


def _parsed(table: pd.DataFrame, formula: str) -> tuple[Formula, dict[str, Any]]:
    """The formula, and the table's own name for each of its columns."""
    named = {str(name).strip(): name for name in table}
    parsed = parse_formula(formula, list(named))
    return parsed, {name: named[name] for name in parsed.columns}


def _copies(table: pd.DataFrame, column: str) -> list[Any]:
    """The columns that group the rows as `column` does."""
    values = list(map(str, table[column]))
    return [name for name, own in table.items() if is_one_to_one(list(map(str, own)), values)]


def _models_subjects(table: pd.DataFrame, formula: str | None) -> bool:
    """Whether a formula gives each subject a mean of its own, or names its blocks where there are no sessions."""
    ids = list(table[_ID])
    columns = dict(table.items())
    copies = [name for name in _copies(table, _ID) if name != _ID]
    factors = [name for name in copies if not pd.api.types.is_numeric_dtype(columns[name])]
    if formula is None:
        others = (name for name in table if name not in (_ID, *copies))
        return bool(factors) and all(changing_within(list(map(str, columns[name])), ids) for name in others)
    sessions = [] if SESSION in table or _session_column(table) is None else [SESSION]
    parsed, used = _parsed(table.assign(**dict.fromkeys(sessions, "")), formula)
    means = [
        name
        for name in parsed.covariates
        if used.get(name) in (copies if name in parsed.factors else factors)
    ]
    blocks = [name for name in parsed.clusters if used[name] in copies]
    return bool(means) or (bool(blocks) and _session_column(table) is None)


def _long_table(subjects: Any, covariates: Any, formula: str | None) -> pd.DataFrame | None:
    """With a row for each visit, or more, and `_ID` as a column. None if each row is a unit as it stands."""
    keys = list(by_visit(subjects)) if isinstance(subjects, Mapping) else []
    has_visit_keys = bool(keys) and keys != list(subjects)
    if covariates is None and has_visit_keys:
        covariates = {_ID: list(dict.fromkeys(split_unit(str(key))[0] for key in keys))}
    table = _with_ids(covariates, is_index_an_id=has_visit_keys)
    if table is None or repeats_subjects(list(map(str, table[_ID]))):
        return None
    if not has_visit_keys and not table[_ID].dropna().duplicated().any():
        return None
    given = pd.DataFrame(covariates)
    is_id_given = _ID in (*given.columns, *given.index.names)
    if not (has_visit_keys or is_id_given) and _models_subjects(table, formula):
        return None
    if (column := _session_column(table)) is not None:
        return table.assign(**{SESSION: table[column]})
    if has_visit_keys and table[_ID].is_unique:
        visits = pd.DataFrame([split_unit(str(key)) for key in keys], columns=[_ID, SESSION])
        return table.assign(**{_ID: table[_ID].astype(str).str.removeprefix("sub-")}).merge(visits)
    if any(split_unit(str(key))[1] for key in keys):
        raise InputError(
            "The keys of the runs name sessions, but the covariates have several rows for a subject and no session "
            "column. Name the column of the visits session."
        )
    return table


def _visit_labels(table: pd.DataFrame) -> list[str]:
    sessions = (
        table[SESSION] if SESSION in table else table.groupby(_ID, observed=True, dropna=False).cumcount() + 1
    )
    if sessions.isna().any() or table[_ID].isna().any():
        raise InputError("A row of the covariates has no participant_id or no session. Fill them in.")
    labels = list(map(_label, table[_ID], sessions))
    if twice := [f"sub-{label}" for label, count in Counter(labels).items() if count > 1]:
        raise InputError(
            f"The covariates have the same visit twice: {listing(twice)}. Give one row for each visit, with a list "
            "of its runs."
        )
    return labels


def _default_formula(table: pd.DataFrame) -> str:
    """Every column but those that name the rows, of which the session is used once."""
    left_out = {name for name in _copies(table, _ID) if _find([name], ID_COLUMNS)}
    if SESSION in table:
        sessions = (name for name in _copies(table, SESSION) if _session_column([name]))
        left_out |= {*SESSION_COLUMNS, *sessions} - {SESSION}
    return " + ".join(f"`{name}`" for name in table if name not in left_out) or "1"


def _keyed(given: Any) -> Any:
    """A pandas column indexed by subject and session is matched by these, as a dict is."""
    if isinstance(given, pd.Series):
        levels = [_find(given.index.names, ID_COLUMNS), _session_column(given.index.names)]
        if all(levels) and given.index.nlevels == len(levels) and given.index.is_unique:
            return given.reorder_levels(levels).to_dict()
    return given


def _paired(subjects: Any, table: pd.DataFrame, confounds: Any) -> tuple[Runs, pd.DataFrame, list[str]]:
    """Each visit's runs by its label, the rows in the same order, and notices."""
    labels = _visit_labels(table)
    if SESSION in table and isinstance(_keyed(subjects), Mapping) and not isinstance(confounds, list | tuple):
        subjects = _keyed(subjects)
        confounds = _keyed(confounds)
    if isinstance(subjects, Mapping):
        subjects = by_visit(subjects)
        if plain := [key for key in subjects if not split_unit(str(key))[1]]:
            raise InputError(
                f"The covariates have several rows for a subject, so the runs of {listing(plain, 3)} need their "
                "visits. Give {subject: {session: runs}}, or a list with an entry for each row."
            )
    runs, rows, notices = by_subject(subjects, table.assign(**{_ID: labels}), by_visit(confounds))
    if not isinstance(subjects, Mapping):
        check_own_sessions(list(runs), [[run.file_name for run in own] for own in runs.values()], IN_ORDER)
    return runs, rows.assign(**{_ID: [split_unit(label)[0] for label in runs]}), notices


def _pooled(runs: Runs, table: pd.DataFrame) -> tuple[Runs, pd.DataFrame]:
    pooled: Runs = defaultdict(list)
    for label, own in runs.items():
        pooled[split_unit(label)[0]] += own
    return dict(pooled), table.drop_duplicates(_ID)


def _check_session_column(table: pd.DataFrame, labels: Sequence[str], formula: str) -> None:
    """Where the ids are visits' labels, the formula's session is theirs."""
    column = next((name for name in table if fold(str(name)) == SESSION), None)
    if column is None or column not in _parsed(table, formula)[1].values():
        return
    for label, value in zip(labels, table[column], strict=True):
        if not is_same_session(str(value), split_unit(label)[1]):
            raise InputError(
                f"The covariates' {column} is {value!r} for sub-{label}, and in a formula session means the visit. "
                "Rename the column, for example to condition, and write that in the formula."
            )


def _of_rows(
    subjects: Any, covariates: Any, confounds: Any, formula: str | None, adjust_for: str | None
) -> tuple[Runs, pd.DataFrame, Design, list[str]]:
    """Each row is a unit: a subject, or a visit if its id is a label such as ``01_ses-pre``."""
    with_ids = _with_ids(covariates, is_index_an_id=False)
    if with_ids is not None and repeats_subjects(list(map(str, with_ids[_ID]))):
        subjects = by_visit(subjects)
        covariates = with_ids
        confounds = by_visit(confounds)
    runs, table, notices = by_subject(subjects, covariates, confounds)
    terms = formula or " + ".join(f"`{name}`" for name in table if name != _ID) or "1"

    def build(has_visits: bool) -> Design:
        if not has_visits:
            return build_design(table, terms, list(runs), adjust_for)
        own = formula or _default_formula(table.assign(**{_ID: list(runs)}))
        _check_session_column(table, list(runs), whole_formula(own, adjust_for))
        return build_design(table, own, list(runs), adjust_for, has_visits=True)

    return runs, table, with_label_blocks(build, list(runs)), notices


def _of_long_table(
    subjects: Any, long: pd.DataFrame, confounds: Any, formula: str | None, adjust_for: str | None
) -> tuple[Runs, pd.DataFrame, Design, list[str]]:
    """Each row is a visit. They are pooled unless the formula has something that changes within a subject."""
    column = _find((name for name in _copies(long, _ID) if name != _ID), ID_COLUMNS)
    named_twice = InputError(
        "A subject is named twice. Give one row for each subject, or a session column."
        + (f" If {column} does not name the subjects, rename it." if column else "")
    )
    if SESSION not in long and not formula:
        raise named_twice
    runs, table, notices = _paired(subjects, long, confounds)
    formula = formula or _default_formula(table)
    used = _parsed(table, whole_formula(formula, adjust_for))[1]
    by_id = table.groupby(_ID)
    counts = {name: by_id[own].nunique(dropna=False) for name, own in used.items()}
    changes = {name: list(count.index[count > 1]) for name, count in counts.items() if count.max() > 1}
    has_visits = SESSION in used or bool(changes)
    if SESSION not in table and not has_visits:
        raise named_twice
    if SESSION not in table:
        notices.append(
            f"There is no session column, so each row is a visit. They differ in {listing(changes)}."
        )
    notices += rare_change_notices(changes, int((by_id.size() > 1).sum()))
    if not has_visits:
        runs, table = _pooled(runs, table)
        notices.append(
            "The formula has nothing that changes within a subject, so each one's visits are pooled."
        )
    return runs, table, build_design(table, formula, list(runs), adjust_for, has_visits=has_visits), notices


def _shared_label_notices(runs: Runs, design: Design) -> list[str]:
    owners = [
        (row, subject)
        for row, own in enumerate(runs.values())
        for run in own
        if (subject := named_subject(run.file_name or ""))
    ]
    shared = independent_twice(design, owners)
    if not shared:
        return []
    return [
        f"The files of {listing(f'sub-{label}' for label in shared)} are given as those of several independent "
        "subjects. If they are one subject's visits, the p-values are wrong: give the covariates a participant_id "
        "and a session column."
    ]


def units_and_design(
    subjects: Any, covariates: Any, confounds: Any, formula: str | None, adjust_for: str | None
) -> tuple[Runs, Design, list[str]]:
    """The runs of each subject or of each visit, the design with a row for each, and notices."""
    long = _long_table(subjects, covariates, whole_formula(formula, adjust_for) if formula else None)
    if long is None:
        runs, table, design, notices = _of_rows(subjects, covariates, confounds, formula, adjust_for)
    else:
        runs, table, design, notices = _of_long_table(subjects, long, confounds, formula, adjust_for)
    notices += _shared_label_notices(runs, design)
    families = {
        str(name): [pair for pair in zip(design.subjects, column, strict=True) if not pd.isna(pair[1])]
        for name, column in table.items()
        if is_family_column(str(name))
    }
    found = [*check_blocks(design, list_questions(design, {})), *family_notices(design, families)]
    return runs, replace(design, notices=(*design.notices, *found)), notices
