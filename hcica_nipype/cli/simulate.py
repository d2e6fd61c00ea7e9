"""The ``hcica-simulate`` command, which writes a simulated study."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hcica_nipype.cli.main import guarded
from hcica_nipype.errors import InputError

_DEPARTURES = {"low": 0.2, "medium": 0.3, "high": 0.4}
"""How far subjects' maps depart from the population's in a brain-like study, for each choice of --variance."""


def _study(text: str) -> int | str:
    """Parse --study, which is the number of one of the paper's studies, or a name."""
    return int(text) if text.isdecimal() else text


def _write(options: argparse.Namespace) -> None:
    """Simulate the study that the options describe, and write it to their folder."""
    from hcica_nipype.simulate import BrainEffect, BrainScenario, BrainStudy, SimulatedStudy, paper_study

    if 0 in (options.subjects, options.networks):
        raise InputError("--subjects and --networks cannot be 0. Leave them out for the defaults.")
    seed = abs(options.random_seed)
    study: BrainStudy | SimulatedStudy
    if options.study in ("brain", "trial"):
        n_networks = options.networks or BrainScenario.n_networks
        brain = BrainScenario(
            n_subjects=options.subjects or BrainScenario.n_subjects,
            n_networks=n_networks,
            effects=tuple(effect for effect in BrainScenario.effects if effect.network < n_networks),
            departure=_DEPARTURES[options.variance],
        )
        if options.study == "trial":
            treatment = BrainEffect(network=0, size=0.9, covariate="group:time")
            brain = replace(brain, effects=(treatment,), n_visits=3, missed=0.15, n_volumes=80)
        study = BrainStudy(brain, seed)
    else:
        paper = paper_study(
            options.study, n_subjects=options.subjects, n_networks=options.networks, variance=options.variance
        )
        study = SimulatedStudy(paper, seed)
    folder = study.write(options.folder)
    subjects = study.covariates["participant_id"].nunique()
    visits = f", and {len(study.covariates)} visits," if options.study == "trial" else ""
    print(f"Wrote {subjects} subjects with the covariates group and score{visits} to {folder}")


def build_parser() -> argparse.ArgumentParser:
    """Create the parser of the ``hcica-simulate`` command."""
    parser = argparse.ArgumentParser(
        prog="hcica-simulate",
        description="Write a simulated study as an fMRIPrep-style folder, with the true maps in truth/.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "folder", type=Path, help="the folder to write: a new one, or one that this command wrote before"
    )
    parser.add_argument(
        "--study",
        type=_study,
        choices=[1, 2, 3, "brain", "trial"],
        default=1,
        help="1, 2 and 3 are Shi and Guo's simulations; brain has networks in the MNI brain; trial is like brain, with "
        "three visits (default: 1)",
    )
    parser.add_argument(
        "--subjects",
        type=int,
        metavar="N",
        help="the number of subjects (default: 20; 10 for study 2; 24 for brain and trial)",
    )
    parser.add_argument(
        "--networks",
        type=int,
        metavar="Q",
        help="the number of networks (default: 3; 2 for study 3; 6 for brain and trial)",
    )
    parser.add_argument(
        "--variance",
        choices=["low", "medium", "high"],
        default="low",
        help="how much the subjects' maps differ from each other (default: low)",
    )
    parser.add_argument(
        "--random-seed", type=int, default=0, metavar="N", help="the seed of the simulation (default: 0)"
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run ``hcica-simulate`` with these `arguments`, or with those of the command line. Return the exit status."""
    options = build_parser().parse_args(arguments)
    return guarded(lambda: _write(options))
