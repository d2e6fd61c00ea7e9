"""The sparse model's first level: a free unmixing for each subject, aligned with the population maps.

Subject i's white data are Z_i = G_i S + E_i, where S holds the population maps and E_i has any covariance:
it holds the subject's own departures, artefacts and noise. G_i is then the regression of Z_i on S, and the
most likely maps are r_i = W_i Z_i with W_i = (G_i' C_i⁻¹ G_i)⁻¹ G_i' C_i⁻¹, where C_i = Cov(Z_i). Of all
unmixings whose maps regress on S with slope I, this one leaves the least noise in them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.layout.blocks import to_blocks
from hcica_nipype.model.layout.passes import covariance_with, pool
from hcica_nipype.model.result import Checkpoint
from hcica_nipype.model.stack import Stack
from hcica_nipype.settings import FitSettings

GIVEN_ANCHOR = 0.5
"""`ANCHOR` for networks that the user gave, which must stay what they are."""

ANCHOR = 0.2
"""Weight of the start in each update. A brain has more than q networks, and without it the maps would
creep among them without end; with it the iteration contracts, and the networks keep their identity."""


def diagonal_loading(stack: Stack) -> NDArray:
    """(subjects, dimensions) added to the diagonal of C_i, as if the data had white noise of the last eigenvalue.

    Without it the weakest dimensions, which are mostly noise, would be used to cancel real effects by chance.
    """
    values = stack.eigenvalues[:, : stack.n_dimensions]
    values = np.where(values > 0, values, np.inf)
    return values.min(axis=1, keepdims=True) / values


@dataclass(frozen=True)
class Population:
    """Population maps and their moments."""

    maps: NDArray
    """(blocks, q, BLOCK), centred."""
    cross: NDArray
    """(subjects, dimensions, q) covariance of the data with the maps."""
    gram: NDArray
    """(q, q) covariance of the maps."""

    def unmixing(self, stack: Stack) -> NDArray:
        """(subjects, q, dimensions), from all voxels."""
        filters = self.cross / (1 + diagonal_loading(stack))[..., None]
        return self.gram @ np.linalg.solve(self.cross.mT @ filters, filters.mT)

    def log_likelihood(self, n_voxels: int) -> float:
        """Of the subjects' white data given these maps, at the best G_i and Cov(E_i)."""
        left = np.linalg.slogdet(self.gram - self.cross.mT @ self.cross)[1] - np.linalg.slogdet(self.gram)[1]
        return float(-n_voxels / 2 * (left + self.cross.shape[1] * np.log(2 * np.pi * np.e)).sum())


def time_courses(stack: Stack, unmixing: NDArray) -> list[NDArray]:
    """For each subject (volumes, q), from its `unmixing` (subjects, q, dimensions)."""
    k = unmixing.shape[2]
    return [basis[:, :k] @ np.linalg.pinv(rows) for basis, rows in zip(stack.bases, unmixing, strict=True)]


def _shares(unmixing: NDArray, gram: NDArray) -> NDArray:
    """(subjects, q) weights in the population mean, by precision.

    A subject's own noise in the mean biases its scale by weight times variance: these make that the same for all.
    """
    about_mean = np.maximum((unmixing**2).sum(axis=2) - np.diag(gram), 1e-9 * np.diag(gram))
    variance = about_mean + np.median(about_mean, axis=0) / (len(about_mean) - 1)
    precision = 1 / np.maximum(variance, np.median(variance, axis=0) / 5)
    return precision / precision.sum(axis=0)


def average(stack: Stack, old: Population, anchor: NDArray | None = None, weight: float = 0.0) -> Population:
    """One iteration: unmix every subject and average, in one pass. `anchor` is `weight` times the start."""
    unmixing = old.unmixing(stack)
    unmixing *= _shares(unmixing, old.gram)[..., None] * (1 - weight)
    maps = np.zeros_like(old.maps) if anchor is None else anchor.copy()
    return Population(maps, *pool(stack, unmixing, maps))


def relative_change(old: Population, new: Population, n_voxels: int) -> float:
    """Of the map that moved most."""
    step = new.maps - old.maps
    return float(np.sqrt(np.max(np.einsum("blv,blv->l", step, step) / np.diag(new.gram)) / n_voxels))


def align(
    stack: Stack, start: NDArray, settings: FitSettings, checkpoint: Checkpoint | None, weight: float = ANCHOR
) -> tuple[Population, NDArray]:
    """Iterate to the fixed point, without the covariates. Also gives (iterations, 2): log-likelihood, change."""
    first = to_blocks(start, stack.data.dtype)
    anchor = first * weight
    if saved := checkpoint and checkpoint.load():
        now = Population(saved["maps"], saved["cross"], saved["gram"])
        history = saved["history"].tolist()
    else:
        now = Population(first, *covariance_with(stack, first, stack.n_dimensions))
        history = []
    while len(history) < settings.max_iterations and not (history and history[-1][1] < settings.tolerance):
        old = now
        now = average(stack, now, anchor, weight)
        history.append([old.log_likelihood(stack.n_voxels), relative_change(old, now, stack.n_voxels)])
        if checkpoint:
            checkpoint.save({**vars(now), "history": np.array(history)})
    return average(stack, now), np.array(history)
