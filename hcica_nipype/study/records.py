"""What was read and how it was cleaned. These records travel with the data, from whitening into the fit."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError
from hcica_nipype.model.whitening import Reduced
from hcica_nipype.preprocess.scaling import RunScale
from hcica_nipype.spaces.space import Space


@dataclass(frozen=True)
class RunRecord:
    n_volumes: int
    dropped: list[int] = field(default_factory=list)
    """Volumes, counted from 0, that were censored."""
    regressors: list[str] = field(default_factory=list)
    mean_displacement: float | None = None
    """Framewise, in mm, over all volumes."""
    repetition_time: float | None = None
    entities: dict[str, str] = field(default_factory=dict)
    bold: str | None = None
    checksums: dict[str, str] = field(default_factory=dict)
    """SHA-256 of each file that was read, by path."""
    blank: list[int] = field(default_factory=list)
    """Of the dropped volumes, those that were all 0 or NaN."""
    unsteady: list[int] = field(default_factory=list)
    """Those that the data showed to precede the steady state."""
    n_interpolated: int = 0
    """The number that XCP-D had filled in."""
    lost: str = ""
    """The columns that left the mask for want of signal in this run, though other runs have it."""
    start_time: float | None = None
    """Of the first volume, in seconds, if the sidecar tells."""
    upstream: dict[str, Any] = field(default_factory=dict)
    """The denoising that the run had had before, as `upstream_steps` gives it."""

    @property
    def kept(self) -> NDArray:
        return np.delete(np.arange(self.n_volumes), self.dropped)


@dataclass(frozen=True)
class SubjectRecord:
    label: str
    runs: tuple[RunRecord, ...]

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "SubjectRecord":
        return cls(stored["label"], tuple(RunRecord(**run) for run in stored["runs"]))

    @property
    def subject(self) -> str:
        """Whose runs these are. A stored fit has only the label, which may be a visit's."""
        return Unit.from_label(self.label).subject

    @property
    def n_kept(self) -> int:
        return sum(run.n_volumes - len(run.dropped) for run in self.runs)

    def by_run(self, courses: NDArray) -> Iterator[tuple[RunRecord, NDArray]]:
        """Split the subject's time courses into (volumes, q) for each run, with NaN in dropped volumes."""
        first = 0
        for run in self.runs:
            whole = np.full((run.n_volumes, courses.shape[1]), np.nan)
            kept = run.kept
            whole[kept] = courses[first : first + len(kept)]
            first += len(kept)
            yield run, whole


@dataclass(frozen=True)
class Whitened:
    """One subject's reduced data, with the record of its runs and the settings that cleaned them."""

    reduced: Reduced
    scales: list[RunScale]
    means: NDArray
    """(runs, voxels) the runs' mean images, in their files' units. As `scales`, of the runs that have volumes left."""
    record: SubjectRecord
    cleaning: dict[str, Any]
    usable: NDArray
    """(runs, voxels / 8) where each run has signal, as packed bits."""
    sketches: NDArray
    """Of all runs in turn, each with a row less than it has volumes."""

    @property
    def run_sketches(self) -> list[NDArray]:
        return np.split(self.sketches, np.cumsum([run.n_volumes - 1 for run in self.record.runs])[:-1])


@dataclass(frozen=True)
class Sample:
    """The subjects and the voxels of a fit."""

    subjects: tuple[SubjectRecord, ...]
    space: Space | None
    """The voxels that all subjects can use. None for arrays that came without a mask."""
    kept_columns: NDArray
    """Which voxels of the input (bool) these are."""
    cleaning: dict[str, Any]
    """``denoise``, ``fwhm``, ``voxel_scaling`` and, unless the fit is from before it was chosen, ``run_scaling``."""
    evidence: NDArray
    """(subjects, n) Laplace evidence for 1 to n networks, NaN beyond a subject's rank."""
    automatic_order: bool
    notices: tuple[str, ...]
    typical_noise: float | None = None
    """The unit of the cleaned data, as in `Rescaling`. Stored fits before format 4 have none."""

    @property
    def noun(self) -> str:
        return self.space.noun if self.space else "voxel"

    @property
    def known_space(self) -> Space:
        """The space, for whatever needs one."""
        if self.space is None:
            raise InputError(
                "This fit was made from arrays without a mask, so it has no grid. Fit with a mask."
            )
        return self.space
