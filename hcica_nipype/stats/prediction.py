"""Say how large a wide effect is: predict the covariate of people who were held out from the values of the others.

An effect's size in the voxels that were chosen for it is too large, but a prediction for other people is not.
The model is a ridge regression, in its kernel form, and the other covariates are adjusted for inside each fold.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.stats.regression import Regression, spread
from hcica_nipype.stats.sum_test import WeightedValues

N_FOLDS = 10
MOST_TRAINING_UNITS = 600
"""A larger study learns from about this many of its units, and still predicts all of them."""

_FEWEST_BLOCKS = 6
_NULL = 1e-8  # of the largest singular value: a nuisance column can be absent from a fold's training units


@dataclass(frozen=True)
class HeldOut:
    r: float
    """The correlation of the predictions with the covariate, both adjusted for the other covariates."""
    predictions: NDArray
    """(units,) in the units of a contrast. For several contrasts, the leading principal component of theirs."""


class Predictor:
    """Gathers the products of the units' values, and predicts from them. `blocks` (units,) are held out whole."""

    def __init__(self, blocks: NDArray) -> None:
        n_blocks = int(blocks.max()) + 1
        self._is_possible = n_blocks >= _FEWEST_BLOCKS
        n_training = max(_FEWEST_BLOCKS, n_blocks * MOST_TRAINING_UNITS // len(blocks))
        training_blocks = spread(n_blocks, n_training)
        self._training = np.flatnonzero(np.isin(blocks, training_blocks))
        self._folds = np.searchsorted(training_blocks, blocks) % N_FOLDS
        self._kernel = np.zeros((len(blocks), len(self._training)))

    def add(self, sample: WeightedValues) -> None:
        values = sample.values - sample.values.mean(axis=0, dtype=np.float64).astype(sample.values.dtype)
        squares = np.einsum("iv,iv->v", values, values)
        values *= np.sqrt(sample.weights / np.where(squares > 0, squares, np.inf)).astype(values.dtype)
        self._kernel += values @ values[self._training].T

    def predict(self, regression: Regression, contrasts: NDArray) -> HeldOut:
        """Predict what the `contrasts` (k, p) test in an unweighted `regression`. Too few blocks give NaN."""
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

            # Both the covariate and the values lose what the training units' nuisance regression expects of them.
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
