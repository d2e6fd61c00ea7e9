"""All subjects' whitened data on their common voxels, laid out for the kernels."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.model.layout.blocks import BLOCK, aligned_empty, n_blocks, slab_ranges, to_blocks
from hcica_nipype.model.order import choose_order
from hcica_nipype.model.whitening import Reduced, dimensions_for, spatial_moments, spectrum
from hcica_nipype.stats.regression import spread

_SCALE_SAMPLE = 4000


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
    log_scales: NDArray
    """(subjects, some) log of what cleaning divided voxels by, less its median, at voxels evenly `spread`."""
    bases: list[NDArray]
    n_voxels: int
    n_components: int
    all_dimensions: bool
    """Whether nothing of the cleaned series was left out, as dual regression needs."""

    @property
    def n_subjects(self) -> int:
        return len(self.means)

    @property
    def n_dimensions(self) -> int:
        """Leading dimensions that the start and the sparse model use."""
        return min(self.means.shape[1], _model_dimensions(self.n_components, self.n_voxels))


def _model_dimensions(n_components: int, n_voxels: int) -> int:
    return max(n_components, min(dimensions_for(n_components), n_voxels // 5))


class Stacker:
    """Builds a `Stack` while holding one subject, or one slab, at a time.

    `load(i)` gives subject i; `keep` marks the voxels that all subjects can use.
    """

    def __init__(
        self,
        load: Callable[[int], Reduced],
        names: Sequence[str],
        keep: NDArray,
        n_components: int | None,
        *,
        all_dimensions: bool = False,
    ) -> None:
        self._load = load
        self._columns = np.flatnonzero(keep)
        self._all_kept = bool(keep.all())
        n_voxels = len(self._columns)
        subjects = range(len(names))
        q = n_components or choose_order([load(i).evidence for i in subjects])
        if n_voxels < 5 * q:
            raise InputError(
                f"{n_voxels} voxels are too few for {q} networks. Ask for at most {n_voxels // 5}."
            )
        limit = None if all_dimensions else _model_dimensions(q, n_voxels)
        self._maps: list[tuple[NDArray, NDArray]] = []
        eigenvalues = []
        bases = []
        variances = []
        scales = []
        for i in subjects:
            subject = load(i)
            basis = subject.basis[:, :limit]
            scores = subject.scores[:limit]
            if len(scores) < len(subject.eigenvalues[:limit]):
                raise InputError(
                    f"{names[i]} was whitened to {len(scores)} dimensions, too few for this fit. Whiten with the "
                    "same n_components and all_dimensions."
                )
            self.dtype = scores.dtype
            # Whiten again: the subject was reduced on its own voxels, which may be more than the common ones.
            roots = np.linalg.norm(basis, axis=0)
            mean, covariance = spatial_moments([self._common(scores, 0, n_voxels)], n_voxels)
            values, vectors = spectrum(covariance * np.outer(roots, roots), len(roots))
            forward = (vectors / np.sqrt(values)).T * roots
            self._maps.append((forward, forward @ mean))
            rest = subject.eigenvalues[q:]
            eigenvalues.append(values)
            scales.append(subject.log_scale[self._columns[spread(n_voxels, _SCALE_SAMPLE)]])
            bases.append((basis / roots) @ vectors * np.sqrt(values))
            variances.append((rest.mean() if len(rest) else 0.0, subject.eigenvalues.sum()))
        short = [f"{name} ({len(row)})" for name, row in zip(names, eigenvalues, strict=True) if len(row) < q]
        if short:
            raise InputError(
                f"After cleaning, these subjects' data have fewer dimensions than the {q} networks asked for: "
                f"{', '.join(short)}. Ask for fewer networks, remove fewer confounds, or leave them out."
            )
        width = max(map(len, eigenvalues))

        def pad(array: NDArray) -> NDArray:
            return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, width - array.shape[-1])])

        self.shape = (n_blocks(n_voxels), len(names), width, BLOCK)
        self.summary = Stack(
            data=np.empty((0, *self.shape[1:]), self.dtype),
            means=np.array([pad(mean) for _, mean in self._maps]),
            eigenvalues=np.array([pad(row) for row in eigenvalues]),
            residual_variance=np.array(variances)[:, 0],
            total_variance=np.array(variances)[:, 1],
            log_scales=np.array(scales) - np.median(scales, axis=1, keepdims=True),
            bases=[pad(basis) for basis in bases],
            n_voxels=n_voxels,
            n_components=q,
            all_dimensions=all_dimensions,
        )

    def _common(self, scores: NDArray, first: int, last: int) -> NDArray:
        return scores[:, first:last] if self._all_kept else scores.take(self._columns[first:last], axis=1)

    def slabs(self) -> Iterator[NDArray]:
        """The stack's data, a range of blocks at a time."""
        for span in slab_ranges(self.shape[0], int(np.prod(self.shape[1:])) * self.dtype.itemsize):
            slab = np.zeros((span.stop - span.start, *self.shape[1:]), self.dtype)
            for i, (forward, mean) in enumerate(self._maps):
                scores = self._load(i).scores[: forward.shape[1]]
                white = forward.astype(self.dtype) @ self._common(
                    scores, span.start * BLOCK, span.stop * BLOCK
                )
                white -= mean[:, None].astype(self.dtype)
                slab[:, i, : len(white)] = to_blocks(white)
            yield slab
            del slab

    def in_memory(self) -> Stack:
        data = aligned_empty(self.shape, self.dtype)
        first = 0
        for slab in self.slabs():
            data[first : first + len(slab)] = slab
            first += len(slab)
        return replace(self.summary, data=data)
