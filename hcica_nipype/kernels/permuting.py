"""Compute test statistics under permutations, and threshold-free cluster enhancement (TFCE)."""

import math

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.compiling import kernel

_LEAST_VARIANCE = float(np.finfo(np.float32).tiny)  # as in the Wald tests
# The residual is at least this fraction of the total sum of squares. In a perfect fit, rounding could make it
# negative.
_LEAST_RESIDUAL = 1e-14


@kernel(inline=True)
def _project(row: NDArray, values: NDArray, out: NDArray) -> None:
    """Write ``row @ values`` into `out` (width,), for `row` (subjects,) and `values` (subjects, width).

    Four subjects are handled at a time, which saves writes to memory.
    """
    whole = len(row) // 4 * 4
    out[:] = 0.0
    for i in range(0, whole, 4):
        a = row[i]
        b = row[i + 1]
        c = row[i + 2]
        d = row[i + 3]
        for v in range(len(out)):
            out[v] += a * values[i, v] + b * values[i + 1, v] + c * values[i + 2, v] + d * values[i + 3, v]
    for i in range(whole, len(row)):
        for v in range(len(out)):
            out[v] += row[i] * values[i, v]


@kernel()
def permuted_heights(residuals: NDArray, bases: NDArray, dof: int, signed: bool, out: NDArray) -> None:
    """Compute each voxel's test statistic under each permutation: t if `signed`, or else √F.

    `residuals` is (chunks, subjects, width), in chunks of `width` voxels. `bases` (permutations, tested, subjects)
    holds an orthonormal basis of the tested regressors for each permutation. The result is written into `out`
    (permutations, chunks * width). The residual sum of squares is found by subtraction, so all sums are in float64.
    """
    n_chunks, n_subjects, width = residuals.shape
    tested = bases.shape[1]
    values = np.empty((n_subjects, width))
    projected = np.empty(width)
    total = np.empty(width)
    effect = np.empty(width)
    for chunk in range(n_chunks):
        total[:] = 0.0
        for subject in range(n_subjects):
            for voxel in range(width):
                values[subject, voxel] = residuals[chunk, subject, voxel]
                total[voxel] += values[subject, voxel] * values[subject, voxel]
        for permutation in range(len(out)):
            effect[:] = 0.0
            for row in range(tested):
                _project(bases[permutation, row], values, projected)
                for voxel in range(width):
                    effect[voxel] += projected[voxel] * projected[voxel]
            heights = out[permutation, chunk * width :]
            for voxel in range(width):
                left = max(total[voxel] - effect[voxel], _LEAST_RESIDUAL * total[voxel])
                variance = max(left / dof, _LEAST_VARIANCE)
                height = math.sqrt(effect[voxel] / (tested * variance))
                heights[voxel] = -height if signed and projected[voxel] < 0 else height


@kernel(inline=True)
def _raised(extent: float, power: float) -> float:
    """Return ``extent ** power``, with shortcuts for the usual powers 0.5 and 1 that are many times faster."""
    if power == 0.5:
        return math.sqrt(extent)
    return extent if power == 1 else extent**power


@kernel()
def enhance(
    heights: NDArray, order: NDArray, neighbours: NDArray, extents: NDArray, powers: NDArray, out: NDArray
) -> None:
    """Compute each voxel's threshold-free cluster enhancement (TFCE) score, into `out` (voxels,).

    The score is the integral of extent(h)^power × h² for h from 0 to |height|, within clusters of one sign. `order`
    lists the voxels by falling |height|. `neighbours` (voxels, n) holds the number of voxels where a neighbour is
    missing.

    As the threshold falls, each voxel joins the clusters beside it into one. That cluster's extent stays the same until
    a later voxel, its successor, joins it. So a voxel's score is its successor's plus one exact piece of the integral.
    """
    count = len(heights)
    side = np.zeros(count + 1, np.int8)  # the sign of each voxel above the threshold
    parent = np.empty(count, np.uint32)
    size = np.empty(count)
    newest = np.empty(count, np.uint32)
    # These two are indexed by a voxel's rank in `order`. `newest` holds the rank of each cluster's latest voxel.
    successor = np.empty(count, np.uint32)
    extent = np.empty(count)
    for rank in range(count):
        voxel = root = order[rank]
        sign = 1 if heights[voxel] > 0 else -1
        parent[voxel] = voxel
        size[voxel] = extents[voxel]
        successor[rank] = count
        for direction in range(neighbours.shape[1]):
            other = neighbours[voxel, direction]
            if side[other] != sign:
                continue
            while parent[other] != other:
                parent[other] = parent[parent[other]]
                other = parent[other]
            if other != root:
                successor[newest[other]] = rank
                if size[other] > size[root]:
                    root, other = other, root
                parent[other] = root
                size[root] += size[other]
        side[voxel] = sign
        newest[root] = rank
        extent[rank] = size[root]

    cubes = np.zeros(count + 1)
    scores = np.zeros(count + 1)
    for rank in range(count - 1, -1, -1):
        height = np.float64(abs(heights[order[rank]]))
        after = successor[rank]
        cubes[rank] = height * height * height / 3
        scores[rank] = scores[after] + _raised(extent[rank], powers[order[rank]]) * (
            cubes[rank] - cubes[after]
        )
        out[order[rank]] = scores[rank]
