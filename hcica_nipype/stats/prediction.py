"""Measure the size of a widespread effect by how well it predicts the covariate, by cross-validation.

An effect's size is overestimated in the voxels that were selected for showing it, but a cross-validated prediction is
not. The model is a kernel ridge regression, and the other covariates are adjusted for inside each fold.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.stats.leverage import bearing_count, block_shares
from hcica_nipype.stats.regression import Regression, evenly_spaced
from hcica_nipype.stats.sum_test import WeightedValues

N_FOLDS = 10
MOST_TRAINING_UNITS = 600
"""The model is trained on at most about this many subjects or visits. A larger study still predicts all of them."""

_FEWEST_BLOCKS = 6
# Singular values below this fraction of the largest are dropped: a nuisance column can be all zero in a fold's
# training set.
_NULL = 1e-8


@dataclass(frozen=True)
class HeldOut:
    """This class holds the cross-validated predictions of a covariate, and their accuracy."""

    r: float
    """The correlation of the predictions with the covariate, both adjusted for the other covariates."""
    predictions: NDArray
    """Each subject's or visit's prediction, on the contrast's scale.

    For an F test, the first principal component of its columns' predictions.
    """
    observed: NDArray
    """What was to be predicted, on the same scale. Its correlation with the `predictions` is `r`."""


def _is_estimable(tested: NDArray, nuisance: NDArray) -> bool:
    """Return whether every combination of the `tested` columns differs from all of the `nuisance` columns."""
    residuals = tested - nuisance @ (np.linalg.pinv(nuisance, rcond=_NULL) @ tested)
    return bool(np.linalg.eigvalsh(residuals.T @ residuals)[0] > _NULL)


class Predictor:
    """A predictor sums the similarities between subjects' values, and predicts a covariate by cross-validation.

    The similarities are inner products (a linear kernel). `blocks` numbers each observation's independent subject or
    family, whose observations are all left out of training together. If `sites` numbers each observation's site, whole
    sites are left out, because a model that has seen a site predicts better there than it will at a new one.
    """

    def __init__(self, blocks: NDArray, sites: NDArray | None = None) -> None:
        n_blocks = int(blocks.max()) + 1
        self._blocks = blocks
        self._sites = sites
        n_training = max(_FEWEST_BLOCKS, n_blocks * MOST_TRAINING_UNITS // len(blocks))
        training_blocks = evenly_spaced(n_blocks, n_training)
        self._training = np.flatnonzero(np.isin(blocks, training_blocks))
        self._folds = np.searchsorted(training_blocks, blocks) % N_FOLDS
        self._kernel = np.zeros((len(blocks), len(self._training)))

    def pool(self, other: "Predictor") -> float:
        """Add an `other` predictor's similarities, scaled so that all pooled ones count equally. Return the scale."""
        between_blocks = np.ma.masked_array(
            other._kernel, self._blocks[:, None] == self._blocks[self._training]
        )
        # Centring the values has spread each subject's own noise over its row and column, and that must not count.
        for axis in (0, 1):
            between_blocks = between_blocks - between_blocks.mean(axis=axis, keepdims=True)
        norm = float(np.linalg.norm(between_blocks.compressed())) or 1.0
        self._kernel += other._kernel / norm
        return 1 / norm

    def add(self, sample: WeightedValues) -> NDArray:
        """Add a set of values, such as one network's maps, to the predictors. Columns are standardised and weighted.

        Return the factor (n,) with which each column's products enter the similarities.
        """
        values = sample.values - sample.values.mean(axis=0, dtype=np.float64).astype(sample.values.dtype)
        squares = np.einsum("iv,iv->v", values, values)
        factors = sample.weights / np.where(squares > 0, squares, np.inf)
        values *= np.sqrt(factors).astype(values.dtype)
        self._kernel += values @ values[self._training].T
        return factors

    def coefficients(self, regression: Regression, contrasts: NDArray) -> NDArray:
        """Train the model of `predict` without holding anyone out, and return each observation's coefficient.

        A column's weight in the prediction is the sum of its values times these, times its factor from `add`. An F
        test gets the combination of its columns that people with similar values share most.
        """
        training = self._training
        nuisance = regression.nuisance_basis(contrasts)[training]
        to_residuals = np.eye(len(training)) - nuisance @ np.linalg.pinv(nuisance, rcond=_NULL)
        kernel = to_residuals @ self._kernel[training] @ to_residuals
        targets = to_residuals @ regression.tested_basis(contrasts)[training]
        if len(contrasts) > 1:
            between_people = kernel - np.diag(np.diag(kernel))
            targets = targets @ np.linalg.eigh(targets.T @ between_people @ targets)[1][:, -1:]
        coefficients = np.zeros(len(self._kernel))
        penalty = np.trace(kernel) / len(kernel) or 1.0
        coefficients[training] = np.linalg.solve(kernel + penalty * np.eye(len(kernel)), targets[:, 0])
        return coefficients

    def _folds_for(self, tested: NDArray, nuisance: NDArray, mixing_sites: bool) -> tuple[NDArray, NDArray]:
        """Return each observation's fold, and the indicators (observations, n) of the sites that are kept apart.

        Sites can be held out only if the `tested` columns can be told from the `nuisance` ones without each of them.
        That is not so if they compare sites, or if one site has all patients. All then count as one site.
        """
        if self._sites is not None and not mixing_sites:
            # A subject or family that was scanned at several sites is held out with one of them.
            site_of_block = np.zeros(self._blocks.max() + 1, int)
            np.maximum.at(site_of_block, self._blocks, self._sites)
            folds = site_of_block[self._blocks] % N_FOLDS
            trainings = (self._training[folds[self._training] != fold] for fold in np.unique(folds))
            indicators = np.eye(self._sites.max() + 1)[self._sites]
            compares_sites = np.abs(indicators.T @ tested).max() > _NULL
            if not compares_sites and all(_is_estimable(tested[rows], nuisance[rows]) for rows in trainings):
                return folds, indicators
        return self._folds, np.ones((len(tested), 1))

    def predict(self, regression: Regression, contrasts: NDArray, *, mixing_sites: bool = False) -> HeldOut:
        """Predict the covariate that `contrasts` (k, p) test, by cross-validation in up to 10 folds.

        The `regression` must be unweighted. The results are NaN if fewer than six subjects or families bear on it.
        With `mixing_sites`, people are held out regardless of their sites.
        """
        from scipy.linalg import solve

        tested = regression.tested_basis(contrasts)
        if round(bearing_count(block_shares(tested, self._blocks))) < _FEWEST_BLOCKS:
            return HeldOut(np.nan, *np.full((2, len(tested)), np.nan))
        nuisance = regression.nuisance_basis(contrasts)
        folds, sites = self._folds_for(tested, nuisance, mixing_sites)
        predicted = np.zeros_like(tested)
        actual = np.zeros_like(tested)
        for fold in np.unique(folds):
            held_out = np.flatnonzero(folds == fold)
            columns = np.flatnonzero(folds[self._training] != fold)
            training = self._training[columns]
            to_slopes = np.linalg.pinv(nuisance[training], rcond=_NULL)

            # Regress the nuisance columns out of the covariate and the values, with slopes from the training units
            # only.
            rows = np.concatenate([training, held_out])
            targets = tested[rows] - nuisance[rows] @ (to_slopes @ tested[training])
            kernel = self._kernel[np.ix_(rows, columns)]
            kernel -= nuisance[rows] @ (to_slopes @ kernel[: len(training)])
            kernel -= (kernel @ to_slopes.T) @ nuisance[training].T
            known, new = np.split(kernel, [len(training)])
            # The penalty is the kernel's mean eigenvalue, so nothing is tuned on the covariate.
            penalty = np.trace(known) / len(known)
            if penalty > _NULL * np.abs(self._kernel).max():
                known[np.diag_indices_from(known)] += penalty
                predicted[held_out] = new @ solve(known, targets[: len(training)], assume_a="pos")
            actual[held_out] = targets[len(training) :]

        # The training data say nothing of a new site's mean, so values are compared with the others of their site.
        both = np.array([predicted, actual])
        both -= sites @ (np.linalg.pinv(sites) @ both)
        if len(contrasts) == 1:
            predicted, actual = both[..., 0] / np.sqrt(contrasts[0] @ regression.covariance @ contrasts[0])
        else:
            axis = np.linalg.svd(both[0], full_matrices=False)[2][0]
            predicted, actual = both @ axis * np.sign(axis[np.argmax(np.abs(axis))]) * np.sqrt(len(tested))
        lengths = np.linalg.norm(predicted) * np.linalg.norm(actual)
        return HeldOut(float(predicted @ actual / lengths) if lengths else np.nan, predicted, actual)
