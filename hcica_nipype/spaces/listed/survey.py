"""Checks of a study's CIFTI files, GIFTI files or parcel tables that need no heavy work."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import Problems
from hcica_nipype.spaces import limits
from hcica_nipype.spaces.formats.gifti import check_sides
from hcica_nipype.spaces.formats.opening import open_reader
from hcica_nipype.spaces.listed.choosing import space_of_readers, within
from hcica_nipype.spaces.listed.reader import Axis, Reader
from hcica_nipype.spaces.listed.space import ListedSpace, check_is_series, matching_notes
from hcica_nipype.spaces.space import Anatomy
from hcica_nipype.spaces.survey import SpaceEstimate, Survey


class ListedSurvey(Survey):
    def __init__(self, subjects: Sequence[Unit], anatomy: Anatomy, problems: Problems) -> None:
        super().__init__(subjects, problems)
        self.headers: dict[Path, Reader] = {}
        self._space: ListedSpace | None = None
        readers = {}
        axes: dict[bytes, Axis] = {}  # one copy of each, however many runs have it
        for run in (run for subject in subjects for run in subject.runs):
            with problems.collect():
                reader = open_reader(run.bold)
                readers[run.bold] = replace(reader, axis=axes.setdefault(reader.axis.key, reader.axis))
        for subject in subjects:
            with problems.collect():
                check_sides([run.bold for run in subject.runs if run.bold in readers])
        with problems.collect():
            if readers:
                self._space, self._notices = space_of_readers(list(readers.values()), anatomy)
        for path, reader in readers.items() if self._space else ():
            with problems.collect():
                assert self._space
                reading = self._space.axis.match(reader, is_run=True)[0].without_transposed()
                if reading.label_names is not None:
                    check_is_series(reading)
                limits.check_count(path, reading.n_volumes, limits.MAX_VOLUMES, "volumes")
                self.headers[path] = reading
        self._check_copies({path: (one.n_volumes, one.start) for path, one in self.headers.items()})

    def estimate_space(self, mask: str | os.PathLike[str] | None, notices: list[str]) -> SpaceEstimate | None:
        with self._problems.collect():
            if self._space:
                notices += self._notices
                return SpaceEstimate(within(self._space, masks_of(self._subjects, mask)), self._space.size)
        return None

    def reading_notes(self, path: Path) -> list[str]:
        assert self._space
        return matching_notes(self._space.axis, self.headers[path])

    def _digest(self, path: Path) -> bytes:
        return hashlib.sha256(self.headers[path].values().data).digest()


def masks_of(subjects: Sequence[Unit], given: object) -> list[object]:
    """The user's mask, or else those that the runs have."""
    own = dict.fromkeys(run.mask for subject in subjects for run in subject.runs if run.mask)
    return [*own] if given is None else [given]
