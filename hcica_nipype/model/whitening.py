"""Reduce one subject's cleaned runs to their leading principal components."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.order.laplace import MAX_AUTO, laplace_evidence

_NULL = 1e-6  # of the largest eigenvalue: float32 rounding leaves null ones about ten times below this
_STRETCH = 200  # volumes, about one usual scan
_FEW_COMPONENTS = (
    MAX_AUTO // 3
)  # the dimensions for this many networks can still hold the most that auto chooses
_CHUNK = 8192  # voxels summed in the data's precision before the sum moves to float64


@dataclass(frozen=True)
class Reduced:
    """One subject, as series ≈ basis @ scores."""

    scores: NDArray
    """(dimensions, voxels): uncorrelated, with unit variance over usable voxels. They keep their means."""
    basis: NDArray
    """(kept volumes, dimensions): eigenvectors times the roots of their eigenvalues."""
    eigenvalues: NDArray
    """All the non-null ones, falling. Regression and censoring leave null ones, which are not noise."""
    evidence: NDArray
    """Laplace evidence for 1, 2, ... components, in one stretch of at most `_STRETCH` volumes."""
    usable: NDArray
    """(voxels,) True where every run has signal."""
    log_scale: NDArray
    """(voxels,) log of what cleaning divided each voxel by, up to a constant."""
    is_trimmed: bool = False
    """Whether fewer dimensions were kept than were asked for, because the others hold only noise."""


def dimensions_for(n_components: int | None) -> int:
    """Dimensions kept for each subject: room for the networks and for the subject's own artefacts."""
    q = n_components or MAX_AUTO
    return max(3 * q, q + 8)


def order_to_whiten(n_components: int | None, given_networks: bool) -> int | None:
    """Given networks need the dimensions of all that the data hold, as if their number were still to be chosen."""
    return None if given_networks and (n_components or 0) <= MAX_AUTO else n_components


def spectrum(covariance: NDArray, rank: int) -> tuple[NDArray, NDArray]:
    """The non-null eigenvalues, falling, and their eigenvectors with the largest entry positive."""
    values, vectors = np.linalg.eigh(covariance)
    count = min(rank, int((values > _NULL * values[-1]).sum()))
    values = values[::-1][:count]
    vectors = vectors[:, ::-1][:, :count]
    return values, vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(count)])


def spatial_moments(runs: Sequence[NDArray], n_voxels: int) -> tuple[NDArray, NDArray]:
    """Mean and covariance of the rows of the concatenated `runs`. Columns beyond `n_voxels` are all zero."""
    size = sum(len(run) for run in runs)
    total = np.zeros(size)
    gram = np.zeros((size, size))
    for first in range(0, runs[0].shape[1], _CHUNK):
        pieces = [run[:, first : first + _CHUNK] for run in runs]
        chunk = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        gram += chunk @ chunk.T
        total += chunk.sum(axis=1)
    mean = total / n_voxels
    return mean, gram / n_voxels - np.outer(mean, mean)


def _eigenvalues_of_stretch(covariance: NDArray, lengths: Sequence[int], rank: int) -> NDArray:
    """Give the spectrum of the start of the longest run, which is cut into equal stretches if it is long.

    The number of components that a spectrum shows grows with its length, as ever weaker ones rise above the noise.
    A stretch of a fixed length keeps the number of networks from growing when more scans are pooled.
    """
    longest = int(np.argmax(lengths))
    first = sum(lengths[:longest])
    length = lengths[longest] // -(-lengths[longest] // _STRETCH)
    stretch = slice(first, first + length)
    # Confound regression takes its share of dimensions from every stretch.
    return spectrum(covariance[stretch, stretch], max(1, rank * length // len(covariance)))[0]


def reduce_subject(
    runs: Sequence[NDArray],
    usable: NDArray,
    rank: int,
    dimensions: int | None,
    log_scale: NDArray | None = None,
    *,
    trim: bool = False,
) -> Reduced:
    """Pool cleaned `runs` (volumes, voxels) in time, and keep `dimensions` components (None: all).

    `trim` is for when the number of networks is still to be chosen from the data. If the subject's spectrum shows at
    most 20 components, it then keeps only the dimensions that 20 networks need.
    """
    for run in runs:
        run[:, ~usable] = 0
    n_voxels = int(usable.sum())
    covariance = spatial_moments(runs, n_voxels)[1]
    values, vectors = spectrum(covariance, rank)
    in_stretch = values
    if len(runs) > 1 or len(covariance) > _STRETCH:
        in_stretch = _eigenvalues_of_stretch(covariance, [len(run) for run in runs], rank)
    is_trimmed = False
    if trim and dimensions is not None:
        is_trimmed = bool(np.argmax(laplace_evidence(values, n_voxels)) < _FEW_COMPONENTS)
    if is_trimmed:
        dimensions = dimensions_for(_FEW_COMPONENTS)
    roots = np.sqrt(values[:dimensions])
    vectors = vectors[:, :dimensions]
    parts = np.split((vectors / roots).astype(runs[0].dtype), np.cumsum([len(run) for run in runs])[:-1])
    scores = parts[0].T @ runs[0]
    for part, run in zip(parts[1:], runs[1:], strict=True):
        scores += part.T @ run
    log_scale = np.zeros(len(usable)) if log_scale is None else log_scale
    return Reduced(
        scores,
        vectors * roots,
        values,
        laplace_evidence(in_stretch, n_voxels),
        usable,
        log_scale.astype(np.float32),
        is_trimmed,
    )
