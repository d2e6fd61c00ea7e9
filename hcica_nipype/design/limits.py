"""Limit the size of formulas, contrasts and subgroups, and of what an error message repeats of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate

from hcica_nipype.errors import InputError

MAX_LENGTH = 10_000
MAX_DEPTH = 20
MAX_VARIABLES = 100
MAX_TERMS = 10_000
_MOST_PROBLEMS = 8


def shortened(text: str, most: int = 200) -> str:
    """Return the text for a message, without its middle if it has more than `most` characters."""
    return text if len(text) <= most else f"{text[: most // 2]} ... {text[-most // 2 :]}"


def depths(text: str) -> list[int]:
    """Return the number of brackets that are open after each character of the text."""
    return list(accumulate((char == "(") - (char == ")") for char in text))


@contextmanager
def reading(kind: str, text: str) -> Iterator[str]:
    """Give the text of a formula, a contrast or a subgroup to the block that parses it, unless it is too large.

    The errors of the block are raised again with `kind` and the text before them, as in ``Contrast 'a - b': ...``.
    """
    try:
        if len(text) > MAX_LENGTH or max(depths(text), default=0) > MAX_DEPTH:
            raise InputError(
                f"it may have {MAX_LENGTH:,} characters, and brackets {MAX_DEPTH} deep. Shorten it."
            )
        # Names are compared with single spaces anyway, and a long run of spaces makes the patterns very slow.
        yield " ".join(text.split())
    except InputError as error:
        problems = (shortened(problem, 1000) for problem in error.problems[:_MOST_PROBLEMS])
        raise InputError(*(f"{kind} {shortened(text)!r}: {problem}" for problem in problems)) from None
