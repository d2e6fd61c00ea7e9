"""Test one network's covariate effects in each voxel, with t, F or z (Wald) tests."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.stats.noise import Noise
from hcica_nipype.stats.regression import Estimates, Regression

SMALLEST_P = 1e-300

_TABLE_STEP = 1.5e-3
_TABLE_REACH = 5  # in about standard deviations. The few values beyond it are computed exactly.
_FEWEST_FOR_A_TABLE = 10_000  # values; the table has a few thousand entries


def f_tail(f: NDArray, n_columns: int, dof: float) -> NDArray:
    """Return the probability that an F variable exceeds each value of `f`, but at least `SMALLEST_P`.

    For a large map, p is interpolated by cubics in a table over √(columns × F), in which it is very smooth. That is
    good to nine digits, and many times as fast as the incomplete beta function.
    """
    if f.size < _FEWEST_FOR_A_TABLE or not np.isfinite(f).all():
        return np.maximum(special.fdtrc(n_columns, dof, f), SMALLEST_P)
    n_rows = int((np.sqrt(n_columns) + _TABLE_REACH) / _TABLE_STEP)
    table = special.fdtrc(n_columns, dof, np.square(_TABLE_STEP * np.arange(n_rows + 4)) / n_columns)
    position = np.minimum(np.sqrt(f, dtype=np.float64) * (np.sqrt(n_columns) / _TABLE_STEP), n_rows)
    row = position.astype(np.intp)
    position -= row
    # Newton's formula for the cubic through four rows, from their forward differences.
    p = np.diff(table, 3).take(row)
    for order in (2, 1, 0):
        p *= position - order
        p *= 1 / (order + 1)
        p += np.diff(table, order).take(row)
    is_beyond = row == n_rows
    p[is_beyond] = special.fdtrc(n_columns, dof, f[is_beyond])
    return np.clip(p, SMALLEST_P, 1, out=p)


def _z_from_tail(tail: NDArray) -> NDArray:
    """Convert upper-tail probabilities to z scores, clipping them so that the scores stay finite."""
    return -special.ndtri(np.clip(tail, SMALLEST_P, 1 - 1e-16))


def t_test(
    regression: Regression, estimates: Estimates, contrast: NDArray, noise: Noise | None = None
) -> dict[str, NDArray]:
    """Test one `contrast` (p,) of the effects in each voxel with a two-sided t test.

    Return arrays (voxels,) under the keys "effect", "variance" (of the effect), "t", "z" (the normal score with the
    same tail probability) and "p". The error variance is `noise`, or by default the regression's estimate.
    """
    noise = noise or regression.noise(estimates, contrast[None])
    effect = contrast @ estimates.effects
    variance = contrast @ regression.covariance @ contrast * noise.variance
    t = effect / np.sqrt(variance)
    # The square of t is F with one column, whose upper tail holds both tails of t.
    tail = np.maximum(f_tail(t * t, 1, noise.dof) / 2, SMALLEST_P)
    z = np.sign(t) * _z_from_tail(tail)
    return {"effect": effect, "variance": variance, "t": t, "z": z, "p": 2 * tail}


def term_f(regression: Regression, estimates: Estimates, columns: Sequence[int]) -> tuple[NDArray, float]:
    """Return an approximate F statistic (voxels,) for one term of the design, and its error degrees of freedom.

    It uses one average variance for all of the term's `columns`, so it exists for every term. It is used to search
    for effects, and is not reported as a result.
    """
    noise = regression.mean_noise(estimates, columns)
    return noise.f(regression.standardised(estimates.effects, columns)), noise.dof


def f_test(
    regression: Regression, estimates: Estimates, columns: Sequence[int], noise: Noise | None = None
) -> dict[str, NDArray]:
    """Test in each voxel whether the effects of all `columns` of a term are zero, with an F test.

    Return arrays (voxels,) under the keys "F", "z" (the normal score with the same upper-tail probability) and "p".
    The error variance is `noise`, or by default the regression's estimate.
    """
    noise = noise or regression.noise(estimates, regression.rows(columns))
    f = noise.f(regression.standardised(estimates.effects, columns))
    p = f_tail(f, len(columns), noise.dof)
    return {"F": f, "z": _z_from_tail(p), "p": p}


def papers_z_test(
    unmixed: NDArray, centred: NDArray, population: NDArray, effects: NDArray, contrast: NDArray
) -> dict[str, NDArray]:
    """Test one `contrast` (p,) in each voxel with the z test of Shi and Guo's paper.

    The test treats the `population` map (voxels,) as known, and divides the residual sum of squares by the number
    of subjects N, so it gives too many false positives in small samples. The paper's formula for the variance has a
    further factor of 1 / N, which is a mistake and is left out.

    `unmixed` (subjects, voxels) holds the subjects' maps, `centred` (subjects, p) their covariates, and `effects`
    is (p, voxels). The result has the same keys as that of `t_test`.
    """
    residual = np.mean((unmixed - population - centred @ effects) ** 2, axis=0)
    effect = contrast @ effects
    variance = contrast @ Regression(centred).covariance @ contrast * residual
    z = effect / np.sqrt(variance)
    p = np.maximum(2 * special.ndtr(-np.abs(z)), SMALLEST_P)
    return {"effect": effect, "variance": variance, "t": z, "z": z, "p": p}
