"""The ``hcica-simulate`` command."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hcica_nipype.cli.main import guarded

_DEPARTURES = {"low": 0.2, "medium": 0.3, "high": 0.4}


def _study(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _write(options: argparse.Namespace) -> None:
    from hcica_nipype.simulate import BrainEffect, BrainScenario, BrainStudy, SimulatedStudy, paper_study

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


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="hcica-simulate",
        description="Write a simulated study as an fMRIPrep-style folder, with its truth.",
        allow_abbrev=False,
    )
    parser.add_argument("folder", type=Path, help="a new folder, or one that this command wrote")
    parser.add_argument(
        "--study",
        type=_study,
        choices=[1, 2, 3, "brain", "trial"],
        default=1,
        help="one of the paper's, one in the MNI brain, or a trial of three visits there (default: 1)",
    )
    parser.add_argument(
        "--subjects", type=int, metavar="N", help="default: 20; 10 in study 2, 24 in the brain"
    )
    parser.add_argument("--networks", type=int, metavar="Q", help="default: 3; 2 in study 3, 6 in the brain")
    parser.add_argument(
        "--variance", choices=["low", "medium", "high"], default="low", help="between subjects"
    )
    parser.add_argument("--random-seed", type=int, default=0, metavar="N", help="default: 0")
    options = parser.parse_args(arguments)

    return guarded(lambda: _write(options))
