"""Matching, listing and spelling the names that users give to columns and levels."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"


def fold(text: str) -> str:
    """The form in which names are compared: without case or spare spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def listing(items: Iterable[object], limit: int = 8) -> str:
    """``a, b, c and 5 more``"""
    words = [str(item) for item in items]
    more = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + more


def matches(word: str, choices: Sequence[str]) -> list[str]:
    """The choices spelt like `word`; failing that, those that differ from it in case or spaces."""
    return [each for each in choices if each == word] or [
        each for each in choices if fold(each) == fold(word)
    ]


def suggest(word: str, choices: Sequence[str]) -> str:
    """A sentence or two that offer the valid names in place of a wrong one."""
    folded = {fold(choice): choice for choice in choices}
    near = difflib.get_close_matches(fold(word), folded, n=1)
    guess = f"Did you mean {folded[near[0]]}? " if near else ""
    return f"{guess}Choose from: {listing(choices, 30) or '(none)'}."


def quoted(name: str) -> str:
    """A column's name as a formula needs it."""
    return name if re.fullmatch(r"[\w.]+", name) and not name.isdigit() else f"`{name}`"


def unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "`'\"" else text


def is_number(text: str) -> bool:
    return re.fullmatch(rf"[-+]?{NUMBER}", text) is not None


def looks_numeric(texts: Sequence[str]) -> bool:
    """Whether text might be a measurement: a number among words, or mostly ranges, units or dates."""
    leading = sum(re.match(r"[-+−<>≤≥~$€£=.,' ]*\d", text) is not None for text in texts)
    return 2 * leading > len(texts) or any(is_number(text.replace(",", ".")) for text in texts)


def level_key(level: str) -> str:
    """Equal for levels that are probably one: ``M`` and ``m.``, ``Zürich`` and ``Zurich``, 1.5 and 1.50."""
    if is_number(number := level.replace(",", ".")):
        return number_level(float(number))
    plain = re.sub("[\u0300-\u0305\u0307-\u036f]", "", unicodedata.normalize("NFD", fold(level)))
    return re.sub(r"(?<=[^\W\d])[ _-]+(?=\w)|(?<=\w)[.,;]+$", "", plain)


def number_level(value: float) -> str:
    """The level that a number stands for: 2.0 and 2 are both ``2``."""
    return repr(float(value) + 0.0).removesuffix(".0")


def find_level(word: str, levels: Sequence[str]) -> str | None:
    found = matches(word, levels)
    if not found and re.fullmatch(rf"[-+]?{NUMBER}", word):
        found = matches(number_level(float(word)), levels)
    return found[0] if len(found) == 1 else None


def alphanumeric(text: str) -> str:
    """``âge (years)`` becomes ``ageYears``. Empty where the text has no Latin letters or digits."""
    text = re.sub(r"(?<=[0-9])\.(?=[0-9])", "p", re.sub(r"^-(?=[0-9.])", "minus", text))
    bare = "".join(char for char in unicodedata.normalize("NFKD", text) if not unicodedata.combining(char))
    words = re.findall(r"[A-Za-z0-9]+", bare)
    return "".join(words[:1] + [capital(word) for word in words[1:]])[:32]


def capital(word: str) -> str:
    return word[:1].upper() + word[1:]
