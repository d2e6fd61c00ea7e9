"""The tools that declare a setting, with its default, its limits and its help text.

Each setting is declared once, in `settings`. Its checks, its flag in the command and its trait in the Nipype
interfaces are all made from that declaration.

This example adds an option named `damping` to the fit.

1. In `settings.py`, add a field to `FitSettings`, and describe it under *Parameters* in the docstring of `Fitting`:

       damping: float = option(0.5, "the fraction of each step that is taken", low=0.0, high=1.0, metavar="X")

   The field creates the flag and its help, the check of its limits, the input of `EMFit`, and the entries in
   `fit.npz` and the provenance. Older fits are loaded with the default, so the default should give the old behaviour.
2. In `estimator.py`, add `damping: float = Fitting.damping` to `HCICA.__init__`. Store it with `self.damping =
   damping`, and describe it in the class's docstring.
3. Read `settings.damping` in the model, which already receives `settings`. The sparse model's iterations are in
   `model/sparse/alignment.py`.
4. Run `.venv/bin/pytest tests/test_settings.py tests/test_docstrings.py`, which checks that the command, interfaces
   and estimator agree.
5. Try its flag on a small study, such as that of `hcica-simulate small --subjects 8`.
6. If the option changes results, give it a sentence in `report/templates/methods.md`.

An option of the initial ICA goes in `StartSettings`, and is read in `analysis.start`. For an option in `Selection`,
`Cleaning` or `Questions`, also give the stage that uses it an input with `fields.setting`, and pass it on in the
workflow.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import MISSING, dataclass, field, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar

from hcica_nipype.errors import InputError

Group = TypeVar("Group")

_TEXT = (str, os.PathLike)
_REQUIREMENTS = {
    bool: "True or False",
    str: "text",
    Path: "a file's path",
    tuple: "a string or a list of strings",
    dict: "a dict that maps names to strings",
}


@dataclass(frozen=True, kw_only=True)
class Option:
    """Describes the values that a setting accepts, and how the command shows it.

    The setting's name and default are not here: they belong to the dataclass field that holds this.
    """

    help: str
    kind: type
    """The type of the value: bool, int, float, str or Path. tuple is a list of labels; dict maps names to strings."""
    choices: tuple[Any, ...] = ()
    low: float | None = None
    high: float | None = None
    exclusive: bool = False
    """Whether a value equal to `low` or `high` is refused."""
    word: str | None = None
    """A word that is accepted in place of a number, such as "auto"."""
    split_on_spaces: bool = False
    """Whether one string may hold several items, separated by spaces."""
    unit: str = ""
    metavar: str | None = None
    flags: tuple[str, ...] = ()
    """The command's flags, if they differ from the setting's name."""

    def requirement(self) -> str:
        """Describe the accepted values, in words that complete the sentence "It must be ..."."""
        if self.choices:
            return f"one of {', '.join(map(str, self.choices))}"
        if self.kind in _REQUIREMENTS:
            return _REQUIREMENTS[self.kind]
        if self.exclusive:
            limits = f"between {self.low:g} and {self.high:g}"
        elif self.high is not None:
            limits = f"from {self.low:g} to {self.high:g}"
        elif self.kind is int:
            limits = f"from {self.low:g} up"
        else:
            limits = f"at least {self.low:g}"
        number = f"a whole number {limits}" if self.kind is int else f"{limits} {self.unit}".strip()
        if self.word:
            return f"{self.word} or {number}"
        return number

    def normalise(self, value: Any) -> Any:
        """Convert a value to the form in which it is stored: a tuple for a list, and Python's types for NumPy's."""
        if self.kind is tuple:
            return self._as_tuple(value)
        value = _python_scalar(value)
        if self.kind is bool and isinstance(value, int) and value in (0, 1):
            return bool(value)
        return value

    def _as_tuple(self, value: Any) -> tuple[Any, ...]:
        """Return the items of a setting that is a list. A single item is taken for a list of one."""
        if value is None or (isinstance(value, str) and not value):
            return ()
        if isinstance(value, str) and self.split_on_spaces:
            return tuple(value.split())
        # A string is iterable too, but the label "12" must not become the labels "1" and "2".
        if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
            value = [value]
        return tuple(map(_python_scalar, value))

    def allows(self, value: Any) -> bool:
        """Tell whether a value from `normalise` has the right type and lies within the limits."""
        if self.choices:
            return isinstance(value, str | Real) and value in self.choices
        if self.kind is tuple:
            return all(isinstance(item, _TEXT) or type(item) is int for item in value)
        if self.kind is dict:
            return isinstance(value, Mapping) and all(
                isinstance(text, str) for text in (*value, *value.values())
            )
        if self.kind is bool:
            return isinstance(value, bool)
        if self.kind in (str, Path):
            return isinstance(value, _TEXT)
        if isinstance(value, str) and value == self.word:
            return True
        number_type = Integral if self.kind is int else Real
        # Python counts True as the number 1.
        if isinstance(value, bool) or not isinstance(value, number_type):
            return False
        assert self.low is not None  # every number is declared with its limits
        high = float("inf") if self.high is None else self.high
        if self.exclusive:
            return self.low < float(value) < high
        return self.low <= float(value) <= high


def _python_scalar(value: Any) -> Any:
    """Convert a NumPy scalar to a Python one, and return any other value as it is."""
    # The shape is tested because importing NumPy here would slow down --help.
    if getattr(value, "shape", None) == ():
        return value.item()
    return value


def option(default: Any, help: str, **details: Any) -> Any:
    """Declare a setting, as a field of a `Settings` dataclass.

    `details` are the other fields of `Option`. If `kind` is not among them, it is the type of the `default`.
    """
    details.setdefault("kind", type(default))
    metadata = {"option": Option(help=help, **details)}
    if isinstance(default, dict):  # dataclasses refuse a mutable default
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


def options_of(group: Any) -> Iterator[tuple[str, Any, Option]]:
    """Yield the name, the default and the `Option` of each setting in a `Settings` class or instance."""
    for declared in fields(group):
        default = declared.default if declared.default_factory is MISSING else declared.default_factory()
        yield declared.name, default, declared.metadata["option"]


def flags_of(name: str, declared: Option) -> tuple[str, ...]:
    """Return the command's flags for a setting. Unless it declares others, ``n_starts`` has ``--n-starts``."""
    return declared.flags or (f"--{name.replace('_', '-')}",)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The base class of a group of settings. Creating one raises `InputError` if any field is wrong."""

    def __post_init__(self) -> None:
        problems = []
        for name, default, declared in options_of(self):
            value = declared.normalise(getattr(self, name))
            object.__setattr__(self, name, value)  # the dataclass is frozen
            is_unset = value is None and default is None
            if not (is_unset or declared.allows(value)):
                problems.append(f"{name} is {value!r}. It must be {declared.requirement()}.")
        if problems:
            raise InputError(*problems)


def settings_from(source: object, group: type[Group]) -> Group:
    """Create a `group` of settings, taking each value from the attribute of `source` that has the same name."""
    return group(**{name: getattr(source, name) for name, _, _ in options_of(group)})
