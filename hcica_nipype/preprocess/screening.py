"""Screen a run's data for blank volumes and non-steady-state volumes, and find runs that are copies of one scan."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.stats.regression import evenly_spaced

_SAMPLED_VOXELS = 4096
# This many voxels are looked at first. If one has a value, the volume is not blank, and the rest need no check.
_FIRST_LOOK = 128
# After a baseline is subtracted in float32 and added back, a zero can be off by this fraction of the baseline.
_ROUNDING = 1e-6

# Non-steady-state volumes.
MOST_UNSTEADY = 20
_FEWEST_VOLUMES = 16
# The first volume's brightness must be this many robust standard deviations from that of the later volumes.
FIRST_UNSTEADY_Z = 8.0
NEXT_UNSTEADY_Z = 4.0  # the same, for the volumes that follow it
# One early step in brightness must also be this many times the run's usual step between volumes,
SETTLING_STEPS = 5
# and at least this fraction of the first volume's excess.
SETTLING_FRACTION = 0.25

# Copies of one scan.
_SKETCHES = 16  # random projections in a run's fingerprint
_STRETCH = 30  # volumes that are compared
_FEWEST_COMPARED = 10
_FEWEST_RUNS = 5  # needed to estimate how much different runs usually correlate
# Two fingerprints are of one scan if their correlation exceeds this,
_SAME_SCAN = 0.7
# and exceeds the median pair's by this much (a strong task makes all runs alike),
_ABOVE_USUAL = 0.4
# and is this many robust standard deviations above it in Fisher's z (which scatters widely for filtered runs).
_BEYOND_CHANCE = 6.0
_SURELY_SAME = 0.95  # the cap on that last threshold
_RUNS_AT_A_TIME = 512


def _is_blank(values: NDArray, baseline: NDArray) -> NDArray:
    """Return whether each volume of `values` (..., voxels) is all zero or not finite, once `baseline` is added back."""
    with np.errstate(invalid="ignore"):
        has_value = np.isfinite(values) & (np.abs(values + baseline) > _ROUNDING * np.abs(baseline))
    return ~has_value.any(axis=-1)


def blank_volumes(series: NDArray, baseline: NDArray | float) -> NDArray:
    """Mark the volumes (volumes,) in which every voxel is 0 or NaN.

    `baseline` is the offset that was subtracted from `series` (volumes, voxels) when the file was read.
    """
    baseline = np.broadcast_to(baseline, series.shape[1])
    columns = evenly_spaced(series.shape[1], _FIRST_LOOK)
    blank = _is_blank(series.take(columns, axis=1), baseline[columns])
    for volume in np.flatnonzero(blank):
        blank[volume] = _is_blank(series[volume], baseline)
    return blank


def column_sample(series: NDArray) -> NDArray:
    """Return the time series of at most 4096 evenly spaced voxels, which are enough to screen the run."""
    return series.take(evenly_spaced(series.shape[1], _SAMPLED_VOXELS), axis=1)


def _finite(sample: NDArray, volumes: NDArray) -> NDArray:
    """Return a copy of the given `volumes`, in which any voxel with a NaN or infinite value is set to zero."""
    values = sample[volumes]
    values[:, ~np.isfinite(values).all(axis=0)] = 0
    return values


def _row_medians(values: NDArray) -> NDArray:
    """Return each row's median, as (rows, 1). Sorting the rows is several times faster than NumPy's median."""
    ordered = np.sort(values, axis=1)
    count = ordered.shape[1]
    return ordered[:, [(count - 1) // 2]] / 2 + ordered[:, [count // 2]] / 2


def _robust_sd(values: NDArray) -> float:
    """Return a robust estimate of the standard deviation: 1.4826 times the median absolute deviation."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def unsteady_volumes(sample: NDArray, kept: NDArray) -> NDArray:
    """Return the indices of the volumes at the start of a run that were acquired before the steady state.

    `sample` is (volumes, voxels), and `kept` lists the volumes still in use. A volume is unsteady if its overall
    brightness is far from the trend of the later volumes. Drift can also do that, so the brightness must in addition
    settle in a step that is much larger than the run's usual change between volumes.
    """
    if len(kept) < _FEWEST_VOLUMES or kept[0] >= MOST_UNSTEADY:
        return kept[:0]
    voxels = np.ascontiguousarray(_finite(sample, kept).T)
    with np.errstate(over="ignore"):  # such values are refused later
        voxels -= _row_medians(voxels)
    sizes = _row_medians(np.abs(voxels))[:, 0].astype(np.float64)
    if not sizes.any() or not np.isfinite(voxels).all():
        return kept[:0]
    # A volume's brightness is its mean over voxels, after each voxel is centred and scaled robustly.
    brightness = 1 / np.where(sizes, sizes, np.inf) @ voxels / np.count_nonzero(sizes)
    most = min(MOST_UNSTEADY, len(kept) // 4)
    times = np.arange(len(kept))
    later = brightness[most:]
    trend = np.polyval(np.polyfit(times[most:], later, 1), times)
    scatter = max(_robust_sd(later - trend[most:]), float(np.std(later - trend[most:])) / 2)
    z = (brightness - trend) / max(scatter, 1e-9)
    z -= np.median(z[most : 3 * most])
    steps = np.abs(np.diff(z))
    least_step = max(SETTLING_STEPS * np.quantile(steps[most:], 0.75), SETTLING_FRACTION * abs(z[0]))
    if abs(z[0]) < FIRST_UNSTEADY_Z or steps[:most].max() < least_step:
        return kept[:0]
    is_far = np.sign(z[0]) * z[:most] > NEXT_UNSTEADY_Z
    return kept[: most if is_far.all() else np.argmin(is_far)]


def sketch(sample: NDArray, usable: NDArray) -> NDArray:
    """Return a small fingerprint (volumes - 1, 16) of a run, by which copies of the same scan can be recognised.

    It consists of fixed random projections of the differences between successive `usable` volumes. Processing the same
    scan in a different way changes it little.
    """
    values = np.zeros(sample.shape, np.result_type(sample, np.float32))
    values[usable] = _finite(sample, np.flatnonzero(usable))
    with np.errstate(over="ignore", invalid="ignore"):  # such values are refused later
        steps = np.diff(values, axis=0)
        steps[~(usable[1:] & usable[:-1])] = 0
        steps -= steps.mean(axis=1, keepdims=True)
        typical = np.abs(steps).sum(axis=0) / max(1, len(steps))
        steps /= np.where(typical, typical, np.inf)
    np.clip(steps, -4, 4, out=steps)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (steps.shape[1], _SKETCHES))
    return np.nan_to_num(steps @ signs.astype(steps.dtype)).astype(np.float32)


def _unit(stretches: NDArray) -> NDArray:
    """Flatten each run's stretch of fingerprint and scale it to length 1, so that dot products measure similarity."""
    flat = stretches.reshape(len(stretches), -1)
    return flat / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-30)


def _least_for_a_copy(correlations: NDArray) -> float:
    """Return the correlation above which two runs are one scan, judged by how alike the study's runs usually are."""
    if correlations.shape[1] < _FEWEST_RUNS:
        return _SAME_SCAN
    z = np.arctanh(np.clip(correlations, -_SURELY_SAME, _SURELY_SAME))
    by_chance = min(np.tanh(np.median(z) + _BEYOND_CHANCE * _robust_sd(z)), _SURELY_SAME)
    return max(_SAME_SCAN, float(np.median(correlations)) + _ABOVE_USUAL, by_chance)


def _alike(stretches: NDArray) -> Iterator[tuple[int, int]]:
    """Yield the index pairs of the runs whose stretches of fingerprint are so similar that they are the same scan."""
    vectors = _unit(stretches)
    for first in range(0, len(vectors), _RUNS_AT_A_TIME):
        r = vectors[first : first + _RUNS_AT_A_TIME] @ vectors.T
        for run, other in np.argwhere(r > _least_for_a_copy(r)).tolist():
            if first + run < other:
                yield first + run, other


def same_scans(sketches: Sequence[NDArray], owners: Sequence[str]) -> list[tuple[int, int]]:
    """Return the index pairs of the runs that appear to be the same scan, from their fingerprints (`sketches`).

    Two runs match if they begin alike or end alike. Runs of one subject, as `owners` names them, also match if the
    shorter begins anywhere within the longer.
    """
    long = [index for index, fingerprint in enumerate(sketches) if len(fingerprint) >= _FEWEST_COMPARED]
    if len(long) < 2:
        return []
    length = min(_STRETCH, *(len(sketches[index]) for index in long))
    pairs = set()
    for end in (slice(length), slice(-length, None)):
        stretches = np.array([sketches[index][end] for index in long])
        pairs |= {(long[run], long[other]) for run, other in _alike(stretches)}
    by_owner: dict[str, list[int]] = {}
    for index in long:
        by_owner.setdefault(owners[index], []).append(index)
    for subject_runs in by_owner.values():
        for whole in subject_runs:
            parts = [index for index in subject_runs if len(sketches[index]) < len(sketches[whole])]
            if parts:
                windows = np.lib.stride_tricks.sliding_window_view(sketches[whole], length, axis=0).mT
                r = _unit(windows) @ _unit(np.array([sketches[index][:length] for index in parts])).T
                found = np.array(parts)[r.max(axis=0) > _SAME_SCAN].tolist()
                pairs |= {(min(whole, part), max(whole, part)) for part in found}
    return sorted(pairs)
