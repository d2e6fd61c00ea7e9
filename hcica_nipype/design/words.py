"""Compare, list and spell the names that users give to table columns and factor levels."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from hcica_nipype.files import brief_list

Item = TypeVar("Item")
Key = TypeVar("Key")

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
CATEGORY_WORDS = re.compile(
    r"group|grp|site|dx|diag|cohort|scanner|race|ethnic|sex|gender|hand|(?<![a-z])arm|cond|categ|type"
)
QUANTITY_WORDS = re.compile(r"(?<![a-z])age|year|month|week|day|hour|dose|time|count|number|duration")
_SIGN_WORDS = {
    "<=|≤": "atMost",
    ">=|≥": "atLeast",
    "<": "below",
    ">": "above",
    r"\+": "plus",
    r"\B[-−–]|[-−–]\B": "minus",
}


def fold(text: str) -> str:
    """Return the text in the form in which names are compared: lower case, with single spaces between words."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def as_text(value: object) -> str:
    """Return a value as text. Bytes, in which NumPy's and HDF5's readers give words, are read as UTF-8."""
    return value.decode(errors="replace").rstrip("\0") if isinstance(value, bytes) else str(value)


def comma_list(items: Iterable[object], limit: int = 8) -> str:
    """Join at most `limit` items with commas for a message, and count the rest: ``a, b, c and 5 more``."""
    return brief_list(items, limit)


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Group the items by their `key`. The groups, and the items in each, keep the order in which they came."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def matches(word: str, choices: Sequence[str]) -> list[str]:
    """Return the choices that equal `word` or, if there are none, those that differ only in case or spacing."""
    exact = [choice for choice in choices if choice == word]
    return exact or [choice for choice in choices if fold(choice) == fold(word)]


def suggest(word: str, choices: Sequence[str]) -> str:
    """Return the end of an error message about an unknown name: the closest valid name, and a list of valid names."""
    folded = {fold(choice): choice for choice in choices}
    near = difflib.get_close_matches(fold(word), folded, n=1)
    guess = f"Did you mean {folded[near[0]]}? " if near else ""
    return f"{guess}Choose from: {comma_list(choices, 30) or '(none)'}."


def quoted(name: str) -> str:
    """Return a column name as it must be written in a formula: in backticks, unless it is one plain word."""
    return name if re.fullmatch(r"[\w.]+", name) and not name.isdigit() else f"`{name}`"


def unquoted(text: str) -> str:
    """Return the text without the spaces and the one pair of quotes or backticks that may surround it."""
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "`'\"" else text


def is_number(text: str) -> bool:
    """Return whether the text is a plain number, such as ``-3``, ``1.5`` or ``2e-3``."""
    return re.fullmatch(rf"[-+]?{NUMBER}", text) is not None


def looks_numeric(texts: Sequence[str]) -> bool:
    """Return whether a column of text was probably meant to hold numbers.

    This is so if any value is a number, or if most values begin with one, as ``20-25``, ``<5`` and ``3 mg`` do.
    """
    n_starting_with_number = sum(re.match(r"[-+−<>≤≥~$€£=.,' ]*\d", text) is not None for text in texts)
    return 2 * n_starting_with_number > len(texts) or any(is_number(text.replace(",", ".")) for text in texts)


def level_key(level: str) -> str:
    """Return a key that is equal for two spellings of what is probably the same factor level.

    For example, ``M`` and ``m.`` get the same key, as do ``Zürich`` and ``Zurich``, and ``1.5`` and ``1.50``.
    """
    if is_number(number := level.replace(",", ".")):
        return number_level(float(number))
    # Remove accents. The breve (U+0306) stays, because it makes a different letter in Cyrillic.
    plain = re.sub("[\u0300-\u0305\u0307-\u036f]", "", unicodedata.normalize("NFD", fold(level)))
    return re.sub(r"(?<=[^\W\d])[ _-]+(?=\w)|(?<=\w)[.,;]+$", "", plain)


def number_level(value: float) -> str:
    """Write a number as the name of a factor level, so that 2.0 and 2 both become ``2``."""
    # Adding 0.0 turns -0.0 into 0.0.
    return repr(float(value) + 0.0).removesuffix(".0")


def find_level(word: str, levels: Sequence[str]) -> str | None:
    """Return the factor level that the user means by `word`, or None unless exactly one level matches.

    Case and spacing are ignored if there is no exact match, and a number may be written in any way (``2.0`` for
    ``2``).
    """
    found = matches(word, levels)
    if not found and is_number(word):
        found = matches(number_level(float(word)), levels)
    return found[0] if len(found) == 1 else None


def alphanumeric(text: str) -> str:
    """Reduce text to at most 32 Latin letters and digits, for use in a file name.

    For example, ``âge (years)`` becomes ``ageYears``, and ``-1.5`` becomes ``minus1p5``. The result is empty if the
    text has no Latin letters or digits.
    """
    text = re.sub(r"^-(?=[0-9.])", "minus", text)
    text = re.sub(r"(?<=[0-9])\.(?=[0-9])", "p", text)
    bare = "".join(char for char in unicodedata.normalize("NFKD", text) if not unicodedata.combining(char))
    words = re.findall(r"[A-Za-z0-9]+", bare)
    return "".join(words[:1] + [capital(word) for word in words[1:]])[:32]


def distinct_words(names: Sequence[str]) -> dict[str, str]:
    """Return the `alphanumeric` word of each name. Signs are spelt out in names that would be alike without them.

    For example, ``APOE4+`` and ``APOE4-`` become ``APOE4Plus`` and ``APOE4Minus``.
    """
    uses = Counter(alphanumeric(name).lower() for name in names)
    words = {}
    for name in names:
        spelt = name
        if alphanumeric(name) and uses[alphanumeric(name).lower()] > 1:
            for sign, word in _SIGN_WORDS.items():
                spelt = re.sub(sign, f" {word} ", spelt)
        words[name] = alphanumeric(spelt)
    return words


def capital(word: str) -> str:
    """Return the word with its first letter in upper case and the other letters unchanged."""
    return word[:1].upper() + word[1:]
