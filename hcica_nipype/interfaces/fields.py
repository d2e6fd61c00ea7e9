"""Traits that several interfaces share."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from nipype.interfaces.base import File, TraitedSpec, isdefined, traits

from hcica_nipype.files import absolute
from hcica_nipype.options import Option, options_of
from hcica_nipype.spaces.name_tables import names_files

Spec = TypeVar("Spec", bound=type[TraitedSpec])


class GivenFile(File):
    """A file whose path is made absolute. Nipype's own ``resolve`` follows links, and so loses the file's name."""

    def validate(self, objekt: Any, name: str, value: Any, return_pathlike: bool = False) -> Any:
        path = absolute(super().validate(objekt, name, value))
        return path if return_pathlike else str(path)


def needed_file(desc: str) -> Any:
    return GivenFile(exists=True, mandatory=True, desc=desc)


def optional_file(desc: str) -> Any:
    return GivenFile(exists=True, desc=desc)


def made_file(desc: str) -> Any:
    return File(exists=True, desc=desc)


def made_files(desc: str) -> Any:
    return traits.List(File(exists=True), desc=desc)


def _trait(default: Any, declared: Option) -> Any:
    about = {"usedefault": True, "desc": declared.help}
    if declared.choices:
        return traits.Enum(default, list(declared.choices), **about)
    if declared.kind is dict:
        return traits.Dict(traits.Str, traits.Str, desc=declared.help)
    if declared.low is None:
        return {bool: traits.Bool, str: traits.Str}[declared.kind](default, **about)
    limits = {
        "low": declared.low,
        "high": declared.high,
        "exclude_low": declared.exclusive,
        "exclude_high": declared.exclusive,
    }
    if declared.word:
        return traits.Union(
            traits.Enum(declared.word), traits.Range(**limits), default_value=default, **about
        )
    return traits.Range(value=default, **limits, **about)


def setting(group: type, name: str, *, default: Any = None, desc: str | None = None) -> Any:
    """The trait of one setting, with its declared limits. Its default and help are the declared ones unless given."""
    usual, declared = next((usual, declared) for own, usual, declared in options_of(group) if own == name)
    return _trait(usual if default is None else default, replace(declared, help=desc or declared.help))


def with_settings(group: type) -> Callable[[Spec], Spec]:
    """Give a class of inputs a trait for every setting of a group."""

    def add_traits(spec: Spec) -> Spec:
        for name, default, declared in options_of(group):
            spec.add_class_trait(name, _trait(default, declared))
        return spec

    return add_traits


def given(value: Any, default: Any = None) -> Any:
    return value if isdefined(value) else default


def paths_in(value: Any) -> list[Path]:
    """Of an input that names files, if it is given. A MapNode hashes its inputs as lists, one level deeper."""
    if isinstance(value, list):
        return [path for item in value for path in paths_in(item)]
    return [Path(value)] if given(value) else []


def names_tables(value: Any) -> list[Path]:
    """The tables of names beside the maps or atlases that an input names."""
    return [table for path in paths_in(value) for table in names_files(path)]
