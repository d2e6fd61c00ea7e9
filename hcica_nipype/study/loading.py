"""Combine a run's data with its confounds, choose the volumes to drop, and record what was read."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.files import checksum, partners_of, sidecars_beside
from hcica_nipype.preprocess.confounds import Denoising, Nuisance, load_confounds
from hcica_nipype.preprocess.screening import blank_volumes, unsteady_volumes
from hcica_nipype.preprocess.upstream import merged_sidecars, number_at, upstream_steps
from hcica_nipype.results.sample import RunRecord
from hcica_nipype.runs import Run
from hcica_nipype.spaces.space import RunData

_REGRESSOR_RANGE = 1e140
"""The largest size of a regressor. Above it, or below its inverse, squaring risks overflow or underflow."""


@dataclass(frozen=True)
class LoadedRun:
    """A loaded run holds its time series, its nuisance regressors and the record of how it was read."""

    series: NDArray
    """The data as (volumes, voxels). Cleaning overwrites this array."""
    record: RunRecord
    regressors: NDArray | None = None
    baseline: NDArray | float = 0.0
    """The value for each voxel that was subtracted from `series` when it was read."""


def check_regressors(run: LoadedRun, name: str) -> None:
    """Refuse nuisance regressors whose values in the kept volumes are too large or too small to compute with."""
    if run.regressors is None:
        return
    sizes = np.abs(run.regressors[run.record.kept]).max(axis=0)
    for regressor, size in zip(run.record.regressors, sizes, strict=True):
        if size and not 1 / _REGRESSOR_RANGE < size < _REGRESSOR_RANGE:
            raise InputError(
                f"{name}: its confound {regressor} reaches {size:.3g}, which cannot be regressed out. "
                "Correct it, or scale it by a power of ten."
            )


def nuisance_of(run: Run, denoising: Denoising, n_volumes: int, dummy_scans: int | None) -> Nuisance:
    """Return a run's regressors and the volumes to keep. Regressors that came with the run replace the strategy's."""
    if run.regressors is None:
        return load_confounds(run, denoising, n_volumes, dummy_scans)
    if len(run.regressors) != n_volumes:
        raise InputError(
            f"The confounds of {run.bold} have {len(run.regressors)} rows, but need {n_volumes} rows of finite "
            "numbers, one for each volume. Give this run's own confounds."
        )
    nuisance = load_confounds(run, Denoising(), n_volumes, dummy_scans)
    return replace(nuisance, regressors=run.regressors.to_numpy(float), names=list(run.regressors))


def with_confounds(
    run: Run, data: RunData, denoising: Denoising, dummy_scans: int | None = None, *, is_read: bool = True
) -> LoadedRun:
    """Load a run's confounds, and return them together with its `data` and a record of the files that were read.

    `is_read` says that `data` came from the run's BOLD file, whose checksum is then recorded too.
    """
    nuisance = nuisance_of(run, denoising, len(data.series), dummy_scans)
    sidecar = merged_sidecars(run.sidecars)
    read = [run.confounds, run.confounds_json, run.outliers, run.regressed, *run.sidecars]
    if run.outliers:
        read += sidecars_beside(run.outliers)
    checksums = {}
    partners = partners_of(run.bold) if is_read else []
    if partners:  # the image is spread over several files, and each needs a checksum
        read = [run.bold, *partners, *read]
    elif is_read:
        checksums[str(run.bold)] = data.sha256
    mean_displacement = run.mean_displacement
    if nuisance.displacement is not None:
        mean_displacement = float(nuisance.displacement[1:].mean())  # the first volume has no displacement
    record = RunRecord(
        n_volumes=len(data.series),
        dropped=np.flatnonzero(~nuisance.keep).tolist(),
        regressors=nuisance.names,
        mean_displacement=mean_displacement,
        repetition_time=run.repetition_time,
        entities=run.entities,
        bold=str(run.bold) if run.bold.is_absolute() else None,
        checksums=checksums | {str(path): checksum(path) for path in read if path and path.is_file()},
        n_interpolated=nuisance.n_interpolated,
        start_time=number_at(sidecar, "StartTime"),
        upstream=upstream_steps(run, sidecar, nuisance.n_censored),
    )
    return LoadedRun(data.series, record, nuisance.regressors, data.baseline)


def screened(run: LoadedRun, sample: NDArray, dummy_scans: int | None) -> LoadedRun:
    """Return the run with its blank volumes and its initial non-steady-state volumes marked as dropped.

    If `dummy_scans` is given, that many initial volumes are dropped. Otherwise they are detected in `sample`, a
    subset of the run's voxels from `column_sample`.
    """
    record = run.record
    keep = np.isin(np.arange(record.n_volumes), record.kept)
    keep[: dummy_scans or 0] = False
    blank = blank_volumes(run.series, run.baseline) & keep
    keep &= ~blank
    unsteady = unsteady_volumes(sample, np.flatnonzero(keep)) if dummy_scans is None else np.empty(0, int)
    keep[unsteady] = False
    record = replace(
        record,
        dropped=np.flatnonzero(~keep).tolist(),
        blank=np.flatnonzero(blank).tolist(),
        unsteady=unsteady.tolist(),
    )
    return replace(run, record=record)
