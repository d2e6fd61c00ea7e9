"""Values that are read as they stand, but probably mean something else."""

import difflib
import re
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from hcica_nipype.design.words import fold, listing, number_level, quoted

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
    """Numbers such as 88, 777 and -9 that lie further from all other values than those lie from each other."""
    distinct = set(values)
    codes = {value for value in distinct if _MISSING_CODE.fullmatch(number_level(value))}
    if not (others := distinct - codes):
        return []
    low = min(others)
    high = max(others)
    reach = max(1.5 * (high - low), 0.5 * max(abs(low), abs(high)))
    is_rare = sum(value in codes for value in values) <= len(values) / 2
    are_whole = all(value.is_integer() for value in others)
    return sorted(
        code
        for code in codes
        if max(low - code, code - high) > reach * (1 if is_rare else 3)
        or (code < 0 <= low and is_rare and len(others) > 1 and (code < -1 or (are_whole and low > 0)))
    )


def number_notices(name: str, values: Sequence[float]) -> list[str]:
    if name.startswith(("within(", "between(")):
        return []
    if codes := _missing_codes(values):
        return [
            f"{name} holds {listing(map(number_level, codes))}, which is read as a number. If it means missing, write "
            "n/a, and give --drop-missing."
        ]
    distinct = sorted(set(values))
    are_few = 3 <= len(distinct) <= min(_MOST_CATEGORIES, len(values) // 2) and all(
        map(float.is_integer, distinct)
    )
    counts_up = distinct[0] in (0, 1) and bool(np.all(np.diff(distinct) == 1))
    are_digits = distinct[0] >= 0 and distinct[-1] < 10 and not _QUANTITY_WORDS.search(fold(name))
    if are_few and (counts_up or are_digits or _CATEGORY_WORDS.search(fold(name))):
        return [
            f"{name} ({listing(map(number_level, distinct))}) is read as a number, with one slope. "
            f"If these are categories, write C({quoted(name)})."
        ]
    return []


def _are_one(short: str, long: str, has_words: bool) -> bool:
    """Synonyms, an initial or an abbreviation of a word, or a slip of the keys."""
    if any(
        {short.removesuffix("s") or short, long} <= own or {short, long.removesuffix("s")} <= own
        for own in _SYNONYMS
    ):
        return True
    if not (short + long).replace(" ", "").isalpha():
        return False
    if long.startswith(short) and " " not in long:
        return (
            len(long) > 2
            and has_words
            and (len(short) != 2)
            and (len(long) - len(short) > 1 or long.endswith("s"))
        )
    if len(short) < _SHORTEST_MISSPELT or short[0] != long[0]:
        return False
    changes = [line for line in difflib.ndiff(short, long) if line[0] != " "]
    is_swap = len(changes) == 2 and sorted(short) == sorted(long)
    return is_swap or (len(changes) == 1 and short[-1] == long[-1])


def _spellings(levels: Sequence[str]) -> Iterator[tuple[str, str]]:
    for pair in combinations(sorted(levels, key=len), 2):
        short, long = (re.sub(r"[\s_-]+", " ", fold(level)) for level in pair)
        # PD and PDD are two diagnoses, and so are MCI and MCIc.
        if _are_one(short, long, has_words=not pair[1].isupper() or len(short) == 1):
            yield pair


def level_notices(name: str, levels: Sequence[str]) -> list[str]:
    pairs = [f"{short!r} and {long!r}" for short, long in _spellings(levels)]
    notice = (
        f"{name} has {listing(pairs, 4)}, which are fitted as different levels. If they mean the same, spell them "
        "alike in the table."
    )
    return [notice] if pairs else []
