"""Decide who needs a score that only one group has, and recognise such a score among columns with missing values."""

from collections import Counter
from collections.abc import Collection, Mapping

from hcica_nipype.design.transforms import Only
from hcica_nipype.design.words import level_key, quoted

Texts = Mapping[str, Mapping[str, str]]
"""The text in each column of a formula, by column and then by the label of a subject or visit that has a value."""

_NEARLY_ALL = 0.8
_FEWEST_SCORES = 3


def members(only: Only, texts: Texts) -> set[str]:
    """Return the labels of the subjects or visits in the group that has a score."""
    return {label for label, text in texts[only.factor].items() if level_key(text) == level_key(only.level)}


def group_with(column: str, texts: Texts) -> Only | None:
    """Return the group that has nearly all of a column's values while nearly everyone else lacks one, if any does."""
    having = texts[column].keys()
    for factor, levels in texts.items():
        counts = Counter(level for label, level in levels.items() if label in having)
        for level, count in counts.most_common(1):
            others = [label for label, other in levels.items() if other != level]
            is_mostly_here = count >= max(_FEWEST_SCORES, _NEARLY_ALL * len(having))
            if is_mostly_here and _mostly_lack(others, having):
                return Only(factor, level)
    return None


def _mostly_lack(labels: Collection[str], having: Collection[str]) -> bool:
    """Return whether there are several `labels`, and nearly all of them are not among those `having` a value."""
    return len(labels) > 1 and sum(label not in having for label in labels) >= _NEARLY_ALL * len(labels)


def score_advice(column: str, only: Only) -> str:
    """Return the sentence that says how to model a column as the score of one group."""
    level = only.level if only.level.isalnum() else f"`{only.level}`"
    written = Only(quoted(only.factor), level).label(quoted(column))
    return f"If it is a score of one group, write {written} in its place, which keeps the other groups."
