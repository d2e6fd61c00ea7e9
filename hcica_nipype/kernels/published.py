"""Compute all that one EM iteration of the published model needs from the data, in a single pass over the voxels."""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.compiling import kernel
from hcica_nipype.kernels.states import chunk_states
from hcica_nipype.kernels.vector import add_product, product, transpose_into


@kernel(inline=True, allocates=False)
def _update_effects(fitted: NDArray, step: NDArray, effects: NDArray, sums: NDArray) -> None:
    """Move the effects towards their least-squares values, in place: beta += step × (fitted - beta).

    The sums of squares that the M-step and the stopping rule need are added to `sums`.
    """
    zero = fitted.dtype.type(0)
    for column in range(effects.shape[0]):
        for network in range(effects.shape[1]):
            new = fitted[column, network]
            old = effects[column, network]
            rate = step[network]
            explained = zero
            gaps = zero
            size = zero
            for voxel in range(len(old)):
                gap = new[voxel] - old[voxel]
                explained += new[voxel] * new[voxel]
                gaps += gap * gap
                size += old[voxel] * old[voxel]
                old[voxel] += rate * gap
            sums[network, 0] += explained
            sums[network, 2] += gaps
            sums[network, 3] += size


@kernel()
def published_pass(
    data: NDArray,  # (chunks, subjects, dimensions, chunk); the first `networks` dimensions are used
    n_voxels: int,  # from the start of `data` to the end of the mask
    unmixing: NDArray,  # (subjects, networks, networks)
    design: NDArray,  # (subjects, 1 + p): ones, then centred columns, with design' design = subjects I
    table: NDArray,  # see states.py
    subspace: bool,
    step: NDArray,  # (networks,) between-subject share of the variance
    effects: NDArray,  # (chunks, p, networks, chunk): beta, updated in place
    cross: NDArray,  # added to (subjects, networks, padded networks): data target'
    gram: NDArray,  # added to (2 + p, 1 + p, networks, padded): lower triangle; last, departure departure'
    states: NDArray,  # added to (networks, N_SUMS)
    sums: NDArray,  # added to (networks, 4): fitted², (mean - E s0)², (least squares - beta)², beta²
) -> None:
    """Run the published model's E-step on some chunks of voxels, and update their effects in place.

    The sums that the M-step needs are added to `cross`, `gram`, `states` and `sums`. A subject's target is the model's
    prediction of its maps, E s0 + beta' x_i.
    """
    n_subjects = data.shape[1]
    n_networks = unmixing.shape[1]
    size = data.shape[3]
    n_columns = design.shape[1]
    padded = cross.shape[2]
    dtype = data.dtype
    ahead = data.shape[2] * size  # the next subject
    group = 4  # subjects handled at a time, so that their maps stay in the first cache
    maps = np.zeros((group, n_networks, size), dtype)
    targets = np.empty((group, size, padded), dtype)
    fitted = np.empty((n_columns, n_networks, size), dtype)
    probability = np.empty((n_networks, 3, size), dtype)
    expected = np.empty((n_networks, size), dtype)
    departure = np.empty((n_networks, size), dtype)
    transposed = np.zeros((n_columns + 1, size, padded), dtype)
    weights = np.zeros((-(-n_subjects // group), n_columns, group), dtype)
    for subject in range(n_subjects):
        for column in range(n_columns):
            weights[subject // group, column, subject % group] = design[subject, column] / n_subjects
    flat_maps = maps.reshape(group, -1)
    flat_fitted = fitted.reshape(n_columns, -1)
    flat_targets = targets.reshape(group, -1)
    flat_transposed = transposed.reshape(n_columns + 1, -1)
    for chunk in range(data.shape[0]):
        # Regress r_i = A_i' y_i on the design. Column 0 is the intercept, so fitted[0] is the mean map.
        for first in range(0, n_subjects, group):
            for subject in range(first, min(first + group, n_subjects)):
                product(unmixing[subject], data[chunk, subject], maps[subject - first], False, (0, ahead))
            product(weights[first // group], flat_maps, flat_fitted, first > 0, (0, 0))

        count = min(size, n_voxels - chunk * size)
        chunk_states(fitted[0], table, subspace, count, probability, expected, departure, states)
        for network in range(n_networks):
            squares = dtype.type(0)
            gaps = dtype.type(0)
            for voxel in range(count):
                mean = fitted[0, network, voxel]
                squares += mean * mean
                gaps += (mean - expected[network, voxel]) * (mean - expected[network, voxel])
            sums[network, 0] += squares
            sums[network, 1] += gaps

        # Second moments of [E s0; beta], and of the data with each subject's target E s0 + beta' x_i.
        for column in range(n_columns):
            coefficients = expected if column == 0 else effects[chunk, column - 1]
            transpose_into(coefficients, transposed[column])
            for other in range(column + 1):
                add_product(coefficients, transposed[other], gram[column, other])
        if subspace:
            transpose_into(departure, transposed[n_columns])
            add_product(departure, transposed[n_columns], gram[n_columns, 0])
        for first in range(0, n_subjects, group):
            product(design[first : first + group], flat_transposed, flat_targets, False, (0, 0))
            for subject in range(first, min(first + group, n_subjects)):
                add_product(data[chunk, subject][:n_networks], targets[subject - first], cross[subject])
        _update_effects(fitted[1:], step, effects[chunk], sums)
