"""All subjects' whitened data on their common voxels, laid out for the kernels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.kernels.parallel import side_by_side
from hcica_nipype.model.layout.blocks import BLOCK, aligned_empty, n_blocks, slab_ranges
from hcica_nipype.model.whitening import Reduced, dimensions_for, spatial_moments, spectrum

VOXELS_A_NETWORK = 5
"""The fewest that a fit accepts."""
_COPIES_OF_A_SUBJECT = 4  # of its scores, while it is stacked


@dataclass(frozen=True)
class Rescaling:
    """From the scale on which each subject was reduced to the scale that all share."""

    log_scale: NDArray
    """(voxels,) log of what every subject's voxels are divided by, in place of its `Reduced.log_scale`."""
    volume_gains: list[NDArray]
    """For each subject, what its (kept volumes,) are multiplied by."""
    typical_noise: float | None = None
    """The noise of the median run, once whole runs are scaled. It is the unit of the shared scale."""


@dataclass(frozen=True)
class Stack:
    """Subject i's cleaned series ≈ bases[i] @ (data_i + means[i]), where data_i is centred and white."""

    data: NDArray
    """(blocks, subjects, dimensions, BLOCK), perhaps memory-mapped. Rows beyond a subject's rank are zero."""
    means: NDArray
    """(subjects, dimensions)"""
    eigenvalues: NDArray
    """(subjects, dimensions)"""
    residual_variance: NDArray
    """(subjects,) mean of the non-null eigenvalues after the first `n_components`."""
    total_variance: NDArray
    """(subjects,) sum of all eigenvalues."""
    voxel_scale: NDArray
    """(voxels,) what all subjects' series were divided by."""
    bases: list[NDArray]
    n_voxels: int
    n_components: int
    all_dimensions: bool
    """Whether nothing of the cleaned series was left out, as dual regression needs."""
    room: int
    """The number of networks that `n_dimensions` makes room for. Given networks may be only some of the data's."""

    @property
    def n_subjects(self) -> int:
        return len(self.means)

    @property
    def n_dimensions(self) -> int:
        """Leading dimensions that the start and the sparse model use."""
        return min(self.means.shape[1], _model_dimensions(self.room, self.n_voxels))


def most_networks(n_voxels: int, ranks: Sequence[int] | NDArray) -> int:
    """Give the most networks for which the typical subject has two dimensions each, given the subjects' `ranks`.

    With fewer to spare, a subject's unmixing cannot set its noise apart from the networks, and its maps blow up.
    """
    return max(1, min(n_voxels // VOXELS_A_NETWORK, int(np.median(ranks))) // 2)


def _model_dimensions(n_components: int, n_voxels: int) -> int:
    return max(n_components, min(dimensions_for(n_components), n_voxels // VOXELS_A_NETWORK))


def whitening_of(scores: NDArray, roots: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Find the principal components of `scores` (dimensions, voxels) whose rows stand for amplitudes `roots`.

    Returns the rows' means, the non-null eigenvalues, and the matrix (eigenvalues, dimensions) that takes the centred
    scores to components of variance 1.
    """
    mean, covariance = spatial_moments([scores], scores.shape[1])
    values, vectors = spectrum(covariance * np.outer(roots, roots), len(roots))
    return mean, values, (vectors / np.sqrt(values)).T * roots


@dataclass(frozen=True)
class _Rewhitened:
    """One subject's part of a `Stack`, but for its data, which are `forward` @ scores - `mean`."""

    forward: NDArray
    mean: NDArray
    eigenvalues: NDArray
    basis: NDArray
    residual_variance: float
    total_variance: float


class Stacker:
    """Builds a `Stack` while holding at most a slab's worth of subjects, unless it is asked for `in_memory`.

    `load(i)` gives subject i; `keep` marks the voxels that all subjects can use.
    """

    def __init__(
        self,
        load: Callable[[int], Reduced],
        names: Sequence[str],
        keep: NDArray,
        n_components: int,
        rescaling: Rescaling,
        *,
        all_dimensions: bool = False,
        room: int = 0,
    ) -> None:
        self._load = load
        self._log_scale = rescaling.log_scale
        self._columns = np.flatnonzero(keep)
        self._all_kept = bool(keep.all())
        n_voxels = len(self._columns)
        q = n_components
        if n_voxels < VOXELS_A_NETWORK * q:
            raise InputError(
                f"{n_voxels} voxels are too few for {q} networks. Ask for at most {n_voxels // VOXELS_A_NETWORK}."
            )
        room = max(room, q)
        limit = None if all_dimensions else _model_dimensions(room, n_voxels)
        first = load(0).scores
        self.dtype = first.dtype
        self._subject_bytes = _COPIES_OF_A_SUBJECT * len(first[:limit]) * n_voxels * self.dtype.itemsize

        def whiten_again(index: int) -> _Rewhitened:
            return self._whiten_again(index, names[index], limit, q, rescaling.volume_gains[index])

        subjects = side_by_side(whiten_again, range(len(names)), self._subject_bytes)
        self._maps = [(subject.forward, subject.mean) for subject in subjects]
        eigenvalues = [subject.eigenvalues for subject in subjects]
        short = [f"{name} ({len(row)})" for name, row in zip(names, eigenvalues, strict=True) if len(row) < q]
        if short:
            raise InputError(
                f"After cleaning, these subjects' data have fewer dimensions than the {q} networks asked for: "
                f"{', '.join(short)}. Ask for fewer networks, remove fewer confounds, or leave them out with --exclude."
            )
        width = max(map(len, eigenvalues))

        def pad(array: NDArray) -> NDArray:
            return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, width - array.shape[-1])])

        self.shape = (n_blocks(n_voxels), len(names), width, BLOCK)
        self.summary = Stack(
            data=np.empty((0, *self.shape[1:]), self.dtype),
            means=np.array([pad(mean) for _, mean in self._maps]),
            eigenvalues=np.array([pad(row) for row in eigenvalues]),
            residual_variance=np.array([subject.residual_variance for subject in subjects]),
            total_variance=np.array([subject.total_variance for subject in subjects]),
            voxel_scale=np.exp(rescaling.log_scale[keep]),
            bases=[pad(subject.basis) for subject in subjects],
            n_voxels=n_voxels,
            n_components=q,
            all_dimensions=all_dimensions,
            room=room,
        )

    def _whiten_again(self, index: int, name: str, limit: int | None, q: int, gains: NDArray) -> _Rewhitened:
        """The subject was reduced on its own scale, and perhaps on more than the common voxels."""
        subject = self._load(index)
        basis = subject.basis[:, :limit]
        dimensions = len(subject.scores[:limit])
        if dimensions < len(subject.eigenvalues[:limit]) and not subject.is_trimmed:
            raise InputError(
                f"{name} was whitened to {dimensions} dimensions, too few for this fit. Whiten with the "
                "same n_components and all_dimensions."
            )
        roots = np.linalg.norm(basis, axis=0)
        mean, values, forward = whitening_of(self._common(subject, dimensions), roots)
        rest = subject.eigenvalues[q:]
        return _Rewhitened(
            forward=forward,
            mean=forward @ mean,
            eigenvalues=values,
            basis=gains[:, None] * (basis / roots**2) @ forward.T * values,
            residual_variance=rest.mean() if len(rest) else 0.0,
            total_variance=subject.eigenvalues.sum(),
        )

    def _common(self, subject: Reduced, dimensions: int) -> NDArray:
        """The subject's leading scores in the common voxels, on the common scale."""
        scores = np.asarray(subject.scores[:dimensions])
        gains = np.exp(subject.log_scale[self._columns] - self._log_scale[self._columns], dtype=self.dtype)
        return (scores if self._all_kept else scores.take(self._columns, axis=1)) * gains

    def _fill(self, data: NDArray, subjects: range) -> None:
        """Put the `subjects` into `data` (blocks, len(subjects), dimensions, BLOCK)."""
        count, _, width, _ = self.shape

        def fill(index: int) -> None:
            forward, mean = self._maps[index]
            white = np.zeros((width, count * BLOCK), self.dtype)
            own = white[: len(forward), : self.summary.n_voxels]
            np.matmul(forward.astype(self.dtype), self._common(self._load(index), forward.shape[1]), out=own)
            own -= mean[:, None].astype(self.dtype)
            data[:, index - subjects.start] = white.reshape(width, count, BLOCK).swapaxes(0, 1)

        side_by_side(fill, subjects, self._subject_bytes)

    def write(self, file: BinaryIO) -> None:
        """Write the stack's data from the start of `file`: a slab's worth of subjects at a time, each loaded once."""
        count, n_subjects, width, _ = self.shape
        piece_bytes = width * BLOCK * self.dtype.itemsize
        groups = slab_ranges(n_subjects, count * piece_bytes)
        room = np.empty((count, groups[0].stop, width, BLOCK), self.dtype)
        for group in groups:
            data = room[:, : group.stop - group.start]
            self._fill(data, range(group.start, group.stop))
            for block, pieces in enumerate(data):
                file.seek((block * n_subjects + group.start) * piece_bytes)
                file.write(pieces.data)

    def in_memory(self) -> Stack:
        data = aligned_empty(self.shape, self.dtype)
        self._fill(data, range(self.shape[1]))
        return replace(self.summary, data=data)
