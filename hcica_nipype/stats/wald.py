"""Wald tests of one network's effects. Every array is (voxels,)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.stats.noise import Noise
from hcica_nipype.stats.regression import Estimates, Regression

SMALLEST_P = 1e-300


def _z_from_tail(tail: NDArray) -> NDArray:
    return -special.ndtri(np.clip(tail, SMALLEST_P, 1 - 1e-16))


def t_test(
    regression: Regression, estimates: Estimates, contrast: NDArray, noise: Noise | None = None
) -> dict[str, NDArray]:
    """Effect, variance, t, the z of equal tail, and two-sided p; by default against the regression's own noise."""
    noise = noise or regression.noise(estimates, contrast[None])
    effect = contrast @ estimates.effects
    variance = contrast @ regression.covariance @ contrast * noise.variance
    t = effect / np.sqrt(variance)
    tail = np.maximum(special.stdtr(noise.dof, -np.abs(t)), SMALLEST_P)
    return {
        "effect": effect,
        "variance": variance,
        "t": t,
        "z": np.sign(t) * _z_from_tail(tail),
        "p": 2 * tail,
    }


def term_f(regression: Regression, estimates: Estimates, columns: Sequence[int]) -> tuple[NDArray, float]:
    """A term's F against its mean noise, and the degrees of freedom of that. It serves searches, not results."""
    noise = regression.mean_noise(estimates, columns)
    return noise.f(regression.standardised(estimates.effects, columns)), noise.dof


def f_test(
    regression: Regression, estimates: Estimates, columns: Sequence[int], noise: Noise | None = None
) -> dict[str, NDArray]:
    """F for all of a term's `columns` being zero, the z of equal upper tail, and p."""
    noise = noise or regression.noise(estimates, regression.rows(columns))
    f = noise.f(regression.standardised(estimates.effects, columns))
    p = np.maximum(special.fdtrc(len(columns), noise.dof, f), SMALLEST_P)
    return {"F": f, "z": _z_from_tail(p), "p": p}


def papers_z_test(
    unmixed: NDArray, centred: NDArray, population: NDArray, effects: NDArray, contrast: NDArray
) -> dict[str, NDArray]:
    """The paper's test, less its stray 1/N: the population map counts as known, and the variance is over N.

    It rejects too often in small samples. `unmixed` is (subjects, voxels) and `effects` (p, voxels).
    """
    residual = np.mean((unmixed - population - centred @ effects) ** 2, axis=0)
    effect = contrast @ effects
    variance = contrast @ Regression(centred).covariance @ contrast * residual
    z = effect / np.sqrt(variance)
    p = np.maximum(2 * special.ndtr(-np.abs(z)), SMALLEST_P)
    return {"effect": effect, "variance": variance, "t": z, "z": z, "p": p}
