"""Traits that several interfaces share."""

from typing import Any

from nipype.interfaces.base import File, isdefined, traits

from hcica_nipype.settings import CHOICES, MAX_NETWORKS


def needed_file(desc: str) -> Any:
    return File(exists=True, mandatory=True, resolve=True, desc=desc)


def optional_file(desc: str) -> Any:
    return File(exists=True, resolve=True, desc=desc)


def made_file(desc: str) -> Any:
    return File(exists=True, desc=desc)


def made_files(desc: str) -> Any:
    return traits.List(File(exists=True), desc=desc)


def choice(name: str, desc: str) -> Any:
    """One of the setting's choices; the first is the default."""
    return traits.Enum(*CHOICES[name], usedefault=True, desc=desc)


def probability(default: float, desc: str) -> Any:
    return traits.Range(0.0, 1.0, default, exclude_low=True, exclude_high=True, usedefault=True, desc=desc)


def n_components(desc: str) -> Any:
    return traits.Union(traits.Enum("auto"), traits.Range(1, MAX_NETWORKS), usedefault=True, desc=desc)


def given(value: Any, default: Any = None) -> Any:
    return value if isdefined(value) else default
