"""Smooth a map on a grid of voxels, with a separable kernel.

The grid is held flat, with x varying fastest. A neighbour along any axis is then a fixed number of cells away, so one
vectorised loop serves all three axes. Empty cells after each row and each slice keep neighbours from wrapping around.
"""

from numpy.typing import NDArray

from hcica_nipype.kernels.compiling import kernel

_BLOCK = 1024  # cells, whose sums stay in the fastest cache while the neighbours are added


@kernel(inline=True, allocates=False)
def _along_axis(source: NDArray, target: NDArray, first: int, stop: int, step: int, weights: NDArray) -> None:
    """Write the weighted sums of the neighbours along one axis, which are `step` cells apart, for a range of cells."""
    for start in range(first, stop, _BLOCK):
        sums = target[start : min(start + _BLOCK, stop)]
        centre = source[start:]
        for cell in range(len(sums)):
            sums[cell] = weights[0] * centre[cell]
        for distance in range(1, len(weights)):
            weight = weights[distance]
            before = source[start - distance * step :]
            after = source[start + distance * step :]
            for cell in range(len(sums)):
                sums[cell] += weight * (before[cell] + after[cell])


@kernel(allocates=False)
def smooth_on_grid(
    values: NDArray,  # (voxels,) replaced by their weighted local sums
    cells: NDArray,  # (voxels,) each voxel's place in the flat grid
    spans: NDArray,  # (slices, 2) the first cell with a voxel in each slice, and the one after the last
    steps: NDArray,  # (3,) the number of cells from a voxel to its neighbour along x, y and z
    weights: tuple[NDArray, NDArray, NDArray],  # for x, y and z: the weight at each distance from 0
    grids: NDArray,  # (3, cells) scratch space, which is zero at the first call
) -> None:
    """Smooth one map along x, y and z in turn. Only the cells that its voxels can reach are computed."""
    along_x, along_y, along_z = weights
    reach_x = len(along_x) - 1
    reach_y = reach_x + (len(along_y) - 1) * steps[1]
    volume = grids[0]
    blurred = grids[1]
    in_plane = grids[2]
    for voxel in range(len(values)):
        volume[cells[voxel]] = values[voxel]
    for z in range(len(spans)):
        _along_axis(volume, blurred, spans[z, 0] - reach_x, spans[z, 1] + reach_x, steps[0], along_x)
        _along_axis(blurred, in_plane, spans[z, 0] - reach_y, spans[z, 1] + reach_y, steps[1], along_y)
    for z in range(len(spans)):
        _along_axis(in_plane, blurred, spans[z, 0], spans[z, 1], steps[2], along_z)
    for voxel in range(len(values)):
        values[voxel] = blurred[cells[voxel]]
