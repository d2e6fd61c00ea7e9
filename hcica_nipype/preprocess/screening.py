"""What a run's data show by themselves: blank volumes, a start before the steady state, and which scan it is."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.stats.regression import spread

_SAMPLE = 4096  # columns
_GLANCE = 128  # columns, of which one with a value shows that a volume is not blank
_ROUNDING = 1e-6  # of a baseline: what float32 leaves of a zero from which it was taken
_MOST_UNSTEADY = 20
_FEWEST_VOLUMES = 16
_PLAINLY_UNSTEADY = 8.0  # robust deviations of the first volume's brightness from that of the later ones
_STILL_UNSTEADY = 4.0  # and of those that follow it
_SETTLING = 5  # a start must also differ from what follows by this many of the run's usual steps
_QUICKLY = 0.25  # and lose this share of its excess in one step
_SKETCHES = 16
_STRETCH = 30  # volumes that are compared
_FEWEST_COMPARED = 10
_FEWEST_RUNS = 5  # that show what is usual
_SAME_SCAN = 0.7  # correlation of two sketches
_ABOVE_USUAL = 0.4  # over the median pair's, which a strong task raises
_BEYOND_CHANCE = (
    6.0  # robust deviations of the pairs' Fisher z, which scatters widely if the runs were filtered
)
_SURELY_SAME = 0.95
_ROWS = 512


def _is_blank(values: NDArray, baseline: NDArray) -> NDArray:
    with np.errstate(invalid="ignore"):
        return ~(np.isfinite(values) & (np.abs(values + baseline) > _ROUNDING * np.abs(baseline))).any(
            axis=-1
        )


def blank_volumes(series: NDArray, baseline: NDArray | float) -> NDArray:
    """(volumes,) True where all values are 0 or NaN. `baseline` is what reading took off the `series`."""
    baseline = np.broadcast_to(baseline, series.shape[1])
    columns = spread(series.shape[1], _GLANCE)
    blank = _is_blank(series.take(columns, axis=1), baseline[columns])
    for volume in np.flatnonzero(blank):
        blank[volume] = _is_blank(series[volume], baseline)
    return blank


def column_sample(series: NDArray) -> NDArray:
    """(volumes, some columns): enough to find the `unsteady_volumes` and to `sketch` the run."""
    return series.take(spread(series.shape[1], _SAMPLE), axis=1)


def _finite(sample: NDArray, volumes: NDArray) -> NDArray:
    """A copy of the `volumes`, with zeros in the columns that are not finite throughout."""
    values = sample[volumes]
    values[:, ~np.isfinite(values).all(axis=0)] = 0
    return values


def _row_medians(values: NDArray) -> NDArray:
    """(rows, 1). NumPy sorts rows several times as fast as it finds their medians."""
    ordered = np.sort(values, axis=1)
    count = ordered.shape[1]
    return ordered[:, [(count - 1) // 2]] / 2 + ordered[:, [count // 2]] / 2


def _deviation(values: NDArray) -> float:
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def unsteady_volumes(sample: NDArray, kept: NDArray) -> NDArray:
    """The first of the `kept` volumes (indices), for as long as their brightness is far from that of the rest.

    Drift and slow waves also put a start far from the median, but not far beyond the steps that the run takes.
    """
    if len(kept) < _FEWEST_VOLUMES or kept[0] >= _MOST_UNSTEADY:
        return kept[:0]
    voxels = np.ascontiguousarray(_finite(sample, kept).T)
    with np.errstate(over="ignore"):  # such values are refused later
        voxels -= _row_medians(voxels)
    sizes = _row_medians(np.abs(voxels))[:, 0].astype(np.float64)
    if not sizes.any() or not np.isfinite(voxels).all():
        return kept[:0]
    brightness = 1 / np.where(sizes, sizes, np.inf) @ voxels / np.count_nonzero(sizes)
    most = min(_MOST_UNSTEADY, len(kept) // 4)
    times = np.arange(len(kept))
    later = brightness[most:]
    trend = np.polyval(np.polyfit(times[most:], later, 1), times)
    deviation = max(_deviation(later - trend[most:]), float(np.std(later - trend[most:])) / 2)
    away = (brightness - trend) / max(deviation, 1e-9)
    away -= np.median(away[most : 3 * most])
    steps = np.abs(np.diff(away))
    least_step = max(_SETTLING * np.quantile(steps[most:], 0.75), _QUICKLY * abs(away[0]))
    if abs(away[0]) < _PLAINLY_UNSTEADY or steps[:most].max() < least_step:
        return kept[:0]
    is_far = np.sign(away[0]) * away[:most] > _STILL_UNSTEADY
    return kept[: most if is_far.all() else np.argmin(is_far)]


def sketch(sample: NDArray, usable: NDArray) -> NDArray:
    """(volumes - 1, n) random sums of a run's steps in time. Other processing of the same scan changes them little."""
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
    flat = stretches.reshape(len(stretches), -1)
    return flat / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-30)


def _least_for_a_copy(correlations: NDArray) -> float:
    """Return the correlation above which two runs are one scan, judged by how alike the study's runs usually are."""
    if correlations.shape[1] < _FEWEST_RUNS:
        return _SAME_SCAN
    z = np.arctanh(np.clip(correlations, -_SURELY_SAME, _SURELY_SAME))
    by_chance = min(np.tanh(np.median(z) + _BEYOND_CHANCE * _deviation(z)), _SURELY_SAME)
    return max(_SAME_SCAN, float(np.median(correlations)) + _ABOVE_USUAL, by_chance)


def _alike(stretches: NDArray) -> Iterator[tuple[int, int]]:
    vectors = _unit(stretches)
    for first in range(0, len(vectors), _ROWS):
        r = vectors[first : first + _ROWS] @ vectors.T
        for one, other in np.argwhere(r > _least_for_a_copy(r)).tolist():
            if first + one < other:
                yield first + one, other


def same_scans(sketches: Sequence[NDArray], owners: Sequence[str]) -> list[tuple[int, int]]:
    """Pairs of runs that start or end alike, or of which one lies within another of the same owner."""
    long = [index for index, one in enumerate(sketches) if len(one) >= _FEWEST_COMPARED]
    if len(long) < 2:
        return []
    length = min(_STRETCH, *(len(sketches[index]) for index in long))
    pairs = set()
    for end in (slice(length), slice(-length, None)):
        pairs |= {
            (long[one], long[other])
            for one, other in _alike(np.array([sketches[index][end] for index in long]))
        }
    by_owner: dict[str, list[int]] = {}
    for index in long:
        by_owner.setdefault(owners[index], []).append(index)
    for own in by_owner.values():
        for whole in own:
            parts = [index for index in own if len(sketches[index]) < len(sketches[whole])]
            if parts:
                windows = np.lib.stride_tricks.sliding_window_view(sketches[whole], length, axis=0).mT
                r = _unit(windows) @ _unit(np.array([sketches[index][:length] for index in parts])).T
                found = np.array(parts)[r.max(axis=0) > _SAME_SCAN].tolist()
                pairs |= {(min(whole, part), max(whole, part)) for part in found}
    return sorted(pairs)
