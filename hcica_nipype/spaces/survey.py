"""Check a study's runs quickly before the analysis starts, mostly from their headers."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import brief_list
from hcica_nipype.spaces.space import FilePath, RunHeader, Space


@dataclass(frozen=True)
class SpaceEstimate:
    """Hold an estimate of the analysis mask, made before the data are read."""

    space: Space
    """The voxels, vertices or parcels to analyse. This is approximate if the final mask depends on the data."""
    grid_size: int
    """The number of values in one volume of a run's file, including those outside the mask."""
    frame: Space | None = None
    """The space within which each subject is reduced: the user's mask, or else the runs' whole grid or list."""


def notices_from_notes(notes: Mapping[Path, Sequence[str]]) -> list[str]:
    """Turn the notes on how each run is read into notices, with one notice for all runs that share a note."""
    runs = defaultdict(list)
    for path, run_notes in notes.items():
        for note in run_notes:
            runs[note].append(path)
    return [f"{brief_list(paths, 2)}: {note}." for note, paths in runs.items()]


class Survey(ABC):
    """Read and check the headers of a study's runs, collecting every error in `problems` instead of raising it."""

    headers: Mapping[Path, RunHeader]
    """The header of each run that passed the checks, by its path."""

    def __init__(self, subjects: Sequence[Unit], problems: Problems) -> None:
        self._subjects = subjects
        self._problems = problems

    @abstractmethod
    def estimate_space(self, mask: FilePath | None, notices: list[str]) -> SpaceEstimate | None:
        """Check the user's mask against the runs, and estimate the analysis mask without reading all the data.

        Notices for the user are appended to `notices`. Return None if an error prevents the estimate.
        """

    @abstractmethod
    def reading_notes(self, path: Path) -> list[str]:
        """Return notes for the user on what is changed or assumed when a run is read, such as resampling."""

    @abstractmethod
    def _digest(self, path: Path) -> bytes:
        """Return a hash of all the values in a run, so that copies are recognised even if their files differ."""

    def header_notices(self, subjects: Sequence[Unit]) -> list[str]:
        """Return notices on how the runs will be read, and on repetition times that differ between sidecar and header.

        Runs with the same note share one notice.
        """
        notes = {}
        for run in (run for subject in subjects for run in subject.runs):
            notes[run.bold] = self.reading_notes(run.bold)
            used = run.repetition_time
            stored = self.headers[run.bold].repetition_time
            if used and stored and abs(used - stored) > 1e-3 * used:
                notes[run.bold].append(
                    f"the sidecar's repetition time, {used:g} s, is used, not the header's {stored:g} s"
                )
        return notices_from_notes(notes)

    def _check_copies(self, starts: Mapping[Path, Hashable]) -> None:
        """Record an error for each run whose data are identical to those of another run.

        `starts` holds a fingerprint of each run's length and first values. Only runs with equal fingerprints are
        read in full and compared.
        """
        alike = defaultdict(list)
        for subject in self._subjects:
            for run in subject.runs:
                if run.bold in starts:
                    alike[starts[run.bold]].append((subject.label, run.bold))
        suspects = [run for group in alike.values() if len(group) > 1 for run in group]
        digests: dict[Path, bytes] = {}
        seen: dict[bytes, tuple[str, Path]] = {}
        for label, path in suspects:
            with self._problems.collect():
                target = path.resolve()
                if target not in digests:
                    digests[target] = self._digest(path)
                if digests[target] in seen:
                    other_label, other = seen[digests[target]]
                    what = "is listed twice" if other == path else f"is the same image as {other}"
                    raise InputError(
                        f"{path}: {what} (sub-{other_label} and sub-{label}). Give each run its own image, once."
                    )
                seen[digests[target]] = label, path
