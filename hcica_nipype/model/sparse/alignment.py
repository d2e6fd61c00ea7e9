"""Run the sparse model's first stage, which aligns each subject with the population maps without using covariates.

Subject i's whitened data are Z_i = G_i S + E_i, where S holds the population maps. E_i may have any covariance, and
holds the subject's deviations, artefacts and noise. G_i is then the regression of Z_i on S, and the most likely maps
are r_i = W_i Z_i with W_i = (G_i' C_i⁻¹ G_i)⁻¹ G_i' C_i⁻¹, where C_i = Cov(Z_i). Among all unmixing matrices whose maps
regress on S with slope I, this one leaves the least noise in the maps.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.layout.chunks import to_chunks
from hcica_nipype.model.layout.passes import covariance_with, pool
from hcica_nipype.model.result import Checkpoint, should_stop
from hcica_nipype.model.stack import Stack
from hcica_nipype.settings import FitSettings

GIVEN_ANCHOR = 0.5
"""The weight of the initial maps in each update, if the user gave them. It is high so that they change little."""

ANCHOR = 0.2
"""The weight of the initial maps in each update of the population maps.

A brain has more networks than are fitted, and without this weight the maps would keep drifting among them. With it, the
iteration converges and each network keeps its identity.
"""

# The multiple of dimensions / voxels × the median eigenvalue that is added to the ridge in a subject's unmixing.
_RIDGE_FOR_FEW_VOXELS = 10


def diagonal_loading(stack: Stack) -> NDArray:
    """Return the ridge terms (subjects, dimensions) that are added to the diagonal of each subject's covariance.

    They act like white noise with the variance of the subject's last kept eigenvalue. Without them the weakest
    dimensions, which are mostly noise, would be used to cancel real effects by chance. That happens more, the fewer
    voxels there are for each dimension, and it then makes a noisier subject's maps differ. So the ridge grows with
    that ratio. The addition is large for parcels, and negligible for whole brains in voxels.
    """
    values = np.ma.masked_less_equal(stack.eigenvalues[:, : stack.n_dimensions], 0)
    for_few_voxels = (
        _RIDGE_FOR_FEW_VOXELS * stack.n_dimensions / stack.n_voxels * np.ma.median(values, axis=1)
    )
    return ((stack.noise_floors + for_few_voxels)[:, None] / values).filled(0)


@dataclass(frozen=True)
class Population:
    """This class holds the current population maps, and their covariances with the data and with each other."""

    maps: NDArray
    """The centred population maps, in chunks of voxels (chunks, q, CHUNK)."""
    cross: NDArray
    """The covariance over voxels of each subject's data with the maps, as (subjects, dimensions, q)."""
    gram: NDArray
    """The covariance (q, q) of the maps with each other."""

    def unmixing(self, stack: Stack) -> NDArray:
        """Return the matrices (subjects, q, dimensions) that turn each subject's whitened data into its maps."""
        # With G = cross gram⁻¹, W = (G' C⁻¹ G)⁻¹ G' C⁻¹ is gram (cross' C⁻¹ cross)⁻¹ cross' C⁻¹. C is diagonal.
        filters = self.cross / (1 + diagonal_loading(stack))[..., None]
        return self.gram @ np.linalg.solve(self.cross.mT @ filters, filters.mT)

    def subject_variances(self, unmixing: NDArray) -> NDArray:
        """Return the variance (subjects, q) of the maps that `unmixing` gives, about these population maps."""
        return np.maximum((unmixing**2).sum(axis=2) - np.diag(self.gram), 1e-9 * np.diag(self.gram))

    def log_likelihood(self, n_voxels: int) -> float:
        """Return the log-likelihood of the whitened data given these maps, at the best mixing and noise covariance."""
        log_det_residual = (
            np.linalg.slogdet(self.gram - self.cross.mT @ self.cross)[1] - np.linalg.slogdet(self.gram)[1]
        )
        return float(
            -n_voxels / 2 * (log_det_residual + self.cross.shape[1] * np.log(2 * np.pi * np.e)).sum()
        )


def implied_courses(stack: Stack, unmixing: NDArray) -> list[NDArray]:
    """Return the time courses (volumes, q) that go with each subject's `unmixing` (subjects, q, dimensions)."""
    k = unmixing.shape[2]
    return [basis[:, :k] @ np.linalg.pinv(rows) for basis, rows in zip(stack.bases, unmixing, strict=True)]


def _subject_weights(about_mean: NDArray) -> NDArray:
    """Return each subject's weight (subjects, q) in the mean that gives the population maps.

    `about_mean` (subjects, q) holds the variances of the subjects' maps about the population maps.

    A subject's noise enters the mean, which biases the subject's scale by its weight times its variance. Weights that
    are inversely proportional to the variance make that bias the same for all. No weight exceeds five times the median.
    """
    variance = about_mean + np.median(about_mean, axis=0) / (len(about_mean) - 1)
    precision = 1 / np.maximum(variance, np.median(variance, axis=0) / 5)
    return precision / precision.sum(axis=0)


def average(stack: Stack, old: Population, anchor: NDArray | None = None, weight: float = 0.0) -> Population:
    """Run one iteration: unmix every subject, and average their maps into new population maps.

    The average is multiplied by ``1 - weight`` and added to `anchor`, which is `weight` times the initial maps.
    """
    unmixing = old.unmixing(stack)
    unmixing *= _subject_weights(old.subject_variances(unmixing))[..., None] * (1 - weight)
    maps = np.zeros_like(old.maps) if anchor is None else anchor.copy()
    return Population(maps, *pool(stack, unmixing, maps))


def relative_change(old: Population, new: Population, n_voxels: int) -> float:
    """Return the largest change of any population map in one iteration, relative to that map's size."""
    step = new.maps - old.maps
    return float(np.sqrt(np.max(np.einsum("blv,blv->l", step, step) / np.diag(new.gram)) / n_voxels))


def align(
    stack: Stack, start: NDArray, settings: FitSettings, checkpoint: Checkpoint | None, weight: float = ANCHOR
) -> tuple[Population, NDArray]:
    """Update the subjects' unmixing and the population maps in turn until they converge. No covariates are used.

    `weight` is that of the initial maps `start` (q, voxels) in each update; a last update leaves them out. Return the
    population maps, and an array (iterations, 2) of each iteration's log-likelihood and relative change.
    """
    first = to_chunks(start, stack.data.dtype)
    anchor = first * weight
    if saved := checkpoint and checkpoint.load():
        now = Population(saved["maps"], saved["cross"], saved["gram"])
        history = saved["history"].tolist()
    else:
        now = Population(first, *covariance_with(stack, first, stack.n_dimensions))
        history = []
    while not should_stop(history, settings):
        old = now
        now = average(stack, now, anchor, weight)
        history.append([old.log_likelihood(stack.n_voxels), relative_change(old, now, stack.n_voxels)])
        if checkpoint:
            checkpoint.save({**vars(now), "history": np.array(history)})
    return average(stack, now), np.array(history)
