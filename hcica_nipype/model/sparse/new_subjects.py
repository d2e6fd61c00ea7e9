"""Unmix a subject who was not in the fit. The fit does not change, and other new subjects play no part."""

from numpy.typing import NDArray

from hcica_nipype.model.layout.blocks import from_blocks, to_blocks
from hcica_nipype.model.layout.passes import covariance_with
from hcica_nipype.model.layout.threads import one_blas_thread
from hcica_nipype.model.sparse.alignment import Population, time_courses
from hcica_nipype.model.stack import Stack


@one_blas_thread
def unmix_subject(stack: Stack, population: NDArray) -> tuple[NDArray, NDArray]:
    """Maps (q, voxels) and time courses (volumes, q) of the `stack`'s one subject, as in the sparse first stage."""
    means = population.mean(axis=1, keepdims=True)
    blocks = to_blocks(population - means, stack.data.dtype)
    k = stack.n_dimensions
    unmixing = Population(blocks, *covariance_with(stack, blocks, k)).unmixing(stack)
    maps = unmixing[0] @ from_blocks(stack.data[:, 0, :k], stack.n_voxels) + means
    return maps.astype(population.dtype), time_courses(stack, unmixing)[0]
