"""From a formula and covariates to the columns of a design, with their names."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hcica_nipype.design.design import Design, Part
from hcica_nipype.design.estimability import check_freedom, check_rank, check_scale, design_notices
from hcica_nipype.design.formula import (
    Formula,
    Term,
    adjusted_terms,
    parse_formula,
    variable_label,
    whole_formula,
)
from hcica_nipype.design.products import column_values, part_label
from hcica_nipype.design.units import SESSION, split_unit
from hcica_nipype.design.values import (
    category_order,
    ordered_levels,
    session_order_of,
    typed_values,
    usual_order,
)
from hcica_nipype.design.visits import check_clusters, confounded_visits, split_covariate, visit_notices
from hcica_nipype.design.words import alphanumeric, capital, fold
from hcica_nipype.errors import InputError, Problems


def build_design(
    table: Any,
    formula: str,
    subjects: Sequence[str] | None = None,
    adjust_for: str | None = None,
    *,
    has_visits: bool = False,
) -> Design:
    """Make the design of a formula.

    Parameters
    ----------
    table
        A pandas DataFrame or a mapping of columns, a row a subject. Numbers are slopes; text, categories and
        booleans are factors.
    formula
        For example ``"C(group, ref=control) * age + sex"``. It is parsed, never evaluated.
    subjects
        Labels for the rows, in the rows' order. By default the DataFrame's index if that is text,
        else 1 to N.
    adjust_for
        Further terms, which are fitted but not tested.
    has_visits
        Whether the rows are visits, with labels such as ``01_ses-pre``. The factor ``session`` is then theirs.

    Raises
    ------
    InputError
        With every problem of the formula, the values or the resulting matrix.
    """
    given = [(str(name).strip(), column) for name, column in table.items()]
    labels = _subject_labels(table, [column for _, column in given], subjects)
    people = [split_unit(label)[0] for label in labels] if has_visits else list(labels)
    if has_visits:
        given = _with_sessions(given, labels)
    whole = whole_formula(formula, adjust_for)
    parsed = parse_formula(whole, [name for name, _ in given])
    adjusted = adjusted_terms(formula, adjust_for, [name for name, _ in given])
    check_freedom(whole, len(labels), len(parsed.terms), {})
    notices: list[str] = []
    if has_visits:
        parsed = replace(parsed, factors={SESSION: None} | parsed.factors)
    covariates, levels = _read_covariates(parsed, dict(given), labels, people, notices)
    clusters = {name: typed_values(name, dict(given)[name], labels, factor=True) for name in parsed.clusters}
    check_clusters(clusters, people)

    choices = [[_parts(*variable, levels) for variable in term] for term in parsed.terms]
    check_freedom(whole, len(labels), sum(math.prod(map(len, term)) for term in choices), levels)
    parts: list[tuple[Part, ...]] = []
    indices: dict[Term, tuple[int, ...]] = {}
    for term, options in zip(parsed.terms, choices, strict=True):
        start = len(parts)
        parts.extend(itertools.product(*options))
        indices[term] = tuple(range(start, len(parts)))

    matrix = np.empty((len(labels), len(parts)))
    with np.errstate(invalid="ignore", over="ignore"):
        for index, product in enumerate(parts):
            matrix[:, index] = column_values(product, covariates, covariates)
    columns = tuple(":".join(map(part_label, product)) for product in parts)
    check_scale(matrix, columns)
    try:
        check_rank(matrix, columns)
    except InputError as error:
        remedy = "Choose sessions that all groups have with --session, or take a term out of the formula."
        causes = confounded_visits(covariates, levels, people) if has_visits else ()
        raise InputError(*(f"{cause} {remedy}" for cause in causes), *error.problems) from None

    namer = _Namer(list(covariates), levels)
    # Plain numeric columns choose first, so that they keep their own names.
    names = {product: namer.take(product) for product in sorted(parts, key=lambda p: p != ((p[0][0], 1),))}
    design = Design(
        formula=formula,
        units=labels,
        matrix=matrix,
        columns=columns,
        names=tuple(names[product] for product in parts),
        descriptions=tuple(_describe(product, levels) for product in parts),
        parts=tuple(parts),
        terms={_term_label(term): found for term, found in indices.items()},
        term_names={_term_label(term): namer.take(term) for term, found in indices.items() if len(found) > 1},
        covariates=covariates,
        levels=levels,
        notices=(*notices, *design_notices(matrix, labels, covariates, levels)),
        adjust_for=adjust_for,
        adjusted=tuple(_term_label(term) for term in indices if frozenset(term) in adjusted),
        has_visits=has_visits,
        clusters=clusters,
    )
    return replace(design, notices=(*design.notices, *visit_notices(design, parsed)))


def _with_sessions(given: list[tuple[str, Any]], labels: Sequence[str]) -> list[tuple[str, Any]]:
    """The columns, with the visits' own labels as ``session`` unless the table orders them as categories."""
    ordered = [column for name, column in given if fold(name) == SESSION and hasattr(column, "cat")]
    sessions = ordered[0] if ordered else [split_unit(label)[1] for label in labels]
    return [*((name, column) for name, column in given if fold(name) != SESSION), (SESSION, sessions)]


def _subject_labels(table: Any, columns: list[Any], subjects: Sequence[str] | None) -> tuple[str, ...]:
    index = list(getattr(table, "index", ()))
    named = bool(index) and all(isinstance(label, str) for label in index)
    if subjects is None:
        count = len(columns[0]) if columns else len(index)
        subjects = index if named else [str(row + 1) for row in range(count)]
    labels = tuple(map(str, subjects))
    if len(set(labels)) < len(labels):
        raise InputError("A subject is listed twice in the covariates. Give one row for each subject.")
    if named and set(index) == set(labels) and tuple(index) != labels:
        raise InputError("The covariates' index has the subjects in another order. Use .loc[subjects].")
    return labels


def _read_covariates(
    formula: Formula,
    table: Mapping[str, Any],
    units: Sequence[str],
    subjects: Sequence[str],
    notices: list[str],
) -> tuple[dict[str, list], dict[str, list[str]]]:
    problems = Problems()
    covariates = {}
    levels = {}
    for name in formula.covariates:
        with problems.collect():
            part, column = formula.split.get(name, (None, name))
            values = typed_values(column, table[column], units, factor=column in formula.factors)
            if part:
                values = split_covariate(part, column, values, subjects)
            covariates[name] = values
            if len(set(values)) == 1:
                raise InputError(f"Column {name} is constant: {values[0]!r}. Take it out of the formula.")
            if values and isinstance(values[0], str):
                reference = formula.factors.get(name)
                sort = session_order_of if name == SESSION else usual_order
                order = category_order(name, table[name], reference, notices) or sort(values)
                levels[name] = ordered_levels(name, order, reference)
                if ((name, 2),) in formula.terms:
                    raise InputError(
                        f"Column {name} is a factor and has no powers. Take I() out of the formula."
                    )
    problems.raise_any()
    return covariates, levels


def _parts(name: str, power: int, levels: Mapping[str, list[str]]) -> list[Part]:
    return [(name, level) for level in levels[name][1:]] if name in levels else [(name, power)]


def _term_label(term: Term) -> str:
    return ":".join(variable_label(*variable) for variable in term)


def _describe(product: tuple[Part, ...], levels: Mapping[str, list[str]]) -> str:
    differences = [f"{which} minus {levels[name][0]}" for name, which in product if name in levels]
    slopes = [
        f"per unit of {name}" if which == 1 else f"per unit of ({name} - its mean)^{which}"
        for name, which in product
        if name not in levels
    ]
    return ", ".join([", in ".join(differences), *slopes] if differences else slopes)


class _Namer:
    """Hands out names that are safe, and distinct, on any file system."""

    def __init__(self, covariates: list[str], levels: Mapping[str, list[str]]) -> None:
        self.covariates = covariates
        self.levels = levels
        self.taken: set[str] = set()

    def take(self, product: Sequence[Part]) -> str:
        first, *rest = map(self._word, product)
        stem = name = "By".join([first, *map(capital, rest)])[:120]
        copies = itertools.count(2)
        while name.lower() in self.taken:
            name = f"{stem}V{next(copies)}"
        self.taken.add(name.lower())
        return name

    def _word(self, part: Part) -> str:
        name, which = part
        stem = alphanumeric(name) or f"covariate{self.covariates.index(name) + 1}"
        if isinstance(which, str):
            return stem + capital(alphanumeric(which) or f"level{self.levels[name].index(which) + 1}")
        return stem + {1: "", 2: "Squared", 3: "Cubed"}.get(which, f"Power{which}")
