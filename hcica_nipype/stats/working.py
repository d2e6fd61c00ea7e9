"""Estimate the covariance between dependent scans (visits, families), and set up the regression that uses it.

This *working covariance* is pooled over voxels. It only makes the estimates efficient: the tests use a sandwich
variance, which stays valid if the working covariance is wrong. A unit is one row of the design.
"""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.stats.regression import Regression, precision_weights, weight_sample
from hcica_nipype.stats.sandwich import BlockRegression, Covariance
from hcica_nipype.stats.site_variances import site_variances

_ROUNDS = 5  # times that the regression and the covariance are estimated in turn
_LEAST_UNSHARED = 0.01  # at least this fraction of a unit's variance is independent of other units
_MOST_WEIGHT = 5  # largest weight as a multiple of the median weight, as for independent subjects
_VARIANCE_CAP = 2
_FEWEST_FOR_A_CAP = 3  # outcomes


def regression_for_design(design: Design, covariance: Covariance | None = None) -> Regression:
    """Return the regression for a design: weighted least squares, or a `BlockRegression` if scans are dependent.

    Without a `covariance`, all scans have equal weights, and each grouping (such as subject or family) contributes
    as much variance as a scan's independent error.
    """
    groups = design.groups
    covariance = covariance or Covariance(np.ones(groups.shape[1]), np.ones(groups.shape))
    if not len(groups):
        return Regression(design.centred, covariance.weights)
    return BlockRegression(design.centred, groups, covariance)


def _error_factor(sample: NDArray, design: Design, covariance: Covariance) -> NDArray:
    """Return a matrix Z (units, n) such that Z Z' estimates the covariance of the errors, averaged over voxels.

    `sample` is (units, voxels), with a row for each subject or visit (unit). Z holds the residuals, scaled so that all
    voxels count equally. Residuals understate the errors, so Z has further columns for the variance that fitting the
    design removed.
    """
    regression = regression_for_design(design, covariance)
    estimates = regression.fit(sample)
    residuals = sample - estimates.mean - design.centred @ estimates.effects
    removed_by_fit = np.column_stack([np.ones(len(sample)), design.centred]) @ regression.to_coefficients
    return np.hstack([residuals / np.sqrt(estimates.variance * sample.shape[1]), removed_by_fit])


def _covariances_within(errors: NDArray, groups: NDArray, variances: NDArray, pooled: bool) -> NDArray:
    """Estimate the covariance within each unit's subject or family, for each grouping: (groupings, units).

    A unit is a subject or visit. `errors` is a matrix Z (units, n) for which Z Z' is the units' covariance, and
    `variances` is the diagonal of that. Pairs that already share a narrower group are left out: for a family, only
    pairs of different subjects count. A group without such pairs, or every group if `pooled`, gets the mean correlation
    over all groups.
    """
    finer_sums = variances
    finer_pairs = np.ones(len(variances), int)
    rows = []
    for group in groups:
        sizes = np.bincount(group)
        totals = np.zeros((len(sizes), errors.shape[1]))
        np.add.at(totals, group, errors)
        # The squared length of a group's total is the sum of the covariances of all its pairs of units.
        squares = np.square(totals).sum(axis=1)
        sums = squares - np.bincount(group, finer_sums)
        pairs = sizes**2 - np.bincount(group, finer_pairs)
        group_variance = np.bincount(group, variances) / sizes
        correlation = sums.sum() / (pairs @ group_variance)
        group_covariance = np.where(pairs > 0, sums / np.maximum(pairs, 1), correlation * group_variance)
        rows.append(
            np.full(len(group), correlation * variances.mean()) if pooled else group_covariance[group]
        )
        # Divide each group's sum and count of pairs among its members, so that the next grouping can add them up.
        finer_sums = (squares / sizes)[group]
        finer_pairs = sizes[group]
    return np.array(rows)


def _from_errors(errors: NDArray, groups: NDArray, pooled: bool) -> Covariance:
    """Split the errors' covariance into a variance that each grouping shares, and one for each subject or visit.

    `errors` is a matrix Z (units, n) for which Z Z' is the units' covariance. If `pooled`, all units get the same
    variances. The result is scaled so that the weights have mean 1.
    """
    variances = np.square(errors).sum(axis=1)
    working_variances = np.full_like(variances, variances.mean()) if pooled else variances
    within = _covariances_within(errors, groups, variances, pooled)
    # A variance cannot be negative, so a narrow group (a subject) must covary at least as much as a wide one.
    cumulative = np.maximum.accumulate(np.maximum(within[::-1], 0))[::-1]
    shared = -np.diff(cumulative, axis=0, append=0)
    unshared = np.maximum(working_variances - cumulative[0], _LEAST_UNSHARED * working_variances)
    weights = 1 / np.maximum(unshared, np.median(unshared) / _MOST_WEIGHT)
    return Covariance(weights / weights.mean(), shared * weights.mean())


def working_covariance(
    maps: NDArray, design: Design, voxels: NDArray | None = None, *, weighted: bool = False
) -> Covariance:
    """Estimate the covariance between the rows of `maps` (units, voxels), which are subjects or visits.

    The estimate is pooled over the voxels with the indices `voxels`, by default all. If `weighted`, each unit and
    each group gets a separate variance, which needs many voxels. Otherwise there is one variance for all units, and
    one for each grouping, such as subject or family. If the design has sites, each then scales these by its own factor.
    """
    groups = design.groups
    by_site = np.ones(len(maps))
    if design.sites is not None and not weighted:
        by_site = site_variances(weight_sample(maps, voxels), design.centred, design.sites)
        by_site *= np.mean(1 / by_site)
    if not len(groups):
        return Covariance.independent(precision_weights(maps, voxels) if weighted else 1 / by_site)
    sample = weight_sample(maps, voxels).astype(np.float64)
    covariance = Covariance(np.ones(len(maps)), np.ones(groups.shape))
    for _ in range(_ROUNDS):
        covariance = _from_errors(_error_factor(sample, design, covariance), groups, pooled=not weighted)
    # The members of a block share one variance, so that of the block's sites is averaged.
    of_block = (np.bincount(groups[-1], by_site) / np.bincount(groups[-1]))[groups[-1]]
    return Covariance(covariance.weights / by_site, covariance.shared * of_block)


def capped_covariance(values: NDArray, design: Design) -> Covariance:
    """Return the working covariance of a few outcomes `values` (units, n), with less weight for very variable subjects.

    If a small group is several times as variable as the rest, it decides the estimate of the noise too, and tests give
    too many false positives. A few outcomes cannot give each subject's variance, but they show who is far above the
    others. The weights bring those down to twice the median variance. Tests of visits and families need none.
    """
    covariance = working_covariance(values, design)
    if design.groupings or values.shape[1] < _FEWEST_FOR_A_CAP:
        return covariance
    variances = covariance.weights / precision_weights(values)
    caps = np.minimum(_VARIANCE_CAP * np.median(variances) / variances, 1)
    return Covariance.independent(covariance.weights * caps)


def regression_for_outcomes(values: NDArray, design: Design) -> Regression:
    """Return the regression for a few outcomes, `values` (subjects or visits, n), such as the networks' amplitudes.

    It allows for dependence between visits or relatives, and for the sites' variances. It does not weight each
    subject, because a few outcomes are not enough to estimate a subject's variance.
    """
    return regression_for_design(design, working_covariance(values, design))
