"""Reduce one subject's cleaned runs to their leading principal components."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.linalg import lapack

from hcica_nipype.model.compact import CompactScores
from hcica_nipype.model.order.laplace import MAX_AUTO, laplace_evidence

# An eigenvalue below this fraction of the largest counts as zero. Rounding in float32 leaves about a tenth of this.
_NULL = 1e-6
_STRETCH = 200  # volumes, about one usual scan
# The dimensions that are kept for this many networks can still hold the largest number that is chosen automatically.
_FEW_COMPONENTS = MAX_AUTO // 3
# From this many volumes on, it is faster to compute only the leading eigenvectors.
_MANY_VOLUMES = 1000
_FEW_VALUES = 2**18
# This many voxels are summed in the data's precision, before the sum is added to a total in float64.
VOXELS_AT_A_TIME = 8192


@dataclass(frozen=True)
class SubjectPCA:
    """This class holds the PCA of one subject's cleaned data. The time series are about ``basis @ scores``."""

    scores: NDArray | CompactScores
    """The principal component maps (dimensions, voxels).

    Over the usable voxels they are uncorrelated and have variance 1, but they are not centred.
    """
    basis: NDArray
    """The components' time courses (kept volumes, dimensions): eigenvectors times the roots of their eigenvalues."""
    eigenvalues: NDArray
    """All non-zero eigenvalues, in falling order.

    The zeros that confound regression and censoring leave are dropped, so that they do not lower the estimate of the
    noise.
    """
    evidence: NDArray
    """Minka's log evidence for 1, 2, ... components, computed from one stretch of at most 200 volumes."""
    usable: NDArray
    """Marks the voxels (voxels,) in which every run of the subject has signal."""
    log_scale: NDArray
    """The log (voxels,) of the number by which cleaning divided each voxel, up to a constant."""
    is_trimmed: bool = False
    """Whether fewer dimensions were kept than were asked for, because the others hold only noise."""


def dimensions_for(n_components: int | None) -> int:
    """Return how many principal components to keep for each subject, given the number of networks q.

    It is max(3q, q + 8), which leaves room for the subject's artefacts. If q is None, the largest automatic q is used.
    """
    q = n_components or MAX_AUTO
    return max(3 * q, q + 8)


def dimensions_worth_keeping(n_voxels: int) -> int:
    """Return how many principal components are kept in any case, because so few voxels take little room.

    With few voxels, as in parcel series, the weak components bear on the time courses, and so on a person's own maps.
    """
    return _FEW_VALUES // n_voxels


def order_to_whiten(n_components: int | None, given_networks: bool) -> int | None:
    """Return the number of networks for which subjects are whitened, or None if it is treated as unknown.

    Networks that the user gives may be only some of those in the data. The subjects then keep as many dimensions as if
    the number were still to be chosen.
    """
    return None if given_networks and (n_components or 0) <= MAX_AUTO else n_components


def _leading_eigenvectors(covariance: NDArray, n_vectors: int) -> tuple[NDArray, NDArray]:
    """Return all eigenvalues and the last `n_vectors` eigenvectors, in rising order.

    Both come from one reduction to a tridiagonal matrix, Q' C Q, which is half of the work of a full decomposition.
    """
    size = len(covariance)
    work = int(lapack.dsytrd_lwork(size, lower=1)[0])
    reflectors, diagonal, off_diagonal, factors, _ = lapack.dsytrd(covariance.T, lower=1, lwork=work)
    values = linalg.eigvalsh_tridiagonal(diagonal, off_diagonal, lapack_driver="sterf")
    leading = (size - n_vectors, size - 1)
    vectors = linalg.eigh_tridiagonal(diagonal, off_diagonal, select="i", select_range=leading)[1]
    # Q leaves the first coordinate alone, and LAPACK stores the rest as it would for a QR decomposition.
    vectors[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], factors, vectors[1:], lwork=work)[0]
    return values, vectors


def spectrum(covariance: NDArray, rank: int, n_vectors: int | None = None) -> tuple[NDArray, NDArray]:
    """Return the non-null eigenvalues, falling, and their eigenvectors with the largest entry positive.

    With `n_vectors`, only that many leading eigenvectors are returned.
    """
    if n_vectors is not None and len(covariance) > max(_MANY_VOLUMES, 4 * n_vectors):
        values, vectors = _leading_eigenvectors(covariance, n_vectors)
    else:
        values, vectors = np.linalg.eigh(covariance)
    count = min(rank, int((values > _NULL * values[-1]).sum()))
    vectors = vectors[:, ::-1][:, :count][:, :n_vectors]
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(vectors.shape[1])])
    return values[::-1][:count], vectors * signs


def spatial_moments(runs: Sequence[NDArray], n_voxels: int) -> tuple[NDArray, NDArray]:
    """Return the mean of each volume and the covariance between volumes, both over voxels.

    The `runs` (volumes, voxels) are joined in time. `n_voxels` counts the usable voxels, and all others must be zero.
    """
    spans = (slice(first, first + VOXELS_AT_A_TIME) for first in range(0, runs[0].shape[1], VOXELS_AT_A_TIME))
    if len(runs) == 1:
        return moments_of_pieces((runs[0][:, span] for span in spans), n_voxels)
    return moments_of_pieces((np.concatenate([run[:, span] for run in runs]) for span in spans), n_voxels)


def moments_of_pieces(pieces: Iterable[NDArray], n_voxels: int) -> tuple[NDArray, NDArray]:
    """Return what `spatial_moments` does, for an array that comes in `pieces` (rows, some of the voxels)."""
    total: Any = np.float64(0)
    gram: Any = np.float64(0)
    for piece in pieces:
        gram += piece @ piece.T
        total += piece.sum(axis=1)
        del piece  # The next one is made before this name is bound again.
    mean = total / n_voxels
    return mean, gram / n_voxels - np.outer(mean, mean)


def _eigenvalues_of_stretch(covariance: NDArray, lengths: Sequence[int], rank: int) -> NDArray:
    """Return the eigenvalues of a stretch of at most 200 volumes, from the beginning of the longest run.

    Longer data show more components, as ever weaker ones rise above the noise. A stretch of limited length keeps the
    estimated number of networks from growing when more scans are pooled.
    """
    longest = int(np.argmax(lengths))
    first = sum(lengths[:longest])
    length = lengths[longest] // -(-lengths[longest] // _STRETCH)
    stretch = slice(first, first + length)
    # Confound regression lowers the rank of a stretch in proportion to its length.
    return spectrum(covariance[stretch, stretch], max(1, rank * length // len(covariance)))[0]


def reduce_subject(
    runs: Sequence[NDArray],
    usable: NDArray,
    rank: int,
    dimensions: int | None,
    log_scale: NDArray | None = None,
    *,
    trim: bool = False,
) -> SubjectPCA:
    """Join a subject's cleaned `runs` (volumes, voxels) in time, and reduce them to principal components.

    `dimensions` components are kept, or all if it is None. `rank` is the rank of the cleaned data. Voxels that are not
    `usable` are set to zero in place.

    Use `trim` if the number of networks is still to be chosen. A subject whose eigenvalues show at most 20 components
    then keeps only the dimensions that 20 networks need.
    """
    for run in runs:
        run[:, ~usable] = 0
    n_voxels = int(usable.sum())
    covariance = spatial_moments(runs, n_voxels)[1]
    least = dimensions_worth_keeping(n_voxels)
    values, vectors = spectrum(covariance, rank, dimensions and max(dimensions, least))
    evidence = in_stretch = laplace_evidence(values, n_voxels)
    if len(runs) > 1 or len(covariance) > _STRETCH:
        of_stretch = _eigenvalues_of_stretch(covariance, [len(run) for run in runs], rank)
        in_stretch = laplace_evidence(of_stretch, n_voxels)
    is_trimmed = trim and dimensions is not None and bool(np.argmax(evidence) < _FEW_COMPONENTS)
    if is_trimmed:
        dimensions = dimensions_for(_FEW_COMPONENTS)
    dimensions = dimensions and max(dimensions, least)
    roots = np.sqrt(values[:dimensions])
    vectors = vectors[:, :dimensions]
    parts = np.split((vectors / roots).astype(runs[0].dtype), np.cumsum([len(run) for run in runs])[:-1])
    scores = parts[0].T @ runs[0]
    for part, run in zip(parts[1:], runs[1:], strict=True):
        scores += part.T @ run
    log_scale = np.zeros(len(usable)) if log_scale is None else log_scale
    return SubjectPCA(
        scores, vectors * roots, values, in_stretch, usable, log_scale.astype(np.float32), is_trimmed
    )
