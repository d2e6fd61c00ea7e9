"""Clean one run: drop censored volumes, regress out confounds, and smooth.

Time series are (volumes, voxels), and are changed in place to save memory.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from hcica_nipype.errors import InputError

Smoothing = Callable[[NDArray, NDArray], None]
"""A function that smooths time series (volumes, voxels) in place, within a mask (voxels,) of usable voxels."""

# A voxel that keeps less than this fraction of its variance after the regression holds only rounding error.
_EMPTY = 1e-9
# A run counts as standardised if the 90th percentile of its voxels' variances is within this ratio of the 10th.
_SAME_VARIANCE = 1.03
_WILD_RATIO = 1e11
"""A voxel's range of values may be this many times the median voxel's, and still be squared without overflow."""


@dataclass(frozen=True)
class CleanRun:
    """This class holds one run's time series after cleaning, and what is known about their scale."""

    series: NDArray
    """The cleaned time series (kept volumes, voxels). They are zero in voxels that are not usable."""
    usable: NDArray
    """Marks the voxels (voxels,) that have signal. It is False where the run is constant or not finite."""
    rank: int
    """The degrees of freedom that are left: the kept volumes, minus the regressors and one for the mean."""
    power: NDArray
    """Each voxel's sum of squares (voxels,) just after cleaning, before any later rescaling of `series`."""
    means: NDArray | float = 0.0
    """Each voxel's mean over time (voxels,) before cleaning, in the file's units."""
    unit: float = 1.0
    """The factor by which `series` must be multiplied to be in the file's units."""
    standardised: bool = False
    """Whether all voxels had the same variance before cleaning."""


def _chunks(series: NDArray) -> Iterator[NDArray]:
    """Yield views of the time series, 2048 voxels at a time, so that temporary arrays stay small."""
    return (series[:, first : first + 2048] for first in range(0, series.shape[1], 2048))


def voxel_power(series: NDArray) -> NDArray:
    """Return each voxel's sum of squares over time, for `series` (volumes, voxels)."""
    return np.einsum("tv,tv->v", series, series).astype(np.float64)


def _nuisance_basis(regressors: NDArray) -> NDArray:
    """Return an orthonormal basis (volumes, rank) of the centred regressors. Their units do not affect the rank."""
    centred = regressors - regressors.mean(axis=0)
    size = np.linalg.norm(centred, axis=0)
    varying = size > 1e-12 * np.linalg.norm(regressors, axis=0)
    return linalg.orth(centred[:, varying] / size[varying], rcond=1e-8) if varying.any() else centred[:, :0]


def free_dimensions(regressors: NDArray) -> int:
    """Return the degrees of freedom that a run has left after its mean and `regressors` (volumes, n) are removed."""
    if not len(regressors):
        return 0
    return len(regressors) - 1 - _nuisance_basis(regressors).shape[1]


def _check_ranges(ranges: NDArray, n_volumes: int, name: str) -> None:
    """Raise an `InputError` if a voxel's values are so extreme that their squares would overflow.

    `ranges` (voxels,) holds each voxel's maximum minus its minimum, in the data type of the time series.
    """
    overflowing = np.sqrt(np.finfo(ranges.dtype).max / n_volumes)
    ranges = ranges[np.isfinite(ranges) & (ranges > 0)].astype(np.float64)
    if not ranges.size:
        return
    widest = ranges.max()
    typical = np.median(ranges)
    if widest / typical > _WILD_RATIO and max(widest, widest / typical) > overflowing:
        raise InputError(
            f"{name}: a voxel varies by {widest:.3g}, where most vary by about {typical:.3g}. "
            "Set such values to NaN if they stand for missing data, or give a mask without them."
        )


def clean_run(
    series: NDArray,
    *,
    regressors: NDArray | None = None,
    keep: NDArray | None = None,
    smoothing: Smoothing | None = None,
    baseline: NDArray | float = 0.0,
    name: str = "The run",
) -> CleanRun:
    """Drop the volumes that `keep` does not mark, remove the mean and the `regressors` (volumes, n), and smooth.

    `series` (volumes, voxels) is overwritten. `baseline` (voxels,) is the offset that was already subtracted when the
    file was read. `name` identifies the run in error messages.
    """
    n_volumes = len(series)
    regressors = np.empty((n_volumes, 0)) if regressors is None else regressors
    if keep is not None and not keep.all():
        # Move the kept volumes to the front, in place, to avoid a copy of the run.
        for row, volume in enumerate(np.flatnonzero(keep)):
            series[row] = series[volume]
        series = series[: keep.sum()]
        regressors = regressors[keep]
    basis = _nuisance_basis(regressors).astype(series.dtype)
    rank = len(series) - 1 - basis.shape[1]

    with np.errstate(invalid="ignore", over="ignore"):
        lowest = series.min(axis=0)
        highest = series.max(axis=0)
        _check_ranges(highest - lowest, n_volumes, name)
        first = series[0].copy()
        series -= first  # a constant voxel becomes exactly zero, and a large mean costs no digits
        span = np.maximum(highest - first, first - lowest)
    usable = np.isfinite(span) & (span > 0)
    if rank < 1 or not usable.any():
        return CleanRun(np.zeros_like(series), usable, 0, np.zeros(len(usable)))
    series[:, ~usable] = 0
    typical = float(np.median(span[usable]))
    unit = 1.0 if 1e-6 < typical < 1e6 else typical  # squares must stay within float32
    if unit != 1:
        series /= unit
    means = series.mean(axis=0)
    series -= means
    intensities = baseline + first.astype(np.float64) + unit * means.astype(np.float64)
    power = voxel_power(series)
    low, high = np.quantile(power[usable], [0.1, 0.9])
    if basis.size:
        for chunk in _chunks(series):
            chunk -= basis @ (basis.T @ chunk)
        usable &= voxel_power(series) > _EMPTY * power
        series[:, ~usable] = 0
    if smoothing is not None:
        smoothing(series, usable)
    if basis.size or smoothing is not None:
        power = voxel_power(series)

    usable &= power > 0
    standardised = bool(high < _SAME_VARIANCE * low)
    return CleanRun(series, usable, rank if usable.any() else 0, power, intensities, unit, standardised)
