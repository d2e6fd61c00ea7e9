"""Join all subjects' whitened data, on the voxels that they have in common, into one array (the stack)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.kernels.parallel import parallel_map
from hcica_nipype.model.layout.chunks import CHUNK, aligned_empty, n_chunks, slab_ranges
from hcica_nipype.model.whitening import (
    VOXELS_AT_A_TIME,
    SubjectPCA,
    dimensions_for,
    dimensions_worth_keeping,
    moments_of_pieces,
    spectrum,
)

VOXELS_A_NETWORK = 5
"""The fewest voxels per network that a fit accepts."""
_COPIES_OF_A_PIECE = 3  # that are held beside a subject's own components while it is stacked


@dataclass(frozen=True)
class Rescaling:
    """A rescaling converts each subject's data from the scale used for its PCA to the scale of the whole study."""

    log_scale: NDArray
    """The log (voxels,) of the divisor that all subjects share. It replaces each subject's `SubjectPCA.log_scale`."""
    volume_gains: list[NDArray]
    """The factors (kept volumes,) by which each subject's volumes are multiplied."""
    typical_noise: float | None = None
    """The noise level of the median run, after whole runs are scaled. It is the unit of the study's scale."""


@dataclass(frozen=True)
class Series:
    """One subject's cleaned time series on the study's scale, which are about ``basis @ scores``."""

    basis: NDArray
    """The time courses (kept volumes, dimensions) of the principal components."""
    scores: NDArray
    """Their maps (dimensions, voxels)."""
    remainder: float
    """The variance of each dimension that was dropped, or 0 if none was."""
    rank: int
    """The number of dimensions before any were dropped."""


@dataclass(frozen=True)
class Stack:
    """A stack holds all subjects' whitened data, and what is needed to turn them back into time series.

    Subject i's cleaned series are about ``bases[i] @ (data_i + means[i])``. The rows of data_i are its principal
    components, which over voxels have mean 0 and variance 1 and are uncorrelated.
    """

    data: NDArray
    """The whitened data (chunks, subjects, dimensions, CHUNK), which may be memory-mapped.

    Rows beyond a subject's rank are zero.
    """
    means: NDArray
    """The mean over voxels that was subtracted from each principal component, as (subjects, dimensions)."""
    eigenvalues: NDArray
    """The variance that each principal component explains, as (subjects, dimensions)."""
    residual_variance: NDArray
    """Each subject's mean non-zero eigenvalue after the first `n_components`, as (subjects,)."""
    total_variance: NDArray
    """The sum of all of each subject's eigenvalues, as (subjects,)."""
    voxel_scale: NDArray
    """The number (voxels,) by which each voxel's time series was divided, in all subjects."""
    bases: list[NDArray]
    """The time courses (kept volumes, dimensions) of each subject's principal components."""
    n_voxels: int
    n_components: int
    all_dimensions: bool
    """Whether all principal components of the cleaned series were kept, as dual regression needs."""
    room: int
    """The number of networks from which `n_dimensions` is computed.

    It can exceed `n_components` if the user gave the networks, because the data may hold others too.
    """
    source: Callable[[int], Series] | None = None
    """Reads one subject's series, with more dimensions than `data` has if the voxels are few."""

    @property
    def n_subjects(self) -> int:
        return len(self.means)

    @property
    def n_dimensions(self) -> int:
        """Return how many of each subject's principal components the group ICA and the sparse model use."""
        return min(self.means.shape[1], model_dimensions(self.room, self.n_voxels))

    @property
    def noise_floors(self) -> NDArray:
        """Return each subject's smallest eigenvalue (subjects,) among the `n_dimensions` that the models use."""
        values = self.eigenvalues[:, : self.n_dimensions]
        return np.where(values > 0, values, np.inf).min(axis=1)

    def series(self, index: int, *, in_data_units: bool = False) -> Series:
        """Return one subject's series. With `in_data_units`, the division by `voxel_scale` is undone."""
        assert self.source
        series = self.source(index)
        return replace(series, scores=series.scores * self.voxel_scale) if in_data_units else series

    def with_networks(self, count: int) -> "Stack":
        """Return the same data for a fit of `count` networks, or of the nearest number that they allow."""
        ranks = (self.eigenvalues[:, : self.n_dimensions] > 0).sum(axis=1)
        count = max(1, min(count, int(ranks.min()), self.n_voxels // VOXELS_A_NETWORK))
        before, after = (
            self.total_variance - self.eigenvalues[:, :q].sum(axis=1) for q in (self.n_components, count)
        )
        n_left = before / np.where(self.residual_variance > 0, self.residual_variance, np.inf)
        residual_variance = np.maximum(after, 0) / np.maximum(n_left + self.n_components - count, 1)
        return replace(self, n_components=count, residual_variance=residual_variance)


def most_networks(n_voxels: int, ranks: Sequence[int] | NDArray) -> int:
    """Return the largest number of networks that leaves the median subject two dimensions per network.

    `ranks` holds the rank of each subject's data. With fewer dimensions, a subject's unmixing cannot separate noise
    from the networks, and its maps become mostly noise.
    """
    return max(1, min(n_voxels // VOXELS_A_NETWORK, int(np.median(ranks))) // 2)


def model_dimensions(n_components: int, n_voxels: int) -> int:
    """Return how many principal components per subject a fit uses, within the limit that the voxels set."""
    return max(n_components, min(dimensions_for(n_components), n_voxels // VOXELS_A_NETWORK))


def whitening_of(moments: tuple[NDArray, NDArray], roots: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Compute the PCA whitening of scores with these `moments`, after multiplying each row by its entry in `roots`.

    Return the rows' means, the non-zero eigenvalues, and the matrix (eigenvalues, dimensions) that turns the centred
    scores into uncorrelated components of variance 1.
    """
    mean, covariance = moments
    values, vectors = spectrum(covariance * np.outer(roots, roots), len(roots))
    return mean, values, (vectors / np.sqrt(values)).T * roots


@dataclass(frozen=True)
class _Rewhitened:
    """This class holds what is stored about one subject's whitened data, except for the data themselves.

    The data are computed when they are needed, as ``forward @ scores - mean``.
    """

    forward: NDArray
    mean: NDArray
    eigenvalues: NDArray
    basis: NDArray
    residual_variance: float
    total_variance: float


class Stacker:
    """A stacker builds the `Stack` of all subjects' whitened data, either in a file or in memory.

    `load(i)` returns subject i, and `keep` (voxels,) marks the voxels that all subjects can use. When the stack is
    written to a file, only about `SLAB_BYTES` of it are in memory at a time. `summary` is the stack without its data.
    """

    def __init__(
        self,
        load: Callable[[int], SubjectPCA],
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
        n_voxels = len(self._columns)
        q = n_components
        if n_voxels < VOXELS_A_NETWORK * q:
            raise InputError(
                f"{n_voxels} voxels are too few for {q} networks. Ask for at most {n_voxels // VOXELS_A_NETWORK} "
                "with --n-components."
            )
        room = max(room, q)
        limit = None if all_dimensions else model_dimensions(room, n_voxels)
        self._series_limit = limit and max(limit, dimensions_worth_keeping(n_voxels))
        self._volume_gains = rescaling.volume_gains
        first = load(0).scores
        self.dtype = first.dtype
        voxels_in_hand = n_voxels + _COPIES_OF_A_PIECE * min(n_voxels, VOXELS_AT_A_TIME)
        self._subject_bytes = len(first[:limit]) * voxels_in_hand * self.dtype.itemsize

        def whiten_again(index: int) -> _Rewhitened:
            return self._whiten_again(index, names[index], limit, q, rescaling.volume_gains[index])

        subjects = parallel_map(whiten_again, range(len(names)), self._subject_bytes)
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

        self.shape = (n_chunks(n_voxels), len(names), width, CHUNK)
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
            source=self.series,
        )

    def reading_with(self, load: Callable[[int], SubjectPCA]) -> "Stacker":
        """Let this stacker read its subjects with another function, such as one that can be pickled, and return it."""
        self._load = load
        return self

    def series(self, index: int) -> Series:
        """Return one subject's series in the study's common voxels and on its common scale."""
        subject = self._load(index)
        scores = np.hstack(list(self._common(subject, len(subject.scores[: self._series_limit]))))
        gains = self._volume_gains[index]
        dropped = subject.eigenvalues[len(scores) :]
        voxel_gains = np.exp(2 * (subject.log_scale - self._log_scale)[self._columns])
        remainder = dropped.mean() * voxel_gains.mean() * np.square(gains).mean() if len(dropped) else 0.0
        basis = gains[:, None] * subject.basis[:, : len(scores)]
        return Series(basis, scores, float(remainder), len(subject.eigenvalues))

    def _whiten_again(self, index: int, name: str, limit: int | None, q: int, gains: NDArray) -> _Rewhitened:
        """Whiten one subject again, on the study's common voxels and scale.

        Its first PCA used its own scale, and may have included voxels that other subjects lack.
        """
        subject = self._load(index)
        basis = subject.basis[:, :limit]
        dimensions = len(subject.scores[:limit])
        if dimensions < len(subject.eigenvalues[:limit]) and not subject.is_trimmed:
            raise InputError(
                f"{name} was whitened to {dimensions} dimensions, too few for this fit. Whiten with the "
                "same n_components and all_dimensions."
            )
        roots = np.linalg.norm(basis, axis=0)
        moments = moments_of_pieces(self._common(subject, dimensions), len(self._columns))
        mean, values, forward = whitening_of(moments, roots)
        rest = subject.eigenvalues[q:]
        return _Rewhitened(
            forward=forward,
            mean=forward @ mean,
            eigenvalues=values,
            basis=gains[:, None] * (basis / roots**2) @ forward.T * values,
            residual_variance=rest.mean() if len(rest) else 0.0,
            total_variance=subject.eigenvalues.sum(),
        )

    def _common(self, subject: SubjectPCA, dimensions: int) -> Iterator[NDArray]:
        """Yield a subject's first `dimensions` components in the study's common voxels and on its common scale.

        They come a few thousand voxels at a time, so that several subjects can be worked on in little memory.
        """
        scores = subject.scores[:dimensions]
        gains = np.exp(subject.log_scale[self._columns] - self._log_scale[self._columns], dtype=self.dtype)
        for first in range(0, len(self._columns), VOXELS_AT_A_TIME):
            span = slice(first, first + VOXELS_AT_A_TIME)
            piece = scores.take(self._columns[span], axis=1)
            piece *= gains[span]
            yield piece

    def _fill(self, data: NDArray, subjects: range) -> None:
        """Load and whiten the `subjects`, and put them into `data` (chunks, len(subjects), dimensions, CHUNK)."""
        width = self.shape[2]

        def fill(index: int) -> None:
            forward, mean = (array.astype(self.dtype) for array in self._maps[index])
            first_chunk = 0
            for scores in self._common(self._load(index), forward.shape[1]):
                count = n_chunks(scores.shape[1])
                white = np.zeros((width, count * CHUNK), self.dtype)
                in_mask = white[: len(forward), : scores.shape[1]]
                np.matmul(forward, scores, out=in_mask)
                in_mask -= mean[:, None]
                chunks = white.reshape(width, count, CHUNK).swapaxes(0, 1)
                data[first_chunk : first_chunk + count, index - subjects.start] = chunks
                first_chunk += count

        parallel_map(fill, subjects, self._subject_bytes)

    def write(self, file: BinaryIO) -> None:
        """Write all subjects' whitened data from the start of `file`, a group at a time to limit memory use."""
        count, n_subjects, width, _ = self.shape
        piece_bytes = width * CHUNK * self.dtype.itemsize
        groups = slab_ranges(n_subjects, count * piece_bytes)
        buffer = np.empty((count, groups[0].stop, width, CHUNK), self.dtype)
        for group in groups:
            data = buffer[:, : group.stop - group.start]
            self._fill(data, range(group.start, group.stop))
            for chunk, pieces in enumerate(data):
                file.seek((chunk * n_subjects + group.start) * piece_bytes)
                file.write(pieces.data)

    def in_memory(self) -> Stack:
        """Return all subjects' whitened data as one `Stack` in memory."""
        data = aligned_empty(self.shape, self.dtype)
        self._fill(data, range(self.shape[1]))
        return replace(self.summary, data=data)
