"""Model the voxel values of each population map as a mixture of Gaussians. This is the model's third level.

Each Gaussian is called a state, and state 0 is the background. As in the paper, s0 is the true population map.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.parallel import over_chunks
from hcica_nipype.kernels.states import N_SUMS, map_states
from hcica_nipype.model.layout.chunks import CHUNK, PARTS, from_chunks, to_chunks

_SMALLEST = 1e-8  # for weights and variances: an emptied state must not divide by zero
_TOLERANCE = 1e-6  # of the log-likelihood per voxel and network
_QUANTILES = 2**14  # that stand for a larger map while its mixture is fitted


@dataclass(frozen=True)
class Mixture:
    """A mixture holds the weight, mean and variance of each Gaussian state of each network, as (networks, states)."""

    weights: NDArray
    means: NDArray
    variances: NDArray

    def table(self, noise: NDArray, dtype: np.dtype) -> NDArray:
        """Return the constants (networks, 4, 3) that the compiled E-step needs, as `kernels.states` describes them.

        `noise` (networks,) is the variance of the noise with which each population map is observed.
        """
        total = self.variances + noise[:, None]
        table = np.zeros((len(total), 4, 3))
        # A state that the mixture lacks gets a log weight so low that no voxel is assigned to it.
        table[:, 2] = -1e30
        level = np.log(self.weights) - 0.5 * np.log(2 * np.pi * total)
        table[..., : total.shape[1]] = np.stack(
            [self.means, 0.5 / total, level, self.variances / total], axis=1
        )
        return table.astype(dtype)

    def posterior_variance(self, sums: NDArray, noise: NDArray) -> NDArray:
        """Return the posterior variance of each population map (networks,), summed over voxels.

        It is the variance within states plus the variance between states. `sums` comes from the E-step.
        """
        within = self.variances * noise[:, None] / (self.variances + noise[:, None])
        return (sums[:, 0 : 3 * within.shape[1] : 3] * within).sum(axis=1) + sums[:, 9]

    def updated(self, sums: NDArray, noise: NDArray) -> "Mixture":
        """Return the mixture after one M-step of EM, from the E-step's `sums` and the noise variance (networks,)."""
        mass, moment, square = (sums[:, k : 3 * self.means.shape[1] : 3] for k in range(3))
        mass = np.maximum(mass, _SMALLEST)
        # Within a state, E[s0 | y] = mean + gain (y - mean), and Var[s0 | y] = gain × noise.
        gain = self.variances / (self.variances + noise[:, None])
        shift = moment / mass
        variances = gain * noise[:, None] + gain**2 * (square / mass - shift**2)
        weights = mass / mass.sum(axis=1, keepdims=True)
        return Mixture(weights, self.means + gain * shift, np.maximum(variances, _SMALLEST))

    def ordered(self) -> "Mixture":
        """Return the mixture with its states sorted: the heaviest (the background) first, then by falling mean."""
        largest = self.weights == self.weights.max(axis=1, keepdims=True)
        order = np.argsort(np.where(largest, -np.inf, -self.means), axis=1, kind="stable")
        return Mixture(
            *(np.take_along_axis(a, order, axis=1) for a in (self.weights, self.means, self.variances))
        )


class NoisyMaps:
    """This class fits a Gaussian mixture, by EM, to population maps that are observed with Gaussian noise.

    `maps` is (networks, voxels), and `noise` (networks,) is the noise variance. With `subspace`, the E-step is the
    paper's approximation, in which at most one network is active in a voxel.
    """

    def __init__(self, maps: NDArray, noise: NDArray, *, subspace: bool = False) -> None:
        self.maps = maps
        self.noise = noise
        self.subspace = subspace
        self._chunks = to_chunks(maps)
        self._expected = np.empty_like(self._chunks)
        self._probabilities = np.empty((*self._chunks.shape[:2], 3, self._chunks.shape[2]), maps.dtype)

    def e_step(self, mixture: Mixture) -> NDArray:
        """Compute each voxel's posterior state probabilities, and return the sums over voxels for the M-step.

        The result is (networks, N_SUMS). Its last column holds the log-likelihood.
        """
        # Small maps are cut into fewer parts, because each part costs a hand-over to a thread.
        parts = int(np.clip(self.maps.size // 100_000, 1, PARTS))
        sums = np.zeros((parts, len(self.maps), N_SUMS))
        table = mixture.table(self.noise, self.maps.dtype)

        def run(part: int, chunks: slice) -> None:
            remaining = self.maps.shape[1] - chunks.start * CHUNK
            outputs = (self._probabilities[chunks], self._expected[chunks])
            map_states(self._chunks[chunks], table, self.subspace, remaining, *outputs, sums[part])

        over_chunks(run, len(self._chunks), parts)
        return sums.sum(axis=0)

    def expected(self) -> NDArray:
        """Return the posterior mean of the population maps (networks, voxels), from the last E-step."""
        return from_chunks(self._expected, self.maps.shape[1])

    def activation(self) -> NDArray:
        """Return the probability (networks, voxels) that a voxel is not background, from the last E-step."""
        return np.minimum(from_chunks(self._probabilities[:, :, 1:], self.maps.shape[1]).sum(axis=1), 1)

    def first_guess(self, n_states: int) -> Mixture:
        """Return starting values for the mixture, from the quantiles of each map.

        The background state lies at the bulk of the values, and the second state in the longer tail. A third state, if
        there is one, lies in the other tail.
        """
        side = skew_signs(self.maps).astype(np.float64)
        low, left, middle, right, high = np.quantile(self.maps * side, [0.002, 0.25, 0.45, 0.6, 0.98], axis=1)
        total = self.maps.var(axis=1, dtype=np.float64)
        bulk = np.maximum(((right - left) / 1.1) ** 2, 0.01 * total)
        weights = np.tile([0.87, 0.12, 0.01][:n_states], (len(total), 1))
        means = np.stack([middle, (high + right) / 2 + np.sqrt(bulk), low], axis=1) * side
        variances = np.stack([bulk, total, bulk], axis=1)
        return Mixture(weights / weights[0].sum(), means[:, :n_states], variances[:, :n_states])

    def fit(self, n_states: int, *, max_iterations: int = 200) -> Mixture:
        """Fit the mixture by EM, until the log-likelihood per voxel and network rises by less than `_TOLERANCE`."""
        if self.maps.shape[1] > 4 * _QUANTILES and not self.subspace:
            # The fit depends only on how each map's values are distributed, so the means of equal parts of the
            # sorted values can stand for them. The subspace E-step, in contrast, must see each voxel's networks.
            edges = np.linspace(0, self.maps.shape[1], _QUANTILES + 1).astype(int)
            means = np.add.reduceat(np.sort(self.maps), edges[:-1], axis=1) / np.diff(edges)
            return NoisyMaps(means.astype(self.maps.dtype), self.noise).fit(
                n_states, max_iterations=max_iterations
            )
        mixture = self.first_guess(n_states)
        before = -np.inf
        for _ in range(max_iterations):
            sums = self.e_step(mixture)
            mixture = mixture.updated(sums, self.noise)
            likelihood = sums[:, -1].sum() / self.maps.size
            if likelihood - before < _TOLERANCE:
                break
            before = likelihood
        return mixture.ordered()


def skewness(maps: NDArray) -> NDArray:
    """Return the skewness of each row of `maps` (networks, voxels)."""
    centred = maps - maps.mean(axis=1, keepdims=True)
    squares = centred * centred
    return (squares * centred).mean(axis=1, dtype=np.float64) / squares.mean(axis=1, dtype=np.float64) ** 1.5


def skew_signs(maps: NDArray) -> NDArray:
    """Return the factors (networks, 1), each 1 or -1, that give the rows of `maps` (networks, voxels) positive skew."""
    return np.where(skewness(maps) < 0, -1, 1).astype(maps.dtype)[:, None]
