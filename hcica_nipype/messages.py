"""What the user is told of an analysis that did run, and how the command's wording is put for Python."""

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
    """The command prints it, the report shows it, and the estimator raises it as an `HCICAWarning`."""

    code: str
    """What it is about, as listed in `HCICAWarning`."""
    severity: Literal["notice", "warning"]
    """A notice says what was done with the input. A warning is a condition under which the tests may mislead."""
    text: str
    """As the command says it, with its flags."""


_SETTINGS = {
    flag: (name, declared)
    for group in (Selection, Cleaning, Fitting, Questions)
    for name, _, declared in options_of(group)
    for flag in flags_of(name, declared)
}
_FLAG = re.compile(r"(?<![^\s(])(--[a-z]+(?:-[a-z]+)*)(?![\w/-]|\.\w)(?: ([\w=-]+(?:\.\w+)*))?")
_EXAMPLES = re.compile(r"mean_fd|[0-9.]+|N|sub-.*|\w+=\w+")

_WITHOUT_SELECTION = (
    (r",? with --exclude(?: sub-[^\s,]*[^\s,.])?(?: \(or its files' names\))?| \(--exclude\)", ""),
    (r"Leave it out, or choose other runs with --space", "Leave it out"),
    (r" with --session| with --filter \w+=VALUE", ""),
    (r"pass --drop-missing to ", ""),
    (r"write n/a, and give --drop-missing", "leave those subjects out"),
    (r"with --adjust-for mean_fd", "in adjust_for"),
)
"""The estimator has no options that choose runs. Its caller leaves them out of the input instead."""
_ESTIMATOR_NAMES = {"random_seed": "random_state", "test": "statistic"}


def in_python(text: str, *, estimator: bool = False) -> str:
    """Reword a message so that it names Python's parameters, and not the command's flags."""
    if estimator:
        for pattern, replacement in _WITHOUT_SELECTION:
            text = re.sub(pattern, replacement, text)
        if text.startswith("covariates"):  # a DataFrame has rows where a file has lines
            text = re.sub(r"\bline(s?) (?=[0-9])", r"row\1 ", text)

    text = text.replace("--surfaces LEFT RIGHT", "surfaces=[LEFT, RIGHT]")

    def parameter(found: re.Match[str]) -> str:
        flag, word = found.groups()
        if flag not in _SETTINGS:  # one of another program, such as fMRIPrep
            return found[0]
        name, declared = _SETTINGS[flag]
        name = _ESTIMATOR_NAMES.get(name, name) if estimator else name
        if declared.kind is bool:
            return f"{name}=True{found[0].removeprefix(flag)}"
        if word in (*declared.choices, declared.word or "none"):
            return f'{name}="{word}"'
        if word and _EXAMPLES.fullmatch(word):
            return f"{name}={word}" if declared.kind in (int, float) else f'{name}="{word}"'
        return name + found[0].removeprefix(flag)

    return _FLAG.sub(parameter, text)


@contextmanager
def python_wording(*, estimator: bool = False) -> Iterator[None]:
    """Reword the problems of an `InputError` that is raised in the block, or in the function that this decorates."""
    try:
        yield
    except InputError as error:
        error.problems = [in_python(problem, estimator=estimator) for problem in error.problems]
        error.args = tuple(error.problems)
        raise


def raise_warnings(messages: Iterable[Message], stacklevel: int) -> None:
    """Raise each message in the estimator's wording. `stacklevel` counts from the caller, as in `warnings.warn`."""
    for message in messages:
        warning = HCICAWarning(in_python(message.text, estimator=True), message.code, message.severity)
        warnings.warn(warning, stacklevel=stacklevel + 1)
