"""Build the design matrix from a formula and the covariates, and give its columns labels and file-safe names."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hcica_nipype.design.design import Design, Part, column_values, part_label
from hcica_nipype.design.estimability import check_freedom, check_rank, check_scale
from hcica_nipype.design.formula import (
    Formula,
    Term,
    adjusted_terms,
    parse_formula,
    term_label,
    whole_formula,
)
from hcica_nipype.design.notices import design_notices
from hcica_nipype.design.sites import site_column, site_problems
from hcica_nipype.design.transforms import Spline, Transform
from hcica_nipype.design.units import SESSION, split_unit
from hcica_nipype.design.values import (
    category_order,
    check_transform,
    ordered_levels,
    score_values,
    session_order_of,
    typed_values,
    usual_order,
)
from hcica_nipype.design.visits import check_clusters, confounded_visits, split_covariate, visit_notices
from hcica_nipype.design.words import capital, distinct_words, fold
from hcica_nipype.errors import InputError, Problems


def build_design(
    table: Any,
    formula: str,
    subjects: Sequence[str] | None = None,
    adjust_for: str | None = None,
    *,
    has_visits: bool = False,
    site: str | None = None,
) -> Design:
    """Build the design matrix that a formula describes, and check that its effects can be estimated.

    Parameters
    ----------
    table
        A pandas DataFrame or a mapping of columns, with one row per subject. A numeric column gets one slope.
        Text, categorical and boolean columns are factors.
    formula
        For example ``"C(group, ref=control) * age + sex"``. It is parsed, never evaluated.
    subjects
        Labels for the rows, in the rows' order. By default the DataFrame's index if that is text,
        else 1 to N.
    adjust_for
        Nuisance terms, which are fitted but not tested.
    has_visits
        Whether the rows are visits, with labels such as ``01_ses-pre``. The factor ``session`` is then
        taken from these labels.
    site
        The column of sites or scanners. It is a factor, and a nuisance term unless the formula has it.

    Raises
    ------
    InputError
        If the formula, the values or the resulting matrix have problems. It lists all that were found.
    """
    table_columns = [(str(name).strip(), column) for name, column in table.items()]
    labels = _subject_labels(table, [column for _, column in table_columns], subjects)
    row_subjects = [split_unit(label)[0] for label in labels] if has_visits else list(labels)
    if has_visits:
        table_columns = _with_sessions(table_columns, labels)
    column_names = [name for name, _ in table_columns]
    site = site_column(site, column_names) if site else None
    full_formula = whole_formula(formula, adjust_for, site)
    parsed = parse_formula(full_formula, column_names)
    adjusted = adjusted_terms(formula, adjust_for, site, column_names)
    # Every term needs at least one column, so too small a sample can be refused before any value is read.
    check_freedom(full_formula, len(labels), len(parsed.terms), {})
    notices: list[str] = []
    if has_visits:
        parsed = replace(parsed, factors={SESSION: None} | parsed.factors)
    by_name = dict(table_columns)
    covariates, levels = _read_covariates(parsed, by_name, labels, row_subjects, site, notices)
    clusters = {name: typed_values(name, by_name[name], labels, factor=True) for name in parsed.clusters}
    check_clusters(clusters, row_subjects)
    # A term gets one column for each combination of its factors' non-reference levels.
    parts_by_term = [[_parts(*variable, levels) for variable in term] for term in parsed.terms]
    n_columns = sum(math.prod(map(len, term)) for term in parts_by_term)
    check_freedom(full_formula, len(labels), n_columns, levels)
    parts: list[tuple[Part, ...]] = []
    indices: dict[Term, tuple[int, ...]] = {}
    for term, options in zip(parsed.terms, parts_by_term, strict=True):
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
        terms = {term: matrix[:, found] for term, found in indices.items()}
        if site and (confounded := list(site_problems(site, terms, covariates, levels))):
            raise InputError(*confounded) from None
        remedy = "Choose sessions that all groups have with --session, or take a term out of the formula."
        causes = confounded_visits(covariates, levels, row_subjects) if has_visits else ()
        raise InputError(*(f"{cause} {remedy}" for cause in causes), *error.problems) from None

    namer = _Namer(list(covariates), levels)
    # Plain numeric covariates are named first, so that in a clash of names they keep the one from the table.
    plain_first = sorted(parts, key=lambda product: not _is_plain_covariate(product))
    names = {product: namer.take(product) for product in plain_first}
    several = {term: found for term, found in indices.items() if len(found) > 1}
    term_names = {term_label(term): namer.take(term) for term in several}
    splines = [term for term in several if len(term) == 1 and isinstance(term[0][1], Spline)]
    design = Design(
        formula=formula,
        units=labels,
        matrix=matrix,
        columns=columns,
        names=tuple(names[product] for product in parts),
        descriptions=tuple(_describe(product, levels) for product in parts),
        parts=tuple(parts),
        terms={term_label(term): found for term, found in indices.items()},
        term_names=term_names,
        covariates=covariates,
        levels=levels,
        adjust_for=adjust_for,
        adjusted=tuple(term_label(term) for term in indices if frozenset(term) in adjusted),
        has_visits=has_visits,
        clusters=clusters,
        site=site,
        joint=tuple(term_label(term) for term in several if parsed.is_joint(term)),
        nonlinear_names={term_label(term): namer.take(term, "Nonlinear") for term in splines},
    )
    return replace(design, notices=(*notices, *design_notices(design), *visit_notices(design, parsed)))


def _is_plain_covariate(product: tuple[Part, ...]) -> bool:
    """Return whether a design column is a numeric covariate itself, and not a level, a power or an interaction."""
    return len(product) == 1 and product[0][1] == 1


def _with_sessions(columns: list[tuple[str, Any]], labels: Sequence[str]) -> list[tuple[str, Any]]:
    """Return the table's columns with a ``session`` column that is taken from visit labels such as ``01_ses-pre``.

    If the table already has ``session`` as a pandas Categorical, that is kept, because it sets the sessions' order.
    """
    categorical = [column for name, column in columns if fold(name) == SESSION and hasattr(column, "cat")]
    sessions = categorical[0] if categorical else [split_unit(label)[1] for label in labels]
    others = [(name, column) for name, column in columns if fold(name) != SESSION]
    return [*others, (SESSION, sessions)]


def _subject_labels(table: Any, columns: list[Any], subjects: Sequence[str] | None) -> tuple[str, ...]:
    """Return a label for each row of the covariates: `subjects`, or else the table's text index, or else 1 to N."""
    index = list(getattr(table, "index", ()))
    has_text_index = bool(index) and all(isinstance(label, str) for label in index)
    if subjects is None:
        count = len(columns[0]) if columns else len(index)
        subjects = index if has_text_index else [str(row + 1) for row in range(count)]
    labels = tuple(map(str, subjects))
    if len(set(labels)) < len(labels):
        raise InputError("A subject is listed twice in the covariates. Give one row for each subject.")
    if has_text_index and set(index) == set(labels) and tuple(index) != labels:
        raise InputError("The covariates' index has the subjects in another order. Use .loc[subjects].")
    return labels


def _read_covariates(
    formula: Formula,
    table: Mapping[str, Any],
    units: Sequence[str],
    subjects: Sequence[str],
    site: str | None,
    notices: list[str],
) -> tuple[dict[str, list], dict[str, list[str]]]:
    """Read the covariates that the formula uses, and return their values and each factor's levels.

    The reference level comes first. The problems of all columns are raised together in one `InputError`.
    """
    problems = Problems()
    covariates: dict[str, list] = {}
    levels = {}
    scores = formula.scores
    # A score of one group is read last, when it is known who is in that group.
    for name in sorted(formula.covariates, key=lambda name: name in scores):
        with problems.collect():
            part, column = formula.split.get(name, (None, name))
            if name not in scores:
                values = typed_values(column, table[column], units, factor=column in formula.factors)
            elif scores[name].factor in levels:
                groups = covariates[scores[name].factor]
                values = score_values(name, table[name], scores[name], groups, units, notices)
            else:
                continue  # the fault of its factor has been reported
            if part:
                values = split_covariate(part, column, values, subjects)
            covariates[name] = values
            if len(distinct := set(values) - {None}) == 1:
                remedy = "Take it out of the formula"
                if name == site:
                    remedy = "There is only one site, so leave --site out"
                raise InputError(f"Column {name} is constant: {distinct.pop()!r}. {remedy}.")
            for transform in (which for other, which in formula.transforms if other == name):
                check_transform(name, transform, values, units)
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


def _parts(name: str, which: int | Transform, levels: Mapping[str, list[str]]) -> list[Part]:
    """Return what codes one variable: a factor's non-reference levels, a spline's columns, or the variable itself."""
    if isinstance(which, Spline):
        return [(name, replace(which, column=column)) for column in range(1, which.df + 1)]
    return [(name, level) for level in levels[name][1:]] if name in levels else [(name, which)]


def _describe(product: tuple[Part, ...], levels: Mapping[str, list[str]]) -> str:
    """Say in words what a design column's effect is, such as ``patient minus control, per unit of age``."""
    differences = []
    slopes = []
    for name, which in product:
        if name in levels:
            differences.append(f"{which} minus {levels[name][0]}")
        elif isinstance(which, Transform):
            slopes.append(which.describe(name))
        elif which == 1:
            slopes.append(f"per unit of {name}")
        else:
            slopes.append(f"per unit of ({name} - its mean)^{which}")
    return ", ".join([", in ".join(differences), *slopes] if differences else slopes)


def _level_words(levels: Sequence[str]) -> dict[str, str]:
    """Return the word for each level of a factor in file names. Its position is added if no word tells it apart.

    The reference level has no files, but counts too, or an effect could bear the name of the level that it subtracts.
    """
    words = distinct_words(levels)
    uses = Counter(map(str.lower, words.values()))
    return {
        level: capital(word) + ("" if word and uses[word.lower()] == 1 else f"Level{place}")
        for place, (level, word) in enumerate(words.items(), 1)
    }


class _Namer:
    """This class gives design columns names that are valid in file names, and distinct even ignoring case."""

    def __init__(self, covariates: list[str], levels: Mapping[str, list[str]]) -> None:
        words = distinct_words(covariates)
        self.stems = {name: words[name] or f"covariate{place}" for place, name in enumerate(covariates, 1)}
        self.level_words = {name: _level_words(found) for name, found in levels.items()}
        self.taken: set[str] = set()

    def take(self, product: Sequence[Part], suffix: str = "") -> str:
        """Return an unused name for a design column or a term, such as ``groupPatientByAge``.

        If the name is already in use, ``V2``, ``V3`` and so on is appended.
        """
        first, *rest = map(self._word, product)
        stem = name = "By".join([first, *map(capital, rest)])[:120] + suffix
        copies = itertools.count(2)
        while name.lower() in self.taken:
            name = f"{stem}V{next(copies)}"
        self.taken.add(name.lower())
        return name

    def _word(self, part: Part) -> str:
        """Return the file-safe word for a factor level or a power, such as ``groupPatient`` or ``ageSquared``."""
        name, which = part
        stem = self.stems[name]
        if isinstance(which, str):
            return stem + self.level_words[name][which]
        if isinstance(which, Transform):
            return which.word(stem)
        return stem + {1: "", 2: "Squared", 3: "Cubed"}.get(which, f"Power{which}")
