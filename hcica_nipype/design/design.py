"""The design matrix, its units and blocks, and its stored form."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from hcica_nipype.design.units import split_unit

Part = tuple[str, str | int]
"""A covariate with one of its levels (text) or one of its powers (a whole number)."""


@dataclass(frozen=True, eq=False)
class Design:
    """N units by p columns, without an intercept. Make one with `coding.build_design`.

    A unit is a subject, or one of a subject's visits. Units in different blocks are independent.

    Numeric columns keep their units, and factors are 0/1 against their reference level. Powers and
    interactions are made from centred columns, so a main effect holds at the average of the other covariates.
    """

    formula: str
    units: tuple[str, ...]
    """Labels, such as ``01`` or ``01_ses-pre``."""
    matrix: np.ndarray
    columns: tuple[str, ...]
    """Readable labels, such as ``group[patient]:age``."""
    names: tuple[str, ...]
    """The columns' names in file names: ASCII letters and digits, unique even ignoring case."""
    descriptions: tuple[str, ...]
    parts: tuple[tuple[Part, ...], ...]
    """What each column is the product of."""
    terms: dict[str, tuple[int, ...]]
    """Each term's columns."""
    term_names: dict[str, str]
    """File-safe names of the terms with several columns, which get an F test."""
    covariates: dict[str, list]
    """Each covariate's numbers or levels, one a unit."""
    levels: dict[str, list[str]]
    """Each factor's levels, the reference first."""
    notices: tuple[str, ...] = ()
    adjust_for: str | None = None
    """Further terms, as the user wrote them."""
    adjusted: tuple[str, ...] = ()
    """The terms that are fitted, but get no tests or warnings of their own."""
    has_visits: bool = False
    clusters: dict[str, list[str]] = field(default_factory=dict)
    """For each column in ``(1|column)``, each unit's group."""

    @property
    def unit(self) -> str:
        """What a row is, in a word."""
        return "visit" if self.has_visits else "subject"

    @property
    def subjects(self) -> list[str]:
        """Whose each unit is."""
        return [split_unit(unit)[0] for unit in self.units] if self.has_visits else list(self.units)

    @property
    def sessions(self) -> list[str]:
        """Each unit's session; empty texts if the units are subjects."""
        return [split_unit(unit)[1] if self.has_visits else "" for unit in self.units]

    @cached_property
    def groupings(self) -> dict[str, np.ndarray]:
        """Each unit's group, from 0, in each grouping that joins more units than the one before it.

        The subjects come first, under the name "". The groups of the last are the blocks.
        """
        named = [("", self.subjects), *sorted(self.clusters.items(), key=lambda item: -len(set(item[1])))]
        groupings = {}
        count = len(self.units)
        for name, labels in named:
            if len(set(labels)) < count:
                count = len(set(labels))
                # By the first unit's label, so that neither the order of the rows nor a group's name matters.
                first = dict(
                    sorted(zip(labels, self.units, strict=True), key=lambda pair: pair[1], reverse=True)
                )
                groupings[name] = np.unique([first[label] for label in labels], return_inverse=True)[1]
        return groupings

    @property
    def groups(self) -> np.ndarray:
        """(groupings, units); it has no rows if the units are independent."""
        return np.array(list(self.groupings.values()), int).reshape(-1, len(self.units))

    @property
    def blocks(self) -> np.ndarray:
        """(units,) each one's block, from 0."""
        return self.groups[-1] if self.groupings else np.arange(len(self.units))

    @property
    def tested_terms(self) -> dict[str, tuple[int, ...]]:
        return {label: columns for label, columns in self.terms.items() if label not in self.adjusted}

    @property
    def tested_columns(self) -> list[int]:
        return [column for columns in self.tested_terms.values() for column in columns]

    @property
    def centred(self) -> np.ndarray:
        return self.matrix - self.matrix.mean(axis=0)

    def in_spans(self, row: np.ndarray) -> float:
        """The size of `row` (p,): its largest value, each measured by the range of its column."""
        with np.errstate(over="ignore"):
            return float(np.max(np.abs(row) / np.ptp(self.matrix, axis=0), initial=0))

    def to_dict(self) -> dict[str, Any]:
        """The design as plain JSON values."""
        return {
            "formula": self.formula,
            "subjects": list(self.units),
            "covariates": {name: list(values) for name, values in self.covariates.items()},
            "levels": {name: list(levels) for name, levels in self.levels.items()},
            "columns": [
                {
                    "label": self.columns[index],
                    "name": self.names[index],
                    "description": self.descriptions[index],
                    "parts": [list(part) for part in self.parts[index]],
                    "values": values.tolist(),
                }
                for index, values in enumerate(self.matrix.T)
            ],
            "terms": [
                {"label": label, "columns": list(indices), "name": self.term_names.get(label)}
                for label, indices in self.terms.items()
            ],
            "notices": list(self.notices),
            "adjust_for": self.adjust_for,
            "adjusted": list(self.adjusted),
            "has_visits": self.has_visits,
            "clusters": {name: list(labels) for name, labels in self.clusters.items()},
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Design":
        """The inverse of `to_dict`."""
        columns = stored["columns"]
        units = tuple(stored["subjects"])
        values = np.array([column["values"] for column in columns], dtype=np.float64)
        return cls(
            formula=stored["formula"],
            units=units,
            matrix=values.reshape(len(columns), len(units)).T.copy(),
            columns=tuple(column["label"] for column in columns),
            names=tuple(column["name"] for column in columns),
            descriptions=tuple(column["description"] for column in columns),
            parts=tuple(tuple((name, which) for name, which in column["parts"]) for column in columns),
            terms={term["label"]: tuple(term["columns"]) for term in stored["terms"]},
            term_names={term["label"]: term["name"] for term in stored["terms"] if term["name"]},
            covariates={name: list(values) for name, values in stored["covariates"].items()},
            levels={name: list(levels) for name, levels in stored["levels"].items()},
            notices=tuple(stored["notices"]),
            adjust_for=stored.get("adjust_for"),
            adjusted=tuple(stored.get("adjusted", ())),
            has_visits=stored.get("has_visits", False),
            clusters={name: list(labels) for name, labels in stored.get("clusters", {}).items()},
        )
