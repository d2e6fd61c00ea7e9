"""Hold a subject's principal component maps as small integers, with a scale for each."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

# Rounding may add this fraction of the subject's median eigenvalue, which is noise, to the variance of any component.
_TOLERATED = 0.002


@dataclass(frozen=True)
class CompactScores:
    """Maps (dimensions, voxels), of which the strongest take two bytes a value and the others one.

    They are converted to float32 only as they are taken, so the integers can stay on disk.
    """

    strong: NDArray
    weak: NDArray
    steps: NDArray
    """The value (dimensions,) of one integer step in each map."""
    columns: NDArray | None = None
    """The indices of the stored voxels that are used, or None for all."""

    dtype = np.dtype(np.float32)

    @classmethod
    def of(cls, scores: NDArray, eigenvalues: NDArray) -> "CompactScores":
        """Round the maps of a PCA with these `eigenvalues`, each no finer than its share of the noise needs."""
        peaks = np.maximum(scores.max(axis=1), -scores.min(axis=1))
        # Rounding to a step s adds the variance s² / 12.
        errors = eigenvalues[: len(scores)] * np.square(peaks / np.iinfo(np.int8).max) / 12
        n_strong = int(np.flatnonzero(errors > _TOLERATED * np.median(eigenvalues)).max(initial=-1)) + 1
        parts: list[NDArray] = [
            np.empty((n_strong, scores.shape[1]), np.int16),
            np.empty(scores[n_strong:].shape, np.int8),
        ]
        rows = [row for part in parts for row in part]
        steps = (peaks / [np.iinfo(row.dtype).max for row in rows]).astype(np.float32)
        for row, values, step in zip(rows, scores, steps, strict=True):
            row[:] = np.rint(values / step)
        return cls(parts[0], parts[1], steps)

    def __len__(self) -> int:
        return len(self.steps)

    def __getitem__(self, leading: slice) -> "CompactScores":
        """Return the leading maps, which a slice from 0 names."""
        steps = self.steps[leading]
        n_weak = max(len(steps) - len(self.strong), 0)
        return replace(self, strong=self.strong[leading], weak=self.weak[:n_weak], steps=steps)

    def take(self, columns: NDArray, axis: int = 1) -> NDArray:
        """Return the maps in some voxels, as an array's ``take`` does."""
        columns = columns if self.columns is None else self.columns[columns]
        values = np.empty((len(self), len(columns)), self.dtype)
        for part, rows in (
            (self.strong, slice(len(self.strong))),
            (self.weak, slice(len(self.strong), None)),
        ):
            np.multiply(np.asarray(part).take(columns, axis), self.steps[rows, None], out=values[rows])
        return values
