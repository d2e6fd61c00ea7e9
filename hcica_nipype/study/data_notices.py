"""What the user should know of the runs once all have been read."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.files import brief_list, counted, plural
from hcica_nipype.preprocess.screening import same_scans
from hcica_nipype.spaces.space import Space
from hcica_nipype.study.records import RunRecord, SubjectRecord

_MOST_PAIRS = 10


def _named_runs(subjects: Sequence[SubjectRecord]) -> Iterator[tuple[str, RunRecord]]:
    """By the name of its file, with its subject's label unless that has it."""
    for subject in subjects:
        for number, run in enumerate(subject.runs, 1):
            name = PurePath(run.bold).name if run.bold else f"run {number}"
            label = f"sub-{subject.subject}"
            yield name if name.startswith(f"{label}_") else f"{name} of sub-{subject.label}", run


def _spans(volumes: Sequence[int]) -> str:
    """Counted from 1, as in "1-3, 7"."""
    spans = np.split(np.add(volumes, 1), np.flatnonzero(np.diff(volumes) > 1) + 1)
    return brief_list((f"{own[0]}-{own[-1]}" if len(own) > 1 else own[0] for own in spans), 3)


def interpolation_notices(counts: Iterable[int]) -> list[str]:
    """Announce that the volumes which XCP-D interpolated are dropped. `counts` has their number in each run."""
    counts = list(filter(None, counts))
    notice = f"{counted(sum(counts), 'volume')} that XCP-D interpolated, in {counted(len(counts), 'run')}, are dropped."
    return [notice] if counts else []


def volume_notices(subjects: Sequence[SubjectRecord]) -> list[str]:
    runs = list(_named_runs(subjects))

    def found(volumes_of: Callable[[RunRecord], list[int]]) -> str:
        places = [f"{_spans(volumes_of(run))} of {name}" for name, run in runs if volumes_of(run)]
        shown = "; ".join([*places[:5], *["and more"] * (len(places) > 5)])
        return f"in {counted(len(places), 'run')}: volumes {shown}" if places else ""

    notices = interpolation_notices(run.n_interpolated for _, run in runs)
    if places := found(lambda run: run.blank):
        notices.append(
            f"Volumes that are all zeros or all NaN were dropped {places}. The provenance lists them all."
        )
    if places := found(lambda run: run.unsteady):
        notices.append(
            f"First volumes whose brightness is far from the rest, as before the steady state, were dropped {places}. "
            "To drop another number from every run, or none, give --dummy-scans N."
        )
    if empty := [name for name, run in runs if not len(run.kept)]:
        notices.append(
            f"Left out, as too few usable volumes remain and the subject has other runs: {brief_list(empty)}."
        )
    return notices


def copy_notices(subjects: Sequence[SubjectRecord], sketches: Sequence[NDArray]) -> list[str]:
    """For runs that are one scan."""
    names = [name for name, _ in _named_runs(subjects)]
    owners = [subject.subject for subject in subjects for _ in subject.runs]
    pairs = same_scans(sketches, owners)
    notices = []
    for one, other in pairs[:_MOST_PAIRS]:
        if owners[one] != owners[other]:
            finding = (
                f"sub-{owners[one]}, sub-{owners[other]} have the same data, or nearly: {names[one]} and "
                f"{names[other]} "
                "look like one scan under two ids"
            )
        elif len(sketches[one]) == len(sketches[other]):
            finding = f"{names[one]} and {names[other]} look like two versions of one scan"
        else:
            part, whole = sorted((one, other), key=lambda index: len(sketches[index]))
            finding = f"{names[whole]} holds the scan of {names[part]}, as a concatenation does"
        notices.append(
            f"{finding}. Counting it twice makes p-values too small: leave one out, with --exclude."
        )
    if len(pairs) > _MOST_PAIRS:
        notices[-1] += f" ({len(pairs) - _MOST_PAIRS} more like this.)"
    return notices


def with_losses(
    subjects: Sequence[SubjectRecord], usable: Sequence[NDArray], keep: NDArray, space: Space | None
) -> tuple[list[SubjectRecord], list[str]]:
    """The records with what left the mask through each run, and a notice. `usable` has each subject's packed bits."""
    if keep.all():
        return list(subjects), []
    noun = space.noun if space else "voxel"

    def describe(bits: NDArray) -> str:
        columns = np.flatnonzero(np.unpackbits(bits, count=len(keep)))
        return "" if not len(columns) else space.describe(columns) if space else counted(len(columns), noun)

    rows = [
        [bits for run, bits in zip(one.runs, own, strict=True) if len(run.kept)]
        for one, own in zip(subjects, usable, strict=True)
    ]
    somewhere = np.bitwise_or.reduce([bits for own in rows for bits in own])
    records = []
    counts = []
    for subject, own in zip(subjects, usable, strict=True):
        lacks = [
            somewhere & ~bits if len(run.kept) else np.zeros_like(bits)
            for run, bits in zip(subject.runs, own, strict=True)
        ]
        counts += [int(np.bitwise_count(bits).sum()) for bits in lacks]
        runs = (replace(run, lost=describe(bits)) for run, bits in zip(subject.runs, lacks, strict=True))
        records.append(replace(subject, runs=tuple(runs)))

    notice = f"{(~keep).sum():,} of {len(keep):,} {plural(noun)} are constant or empty in some run, and leave the mask."
    if nowhere := describe(~somewhere):
        notice += f" No run has signal in {nowhere}."
    if lost := describe(somewhere & ~np.packbits(keep)):
        names = [name for name, _ in _named_runs(subjects)]
        worst = sorted(np.flatnonzero(counts), key=lambda index: -counts[index])
        through = brief_list(f"{counts[index]:,} through {names[index]}" for index in worst)
        notice += f" The study loses {lost}: {through}. The provenance has each run's loss."
    return records, [notice]
