"""Find the mix of a set of maps under which they are most likely independent Gaussian mixtures."""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.mixture import Observed
from hcica_nipype.stats.regression import spread

_SAMPLE = 20_000  # voxels; more barely move the answer
_BLUR = 0.01  # variance, of a map's 1, that keeps a state from collapsing on a point
_MAX_STEPS = 40


def voxel_sample(maps: NDArray) -> NDArray:
    """Evenly spread columns of `maps`, centred."""
    sample = maps.take(spread(maps.shape[1], _SAMPLE), axis=1)
    return sample - sample.mean(axis=1, keepdims=True)


def mixture_likelihood(maps: NDArray) -> float:
    """Mean log-likelihood of unit-variance `maps` under their own three-state mixtures."""
    observed = Observed(maps, np.full(len(maps), _BLUR))
    return float(observed.e_step(observed.fit(3, max_iterations=20))[:, -1].sum() / maps.shape[1])


def separate(maps: NDArray) -> NDArray:
    """The matrix, near a diagonal one, that best separates `maps` (networks, voxels) and scales them to 1.

    Ordinary ICA forces its maps to be uncorrelated, but networks that avoid each other are negatively
    correlated. Each such map then holds a little of the others, and with it a little of their effects.
    This maximises log |det| plus the mixtures' log-likelihood without that constraint, by Fisher scoring.
    """
    sample = voxel_sample(maps)
    n_networks, n_voxels = sample.shape
    blur = np.full(n_networks, _BLUR)
    identity = np.eye(n_networks)
    matrix = np.diag(1 / sample.std(axis=1, dtype=np.float64))
    observed = Observed(matrix.astype(maps.dtype) @ sample, blur)
    mixture = observed.fit(3, max_iterations=20)
    for _ in range(_MAX_STEPS):
        for _ in range(2):
            mixture = mixture.updated(observed.e_step(mixture), blur)
        likelihood = observed.e_step(mixture)[:, -1].sum() / n_voxels
        score = (observed.maps - observed.expected()) / maps.dtype.type(_BLUR)  # -d log p / d map (Tweedie)
        gradient = (score @ observed.maps.T).astype(np.float64) / n_voxels
        # Entries (a, b) and (b, a) share a 2 x 2 Hessian. The floor damps pairs that are nearly Gaussian.
        curvature = np.maximum(np.outer(np.mean(score**2, axis=1), np.mean(observed.maps**2, axis=1)), 1.2)
        direction = (curvature.T * gradient - gradient.T) / (curvature * curvature.T - 1) * (1 - identity)
        for length in (1, 0.5, 0.25, 0.1):
            change = identity - length * direction
            trial = Observed((change @ matrix).astype(maps.dtype) @ sample, blur)
            if trial.e_step(mixture)[:, -1].sum() / n_voxels + np.linalg.slogdet(change)[1] > likelihood:
                matrix = change @ matrix
                observed = trial
                break
        else:
            break
        if np.abs(direction).max() < 1e-3:
            break
    return matrix / (matrix.astype(maps.dtype) @ maps).std(axis=1, dtype=np.float64)[:, None]
