"""How a setting is declared: once, with its default, its limits and its help.

The settings' checks, the command's flags and the interfaces' traits are all made from these declarations.
"""

from collections.abc import Iterator
from dataclasses import MISSING, Field, dataclass, field, fields
from numbers import Integral, Real
from typing import Any, TypeVar

from hcica_nipype.errors import InputError

Group = TypeVar("Group")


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
    unit: str = ""
    metavar: str | None = None
    flags: tuple[str, ...] = ()
    """The command's flags, where they are not the setting's name."""

    def demand(self) -> str:
        """What a value must be, in words."""
        if self.choices:
            return f"one of {', '.join(map(str, self.choices))}"
        if self.exclusive:
            span = f"between {self.low:g} and {self.high:g}"
        elif self.high is not None:
            span = f"from {self.low:g} to {self.high:g}"
        else:
            span = f"from {self.low:g} up" if self.kind is int else f"at least {self.low:g}"
        number = f"a whole number {span}" if self.kind is int else f"{span} {self.unit}".strip()
        return f"{self.word} or {number}" if self.word else number

    def allows(self, value: Any) -> bool:
        if self.choices:
            return value in self.choices
        if self.low is None or (isinstance(value, str) and value == self.word):
            return True
        if not isinstance(value, Integral if self.kind is int else Real):
            return False
        high = float("inf") if self.high is None else self.high
        return self.low < float(value) < high if self.exclusive else self.low <= float(value) <= high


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
    """A group of settings, whose fields are declared with `option`. Values beyond the limits are refused."""

    def __post_init__(self) -> None:
        problems = []
        for name, default, declared in options_of(self):
            value = getattr(self, name)
            left_open = value is None and default is None
            if not (left_open or declared.allows(value)):
                flag = flags_of(name, declared)[0]
                problems.append(f"{name} ({flag}) is {value!r}. It must be {declared.demand()}.")
        if problems:
            raise InputError(*problems)


def settings_from(source: object, group: type[Group]) -> Group:
    """A group of settings from anything with attributes of the same names. NumPy's scalars become Python's."""
    values = {name: getattr(source, name) for name, _, _ in options_of(group)}
    return group(
        **{name: value.item() if hasattr(value, "item") else value for name, value in values.items()}
    )
