"""The command's options. Nothing heavy is imported here, so that --help is instant."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from hcica_nipype import __version__
from hcica_nipype.errors import InputError
from hcica_nipype.options import Option, flags_of, options_of
from hcica_nipype.settings import Cleaning, Fitting, Questions, Selection

Group = TypeVar("Group")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _megabytes(text: str) -> int:
    number = text.upper().removesuffix("B")
    return 1000 * _count(number[:-1]) if number.endswith("G") else _count(number.removesuffix("M"))


def _number_or_word(declared: Option) -> Callable[[str], Any]:
    def read(text: str) -> Any:
        try:
            return text if text == declared.word else declared.kind(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not {declared.demand()}") from None

    return read


def _arguments(name: str, default: Any, declared: Option) -> dict[str, Any]:
    """What argparse needs to read one setting."""
    if name == "stability":  # the one setting whose default follows another option: see `settings_of`
        text = f"{declared.help} (default: on, unless --no-report)"
        return {"action": argparse.BooleanOptionalAction, "help": text}
    if declared.kind is bool:
        return {"action": "store_true", "help": declared.help}
    shown = {"metavar": declared.metavar, "help": declared.help}
    if declared.kind is tuple:
        return shown | {"nargs": "+", "action": "extend", "default": []}
    if declared.kind is dict:
        return shown | {"action": "append", "default": []}
    if default is not None:
        shown["help"] = f"{declared.help} (default: {default})"
    read = _number_or_word(declared) if declared.word else declared.kind
    return shown | {"type": read, "choices": declared.choices or None, "default": default}


def _add_settings(section: Any, group: type) -> None:
    for name, default, declared in options_of(group):
        section.add_argument(*flags_of(name, declared), dest=name, **_arguments(name, default, declared))


def _add_running(group: Any) -> None:
    group.add_argument("-w", "--work-dir", type=Path, metavar="DIR", help="the cache (default: OUTPUT_work)")
    group.add_argument(
        "--nprocs",
        "--n_cpus",
        "--n-cpus",
        type=_count,
        metavar="N",
        help="threads in all (default: all CPUs)",
    )
    group.add_argument(
        "--omp-nthreads", type=_count, metavar="N", help="threads of one stage (default: up to 8)"
    )
    group.add_argument(
        "--mem-mb",
        "--mem_mb",
        type=_megabytes,
        metavar="MB",
        help="memory in all (default: 90%% of the machine's)",
    )
    plugin = group.add_mutually_exclusive_group()
    plugin.add_argument(
        "--plugin", metavar="NAME", help="MultiProc (the default), Linear, SLURM or SLURMGraph"
    )
    plugin.add_argument(
        "--use-plugin", type=Path, metavar="FILE", help="a YAML file with plugin and plugin_args"
    )
    group.add_argument(
        "--write-graph", action="store_true", help="write the workflow's graph into the work folder"
    )
    group.add_argument("--write-prov", action="store_true", help="add Nipype's W3C PROV record to logs/")
    group.add_argument("--dry-run", action="store_true", help="check the inputs, show the plan, and stop")
    group.add_argument(
        "--no-report", dest="report", action="store_false", help="skip report.html and its figures"
    )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hcica",
        usage='hcica INPUT OUTPUT group --formula "group + age" [options]',
        description="Find where brain networks differ with covariates, by hierarchical covariate ICA.",
        allow_abbrev=False,  # a later option must not change what an abbreviation means
    )
    parser.add_argument(
        "source", type=Path, metavar="INPUT", help="an fMRIPrep or XCP-D folder, or a study table"
    )
    parser.add_argument("output_dir", type=Path, metavar="OUTPUT", help="the folder for the results")
    parser.add_argument("level", choices=["group"], help="the analysis level")
    parser.add_argument(
        "--formula", required=True, help='the covariates, such as "group * age + sex"; "1" for none'
    )
    parser.add_argument("--version", action="version", version=f"hcica-nipype {__version__}")
    _add_settings(parser.add_argument_group("subjects and runs"), Selection)
    _add_settings(parser.add_argument_group("cleaning"), Cleaning)
    _add_settings(parser.add_argument_group("the model"), Fitting)
    _add_settings(parser.add_argument_group("questions (none refits the model)"), Questions)
    _add_running(parser.add_argument_group("running"))
    return parser


def _named(option: str, entries: list[str]) -> dict[str, str]:
    named: dict[str, str] = {}
    for entry in entries:
        name, _, text = (part.strip() for part in entry.partition("="))
        if not text or name in named:
            raise InputError(f"{option} {entry}: give NAME=TEXT, with a name of its own.")
        named[name] = text
    return named


def settings_of(options: argparse.Namespace, group: type[Group]) -> Group:
    """One of the groups of settings, from the options of the same names."""
    values = {}
    for name, _, declared in options_of(group):
        value = getattr(options, name)
        if name == "stability" and value is None:
            value = options.report
        values[name] = _named(declared.flags[0], value) if declared.kind is dict else value
    try:
        return group(**values)
    except InputError as error:  # each problem begins with a setting's name, which is a flag here
        flags = {name: flags_of(name, declared)[0] for name, _, declared in options_of(group)}
        parts = (problem.partition(" ") for problem in error.problems)
        raise InputError(*(f"{flags.get(name, name)} {rest}" for name, _, rest in parts)) from None
