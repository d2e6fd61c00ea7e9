"""Define and parse the command's options. Nothing heavy is imported here, so that --help is fast."""

import argparse
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from hcica_nipype import __version__
from hcica_nipype.errors import InputError
from hcica_nipype.options import Option, flags_of, options_of
from hcica_nipype.settings import Cleaning, Fitting, Questions, Selection

Group = TypeVar("Group")

_MEGABYTES = {"K": 1e-3, "": 1, "M": 1, "G": 1e3, "T": 1e6}  # fMRIPrep's units
_SWITCH: dict[str, Any] = {"nargs": 0, "default": False}


class _Store(argparse.Action):
    """Store an option's value, and add its destination to the namespace's set `typed`.

    argparse would let the last of two values win in silence. Here lists and the terms of --adjust-for accumulate.
    For any other option the last value still wins, as scripts rely on, and the namespace's `notices` say so.
    """

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        earlier = getattr(namespace, self.dest)
        if self.nargs == 0:
            value = flag not in ("--no-report", "--no-stability")
        if isinstance(earlier, list):
            value = earlier + (value if self.nargs else [value])
        elif self.dest in namespace.typed and value != earlier and self.dest == "adjust_for":
            value = " + ".join(filter(None, (earlier, value)))
        elif self.dest in namespace.typed and value != earlier:
            notice = f"{flag} is given twice, but takes one value: {value} is used, and {earlier} is not."
            namespace.notices = [*namespace.notices, notice]
        setattr(namespace, self.dest, value)
        if flag:
            namespace.typed = namespace.typed | {self.dest}


class _Positional(argparse.Action):
    """Store INPUT or the level, and do not require --formula of a stored fit or at the participant level.

    `const` is the action of --formula. argparse looks for missing options only after it has read all arguments.
    """

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        setattr(namespace, self.dest, value)
        source = namespace.source
        is_fit = source.suffix.lower() == ".npz" or os.path.lexists(source / "group/fit.npz")
        self.const.required = not (is_fit or namespace.level == "participant")


def _positive_int(text: str) -> int:
    """Parse a whole number above 0."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _megabytes(text: str) -> int:
    """Parse an amount of memory, such as 8000, 8000MB or 8G, into megabytes."""
    amount = re.fullmatch(r"([0-9]{1,15})([KMGT]?)(?:I?B)?", text.upper())
    if not amount or not (megabytes := round(int(amount[1]) * _MEGABYTES[amount[2]])):
        raise argparse.ArgumentTypeError(f"{text!r} is not an amount of memory, such as 8000 (MB) or 8G")
    return megabytes


def _number_or_word(declared: Option) -> Callable[[str], Any]:
    """Return a parser for a setting that takes a number or a word, such as "auto"."""

    def read(text: str) -> Any:
        if text == declared.word:
            return text
        try:
            return declared.kind(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not {declared.requirement()}") from None

    return read


def _arguments(name: str, default: Any, declared: Option) -> dict[str, Any]:
    """Return the keywords of argparse's ``add_argument`` for one setting."""
    if name == "stability":  # its default depends on --no-report, so `settings_of` fills it in
        return {"nargs": 0, "help": f"{declared.help} (default: on, unless --no-report)"}
    if declared.kind is bool:
        return _SWITCH | {"help": declared.help}
    shown = {"metavar": declared.metavar, "help": declared.help}
    if declared.kind in (tuple, dict):
        return shown | {"nargs": "+" if declared.kind is tuple else None, "default": []}
    if default is not None:
        shown["help"] = f"{declared.help} (default: {default})"
    read = _number_or_word(declared) if declared.word else declared.kind
    return shown | {"type": read, "choices": declared.choices or None, "default": default}


def _add_settings(section: Any, group: type) -> None:
    """Add a flag for each setting of a `group` to a `section` of the help."""
    for name, default, declared in options_of(group):
        flags = flags_of(name, declared) + (("--no-stability",) if name == "stability" else ())
        section.add_argument(*flags, dest=name, **_arguments(name, default, declared))


def _add_execution_options(group: Any) -> None:
    """Add the options that say where and how the workflow runs."""
    group.add_argument(
        "-w",
        "--work-dir",
        type=Path,
        metavar="DIR",
        help="the folder for intermediate files, which later runs reuse (default: OUTPUT_work)",
    )
    group.add_argument(
        "--nprocs",
        "--n_cpus",
        "--n-cpus",
        type=_positive_int,
        metavar="N",
        help="the number of threads that all stages may use together (default: the job's or machine's CPUs)",
    )
    group.add_argument(
        "--omp-nthreads",
        type=_positive_int,
        metavar="N",
        help="the number of threads that one stage may use (default: up to 8)",
    )
    group.add_argument(
        "--mem-mb",
        "--mem_mb",
        "--mem",
        type=_megabytes,
        metavar="MB",
        help="the memory that all stages may use together, such as 8000 or 8G (default: 90%% of the job's or "
        "machine's)",
    )
    plugin = group.add_mutually_exclusive_group()
    plugin.add_argument(
        "--plugin",
        metavar="NAME",
        help="how Nipype runs the stages: MultiProc (the default), Linear, SLURM or SLURMGraph",
    )
    plugin.add_argument(
        "--use-plugin",
        type=Path,
        metavar="FILE",
        help="a YAML file that sets Nipype's plugin and plugin_args",
    )
    group.add_argument("--write-graph", **_SWITCH, help="write the workflow's graph into the work folder")
    group.add_argument("--write-prov", **_SWITCH, help="add Nipype's W3C PROV record to logs/")
    group.add_argument("--dry-run", **_SWITCH, help="check the inputs, show the plan, and stop")
    group.add_argument(
        "--no-report", dest="report", nargs=0, default=True, help="do not write report.html and its figures"
    )
    skips = "--skip-bids-validation", "--skip_bids_validation", "--skip_bids_validator"
    group.add_argument(*skips, **_SWITCH, help="accepted as in other BIDS apps; no validator is ever run")


def build_parser() -> argparse.ArgumentParser:
    """Create the parser of the ``hcica`` command."""
    parser = argparse.ArgumentParser(
        prog="hcica",
        usage='hcica INPUT OUTPUT group --formula "group + age" [options]\n'
        "       hcica INPUT OUTPUT participant [options]",
        description="Find where brain networks differ with covariates, by hierarchical covariate ICA.",
        allow_abbrev=False,  # a new option could make an abbreviation in a user's script ambiguous
    )
    parser.register("action", None, _Store)  # the action of every argument that names no other
    parser.set_defaults(typed=set(), notices=[])
    formula = parser.add_argument(
        "--formula",
        required=True,
        help='the covariates to model, such as "group * age + sex"; give "1" to find networks without covariates',
    )
    parser.add_argument(
        "source",
        action=_Positional,
        const=formula,
        type=Path,
        metavar="INPUT",
        help="an fMRIPrep or XCP-D folder, a study table that lists the runs, or the participant level's OUTPUT; or an "
        "earlier output folder or its fit.npz, which needs no --formula",
    )
    parser.add_argument("output_dir", type=Path, metavar="OUTPUT", help="the folder for the results")
    parser.add_argument(
        "level",
        action=_Positional,
        const=formula,
        choices=["participant", "group"],
        help="group runs the analysis; participant only reduces each subject, and needs no --formula",
    )
    parser.add_argument("--version", action="version", version=f"hcica-nipype {__version__}")
    _add_settings(parser.add_argument_group("subjects and runs"), Selection)
    _add_settings(parser.add_argument_group("cleaning"), Cleaning)
    _add_settings(parser.add_argument_group("the model"), Fitting)
    _add_settings(
        parser.add_argument_group("contrasts and tests (changing these does not refit the model)"), Questions
    )
    _add_execution_options(parser.add_argument_group("running"))
    return parser


def _by_name(flag: str, entries: list[str]) -> dict[str, str]:
    """Parse the NAME=TEXT `entries` of a repeated `flag` into a dict."""
    named: dict[str, str] = {}
    for entry in entries:
        name, _, text = (part.strip() for part in entry.partition("="))
        if not text or name in named:
            raise InputError(f"{flag} {entry}: write it as NAME=TEXT, and use each name only once.")
        named[name] = text
    return named


def settings_of(options: argparse.Namespace, group: type[Group]) -> Group:
    """Create a `group` of settings, such as `Fitting`, from the parsed options."""
    values = {}
    for name, _, declared in options_of(group):
        value = getattr(options, name)
        if name == "stability" and value is None:
            value = options.report
        if declared.kind is dict:
            value = _by_name(declared.flags[0], value)
        values[name] = value
    try:
        return group(**values)
    except InputError as error:
        # Each message begins with a setting's name. Users of the command know the setting by its flag.
        flags = {name: flags_of(name, declared)[0] for name, _, declared in options_of(group)}
        parts = (problem.partition(" ") for problem in error.problems)
        raise InputError(*(f"{flags.get(name, name)} {rest}" for name, _, rest in parts)) from None
