"""What the subjects share: the group's components, and how many of them are networks.

A subject's own spectrum counts its artefacts and its filter as well as the networks. A network is a map that
the *typical* subject's leading dimensions hold. An artefact is held fully by a few subjects and not by the rest.
"""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.layout.blocks import from_blocks, to_blocks
from hcica_nipype.model.layout.passes import covariance_with, pool
from hcica_nipype.model.layout.threads import one_blas_thread
from hcica_nipype.model.stack import Stack

_POWER_STEPS = 6
_MANY_VOXELS = 32_000  # from this number on, passes over the data are worth saving
_COARSE_STEPS = 2  # further steps that come first and use only some of the voxels
_COARSE_STRIDE = 4
_SETTLED_GAIN = 1.01  # of any network's share, from one step to the next
_LEAST_SHARE = 0.02  # added before the logarithm, so that one subject without a network cannot veto it

_TAIL = 8  # components after a gap, which show how fast the shares fall where there is none
_LOOK_BEYOND = 4  # components past the stack's number at which a gap is still seen
_GAP = 1.3  # least ratio of the shares on the two sides of a gap
_GAP_OVER_TAIL = 4  # least size of a gap, in the tail's mean steps
_WIDELY_HELD = 0.15  # subjects' own artefacts and smooth noise leave the typical subject less than this
_UNSHARED = 0.25  # a component of which the typical subject holds more than this is never dropped


def inverse_root(gram: NDArray) -> NDArray:
    """Whitens maps with this covariance, less any empty directions. Symmetric, so ties leave nothing to chance."""
    values, vectors = np.linalg.eigh(gram)
    scales = np.where(values > 1e-9 * values[-1], 1 / np.sqrt(np.maximum(values, 1e-300)), 0)
    return vectors * scales @ vectors.T


def _held_by_subjects(
    stack: Stack, count: int, rng: np.random.Generator, among: NDArray | None
) -> tuple[NDArray, NDArray]:
    """Find the group's `count` leading components by subspace iteration, from the subjects that `among` marks.

    Returns white maps (count, voxels) that span them, and how much of that span each subject holds
    (subjects, count, count). A dimension counts by its eigenvalue, up to the subject's q-th: weak dimensions are
    mostly noise, and without the cap one subject's strong artefact would outweigh a network.
    """
    among = np.ones(stack.n_subjects, bool) if among is None else among
    eigenvalues = stack.eigenvalues[:, : stack.n_dimensions]
    weights = np.minimum(eigenvalues / eigenvalues[:, [stack.n_components - 1]], 1) * among[:, None]
    weights = weights[..., None]
    is_large = stack.n_voxels >= _MANY_VOXELS
    strides = [_COARSE_STRIDE] * (1 + _COARSE_STEPS) if is_large else [1]
    strides += [1] * _POWER_STEPS

    dtype = stack.data.dtype
    maps = to_blocks(rng.standard_normal((count, stack.n_voxels), dtype=np.float32), dtype)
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
            # A weak network that is still emerging from the noise shows as a share that keeps growing.
            before = shares
            shares = _typical(((weights * cross).mT @ cross)[among])[0][: stack.n_components]
            if (shares < _SETTLED_GAIN * before).all():
                break
    return whitener.astype(dtype) @ from_blocks(maps, stack.n_voxels), ((weights * cross).mT @ cross)[among]


def _typical(held: NDArray) -> tuple[NDArray, NDArray]:
    """The shares, falling, and the axes (columns) of the geometric (log-Euclidean) mean over subjects.

    The plain mean is as high for a map that one subject in ten holds fully as for a weak network, of which
    all hold a tenth.
    """
    shares, axes = np.linalg.eigh(held)
    logarithms = axes * np.log(shares + _LEAST_SHARE)[:, None] @ axes.mT
    log_shares, axes = np.linalg.eigh(logarithms.mean(axis=0))
    return np.exp(log_shares[::-1]) - _LEAST_SHARE, axes[:, ::-1]


def shared_components(stack: Stack, rng: np.random.Generator, among: NDArray | None = None) -> NDArray:
    """The white maps (networks, voxels) that the subjects share most.

    They are the typical subject's, unless the next components are widely held too, as in most real data. Then no
    artefact competes, and the group's principal components make better use of a few subjects.
    """
    q = stack.n_components
    maps, held = _held_by_subjects(stack, q + max(q + _LOOK_BEYOND, _TAIL), rng, among)
    shares, axes = _typical(held)
    if last_gap(shares) is None and shares[q] > _WIDELY_HELD:
        axes = np.linalg.eigh(held.mean(axis=0))[1][:, ::-1]
    return axes[:, :q].T.astype(maps.dtype) @ maps


def last_gap(shares: NDArray) -> int | None:
    """How many of the falling `shares` lie before a gap after which they are plainly low and level.

    None if there is no such gap, as in most real data: a brain has more networks than are ever fitted.
    """
    logs = np.log(np.maximum(shares, _LEAST_SHARE / 2))
    for count in range(len(shares) - _TAIL, 1, -1):
        gap = logs[count - 1] - logs[count]
        step = (logs[count] - logs[count + _TAIL - 1]) / (_TAIL - 1)
        if gap >= max(np.log(_GAP), _GAP_OVER_TAIL * step) and shares[count] < _UNSHARED:
            return count
    return None


@one_blas_thread
def count_shared(stack: Stack) -> int | None:
    """The number of networks that the subjects share, if their data show it plainly."""
    count = stack.n_components + _LOOK_BEYOND + _TAIL
    held = _held_by_subjects(stack, count, np.random.default_rng(0), None)[1]
    return last_gap(_typical(held)[0])
