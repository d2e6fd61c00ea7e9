"""The public parcel series: their study tables, the command on each, and error rates with shuffled covariates.

python benchmarks/parcels.py [--only commands propofol abide] [--keep FOLDER]
"""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from harness import DATA, HCICA_COMMAND, in_parallel, measure, options, print_table

from hcica_nipype import analysis as steps
from hcica_nipype.design.coding import build_design
from hcica_nipype.design.units import visit_label
from hcica_nipype.model.findings.family import study_family
from hcica_nipype.model.questions import answer, list_questions
from hcica_nipype.settings import Cleaning, FitSettings, StartSettings
from hcica_nipype.study.loading import LoadedRun
from hcica_nipype.study.records import RunRecord

ALPHA = 0.05
N_NETWORKS = 10
DRAWS = 200
DRAWS_A_JOB = 20
QUESTIONS = {
    "abide": [
        "C(diagnosis, ref=control) + age",
        "--adjust-for",
        "site + motion",
        "--atlas",
        DATA / "abide/CC200.nii.gz",
    ],
    "adhd": ["DX + Age", "--adjust-for", "Sex", "--atlas", DATA / "adhd/cc200_atlas_2mm.nii.gz"],
    "propofol": ["level", "--n-components", N_NETWORKS, "--atlas", DATA / "propofol/shen268.nii.gz"],
}


def study_table(name: str) -> pd.DataFrame:
    if name == "adhd":
        table = pd.read_csv(DATA / "adhd/phenotypes.csv").rename(columns={"Subj": "participant_id"})
        table["file"] = table.participant_id + "_timeseries_cc200.csv.gz"
    elif name == "abide":
        names = {
            "SUB_ID": "participant_id",
            "SITE_ID": "site",
            "AGE_AT_SCAN": "age",
            "func_mean_fd": "motion",
        }
        table = pd.read_csv(DATA / "abide/scans.csv").rename(columns=names)
        table["diagnosis"] = table.DX_GROUP.map({1: "autism", 2: "control"})
    else:
        table = pd.read_csv(DATA / "propofol/scans.csv").rename(columns={"subject": "participant_id"})
        table["session"] = table.level
    return table.assign(bold=[DATA / name / file for file in table.file])


@cache
def _prepared(name: str) -> tuple:
    table = study_table(name)
    labels = table.participant_id.astype(str).tolist()
    labels = list(map(visit_label, labels, table.session)) if "session" in table else labels
    whitened = []
    for label, path in zip(labels, table.bold, strict=True):
        series = np.load(path).astype(np.float32)
        run = LoadedRun(series, RunRecord(len(series)))
        whitened.append(steps.whiten(label, [run], None, Cleaning(fwhm=0), N_NETWORKS, all_dimensions=False))
    stacker, sample = steps.join(whitened.__getitem__, len(labels), None, N_NETWORKS, all_dimensions=False)
    stack = stacker.in_memory()
    return table, labels, stack, sample, steps.start(stack, StartSettings())


def shuffled(name: str, first: int) -> list[list[float]]:
    """For each draw, whether there is a finding, and the share of p < 0.05.

    The levels are shuffled within subjects; diagnosis and age within sites.
    """
    table, labels, stack, sample, start = _prepared(name)
    rows = []
    for draw in range(first, first + DRAWS_A_JOB):
        rng = np.random.default_rng([draw, 1])
        if name == "propofol":
            levels = table.groupby("participant_id")["level"].transform(rng.permutation)
            design = build_design(table.assign(level=levels), "level", labels, has_visits=True)
        else:
            order = table.index.to_series().groupby(table.site).transform(rng.permutation)
            made_up = table.assign(**{one: table[one].to_numpy()[order] for one in ("diagnosis", "age")})
            design = build_design(made_up, "diagnosis + age", labels, "site + motion")
        fit = steps.fit(stack, sample, design, start, FitSettings(), {}).fit
        questions = list_questions(design, {})
        family = study_family(fit, design, questions, range(N_NETWORKS), "full", ALPHA)
        rate = np.mean([answer(fit, design, question)["p"] < ALPHA for question in questions])
        rows.append([float(family.findings[0].p_adjusted < ALPHA), float(rate)])
    return rows


def run_commands(folder: Path) -> None:
    for name, words in QUESTIONS.items():
        study_table(name).to_csv(folder / f"{name}.tsv", sep="\t", index=False)
        done = measure(HCICA_COMMAND, f"{name}.tsv", name, "group", "--formula", *words, cwd=folder)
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
        rows.append([name, len(draws), *draws.mean(axis=0)])
    print_table(["Data", "Draws", "With a finding", "Parcels at p < 0.05"], rows)


if __name__ == "__main__":
    main()
