"""Compute shortest-path distances on a surface mesh, and the sparse matrix products that smooth data on it."""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.compiling import kernel


@kernel()
def _doubled(array: NDArray) -> NDArray:
    """Return a copy of `array` that is twice as long. Its second half is not initialised."""
    larger = np.empty(2 * len(array), array.dtype)
    for place in range(len(array)):
        larger[place] = array[place]
    return larger


@kernel()
def _walk(
    starts: NDArray,
    ends: NDArray,
    lengths: NDArray,
    source: int,
    radius: float,
    distances: NDArray,
    work: NDArray,
) -> int:
    """Find the vertices within `radius` of the vertex `source`, along the mesh's edges, and return their number.

    Their distances are written into `distances`, and their indices into ``work[0]``. A vertex is queued again when a
    shorter path to it is found. On a mesh that is rare, so this is faster than Dijkstra's heap.
    """
    reached = work[0]
    queue = work[1]
    is_queued = work[2]
    distances[source] = 0
    reached[0] = queue[0] = source
    count = waiting = 1
    head = 0
    while waiting:
        vertex = queue[head]
        head = head + 1 if head + 1 < len(queue) else 0
        waiting -= 1
        is_queued[vertex] = 0
        for link in range(starts[vertex], starts[vertex + 1]):
            other = ends[link]
            distance = np.float32(distances[vertex] + lengths[link])
            if distance <= radius and distance < distances[other]:
                if distances[other] > radius:
                    reached[count] = other
                    count += 1
                distances[other] = distance
                if not is_queued[other]:
                    is_queued[other] = 1
                    queue[(head + waiting) % len(queue)] = other
                    waiting += 1
    return count


@kernel()
def distances_within(
    starts: NDArray, ends: NDArray, lengths: NDArray, radius: float, spacing: float
) -> tuple[NDArray, NDArray, NDArray]:
    """Compute the shortest-path distance from source vertices to all vertices within `radius` of them.

    The sources are chosen to lie at least `spacing` apart; with 0, every vertex is one. The graph (`starts`, `ends`,
    `lengths`) and the result, which has a row for each source, are each the three arrays of a CSR sparse matrix.
    """
    count = len(starts) - 1
    beyond = np.float32(2 * radius + 1)
    distances = np.full(count, beyond, np.float32)
    work = np.zeros((3, count), np.int32)
    is_covered = np.zeros(count, np.bool_)
    rows = np.zeros(count + 1, np.int64)
    vertices = np.empty(count, np.int32)
    found = np.empty(count, np.float32)
    n_sources = 0
    for source in range(count):
        if is_covered[source]:
            continue
        n_reached = _walk(starts, ends, lengths, source, radius, distances, work)
        first = rows[n_sources]
        if first + n_reached > len(vertices):
            vertices = _doubled(vertices)
            found = _doubled(found)
        for place in range(n_reached):
            vertex = work[0, place]
            vertices[first + place] = vertex
            found[first + place] = distances[vertex]
            is_covered[vertex] |= distances[vertex] < spacing
            distances[vertex] = beyond
        n_sources += 1
        rows[n_sources] = first + n_reached
    return rows[: n_sources + 1], vertices[: rows[n_sources]], found[: rows[n_sources]]


@kernel(allocates=False)
def sparse_product(
    starts: NDArray, columns: NDArray, weights: NDArray, values: NDArray, out: NDArray
) -> None:
    """Multiply a CSR sparse matrix by `values` (columns, width), and write the product into `out` (rows, width).

    Four matrix entries are handled at a time, which saves writes to memory.
    """
    width = out.shape[1]
    for row in range(len(out)):
        sums = out[row]
        for k in range(width):
            sums[k] = 0
        entry = starts[row]
        while entry + 4 <= starts[row + 1]:
            a = values[columns[entry]]
            b = values[columns[entry + 1]]
            c = values[columns[entry + 2]]
            d = values[columns[entry + 3]]
            wa = weights[entry]
            wb = weights[entry + 1]
            wc = weights[entry + 2]
            wd = weights[entry + 3]
            for k in range(width):
                sums[k] += wa * a[k] + wb * b[k] + wc * c[k] + wd * d[k]
            entry += 4
        for rest in range(entry, starts[row + 1]):
            a = values[columns[rest]]
            wa = weights[rest]
            for k in range(width):
                sums[k] += wa * a[k]
