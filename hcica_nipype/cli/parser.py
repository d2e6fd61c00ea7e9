"""The command's options. Nothing heavy is imported here, so that --help is instant."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

from hcica_nipype import __version__
from hcica_nipype.errors import InputError
from hcica_nipype.settings import CHOICES, Cleaning, Fitting, Questions

Group = TypeVar("Group")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _order(text: str) -> int | str:
    return text if text == "auto" else _count(text)


def _megabytes(text: str) -> int:
    number = text.upper().removesuffix("B")
    return 1000 * _count(number[:-1]) if number.endswith("G") else _count(number.removesuffix("M"))


def _setting(group: Any, settings: type, name: str, help: str, **options: Any) -> None:
    """An option named for a field of `settings`, with that field's default and choices."""
    default = getattr(settings, name)
    options = {"type": type(default), "choices": CHOICES.get(name), **options}
    group.add_argument(
        f"--{name.replace('_', '-')}", default=default, help=f"{help} (default: {default})", **options
    )


def _add_selection(group: Any) -> None:
    many = {"nargs": "+", "action": "extend", "default": [], "metavar": "LABEL"}
    group.add_argument(
        "--covariates", type=Path, metavar="FILE", help="TSV, CSV or xlsx (default: participants.tsv)"
    )
    group.add_argument(
        "--participant-label", "--participant_label", dest="participant_labels", help="subjects", **many
    )
    group.add_argument("--task", metavar="LABEL", help="needed if there are several")
    group.add_argument("--session", dest="sessions", help="sessions to pool (default: all)", **many)
    group.add_argument(
        "--space", metavar="LABEL", help="such as MNI152NLin6Asym:res-2; needed if there are several"
    )
    group.add_argument(
        "--mask", type=Path, metavar="FILE", help="default: from the runs' masks, or from the data"
    )
    group.add_argument("--drop-missing", action="store_true", help="leave out subjects who lack a covariate")


def _add_cleaning(group: Any) -> None:
    group.add_argument(
        "--denoise",
        metavar="STRATEGY",
        help="none, or any of motion, motion6, wmcsf, acompcor, gsr and scrub[=MM] joined by + "
        "(default: motion+wmcsf for a folder, none for a table)",
    )
    group.add_argument(
        "--fwhm", type=float, metavar="MM", help="smoothing (default: 6 for a folder, 0 for a table)"
    )
    _setting(group, Cleaning, "voxel_scaling", "what each voxel is divided by")


def _add_fitting(group: Any) -> None:
    _setting(group, Fitting, "n_components", "networks, or auto", type=_order, metavar="Q")
    _setting(group, Fitting, "model", "our sparse hc-ICA, the paper's, or the usual two stages")
    _setting(group, Fitting, "e_step", "the paper's two algorithms")
    _setting(group, Fitting, "n_states", "Gaussians in each network's mixture")
    _setting(group, Fitting, "subject_weights", "in the tests; auto is precision for the sparse model only")
    _setting(group, Fitting, "n_starts", "seeds of the starting ICA", metavar="N")
    _setting(group, Fitting, "max_iterations", "of the fit", metavar="N")
    _setting(group, Fitting, "tolerance", "relative change at which the fit stops", metavar="X")
    _setting(group, Fitting, "random_seed", "seeds everything", metavar="N")
    group.add_argument(
        "--stability",
        action=argparse.BooleanOptionalAction,
        help="refit from four other starts and score each network (default: on, unless --no-report)",
    )


def _add_questions(group: Any) -> None:
    named = {"action": "append", "default": []}
    group.add_argument(
        "--contrast", dest="contrasts", metavar="NAME=EXPR", help='such as "decade=10*age"', **named
    )
    group.add_argument(
        "--subgroup",
        dest="subgroups",
        metavar="NAME=SPEC",
        help='such as "old=group=patient,age=60"',
        **named,
    )
    _setting(group, Questions, "test", "t, or the paper's z with --model published")
    _setting(group, Questions, "fdr", "Benjamini-Hochberg or Benjamini-Yekutieli")
    group.add_argument(
        "--fdr-within-active", action="store_true", help="test only each network's active voxels"
    )
    _setting(
        group,
        Questions,
        "permutations",
        "for family-wise p-values by maximum statistic and TFCE",
        metavar="N",
    )
    group.add_argument(
        "--fwe-across-networks", action="store_true", help="correct those over all networks at once"
    )
    group.add_argument(
        "--template", type=Path, metavar="FILE", help="known maps, to find each network's best match"
    )
    _setting(group, Questions, "alpha", "level of the corrected tests", metavar="P")
    _setting(
        group, Questions, "activation_threshold", "probability above which a voxel is active", metavar="P"
    )


def _add_running(group: Any) -> None:
    group.add_argument("-w", "--work-dir", type=Path, metavar="DIR", help="the cache (default: OUTPUT_work)")
    group.add_argument("--nprocs", type=_count, metavar="N", help="threads in all (default: all CPUs)")
    group.add_argument(
        "--omp-nthreads", type=_count, metavar="N", help="threads of one stage (default: up to 8)"
    )
    group.add_argument(
        "--mem-mb", type=_megabytes, metavar="MB", help="memory in all (default: 90%% of the machine's)"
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
    parser.add_argument("source", type=Path, metavar="INPUT", help="an fMRIPrep folder, or a study table")
    parser.add_argument("output_dir", type=Path, metavar="OUTPUT", help="the folder for the results")
    parser.add_argument("level", choices=["group"], help="the analysis level")
    parser.add_argument(
        "--formula", required=True, help='the covariates, such as "group * age + sex"; "1" for none'
    )
    parser.add_argument("--version", action="version", version=f"hcica-nipype {__version__}")
    _add_selection(parser.add_argument_group("subjects and runs"))
    _add_cleaning(parser.add_argument_group("cleaning"))
    _add_fitting(parser.add_argument_group("the model"))
    _add_questions(parser.add_argument_group("questions (none refits the model)"))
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
    given = vars(options) | {"stability": options.report if options.stability is None else options.stability}
    if group is Questions:
        given |= {f"{kind}s": _named(f"--{kind}", given[f"{kind}s"]) for kind in ("contrast", "subgroup")}
    return group(**{field.name: given[field.name] for field in fields(group)})  # type: ignore[arg-type]
