"""Warn about covariate values that are valid but are probably mistakes, such as 999 for a missing age."""

import difflib
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from hcica_nipype.design.words import comma_list, fold, number_level, quoted

_MISSING_CODE = re.compile(r"-?(6{3,}|7{2,}|8{2,}|9{2,})|-?9{2,}[5-8]|-[1789]")
_MOST_CATEGORIES = 6
_CATEGORY_WORDS = re.compile(
    r"group|grp|site|dx|diag|cohort|scanner|race|ethnic|sex|gender|hand|arm|cond|categ|type"
)
_QUANTITY_WORDS = re.compile(r"(?<![a-z])age|year|month|week|day|hour|dose|time|count|number|duration")
_SYNONYMS = (
    {"m", "male", "man", "men", "boy"},
    {"f", "female", "woman", "women", "girl", "fem"},
    {"hc", "ctrl", "ctl", "con", "control", "healthy", "healthy control", "cn", "nc"},
    {"pt", "pat", "patient"},
    {"y", "yes", "true"},
    {"n", "no", "false"},
    {"l", "lh", "left", "left handed"},
    {"r", "rh", "right", "right handed"},
)
_SHORTEST_MISSPELT = 5


def _missing_codes(values: Sequence[float]) -> list[float]:
    """Return the values of a covariate that look like codes for missing data, such as 88, 777 or -9.

    Such a number counts only if it lies far outside the range of the other values, or if it is negative and
    the other values are not.
    """
    distinct = set(values)
    codes = {value for value in distinct if _MISSING_CODE.fullmatch(number_level(value))}
    others = distinct - codes
    if not others:
        return []
    low = min(others)
    high = max(others)
    is_rare = sum(value in codes for value in values) <= len(values) / 2
    margin = max(1.5 * (high - low), 0.5 * max(abs(low), abs(high)))
    if not is_rare:
        margin *= 3  # a value that most subjects have is more likely to be real
    # Next to 0 or to fractions, -1 may well be a real value.
    are_positive_integers = low > 0 and all(value.is_integer() for value in others)
    suspicious = []
    for code in sorted(codes):
        is_far_outside = max(low - code, code - high) > margin
        is_stray_negative = code < 0 <= low and is_rare and len(others) > 1
        if is_far_outside or (is_stray_negative and (code < -1 or are_positive_integers)):
            suspicious.append(code)
    return suspicious


def number_notices(name: str, values: Sequence[float]) -> list[str]:
    """Return a notice if a numeric covariate seems to hold codes for missing data, or codes for categories."""
    if name.startswith(("within(", "between(")):
        return []
    if codes := _missing_codes(values):
        return [
            f"{name} holds {comma_list(map(number_level, codes))}, which is read as a number. If it means missing, "
            "write n/a, and give --drop-missing."
        ]
    distinct = sorted(set(values))
    are_few = 3 <= len(distinct) <= min(_MOST_CATEGORIES, len(values) // 2)
    are_integers = all(value.is_integer() for value in distinct)
    counts_up = distinct[0] in (0, 1) and bool(np.all(np.diff(distinct) == 1))
    are_digits = distinct[0] >= 0 and distinct[-1] < 10 and not _QUANTITY_WORDS.search(fold(name))
    if are_few and are_integers and (counts_up or are_digits or _CATEGORY_WORDS.search(fold(name))):
        return [
            f"{name} ({comma_list(map(number_level, distinct))}) is read as a number, with one slope. "
            f"If these are categories, write C({quoted(name)})."
        ]
    return []


def _are_same_level(short: str, long: str, may_be_abbreviation: bool) -> bool:
    """Return whether two factor levels probably mean the same: as synonyms, by abbreviation, or by a typing error."""
    short_singular = short.removesuffix("s") or short
    long_singular = long.removesuffix("s")
    if any(
        {short_singular, long} <= synonyms or {short, long_singular} <= synonyms for synonyms in _SYNONYMS
    ):
        return True
    if not (short + long).replace(" ", "").isalpha():
        return False
    if long.startswith(short) and " " not in long:
        is_shortened = len(long) - len(short) > 1 or long.endswith("s")
        return may_be_abbreviation and is_shortened and len(long) > 2 and len(short) != 2
    if len(short) < _SHORTEST_MISSPELT or short[0] != long[0]:
        return False
    changes = [line for line in difflib.ndiff(short, long) if line[0] != " "]
    has_moved_letter = len(changes) == 2 and sorted(short) == sorted(long)
    lacks_inner_letter = len(changes) == 1 and short[-1] == long[-1]
    return has_moved_letter or lacks_inner_letter


def _spellings(levels: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield the pairs of a factor's levels that are probably two spellings of the same level."""
    for pair in combinations(sorted(levels, key=len), 2):
        short, long = (re.sub(r"[\s_-]+", " ", fold(level)) for level in pair)
        # An acronym that begins another is usually a different diagnosis, as with PD and PDD.
        if _are_same_level(short, long, may_be_abbreviation=not pair[1].isupper() or len(short) == 1):
            yield pair


def level_notices(name: str, levels: Sequence[str]) -> list[str]:
    """Return a notice if some levels of a factor seem to be different spellings of the same level."""
    pairs = [f"{short!r} and {long!r}" for short, long in _spellings(levels)]
    notice = (
        f"{name} has {comma_list(pairs, 4)}, which are fitted as different levels. If they mean the same, "
        "spell them alike in the table."
    )
    return [notice] if pairs else []


def design_notices(
    matrix: np.ndarray,
    subjects: Sequence[str],
    covariates: Mapping[str, list],
    levels: Mapping[str, list[str]],
) -> tuple[str, ...]:
    """Return the notices about a design: suspicious covariate values, and effects that depend on a single subject."""
    notices = []
    alone_in_level = set()
    for name, values in covariates.items():
        if name not in levels:
            notices += number_notices(name, [value for value in values if value is not None])
            continue
        notices += level_notices(name, levels[name])
        for level, count in Counter(values).items():
            if count == 1:
                subject = subjects[values.index(level)]
                alone_in_level.add(subject)
                notices.append(
                    f"Only subject {subject} has {name} = {level}: that effect rests on one subject. Consider merging "
                    "the level with another."
                )
    # Leverage is the diagonal of the hat matrix, with 1/N for the intercept. At 1, a subject is fitted exactly.
    basis = np.linalg.qr(matrix - matrix.mean(axis=0))[0]
    leverages = 1 / len(subjects) + (basis**2).sum(axis=1)
    fitted_exactly = [
        subject
        for subject, leverage in zip(subjects, leverages, strict=True)
        if leverage > 1 - 1e-8 and subject not in alone_in_level
    ]
    if fitted_exactly:
        notices.append(
            f"Subjects {comma_list(fitted_exactly)} have leverage 1: each of them alone determines one of the "
            "effects. Check their covariates, or use fewer terms."
        )
    return tuple(notices)
