"""Predict one person's values from a reference group, of which that person may or may not be a member."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_PRIOR_DOF = 10  # the weight of a typical variance, beside that of a value's own


@dataclass(frozen=True)
class _Sums:
    """The sums X'X, X'Y and Y'Y of a least-squares fit of many values."""

    gram: NDArray
    cross: NDArray
    squares: NDArray


class Norm:
    """A norm is the regression of the reference group's values on their `covariates` (rows, p) and an intercept.

    `values(row)` reads one row's values, which have any shape. Only sums are kept, so that the rows need not fit in
    memory. `blocks` (rows,) numbers the independent people or families, and a member is compared with the other blocks.
    """

    def __init__(self, values: Callable[[int], NDArray], covariates: NDArray, blocks: NDArray) -> None:
        self._values = values
        self._design = np.column_stack([np.ones(len(covariates)), covariates])
        self._rows_of: dict[int, list[int]] = defaultdict(list)
        for row, block in enumerate(blocks.tolist()):
            self._rows_of[block].append(row)
        self._origin = values(0).astype(np.float64)  # subtracted, so that the sums keep their digits
        self._all = self._sums(list(range(len(blocks))))
        _, squares, dof, _ = self._fit(self._all)
        self.variance = squares.reshape(self._origin.shape) / max(dof, 1)

    def _sums(self, rows: list[int]) -> _Sums:
        cross = np.zeros((self._design.shape[1], self._origin.size))
        squares = np.zeros(self._origin.size)
        for row in rows:
            values = (self._values(row) - self._origin).ravel()
            cross += self._design[row, :, None] * values
            squares += np.square(values)
        return _Sums(self._design[rows].T @ self._design[rows], cross, squares)

    @staticmethod
    def _fit(sums: _Sums) -> tuple[NDArray, NDArray, float, NDArray]:
        """Return the coefficients, the residual sums of squares, their degrees of freedom, and the inverse of X'X."""
        inverse = np.linalg.pinv(sums.gram, 1e-10, hermitian=True)
        coefficients = inverse @ sums.cross
        residual = np.maximum(sums.squares - np.einsum("pv,pv->v", coefficients, sums.cross), 0)
        return coefficients, residual, float(sums.gram[0, 0] - np.vdot(inverse, sums.gram)), inverse

    def z(self, values: NDArray, covariates: NDArray, block: int | None, typical: NDArray | float) -> NDArray:
        """Return how many standard deviations the `values` lie from their prediction, leaving out the person's `block`.

        Each value's variance is moved towards the `typical` one. The prediction's own error is allowed for, so a
        person whose `covariates` (p,) lie beyond the reference group's gets smaller z scores.
        """
        sums = self._all
        if block in self._rows_of:
            own = self._sums(self._rows_of[block])
            sums = _Sums(sums.gram - own.gram, sums.cross - own.cross, sums.squares - own.squares)
        coefficients, squares, dof, inverse = self._fit(sums)
        row = np.append(1, covariates)
        variance = (squares.reshape(values.shape) + _PRIOR_DOF * typical) / (dof + _PRIOR_DOF)
        error = np.sqrt(variance * (1 + row @ inverse @ row))
        predicted = (row @ coefficients).reshape(values.shape)
        return (values - self._origin - predicted) / np.maximum(error, 1e-150)
