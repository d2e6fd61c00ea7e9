"""Keep the error rate of least-squares tests of a few values when some units are noisier than others."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.stats.regression import Regression

_FITTED_EXACTLY = 1e-6  # one less a unit's leverage


def allowing_for_noisy_units(
    p: NDArray, values: NDArray, regression: Regression, contrasts: NDArray
) -> NDArray:
    """Raise the least-squares `p` of `values` (units, n) if the units that count most for a test are the noisiest.

    Least squares assumes one variance for all, but a group with shorter scans has a larger one. Each unit's
    relative variance is estimated from all values together, and gives the true variance of the effects. Where that
    estimate rests on few units and few independent values, the test loses degrees of freedom, as Welch's does.
    """
    residuals = regression.residuals(values)
    residuals /= np.maximum(np.linalg.norm(residuals, axis=0), np.finfo(float).tiny)
    not_fitted = np.maximum(1 - np.square(regression.basis).sum(axis=1), _FITTED_EXACTLY)
    variances = regression.dof * np.square(residuals).mean(axis=1) / not_fitted
    tested = regression.tested_basis(contrasts)
    inflations, directions = np.linalg.eigh(tested.T * variances @ tested)

    gram = residuals.T @ residuals if values.shape[1] < len(values) else residuals @ residuals.T
    independent_values = max(np.trace(gram) ** 2 / max(np.square(gram).sum(), np.finfo(float).tiny), 1)
    # Satterthwaite's degrees of freedom, were there just one value. In a balanced design they are the residuals'.
    welch_dof = 1 / ((tested @ directions[:, -1]) ** 4 / not_fitted).sum()
    dof = 1 / ((1 - 1 / independent_values) / regression.dof + 1 / (independent_values * welch_dof))

    k = len(contrasts)
    # With x = dof / (dof + k F), an F test's p is a regularised incomplete beta function of x.
    x = np.maximum(special.betaincinv(regression.dof / 2, k / 2, p), np.finfo(np.float32).tiny)
    f = regression.dof / k * (1 - x) / x
    return np.maximum(special.fdtrc(k, dof, f / max(inflations[-1], 1)), p)
