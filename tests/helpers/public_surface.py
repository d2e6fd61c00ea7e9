"""Describe all that users can depend on, as JSON. It works on any version of the package.

    PYTHONPATH=SOURCE python tests/helpers/public_surface.py OUTPUT_FOLDER > tests/data/release-VERSION.json

SOURCE holds that version, and OUTPUT_FOLDER is what it wrote for the fixture `full`.
"""

import argparse
import dataclasses
import importlib.util
import inspect
import json
import pkgutil
import re
import sys
from pathlib import Path
from typing import get_type_hints
from unittest import mock

import numpy as np
from nipype.interfaces.base import BaseInterface, isdefined

import hcica_nipype
from hcica_nipype import HCICA, Fitting, Questions, interfaces
from hcica_nipype.cli import main, simulate
from hcica_nipype.simulate import SimulatedStudy
from hcica_nipype.workflows import init_hcica_wf, init_study_wf, run_workflow

MODULES = (
    "hcica_nipype",
    "hcica_nipype.interfaces",
    "hcica_nipype.workflows",
    "hcica_nipype.simulate",
    "hcica_nipype.plotting",
)


def exports():
    """Every public object, by its full name."""
    modules = map(importlib.import_module, filter(importlib.util.find_spec, MODULES))
    return {
        f"{module.__name__}.{name}": getattr(module, name) for module in modules for name in module.__all__
    }


def own_methods(cls):
    """The public methods that this package defines."""
    return {
        name: method
        for name, method in inspect.getmembers(cls, inspect.isroutine)
        if not name.startswith("_") and (getattr(method, "__module__", None) or "").startswith("hcica_nipype")
    }


def _arguments(function):
    described = {}
    for position, one in enumerate(inspect.signature(function).parameters.values()):
        required = one.default is one.empty and one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)
        described[one.name] = {
            "kind": one.kind.name,
            "default": "required" if required else repr(one.default),
        }
        if one.kind is not one.KEYWORD_ONLY:
            described[one.name]["position"] = position
    return described


def _field_default(field):
    if field.default_factory is not dataclasses.MISSING:
        return repr(field.default_factory())
    return "required" if field.default is dataclasses.MISSING else repr(field.default)


def _export(value):
    if not inspect.isclass(value):
        return {"arguments": _arguments(value)}
    if issubclass(value, BaseInterface):
        return {"interface": f"{value.__module__}.{value.__name__}"}
    described = {
        "methods": {name: {"arguments": _arguments(one)} for name, one in own_methods(value).items()}
    }
    if inspect.isfunction(value.__init__):
        described["arguments"] = _arguments(value)
    if dataclasses.is_dataclass(value):
        described["fields"] = {field.name: _field_default(field) for field in dataclasses.fields(value)}
    if issubclass(value, Exception):
        described["bases"] = [base.__name__ for base in value.__mro__]
    return described


def _input(inputs, name):
    value = getattr(inputs, name)
    trait = inputs.trait(name)
    described = {
        "default": "required" if trait.mandatory else repr(value) if isdefined(value) else "undefined"
    }
    if isinstance(choices := getattr(trait.handler, "values", None), tuple):
        described["choices"] = sorted(choices)
    return described


def _interfaces():
    described = {}
    for found in pkgutil.iter_modules(interfaces.__path__, "hcica_nipype.interfaces."):
        for name, cls in inspect.getmembers(importlib.import_module(found.name), inspect.isclass):
            if issubclass(cls, BaseInterface) and cls.__module__ == found.name:
                inputs = cls().inputs
                described[f"{found.name}.{name}"] = {
                    "arguments": {trait: _input(inputs, trait) for trait in inputs.copyable_trait_names()},
                    "outputs": sorted(cls.output_spec().copyable_trait_names()) if cls.output_spec else [],
                }
    return described


def _workflows(study_folder):
    settings = {
        "fitting": Fitting(stability=True),
        "questions": Questions(permutations=9, template=study_folder / "truth/population.nii.gz"),
    }
    analysis = init_hcica_wf(subjects=["01", "02"], **settings)
    study = init_study_wf(
        source=study_folder, output_dir=study_folder.with_name("unused"), formula="group", **settings
    )
    return {
        f"{workflow.name}.{name}": sorted(workflow.get_node(name).interface._fields)
        for workflow in (analysis, study)
        for name in workflow.list_node_names()
        if name.endswith(("inputnode", "outputnode"))
    }


def parser_of(command):
    """The parser that a command's `main` builds."""
    with mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    ) as parse:
        try:
            command.main([])
        except SystemExit:
            return parse.call_args.args[0]


def _flags(command):
    described = {}
    for action in parser_of(command)._actions:
        about = {"default": "required" if action.required else repr(action.default), "nargs": action.nargs}
        if action.choices:
            about["choices"] = sorted(action.choices, key=str)
        if not action.option_strings:
            about["position"] = sum("position" in other for other in described.values())
        described |= dict.fromkeys(action.option_strings or [action.dest], about)
    return {"arguments": described}


def _public(instance):
    return sorted(name for name in vars(instance) if not name.startswith("_"))


def _table_columns(path):
    return path.read_text().partition("\n")[0].split("\t")


def _general(name):
    """Which effects get a figure depends on the results."""
    return re.sub(r"^figures/contrast-.*_network-\d+", "figures/contrast-NAME_network-NUMBER", name)


def describe_code(study_folder):
    """`study_folder` is a simulated study."""
    return {
        "exports": {name: _export(value) for name, value in exports().items()},
        "interfaces": _interfaces(),
        "workflows": _workflows(study_folder),
        "run_summary": sorted(inspect.signature(get_type_hints(run_workflow)["return"]).parameters),
        "commands": {"hcica": _flags(main), "hcica-simulate": _flags(simulate)},
    }


def describe_run(output):
    """The files, with each table's columns; and the attributes and results of the estimator that opens the fit."""
    names = [path.relative_to(output).as_posix() for path in sorted(output.rglob("*")) if path.is_file()]
    fitted = HCICA.load(output / "group/fit.npz")
    with np.load(output / "group/fit.npz") as stored:
        keys = sorted(stored)
    return {
        "files": {
            _general(name): _table_columns(output / name) if name.endswith(".tsv") else []
            for name in names
            if not re.match(r"\.|sub-0[2-9]", name)
        },
        "stored": keys,
        "attributes": {
            "HCICA": _public(fitted),
            "SimulatedStudy": _public(SimulatedStudy()),
            "InputError": _public(hcica_nipype.InputError()),
        },
        "test": sorted(fitted.test("score", permutations=1)),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1]).resolve()
    print(f"Describing {hcica_nipype.__file__}", file=sys.stderr)
    surface = {"code": describe_code(folder.with_name("study")), "run": describe_run(folder)}
    print(json.dumps(surface, indent=1, sort_keys=True))
