"""What can be learnt of a study's runs without heavy work."""

import os
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import brief_list
from hcica_nipype.spaces.space import RunHeader, Space


@dataclass(frozen=True)
class SpaceEstimate:
    """Of the space to come."""

    space: Space
    """A guess at it, if the data will decide the mask."""
    grid_size: int
    """The values in one volume of a file."""


def notices_from_notes(notes: Mapping[Path, Sequence[str]]) -> list[str]:
    """Make one notice of each note, however many runs share it."""
    runs = defaultdict(list)
    for path, own in notes.items():
        for note in own:
            runs[note].append(path)
    return [f"{brief_list(paths, 2)}: {note}." for note, paths in runs.items()]


class Survey(ABC):
    """Whatever is wrong is noted in `problems`."""

    headers: Mapping[Path, RunHeader]
    """Of the sound runs."""

    def __init__(self, subjects: Sequence[Unit], problems: Problems) -> None:
        self._subjects = subjects
        self._problems = problems

    @abstractmethod
    def estimate_space(self, mask: str | os.PathLike[str] | None, notices: list[str]) -> SpaceEstimate | None:
        """Check the mask against the runs. None if a problem was found."""

    @abstractmethod
    def reading_notes(self, path: Path) -> list[str]:
        """What reading a run does to it, or assumes."""

    @abstractmethod
    def _digest(self, path: Path) -> bytes:
        """Of all of a run's values, however they are stored."""

    def header_notices(self, subjects: Sequence[Unit]) -> list[str]:
        """One notice a note, however many runs share it."""
        notes = {}
        for run in (run for subject in subjects for run in subject.runs):
            notes[run.bold] = own = self.reading_notes(run.bold)
            used = run.repetition_time
            stored = self.headers[run.bold].repetition_time
            if used and stored and abs(used - stored) > 1e-3 * used:
                own.append(
                    f"the sidecar's repetition time, {used:g} s, is used, not the header's {stored:g} s"
                )
        return notices_from_notes(notes)

    def _check_copies(self, starts: Mapping[Path, Hashable]) -> None:
        """Compare all the data of runs that start alike."""
        alike = defaultdict(list)
        for subject in self._subjects:
            for run in (run for run in subject.runs if run.bold in starts):
                alike[starts[run.bold]].append((subject.label, run.bold))
        digests: dict[Path, bytes] = {}
        seen: dict[bytes, tuple[str, Path]] = {}
        for label, path in (one for group in alike.values() if len(group) > 1 for one in group):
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
