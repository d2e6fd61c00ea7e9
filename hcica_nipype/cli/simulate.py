"""The ``hcica-simulate`` command."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from hcica_nipype.cli.main import guarded


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="hcica-simulate",
        description="Write a simulated study as an fMRIPrep-style folder, with its truth.",
        allow_abbrev=False,
    )
    parser.add_argument("folder", type=Path, help="a new folder, or one that this command wrote")
    parser.add_argument("--study", type=int, choices=[1, 2, 3], default=1, help="of the paper (default: 1)")
    parser.add_argument("--subjects", type=int, metavar="N", help="default: 20, or 10 in study 2")
    parser.add_argument("--networks", type=int, metavar="Q", help="default: 3, or 2 in study 3")
    parser.add_argument(
        "--variance", choices=["low", "medium", "high"], default="low", help="between subjects"
    )
    parser.add_argument("--random-seed", type=int, default=0, metavar="N", help="default: 0")
    options = parser.parse_args(arguments)

    def run() -> None:
        from hcica_nipype.simulate import SimulatedStudy, paper_study

        scenario = paper_study(
            options.study, n_subjects=options.subjects, n_networks=options.networks, variance=options.variance
        )
        folder = SimulatedStudy(scenario, abs(options.random_seed)).write(options.folder)
        print(f"Wrote {scenario.n_subjects} subjects with the covariates group and score to {folder}")

    return guarded(run)
