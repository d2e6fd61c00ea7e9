"""Whether a design can be estimated, and what is worth knowing about one that can."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from hcica_nipype.design.doubts import level_notices, number_notices
from hcica_nipype.design.words import listing
from hcica_nipype.errors import InputError, Problems

MIN_FREEDOM = 2
COLLINEAR = 1e-6
"""The share of a centred column's length that the other columns must leave unexplained."""
MAX_SCALE = 1e18
"""Of an effect's units. Maps are float32, which must hold the square of it and of its inverse."""


def check_freedom(formula: str, n_subjects: int, n_columns: int, levels: Mapping[str, list[str]]) -> None:
    needed = n_columns + 1 + MIN_FREEDOM
    if n_subjects < needed:
        wide = "".join(
            f" {name} has {len(found)} levels." for name, found in levels.items() if len(found) > 2
        )
        raise InputError(
            f"Formula {formula!r} leaves too few degrees of freedom: it needs at least {needed} "
            f"subjects, and there are {n_subjects}.{wide} Use fewer terms or more subjects."
        )


def check_scale(matrix: np.ndarray, columns: Sequence[str]) -> None:
    """Refuse columns whose effects cannot be stored. Powers and products leave the range before their parts do."""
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
    return bool(1 / MAX_SCALE <= scale <= MAX_SCALE)


def check_rank(matrix: np.ndarray, columns: Sequence[str]) -> None:
    """Name each column that is constant or follows from those before it, whatever their units."""
    problems = Problems()
    kept: list[int] = []
    unit = matrix - matrix.mean(axis=0)
    for index, label in enumerate(columns):
        if np.ptp(matrix[:, index]) <= 1e-12 * np.abs(matrix[:, index]).max():
            problems.add(f"Design column {label} is constant. Take it out of the formula.")
            continue
        unit[:, index] /= np.linalg.norm(unit[:, index])
        weights = np.linalg.lstsq(unit[:, kept], unit[:, index], rcond=None)[0]
        if np.linalg.norm(unit[:, index] - unit[:, kept] @ weights) > COLLINEAR:
            kept.append(index)
            continue
        others = [columns[other] for other, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-4]
        problems.add(
            f"Design column {label} is collinear with {listing(others)}: their effects cannot be told apart. "
            "Take one term out of the formula, or merge levels."
        )
    if problems.found:
        raise InputError(*problems.found[:8])


def design_notices(
    matrix: np.ndarray,
    subjects: Sequence[str],
    covariates: Mapping[str, list],
    levels: Mapping[str, list[str]],
) -> tuple[str, ...]:
    notices = []
    alone = set()
    for name, values in covariates.items():
        if name not in levels:
            notices += number_notices(name, values)
            continue
        notices += level_notices(name, levels[name])
        for level in (level for level, count in Counter(values).items() if count == 1):
            alone.add(subject := subjects[values.index(level)])
            notices.append(f"Only subject {subject} has {name} = {level}: that effect rests on one subject.")
    basis = np.linalg.qr(matrix - matrix.mean(axis=0))[0]
    leverage = 1 / len(subjects) + (basis**2).sum(axis=1)
    if exact := [who for who, h in zip(subjects, leverage, strict=True) if h > 1 - 1e-8 and who not in alone]:
        notices.append(f"Subjects {listing(exact)} have leverage 1: an effect rests on each of them alone.")
    return tuple(notices)
