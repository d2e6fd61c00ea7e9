"""Put voxels, runs and subjects on one scale, in such a way that differences in noise do not look like effects.

A map that is divided by its subject's noise is lower wherever that subject is noisier, which looks like an effect. So a
subject's noise is used to weight its voxels and runs only while its principal components are found (`weigh_runs`). When
the subjects are joined that weighting is undone, and one scale is chosen for all (`study_scale`).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.order.laplace import laplace_evidence
from hcica_nipype.model.stack import Rescaling
from hcica_nipype.model.whitening import spectrum
from hcica_nipype.preprocess.cleaning import CleanRun, voxel_power
from hcica_nipype.preprocess.pass_band import pass_band_dimensions
from hcica_nipype.stats.regression import evenly_spaced

_NOISE_SAMPLE = 6000  # the number of voxels from which a run's leading time courses are found
_LEAST_NOISE = 1e-4  # the smallest fraction of a voxel's variance that float32 can still measure
_FEWEST_DIMENSIONS = 20  # a long run with no more than these was reduced, or simulated, without noise
# A run whose mean is this many noise standard deviations still has its raw intensities, and was not demeaned.
_RAW_SIGNAL_TO_NOISE = 5
# If the largest run mean is within this ratio of the smallest, the runs were already scaled to one mean.
_SAME_MEAN = 1.01
# If the runs' noise levels differ by more than this ratio, the runs are in different units.
_SAME_SCALE = 10


@dataclass(frozen=True)
class RunScale:
    """This class describes one run's noise level, in the units of its file, from which the study's scale is chosen."""

    n_volumes: int
    noise: float
    """The standard deviation of the noise in the run's median voxel."""
    has_noise: bool
    """False if the run was reduced or simulated without noise. `noise` is then only a fraction of its signal."""
    standardised: bool
    """Whether each voxel was divided by its standard deviation, by this package or before the run was read."""


def _noise_variance(run: CleanRun) -> tuple[NDArray, bool]:
    """Estimate each voxel's noise variance (voxels,), as the residual after the run's leading principal components.

    Also return whether the run has real noise to measure, which it lacks if it was reduced or simulated without any.
    """
    series = run.series
    power = run.power
    chosen = np.flatnonzero(run.usable)
    chosen = chosen[evenly_spaced(len(chosen), _NOISE_SAMPLE)]
    sample = series.take(chosen, axis=1) / np.sqrt(power[chosen]).astype(series.dtype)
    covariance = (sample @ sample.T).astype(np.float64)
    values, vectors = spectrum(covariance, run.rank)
    was_reduced = len(values) <= min(_FEWEST_DIMENSIONS, run.rank // 2)
    # What a filter has left in its stop band is far below the noise, and must not be taken for it.
    pass_band = pass_band_dimensions(covariance, values)
    values = values[:pass_band]
    # One component too many costs a degree of freedom; one too few takes signal for noise.
    found = int(np.argmax(laplace_evidence(values, len(chosen)))) + 1
    leading = min(max(2 * found, 10), len(values) // 2)
    residual = power - voxel_power(vectors[:, :leading].T.astype(series.dtype) @ series)
    floor = _LEAST_NOISE * power
    nothing_left = np.mean(residual[run.usable] < floor[run.usable]) > 0.01
    variance = np.maximum(residual, floor) / (len(values) - leading)
    if pass_band is None:
        return variance, not (was_reduced or nothing_left)
    # The noise of the pass band's dimensions is spread over all volumes.
    return variance * pass_band / run.rank, not nothing_left


def weigh_runs(runs: Sequence[CleanRun], usable: NDArray, scaling: str) -> tuple[NDArray, list[RunScale]]:
    """Divide one subject's runs by their noise, in place, so that noisy runs and voxels do not dominate its PCA.

    Each run is divided by its overall noise level. If `scaling` is "noise", all are also divided by the subject's map
    of relative noise. Return the log of that map (voxels,), and each run's `RunScale`. With "zscore", each voxel of
    each run is divided by its standard deviation instead, and that is never undone.
    """
    scales = []
    patterns = []
    for run in runs:
        if scaling == "zscore":
            standard_deviation = np.sqrt(np.where(usable, run.power / run.rank, 1))
            np.divide(run.series, standard_deviation.astype(run.series.dtype), out=run.series)
            scales.append(RunScale(len(run.series), noise=1.0, has_noise=True, standardised=True))
            continue
        variance, has_noise = _noise_variance(run)
        typical = float(np.median(variance[usable]))
        patterns.append(np.log(np.where(usable, variance / typical, 1)) / 2)
        noise = run.unit * typical**0.5
        scales.append(RunScale(len(run.series), noise, bool(has_noise), run.standardised))
    log_pattern = np.zeros(len(usable), np.float32)
    if scaling == "noise":
        log_pattern[:] = np.average(patterns, axis=0, weights=[run.rank for run in runs])
    if scaling != "zscore":
        for run, scale in zip(runs, scales, strict=True):
            divisor = scale.noise / run.unit * np.exp(log_pattern.astype(run.series.dtype))
            np.divide(run.series, divisor, out=run.series)
    return log_pattern, scales


def _run_divisors(runs: Sequence[RunScale], means: NDArray) -> tuple[str, NDArray]:
    """Choose how whole runs are scaled. Return the choice ("mean", "none" or "noise") and each run's divisor.

    Runs with raw intensities and different means are divided by their means, and others are left alone. If the noise
    levels then differ more than tenfold, each run is divided by its noise. One choice is made for the whole study.
    """
    noises = np.array([run.noise for run in runs])
    choices = [("none", np.ones(len(runs)))]
    is_raw = (means > _RAW_SIGNAL_TO_NOISE * noises).all() and not any(run.standardised for run in runs)
    if is_raw and means.max() > _SAME_MEAN * means.min():
        choices.insert(0, ("mean", means))
    for name, divisors in choices:
        scaled = noises / divisors
        if scaled.max() <= _SAME_SCALE * scaled.min():
            return name, divisors
    return "noise", noises


def study_scale(
    scales: Sequence[Sequence[RunScale]], means: NDArray, mean_square_pattern: NDArray
) -> tuple[Rescaling, str]:
    """Return the `Rescaling` to the study's common scale, and how runs are scaled ("mean", "none" or "noise").

    `scales` holds what `weigh_runs` returned for each subject. `means` (runs,) are the runs' mean intensities over the
    common voxels. `mean_square_pattern` (voxels,) is the mean over subjects of the square of their relative noise maps.

    The unit of the scale is the noise of the median run. All subjects are divided by one noise map, the root mean
    square of theirs, or by none if most runs have no noise to measure.
    """
    runs = [run for subject in scales for run in subject]
    name, divisors = _run_divisors(runs, means)
    gains = np.array([run.noise for run in runs]) / divisors
    typical_noise = float(np.median(gains))
    by_volume = np.repeat(gains / typical_noise, [run.n_volumes for run in runs])
    ends = np.cumsum([sum(run.n_volumes for run in subject) for subject in scales])
    measured = np.mean([run.has_noise for run in runs]) > 0.5
    common = np.log(mean_square_pattern) / 2 if measured else np.zeros_like(mean_square_pattern)
    return Rescaling(common.astype(np.float32), np.split(by_volume, ends[:-1]), typical_noise), name


def new_volume_gains(
    runs: Sequence[RunScale], means: NDArray, run_scaling: str | None, typical_noise: float | None
) -> NDArray:
    """Return the factors (kept volumes,) that put a new subject's runs on the scale of a fitted study.

    `means` (runs,) are the runs' mean intensities; `run_scaling` and `typical_noise` come from `study_scale`. A run
    in other units than the study's stays divided by its own noise, as it would have been in the study.
    """
    gains = np.ones(len(runs))
    if typical_noise and run_scaling in ("none", "mean"):
        for index, run in enumerate(runs):
            unit = typical_noise * means[index] if run_scaling == "mean" else typical_noise
            if unit / _SAME_SCALE <= run.noise <= unit * _SAME_SCALE:
                gains[index] = run.noise / unit
    return np.repeat(gains, [run.n_volumes for run in runs])


def scaling_warnings(run_scaling: str, standardised: bool, model: str) -> list[str]:
    """Return a warning if the data were scaled so that a difference in noise between groups can look like an effect."""
    if standardised:
        return [
            "Each voxel was divided by its own standard deviation, by --voxel-scaling zscore or before the runs were "
            "read. A difference in noise or in a network's strength then looks like an effect. If your groups may "
            "differ in noise or motion, use runs that were not standardised, with --voxel-scaling noise."
        ]
    if run_scaling == "noise" and model == "dual-regression":
        return [
            "The runs are in different units, so each was divided by its own noise. In dual regression a noisier "
            "group then looks weaker. Put the runs on one scale, or use --model sparse, which this does not affect."
        ]
    return []
