"""Differences in how the runs were acquired or processed, which a test would take for an effect."""

from collections import Counter, defaultdict
from collections.abc import Collection, ItemsView, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.design.design import Design
from hcica_nipype.design.units import Unit
from hcica_nipype.files import brief_list
from hcica_nipype.study.entities import ACQUISITION, entities_of
from hcica_nipype.study.selection import VERSIONS
from hcica_nipype.tables.ids import as_label

_PROTOCOL = ("task", "acq", "ce", "dir")
_TOLD_ELSEWHERE = ("space", "res", "den", "cohort", "hemi", "echo", "part", "stat")
_LEAST_GAP = 0.5  # between two levels' shares of the units with a feature
_LEVEL = 0.001  # at which a smaller gap counts
_NEGLIGIBLE = 0.05  # share of a feature's variance
_LONGER = 1.25


def _features(
    subjects: Sequence[Unit], volumes: Mapping[Path, int], findings: Mapping[Path, list[str]]
) -> Iterator[tuple[str, str, NDArray]]:
    """What some units have and others lack: in words, a remedy, and which have it."""
    having = defaultdict(set)
    for index, subject in enumerate(subjects):
        for run in subject.runs:
            entities = entities_of(run.bold)
            for key in (key for key in _PROTOCOL if key in entities):
                having[f"runs of {key}-{entities[key]}", f"Choose the runs with --filter {key}=VALUE"].add(
                    index
                )
            for finding in reversed(findings.get(run.bold, [])):
                feature = f"files with another header or grid ({finding.partition('. ')[0]})"
                having[feature, "Make all files in the same way"].add(index)
            if run.repetition_time:
                having[
                    f"a repetition time of {run.repetition_time:.3g} s", "Leave some out with --exclude"
                ].add(index)
    lengths = np.array([sum(volumes[run.bold] for run in subject.runs) for subject in subjects])
    middle = np.sqrt(np.prod(np.quantile(lengths, [0.2, 0.8])))
    if np.quantile(lengths, 0.8) > _LONGER * np.quantile(lengths, 0.2):
        having[f"over {middle:.0f} volumes", "Leave runs out with --exclude"] = set(
            np.flatnonzero(lengths > middle)
        )
    for (feature, remedy), indices in having.items():
        if 1 < len(indices) < len(subjects):
            yield feature, remedy, np.isin(np.arange(len(subjects)), list(indices))


def _association(has: NDArray, design: Design, name: str) -> str | None:
    values = np.array(design.covariates[name])
    if name in design.levels:
        groups = {level: has[values == level] for level in design.levels[name]}
        fitted = np.array([groups[value].mean() for value in values])
        dof = len(groups) - 1
        words = brief_list(
            f"{own.sum()} of {len(own)} where {name} is {level}" for level, own in groups.items()
        )
        shares = [own.mean() for own in groups.values() if len(own) > 1]
        if len(shares) > 1 and np.ptp(shares) >= _LEAST_GAP:
            return words
    else:
        fitted = np.polyval(np.polyfit(values - values.mean(), has.astype(float), 1), values - values.mean())
        dof = 1
        words = f"their mean {name} is {values[has].mean():.3g}, and the others' {values[~has].mean():.3g}"
    return words if special.chdtrc(dof, len(has) * fitted.var() / has.var()) < _LEVEL else None


def _is_adjusted_for(has: NDArray, design: Design, name: str) -> bool:
    """Tell whether the design's other covariates, such as the site, account for a feature's link with this one."""
    is_other = np.array([name not in dict(parts) for parts in design.parts])
    centred = has - has.mean()
    without, with_all = (
        np.mean((centred - columns @ np.linalg.lstsq(columns, centred)[0]) ** 2)
        for columns in (design.centred[:, is_other], design.centred)
    )
    return bool(without - with_all < _NEGLIGIBLE * has.var() and without < has.var() / 2)


def _keys_of_scans(subjects: Sequence[Unit], columns: Collection[str]) -> set[str]:
    """The study's own entities that say nothing of processing: they are columns, or tell a person's scans apart."""
    people: dict[str, list[ItemsView[str, str]]] = defaultdict(list)
    for subject in subjects:
        people[subject.subject] += [entities_of(run.bold).items() for run in subject.runs]
    changing = {key for names in people.values() for name in names for key, _ in name ^ names[0]}
    return (changing | {as_label(column).lower() for column in columns}) - VERSIONS


def _version_notices(subjects: Sequence[Unit], columns: Collection[str]) -> Iterator[str]:
    names = [own for subject in subjects for run in subject.runs if (own := entities_of(run.bold))]
    skipped = {*ACQUISITION, *_TOLD_ELSEWHERE, *_keys_of_scans(subjects, columns)}
    for key in sorted({key for own in names for key in own} - skipped):
        counts = Counter(own.get(key, "none") for own in names)
        if 1 < len(counts) <= len(names) // 2:  # an entity with a value for each run only numbers them
            kinds = brief_list(f"{count} of {key}-{value}" for value, count in counts.most_common())
            yield f"The runs were not all processed alike: {kinds}. Choose one with --filter {key}=VALUE."


def protocol_notices(
    subjects: Sequence[Unit],
    volumes: Mapping[Path, int],
    findings: Mapping[Path, list[str]],
    design: Design,
    columns: Collection[str],
) -> list[str]:
    """One notice for each covariate that is tested, and kind of difference.

    `subjects` are the design's units, `findings` say what reading does to each file, and `columns` are those of
    the study's tables.
    """
    tested = dict.fromkeys(name for column in design.tested_columns for name, _ in design.parts[column])
    notices = {}
    for feature, remedy, has in _features(subjects, volumes, findings):
        for name in tested:
            is_new = (name, remedy) not in notices
            if (
                is_new
                and (words := _association(has, design, name))
                and not _is_adjusted_for(has, design, name)
            ):
                notices[name, remedy] = (
                    f"The protocol differs with {name}: only some {design.unit}s have {feature} ({words}). That can "
                    f"look like an effect of {name}. {remedy}, or adjust for it."
                )
    return [*_version_notices(subjects, columns), *notices.values()]
