"""Warn about differences in acquisition or preprocessing that could be mistaken for an effect of a covariate."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.design.design import Design
from hcica_nipype.design.units import Unit, all_runs, pooled
from hcica_nipype.files import brief_list
from hcica_nipype.study.checks import CheckedRuns
from hcica_nipype.study.entities import ACQUISITION, entities_of
from hcica_nipype.study.selection import VERSIONS
from hcica_nipype.tables.ids import as_label

_PROTOCOL = ("task", "acq", "ce", "dir")
_CHECKED_ELSEWHERE = ("space", "res", "den", "cohort", "hemi", "echo", "part", "stat")
# A protocol feature is associated with a factor if its frequency differs this much between two levels, or else if
# a chi-squared test is significant at this level.
_MIN_FREQUENCY_DIFFERENCE = 0.5
_ALPHA = 0.001
_NEGLIGIBLE = 0.05  # as a fraction of a feature's variance
# Scan lengths differ if their 80th percentile exceeds their 20th by this factor.
_LENGTH_RATIO = 1.25


def _features(checked: CheckedRuns) -> Iterator[tuple[str, str, NDArray]]:
    """Yield each protocol feature, such as a repetition time or a long scan, that only some subjects have.

    Each item holds the feature in words, a remedy for the user, and a boolean for each subject that is true if it
    has the feature. A feature of a single subject is skipped.
    """
    subjects = checked.subjects
    having = defaultdict(set)
    for index, subject in enumerate(subjects):
        for run in subject.runs:
            entities = entities_of(run.bold)
            for key in (key for key in _PROTOCOL if key in entities):
                feature = f"runs of {key}-{entities[key]}"
                having[feature, f"Choose the runs with --filter {key}=VALUE"].add(index)
            for note in reversed(checked.reading_notes.get(run.bold, [])):
                feature = f"files with another header or grid ({note.partition('. ')[0]})"
                having[feature, "Make all files in the same way"].add(index)
            if run.repetition_time:
                feature = f"a repetition time of {run.repetition_time:.3g} s"
                having[feature, "Leave some out with --exclude"].add(index)
    lengths = np.array([sum(checked.volumes[run.bold] for run in subject.runs) for subject in subjects])
    short, long = np.quantile(lengths, [0.2, 0.8])
    if long > _LENGTH_RATIO * short:
        middle = np.sqrt(short * long)
        feature = f"over {middle:.0f} volumes"
        having[feature, "Leave runs out with --exclude"] = set(np.flatnonzero(lengths > middle))
    for (feature, remedy), indices in having.items():
        if 1 < len(indices) < len(subjects):
            yield feature, remedy, np.isin(np.arange(len(subjects)), list(indices))


def _association(has_feature: NDArray, design: Design, name: str) -> str | None:
    """Describe how a protocol feature is associated with the covariate `name`, or return None if it is not."""
    values = np.array(design.covariates[name])
    if name in design.levels:
        groups = {level: has_feature[values == level] for level in design.levels[name]}
        fitted = np.array([groups[value].mean() for value in values])
        dof = len(groups) - 1
        words = brief_list(
            f"{group.sum()} of {len(group)} where {name} is {level}" for level, group in groups.items()
        )
        frequencies = [group.mean() for group in groups.values() if len(group) > 1]
        if len(frequencies) > 1 and np.ptp(frequencies) >= _MIN_FREQUENCY_DIFFERENCE:
            return words
    else:
        values = values.astype(float)
        known = ~np.isnan(values)  # only one group may have this score
        values = values[known]
        has_feature = has_feature[known]
        if has_feature.all() or not has_feature.any():
            return None
        centred = values - values.mean()
        fitted = np.polyval(np.polyfit(centred, has_feature.astype(float), 1), centred)
        dof = 1
        words = (
            f"their mean {name} is {values[has_feature].mean():.3g}, and the others' "
            f"{values[~has_feature].mean():.3g}"
        )
    # Without an association, N times the R² of the feature on the covariate is about chi-squared.
    statistic = len(has_feature) * fitted.var() / has_feature.var()
    return words if special.chdtrc(dof, statistic) < _ALPHA else None


def _is_adjusted_for(has_feature: NDArray, design: Design, name: str) -> bool:
    """Return whether other covariates, such as site, already explain a protocol feature's link with covariate `name`.

    They must explain over half of the feature's variance, and adding `name` must explain almost nothing more.
    """
    centred = has_feature - has_feature.mean()

    def residual_variance(columns: NDArray) -> float:
        return np.mean((centred - columns @ np.linalg.lstsq(columns, centred)[0]) ** 2)

    is_other = np.array([name not in dict(parts) for parts in design.parts])
    with_others = residual_variance(design.centred[:, is_other])
    with_all = residual_variance(design.centred)
    variance = has_feature.var()
    return bool(with_others - with_all < _NEGLIGIBLE * variance and with_others < variance / 2)


def _keys_of_scans(subjects: Sequence[Unit], columns: Collection[str]) -> set[str]:
    """Return the file-name entities that describe the scans themselves, and not how they were processed.

    These are the entities that are also columns of the study's tables, or that vary among one person's scans.
    Entities that are known to describe processing, such as ``desc``, are never included.
    """
    people = [[entities_of(run.bold).items() for run in person.runs] for person in pooled(subjects)]
    changing = {key for names in people for name in names for key, _ in name ^ names[0]}
    return (changing | {as_label(column).lower() for column in columns}) - VERSIONS


def _version_notices(subjects: Sequence[Unit], columns: Collection[str]) -> Iterator[str]:
    """Yield a notice for each file-name entity, such as ``desc``, that shows differences in preprocessing."""
    parsed = (entities_of(run.bold) for run in all_runs(subjects))
    names = [entities for entities in parsed if entities]
    skipped = {*ACQUISITION, *_CHECKED_ELSEWHERE, *_keys_of_scans(subjects, columns)}
    for key in sorted({key for entities in names for key in entities} - skipped):
        counts = Counter(entities.get(key, "none") for entities in names)
        if 1 < len(counts) <= len(names) // 2:  # an entity with a value for each run only numbers them
            kinds = brief_list(f"{count} of {key}-{value}" for value, count in counts.most_common())
            yield f"The runs were not all processed alike: {kinds}. Choose one with --filter {key}=VALUE."


def protocol_notices(checked: CheckedRuns, design: Design, columns: Collection[str]) -> list[str]:
    """Return notices about differences in scan protocol or preprocessing that may confound the tested covariates.

    There is at most one notice for each covariate and kind of difference. The `checked` subjects are the rows of
    the design, and `columns` are the column names of the study's tables.
    """
    tested = dict.fromkeys(name for column in design.tested_columns for name, _ in design.parts[column])
    notices = {}
    for feature, remedy, has_feature in _features(checked):
        for name in tested:
            if (name, remedy) in notices:
                continue
            words = _association(has_feature, design, name)
            if words and not _is_adjusted_for(has_feature, design, name):
                notices[name, remedy] = (
                    f"The protocol differs with {name}: only some {design.unit}s have {feature} ({words}). That can "
                    f"look like an effect of {name}. {remedy}, or adjust for it."
                )
    return [*_version_notices(checked.subjects, columns), *notices.values()]
