"""Format numbers and lists for sentences."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import PurePath

import numpy as np

MODELS = {
    "sparse": "sparse hc-ICA",
    "published": "hc-ICA as published",
    "dual-regression": "dual regression",
}


def listed(items: Iterable[object], most: int = 12) -> str:
    """Join items as in "a, b and c". Beyond `most` items, the rest are only counted."""
    words = [str(item) for item in items]
    if len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def numbered_networks(indices: Sequence[int], most: int = 12) -> str:
    """Name networks by their numbers from 1, as in "networks 2 and 5", given their indices from 0."""
    noun = "networks" if len(indices) > 1 else "network"
    return f"{noun} {listed((index + 1 for index in indices), most)}"


def number(value: float) -> str:
    """Format a number with three significant digits, or with all its digits before the point if there are more."""
    digits = format(abs(value), ".0f" if abs(value) >= 100 else ".3g")
    return f"−{digits}" if value < 0 else digits


def two_digits(value: float) -> str:
    """Format a number with two significant digits."""
    return number(float(f"{value:.2g}"))


def two_decimals(value: float) -> str:
    """Format a number with two decimals and a true minus sign. A value that rounds to zero has no sign."""
    return f"{value:z.2f}".replace("-", "−")


def percent(share: float) -> str:
    """Format a fraction as a percentage with two significant digits."""
    return f"{two_digits(100 * share)}%"


def rise_in_words(log_ratio: float) -> str:
    """Format a detectable log ratio as a percentage increase, or in words if it is over a hundredfold."""
    return (
        percent(math.expm1(log_ratio)) if log_ratio < math.log(100) else "only a change of over a hundredfold"
    )


def difference_in_words(effect: float, margin: float) -> tuple[str, str]:
    """Return the size of an `effect` without its sign, and the 95% confidence interval of that size, as text."""
    size = abs(effect)
    return two_digits(size), f"95% CI {two_digits(size - margin)} to {two_digits(size + margin)}"


def ratio_in_words(log_ratio: float, margin: float) -> tuple[str, str]:
    """Return a log ratio as a phrase such as "12% lower", and its 95% confidence interval as another.

    The change is exp(`log_ratio`) - 1, and the interval is that of `log_ratio` ± `margin`. For a decrease the signs
    are reversed, so that the interval too says how much lower the value is.
    """
    sign = math.copysign(1, log_ratio)
    ends = abs(log_ratio) + np.array([0, -margin, margin])
    size, low, high = map(percent, sign * np.expm1(sign * ends))
    return f"{size} {'higher' if log_ratio > 0 else 'lower'}", f"95% CI {low} to {high}"


def span(values: Iterable[float]) -> str:
    """Format the range of some values, as in "80 to 120". If all are equal, return that value alone."""
    low, *others = sorted(set(values))
    return f"{low:g} to {others[-1]:g}" if others else f"{low:g}"


def shortened(text: str, width: int) -> str:
    """Shorten a text by cutting out its middle, because similar names tend to differ at one end."""
    return text if len(text) <= width else f"{text[: width // 2]}…{text[len(text) - (width - 1) // 2 :]}"


def without_folders(text: str, paths: Iterable[str]) -> str:
    """Remove the folders from the paths in a text, for a page that may be shared. `paths` are some that may occur."""
    folders = {str(folder) for path in paths for folder in PurePath(path).parents if folder.name}
    for folder in sorted(folders, key=len, reverse=True):  # these may have spaces in their names
        text = text.replace(f"{folder}/", "")
    return re.sub(r"(?<![\w/])/(?:[^\s/]+/)+", "", text)
