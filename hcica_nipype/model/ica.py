"""Run independent component analysis: rotate whitened maps until they are as far from Gaussian as they can be.

The rotation R maximises Σₐ |E G(yₐ) - E G(ν)|, where y = R x, ν is standard normal and G is a contrast function.
FastICA (Hyvärinen 1999) takes long steps, which pass over poor optima. Among faint networks, however, it can wander
for ever, and rounding then decides where it stops. So it takes only a few steps, and only while they raise the
objective. If it has not converged by then, Picard-O (Ablin et al. 2018) goes on with quasi-Newton steps, each of
which must lead uphill.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_GAUSSIAN_LOG_COSH = 0.3745672075  # E log cosh(ν)
# If FastICA needs more steps, it converges so slowly that a small step does not mean that it has arrived.
_MOST_FAST_STEPS = 12
_CONVERGED_COSINE = 1 - 1e-5  # between a row of the rotation before and after a step of FastICA

_MOST_PICARD_STEPS = 200
_REMEMBERED_STEPS = 7
_LEAST_CURVATURE = 0.01  # damps the steps between two maps that are both nearly Gaussian
_LARGEST_ANGLE = 0.5  # radians, by which one step may turn a pair of maps
_SETTLED_ANGLE = 3e-4
_POLISHED_ANGLE = 1e-7
_STEP_LENGTHS = 0.5 ** np.arange(8)

ContrastFunction = Callable[[NDArray], tuple[NDArray, NDArray, NDArray]]
"""An ICA contrast function G, evaluated on maps y (networks, voxels).

It returns each map's distance from Gaussian, E G(y) - E G(ν) for a standard normal ν; then G'(y) in every voxel; and
then each map's E G''(y).
"""


def skew_contrast(maps: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Evaluate G(y) = y³ / 3, which finds networks that cover 10-20% of the voxels and look Gaussian to log-cosh."""
    squares = maps * maps
    third_moments = np.vecdot(squares, maps).astype(np.float64) / maps.shape[1]
    return third_moments / 3, squares, np.zeros(len(maps))


def log_cosh_contrast(maps: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Evaluate G(y) = log cosh y, which finds networks with two equal lobes of opposite sign, and so no skew."""
    slopes = np.tanh(maps)
    # log cosh y = |y| - log(1 + |tanh y|), which cannot overflow.
    values = np.abs(slopes)
    values += 1
    np.log(values, out=values)
    values -= np.abs(maps)
    distances = -values.mean(axis=1).astype(np.float64) - _GAUSSIAN_LOG_COSH
    return distances, slopes, 1 - np.mean(slopes * slopes, axis=1)


def nearest_orthogonal(matrices: NDArray) -> NDArray:
    """Return M (M' M)^-1/2 for each matrix M. The SVD that is used for it also copes with a singular M."""
    left, _, right = np.linalg.svd(matrices)
    return left @ right


@dataclass(frozen=True)
class _Point:
    """A point of the ICA search holds a rotation, the objective there, and what is needed for the next step."""

    rotation: NDArray
    objective: float
    fast_update: NDArray
    """The matrix E[G'(y) x'] - diag(E G''(y)) R, whose nearest orthogonal matrix is FastICA's next rotation."""
    gradient: NDArray
    """The objective's derivative by the angle between each pair of maps, as an antisymmetric matrix."""
    curvature: NDArray
    """Minus the objective's second derivative by the angle between each pair of maps, if they were independent."""


def _evaluate(white: NDArray, rotation: NDArray, contrast: ContrastFunction) -> _Point:
    """Rotate the whitened maps (networks, voxels), and compute the ICA objective and its derivatives there."""
    distances, slopes, mean_second_derivatives = contrast(rotation.astype(white.dtype) @ white)
    update = (slopes @ white.T).astype(np.float64) / white.shape[1]
    update -= mean_second_derivatives[:, None] * rotation
    moments = np.where(distances < 0, -1, 1)[:, None] * (update @ rotation.T)
    map_curvatures = np.abs(np.diag(moments))
    return _Point(
        rotation,
        objective=float(np.abs(distances).sum()),
        fast_update=update,
        gradient=moments - moments.T,
        curvature=np.maximum(map_curvatures[:, None] + map_curvatures, _LEAST_CURVATURE),
    )


def _next_angles(point: _Point, history: deque[tuple[NDArray, NDArray]]) -> NDArray:
    """Return the L-BFGS step (networks, networks), from the earlier steps and the gradient's change in each."""
    angles = point.gradient.copy()
    weights = []
    for step, fall in reversed(history):
        weights.append(np.vdot(step, angles) / np.vdot(step, fall))
        angles -= weights[-1] * fall
    angles /= point.curvature
    for (step, fall), weight in zip(history, reversed(weights), strict=True):
        angles += (weight - np.vdot(fall, angles) / np.vdot(step, fall)) * step
    return angles


def _turned(rotation: NDArray, angles: NDArray) -> NDArray:
    """Multiply a rotation by a further one, given as antisymmetric `angles`. Cayley's transform keeps it orthogonal."""
    identity = np.eye(len(angles))
    return np.linalg.solve(identity - angles / 2, (identity + angles / 2) @ rotation)


def _picard(
    white: NDArray, rotation: NDArray, contrast: ContrastFunction, settled_angle: float = _SETTLED_ANGLE
) -> NDArray:
    """Climb from a `rotation` to the nearest maximum of the objective, and return the rotation there."""
    # The last steps gain less than single precision can tell, and rounding would then decide where they stop.
    white = white.astype(np.float64)
    point = _evaluate(white, rotation, contrast)
    history: deque[tuple[NDArray, NDArray]] = deque(maxlen=_REMEMBERED_STEPS)
    for _ in range(_MOST_PICARD_STEPS):
        angles = _next_angles(point, history)
        largest = np.abs(angles).max()
        if largest < settled_angle:
            break
        angles *= min(1, _LARGEST_ANGLE / largest)
        for length in _STEP_LENGTHS:
            trial = _evaluate(white, _turned(point.rotation, length * angles), contrast)
            if trial.objective > point.objective:
                break
        else:
            if not history:  # Not even the gradient leads uphill, so only rounding error is left.
                break
            history.clear()
            continue
        fall = point.gradient - trial.gradient
        # L-BFGS may remember only steps along which the objective is concave.
        if np.vdot(angles, fall) > 0:
            history.append((length * angles, fall))
        point = trial
    return point.rotation


def polished(white: NDArray, rotation: NDArray, contrast: ContrastFunction) -> NDArray:
    """Climb on from the result of `independent_rotation`, until it no longer matters where the search began."""
    return _picard(white, rotation, contrast, _POLISHED_ANGLE)


def independent_rotation(white: NDArray, guess: NDArray, contrast: ContrastFunction) -> NDArray:
    """Return an orthogonal matrix that makes centred, white maps (networks, voxels) independent.

    The search starts from the orthogonal matrix that is nearest to `guess`.
    """
    point = _evaluate(white, nearest_orthogonal(guess), contrast)
    for _ in range(_MOST_FAST_STEPS):
        rotation = nearest_orthogonal(point.fast_update)
        if np.abs((point.rotation * rotation).sum(axis=1)).min() > _CONVERGED_COSINE:
            return rotation
        trial = _evaluate(white, rotation, contrast)
        if trial.objective <= point.objective:
            break
        point = trial
    return _picard(white, point.rotation, contrast)
