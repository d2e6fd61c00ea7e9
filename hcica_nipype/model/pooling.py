"""Pool the principal components of a subject's sessions, which were reduced apart."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from hcica_nipype.model.stack import whitening_of
from hcica_nipype.model.whitening import VOXELS_AT_A_TIME, SubjectPCA, moments_of_pieces


def pooled_pca(parts: Sequence[SubjectPCA]) -> SubjectPCA:
    """Return the PCA of the `parts` joined in time. It is exact if they kept all their dimensions."""
    usable = np.logical_and.reduce([part.usable for part in parts])
    ranks = [len(part.eigenvalues) for part in parts]
    log_scale = np.average([part.log_scale for part in parts], axis=0, weights=ranks).astype(np.float32)
    gains = [np.exp(part.log_scale - log_scale) * usable for part in parts]

    def pieces() -> Iterator[NDArray]:
        for span in np.array_split(np.arange(len(usable)), 1 + len(usable) // VOXELS_AT_A_TIME):
            yield np.vstack(
                [part.scores.take(span, axis=1) * gain[span] for part, gain in zip(parts, gains, strict=True)]
            )

    basis = block_diag(*(part.basis for part in parts))
    roots = np.linalg.norm(basis, axis=0)
    _, values, forward = whitening_of(moments_of_pieces(pieces(), int(usable.sum())), roots)
    scores = np.hstack([forward.astype(np.float32) @ piece for piece in pieces()])
    dropped = np.sort(np.concatenate([part.eigenvalues[len(part.scores) :] for part in parts]))[::-1]
    return SubjectPCA(
        scores,
        (basis / roots**2) @ forward.T * values,
        np.concatenate([values, np.minimum(dropped, values[-1])]),
        max(parts, key=lambda part: len(part.basis)).evidence,
        usable,
        log_scale,
        is_trimmed=any(part.is_trimmed for part in parts),
    )
