"""Write the notices about dropped volumes, duplicate scans and voxels without signal, once all runs are read."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import PurePath

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.files import brief_list, counted, plural
from hcica_nipype.preprocess.screening import same_scans
from hcica_nipype.results.sample import RunRecord, SubjectRecord
from hcica_nipype.spaces.space import Space

_MOST_PAIRS = 10


def _named_runs(subjects: Sequence[SubjectRecord]) -> Iterator[tuple[str, RunRecord]]:
    """Yield each run's record with a name for messages: its file name, plus its subject if the name lacks that."""
    for subject in subjects:
        for number, run in enumerate(subject.runs, 1):
            name = PurePath(run.bold).name if run.bold else f"run {number}"
            label = f"sub-{subject.subject}"
            yield name if name.startswith(f"{label}_") else f"{name} of sub-{subject.label}", run


def _spans(volumes: Sequence[int]) -> str:
    """Write volume indices (counted from 0) as ranges that are counted from 1, such as ``1-3, 7``."""
    spans = np.split(np.add(volumes, 1), np.flatnonzero(np.diff(volumes) > 1) + 1)
    return brief_list((f"{span[0]}-{span[-1]}" if len(span) > 1 else span[0] for span in spans), 3)


def interpolation_notices(counts: Iterable[int]) -> list[str]:
    """Return a notice that the volumes which XCP-D interpolated are dropped, given their number in each run."""
    counts = list(filter(None, counts))
    notice = f"{counted(sum(counts), 'volume')} that XCP-D interpolated, in {counted(len(counts), 'run')}, are dropped."
    return [notice] if counts else []


def volume_notices(subjects: Sequence[SubjectRecord]) -> list[str]:
    """Return notices about dropped volumes (interpolated, blank or non-steady-state) and runs left out as too short."""
    runs = list(_named_runs(subjects))

    def locate(volumes_of: Callable[[RunRecord], list[int]]) -> str:
        """Describe in which runs and volumes something occurs. The text is empty if it occurs nowhere."""
        places = [f"{_spans(volumes_of(run))} of {name}" for name, run in runs if volumes_of(run)]
        shown = "; ".join(places[:5]) + ("; and more" if len(places) > 5 else "")
        return f"in {counted(len(places), 'run')}: volumes {shown}" if places else ""

    notices = interpolation_notices(run.n_interpolated for _, run in runs)
    if places := locate(lambda run: run.blank):
        notices.append(
            f"Volumes that are all zeros or all NaN were dropped {places}. The provenance lists them all."
        )
    if places := locate(lambda run: run.unsteady):
        notices.append(
            f"Non-steady-state volumes, whose intensity is far from that of the later ones, were dropped {places}. "
            "To drop another number from every run, or none, give --dummy-scans N."
        )
    if empty := [name for name, run in runs if not len(run.kept)]:
        notices.append(
            "These runs are left out, as too few usable volumes remain and the subject has other runs: "
            f"{brief_list(empty)}."
        )
    return notices


def copy_notices(subjects: Sequence[SubjectRecord], sketches: Sequence[NDArray]) -> list[str]:
    """Return a notice for each pair of runs that seem to hold the same scan.

    `sketches` has a small fingerprint of each run's time series, as `screening.sketch` computes it.
    """
    names = [name for name, _ in _named_runs(subjects)]
    owners = [subject.subject for subject in subjects for _ in subject.runs]
    pairs = same_scans(sketches, owners)
    notices = []
    for first, other in pairs[:_MOST_PAIRS]:
        if owners[first] != owners[other]:
            description = (
                f"sub-{owners[first]}, sub-{owners[other]} have the same data, or nearly: {names[first]} and "
                f"{names[other]} look like one scan under two ids"
            )
        elif len(sketches[first]) == len(sketches[other]):
            description = f"{names[first]} and {names[other]} look like two versions of one scan"
        else:
            part, whole = sorted((first, other), key=lambda index: len(sketches[index]))
            description = f"{names[whole]} holds the scan of {names[part]}, and may be a concatenation"
        notices.append(
            f"{description}. Counting it twice makes p-values too small: leave one out, with --exclude."
        )
    if len(pairs) > _MOST_PAIRS:
        notices[-1] += f" ({len(pairs) - _MOST_PAIRS} more like this.)"
    return notices


def with_losses(
    subjects: Sequence[SubjectRecord], usable: Sequence[NDArray], keep: NDArray, space: Space | None
) -> tuple[list[SubjectRecord], list[str]]:
    """Record which voxels each run removes from the analysis mask because it has no signal in them.

    `usable` says for each subject, as packed bits, where each run has signal. `keep` marks the voxels that stay in
    the mask. Return the updated subject records, and a notice if any voxel is removed.
    """
    if keep.all():
        return list(subjects), []
    noun = space.noun if space else "voxel"

    def describe(bits: NDArray) -> str:
        """Describe in words the voxels that are set in packed bits. The text is empty if none is set."""
        columns = np.flatnonzero(np.unpackbits(bits, count=len(keep)))
        if not len(columns):
            return ""
        return space.describe(columns) if space else counted(len(columns), noun)

    names, runs = zip(*_named_runs(subjects), strict=True)
    signals = list(zip(runs, chain(*usable), strict=True))
    # A run with no volumes left is not analysed, so it neither gives nor removes voxels.
    in_any_run = np.bitwise_or.reduce([bits for run, bits in signals if len(run.kept)])
    lacking = [in_any_run & ~bits if len(run.kept) else np.zeros_like(bits) for run, bits in signals]
    counts = [int(np.bitwise_count(bits).sum()) for bits in lacking]
    updated = (replace(run, lost=describe(bits)) for run, bits in zip(runs, lacking, strict=True))
    records = [replace(subject, runs=tuple(islice(updated, len(subject.runs)))) for subject in subjects]

    notice = (
        f"{(~keep).sum():,} of {len(keep):,} {plural(noun)} are constant or empty in some run, and are removed from "
        "the mask."
    )
    if nowhere := describe(~in_any_run):
        notice += f" No run has signal in {nowhere}."
    if lost := describe(in_any_run & ~np.packbits(keep)):
        worst = sorted(np.flatnonzero(counts), key=lambda index: -counts[index])
        by_run = brief_list(f"{counts[index]:,} because of {names[index]}" for index in worst)
        notice += f" The study loses {lost}: {by_run}. The provenance lists what each run lacks."
    return records, [notice]
