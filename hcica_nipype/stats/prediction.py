"""Measure the size of a widespread effect by how well it predicts the covariate, by cross-validation.

An effect's size is overestimated in the voxels that were selected for showing it, but a cross-validated prediction is
not. The model is a kernel ridge regression, and the other covariates are adjusted for inside each fold.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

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


class Predictor:
    """A predictor sums the similarities between subjects' values, and predicts a covariate by cross-validation.

    The similarities are inner products (a linear kernel). `blocks` numbers each observation's independent subject or
    family, whose observations are all left out of training together.
    """

    def __init__(self, blocks: NDArray) -> None:
        n_blocks = int(blocks.max()) + 1
        self._is_possible = n_blocks >= _FEWEST_BLOCKS
        n_training = max(_FEWEST_BLOCKS, n_blocks * MOST_TRAINING_UNITS // len(blocks))
        training_blocks = evenly_spaced(n_blocks, n_training)
        self._training = np.flatnonzero(np.isin(blocks, training_blocks))
        self._folds = np.searchsorted(training_blocks, blocks) % N_FOLDS
        self._kernel = np.zeros((len(blocks), len(self._training)))

    def add(self, sample: WeightedValues) -> None:
        """Add a set of values, such as one network's maps, to the predictors. Columns are standardised and weighted."""
        values = sample.values - sample.values.mean(axis=0, dtype=np.float64).astype(sample.values.dtype)
        squares = np.einsum("iv,iv->v", values, values)
        values *= np.sqrt(sample.weights / np.where(squares > 0, squares, np.inf)).astype(values.dtype)
        self._kernel += values @ values[self._training].T

    def predict(self, regression: Regression, contrasts: NDArray) -> HeldOut:
        """Predict the covariate that `contrasts` (k, p) test, by 10-fold cross-validation.

        The `regression` must be unweighted. The results are NaN if there are fewer than six subjects or families.
        """
        from scipy.linalg import solve

        if not self._is_possible:
            return HeldOut(np.nan, np.full(len(self._folds), np.nan))
        tested = regression.tested_basis(contrasts)
        nuisance = regression.nuisance_basis(contrasts)
        predicted = np.zeros_like(tested)
        actual = np.zeros_like(tested)
        for fold in np.unique(self._folds):
            held_out = np.flatnonzero(self._folds == fold)
            columns = np.flatnonzero(self._folds[self._training] != fold)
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

        predicted -= predicted.mean(axis=0)
        actual -= actual.mean(axis=0)
        lengths = np.linalg.norm(predicted) * np.linalg.norm(actual)
        r = float(np.vdot(predicted, actual) / lengths) if lengths else np.nan
        if len(contrasts) == 1:
            return HeldOut(r, predicted[:, 0] / np.sqrt(contrasts[0] @ regression.covariance @ contrasts[0]))
        axis = np.linalg.svd(predicted, full_matrices=False)[2][0]
        return HeldOut(r, predicted @ axis * np.sign(axis[np.argmax(np.abs(axis))]) * np.sqrt(len(predicted)))
