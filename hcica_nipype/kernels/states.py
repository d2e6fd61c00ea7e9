"""Run the E-step of the Gaussian mixture: find the probability of each state in each voxel of each network.

An observed value is the population map s0 plus Gaussian noise, and a state's total variance is its own plus the
noise's. `table` (networks, 4, 3) holds four numbers for each of three states: its mean, 1 / (2 × total variance),
log(weight / sqrt(2 pi × total variance)), and the gain, variance / total variance. A two-state mixture gives its third
state no weight.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.compiling import kernel
from hcica_nipype.kernels.vector import exp_negative

N_SUMS = 11
"""The number of sums over voxels that the mixture's E-step returns for each network.

For each of three states they are p, p × gap and p × gap², where p is the state's probability and gap is the observed
value minus the state's mean. Then come the variance between the states' posterior means, and the log-likelihood.
"""


@kernel(inline=True, allocates=False)
def _log_densities(observed: NDArray, table: NDArray, count: int, out: NDArray) -> None:
    """Write log(state weight × Gaussian density) of each observed value into `out` (networks, 3, voxels)."""
    for network in range(observed.shape[0]):
        for state in range(3):
            mean = table[network, 0, state]
            half_precision = table[network, 1, state]
            level = table[network, 2, state]
            for voxel in range(count):
                gap = observed[network, voxel] - mean
                out[network, state, voxel] = level - half_precision * gap * gap


@kernel(inline=True, allocates=False)
def _sum_of_logs(values: NDArray, count: int) -> float:
    """Return the sum of the logs of the first `count` values, which must lie between 1 and a few hundred.

    For speed, one log is taken for each product of 64 values. Such a product cannot overflow in float64.
    """
    total = 0.0
    for first in range(0, count, 64):
        run = values[first : min(first + 64, count)]
        product = 1.0
        for voxel in range(len(run)):
            product *= run[voxel]
        total += math.log(product)
    return total


@kernel(inline=True, allocates=False)
def _normalise_exact(probability: NDArray, count: int, norm: NDArray, peak: NDArray, sums: NDArray) -> None:
    """Turn log densities into posterior state probabilities, in place, for each network separately.

    This is exact, because the posterior factorises over networks. The log-likelihood is added to `sums`; `norm` and
    `peak` are scratch space. The loops are kept short so that the compiler vectorises them.
    """
    for network in range(probability.shape[0]):
        for voxel in range(count):
            a = probability[network, 0, voxel]
            b = probability[network, 1, voxel]
            c = probability[network, 2, voxel]
            larger = a if a > b else b
            peak[voxel] = larger if larger > c else c
            norm[voxel] = 0
        for state in range(3):
            for voxel in range(count):
                density = exp_negative(probability[network, state, voxel] - peak[voxel])
                probability[network, state, voxel] = density
                norm[voxel] += density
        for state in range(3):
            for voxel in range(count):
                probability[network, state, voxel] /= norm[voxel]
        peaks = 0.0
        for voxel in range(count):
            peaks += peak[voxel]
        sums[network, 10] += peaks + _sum_of_logs(norm, count)


@kernel(inline=True, allocates=False)
def _normalise_subspace(
    probability: NDArray, count: int, norm: NDArray, peak: NDArray, sums: NDArray
) -> None:
    """Turn log densities into state probabilities, in place, assuming at most one active network in each voxel.

    This is the paper's subspace approximation. Each state's odds against the background are normalised over all
    networks together. The log-likelihood is added to the first network's `sums`.
    """
    one = probability.dtype.type(1)
    for voxel in range(count):
        peak[voxel] = 0
    total = 0.0
    for network in range(probability.shape[0]):
        for voxel in range(count):
            total += probability[network, 0, voxel]
        for state in range(1, 3):
            for voxel in range(count):
                odds = probability[network, state, voxel] - probability[network, 0, voxel]
                probability[network, state, voxel] = odds
                peak[voxel] = odds if odds > peak[voxel] else peak[voxel]
    for voxel in range(count):
        norm[voxel] = exp_negative(-peak[voxel])
        total += peak[voxel]
    for network in range(probability.shape[0]):
        for state in range(1, 3):
            for voxel in range(count):
                probability[network, state, voxel] = exp_negative(
                    probability[network, state, voxel] - peak[voxel]
                )
                norm[voxel] += probability[network, state, voxel]
    for network in range(probability.shape[0]):
        for voxel in range(count):
            b = probability[network, 1, voxel] / norm[voxel]
            c = probability[network, 2, voxel] / norm[voxel]
            probability[network, 0, voxel] = one - b - c
            probability[network, 1, voxel] = b
            probability[network, 2, voxel] = c
    sums[0, 10] += total + _sum_of_logs(norm, count)


@kernel(inline=True, allocates=False)
def chunk_states(
    observed: NDArray,  # (networks, chunk)
    table: NDArray,
    subspace: bool,
    count: int,  # voxels in use; the rest of the chunk is padding
    probability: NDArray,  # out (networks, 3, chunk): p(state | data)
    expected: NDArray,  # out (networks, chunk): E[s0 | data]
    departure: NDArray,  # out (networks, chunk): E[s0 | data] - E[s0 | data, background]
    sums: NDArray,  # added to (networks, N_SUMS)
) -> None:
    """Run the mixture's E-step on one chunk of voxels: state probabilities, posterior means and M-step sums."""
    _log_densities(observed, table, count, probability)
    if subspace:
        _normalise_subspace(probability, count, expected[0], departure[0], sums)
    else:
        _normalise_exact(probability, count, expected[0], departure[0], sums)
    zero = observed.dtype.type(0)
    for network in range(observed.shape[0]):
        mean = table[network, 0]
        gain = table[network, 3]
        mean0 = mean[0]
        mean1 = mean[1]
        mean2 = mean[2]
        gain0 = gain[0]
        gain1 = gain[1]
        gain2 = gain[2]
        for voxel in range(count, observed.shape[1]):
            expected[network, voxel] = departure[network, voxel] = 0
        between_states = zero
        for voxel in range(count):
            value = observed[network, voxel]
            background = mean0 + gain0 * (value - mean0)
            second = mean1 + gain1 * (value - mean1) - background
            third = mean2 + gain2 * (value - mean2) - background
            b = probability[network, 1, voxel]
            c = probability[network, 2, voxel]
            away = b * second + c * third
            departure[network, voxel] = away
            expected[network, voxel] = background + away
            between_states += b * second * second + c * third * third - away * away
        sums[network, 9] += between_states
        for state in range(3):
            centre = mean[state]
            mass = zero
            moment = zero
            square = zero
            for voxel in range(count):
                gap = observed[network, voxel] - centre
                weight = probability[network, state, voxel]
                mass += weight
                moment += weight * gap
                square += weight * gap * gap
            sums[network, 3 * state] += mass
            sums[network, 3 * state + 1] += moment
            sums[network, 3 * state + 2] += square


@kernel()
def map_states(
    observed: NDArray,  # (chunks, networks, chunk)
    table: NDArray,
    subspace: bool,
    n_voxels: int,  # from the start of `observed` to the end of the mask
    probability: NDArray,  # out (chunks, networks, 3, chunk)
    expected: NDArray,  # out (chunks, networks, chunk)
    sums: NDArray,  # added to (networks, N_SUMS)
) -> None:
    """Run the mixture's E-step on consecutive chunks of voxels, and add the sums for the M-step to `sums`."""
    size = observed.shape[2]
    departure = np.empty(observed.shape[1:], observed.dtype)
    for chunk in range(observed.shape[0]):
        count = min(size, n_voxels - chunk * size)
        chunk_states(
            observed[chunk], table, subspace, count, probability[chunk], expected[chunk], departure, sums
        )
