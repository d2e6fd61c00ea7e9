"""Remove the contribution of each subject's noise variance from a matrix of products between subjects.

Let M remove the nuisance columns of a design. The *hollow* form of a symmetric matrix A is

    H(A) = M A M − M D M,

where D is block-diagonal, and is chosen so that every entry of H(A) within a block is zero. A block is a subject
or a family. If A holds the products of errors that are independent between blocks, every entry of H(A) has a mean
of zero, whatever the variance of each block. This extends the U-centring of Székely and Rizzo (2014) to any design.

In a large study only the entries of D are formed, so time and memory grow in proportion to the number of units.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

_TOLERANCE = 1e-10
_ACCEPTED_ERROR = 1e-7
_MOST_STEPS = 1000
_MOST_PAIRS_SOLVED_DIRECTLY = 200


class Hollowing:
    """This class computes the correction D that removes each subject's or family's noise from a matrix of products.

    With M the projection that removes the `nuisance` columns, the block-diagonal D makes M A M − M D M zero within
    blocks. `nuisance` (units, r) must be orthonormal, with a row for each subject or visit (unit). `blocks` (units,)
    numbers each unit's subject or family (block) from 0.
    """

    def __init__(self, nuisance: NDArray, blocks: NDArray) -> None:
        from scipy.sparse import csr_array  # slow to import

        self._nuisance = nuisance
        n_units = len(blocks)
        members = csr_array((np.ones(n_units), (np.arange(n_units), blocks)))
        same_block = (members @ members.T).tocoo()
        self.rows: NDArray = same_block.row
        self.columns: NDArray = same_block.col
        """`rows` and `columns` list the ordered pairs of observations of one subject or family, including (i, i)."""
        n_pairs = len(self.rows)
        self._sum_by_row = csr_array((np.ones(n_pairs), (self.rows, np.arange(n_pairs))))

    def residuals(self, values: NDArray) -> NDArray:
        """Regress the nuisance columns out of `values` (..., subjects or visits, n), and return the residuals."""
        return values - self._nuisance @ (self._nuisance.T @ values)

    def within_blocks(self, values: NDArray) -> NDArray:
        """Return the entries (..., pairs) of ``values @ values.T`` for pairs of rows of one subject or family."""
        if len(self.rows) == values.shape[-2]:  # independent units need no copies of their rows
            return np.einsum("...iv,...iv->...i", values, values)[..., self.rows]
        return np.einsum("...iv,...iv->...i", values[..., self.rows, :], values[..., self.columns, :])

    def _within_blocks_of_mdm(self, entries: NDArray) -> NDArray:
        """Return the entries (n, pairs) of M D M within each subject or family. M removes the nuisance columns.

        `entries` (n, pairs) holds the entries of n block-diagonal matrices D.
        """
        basis = self._nuisance
        at_rows = basis[self.rows]
        at_columns = basis[self.columns]
        terms = entries.T[:, :, None] * at_columns[:, None]
        d_basis = (self._sum_by_row @ terms.reshape(len(terms), -1)).reshape(len(basis), len(entries), -1)
        # With Q for the basis and F = D Q − Q Q' D Q / 2, M D M = D − F Q' − Q F'.
        factor = d_basis - np.tensordot(basis, np.tensordot(basis.T, d_basis, 1), 1) / 2
        return (
            entries
            - np.einsum("pnr,pr->np", factor[self.rows], at_columns)
            - np.einsum("pnr,pr->np", factor[self.columns], at_rows)
        )

    @cached_property
    def _inverse(self) -> NDArray:
        """Return the pseudo-inverse (pairs, pairs) of the linear map from the entries of D to those of M D M."""
        m = np.eye(len(self._nuisance)) - self._nuisance @ self._nuisance.T
        equations = m[np.ix_(self.rows, self.rows)] * m[np.ix_(self.columns, self.columns)]
        values, vectors = np.linalg.eigh(equations)
        return vectors / np.where(values > _TOLERANCE, values, np.inf) @ vectors.T

    def _by_conjugate_gradients(self, within: NDArray) -> NDArray | None:
        """Return what `diagonal` does without forming a matrix, or None if the iteration does not converge."""
        from scipy.sparse.linalg import LinearOperator, cg

        sizes = np.maximum(np.linalg.norm(within, axis=1, keepdims=True), np.finfo(float).tiny)
        operator = LinearOperator(
            (within.size, within.size),
            lambda flat: self._within_blocks_of_mdm(flat.reshape(within.shape)).ravel(),
            dtype=np.float64,
        )
        wanted = (within / sizes).ravel()
        with np.errstate(all="ignore"):  # a breakdown is caught below
            solution, _ = cg(operator, wanted, rtol=_TOLERANCE, maxiter=_MOST_STEPS)
            # The solver's own residual is updated step by step, and can drift away from the true one.
            has_converged = np.linalg.norm(operator @ solution - wanted) < _ACCEPTED_ERROR
        return sizes * solution.reshape(within.shape) if has_converged else None

    def diagonal(self, within: NDArray) -> NDArray:
        """Solve for the block-diagonal D for which M D M equals M A M within blocks, and return its entries (n, pairs).

        A block is an independent subject or family. M removes the nuisance columns, and `within` holds the within-block
        entries of M A M for n matrices A. The equations are singular where the nuisance columns fit a block exactly,
        but they always have a solution. A small study is solved directly, and so is a large one if iterating fails.
        """
        if len(self.rows) > _MOST_PAIRS_SOLVED_DIRECTLY and "_inverse" not in vars(self):
            solution = self._by_conjugate_gradients(within)
            if solution is not None:
                return solution
        return within @ self._inverse

    def sizes(self, columns: NDArray) -> NDArray:
        """Return the Frobenius norm (n,) of the hollow form H(X X'), for each of n sets of `columns` X (n, units, k).

        The hollow form is X X' with the nuisance columns removed, corrected so that it is zero within each
        subject or family. X has a row for each subject or visit (unit).
        """
        residuals = self.residuals(columns)
        within = self.within_blocks(residuals)
        # H is an orthogonal projection, so the squares of H(A) and of M D M add up to those of M A M.
        squares = np.square(residuals.mT @ residuals).sum(axis=(1, 2))
        return np.sqrt(np.maximum(squares - (within * self.diagonal(within)).sum(axis=1), 0))
