"""Read a study from a folder of subjects whom the participant level has reduced. No image is opened."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.units import Unit, pooled
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.files import brief_list, is_there, plural
from hcica_nipype.options import flags_of, options_of
from hcica_nipype.outputs.derivatives import reduced_files_in
from hcica_nipype.outputs.stored_subject import load_placement, unpack_space
from hcica_nipype.preprocess.confounds import regressor_notices
from hcica_nipype.preprocess.denoising import Denoising
from hcica_nipype.runs import Exclusion, Run
from hcica_nipype.settings import Cleaning, Selection
from hcica_nipype.spaces.coverage import estimated_mask_notice, shared_columns
from hcica_nipype.spaces.kinds import with_anatomy
from hcica_nipype.spaces.space import Anatomy, OwnColumns, Space
from hcica_nipype.spaces.survey import SpaceEstimate
from hcica_nipype.study.checks import CheckedRuns
from hcica_nipype.study.entities import comparable, entities_of
from hcica_nipype.study.selection import (
    exclusions_of,
    filtered,
    label_options,
    select_labels,
    without_excluded,
)
from hcica_nipype.study.sources import FoundRuns, given_atlas

_AGAIN = "Reduce them again with the same options, or leave them out with --exclude."


class ReducedFiles:
    """The headers of some reduced files, and where each file's data lie. The data themselves are not read."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = paths
        self.headers: list[dict[str, Any]] = []
        self._bits: list[NDArray] = []
        self._frames: dict[bytes, list[int]] = {}
        problems = Problems()
        for index, path in enumerate(paths):
            with problems.collect():
                header, placement = load_placement(path)
                self.headers.append(header)
                self._bits.append(np.packbits([placement.own.covered, placement.own.brain], axis=1))
                self._frames.setdefault(placement.frame, []).append(index)
        problems.raise_any()

    def _frame_of(self, chosen: set[int]) -> Space:
        """Return the space that the `chosen` files share, or refuse those that are in another."""
        users = {
            packed: own
            for packed, indices in self._frames.items()
            if (own := sorted(chosen.intersection(indices)))
        }
        usual, *others = sorted(users, key=lambda packed: -len(users[packed]))
        frame = unpack_space(usual)
        mismatched = [packed for packed in others if not frame.has_columns_of(unpack_space(packed))]
        if odd := [index for packed in mismatched for index in users[packed]]:
            names = brief_list(
                f"{self.paths[index]} (sub-{self.headers[index]['record']['label']})" for index in odd
            )
            raise InputError(
                f"{names}: whitened with another mask, grid or atlas than {self.paths[users[usual][0]]}. Use one for "
                "all subjects."
            )
        return frame

    def common_space(
        self, members: Mapping[str, Sequence[int]], mask: str | Path | None, anatomy: Anatomy
    ) -> tuple[Space, NDArray, list[str]]:
        """Return the space to analyse, which of the frame's columns it has, and notices.

        `members` has the indices of each subject's or visit's files. A `mask` takes the place of their own.
        """
        chosen = [index for indices in members.values() for index in indices]
        frame, notices = with_anatomy(self._frame_of(set(chosen)), anatomy)
        inside = None if mask is None else frame.read_maps(mask)[0] >= 0.5

        def own(indices: Sequence[int]) -> OwnColumns:
            bits = np.bitwise_and.reduce([self._bits[index] for index in indices])
            covered, brain = np.unpackbits(bits, axis=1, count=frame.size).view(bool)
            return OwnColumns(covered, brain if inside is None else inside)

        of_members = ((label, own(indices)) for label, indices in members.items())
        wanted, of_coverage = shared_columns(of_members, frame.noun)
        abouts = (self.headers[index]["about"] for index in chosen)
        estimated = [is_estimated for about in abouts for is_estimated in about.get("estimated_masks", [])]
        if any(estimated) and mask is None:
            notices.append(
                estimated_mask_notice(sum(estimated), len(estimated), int(wanted.sum()), frame.size)
            )
        return frame.subset(wanted), wanted, [*of_coverage, *notices]


@dataclass(frozen=True)
class _ReducedRun:
    """One of the runs in a reduced file, as the options that select runs see it."""

    path: Path
    entities: dict[str, str]
    run: Run
    file: int


def _runs_in(files: ReducedFiles, index: int) -> list[_ReducedRun]:
    """Return the runs of one file. The subject is the one in the file's name, so that subjects can be renamed."""
    file = files.paths[index]
    header = files.headers[index]
    about = header["about"]
    shared = {key: about[key] for key in ("task", "space") if about.get(key)}
    shared["sub"] = entities_of(file)["sub"]
    if f"sub-{shared['sub']}" not in (file.parents[1].name, file.parents[2].name):
        raise InputError(
            f"{file}: lies in another subject's folder. To rename a subject, rename its files too."
        )
    runs = []
    for number, record in enumerate(header["record"]["runs"]):
        name = Path(record["bold"]).name
        is_shared_name = sum(Path(other["bold"]).name == name for other in header["record"]["runs"]) > 1
        events = about["events"][number]
        displacement = record["mean_displacement"]
        run = Run(
            file.parent / (str(number + 1) * is_shared_name) / name,
            events=Path(events) if events and is_there(events) else None,
            repetition_time=record["repetition_time"],
            entities=record["entities"],
            reduced=file,
            motion=None if displacement is None else (displacement, record["n_volumes"]),
        )
        runs.append(_ReducedRun(run.bold, entities_of(name) | run.entities | shared, run, index))
    return runs


def _selected(
    runs: list[_ReducedRun], selection: Selection, folder: Path
) -> tuple[list[_ReducedRun], list[_ReducedRun]]:
    """Return the runs that the options select, and those that only ``--exclude`` leaves out."""
    kept = runs
    space = selection.space.partition(":")[0] if selection.space else None
    for key, option, asked in label_options(selection, space):
        chosen = select_labels(asked, runs, key, option, folder)
        kept = [run for run in kept if run.entities.get(key) in chosen]
    kept, excluded = without_excluded(filtered(kept, selection, folder), runs, selection.exclude, folder)
    if not kept:
        raise InputError(f"{folder}: the options that select runs leave none. Leave one option out.")
    return kept, excluded


@dataclass(frozen=True)
class ReducedStudy:
    """The reduced files of a folder, with what a group analysis must know of the selected ones."""

    files: ReducedFiles
    cleaning: Cleaning
    kind: str
    """The kind of input that the subjects were reduced from."""

    @cached_property
    def index(self) -> dict[Path | None, int]:
        return {path: index for index, path in enumerate(self.files.paths)}

    def header_of(self, run: Run) -> dict[str, Any]:
        return self.files.headers[self.index[run.reduced]]

    def members(self, units: Sequence[Unit]) -> dict[str, list[int]]:
        """Return the indices of each subject's or visit's files, which must not be divided."""
        members = {}
        for unit in units:
            counts = Counter(self.index[run.reduced] for run in unit.runs)
            for index, count in counts.items():
                if count < len(self.files.headers[index]["record"]["runs"]):
                    raise InputError(
                        f"{self.files.paths[index]}: pools several runs, of which sub-{unit.label} needs only {count}. "
                        "Reduce that subject again, with the options that select those runs or with a session for each."
                    )
            members[unit.label] = list(counts)
        return members


def find_reduced(folder: Path, selection: Selection, cleaning: Cleaning) -> tuple[FoundRuns, ReducedStudy]:
    """Find the selected subjects of a reduced folder, and check that they were reduced alike, as `cleaning` asks."""
    files = ReducedFiles(reduced_files_in(folder))
    everything = [run for index in range(len(files.paths)) for run in _runs_in(files, index)]
    runs, excluded = _selected(everything, selection, folder)
    problems = Problems()
    scans = {run.file: Unit(run.entities["sub"], (), run.entities.get("ses", "")).label for run in runs}
    headers = {label: files.headers[index] for index, label in scans.items()}
    for key, option in (("task", "--task"), ("space", "--space"), ("atlas", "--filter")):
        named = [(run.entities["sub"], comparable(run.entities).get(key)) for run in runs]
        if len(counts := Counter(value for _, value in named if value or key != "atlas")) > 1:
            usual = counts.most_common(1)[0][0]
            odd = dict.fromkeys(f"sub-{subject}" for subject, value in named if value != usual)
            problems.add(
                f"{folder}: mixes the {plural(key)} {brief_list(sorted(map(str, counts)))}; {brief_list(odd, 10)} are "
                f"not of {usual}. Choose one with {option}."
            )
    if not problems.found and (twice := [label for label, n in Counter(scans.values()).items() if n > 1]):
        problems.add(
            f"{folder}: has several files for {brief_list(f'sub-{label}' for label in twice)}. Keep one each."
        )
    for name, default, declared in options_of(cleaning):
        flag = flags_of(name, declared)[0]
        stored = {label: header["cleaning"][name] for label, header in headers.items()}
        usual = Counter(stored.values()).most_common(1)[0][0]
        if others := [f"sub-{label} ({value})" for label, value in stored.items() if value != usual]:
            problems.add(
                f"Most subjects were reduced with {flag} {usual}, but not {brief_list(others, 10)}. {_AGAIN}"
            )
        asked = getattr(cleaning, name)
        as_stored = str(Denoising.parse(asked)) if name == "denoise" and asked else asked
        if as_stored not in (default, *stored.values()):
            problems.add(
                f"{flag} {asked}: the subjects in {folder} were reduced with "
                f"{usual}. Leave the option out, or reduce them again."
            )
    problems.raise_any()
    first = files.headers[runs[0].file]
    about = first["about"]
    pipelines = {str(one): one for header in headers.values() for one in header["about"]["pipelines"]}
    earlier = [Exclusion(**one) for header in headers.values() for one in header["about"]["exclusions"]]
    notices = [text for header in headers.values() for text in header["about"]["notices"]]
    events = [path for header in headers.values() for path in header["about"]["events"] if path]
    if gone := [path for path in events if not is_there(path)]:
        notices.append(
            f"{brief_list(gone, 2)}: no longer there, so those runs are not correlated with the task."
        )
    found = FoundRuns(
        tuple(pooled(Unit(run.entities["sub"], (run.run,)) for run in runs)),
        {run.entities["sub"] for run in everything},
        about["task"],
        about["space"],
        is_denoised=about["is_ready"],
        anatomy=Anatomy(atlas=given_atlas(selection), name=about["space"]),
        exclusions=(*dict.fromkeys(earlier), *exclusions_of(excluded)),
        notices=tuple(dict.fromkeys(notices)),
        pipelines=list(pipelines.values()),
    )
    return found, ReducedStudy(files, Cleaning(**first["cleaning"]), about["kind"])


def check_reduced(reduced: ReducedStudy, units: Sequence[Unit], mask: Any, anatomy: Anatomy) -> CheckedRuns:
    """Check that reduced subjects can be joined, and return what `check_runs` would have learnt from their images."""
    members = reduced.members(units)
    space, _, notices = reduced.files.common_space(members, mask, anatomy)
    volumes = {}
    regressors = {}
    for unit in units:
        headers = (reduced.files.headers[index] for index in members[unit.label])
        records = [record for header in headers for record in header["record"]["runs"]]
        for run, record in zip(unit.runs, records, strict=True):
            volumes[run.bold] = record["n_volumes"]
            regressors[run.bold] = record["regressors"]
    notices += regressor_notices(regressors)
    return CheckedRuns(tuple(units), volumes, {}, SpaceEstimate(space, space.size), notices)
