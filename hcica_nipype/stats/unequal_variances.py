"""Correct least-squares p-values for unequal variances, as when one group has shorter or noisier scans."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.stats.regression import Regression

_FITTED_EXACTLY = 1e-6  # lower limit of 1 − leverage, which is zero for a unit that the design fits exactly


def independent_columns(residuals: NDArray) -> float:
    """Return the effective number of independent columns of `residuals` (units, n), which is trace(G)² / trace(G²)."""
    # Both Gram matrices G give the same number, so the smaller one is used.
    gram = residuals.T @ residuals if residuals.shape[1] < len(residuals) else residuals @ residuals.T
    return max(np.trace(gram) ** 2 / max(np.square(gram).sum(), np.finfo(float).tiny), 1)


def allowing_for_noisy_units(
    p: NDArray, values: NDArray, regression: Regression, contrasts: NDArray
) -> NDArray:
    """Return the least-squares p-values `p`, increased if the test depends most on the noisiest subjects or visits.

    `values` (units, n) are the n tested outcomes of each subject or visit (unit), `p` is (n,), and `contrasts` (k, p).

    Least squares assumes that all units have the same variance, but a group with shorter scans has a larger one.
    Each unit's relative variance is estimated from all outcomes together, and F is divided by the factor by which
    these variances inflate the variance of the effects. If that estimate rests on few units and few independent
    outcomes, the degrees of freedom are lowered, as in Welch's test. No p-value gets smaller.
    """
    residuals = regression.residuals(values)
    # Scale each outcome's residuals to length 1, so that all outcomes count equally.
    residuals /= np.maximum(np.linalg.norm(residuals, axis=0), np.finfo(float).tiny)
    one_minus_leverage = np.maximum(1 - np.square(regression.basis).sum(axis=1), _FITTED_EXACTLY)
    # Dividing by 1 − leverage undoes the shrinkage of a residual by the fit (the HC2 correction).
    variances = regression.dof * np.square(residuals).mean(axis=1) / one_minus_leverage
    tested = regression.tested_basis(contrasts)
    # The largest eigenvalue is the worst inflation of variance over all combinations of the contrasts.
    inflations, directions = np.linalg.eigh(tested.T * variances @ tested)

    independent_values = independent_columns(residuals)
    # Satterthwaite's degrees of freedom for a single outcome. In a balanced design they equal the residual ones.
    welch_dof = 1 / ((tested @ directions[:, -1]) ** 4 / one_minus_leverage).sum()
    dof = 1 / ((1 - 1 / independent_values) / regression.dof + 1 / (independent_values * welch_dof))

    k = len(contrasts)
    # Recover F from p: p is the regularised incomplete beta function of x = dof / (dof + k F).
    x = np.maximum(special.betaincinv(regression.dof / 2, k / 2, p), np.finfo(np.float32).tiny)
    f = regression.dof / k * (1 - x) / x
    return np.maximum(special.fdtrc(k, dof, f / max(inflations[-1], 1)), p)
