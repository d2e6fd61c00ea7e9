"""Read a run with its confounds, and record what was read."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.files import checksum
from hcica_nipype.preprocess.confounds import Denoising, load_confounds
from hcica_nipype.runs import Run
from hcica_nipype.spaces.space import Space
from hcica_nipype.study.records import RunRecord


@dataclass(frozen=True)
class LoadedRun:
    series: NDArray
    """(volumes, voxels); cleaning overwrites it."""
    record: RunRecord
    regressors: NDArray | None = None


def load_run(run: Run, space: Space, denoising: Denoising) -> LoadedRun:
    data = space.read_run(run.bold)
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
