"""Estimate the working covariance of a design's units, pooled over voxels, and regress with it."""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.stats.regression import Regression, precision_weights, weight_sample
from hcica_nipype.stats.sandwich import BlockRegression, Covariance

_ROUNDS = 5
_LEAST_OWN = 0.01  # share of a unit's variance
_MOST_WEIGHT = 5  # over the median's, as for independent subjects


def regression_on(design: Design, covariance: Covariance | None = None) -> Regression:
    """By default, units are alike, and share as much variance in each grouping as they have of their own."""
    groups = design.groups
    covariance = covariance or Covariance(np.ones(groups.shape[1]), np.ones(groups.shape))
    if not len(groups):
        return Regression(design.centred, covariance.weights)
    return BlockRegression(design.centred, groups, covariance)


def _error_factor(sample: NDArray, design: Design, covariance: Covariance) -> NDArray:
    """Z (units, n), where Z Z' is the mean product of the errors: that of the residuals, plus what the fit took.

    Each voxel has an equal say.
    """
    regression = regression_on(design, covariance)
    estimates = regression.fit(sample)
    residuals = sample - estimates.mean - design.centred @ estimates.effects
    taken = np.column_stack([np.ones(len(sample)), design.centred]) @ regression.to_coefficients
    return np.hstack([residuals / np.sqrt(estimates.variance * sample.shape[1]), taken])


def _covariances_within(errors: NDArray, groups: NDArray, variances: NDArray, pooled: bool) -> NDArray:
    """(groupings, units) the mean covariance of the pairs in a unit's group that no finer grouping joins.

    A group without such pairs, or any group if `pooled`, takes the mean correlation of all.
    """
    finer_sums = variances
    finer_pairs = np.ones(len(variances), int)
    rows = []
    for group in groups:
        sizes = np.bincount(group)
        totals = np.zeros((len(sizes), errors.shape[1]))
        np.add.at(totals, group, errors)
        squares = np.square(totals).sum(axis=1)
        sums = squares - np.bincount(group, finer_sums)
        pairs = sizes**2 - np.bincount(group, finer_pairs)
        group_variance = np.bincount(group, variances) / sizes
        correlation = sums.sum() / (pairs @ group_variance)
        own = np.where(pairs > 0, sums / np.maximum(pairs, 1), correlation * group_variance)
        rows.append(np.full(len(group), correlation * variances.mean()) if pooled else own[group])
        # Spread over the members, so that the next grouping can add them up.
        finer_sums = (squares / sizes)[group]
        finer_pairs = sizes[group]
    return np.array(rows)


def _from_errors(errors: NDArray, groups: NDArray, pooled: bool) -> Covariance:
    variances = np.square(errors).sum(axis=1)
    working_variances = np.full_like(variances, variances.mean()) if pooled else variances
    within = _covariances_within(errors, groups, variances, pooled)
    # The members of a group share at least what they share with a wider one.
    cumulative = np.maximum.accumulate(np.maximum(within[::-1], 0))[::-1]
    shared = -np.diff(cumulative, axis=0, append=0)
    own = np.maximum(working_variances - cumulative[0], _LEAST_OWN * working_variances)
    weights = 1 / np.maximum(own, np.median(own) / _MOST_WEIGHT)
    return Covariance(weights / weights.mean(), shared * weights.mean())


def working_covariance(
    maps: NDArray, design: Design, voxels: NDArray | None = None, *, weighted: bool = False
) -> Covariance:
    """Of `maps` (units, voxels), from all voxels or from those of the indices `voxels`.

    If `weighted`, each unit and each group has a variance of its own, which takes many voxels. Otherwise there
    is one for all units, and one for each grouping.
    """
    groups = design.groups
    if not len(groups):
        return Covariance.independent(precision_weights(maps, voxels) if weighted else np.ones(len(maps)))
    sample = weight_sample(maps, voxels)
    covariance = Covariance(np.ones(len(maps)), np.ones(groups.shape))
    for _ in range(_ROUNDS):
        covariance = _from_errors(_error_factor(sample, design, covariance), groups, pooled=not weighted)
    return covariance


def regression_of(values: NDArray, design: Design) -> Regression:
    """For a few `values` (units, n), such as the networks' strengths: too few to weigh each unit by."""
    return regression_on(design, working_covariance(values, design))
