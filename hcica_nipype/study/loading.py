"""Read a run with its confounds, and record what was read."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.files import checksum, partners_of, sidecars_beside
from hcica_nipype.preprocess.confounds import Denoising, load_confounds
from hcica_nipype.preprocess.screening import blank_volumes, unsteady_volumes
from hcica_nipype.preprocess.upstream import merged_sidecars, number_at, upstream_steps
from hcica_nipype.runs import Run
from hcica_nipype.spaces.space import RunData
from hcica_nipype.study.records import RunRecord

_REGRESSOR_RANGE = 1e140
"""Beyond this, or below its inverse, a regressor's square is lost, and the regressor with it."""


@dataclass(frozen=True)
class LoadedRun:
    series: NDArray
    """(volumes, voxels); cleaning overwrites it."""
    record: RunRecord
    regressors: NDArray | None = None
    baseline: NDArray | float = 0.0
    """(voxels,) what reading took off `series`."""


def check_regressors(run: LoadedRun, name: str) -> None:
    """Refuse regressors that cleaning cannot square, in the volumes that are kept."""
    if run.regressors is None:
        return
    sizes = np.abs(run.regressors[run.record.kept]).max(axis=0)
    for regressor, size in zip(run.record.regressors, sizes, strict=True):
        if size and not 1 / _REGRESSOR_RANGE < size < _REGRESSOR_RANGE:
            raise InputError(
                f"{name}: its confound {regressor} reaches {size:.3g}, which cannot be regressed out. "
                "Correct it, or scale it by a power of ten."
            )


def with_confounds(
    run: Run, data: RunData, denoising: Denoising, dummy_scans: int | None = None, *, is_read: bool = True
) -> LoadedRun:
    """Join a run's `data` with its confounds and its record. `is_read` says that they came from its file."""
    nuisance = load_confounds(run, denoising, len(data.series), dummy_scans)
    sidecar = merged_sidecars(run.sidecars)
    read = [run.confounds, run.confounds_json, run.outliers, run.regressed, *run.sidecars]
    if run.outliers:
        read += sidecars_beside(run.outliers)
    checksums = {}
    if is_read and (partners := partners_of(run.bold)):
        read = [run.bold, *partners, *read]
    elif is_read:
        checksums[str(run.bold)] = data.sha256
    record = RunRecord(
        n_volumes=len(data.series),
        dropped=np.flatnonzero(~nuisance.keep).tolist(),
        regressors=nuisance.names,
        mean_displacement=run.mean_displacement
        if nuisance.displacement is None
        else float(nuisance.displacement[1:].mean()),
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
    """With blank volumes dropped, and either the first `dummy_scans` or those that plainly precede the steady state.

    `sample` is the run's `column_sample`.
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
