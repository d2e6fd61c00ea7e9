"""The command on each of the public parcel series, and the parcels' error rate with shuffled covariates.

python benchmarks/parcels.py [--only commands propofol abide] [--keep FOLDER]
"""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from fits import Prepared
from harness import HCICA_COMMAND, in_parallel, measure, options, print_table, public_data, sized
from real_series import scans, study_table, whitened

from hcica_nipype.design.coding import build_design
from hcica_nipype.model.hypotheses import list_hypotheses, voxelwise_test

ALPHA = 0.05
N_NETWORKS = sized(10, 3)
DRAWS = sized(200, 1)
DRAWS_A_JOB = sized(20, 1)
QUESTIONS = {
    "abide": [
        "C(diagnosis, ref=control) + age",
        "--adjust-for",
        "site + motion",
        "--atlas",
        public_data() / "abide/CC200.nii.gz",
    ],
    "adhd": ["DX + Age", "--adjust-for", "Sex", "--atlas", public_data() / "adhd/cc200_atlas_2mm.nii.gz"],
    "propofol": ["level", "--n-components", N_NETWORKS, "--atlas", public_data() / "propofol/shen268.nii.gz"],
}
SHORTER = sized([], ["--n-components", N_NETWORKS, "--no-report"])


@cache
def _prepared(name: str) -> Prepared:
    return Prepared(
        [whitened(name, row) for row in range(len(scans(name)))], N_NETWORKS, all_dimensions=False
    )


def shuffled(name: str, first: int) -> list[float]:
    """For each draw, the share of p < 0.05. The levels are shuffled within subjects; diagnosis and age within sites."""
    table = scans(name).drop(columns="series")
    labels = table.label.tolist()
    shares = []
    for draw in range(first, first + DRAWS_A_JOB):
        rng = np.random.default_rng([draw, 1])
        if name == "propofol":
            levels = table.groupby("participant_id")["level"].transform(rng.permutation)
            design = build_design(table.assign(level=levels), "level", labels, has_visits=True)
        else:
            order = table.index.to_series().groupby(table.site).transform(rng.permutation)
            made_up = table.assign(**{one: table[one].to_numpy()[order] for one in ("diagnosis", "age")})
            design = build_design(made_up, "diagnosis + age", labels, "site + motion")
        fit = _prepared(name).fit(design, "sparse")
        hypotheses = list_hypotheses(design, {})
        shares.append(
            float(
                np.mean([voxelwise_test(fit, design, hypothesis)["p"] < ALPHA for hypothesis in hypotheses])
            )
        )
    return shares


def run_commands(folder: Path) -> None:
    for name, words in QUESTIONS.items():
        study_table(name).to_csv(folder / f"{name}.tsv", sep="\t", index=False)
        done = measure(HCICA_COMMAND, f"{name}.tsv", name, "group", "--formula", *words, *SHORTER, cwd=folder)
        print(f"{done.text}{name}: {done.seconds:.0f} s\n")


def main() -> None:
    chosen = options(__doc__, ("commands", "propofol", "abide"))
    if "commands" in chosen.only:
        with tempfile.TemporaryDirectory() as folder:
            run_commands(chosen.keep or Path(folder))
    rows = []
    for name in (name for name in chosen.only if name != "commands"):
        draws = np.concatenate(
            in_parallel(shuffled, [(name, n) for n in range(0, DRAWS, DRAWS_A_JOB)], chosen.keep)
        )
        rows.append([name, len(draws), draws.mean()])
    print_table(["Data", "Draws", "Parcels at p < 0.05"], rows)


if __name__ == "__main__":
    main()
