"""The subjects' design matrix and the questions that can be asked of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

Part = tuple[str, str | int]
"""A covariate with one of its levels (text) or one of its powers (a whole number)."""


@dataclass(frozen=True, eq=False)
class Design:
    """N subjects by p columns, without an intercept. Make one with `build_design`.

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

    @property
    def centred(self) -> np.ndarray:
        return self.matrix - self.matrix.mean(axis=0)

    def contrast(self, expr: str) -> np.ndarray:
        """The (p,) weights of an expression such as ``patient - control`` or ``10 * age``."""
        from hcica_nipype.inference.contrasts import contrast_weights

        return contrast_weights(self, expr)

    def subgroup(self, spec: str) -> np.ndarray:
        """The (p,) centred row of subjects such as ``group=patient, age=60``, average in all else."""
        from hcica_nipype.inference.subgroups import subgroup_row

        return subgroup_row(self, spec)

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
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Design":
        """The inverse of `to_dict`."""
        columns, terms, subjects = stored["columns"], stored["terms"], tuple(stored["subjects"])
        values = np.array([column["values"] for column in columns], dtype=np.float64)
        return cls(
            formula=stored["formula"],
            subjects=subjects,
            matrix=values.reshape(len(columns), len(subjects)).T.copy(),
            columns=tuple(column["label"] for column in columns),
            names=tuple(column["name"] for column in columns),
            descriptions=tuple(column["description"] for column in columns),
            parts=tuple(tuple((name, which) for name, which in column["parts"]) for column in columns),
            terms={term["label"]: tuple(term["columns"]) for term in terms},
            term_names={term["label"]: term["name"] for term in terms if term["name"]},
            covariates={name: list(values) for name, values in stored["covariates"].items()},
            levels={name: list(levels) for name, levels in stored["levels"].items()},
            notices=tuple(stored["notices"]),
        )


def build_design(covariates: Any, formula: str, subjects: Sequence[str] | None = None) -> Design:
    """Make the design of a formula.

    Parameters
    ----------
    covariates
        A pandas DataFrame or a mapping of columns, a row a subject. Numbers are slopes; text, categories and
        booleans are factors.
    formula
        For example ``"C(group, ref=control) * age + sex"``. It is parsed, never evaluated.
    subjects
        Labels for the rows, in the rows' order. By default the DataFrame's index if that is text,
        else 1 to N.

    Raises
    ------
    InputError
        With every problem of the formula, the values or the resulting matrix.
    """
    from hcica_nipype.inference.coding import code_design

    return code_design(covariates, formula, subjects)
