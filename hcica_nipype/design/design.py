"""Define the design matrix, how its columns are computed from covariates, and how it is stored as JSON."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from hcica_nipype.design.formula import variable_label
from hcica_nipype.design.transforms import Transform, as_stored, from_stored
from hcica_nipype.design.units import split_unit

Part = tuple[str, str | int | Transform]
"""One component of a design column: a covariate's name, with a factor level (a string), a power or a function."""
_REARRANGED = ("units", "matrix", "columns", "names", "descriptions", "parts", "terms", "term_names")
"""The fields of a design that its JSON holds by column or by term, or under another name."""


@dataclass(frozen=True, eq=False)
class Design:
    """A design holds the design matrix (N subjects or visits by p columns, no intercept) and describes its columns.

    Make one with `coding.build_design`. A unit is a subject, or one visit of a subject. Units that depend on each
    other, such as the visits of a subject or the members of a family, form a block. Different blocks are independent.

    Numeric covariates keep their scale. Factors are dummy-coded (0/1) against their reference level. Powers and
    interactions are computed from centred columns, so a main effect is the effect at the average of the other
    covariates.
    """

    formula: str
    units: tuple[str, ...]
    """The label of each row, such as ``01`` for a subject or ``01_ses-pre`` for a visit."""
    matrix: np.ndarray
    columns: tuple[str, ...]
    """A readable label for each column, such as ``group[patient]:age``."""
    names: tuple[str, ...]
    """The name of each column in output file names: ASCII letters and digits, unique even ignoring case."""
    descriptions: tuple[str, ...]
    """What each column's effect means, such as ``patient minus control``."""
    parts: tuple[tuple[Part, ...], ...]
    """The factor levels, and the powers and functions of covariates, that are multiplied to give each column."""
    terms: dict[str, tuple[int, ...]]
    """The indices of the columns that code each term of the formula."""
    term_names: dict[str, str]
    """The name in output file names of each term that has several columns, and so gets an F test."""
    covariates: dict[str, list]
    """The values of each covariate (numbers or factor levels), one for each row.

    Numbers are in the table's units, even if the formula takes their logarithm or a spline. A score that only one
    group has is None in the other rows.
    """
    levels: dict[str, list[str]]
    """The levels of each factor, with the reference level first."""
    notices: tuple[str, ...] = ()
    adjust_for: str | None = None
    """The nuisance terms that were given with ``--adjust-for``, as the user wrote them."""
    adjusted: tuple[str, ...] = ()
    """The labels of the nuisance terms, which are fitted but get no tests or warnings."""
    has_visits: bool = False
    clusters: dict[str, list[str]] = field(default_factory=dict)
    """The rows' values in each grouping column, which the formula names as ``(1|column)``."""
    site: str | None = None
    """The factor that was given with ``--site``, as the table spells it."""
    joint: tuple[str, ...] = ()
    """The labels of the terms, such as splines, that are tested only as a whole, and not column by column."""
    nonlinear_names: dict[str, str] = field(default_factory=dict)
    """The name in output file names of the F test of each spline's nonlinear part, by the spline's label."""

    @property
    def unit(self) -> str:
        """Return the word for one row of the design in messages: "visit" or "subject"."""
        return "visit" if self.has_visits else "subject"

    @property
    def subjects(self) -> list[str]:
        """Return the subject label of each row of the design."""
        return [split_unit(unit)[0] for unit in self.units] if self.has_visits else list(self.units)

    @property
    def sessions(self) -> list[str]:
        """Return the session label of each row of the design, or empty strings if the rows are subjects."""
        return [split_unit(unit)[1] if self.has_visits else "" for unit in self.units]

    @cached_property
    def groupings(self) -> dict[str, np.ndarray]:
        """Return the nested groupings of dependent rows (subjects, families, ...), from the finest to the widest.

        Each grouping maps its column's name to the group number of every row, counted from 0. The grouping of
        visits by subject has the name "". A grouping is left out if it has as many groups as the one before it.
        The groups of the last grouping are the independent blocks.
        """
        finest_first = sorted(self.clusters.items(), key=lambda item: -len(set(item[1])))
        groupings = {}
        n_groups = len(self.units)
        for name, labels in [("", self.subjects), *finest_first]:
            if len(set(labels)) < n_groups:
                n_groups = len(set(labels))
                # Number the groups by the label of their first unit, so that the numbers depend neither on the
                # order of the rows nor on the names of the groups.
                first_unit: dict[str, str] = {}
                for label, unit in zip(labels, self.units, strict=True):
                    first_unit[label] = min(unit, first_unit.get(label, unit))
                groupings[name] = np.unique([first_unit[label] for label in labels], return_inverse=True)[1]
        return groupings

    @property
    def groups(self) -> np.ndarray:
        """Return each row's group number in each grouping, such as subject or family, as (groupings, rows).

        The array is empty if all rows of the design are independent.
        """
        return np.array(list(self.groupings.values()), int).reshape(-1, len(self.units))

    @property
    def blocks(self) -> np.ndarray:
        """Return the number of the independent block (a subject or a family, say) of each row, counted from 0."""
        return self.groups[-1] if self.groupings else np.arange(len(self.units))

    @property
    def sites(self) -> np.ndarray | None:
        """Return the number of each row's site, counted from 0, or None if no site was given.

        Sites are numbered in the order of their names, whatever the order of the rows and the reference level.
        """
        return None if self.site is None else np.unique(self.covariates[self.site], return_inverse=True)[1]

    @property
    def tested_terms(self) -> dict[str, tuple[int, ...]]:
        """Return the column indices of each term that is tested, which is every term but the nuisance terms."""
        return {label: columns for label, columns in self.terms.items() if label not in self.adjusted}

    @property
    def tested_columns(self) -> list[int]:
        """Return the indices of the design columns that are tested, leaving out those of nuisance terms."""
        return [column for columns in self.tested_terms.values() for column in columns]

    @property
    def f_test_names(self) -> list[str]:
        """Return the names of all F tests: those of terms with several columns, and of splines' nonlinear parts."""
        return [*self.term_names.values(), *self.nonlinear_names.values()]

    @property
    def centred(self) -> np.ndarray:
        """Return the design matrix with the mean of each column subtracted."""
        return self.matrix - self.matrix.mean(axis=0)

    def of_rows(self, rows: np.ndarray, matrix: np.ndarray) -> "Design":
        """Return a design for a regression on another `matrix` in some `rows`. Only their dependence carries over."""
        units = tuple(self.units[row] for row in rows)
        clusters = {name: [labels[row] for row in rows] for name, labels in self.clusters.items()}
        return replace(self, units=units, matrix=matrix, clusters=clusters, site=None)

    def in_spans(self, row: np.ndarray) -> float:
        """Return the size of a vector with one value per design column, relative to the columns' ranges.

        The size is the largest ``abs(value) / (column maximum - column minimum)``.
        """
        with np.errstate(over="ignore"):
            return float(np.max(np.abs(row) / np.ptp(self.matrix, axis=0), initial=0))

    def to_dict(self) -> dict[str, Any]:
        """Return the design as a dictionary that can be written as JSON."""
        plain = {name: deepcopy(getattr(self, name)) for name in self._plain_fields()}
        return {
            **{name: list(value) if isinstance(value, tuple) else value for name, value in plain.items()},
            "subjects": list(self.units),
            "columns": [
                {
                    "label": self.columns[index],
                    "name": self.names[index],
                    "description": self.descriptions[index],
                    "parts": [[name, as_stored(which)] for name, which in self.parts[index]],
                    "values": values.tolist(),
                }
                for index, values in enumerate(self.matrix.T)
            ],
            "terms": [
                {"label": label, "columns": list(indices), "name": self.term_names.get(label)}
                for label, indices in self.terms.items()
            ],
        }

    @classmethod
    def _plain_fields(cls) -> list[str]:
        """Return the names of the fields that are stored as they are, with lists for tuples."""
        return [found.name for found in fields(cls) if found.name not in _REARRANGED]

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Design":
        """Rebuild a design from the dictionary that `to_dict` returned."""
        columns = stored["columns"]
        units = tuple(stored["subjects"])
        values = np.array([column["values"] for column in columns], dtype=np.float64)
        parts = [[(name, from_stored(which)) for name, which in column["parts"]] for column in columns]
        # A field that an earlier release did not store keeps its default.
        plain = {name: deepcopy(stored[name]) for name in cls._plain_fields() if name in stored}
        plain |= {name: tuple(value) for name, value in plain.items() if isinstance(value, list)}
        return cls(
            units=units,
            matrix=values.reshape(len(columns), len(units)).T.copy(),
            columns=tuple(column["label"] for column in columns),
            names=tuple(column["name"] for column in columns),
            descriptions=tuple(column["description"] for column in columns),
            parts=tuple(map(tuple, parts)),
            terms={term["label"]: tuple(term["columns"]) for term in stored["terms"]},
            term_names={term["label"]: term["name"] for term in stored["terms"] if term["name"]},
            **plain,
        )


def intercept_only(units: Sequence[str]) -> Design:
    """Return a design without covariates, for any number of subjects."""
    return Design("1", tuple(units), np.empty((len(units), 0)), (), (), (), (), {}, {}, {}, {})


def part_label(part: Part) -> str:
    """Return the label of a factor level or of a covariate's power, such as ``group[patient]`` or ``I(age**2)``."""
    name, which = part
    return f"{name}[{which}]" if isinstance(which, str) else variable_label(name, which)


def column_values(product: Sequence[Part], at: Mapping[str, list], sample: Mapping[str, list]) -> np.ndarray:
    """Compute one column of the design matrix for real or hypothetical subjects.

    `product` lists the factor levels and powers that are multiplied to give the column. `at` holds the subjects'
    covariates. A covariate that is not in `at` is set to its average in `sample`, the study's covariates.
    """
    if len(product) == 1:
        return _main_effect(product[0], at, sample)
    values = np.ones(1)
    for part in product:
        values = values * centred_part(part, at, sample)
    return values


def rows_at(design: Design, at: Mapping[str, list]) -> np.ndarray:
    """Return the centred design rows (subjects, columns) of hypothetical subjects with the covariates `at`."""
    columns = [column_values(product, at, design.covariates) for product in design.parts]
    return np.column_stack(np.broadcast_arrays(*columns)) - design.matrix.mean(axis=0)


def centred_part(part: Part, at: Mapping[str, list], sample: Mapping[str, list]) -> np.ndarray:
    """Compute a level's dummy variable or a covariate's power at the values `at`, minus its mean in `sample`."""
    return _main_effect(part, at, sample) - _main_effect(part, sample, sample).mean()


def _main_effect(part: Part, at: Mapping[str, list], sample: Mapping[str, list]) -> np.ndarray:
    """Compute a factor level's dummy variable, or a number's power or function, at the covariate values `at`.

    A covariate that is not in `at` is set to its average in `sample`. Powers above 1 are taken after subtracting the
    sample mean.
    """
    name, which = part
    if isinstance(which, str):
        indicator = np.array([level == which for level in at.get(name, sample[name])], dtype=np.float64)
        return indicator if name in at else indicator.mean(keepdims=True)
    in_sample = np.array(sample[name], dtype=np.float64)
    mean = np.nanmean(in_sample)
    values = np.array(at.get(name, [mean]), dtype=np.float64)
    if isinstance(which, Transform):
        return which(values, in_sample)
    return values if which == 1 else (values - mean) ** which
