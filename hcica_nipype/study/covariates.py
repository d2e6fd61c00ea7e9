"""Collect each subject's or visit's covariates from the rows of the study's tables, and build the design."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hcica_nipype.design.coding import build_design
from hcica_nipype.design.design import Design
from hcica_nipype.design.formula import Formula, parse_formula, whole_formula
from hcica_nipype.design.units import SESSION, Unit, pooled
from hcica_nipype.design.values import session_order_of, usual_order
from hcica_nipype.design.words import comma_list, fold, is_number, level_key, matches, number_level
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.model.hypotheses import check_blocks, list_hypotheses
from hcica_nipype.preprocess.confounds import mean_displacement
from hcica_nipype.settings import Questions
from hcica_nipype.study.levels import read_levels
from hcica_nipype.study.scores import group_with, members, score_advice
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
_FEW = 0.25  # if at most this fraction of subjects or rows differs, it may be a typing error


@dataclass(frozen=True)
class MatchedTable:
    """This class holds a covariate table together with the rows that belong to each subject."""

    table: Table
    rows: dict[str, list[Row]]
    """The rows of each subject, by label. The keys are visit labels if the table's ids are."""
    session_column: str | None = None
    lists_runs: bool = False
    """Whether each row names a run, as in a study table. Otherwise a run's rows are found by its session."""
    is_required: bool = False
    """Whether every subject must have a row in this table."""

    def session_of(self, row: Row) -> str:
        """Return the session in a row of the table, without ``ses-``, or an empty string if the row has none."""
        text = self.table.peek(row, self.session_column) if self.session_column else ""
        return "" if text.casefold() in MISSING else bare_id(text, "ses")

    def rows_of(self, unit: Unit) -> list[Row]:
        """Return the rows of the table that describe a subject or a visit, matching sessions if the table has them."""
        rows = self.rows.get(unit.label) or self.rows.get(unit.subject, [])
        if self.lists_runs:
            return [row for row in rows if not unit.runs or any(run.line == row.line for run in unit.runs)]
        names = list(map(self.session_of, rows))
        sessions = unit.run_sessions
        if not (sessions and all(sessions) and any(names)):
            return rows
        # Sessions 1 and 01 may both exist, so an exact match comes first. Without one, case and leading zeros are
        # ignored. If that fails too, punctuation is ignored, so that "follow-up" matches ses-followup.
        inexact = {loose(session) for session in sessions - set(names)}
        unmatched = {session.casefold() for session in sessions if loose(session) not in map(loose, names)}
        return [
            row
            for row, name in zip(rows, names, strict=True)
            if name in sessions or loose(name) in inexact or as_label(name).casefold() in unmatched
        ]

    def describes(self, unit: Unit, column: str) -> bool:
        """Return whether the table has this column, and has any row for this subject or visit."""
        has_rows = unit.label in self.rows or unit.subject in self.rows
        return has_rows and bool(matches(column, self.table.columns))

    def cells(self, unit: Unit, column: str) -> list[Cell]:
        """Return a subject's or visit's cells in one column, one per row. The list is empty if the table has none."""
        rows = self.rows_of(unit) if self.describes(unit, column) else []
        return [self.table.cell(row, column) for row in rows]

    def session_cells(self, units: Iterable[Unit]) -> list[Cell]:
        """Return the cells of the session column that are filled in, for the rows of these subjects or visits."""
        column = self.session_column or ""
        rows = [row for unit in units for row in self.rows_of(unit) if self.session_of(row)]
        return [Cell(self.table.peek(row, column), self.table.path, row.line, column) for row in rows]


@dataclass(frozen=True)
class ModelSpec:
    """This class holds what the user asked for: the formula, the nuisance terms, the contrasts and the subgroups."""

    formula: str
    adjust_for: str | None = None
    drop_missing: bool = False
    questions: Questions = field(default_factory=Questions)
    site: str | None = None

    @property
    def whole(self) -> str:
        """Return the formula with the nuisance terms of `adjust_for` and `site` appended."""
        return whole_formula(self.formula, self.adjust_for, self.site)


def are_few(count: int, total: int) -> bool:
    """Return whether `count` is above zero but at most a quarter of `total`, which suggests a typing error."""
    return 0 < count <= _FEW * total


def session_label(text: str) -> str:
    """Turn a session as a table writes it into a BIDS label: ``ses-Follow-up`` becomes ``Followup``."""
    return as_label(bare_id(text, "ses"))


def check_sessions_apart(cells: Iterable[Cell], *, signs: bool = True) -> None:
    """Refuse different sessions that would get the same BIDS label, as ``1.5`` and ``15`` would.

    Sessions count as different if their numbers differ. With `signs`, they also do if they differ in a sign or a
    symbol, as ``-1`` and ``1`` or ``drug+`` and ``drug-`` do.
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
                f"ses-{as_label(name)}. Spell them alike if they are one session. Otherwise give them different "
                "letters or digits."
            )
    if clashes:
        raise InputError(*clashes.values())


def match_participants(
    table: Table,
    units: Sequence[Unit],
    labels: Collection[str],
    notices: list[str],
    key_columns: tuple[str, str | None] | None = None,
) -> MatchedTable:
    """Match the rows of a participants table with subjects, by the ids in the table.

    `labels` are those of all subjects that have runs, whether selected or not. `key_columns` names the id column and
    the session column. By default they are found by their usual names. Inexact matches and unused rows add to
    `notices`.
    """
    column, session_column = key_columns or (table.find(*ID_COLUMNS), table.find(*SESSION_COLUMNS))
    assert column is not None  # `read_table` recognised the header by this column
    # An id may also be the file name of an image, provided that only one subject has a file of that name.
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
    return without_unused_subjects(MatchedTable(table, rows, session_column, is_required=True), units)


def without_unused_subjects(matched_table: MatchedTable, units: Sequence[Unit]) -> MatchedTable:
    """Remove from a matched table the subjects who have no row for any of the sessions that are analysed."""
    described = {key for unit in units if matched_table.rows_of(unit) for key in (unit.label, unit.subject)}
    rows = {key: rows for key, rows in matched_table.rows.items() if key in described}
    return replace(matched_table, rows=rows)


def _row_id(text: str, images: dict[str, str], labels: Collection[str]) -> str:
    """Return the subject label that a table's id cell stands for.

    The cell may hold an id, or the name of an image file, as in the covariate files of the HINT toolbox. `images`
    maps file names without extensions to subject labels.
    """
    if text.removeprefix("sub-") in labels:
        return text.removeprefix("sub-")
    if IMAGE_SUFFIX.search(text):
        stem = IMAGE_SUFFIX.sub("", text).replace("\\", "/").rpartition("/")[2]
        return images.get(stem) or named_subject(text) or stem
    name = bare_id(text)
    # Punctuation is ignored only in ids that begin with a letter: P_01 matches P01, but 1.5 must not match 15.
    is_word = name not in labels and name[:1].isalpha() and name.isascii()
    return as_label(name) if is_word and as_label(name) in labels else name


def unmatched_row_notices(matched: MatchedTable, subjects: Iterable[Unit]) -> Iterator[str]:
    """Yield a notice about sessions that seem to be spelt differently in a table than in the file names.

    It names the rows that match no run, for subjects who also have a run that matches no row.
    """
    if not matched.session_column or matched.lists_runs:
        return
    rows = []
    for subject in subjects:
        if not all(matched.rows_of(Unit(subject.subject, (run,))) for run in subject.runs):
            used = matched.rows_of(subject)
            rows += [row for row in matched.rows.get(subject.subject, []) if row not in used]
    if sessions := dict.fromkeys(repr(matched.table.peek(row, matched.session_column)) for row in rows):
        yield (
            f"{matched.table.path}: the sessions on lines {comma_list(row.line for row in rows)} "
            f"({comma_list(sessions, 3)}) match no run and are left out, while runs of these subjects have no row. "
            "Spell each session as its runs do."
        )


def motion_table(units: Sequence[Unit], problems: Problems) -> MatchedTable:
    """Compute the covariate ``mean_fd`` from the confounds, and return it as a table with a row per subject or visit.

    It is the mean framewise displacement of the runs, weighted by their lengths. A run that lacks it adds to
    `problems`.
    """
    rows = {}
    for line, unit in enumerate(units, 2):
        with problems.collect():
            known = [run.motion or mean_displacement(run) for run in unit.runs]
            if None in known:
                raise InputError(
                    f"{unit.runs[known.index(None)].bold}: has no confounds with framewise_displacement, from which "
                    f"{MEAN_FD} is computed. Supply them, or give {MEAN_FD} as a column of the table."
                )
            means, lengths = zip(*filter(None, known), strict=True)
            rows[unit.label] = [Row(line, (f"{np.average(means, weights=lengths):.12f}",))]
    return MatchedTable(Table(Path("the confounds"), (MEAN_FD,), (), ""), rows)


def formula_of(formula: str, tables: Sequence[MatchedTable], *, has_sessions: bool = False) -> Formula:
    """Parse a formula against the columns of the study's tables. With `has_sessions`, it may also use ``session``."""
    columns = all_columns(tables)
    if has_sessions:
        columns = [*(name for name in columns if fold(name) != SESSION), SESSION]
    try:
        return parse_formula(formula, columns)
    except InputError as error:
        raise _with_table_name(error, tables) from None


def study_design(
    model: ModelSpec, units: Sequence[Unit], tables: Sequence[MatchedTable], notices: list[str]
) -> Design:
    """Build the design matrix of the given subjects or visits from the covariate tables.

    Each value comes from the first table that has its column and its subject. A missing value is an error, unless
    ``model.drop_missing`` is set, in which case that subject or visit is left out of the design.
    """
    found = _Covariates(model, units, tables, notices)
    formula = found.formula
    lacking = found.check_missing()
    dropped = {label for labels in lacking.values() for label in labels}
    kept = [unit for unit in units if unit.label not in dropped]
    labels = [unit.label for unit in kept]
    categoricals = {name: series for matched in tables for name, series in matched.table.categoricals.items()}
    questions = [*model.questions.contrasts.values(), *model.questions.subgroups.values()]
    table: dict[str, Any] = {}
    sidecar_factors = []  # a notice for each numeric column that a sidecar makes a factor
    for name, known in found.known.items():
        with found.problems.collect():
            used = {label: known[label] for label in known if not (model.drop_missing and label in dropped)}
            has_levels, level_notices = read_levels(name, [*chain(*used.values())], formula, questions)
            notices += level_notices
            read = values_of(used, factor=formula.is_categorical(name) or has_levels or name in categoricals)
            if changing := [label for label in labels if len(set(read.get(label, ()))) > 1]:
                raise _conflicting_values_error(changing, used[changing[0]], tables, found.has_visits)
            # Only a score of one group can lack values, and it holds numbers, so it has no levels to spell or order.
            table[name] = [read[label][0] if label in read else None for label in labels]
            cells = [used[label][0] for label in labels if label in used]
            if has_levels:
                sidecar_factors.append(level_notices[-1])
                order = usual_order(filter(None, table[name]))
                table[name] = pd.Categorical(table[name], order, ordered=True)
            elif name in categoricals and name not in formula.scores:
                # A DataFrame's categorical column is passed on as it is, to keep the order of its levels.
                table[name] = categoricals[name].iloc[[cell.line for cell in cells]]
            elif len(cells) == len(labels) and not any(matched.table.is_file for matched in tables):
                table[name] = _as_spelt(table[name], cells)
    found.problems.raise_any()

    notices += _encoding_notices(tables, [*table, *chain(*table.values())])
    losses = found.lost_levels(lacking)
    notices += losses
    if SESSION in found.texts and found.has_visits:
        table[SESSION] = _session_factor(kept, tables)
    try:
        design = build_design(
            table, model.formula, labels, model.adjust_for, has_visits=found.has_visits, site=model.site
        )
        block_notices = check_blocks(design, list_hypotheses(design, {}))
    except InputError as error:
        # The cause may be what was dropped, or a numeric column that the user did not expect to be a factor.
        if dropped and not losses:
            losses = [
                f"Dropping for missing {comma_list(lacking)} leaves {len(kept)} of the {len(units)} rows."
            ]
        raise InputError(*losses, *_with_table_name(error, tables).problems, *sidecar_factors) from None
    return replace(design, notices=(*design.notices, *block_notices))


class _Covariates:
    """The table cells that a formula needs for some subjects or visits, with the problems that were found in them.

    `cells` has them all, by column and then by label. `known` has those of the labels that lack no value in a column,
    and `texts` the first text of each of these.
    """

    def __init__(
        self, model: ModelSpec, units: Sequence[Unit], tables: Sequence[MatchedTable], notices: list[str]
    ) -> None:
        self.drop_missing = model.drop_missing
        self.units = units
        self.tables = tables
        self.notices = notices
        self.problems = Problems()
        self.has_visits = any(unit.session for unit in units)
        self.noun = "visit" if self.has_visits else "subject"
        self.formula = formula_of(model.whole, tables, has_sessions=self.has_visits)
        self.cells: dict[str, dict[str, list[Cell]]] = {}
        self.known: dict[str, dict[str, list[Cell]]] = {}
        self.texts: dict[str, dict[str, str]] = {}
        if self.has_visits:
            _check_sessions(units, tables, is_named=SESSION in self.formula.columns)
        for name in self.formula.columns:
            if self.has_visits and name == SESSION:  # it comes from the visits' labels
                sessions = zip(units, _session_factor(units, tables), strict=True)
                self.texts[name] = {unit.label: str(session) for unit, session in sessions}
                continue
            self.cells[name] = cells = self._column_cells(name)
            filled = without_missing(cells)
            self.known[name] = {label: own for label, own in cells.items() if own and own == filled[label]}
            self.texts[name] = {label: own[0].text for label, own in self.known[name].items()}

    def _column_cells(self, column: str) -> dict[str, list[Cell]]:
        """Return each subject's or visit's cells in one column, taken from the first table that has them.

        A notice is added if tables disagree, or if the values come partly from ``sessions.tsv`` and partly from
        another table.
        """
        cells: dict[str, list[Cell]] = {}
        overruled = []
        repeated = []
        for unit in self.units:
            with self.problems.collect():
                # If a subject's sessions.tsv lacks this visit, the value is missing. No other table fills it in.
                candidates = [one.cells(unit, column) for one in self.tables if one.describes(unit, column)]
                cells[unit.label] = candidates[0] if candidates else []
                candidates = [found for found in candidates if found and cells[unit.label]]
                if len({frozenset(cell.text for cell in found) for found in candidates}) > 1:
                    overruled.append(f"{candidates[0][0].path} overrules {candidates[-1][0].path}")
                elif len(candidates) > 1 and column not in ID_COLUMNS:
                    repeated.append(f"{candidates[0][0].path} and {candidates[-1][0].path}")
        if overruled:
            self.notices.append(
                f"Two tables differ on {column} for {len(overruled)} {self.noun}(s): {overruled[0]}. Rename one column "
                "to use both."
            )
        elif repeated and self.has_visits:
            self.notices.append(f"{column} is in two tables, which agree: {repeated[0]}.")
        paths = {own[0].path.name.endswith("_sessions.tsv"): own[0].path for own in cells.values() if own}
        if len(paths) > 1:
            self.notices.append(
                f"{column} comes from both {paths[False]} and {paths[True]}. Check that both use the same units of "
                "measurement."
            )
        return cells

    def check_missing(self) -> dict[str, set[str]]:
        """Report the missing values, and return the labels that lack a value for each column that has any.

        They give notices if they are to be dropped, and problems otherwise. A score that only one group has is not
        missing in the other groups.
        """
        scores = self.formula.scores
        incomplete = {}
        for column, cells in self.cells.items():
            lacking = cells.keys() - self.known[column].keys()
            if column in scores:
                lacking &= members(scores[column], self.texts)
            if not lacking:
                continue
            incomplete[column] = lacking
            missing = {label: own for label, own in cells.items() if label in lacking}
            description = _describe_missing(column, missing, self.tables)
            group = None if column in scores else group_with(column, self.texts)
            advice = f" {score_advice(column, group)}" if group else ""
            if group and self.known[column].keys() <= members(group, self.texts):
                # Dropping the others would be no remedy, because the factor would be left with one level.
                self.problems.add(
                    f"{description}{advice} Or take {group.factor} out, and pass --drop-missing to leave them out."
                )
            elif self.drop_missing:
                self.notices.append(f"{description} They are dropped.{advice}")
            else:
                if not all(missing.values()):
                    # A whole row is absent, perhaps because the table spells the session differently.
                    hints = chain(*(unmatched_row_notices(one, pooled(self.units)) for one in self.tables))
                    description = f"{description} {next(hints, '')}".strip()
                remedy = "Fill in the values"
                if column in self.formula.clusters:
                    remedy += " (a subject without relatives needs a value of its own)"
                self.problems.add(
                    f"{description} {remedy}, or pass --drop-missing to leave these {self.noun}s out.{advice}"
                )
        return incomplete

    def lost_levels(self, lacking: Mapping[str, set[str]]) -> list[str]:
        """Return a sentence for each factor that loses a whole level when the labels in `lacking` are dropped.

        A column of two numbers counts as a factor.
        """
        sentences = []
        dropped = set(chain(*lacking.values()))
        for name in self.formula.covariate_columns:
            levels = {label: level_key(text) for label, text in self.texts[name].items()}
            kept = {level for label, level in levels.items() if label not in dropped}
            lost = {label: self.texts[name][label] for label, level in levels.items() if level not in kept}
            is_slope = all(map(is_number, levels.values())) and len(set(levels.values())) > 2
            if lost and (self.formula.is_categorical(name) or name == SESSION or not is_slope):
                causes = comma_list(column for column, labels in lacking.items() if labels & lost.keys())
                sentences.append(
                    f"Dropping for missing {causes} leaves nobody whose {name} is "
                    f"{comma_list(usual_order(lost.values()))}. Fill in the values, or take {causes} out of the model."
                )
        return sentences


def _as_spelt(values: list[float | str], cells: Sequence[Cell]) -> list[float | str]:
    """Restore the original spelling of a DataFrame's numeric factor levels, such as "01" in place of "1".

    Effects are named after the levels, and the caller's code expects its own spelling. Nothing is restored if one
    level has several spellings.
    """
    spellings = {(value, cell.text) for value, cell in zip(values, cells, strict=True)}
    if len(spellings) > len(set(values)):
        return values
    return [
        cell.text if isinstance(value, str) and is_number(value) else value
        for value, cell in zip(values, cells, strict=True)
    ]


def without_missing(cells: Mapping[str, list[Cell]]) -> dict[str, list[Cell]]:
    """Remove the cells that mark a missing value, such as ``n/a``, from one column's cells, grouped by subject.

    A ``-`` normally is such a mark, but it is a factor level if the column also contains ``+``.
    """
    has_signs = any(cell.text == "+" for cell in chain(*cells.values()))
    return {
        label: [cell for cell in own if not cell.missing or (has_signs and cell.text == "-")]
        for label, own in cells.items()
    }


def _check_sessions(units: Sequence[Unit], tables: Sequence[MatchedTable], *, is_named: bool) -> None:
    """Refuse tables in which different sessions would get the same label, or ``session`` has another meaning.

    The second check is made only if the formula uses ``session`` (`is_named`). A column of that name must then agree
    with each visit's session label.
    """
    for matched in tables:
        if matched.table.is_file:  # a DataFrame's sessions keep their signs, so they cannot clash
            check_sessions_apart(matched.session_cells(units))
        if not is_named:
            continue
        for unit in units:
            for cell in matched.cells(unit, SESSION):
                if not cell.missing and loose(session_label(cell.text)) != loose(session_label(unit.session)):
                    raise InputError(
                        f"{cell.place}: {cell.text!r} is not the session of sub-{unit.label}, and in a formula session "
                        "means the visit. Rename the column, for example to condition, and write that in the formula."
                    )


def _session_factor(visits: Sequence[Unit], tables: Sequence[MatchedTable]) -> pd.Series:
    """Return the session of each visit as an ordered pandas Categorical, for the factor ``session``.

    A categorical session column of a DataFrame keeps its order. A numeric session in a study table, such as -1 or
    1.5, keeps the sign and decimal point that its BIDS label lacks.
    """
    numbers = {}
    for matched in tables:
        ordered = matched.table.categoricals.get(matched.session_column or "")
        if ordered is not None:
            rows_by_visit = [matched.rows_of(visit) for visit in visits]
            if all(rows_by_visit):
                return ordered.iloc[[rows[0].line for rows in rows_by_visit]]
        if not matched.lists_runs:
            continue
        for visit in visits:
            for row in matched.rows_of(visit):
                text = matched.session_of(row).replace(",", ".").replace("−", "-")
                if is_number(text) and text != as_label(text):
                    numbers[visit.session] = number_level(float(text))
    levels = [numbers.get(visit.session, visit.session) for visit in visits]
    return pd.Series(pd.Categorical(levels, session_order_of(levels), ordered=True))


def _encoding_notices(tables: Sequence[MatchedTable], used: Sequence[object]) -> list[str]:
    """Return a notice for each table whose encoding was guessed, if a name or value in `used` is not ASCII."""
    words = list(dict.fromkeys(text for text in used if isinstance(text, str) and not text.isascii()))
    return [
        f"{matched.table.path} is not UTF-8, so it was read as Excel's Western code page ({LEGACY_ENCODING}), which "
        f"gives {comma_list(words, 3)}. If that is wrong, save it as CSV UTF-8 or xlsx."
        for matched in tables
        if words and matched.table.is_legacy
    ]


def _with_table_name(error: InputError, tables: Sequence[MatchedTable]) -> InputError:
    """Return the error with the main covariate table's path before each problem, and advice on a bad encoding."""
    place = f"{_main_table(tables)}: " if tables else ""
    problems = []
    for problem in error.problems:
        if UNDECODED in problem:
            problem += " The header is not UTF-8: save the file as CSV UTF-8 or xlsx."
        problems.append(place + problem)
    return InputError(*problems)


def _main_table(tables: Sequence[MatchedTable]) -> Path:
    """Return the path of the covariate table that describes the most subjects."""
    return max(tables, key=lambda matched: len(matched.rows)).table.path


def all_columns(tables: Sequence[MatchedTable]) -> list[str]:
    """Return the column names of all covariate tables. A name that several tables have is listed for only one."""
    columns: list[str] = []
    for matched in reversed(tables):
        seen = set(map(fold, columns))
        columns += [name for name in matched.table.columns if name and fold(name) not in seen]
    return columns


def _describe_missing(column: str, missing: Mapping[str, list[Cell]], tables: Sequence[MatchedTable]) -> str:
    """Return a sentence that names the table, the column, and the subjects or visits whose value is `missing`."""
    empty = {label: cell for label, cells in missing.items() for cell in cells[::-1] if cell.missing}
    places = {label: f" (line {cell.line}: {cell.text!r})" for label, cell in empty.items()}
    names = comma_list((f"sub-{label}{places.get(label, '')}" for label in missing), 12)
    path = next((cell.path for cell in empty.values()), _main_table(tables))
    return f"{path}: {column} is missing for {names}."


def values_of(cells: Mapping[str, list[Cell]], *, factor: bool) -> dict[str, list[float | str]]:
    """Convert one column's cells, grouped by subject or visit, to numbers or factor levels in the same grouping."""
    read: Iterator[float | str] = iter(read_covariate([*chain(*cells.values())], factor=factor))
    return {label: [next(read) for _ in unit_cells] for label, unit_cells in cells.items()}


def _conflicting_values_error(
    labels: Sequence[str], cells: Sequence[Cell], tables: Sequence[MatchedTable], has_visits: bool
) -> InputError:
    """Return the error for subjects or visits that have two different values of one covariate.

    `labels` names them all, and `cells` are those of the first, which serve as the example.
    """
    example = comma_list({cell.text: f"{cell.text!r} on line {cell.line}" for cell in cells}.values(), 3)
    matched = next(matched for matched in tables if matched.table.path == cells[0].path)
    if not has_visits:
        cause = "These runs have no sessions that tell the rows apart. Keep one value for each subject"
    elif matched.lists_runs or matched.session_column:
        cause = "The same visit is there twice, with two values. Keep one, or give each a session of its own"
    else:
        cause = "The table has no session column. Name the column of the visits session_id, or keep one row per subject"
    return InputError(
        f"{cells[0].path}: {cells[0].column} changes within {comma_list(f'sub-{label}' for label in labels)} "
        f"({example}). {cause}."
    )
