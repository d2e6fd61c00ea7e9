"""Notices and warnings about an analysis, and the rewording of messages for Python users.

All messages are written with the command's flags, such as ``--n-components 20``. In Python they are reworded to name
the parameter, as in ``n_components=20``.
"""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from hcica_nipype.errors import HCICAWarning, InputError
from hcica_nipype.options import flags_of, options_of
from hcica_nipype.settings import Cleaning, Fitting, Questions, Selection


@dataclass(frozen=True)
class Message:
    """A notice or a warning. The command prints it, the report shows it, and the estimator raises it."""

    code: str
    """The topic of the message. `HCICAWarning` lists the topics."""
    severity: Literal["notice", "warning"]
    """A notice says what was done with the input. A warning is a condition under which the tests may mislead."""
    text: str
    """The text as the command prints it, which names options by their flags."""


_SETTINGS_BY_FLAG = {
    flag: (name, declared)
    for group in (Selection, Cleaning, Fitting, Questions)
    for name, _, declared in options_of(group)
    for flag in flags_of(name, declared)
}
# A flag that is not part of a path (group 1), and the word after it, which may be its value (group 2).
_FLAG = re.compile(r"(?<![^\s(])(--[a-z]+(?:-[a-z]+)*)(?![\w/-]|\.\w)(?: ([\w=-]+(?:\.\w+)*))?")
# Words that our messages give as values of a flag. Any other word after a flag continues the sentence.
_EXAMPLE_VALUE = re.compile(r"mean_fd|[0-9.]+|N|sub-.*|\w+=\w+")

_WITHOUT_SELECTION = (
    (r",? with --exclude(?: sub-[^\s,]*[^\s,.])?(?: \(or its files' names\))?| \(--exclude\)", ""),
    (r"Leave it out, or choose other runs with --space", "Leave it out"),
    (r" with --(session|space|task)\b| with --filter \w+=VALUE", ""),
    (r"pass --drop-missing to ", ""),
    (r"write n/a, and give --drop-missing", "leave those subjects out"),
    (r"with --adjust-for mean_fd", "in adjust_for"),
)
"""Patterns and their replacements. The estimator has no options that select runs, so advice to use one is reworded."""
_ESTIMATOR_NAMES = {"random_seed": "random_state", "test": "statistic"}


def _as_parameter(match: re.Match[str], estimator: bool) -> str:
    """Rewrite one match of `_FLAG` as a Python parameter, with its value if the message gave one."""
    flag, next_word = match.groups()
    if flag not in _SETTINGS_BY_FLAG:  # a flag of another program, such as fMRIPrep
        return match[0]
    name, declared = _SETTINGS_BY_FLAG[flag]
    if estimator:
        name = _ESTIMATOR_NAMES.get(name, name)
    after_flag = match[0].removeprefix(flag)
    if declared.kind is bool:
        return f"{name}=True{after_flag}"
    if next_word in (*declared.choices, declared.word or "none"):
        return f'{name}="{next_word}"'
    if not next_word or not _EXAMPLE_VALUE.fullmatch(next_word):
        return name + after_flag
    if declared.kind in (int, float):
        return f"{name}={next_word}"
    return f'{name}="{next_word}"'


def in_python(text: str, *, estimator: bool = False) -> str:
    """Reword a message so that it names Python's parameters, and not the command's flags.

    With `estimator`, the message is for users of `HCICA`, which lacks some options and has other names for two.
    """
    if estimator:
        for pattern, replacement in _WITHOUT_SELECTION:
            text = re.sub(pattern, replacement, text)
        if text.startswith("covariates"):  # a DataFrame has rows where a file has lines
            text = re.sub(r"\bline(s?) (?=[0-9])", r"row\1 ", text)
    # This is the only flag that messages show with two values.
    text = text.replace("--surfaces LEFT RIGHT", "surfaces=[LEFT, RIGHT]")
    return _FLAG.sub(lambda match: _as_parameter(match, estimator), text)


@contextmanager
def python_wording(*, estimator: bool = False) -> Iterator[None]:
    """Apply `in_python` to any `InputError` raised in the ``with`` block, or in the function that this decorates."""
    try:
        yield
    except InputError as error:
        error.problems = [in_python(problem, estimator=estimator) for problem in error.problems]
        error.args = tuple(error.problems)
        raise


def raise_warnings(messages: Iterable[Message], stacklevel: int) -> None:
    """Raise each message as an `HCICAWarning`, worded for the estimator.

    `stacklevel` says which line the warning points to. It counts from the caller, as in `warnings.warn`.
    """
    for message in messages:
        warning = HCICAWarning(in_python(message.text, estimator=True), message.code, message.severity)
        warnings.warn(warning, stacklevel=stacklevel + 1)
