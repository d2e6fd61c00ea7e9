"""Clean one run: censor, regress, smooth and scale. Series are (volumes, voxels) and are changed in place."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from hcica_nipype.model.order import laplace_evidence
from hcica_nipype.model.whitening import spectrum
from hcica_nipype.stats.regression import spread

Smoothing = Callable[[NDArray, NDArray], None]
"""Smooths series in place, within the usable voxels."""

_NOISE_SAMPLE = 6000  # voxels that find a run's leading time courses
_LEAST_NOISE = 1e-4  # share of a voxel's variance that float32 can still measure
_FEWEST_DIMENSIONS = 20  # a long run with no more than these was reduced, or simulated, without noise
_EMPTY = 1e-9  # share of its variance under which a voxel holds only rounding error after the regression


@dataclass(frozen=True)
class CleanRun:
    series: NDArray
    """(kept volumes, voxels), zero in voxels that are not usable."""
    usable: NDArray
    """(voxels,) False where the run is constant or not finite."""
    rank: int
    """Volumes kept, less the regressors and the mean."""
    log_scale: NDArray | None = None
    """(voxels,) log of what each voxel was divided by, up to a constant."""


def _chunks(series: NDArray) -> Iterator[NDArray]:
    return (series[:, first : first + 2048] for first in range(0, series.shape[1], 2048))


def _power(series: NDArray) -> NDArray:
    return np.einsum("tv,tv->v", series, series).astype(np.float64)


def _nuisance_basis(regressors: NDArray) -> NDArray:
    """An orthonormal basis of the centred regressors, whatever their units."""
    centred = regressors - regressors.mean(axis=0)
    size = np.linalg.norm(centred, axis=0)
    varying = size > 1e-12 * np.linalg.norm(regressors, axis=0)
    return linalg.orth(centred[:, varying] / size[varying], rcond=1e-8) if varying.any() else centred[:, :0]


def _noise_variance(series: NDArray, power: NDArray, usable: NDArray, rank: int) -> NDArray:
    """Each voxel's variance after the run's leading components; one number for all where no noise is left."""
    chosen = np.flatnonzero(usable)
    chosen = chosen[spread(len(chosen), _NOISE_SAMPLE)]
    sample = series.take(chosen, axis=1) / np.sqrt(power[chosen]).astype(series.dtype)
    values, vectors = spectrum((sample @ sample.T).astype(np.float64), rank)
    # One component too many costs a degree of freedom; one too few takes signal for noise.
    found = int(np.argmax(laplace_evidence(values, len(chosen)))) + 1
    leading = min(max(2 * found, 10), len(values) // 2)
    residual = power - _power(vectors[:, :leading].T.astype(series.dtype) @ series)
    floor = _LEAST_NOISE * power
    if len(values) <= min(_FEWEST_DIMENSIONS, rank // 2) or np.mean(residual[usable] < floor[usable]) > 0.01:
        return np.full(len(power), power[usable].mean() / rank)
    return np.maximum(residual, floor) / (len(values) - leading)


def clean_run(
    series: NDArray,
    *,
    regressors: NDArray | None = None,
    keep: NDArray | None = None,
    smoothing: Smoothing | None = None,
    scaling: str = "noise",
) -> CleanRun:
    """Drop the volumes not in `keep`, remove the mean and the `regressors`, smooth, and scale the voxels.

    With `scaling="none"` the whole run is still divided by one number, its typical noise deviation, so
    that runs and subjects on different scales can be pooled.
    """
    regressors = np.empty((len(series), 0)) if regressors is None else regressors
    if keep is not None and not keep.all():
        for row, volume in enumerate(np.flatnonzero(keep)):
            series[row] = series[volume]
        series = series[: keep.sum()]
        regressors = regressors[keep]
    basis = _nuisance_basis(regressors).astype(series.dtype)
    rank = len(series) - 1 - basis.shape[1]

    with np.errstate(invalid="ignore", over="ignore"):
        series -= series[0].copy()  # a constant voxel becomes exactly zero, and a large mean costs no digits
        span = np.maximum(series.max(axis=0), -series.min(axis=0))
    usable = np.isfinite(span) & (span > 0)
    if rank < 1 or not usable.any():
        return CleanRun(np.zeros_like(series), usable, 0)
    series[:, ~usable] = 0
    typical = float(np.median(span[usable]))
    if not 1e-6 < typical < 1e6:  # squares must stay within float32
        series /= typical
    series -= series.mean(axis=0)
    if basis.size:
        before = _power(series)
        for chunk in _chunks(series):
            chunk -= basis @ (basis.T @ chunk)
        usable &= _power(series) > _EMPTY * before
        series[:, ~usable] = 0
    if smoothing is not None:
        smoothing(series, usable)

    power = _power(series)
    usable &= power > 0
    if not usable.any():
        return CleanRun(series, usable, 0)
    variance = power / rank if scaling == "zscore" else _noise_variance(series, power, usable, rank)
    if scaling == "none":
        variance[:] = np.median(variance[usable])
    deviation = np.sqrt(np.where(usable, variance, 1))
    series *= (usable / deviation).astype(series.dtype)
    return CleanRun(series, usable, rank, np.log(deviation))
