"""What is particular to a design of visits or of families: its covariates, its checks and its counts."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise, product

import numpy as np

from hcica_nipype.design.design import Design
from hcica_nipype.design.formula import Formula
from hcica_nipype.design.units import SESSION
from hcica_nipype.design.values import session_order_of, usual_order
from hcica_nipype.design.words import fold, listing, quoted
from hcica_nipype.errors import InputError

_FAMILY_COLUMN = re.compile(
    r"(rel|gen)?(fam(ily)?|twin(pair)?|pair|sibship|household|litter|mother)(id|no|number)?|fid"
)
_FIRST_VISITS = {"pre", "baseline", "before", "bl"}
_MIXED = 0.25  # share of a covariate's variance that is between subjects; missed visits alone give less
_MOST_COUNTED_LEVELS = 6
_MOST_COUNTED_SESSIONS = 12


def changing_within(values: Sequence, subjects: Sequence[str]) -> list[str]:
    """The subjects who have more than one of the units' `values`."""
    uses = Counter(subject for subject, _ in dict.fromkeys(zip(subjects, values, strict=True)))
    return [subject for subject, count in uses.items() if count > 1]


def _subject_means(values: Sequence[float], subjects: Sequence[str]) -> np.ndarray:
    index = np.unique(subjects, return_inverse=True)[1]
    return (np.bincount(index, values) / np.bincount(index))[index]


def split_covariate(part: str, column: str, values: list, subjects: Sequence[str]) -> list[float]:
    """For "between", each subject's mean of a column; for "within", each visit's departure from that."""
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
    """A subject lies in one group of each column, and the columns' groups lie within each other."""
    for name, labels in clusters.items():
        if divided := changing_within(labels, subjects):
            raise InputError(
                f"{name} changes within {listing(f'sub-{one}' for one in divided)}, but a subject's visits belong "
                f"to one block. Correct {name}, or write it as a covariate and not as (1|{quoted(name)})."
            )
    for finer, wider in pairwise(sorted(clusters, key=lambda name: -len(set(clusters[name])))):
        if divided := changing_within(clusters[wider], clusters[finer]):
            raise InputError(
                f"The blocks of {finer} are not nested in those of {wider}: {listing(divided, 3)} lie in several. "
                f"Keep (1|{quoted(finer)}), and write {wider} as a covariate."
            )


def _empty_cells(
    covariates: Mapping[str, list], levels: Mapping[str, list[str]], visit: str, group: str
) -> list[str]:
    seen = set(zip(covariates[group], covariates[visit], strict=True))
    return [
        f"{group} {level} at {visit} {when}"
        for level, when in product(levels[group], levels[visit])
        if (level, when) not in seen
    ]


def confounded_visits(
    covariates: Mapping[str, list], levels: Mapping[str, list[str]], subjects: Sequence[str]
) -> Iterator[str]:
    """A sentence for each factor of the visits with levels that some group of subjects never had."""
    of_visits = [
        name for name in levels if fold(name) == SESSION or changing_within(covariates[name], subjects)
    ]
    for visit, group in product(of_visits, (name for name in levels if name not in of_visits)):
        if empty := _empty_cells(covariates, levels, visit, group):
            yield f"The visits are confounded with {group}: there is no scan of {listing(empty, 4)}."


def _mixed_slopes(design: Design, formula: Formula) -> Iterator[str]:
    split = {column for _, column in formula.split.values()} | formula.split.keys()
    for name, values in design.covariates.items():
        if name not in design.levels and name not in split and name in design.tested_terms:
            between = np.var(_subject_means(values, design.subjects)) / np.var(values)
            if between > _MIXED and changing_within(values, design.subjects):
                yield (
                    f"The effect of {name} mixes change within subjects with differences between them. To tell "
                    f"these apart, write within({quoted(name)}) + between({quoted(name)})."
                )


def visit_notices(design: Design, formula: Formula) -> Iterator[str]:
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
    return _FAMILY_COLUMN.fullmatch(re.sub(r"[\W_]", "", fold(name))) is not None


def family_notices(design: Design, columns: Mapping[str, Iterable[tuple[str, object]]]) -> Iterator[str]:
    """For `columns` such as family_id, as pairs of a subject and a value, whose groups the design takes apart."""
    block_of = dict(zip(design.subjects, design.blocks.tolist(), strict=True))
    for name, pairs in columns.items():
        blocks = defaultdict(set)
        for subject, value in pairs:
            blocks[value].add(block_of[subject])
        # A yes or no that is called family names no families.
        if name not in design.covariates and len(blocks) > 2 and any(len(own) > 1 for own in blocks.values()):
            yield (
                f"Some subjects share a value of {name}, which the formula ignores. If they are relatives, the "
                f"p-values are too small: add + (1|{quoted(name)}) to the formula."
            )


def session_order(design: Design) -> tuple[list[str], list[str]]:
    """The sessions in their order, and each unit's."""
    if SESSION in design.levels:
        return design.levels[SESSION], design.covariates[SESSION]
    return session_order_of(design.sessions), design.sessions


def subject_factors(design: Design) -> list[str]:
    """The factors with a few levels that no subject changes."""
    return [
        name
        for name, levels in design.levels.items()
        if name != SESSION
        and len(levels) <= _MOST_COUNTED_LEVELS
        and not changing_within(design.covariates[name], design.subjects)
    ]


def visit_counts(design: Design) -> list[list[str]]:
    """A table with a header: the subjects and the visits of each session, in all and in each group."""
    order, sessions = session_order(design)
    members = {"all": np.ones(len(design.units), bool)}
    for name in subject_factors(design):
        members |= {
            f"{name} {level}": np.array(design.covariates[name]) == level for level in design.levels[name]
        }
    shown = order if len(order) <= _MOST_COUNTED_SESSIONS else []
    table = [["", "subjects", "visits", *(f"ses-{session}" for session in shown)]]
    for name, own in members.items():
        counts = Counter(np.array(sessions)[own].tolist())
        numbers = len(set(np.array(design.subjects)[own])), counts.total(), *(counts[one] for one in shown)
        table.append([name, *map(str, numbers)])
    return table
