"""Apply each subject's unmixing matrix to its whitened data, to give the subjects' maps or their weighted sum."""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.compiling import kernel
from hcica_nipype.kernels.vector import add_product, product, transpose_into


@kernel()
def pool_pass(
    data: NDArray,  # (blocks, subjects, dimensions or more, block)
    unmixing: NDArray,  # (subjects, networks, dimensions), or of no subjects if the maps are to stay
    maps: NDArray,  # added to (blocks, networks, block): the sum over subjects of unmixing @ data
    cross: NDArray,  # added to (subjects, dimensions, padded networks): data maps'
    gram: NDArray,  # added to (networks, padded networks): maps maps'
    first_block: int,
    stride: int,  # from one block that is used to the next
) -> None:
    """Add the subjects' unmixed data to `maps`, and sum the products of the new maps with the data and themselves."""
    n_dimensions = unmixing.shape[2]
    ahead = data.shape[2] * data.shape[3]  # the next subject
    transposed = np.zeros((data.shape[3], cross.shape[2]), data.dtype)
    for block in range(first_block, data.shape[0], stride):
        for subject in range(len(unmixing)):
            product(unmixing[subject], data[block, subject], maps[block], True, (0, ahead))
        transpose_into(maps[block], transposed)
        add_product(maps[block], transposed, gram)
        for subject in range(data.shape[1] - 1, -1, -1):  # backwards: the last subjects are still in cache
            product(data[block, subject][:n_dimensions], transposed, cross[subject], True, (-ahead, 0))


@kernel()
def unmix_pass(
    data: NDArray,  # (blocks, subjects, dimensions or more, block)
    first_block: int,  # of the mask
    first_subject: int,  # of `data`: the one that the other arrays begin with
    unmixing: NDArray,  # (subjects, rows, dimensions)
    offsets: NDArray,  # (subjects, rows)
    networks: NDArray,  # (rows,) the network that each row of `unmixing` gives
    out: NDArray,  # (networks, subjects, voxels)
) -> None:
    """Write each subject's maps, ``unmixing @ data + offsets``, into `out`, for consecutive chunks of voxels."""
    size = data.shape[3]
    maps = np.empty((len(networks), size), data.dtype)
    for block in range(data.shape[0]):
        first = (first_block + block) * size
        for subject in range(len(unmixing)):
            product(
                unmixing[subject],
                data[block, first_subject + subject],
                maps,
                False,
                (0, data.shape[2] * size),
            )
            for row in range(len(networks)):
                target = out[networks[row], subject, first : first + size]
                for voxel in range(len(target)):
                    target[voxel] = maps[row, voxel] + offsets[subject, row]
