"""Check that a design can be estimated: it needs enough subjects, columns of a usable scale, and full rank."""

from collections.abc import Mapping, Sequence

import numpy as np

from hcica_nipype.design.limits import shortened
from hcica_nipype.design.words import comma_list
from hcica_nipype.errors import InputError, Problems

MIN_RESIDUAL_DOF = 2
COLLINEAR = 1e-6
"""A centred design column is collinear if regressing it on the others leaves less than this fraction of its norm."""
MAX_SCALE = 1e18
"""The largest scale of a design column or a contrast. Its square and its inverse square must fit in float32 maps."""


def check_freedom(formula: str, n_subjects: int, n_columns: int, levels: Mapping[str, list[str]]) -> None:
    """Refuse a design that leaves fewer than two residual degrees of freedom after its columns and the intercept."""
    needed = n_columns + 1 + MIN_RESIDUAL_DOF
    if n_subjects < needed:
        large_factors = "".join(
            f" {name} has {len(found)} levels." for name, found in levels.items() if len(found) > 2
        )
        raise InputError(
            f"Formula {shortened(formula)!r} leaves too few degrees of freedom: it needs at least {needed} "
            f"subjects, and there are {n_subjects}.{large_factors} Use fewer terms or more subjects."
        )


def check_scale(matrix: np.ndarray, columns: Sequence[str]) -> None:
    """Refuse design columns whose range is so large or so small that their effects would not fit in float32 maps.

    The finished columns are checked, because a power or an interaction can be out of range when its covariates are
    not.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        spans = np.ptp(matrix, axis=0)
    for label, span in zip(columns, spans, strict=True):
        if span and not is_storable(span):
            size, remedy = ("small", "Multiply") if span < 1 else ("large", "Divide")
            raise InputError(
                f"Design column {label} is in units too {size} to store its effects. "
                f"{remedy} its covariates by a power of ten."
            )


def is_storable(scale: float) -> bool:
    """Return whether the effect of a design column or contrast of this scale fits in float32 maps."""
    return bool(1 / MAX_SCALE <= scale <= MAX_SCALE)


def check_rank(matrix: np.ndarray, columns: Sequence[str]) -> None:
    """Refuse a design matrix with columns that are constant, or are linear combinations of earlier columns.

    The error names up to eight such columns. Columns are normalised first, so their units do not matter.
    """
    problems = Problems()
    kept: list[int] = []
    normalised = matrix - matrix.mean(axis=0)
    for index, label in enumerate(columns):
        if np.ptp(matrix[:, index]) <= 1e-12 * np.abs(matrix[:, index]).max():
            problems.add(f"Design column {label} is constant. Take it out of the formula.")
            continue
        normalised[:, index] /= np.linalg.norm(normalised[:, index])
        weights = np.linalg.lstsq(normalised[:, kept], normalised[:, index], rcond=None)[0]
        if np.linalg.norm(normalised[:, index] - normalised[:, kept] @ weights) > COLLINEAR:
            kept.append(index)
            continue
        others = [columns[other] for other, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-4]
        problems.add(
            f"Design column {label} is collinear with {comma_list(others)}: their effects cannot be told apart. "
            "Take one term out of the formula, or merge levels."
        )
    if problems.found:
        raise InputError(*problems.found[:8])
