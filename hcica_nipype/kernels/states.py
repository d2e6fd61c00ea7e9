"""The E-step of the third level: which mixture state is each voxel of each network in?

An observed value is s0 plus Gaussian noise. `table` (networks, 4, 3) holds, for each of three states, its
mean, 1 / (2 total variance), log(weight / sqrt(2 pi total variance)) and the gain variance / total variance.
A two-state mixture gives its third state no weight.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.compiling import kernel
from hcica_nipype.kernels.vector import exp_negative

N_SUMS = 11
"""A network's sums over voxels: for each state p, p gap and p gap², where gap = observed - state mean; then
the variance of the conditional mean over states; then the log-likelihood."""


@kernel(inline=True, allocates=False)
def _log_densities(observed: NDArray, table: NDArray, count: int, out: NDArray) -> None:
    for network in range(observed.shape[0]):
        for state in range(3):
            mean = table[network, 0, state]
            spread = table[network, 1, state]
            level = table[network, 2, state]
            for voxel in range(count):
                gap = observed[network, voxel] - mean
                out[network, state, voxel] = level - spread * gap * gap


@kernel(inline=True, allocates=False)
def _sum_of_logs(values: NDArray, count: int) -> float:
    """Of values between 1 and a few hundred: their product in runs of 64 stays within float64."""
    total = 0.0
    for first in range(0, count, 64):
        run = values[first : min(first + 64, count)]
        product = 1.0
        for voxel in range(len(run)):
            product *= run[voxel]
        total += math.log(product)
    return total


@kernel(inline=True, allocates=False)
def _normalise_exact(chance: NDArray, count: int, norm: NDArray, peak: NDArray, sums: NDArray) -> None:
    """The posterior factorises over networks, so each is normalised alone. Short loops are what vectorises."""
    for network in range(chance.shape[0]):
        for voxel in range(count):
            a = chance[network, 0, voxel]
            b = chance[network, 1, voxel]
            c = chance[network, 2, voxel]
            larger = a if a > b else b
            peak[voxel] = larger if larger > c else c
            norm[voxel] = 0
        for state in range(3):
            for voxel in range(count):
                density = exp_negative(chance[network, state, voxel] - peak[voxel])
                chance[network, state, voxel] = density
                norm[voxel] += density
        for state in range(3):
            for voxel in range(count):
                chance[network, state, voxel] /= norm[voxel]
        peaks = 0.0
        for voxel in range(count):
            peaks += peak[voxel]
        sums[network, 10] += peaks + _sum_of_logs(norm, count)


@kernel(inline=True, allocates=False)
def _normalise_subspace(chance: NDArray, count: int, norm: NDArray, peak: NDArray, sums: NDArray) -> None:
    """At most one network leaves its background: the odds against it are normalised over all networks."""
    one = chance.dtype.type(1)
    for voxel in range(count):
        peak[voxel] = 0
    total = 0.0
    for network in range(chance.shape[0]):
        for voxel in range(count):
            total += chance[network, 0, voxel]
        for state in range(1, 3):
            for voxel in range(count):
                odds = chance[network, state, voxel] - chance[network, 0, voxel]
                chance[network, state, voxel] = odds
                peak[voxel] = odds if odds > peak[voxel] else peak[voxel]
    for voxel in range(count):
        norm[voxel] = exp_negative(-peak[voxel])
        total += peak[voxel]
    for network in range(chance.shape[0]):
        for state in range(1, 3):
            for voxel in range(count):
                chance[network, state, voxel] = exp_negative(chance[network, state, voxel] - peak[voxel])
                norm[voxel] += chance[network, state, voxel]
    for network in range(chance.shape[0]):
        for voxel in range(count):
            b = chance[network, 1, voxel] / norm[voxel]
            c = chance[network, 2, voxel] / norm[voxel]
            chance[network, 0, voxel] = one - b - c
            chance[network, 1, voxel] = b
            chance[network, 2, voxel] = c
    sums[0, 10] += total + _sum_of_logs(norm, count)


@kernel(inline=True, allocates=False)
def block_states(
    observed: NDArray,  # (networks, block)
    table: NDArray,
    subspace: bool,
    count: int,  # voxels in use; the rest of the block is padding
    chance: NDArray,  # out (networks, 3, block): p(state | data)
    expected: NDArray,  # out (networks, block): E[s0 | data]
    departure: NDArray,  # out (networks, block): E[s0 | data] - E[s0 | data, background]
    sums: NDArray,  # added to (networks, N_SUMS)
) -> None:
    _log_densities(observed, table, count, chance)
    if subspace:
        _normalise_subspace(chance, count, expected[0], departure[0], sums)
    else:
        _normalise_exact(chance, count, expected[0], departure[0], sums)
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
        spread = zero
        for voxel in range(count):
            value = observed[network, voxel]
            background = mean0 + gain0 * (value - mean0)
            second = mean1 + gain1 * (value - mean1) - background
            third = mean2 + gain2 * (value - mean2) - background
            b = chance[network, 1, voxel]
            c = chance[network, 2, voxel]
            away = b * second + c * third
            departure[network, voxel] = away
            expected[network, voxel] = background + away
            spread += b * second * second + c * third * third - away * away
        sums[network, 9] += spread
        for state in range(3):
            centre = mean[state]
            mass = zero
            moment = zero
            square = zero
            for voxel in range(count):
                gap = observed[network, voxel] - centre
                weight = chance[network, state, voxel]
                mass += weight
                moment += weight * gap
                square += weight * gap * gap
            sums[network, 3 * state] += mass
            sums[network, 3 * state + 1] += moment
            sums[network, 3 * state + 2] += square


@kernel()
def map_states(
    observed: NDArray,  # (blocks, networks, block)
    table: NDArray,
    subspace: bool,
    n_voxels: int,  # from the start of `observed` to the end of the mask
    chance: NDArray,  # out (blocks, networks, 3, block)
    expected: NDArray,  # out (blocks, networks, block)
    sums: NDArray,  # added to (networks, N_SUMS)
) -> None:
    size = observed.shape[2]
    departure = np.empty(observed.shape[1:], observed.dtype)
    for block in range(observed.shape[0]):
        count = min(size, n_voxels - block * size)
        block_states(observed[block], table, subspace, count, chance[block], expected[block], departure, sums)
