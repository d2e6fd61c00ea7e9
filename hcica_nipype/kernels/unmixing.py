"""Apply each subject's unmixing matrix to its whitened data, to give the subjects' maps or their weighted sum."""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.compiling import kernel
from hcica_nipype.kernels.vector import add_product, product, transpose_into


@kernel()
def pool_pass(
    data: NDArray,  # (chunks, subjects, dimensions or more, chunk)
    unmixing: NDArray,  # (subjects, networks, dimensions), or of no subjects if the maps are to stay
    maps: NDArray,  # added to (chunks, networks, chunk): the sum over subjects of unmixing @ data
    cross: NDArray,  # added to (subjects, dimensions, padded networks): data maps'
    gram: NDArray,  # added to (networks, padded networks): maps maps'
    first_chunk: int,
    stride: int,  # from one chunk that is used to the next
) -> None:
    """Add the subjects' unmixed data to `maps`, and sum the products of the new maps with the data and themselves."""
    n_dimensions = unmixing.shape[2]
    ahead = data.shape[2] * data.shape[3]  # the next subject
    transposed = np.zeros((data.shape[3], cross.shape[2]), data.dtype)
    for chunk in range(first_chunk, data.shape[0], stride):
        for subject in range(len(unmixing)):
            product(unmixing[subject], data[chunk, subject], maps[chunk], True, (0, ahead))
        transpose_into(maps[chunk], transposed)
        add_product(maps[chunk], transposed, gram)
        for subject in range(data.shape[1] - 1, -1, -1):  # backwards: the last subjects are still in cache
            product(data[chunk, subject][:n_dimensions], transposed, cross[subject], True, (-ahead, 0))


@kernel()
def unmix_pass(
    data: NDArray,  # (chunks, subjects, dimensions or more, chunk)
    first_chunk: int,  # of the mask
    first_subject: int,  # of `data`: the one that the other arrays begin with
    unmixing: NDArray,  # (subjects, rows, dimensions)
    offsets: NDArray,  # (subjects, rows)
    networks: NDArray,  # (rows,) the network that each row of `unmixing` gives
    out: NDArray,  # (networks, subjects, voxels)
) -> None:
    """Write each subject's maps, ``unmixing @ data + offsets``, into `out`, for consecutive chunks of voxels."""
    size = data.shape[3]
    maps = np.empty((len(networks), size), data.dtype)
    for chunk in range(data.shape[0]):
        first = (first_chunk + chunk) * size
        for subject in range(len(unmixing)):
            product(
                unmixing[subject],
                data[chunk, first_subject + subject],
                maps,
                False,
                (0, data.shape[2] * size),
            )
            for row in range(len(networks)):
                target = out[networks[row], subject, first : first + size]
                for voxel in range(len(target)):
                    target[voxel] = maps[row, voxel] + offsets[subject, row]
