"""Size each finding as a partial correlation, with an interval, and say how many people a replication needs."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from hcica_nipype.design.design import Design
from hcica_nipype.results.claim_family import ENOUGH_POWER, power
from hcica_nipype.results.tables import Finding, FindingRow, OverviewRow
from hcica_nipype.stats.selection import corrected_z, lower_limit

HELD_OUT_ERROR = np.sqrt(2)
"""The standard error of a held-out correlation is at most this many times the usual one.

Each of two people helps to predict the other, so the product of their noise counts twice.
"""

_TAIL = 0.025
_SMALLEST_P = 1e-300
_LARGEST_R = 1 - 1e-9
_SAMPLE_SIZES = np.unique([float(f"{count:.2g}") for count in np.geomspace(10, 10_000, 2000)])
_FEWEST_DOF = 2


@dataclass(frozen=True)
class Size:
    """A size is a partial correlation with its 95% confidence interval."""

    r: float
    low: float
    high: float
    kept: float
    """The fraction of the effect that is left after the correction for its selection."""
    dof: float


def signed_r(t: float, dof: float) -> float:
    """Return the partial correlation that goes with a t statistic."""
    return float(t / np.sqrt(t**2 + dof))


def t_per_root_dof(r: float) -> float:
    """Return the t statistic that goes with a partial correlation, divided by the root of its degrees of freedom."""
    return float(r / np.sqrt(1 - min(r**2, _LARGEST_R)))


def size_of(r: float, dof: float, row: OverviewRow | FindingRow, alpha: float, *, is_held_out: bool) -> Size:
    """Give the correlation `r` of a test's `row` an interval, which allows for selection if the test is significant.

    The finding would have been missed with a score that is lower by the margin with which its test passed. So the
    score has a normal distribution that is cut off there, or at the test's own critical value if that is lower. This
    moves only the lower limit by much.
    """
    if not np.isfinite(r) or dof <= 1:
        return Size(r, np.nan, np.nan, np.nan, dof)
    error = (HELD_OUT_ERROR if is_held_out else 1) / np.sqrt(dof - 1)
    z = float(np.arctanh(min(abs(r), _LARGEST_R)) * np.sign(r) / error)
    low = z + special.ndtri(_TAIL)
    high = z - special.ndtri(_TAIL)
    kept = 1.0
    if row.p_adjusted < alpha and z > 0:
        p = max(row.p, _SMALLEST_P)
        level = min(p * alpha / max(row.p_adjusted, p), alpha)
        critical = -special.ndtri(level / 2)
        margin = -special.ndtri(p / 2) - critical
        threshold = float(np.clip(z - margin, 0, critical))
        low = min(low, lower_limit(z, threshold, _TAIL))
        kept = corrected_z(z, threshold) / z
    return Size(r, float(np.tanh(low * error)), float(np.tanh(high * error)), kept, dof)


def replication_sizes(
    expected: Mapping[Finding, tuple[float, float]], design: Design, alpha: float
) -> dict[Finding, int]:
    """Return the number of new people with whom each claim has 80% power, if 10,000 or fewer will do.

    `expected` holds each claim's `t_per_root_dof` and its degrees of freedom here, in the order of testing. The new
    people are taken to be like these, with the same covariates and visits.
    """
    if not expected:
        return {}
    effects, dofs = np.transpose(list(expected.values()))[..., None]
    n_fitted = len(design.columns) + 1
    new_dofs = (dofs + n_fitted) * _SAMPLE_SIZES / len(set(design.subjects)) - n_fitted
    usable_dofs = np.maximum(new_dofs, _FEWEST_DOF)
    chances = power(list(expected), effects * np.sqrt(usable_dofs), usable_dofs, alpha)
    is_enough = (chances >= ENOUGH_POWER) & (new_dofs >= _FEWEST_DOF)
    return {
        finding: int(_SAMPLE_SIZES[np.argmax(row)])
        for finding, row in zip(expected, is_enough, strict=True)
        if row.any()
    }
