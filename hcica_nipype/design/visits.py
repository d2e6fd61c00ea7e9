"""Handle designs with repeated visits or related subjects: within-subject covariates, checks and visit counts."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise, product

import numpy as np

from hcica_nipype.design.design import Design
from hcica_nipype.design.formula import Formula
from hcica_nipype.design.units import SESSION
from hcica_nipype.design.values import session_order_of, usual_order
from hcica_nipype.design.words import comma_list, fold, quoted
from hcica_nipype.errors import InputError

_FAMILY_COLUMN = re.compile(
    r"(rel|gen)?(fam(ily)?|twin(pair)?|pair|sibship|household|litter|mother)(id|no|number)?|fid"
)
_FIRST_VISITS = {"pre", "baseline", "before", "bl"}
# A covariate that changes within subjects gets a notice if more than this fraction of its variance lies between
# subjects. Missed visits alone give a smaller fraction.
_MAX_BETWEEN_FRACTION = 0.25
_MOST_COUNTED_LEVELS = 6
_MOST_COUNTED_SESSIONS = 12


def in_time_order(sessions: Iterable[str]) -> list[str]:
    """Sort session labels as they were probably scanned: a baseline first, and then in natural order."""
    return sorted(session_order_of(sessions), key=lambda session: fold(session) not in _FIRST_VISITS)


def changing_within(values: Sequence, subjects: Sequence[str]) -> list[str]:
    """Return the subjects whose rows do not all have the same value. Both arguments have one entry per row."""
    uses = Counter(subject for subject, _ in dict.fromkeys(zip(subjects, values, strict=True)))
    return [subject for subject, count in uses.items() if count > 1]


def _subject_means(values: Sequence[float], subjects: Sequence[str]) -> np.ndarray:
    """Return, for each visit, the mean of the values over all visits of the same subject."""
    index = np.unique(subjects, return_inverse=True)[1]
    return (np.bincount(index, values) / np.bincount(index))[index]


def split_covariate(part: str, column: str, values: list, subjects: Sequence[str]) -> list[float]:
    """Return the between-subject or the within-subject part of a numeric covariate, with one value per visit.

    If `part` is "between", this is the subject's mean. If it is "within", it is the visit's value minus that mean.
    """
    if isinstance(values[0], str):
        raise InputError(
            f"{part}({column}) needs numbers, but {column} holds categories. Write {column} alone."
        )
    means = _subject_means(values, subjects)
    if part == "between":
        if np.ptp(means) <= 1e-12 * np.abs(values).max():
            raise InputError(f"All subjects have the same mean of {column}. Leave between({column}) out.")
        return means.tolist()
    if not changing_within(values, subjects):
        raise InputError(f"{column} does not change within any subject. Leave within({column}) out.")
    return (values - means).tolist()


def check_clusters(clusters: Mapping[str, list[str]], subjects: Sequence[str]) -> None:
    """Check the grouping columns that a formula names as ``(1|column)``, such as a family id.

    All visits of a subject must be in the same group. If there are several such columns, their groups must be nested.
    """
    for name, labels in clusters.items():
        if divided := changing_within(labels, subjects):
            raise InputError(
                f"{name} changes within {comma_list(f'sub-{subject}' for subject in divided)}, but all "
                f"visits of a subject must be in the same group. Correct {name}, or write it as a covariate and not as "
                f"(1|{quoted(name)})."
            )
    for finer, wider in pairwise(sorted(clusters, key=lambda name: -len(set(clusters[name])))):
        if divided := changing_within(clusters[wider], clusters[finer]):
            raise InputError(
                f"The groups of {finer} are not nested in those of {wider}: {comma_list(divided, 3)} have more than "
                f"one value of {wider}. Keep (1|{quoted(finer)}), and write {wider} as a covariate."
            )


def confounded_visits(
    covariates: Mapping[str, list], levels: Mapping[str, list[str]], subjects: Sequence[str]
) -> Iterator[str]:
    """Yield a sentence for each visit factor, such as session, with a level at which some group has no scan."""
    within_factors = [
        name for name in levels if fold(name) == SESSION or changing_within(covariates[name], subjects)
    ]
    for visit, group in product(within_factors, (name for name in levels if name not in within_factors)):
        seen = set(zip(covariates[group], covariates[visit], strict=True))
        absent = [pair for pair in product(levels[group], levels[visit]) if pair not in seen]
        if empty := [f"{group} {level} at {visit} {when}" for level, when in absent]:
            yield f"The visits are confounded with {group}: there is no scan of {comma_list(empty, 4)}."


def _mixed_slopes(design: Design, formula: Formula) -> Iterator[str]:
    """Yield a notice for each tested covariate whose slope mixes within-subject and between-subject effects."""
    split = {column for _, column in formula.split.values()} | formula.split.keys()
    for name, values in design.covariates.items():
        if name not in design.levels and name not in split and name in design.tested_terms:
            between = np.var(_subject_means(values, design.subjects)) / np.var(values)
            if between > _MAX_BETWEEN_FRACTION and changing_within(values, design.subjects):
                yield (
                    f"The effect of {name} mixes change within subjects with differences between them. To tell "
                    f"these apart, write within({quoted(name)}) + between({quoted(name)})."
                )


def visit_notices(design: Design, formula: Formula) -> Iterator[str]:
    """Yield the notices about repeated visits and families in a design.

    They cover a family column that groups nobody, visits that a group lacks, slopes that mix within-subject and
    between-subject effects, and a reference level that does not seem to be the first visit.
    """
    for name, labels in design.clusters.items():
        if len(set(labels)) == len(set(design.subjects)) and is_family_column(name):
            yield f"No two subjects share a value of {name}, so (1|{quoted(name)}) changes nothing."
    if not design.has_visits:
        return
    for sentence in confounded_visits(design.covariates, design.levels, design.subjects):
        yield f"{sentence} The effect of such a visit is measured in the other subjects alone."
    yield from _mixed_slopes(design, formula)
    for name, (reference, *others) in design.levels.items():
        first = [level for level in others if fold(level) in _FIRST_VISITS]
        earliest = session_order_of([reference, *others])[0]
        if not first and earliest != reference and usual_order([reference, *others]) == [reference, *others]:
            first = [earliest]
        if first and formula.factors.get(name) is None and fold(reference) not in _FIRST_VISITS:
            yield (
                f"The reference of {name} is {reference}, which is first in the alphabet. For change since "
                f"{first[0]}, write C({quoted(name)}, ref={first[0]})."
            )


def is_family_column(name: str) -> bool:
    """Return whether a column's name, such as ``family_id`` or ``twin_pair``, suggests that it groups relatives."""
    return _FAMILY_COLUMN.fullmatch(re.sub(r"[\W_]", "", fold(name))) is not None


def session_order(design: Design) -> tuple[list[str], list[str]]:
    """Return two lists: the design's distinct sessions in order, and the session of each row."""
    if SESSION in design.levels:
        return design.levels[SESSION], design.covariates[SESSION]
    return session_order_of(design.sessions), design.sessions


def subject_factors(design: Design) -> list[str]:
    """Return the names of the between-subject factors, such as group or sex, that have at most six levels."""
    return [
        name
        for name, levels in design.levels.items()
        if name != SESSION
        and len(levels) <= _MOST_COUNTED_LEVELS
        and not changing_within(design.covariates[name], design.subjects)
    ]


def visit_counts(design: Design) -> list[list[str]]:
    """Return a table of the numbers of subjects, of visits, and of visits in each session, as rows of text.

    The first row is the header. Then comes a row for the whole sample, and one for each level of each between-subject
    factor.
    """
    order, sessions = session_order(design)
    members = {"all": np.ones(len(design.units), bool)}
    for name in subject_factors(design):
        for level in design.levels[name]:
            members[f"{name} {level}"] = np.array(design.covariates[name]) == level
    shown = order if len(order) <= _MOST_COUNTED_SESSIONS else []
    table = [["", "subjects", "visits", *(f"ses-{session}" for session in shown)]]
    for name, is_member in members.items():
        counts = Counter(np.array(sessions)[is_member].tolist())
        n_subjects = len(set(np.array(design.subjects)[is_member]))
        numbers = [n_subjects, counts.total(), *(counts[session] for session in shown)]
        table.append([name, *map(str, numbers)])
    return table
