"""How a setting is declared: once, with its default, its limits and its help.

The settings' checks, the command's flags and the interfaces' traits are all made from these declarations.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar

from hcica_nipype.errors import InputError

Group = TypeVar("Group")

_TEXT = (str, os.PathLike)
_DEMANDS = {
    bool: "True or False",
    str: "text",
    Path: "a file's path",
    tuple: "text, or a list of texts",
    dict: "a dict of texts by name",
}


@dataclass(frozen=True, kw_only=True)
class Option:
    """All that is known of a setting but its name and its default."""

    help: str
    kind: type
    """Of the value: bool, int, float, str or Path; tuple for several labels; dict for texts by name."""
    choices: tuple[Any, ...] = ()
    low: float | None = None
    high: float | None = None
    exclusive: bool = False
    """Whether `low` and `high` are themselves refused."""
    word: str | None = None
    """A word that may stand in place of a number."""
    has_words: bool = False
    """Whether one text may hold several items, with spaces between them."""
    unit: str = ""
    metavar: str | None = None
    flags: tuple[str, ...] = ()
    """The command's flags, where they are not the setting's name."""

    def demand(self) -> str:
        """What a value must be, in words."""
        if self.choices:
            return f"{'any' if self.kind is tuple else 'one'} of {', '.join(map(str, self.choices))}"
        if self.kind in _DEMANDS:
            return _DEMANDS[self.kind]
        if self.exclusive:
            span = f"between {self.low:g} and {self.high:g}"
        elif self.high is not None:
            span = f"from {self.low:g} to {self.high:g}"
        else:
            span = f"from {self.low:g} up" if self.kind is int else f"at least {self.low:g}"
        number = f"a whole number {span}" if self.kind is int else f"{span} {self.unit}".strip()
        return f"{self.word} or {number}" if self.word else number

    def tidied(self, value: Any) -> Any:
        """Return a value in its usual form. One item stands for a list of it, and never for its characters."""
        if self.kind is tuple:
            if value is None or (isinstance(value, str) and not value):
                return ()
            if isinstance(value, str) and self.has_words:
                return tuple(value.split())
            is_list = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
            return tuple(_native(item) for item in (value if is_list else [value]))
        value = _native(value)
        return bool(value) if self.kind is bool and isinstance(value, int) and value in (0, 1) else value

    def allows(self, value: Any) -> bool:
        """Tell whether a `tidied` value has the right type, and lies within the limits."""
        if self.choices:
            items = value if self.kind is tuple else [value]
            return all(isinstance(item, str | Real) and item in self.choices for item in items)
        if self.kind is tuple:
            return all(isinstance(item, _TEXT) or type(item) is int for item in value)
        if self.kind is dict:
            return isinstance(value, Mapping) and all(
                isinstance(text, str) for text in (*value, *value.values())
            )
        if self.kind in (bool, str, Path):
            return isinstance(value, bool if self.kind is bool else _TEXT)
        if isinstance(value, str) and value == self.word:
            return True
        if isinstance(value, bool) or not isinstance(value, Integral if self.kind is int else Real):
            return False
        assert self.low is not None  # every number is declared with its limits
        high = float("inf") if self.high is None else self.high
        return self.low < float(value) < high if self.exclusive else self.low <= float(value) <= high


def _native(value: Any) -> Any:
    """Turn one of NumPy's scalars into Python's."""
    return value.item() if getattr(value, "shape", None) == () else value


def option(default: Any, help: str, **details: Any) -> Any:
    """A field of a group of settings. `details` are those of `Option`; `kind` is by default the default's."""
    details.setdefault("kind", type(default))
    metadata = {"option": Option(help=help, **details)}
    if isinstance(default, dict):
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


def _default(declared: Field) -> Any:
    return declared.default if declared.default_factory is MISSING else declared.default_factory()


def options_of(group: Any) -> Iterator[tuple[str, Any, Option]]:
    """The name, the default and the declaration of each setting of a group."""
    for declared in fields(group):
        yield declared.name, _default(declared), declared.metadata["option"]


def flags_of(name: str, declared: Option) -> tuple[str, ...]:
    return declared.flags or (f"--{name.replace('_', '-')}",)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A group of settings, whose fields are declared with `option`. A wrong type or value is refused at once."""

    def __post_init__(self) -> None:
        problems = []
        for name, default, declared in options_of(self):
            value = declared.tidied(getattr(self, name))
            object.__setattr__(self, name, value)
            left_open = value is None and default is None
            if not (left_open or declared.allows(value)):
                problems.append(f"{name} is {value!r}. It must be {declared.demand()}.")
        if problems:
            raise InputError(*problems)


def settings_from(source: object, group: type[Group]) -> Group:
    """Make a group of settings from anything with attributes of the same names."""
    return group(**{name: getattr(source, name) for name, _, _ in options_of(group)})
