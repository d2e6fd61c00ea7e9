"""Provide helpers that declare and read the input and output traits of the Nipype interfaces."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from nipype.interfaces.base import File, TraitedSpec, isdefined, traits

from hcica_nipype.files import absolute
from hcica_nipype.interfaces.base import StageInputSpec
from hcica_nipype.options import Option, options_of
from hcica_nipype.settings import Questions
from hcica_nipype.spaces.name_tables import names_files
from hcica_nipype.spaces.space import Anatomy

Spec = TypeVar("Spec", bound=type[TraitedSpec])


class GivenFile(File):
    """This trait holds an input file, and makes its path absolute without following symbolic links.

    Nipype's ``resolve`` option follows links, which loses the file's BIDS name in a DataLad dataset.
    """

    def validate(self, objekt: Any, name: str, value: Any, return_pathlike: bool = False) -> Any:
        path = absolute(super().validate(objekt, name, value))
        return path if return_pathlike else str(path)


def needed_file(desc: str) -> Any:
    """Declare a mandatory input file, which must exist."""
    return GivenFile(exists=True, mandatory=True, desc=desc)


def optional_file(desc: str) -> Any:
    """Declare an optional input file, which must exist if it is given."""
    return GivenFile(exists=True, desc=desc)


def made_file(desc: str) -> Any:
    """Declare an output file."""
    return File(exists=True, desc=desc)


def made_files(desc: str) -> Any:
    """Declare a list of output files."""
    return traits.List(File(exists=True), desc=desc)


def _trait(default: Any, declared: Option) -> Any:
    """Build the Nipype trait for a declared option, with its default, help text, and choices or limits."""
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
    """Return the trait for the setting `name` of a settings class, such as `Fitting`, with that setting's limits.

    `default` and `desc` replace the setting's default and help text if they are given.
    """
    _, usual, declared = next(option for option in options_of(group) if option[0] == name)
    return _trait(usual if default is None else default, replace(declared, help=desc or declared.help))


def with_settings(group: type) -> Callable[[Spec], Spec]:
    """Return a class decorator that adds a trait for every setting of `group` to a class of inputs."""

    def add_traits(spec: Spec) -> Spec:
        for name, default, declared in options_of(group):
            spec.add_class_trait(name, _trait(default, declared))
        return spec

    return add_traits


def given(value: Any, default: Any = None) -> Any:
    """Return the value of an input trait, or `default` if the input was left undefined."""
    return value if isdefined(value) else default


def paths_in(value: Any) -> list[Path]:
    """Return the paths in a file input as a flat list, which is empty if the input is undefined.

    Lists may be nested, because a MapNode wraps its inputs in another list when it hashes them.
    """
    if isinstance(value, list):
        return [path for item in value for path in paths_in(item)]
    return [Path(value)] if given(value) else []


def names_tables(value: Any) -> list[Path]:
    """Return the tables of network or region names that lie beside the map or atlas files of an input."""
    return [table for path in paths_in(value) for table in names_files(path)]


class FitInputs(StageInputSpec):
    """These are the inputs of a stage that works on a stored fit."""

    fit_file = needed_file("the stored fit, from EMFit or HCICA.save")


class ContrastInputs(FitInputs):
    """These are the inputs of a stage that tests a stored fit."""

    contrasts = setting(
        Questions, "contrasts", desc='further contrasts by name, such as {"decade": "10 * age"}'
    )


class AnatomyInputs(StageInputSpec):
    """These inputs say where vertices and parcels lie in the brain."""

    surface_files = traits.List(
        GivenFile(exists=True), desc="the left and the right surface mesh, for surface data"
    )
    atlas_file = optional_file("the atlas on which results are drawn, for parcel data")

    def _files_found(self) -> list[Path]:
        return names_tables(self.atlas_file)

    def _anatomy(self, name: str | None) -> Anatomy:
        return Anatomy(tuple(given(self.surface_files, ())), given(self.atlas_file), name)
