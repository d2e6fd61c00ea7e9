"""Define the functions of a numeric covariate that a formula may use: ``log``, ``spline`` and ``only``.

A design keeps each covariate in the table's units, and applies these functions when it computes a column. Subgroups
and figures can therefore use the table's units too. Whatever a function needs to know about the study, such as a
spline's knots, it takes from the `sample` of the covariate's values.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hcica_nipype.design.words import capital


@dataclass(frozen=True)
class Log:
    """The natural logarithm, which a formula writes as ``log(age)``."""

    def label(self, name: str) -> str:
        """Return how the function of the covariate `name` is written in a formula."""
        return f"log({name})"

    def word(self, stem: str) -> str:
        """Return its name in files, given that of the covariate."""
        return f"log{capital(stem)}"

    def describe(self, name: str) -> str:
        """Say in words what the effect of its design column is."""
        return f"per unit of log({name})"

    def __call__(self, values: np.ndarray, sample: np.ndarray) -> np.ndarray:
        """Return its design column at the covariate's `values`."""
        return np.log(values)


@dataclass(frozen=True)
class Spline:
    """A natural cubic spline with `df` degrees of freedom, which a formula writes as ``spline(age, 3)``.

    Its first column is the covariate itself. The others have mean 0 and variance 1 in the sample, and are uncorrelated
    with the first and with each other, so they hold exactly what a straight line leaves out.
    """

    df: int
    column: int = 0
    """Which of the spline's columns this is, from 1 to `df`, or 0 for the term as a whole."""

    def label(self, name: str) -> str:
        """Return how the spline of the covariate `name` is written in a formula, with the number of its column."""
        return f"spline({name}, {self.df})" + (f"[{self.column}]" if self.column else "")

    def word(self, stem: str) -> str:
        """Return its name in files, given that of the covariate."""
        return f"{stem}Spline{self.column}" if self.column else stem

    def describe(self, name: str) -> str:
        """Say in words what the effect of its design column is."""
        return f"curved part {self.column - 1} of {name}" if self.column > 1 else f"straight part of {name}"

    def __call__(self, values: np.ndarray, sample: np.ndarray) -> np.ndarray:
        """Return its design column at the covariate's `values`."""
        if self.column == 1:
            return values
        # Gram-Schmidt in the sample, as a QR decomposition. The signs are fixed so that no library can change them.
        triangle = np.linalg.qr(self._basis(sample, sample), mode="r")
        triangle *= np.sign(np.diag(triangle))[:, None]
        return np.sqrt(len(sample)) * self._basis(values, sample) @ np.linalg.inv(triangle)[:, self.column]

    def fits(self, sample: np.ndarray) -> bool:
        """Return whether the sample has enough different values to place the knots and to estimate the curve."""
        are_knots_apart = np.all(np.diff(self._knots(sample)) > 1e-9 * np.ptp(sample))
        return bool(are_knots_apart and np.linalg.matrix_rank(self._basis(sample, sample), 1e-8) > self.df)

    def _knots(self, sample: np.ndarray) -> np.ndarray:
        """Return the df + 1 knots: the sample's extremes, and evenly spaced quantiles between them."""
        return np.quantile(sample, np.linspace(0, 1, self.df + 1))

    def _basis(self, values: np.ndarray, sample: np.ndarray) -> np.ndarray:
        """Return a constant, a line, and for each inner knot the spline that is 1 there and 0 at the other knots."""
        from scipy.interpolate import CubicSpline  # slow to import, and most designs have no spline

        knots = self._knots(sample)
        bumps = CubicSpline(knots, np.eye(len(knots))[:, 1:-1], bc_type="natural")
        # Beyond the outer knots, a natural spline goes on as a straight line.
        inside = np.clip(values, knots[0], knots[-1])
        curves = bumps(inside) + bumps(inside, 1) * (values - inside)[:, None]
        return np.column_stack([np.ones(len(values)), (values - knots[0]) / np.ptp(knots), curves])


@dataclass(frozen=True)
class Only:
    """A score that only one level of a factor has, which a formula writes as ``only(symptoms, group=patient)``.

    Its column is centred within that group and is 0 elsewhere. The factor's effect therefore compares the group, at
    its mean score, with the other groups.
    """

    factor: str
    level: str

    def label(self, name: str) -> str:
        """Return how the score `name` is written in a formula."""
        return f"only({name}, {self.factor}={self.level})"

    def word(self, stem: str) -> str:
        """Return its name in files, given that of the covariate."""
        return stem

    def describe(self, name: str) -> str:
        """Say in words what the effect of its design column is."""
        return f"per unit of {name} where {self.factor} = {self.level}"

    def __call__(self, values: np.ndarray, sample: np.ndarray) -> np.ndarray:
        """Return its design column at the score's `values`, which are NaN outside the group."""
        return np.nan_to_num(values - np.nanmean(sample))


Transform = Log | Spline | Only
_BY_NAME: dict[str, type[Transform]] = {"log": Log, "spline": Spline, "only": Only}


def as_stored(which: str | int | Transform) -> str | int | dict[str, Any]:
    """Return a level, a power or a function in a form that can be written as JSON."""
    return (
        {"function": type(which).__name__.lower(), **asdict(which)} if isinstance(which, Transform) else which
    )


def from_stored(stored: str | int | Mapping[str, Any]) -> str | int | Transform:
    """Rebuild a level, a power or a function from what `as_stored` returned."""
    if isinstance(stored, str | int):
        return stored
    arguments = dict(stored)
    return _BY_NAME[arguments.pop("function")](**arguments)
