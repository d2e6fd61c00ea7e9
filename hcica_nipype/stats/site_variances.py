"""Estimate how much more variable the values are at one site than at another.

Scanners and scan lengths differ, and residual variance commonly differs twofold between sites. A test that assumes
one variance wastes the quiet sites, and has too many false positives if a covariate varies most at the noisy ones.
"""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.stats.unequal_variances import independent_columns

# The common variance counts as this many independent values at each site, which steadies an estimate from few.
PRIOR_DOF = 10
_ROUNDS = 3
_NULL = 1e-8


def site_variances(values: NDArray, covariates: NDArray, sites: NDArray) -> NDArray:
    """Return the residual variance (units,) of each unit's site, relative to the variance of all sites together.

    `values` is (units, n), and `sites` (units,) numbers the sites from 0. The residuals are from the sites' means and
    the centred `covariates` (units, p). One ratio is estimated for all n values, each of which counts equally, and is
    shrunk towards 1.
    """
    from scipy.linalg import orth  # slow to import

    columns = np.hstack([np.eye(sites.max() + 1)[sites], covariates])
    columns /= np.linalg.norm(columns, axis=0)
    variances = np.ones(len(sites))
    # Unless it is weighted, the regression carries a noisy site's errors into the other sites' residuals.
    for _ in range(_ROUNDS):
        roots = variances[:, None] ** -0.5
        basis = orth(roots * columns, _NULL)
        residuals = roots * values
        residuals -= basis @ (basis.T @ residuals)
        residuals /= np.maximum(np.linalg.norm(residuals, axis=0), np.finfo(float).tiny)
        dof = np.bincount(sites, 1 - np.square(basis).sum(axis=1))
        squares = np.bincount(sites, variances * np.square(residuals).mean(axis=1))
        squares *= dof.sum() / max(squares.sum(), np.finfo(float).tiny)
        count = independent_columns(residuals)
        variances = ((PRIOR_DOF + count * squares) / (PRIOR_DOF + count * dof))[sites]
    return variances
