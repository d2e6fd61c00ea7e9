"""Warn about covariate values that are valid but are probably mistakes, such as 999 for a missing age."""

import difflib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations, groupby

import numpy as np

from hcica_nipype.design.design import Design
from hcica_nipype.design.transforms import Log
from hcica_nipype.design.words import CATEGORY_WORDS, QUANTITY_WORDS, comma_list, fold, number_level, quoted

_MISSING_CODE = re.compile(r"-?(6{3,}|7{2,}|8{2,}|9{2,}|9+\.9+)|-?9{2,}[5-8]|-[1789]")
_FEW_CATEGORIES = 6
_MOST_UNNAMED_SITES = 24
# Unlike `CATEGORY_WORDS`, this must match a whole name, so that a composite score is not taken for a site.
_CODE_NAME = re.compile(
    r"(.*[\W_])?(site|cent(re|er)|scanner|hospital|clinic|batch|cohort|study|group|race|ethnicity|id)"
    r"[\W_]?(id|code|no|num|number)?"
)
_SCORE_WORDS = re.compile(r"score|total|scale|rating|severity|iq")
_WILD_RATIO = 4
_FEWEST_FOR_WILD = 8
_HIGH_LEVERAGE = 0.9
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
    # A small sample may lack a part of the true range, so a value must lie further outside it.
    margin = max((1.5 if len(values) < 12 else 0.75) * (high - low), 0.5 * max(abs(low), abs(high)))
    if not is_rare:
        margin *= 3  # a value that most subjects have is more likely to be real
    # Next to fractions, or on a short scale with a 0, -1 may well be a real value.
    excludes_minus_one = low >= 1 or (high >= 10 and all(value.is_integer() for value in others))
    suspicious = []
    for code in sorted(codes):
        is_far_outside = max(low - code, code - high) > margin
        is_stray_negative = code < 0 <= low and is_rare and len(others) > 1
        if is_far_outside or (is_stray_negative and (code < -1 or excludes_minus_one)):
            suspicious.append(code)
    return suspicious


def _wild_values(values: Sequence[float]) -> list[float]:
    """Return the few values, such as a birth year among ages, that lie several times further out than all others.

    A gap is looked for, and not a number of standard deviations, so that the tail of a skewed covariate passes and
    two wild values cannot hide each other.
    """
    median = np.median(values)
    outwards = sorted(values, key=lambda value: abs(value - median))
    distances = np.abs(np.array(outwards) - median)
    for cut in range(len(values) - len(values) // 5, len(values)):
        is_gap = distances[cut] > _WILD_RATIO * distances[cut - 1]
        # If nearly all subjects have the same two or three values, these say little about the scale.
        if is_gap and len(values) >= _FEWEST_FOR_WILD and len(set(outwards[:cut])) > 3:
            return outwards[cut:]
    return []


def _are_categories(name: str, values: Sequence[float]) -> bool:
    """Return whether a covariate's numbers, in the order of the subjects, seem to be codes for categories."""
    counts = Counter(values)
    if not 3 <= len(counts) <= len(values) // 2 or not all(value.is_integer() for value in counts):
        return False
    if _CODE_NAME.fullmatch(name):
        return True
    counts_up = min(counts) in (0, 1) and max(counts) - min(counts) == len(counts) - 1
    is_quantity = QUANTITY_WORDS.search(name)
    if len(counts) <= _FEW_CATEGORIES:
        are_digits = min(counts) >= 0 and max(counts) < 10 and not is_quantity
        if counts_up or are_digits or CATEGORY_WORDS.search(name):
            return True
    # The subjects of a site tend to follow each other, and no site is as rare as the ends of a rating scale are.
    n_stretches = len(list(groupby(values)))
    are_blocks = 3 * n_stretches <= len(values) and n_stretches <= 2 * len(counts)
    are_common = min(counts.values()) >= max(2, len(values) / len(counts) / 3)
    are_even = counts_up and are_common and len(counts) <= _MOST_UNNAMED_SITES
    return (are_blocks or are_even) and not is_quantity and not _SCORE_WORDS.search(name)


def number_notices(name: str, values: Sequence[float]) -> list[str]:
    """Return a notice if a numeric covariate seems to hold codes for missing data, or codes for categories."""
    if name.startswith(("within(", "between(")):
        return []
    if codes := _missing_codes(values):
        return [
            f"{name} holds {comma_list(map(number_level, codes))}, which is read as a number. If it means missing, "
            "write n/a, and give --drop-missing."
        ]
    if _are_categories(fold(name), values):
        return [
            f"{name} ({comma_list(map(number_level, sorted(set(values))))}) is read as a number, with one slope. "
            f"If these are categories, write C({quoted(name)})."
        ]
    return []


def _are_same_level(short: str, long: str, may_be_abbreviation: bool) -> bool:
    """Return whether two factor levels probably mean the same: as synonyms, by abbreviation, or by a typing error."""
    with_one_singular = [{short.removesuffix("s") or short, long}, {short, long.removesuffix("s")}]
    if any(pair <= synonyms for pair in with_one_singular for synonyms in _SYNONYMS):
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


def _overruled_terms(design: Design) -> list[str]:
    """Return the nuisance terms that are also written out in the formula, and not only implied by an interaction."""
    bare = re.sub(r"c\(([^,)]+)[^)]*\)", r"\1", fold(design.formula).replace(" ", "").replace("*", ":"))
    return [term for term in design.adjusted if fold(term).replace(" ", "") in bare.split("+")]


def design_notices(design: Design) -> list[str]:
    """Return the notices about a design: suspicious covariate values, and effects that depend on a single subject."""
    notices = []
    if overruled := _overruled_terms(design):
        notices.append(
            f"Both the formula and --adjust-for have {comma_list(overruled)}, which is therefore adjusted for and not "
            "tested. To test a term, write it in the formula alone."
        )
    explained = set()  # the rows whose leverage a notice already accounts for
    for name, values in design.covariates.items():
        if name in design.levels:
            notices += level_notices(name, design.levels[name])
            for level in (level for level, count in Counter(values).items() if count == 1):
                subject = design.units[values.index(level)]
                explained.add(subject)
                notices.append(
                    f"Only subject {subject} has {name} = {level}: that effect rests on one subject. Consider merging "
                    "the level with another."
                )
            continue
        # A value that a subject has at several visits counts once, or every covariate would seem to come in blocks.
        of_subjects = dict.fromkeys(zip(design.subjects, values, strict=True))
        once = [value for _, value in of_subjects if value is not None]
        doubts = number_notices(name, once)
        # The logarithm is the remedy for a long tail, so only the leverage is checked after it.
        wild = [] if ((name, Log()),) in design.parts else _wild_values(once)
        rows = zip(design.units, values, strict=True)
        far_out = {unit: f"{value:g} for subject {unit}" for unit, value in rows if value in wild}
        explained.update(far_out)
        if far_out and not doubts:
            others = [value for value in once if value not in wild]
            doubts.append(
                f"{name} is {comma_list(far_out.values(), 4)}, but {min(others):g} to {max(others):g} for all others, "
                "so its effect rests largely on that. Correct the table, or write n/a if the value is unknown."
            )
        notices += doubts
    # Leverage is the diagonal of the hat matrix, with 1/N for the intercept. At 1, a subject is fitted exactly.
    leverages = 1 / len(design.units) + (np.linalg.qr(design.centred)[0] ** 2).sum(axis=1)
    # With few subjects for each column, all leverages are high.
    limit = np.clip(3 * leverages.mean(), _HIGH_LEVERAGE, 1 - 1e-8)
    high = {unit: found for unit, found in zip(design.units, leverages, strict=True) if found > limit}
    if subjects := [unit for unit in high if unit not in explained]:
        notices.append(
            f"Subjects {comma_list(subjects)} have leverage {comma_list(f'{high[unit]:.2g}' for unit in subjects)}: "
            "each of them all but determines one of the effects. Check their covariates, or use fewer terms."
        )
    return notices
