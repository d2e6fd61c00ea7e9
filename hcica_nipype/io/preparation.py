"""From runs to the stack: the steps that the estimator and the interfaces share."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.io.confounds import Denoising, load_confounds
from hcica_nipype.io.coverage import common_voxels
from hcica_nipype.io.images import read_run
from hcica_nipype.io.mask import Mask
from hcica_nipype.io.records import RunRecord, Sample, SubjectRecord
from hcica_nipype.io.runs import Run
from hcica_nipype.model.cleaning import clean_run
from hcica_nipype.model.smoothing import GridSmoother
from hcica_nipype.model.stack import Stacker
from hcica_nipype.model.whitening import Reduced, reduce_subject


@dataclass(frozen=True)
class LoadedRun:
    series: NDArray
    """(volumes, voxels); cleaning overwrites it."""
    record: RunRecord
    regressors: NDArray | None = None


@dataclass(frozen=True)
class Whitened:
    reduced: Reduced
    record: SubjectRecord
    cleaning: dict[str, Any]


def checksum(path: str | Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def load_run(run: Run, mask: Mask, denoising: Denoising) -> LoadedRun:
    data = read_run(run.bold, mask)
    nuisance = load_confounds(run, denoising, len(data.series))
    tables = [path for path in (run.confounds, run.confounds_json) if path and path.is_file()]
    record = RunRecord(
        n_volumes=len(data.series),
        dropped=np.flatnonzero(~nuisance.keep).tolist(),
        regressors=nuisance.names,
        mean_displacement=None if nuisance.displacement is None else float(nuisance.displacement[1:].mean()),
        repetition_time=run.repetition_time,
        entities=run.entities,
        bold=str(run.bold),
        checksums={str(run.bold): data.sha256} | {str(path): checksum(path) for path in tables},
    )
    return LoadedRun(data.series, record, nuisance.regressors)


def whiten_subject(
    label: str, runs: Iterable[LoadedRun], mask: Mask | None, cleaning: dict[str, Any], dimensions: int | None
) -> Whitened:
    """Clean each run by itself, then pool them. `cleaning` has ``denoise``, ``fwhm`` and ``voxel_scaling``."""
    smoother = None
    if cleaning["fwhm"]:
        if mask is None:
            raise InputError("Arrays cannot be smoothed without their mask. Give a mask, or set fwhm=0.")
        smoother = GridSmoother(mask.coordinates, cleaning["fwhm"] / np.array(mask.voxel_size))
    cleaned, records = [], []
    for number, run in enumerate(runs, 1):
        name = run.record.bold or f"Run {number} of sub-{label}"
        keep = np.isin(np.arange(len(run.series)), run.record.kept)
        if keep.sum() < 3:
            raise InputError(f"{name}: has {keep.sum()} volumes left. Leave it out, or censor fewer.")
        clean = clean_run(
            run.series,
            regressors=run.regressors,
            keep=keep,
            smoothing=smoother,
            scaling=cleaning["voxel_scaling"],
        )
        if not clean.rank:
            raise InputError(
                f"{name}: no voxel in the mask varies once confounds are removed. Check the image and the mask, "
                "or remove fewer confounds."
            )
        cleaned.append(clean)
        records.append(run.record)
    usable = np.logical_and.reduce([clean.usable for clean in cleaned])
    if usable.sum() < 3:
        raise InputError(
            f"The runs of sub-{label} have {usable.sum()} usable voxels in common. Check their registration."
        )
    log_scale = np.average([c.log_scale for c in cleaned], axis=0, weights=[c.rank for c in cleaned])
    reduced = reduce_subject(
        [c.series for c in cleaned], usable, sum(c.rank for c in cleaned), dimensions, log_scale
    )
    return Whitened(reduced, SubjectRecord(label, tuple(records)), cleaning)


def gather(
    load: Callable[[int], Whitened],
    n_subjects: int,
    mask: Mask | None,
    n_components: int | None,
    *,
    all_dimensions: bool,
    notices: Sequence[str] = (),
) -> tuple[Stacker, Sample]:
    """Find the voxels that all subjects can use, and prepare to stack the subjects on them."""
    records: list[SubjectRecord] = []
    evidences: list[NDArray] = []

    def coverage() -> Iterable[tuple[str, NDArray]]:
        for subject in map(load, range(n_subjects)):
            records.append(subject.record)
            evidences.append(subject.reduced.evidence)
            yield subject.record.label, subject.reduced.usable

    keep, found = common_voxels(coverage())
    labels = [f"sub-{record.label}" for record in records]
    if len(set(labels)) < max(2, len(labels)):
        raise InputError(
            f"A fit needs at least two subjects, each with its own label, but got {', '.join(labels)}."
        )
    if not keep.all():
        found.append(
            f"{(~keep).sum():,} of {len(keep):,} voxels are constant or empty in some run, and leave the mask."
        )
    stacker = Stacker(lambda i: load(i).reduced, labels, keep, n_components, all_dimensions=all_dimensions)
    sample = Sample(
        subjects=tuple(records),
        mask=mask and mask.subset(keep),
        kept_columns=keep,
        cleaning=load(0).cleaning,
        evidence=_padded(evidences),
        automatic_order=n_components is None,
        notices=(*notices, *found),
    )
    return stacker, sample


def _padded(rows: Sequence[NDArray]) -> NDArray:
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), constant_values=np.nan) for row in rows])
