"""Define the records of what was read and how it was cleaned, which are stored with the whitened data and the fit."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError
from hcica_nipype.model.whitening import SubjectPCA
from hcica_nipype.preprocess.scaling import RunScale
from hcica_nipype.results.recipe import Recipe
from hcica_nipype.settings import Cleaning
from hcica_nipype.spaces.space import Space


@dataclass(frozen=True)
class RunRecord:
    """This class records how one run was read and cleaned: its files, dropped volumes, regressors and motion."""

    n_volumes: int
    dropped: list[int] = field(default_factory=list)
    """The indices, from 0, of all volumes that are not analysed."""
    regressors: list[str] = field(default_factory=list)
    mean_displacement: float | None = None
    """The mean framewise displacement in mm, including the dropped volumes."""
    repetition_time: float | None = None
    entities: dict[str, str] = field(default_factory=dict)
    bold: str | None = None
    checksums: dict[str, str] = field(default_factory=dict)
    """The SHA-256 checksum of each file that was read, by path."""
    blank: list[int] = field(default_factory=list)
    """The indices of the volumes that were dropped because they were all 0 or NaN."""
    unsteady: list[int] = field(default_factory=list)
    """The indices of the initial volumes that were dropped because their intensity showed a non-steady state."""
    n_interpolated: int = 0
    """The number of volumes that were dropped because XCP-D had interpolated them."""
    lost: str = ""
    """A description of the voxels that left the mask because this run, unlike others, has no signal in them."""
    start_time: float | None = None
    """The time of the first volume in seconds, if the sidecar gives it."""
    upstream: dict[str, Any] = field(default_factory=dict)
    """The denoising that an earlier pipeline, such as XCP-D, applied to the run. See `upstream_steps`."""

    @property
    def kept(self) -> NDArray:
        """Return the indices of the volumes that are analysed."""
        return np.delete(np.arange(self.n_volumes), self.dropped)


@dataclass(frozen=True)
class SubjectRecord:
    """This class holds the label of one subject or visit, and the record of each of its runs."""

    label: str
    runs: tuple[RunRecord, ...]

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "SubjectRecord":
        """Rebuild a subject's record from the dictionary in which it was stored."""
        return cls(stored["label"], tuple(RunRecord(**run) for run in stored["runs"]))

    @property
    def subject(self) -> str:
        """Return the subject's label without any session: ``01`` for the visit ``01_ses-pre``."""
        return Unit.from_label(self.label).subject

    @property
    def n_kept(self) -> int:
        """Return the number of volumes that are analysed, summed over the runs."""
        return sum(run.n_volumes - len(run.dropped) for run in self.runs)

    def by_run(self, courses: NDArray) -> Iterator[tuple[RunRecord, NDArray]]:
        """Split a subject's concatenated time courses by run, and yield each run's record with its part.

        Each part has the shape (volumes, networks) and the run's full length, with NaN in the dropped volumes.
        """
        first = 0
        for run in self.runs:
            whole = np.full((run.n_volumes, courses.shape[1]), np.nan)
            kept = run.kept
            whole[kept] = courses[first : first + len(kept)]
            first += len(kept)
            yield run, whole


@dataclass(frozen=True)
class Whitened:
    """This class holds one subject's whitened (PCA-reduced) data, with the record of its runs and their cleaning."""

    reduced: SubjectPCA
    scales: list[RunScale]
    means: NDArray
    """The mean image of each run in its file's units, as (runs, voxels).

    As in `scales`, runs whose volumes were all dropped are left out.
    """
    record: SubjectRecord
    cleaning: Cleaning
    usable: NDArray
    """Whether each run has signal in each voxel, as packed bits of the shape (runs, voxels / 8)."""
    sketches: NDArray
    """The fingerprints that are used to detect duplicate scans, concatenated over the runs.

    Each run has one row fewer than it has volumes.
    """

    @property
    def run_sketches(self) -> list[NDArray]:
        """Return a separate array for each run's fingerprint, which is used to detect duplicate scans."""
        return np.split(self.sketches, np.cumsum([run.n_volumes - 1 for run in self.record.runs])[:-1])


@dataclass(frozen=True)
class Sample:
    """A sample records which subjects, runs and voxels went into a fit, and how the data were cleaned."""

    subjects: tuple[SubjectRecord, ...]
    space: Space | None
    """The voxels in which all subjects have signal. It is None for arrays that came without a mask."""
    kept_columns: NDArray
    """Whether each voxel of the input is in the analysis."""
    recipe: Recipe
    """The recipe, which each later step of the analysis adds to."""
    evidence: NDArray
    """Each subject's PCA model evidence (Laplace approximation) for 1 to n networks, as (subjects, n).

    It is NaN beyond the rank of a subject's data.
    """
    automatic_order: bool
    """Whether the number of networks was estimated from the data."""
    notices: tuple[str, ...]

    @property
    def repetition_times(self) -> list[tuple[str, float | None]]:
        """Return the name and the repetition time of each run that is analysed."""
        return [
            (run.bold or f"sub-{subject.label}", run.repetition_time)
            for subject in self.subjects
            for run in subject.runs
            if len(run.kept)
        ]

    @property
    def noun(self) -> str:
        """Return the word for one column of the data in messages, such as "voxel" or "parcel"."""
        return self.space.noun if self.space else "voxel"

    @property
    def known_space(self) -> Space:
        """Return the fit's space (its mask and geometry), or raise an error for a fit to arrays without a mask."""
        if self.space is None:
            raise InputError(
                "This fit was made from arrays without a mask, so it has no grid. Fit with a mask."
            )
        return self.space
