"""The subjects' design matrix, and its stored form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

Part = tuple[str, str | int]
"""A covariate with one of its levels (text) or one of its powers (a whole number)."""


@dataclass(frozen=True, eq=False)
class Design:
    """N subjects by p columns, without an intercept. Make one with `coding.build_design`.

    Numeric columns keep their units, and factors are 0/1 against their reference level. Powers and
    interactions are made from centred columns, so a main effect holds at the average of the other covariates.
    """

    formula: str
    subjects: tuple[str, ...]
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
    """Each covariate's numbers or levels, one a subject."""
    levels: dict[str, list[str]]
    """Each factor's levels, the reference first."""
    notices: tuple[str, ...] = ()
    adjust_for: str | None = None
    """Further terms, as the user wrote them."""
    adjusted: tuple[str, ...] = ()
    """The terms that are fitted, but get no tests or warnings of their own."""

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
            "subjects": list(self.subjects),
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
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Design":
        """The inverse of `to_dict`."""
        columns = stored["columns"]
        subjects = tuple(stored["subjects"])
        values = np.array([column["values"] for column in columns], dtype=np.float64)
        return cls(
            formula=stored["formula"],
            subjects=subjects,
            matrix=values.reshape(len(columns), len(subjects)).T.copy(),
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
        )
