"""Find the components that the subjects have in common, and count how many of them are networks.

One subject's eigenvalues reflect its artefacts and its temporal filter as well as the networks. A network is a map that
lies within the *typical* subject's leading principal components, whereas an artefact does so in only a few subjects.
The fraction of a map's variance that lies within a subject's components is called that subject's share of the map.
"""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.parallel import one_blas_thread
from hcica_nipype.model.layout.chunks import from_chunks, to_chunks
from hcica_nipype.model.layout.passes import covariance_with, pool
from hcica_nipype.model.stack import Stack

_POWER_STEPS = 6
_MANY_VOXELS = 32_000  # from this number on, passes over the data are worth saving
_COARSE_STEPS = 2  # further steps that come first and use only some of the voxels
_COARSE_STRIDE = 4
_SETTLED_GAIN = 1.01  # of any network's share, from one step to the next
_ABOVE_NOISE = 2  # least ratio of the last network's share to the lowest share that is computed
_LEAST_SHARE = 0.02  # added before the logarithm, so that one subject without a network cannot veto it

TAIL_LENGTH = 8  # components after a gap, which show how fast the shares fall where there is none
_LOOK_BEYOND = 4  # components past the stack's number at which a gap is still seen
GAP_RATIO = 1.3  # least ratio of the shares on the two sides of a gap
GAP_OVER_TAIL = 4  # least size of a gap, in the tail's mean steps
_WIDELY_HELD = 0.15  # subjects' own artefacts and smooth noise leave the typical subject less than this
MOST_UNSHARED = 0.25  # a component of which the typical subject holds more than this is never dropped


def inverse_root(gram: NDArray) -> NDArray:
    """Return the inverse square root of a covariance matrix, which whitens maps that have this covariance.

    Directions without variance are set to zero. The root is the symmetric one, which is unique even if eigenvalues tie.
    """
    values, vectors = np.linalg.eigh(gram)
    scales = np.where(values > 1e-9 * values[-1], 1 / np.sqrt(np.maximum(values, 1e-300)), 0)
    return vectors * scales @ vectors.T


def _held_by_subjects(
    stack: Stack, count: int, rng: np.random.Generator, among: NDArray | None, only_every: int = 1
) -> tuple[NDArray, NDArray]:
    """Find the group's `count` leading principal components, and how much of them each subject's data contain.

    Subspace iteration is run on the subjects that `among` marks. Return whitened maps (count, voxels) that span the
    components, and a matrix H for each subject (subjects, count, count). For a unit vector a, a'Ha is the fraction of
    that combination of the maps that lies in the subject's data.

    A subject's dimension is weighted by its eigenvalue, capped at the subject's q-th. Weak dimensions are mostly noise,
    and without the cap one subject's strong artefact would outweigh a network.

    If `only_every` is n > 1, only every n-th chunk of voxels is used, and the maps are zero in the others.
    """
    among = np.ones(stack.n_subjects, bool) if among is None else among
    eigenvalues = stack.eigenvalues[:, : stack.n_dimensions]
    weights = np.minimum(eigenvalues / eigenvalues[:, [stack.n_components - 1]], 1) * among[:, None]
    weights = weights[..., None]
    is_large = only_every == 1 and stack.n_voxels >= _MANY_VOXELS
    strides = [_COARSE_STRIDE] * (1 + _COARSE_STEPS) if is_large else [only_every]
    strides += [only_every] * _POWER_STEPS

    dtype = stack.data.dtype
    maps = to_chunks(rng.standard_normal((count, stack.n_voxels), dtype=np.float32), dtype)
    cross, gram = covariance_with(stack, maps, stack.n_dimensions, strides[0])
    cross = cross @ inverse_root(gram)
    shares = np.zeros(stack.n_components)
    for stride in strides[1:]:
        explained = np.einsum("ikl,ikm->lm", weights * cross, cross, optimize=True)
        loadings = weights * (cross @ inverse_root(explained))
        maps[:] = 0
        cross, gram = pool(stack, loadings.mT, maps, stride)
        whitener = inverse_root(gram)
        cross = cross @ whitener
        if is_large and stride == 1:
            # A weak network that is still emerging shows as a share that keeps growing. While it is still hidden, a
            # component of noise has its place, and the last network's share is then hardly above the lowest one.
            before = shares
            all_shares = _typical(((weights * cross).mT @ cross)[among])[0]
            shares = all_shares[: stack.n_components]
            if (shares < _SETTLED_GAIN * before).all() and shares[-1] > _ABOVE_NOISE * all_shares[-1]:
                break
    return whitener.astype(dtype) @ from_chunks(maps, stack.n_voxels), ((weights * cross).mT @ cross)[among]


def _typical(held: NDArray) -> tuple[NDArray, NDArray]:
    """Find the components of which the typical subject's data contain the largest fraction (its share).

    Return the eigenvalues, in falling order, and the eigenvectors (columns) of the geometric (log-Euclidean) mean of
    the subjects' matrices `held`. An arithmetic mean would not tell an artefact that one subject in ten has in full
    from a weak network of which every subject has a tenth.
    """
    shares, axes = np.linalg.eigh(held)
    logarithms = axes * np.log(shares + _LEAST_SHARE)[:, None] @ axes.mT
    log_shares, axes = np.linalg.eigh(logarithms.mean(axis=0))
    return np.exp(log_shares[::-1]) - _LEAST_SHARE, axes[:, ::-1]


def shared_components(stack: Stack, rng: np.random.Generator, among: NDArray | None = None) -> NDArray:
    """Return the whitened maps (networks, voxels) that the subjects have most in common.

    Components are ranked by how much of them the typical subject's data contain, which keeps out artefacts. If the next
    components are widely shared too, as in most real data, no artefact competes. The ordinary group principal
    components are then returned, because they make better use of a few subjects.
    """
    q = stack.n_components
    maps, held = _held_by_subjects(stack, q + max(q + _LOOK_BEYOND, TAIL_LENGTH), rng, among)
    shares, axes = _typical(held)
    if last_gap(shares) is None and shares[q] > _WIDELY_HELD:
        axes = np.linalg.eigh(held.mean(axis=0))[1][:, ::-1]
    return axes[:, :q].T.astype(maps.dtype) @ maps


def widely_held_components(stack: Stack, fewest: int, most: int, only_every: int) -> NDArray:
    """Return the whitened maps of `fewest` to `most` leading components: those that the typical subject's data hold.

    The maps (components, voxels) are found in, and are zero outside, one in `only_every` of the chunks of voxels.
    """
    maps, held = _held_by_subjects(stack, most + TAIL_LENGTH, np.random.default_rng(0), None, only_every)
    shares, axes = _typical(held)
    count = np.clip(np.count_nonzero(shares > _WIDELY_HELD), fewest, most)
    return axes[:, :count].T.astype(maps.dtype) @ maps


def last_gap(shares: NDArray) -> int | None:
    """Return the number of components before the last sharp drop in `shares`, after which the values are low and level.

    `shares` says, in falling order, how much of each component the typical subject's data contain. Return None if there
    is no such drop, as in most real data: a brain has more networks than are ever fitted.
    """
    logs = np.log(np.maximum(shares, _LEAST_SHARE / 2))
    for count in range(len(shares) - TAIL_LENGTH, 1, -1):
        gap = logs[count - 1] - logs[count]
        step = (logs[count] - logs[count + TAIL_LENGTH - 1]) / (TAIL_LENGTH - 1)
        if gap >= max(np.log(GAP_RATIO), GAP_OVER_TAIL * step) and shares[count] < MOST_UNSHARED:
            return count
    return None


@one_blas_thread
def count_shared(stack: Stack) -> int | None:
    """Return the number of networks that the subjects have in common, or None if the data show no clear number."""
    count = stack.n_components + _LOOK_BEYOND + TAIL_LENGTH
    held = _held_by_subjects(stack, count, np.random.default_rng(0), None)[1]
    return last_gap(_typical(held)[0])
