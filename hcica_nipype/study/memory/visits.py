"""The estimator's input where subjects have several visits, and its design."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from hcica_nipype.design.coding import build_design
from hcica_nipype.design.design import Design
from hcica_nipype.design.formula import parse_formula, whole_formula
from hcica_nipype.design.units import SESSION, split_unit, visit_label
from hcica_nipype.design.visits import family_notices, is_family_column
from hcica_nipype.design.words import fold, listing
from hcica_nipype.errors import InputError
from hcica_nipype.model.questions import check_blocks, list_questions
from hcica_nipype.study.memory.runs import IN_ORDER, GivenRun, by_subject
from hcica_nipype.study.pairing import check_own_sessions
from hcica_nipype.tables.ids import SESSION_COLUMNS, bare_id

_ID = "participant_id"
Runs = dict[str, list[GivenRun]]


def _label(subject: object, session: object) -> str:
    return visit_label(str(subject).removeprefix("sub-"), bare_id(str(session), "ses"))


def _by_visit(given: Any) -> Any:
    """A dict by the visits' labels, from one by (subject, session) or one of dicts. Anything else stays."""
    if not isinstance(given, Mapping):
        return given
    flat: dict[Any, Any] = {}
    for key, value in given.items():
        if isinstance(value, Mapping):
            flat |= {_label(key, session): runs for session, runs in value.items()}
        else:
            flat[_label(*key) if isinstance(key, tuple) and len(key) == 2 else key] = value
    return flat


def _long_table(subjects: Any, covariates: Any) -> pd.DataFrame | None:
    """With a row for each visit, or more, and `_ID` as a column. None if the input is one of subjects."""
    keys = list(_by_visit(subjects)) if isinstance(subjects, Mapping) else []
    has_visit_keys = bool(keys) and keys != list(subjects)
    if covariates is None and has_visit_keys:
        covariates = {_ID: list(dict.fromkeys(split_unit(str(key))[0] for key in keys))}
    if not isinstance(covariates, pd.DataFrame | Mapping):
        return None
    table = pd.DataFrame(covariates)
    if _ID not in table and _ID in table.index.names:
        table = table.reset_index()
    elif _ID not in table and all(isinstance(name, str) for name in table.index):
        table = table.rename_axis(_ID).reset_index()
    if _ID not in table or not (has_visit_keys or table[_ID].duplicated().any()):
        return None
    if column := next((name for name in table if fold(str(name)) in SESSION_COLUMNS), None):
        return table if SESSION in table else table.assign(**{SESSION: table[column]})
    if has_visit_keys and table[_ID].is_unique:
        visits = pd.DataFrame([split_unit(str(key)) for key in keys], columns=[_ID, SESSION])
        return table.assign(**{_ID: table[_ID].astype(str).str.removeprefix("sub-")}).merge(visits)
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
    left_out = {_ID, *(SESSION_COLUMNS if SESSION in table else ())} - {SESSION}
    return " + ".join(f"`{name}`" for name in table if name not in left_out) or "1"


def _paired(subjects: Any, table: pd.DataFrame, confounds: Any) -> tuple[Runs, pd.DataFrame, list[str]]:
    """Each visit's runs by its label, the rows in the same order, and notices."""
    labels = _visit_labels(table)
    if isinstance(subjects, Mapping):
        subjects = _by_visit(subjects)
        if plain := [key for key in subjects if not split_unit(str(key))[1]]:
            raise InputError(
                f"The covariates have several rows for a subject, so the runs of {listing(plain, 3)} need their "
                "visits. Give {subject: {session: runs}}, or a list with an entry for each row."
            )
    runs, rows, notices = by_subject(subjects, table.assign(**{_ID: labels}), _by_visit(confounds))
    if not isinstance(subjects, Mapping):
        check_own_sessions(list(runs), [[run.file_name for run in own] for own in runs.values()], IN_ORDER)
    return runs, rows.assign(**{_ID: [split_unit(label)[0] for label in runs]}), notices


def _pooled(runs: Runs, table: pd.DataFrame) -> tuple[Runs, pd.DataFrame]:
    pooled: Runs = defaultdict(list)
    for label, own in runs.items():
        pooled[split_unit(label)[0]] += own
    return dict(pooled), table.drop_duplicates(_ID)


def units_and_design(
    subjects: Any, covariates: Any, confounds: Any, formula: str | None, adjust_for: str | None
) -> tuple[Runs, Design, list[str]]:
    """The runs of each subject or of each visit, the design with a row for each, and notices."""
    long = _long_table(subjects, covariates)
    has_visits = False
    if long is None or (SESSION not in long and not formula):
        runs, table, notices = by_subject(subjects, covariates, confounds)
        formula = formula or " + ".join(f"`{name}`" for name in table if name != _ID) or "1"
    else:
        runs, table, notices = _paired(subjects, long, confounds)
        formula = formula or _default_formula(table)
        named = {str(name).strip(): name for name in table}
        used = [
            named[name] for name in parse_formula(whole_formula(formula, adjust_for), list(named)).columns
        ]
        changing = [name for name in used if table.groupby(_ID)[name].nunique(dropna=False).max() > 1]
        has_visits = SESSION in used or bool(changing)
        if SESSION not in table and not has_visits:
            raise InputError("A subject is named twice. Give one row for each subject, or a session column.")
        if SESSION not in table:
            notices.append(
                f"There is no session column, so each row is a visit. They differ in {listing(changing)}."
            )
        if not has_visits:
            runs, table = _pooled(runs, table)
            notices.append(
                "The formula has nothing that changes within a subject, so each one's visits are pooled."
            )
    design = build_design(table, formula, list(runs), adjust_for, has_visits=has_visits)
    families = {
        str(name): [pair for pair in zip(design.subjects, column, strict=True) if not pd.isna(pair[1])]
        for name, column in table.items()
        if is_family_column(str(name))
    }
    found = [*check_blocks(design, list_questions(design, {})), *family_notices(design, families)]
    return runs, replace(design, notices=(*design.notices, *found)), notices
