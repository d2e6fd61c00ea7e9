"""Findings from two sites of ABIDE, tested again in 60 people of the third: how often, and how often falsely.

python benchmarks/replication.py [--only shares nulls] [--keep FOLDER]
"""

import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from harness import first_seed, in_parallel, options, print_table, sized
from real_series import scans

from hcica_nipype import HCICA, HCICAWarning
from hcica_nipype import analysis as steps
from hcica_nipype.design.coding import build_design
from hcica_nipype.results.replication import rows_of_scores, scores_of
from hcica_nipype.results.sample import RunRecord
from hcica_nipype.study.loading import LoadedRun

ALPHA = 0.05
FIRST_SEED = first_seed(92_000)
N_NEW = sized(60, 8)
SHARE_DRAWS = sized(20, 1)
NULL_DRAWS = sized(100, 1)  # at each site
CONTRASTS = ("age", "diagnosisControl")
NOISE = 0.7  # white, as a multiple of each parcel's standard deviation
CHANGES = ("half the scan", "more noise")
NULLS = (
    "shuffled",
    *(f"shuffled; a quarter with {change}" for change in CHANGES),
    *(
        f"a quarter with {change} are the {group} group"
        for change in CHANGES
        for group in ("autism", "control")
    ),
    "shuffled; two visits each",
)


@cache
def discovery(site: str) -> HCICA:
    """Fit all people but those of the `site`."""
    table = scans("abide").query("site != @site")
    model = HCICA(sized("auto", 3), formula="age + diagnosis", adjust_for="motion", site="site")
    warnings.simplefilter("ignore", HCICAWarning)
    return model.fit(list(table.series), table[["age", "diagnosis", "motion", "site"]].reset_index(drop=True))


@cache
def findings(site: str):
    return discovery(site).findings(alpha=sized(ALPHA, 0.999))


def _new_people(site: str, rng: np.random.Generator) -> pd.DataFrame:
    table = scans("abide").query("site == @site")
    return table.iloc[rng.permutation(len(table))[:N_NEW]].reset_index(drop=True)


def shares(site: str) -> list:
    """For each draw and contrast: whether it is replicated, its stated power, and whether --networks finds it."""
    draws = []
    with tempfile.TemporaryDirectory() as folder:
        discovery(site).save(Path(folder, "fit.npz"))
        for draw in range(SHARE_DRAWS):
            table = _new_people(site, np.random.default_rng([FIRST_SEED, draw]))
            runs, covariates = list(table.series), table[["age", "diagnosis", "motion"]]
            tests = discovery(site).replicate(runs, covariates, findings=findings(site)).table
            again = HCICA(formula="age + diagnosis", adjust_for="motion", networks=Path(folder, "fit.npz"))
            overview = again.fit(runs, covariates).findings().overview
            draws.append(
                [
                    [
                        bool(tests.replicated[tests.contrast == name].any()),
                        next(iter(tests.power[tests.contrast == name]), np.nan),
                        bool((overview.p_adjusted[overview.contrast == name] < ALPHA).any()),
                    ]
                    for name in CONTRASTS
                ]
            )
    return draws


def false_replications(site: str) -> list[list[bool]]:
    """For each of `NULLS` and each draw, whether any claim replicates although the covariates are made up."""
    claims = steps.claims(discovery(site)._fitted, findings(site)._found)
    people = scans("abide").query("site == @site").reset_index(drop=True)
    rng = np.random.default_rng([FIRST_SEED, len(people)])
    versions = {
        "whole": lambda series: series,
        "half the scan": lambda series: series[: len(series) // 2],
        "other half": lambda series: series[len(series) // 2 :],
        "more noise": lambda series: (
            series + NOISE * series.std(axis=0) * rng.standard_normal(series.shape, "f4")
        ),
    }
    kept = claims.networks.recipe.kept_inputs
    unmixed = {
        name: [
            steps.new_subject(claims, "1", [LoadedRun(series.compress(kept, axis=1), RunRecord(len(series)))])
            for series in map(change, people.series)
        ]
        for name, change in versions.items()
    }

    def is_false(kind: str) -> bool:
        rows = rng.permutation(len(people))[:N_NEW]
        table = people.loc[rows, ["motion"]].reset_index(drop=True)
        table[["age", "diagnosis"]] = people.loc[rng.permutation(rows), ["age", "diagnosis"]].reset_index(
            drop=True
        )
        change = next((change for change in CHANGES if change in kind), "whole")
        is_changed = np.arange(len(rows)) < len(rows) // 4
        if kind.endswith("group"):
            table["diagnosis"] = np.where(is_changed == ("autism" in kind), "autism", "control")
        subjects = [
            unmixed[change if changed else "whole"][row]
            for row, changed in zip(rows, is_changed, strict=True)
        ]
        labels = None
        if "visits" in kind:
            subjects = [unmixed[half][row] for row in rows for half in ("half the scan", "other half")]
            labels = [f"{row}_ses-{visit}" for row in rows for visit in (1, 2)]
            table = table.loc[table.index.repeat(2)].reset_index(drop=True)
        design = build_design(table, "age + diagnosis", labels, "motion", has_visits=bool(labels))
        return any(
            row.replicated
            for row in rows_of_scores(claims, scores_of(claims, subjects, design), design, ALPHA)
        )

    return [[is_false(kind) for _ in range(NULL_DRAWS)] for kind in NULLS]


def main() -> None:
    chosen = options(__doc__, ("shares", "nulls"))
    sites = sorted(set(scans("abide").site))
    jobs = sized([(site,) for site in sites], [(sites[0],)])
    if "shares" in chosen.only:
        by_site = np.array(in_parallel(shares, jobs, chosen.keep), float).mean(axis=1)
        places = {site: means for (site,), means in zip(jobs, by_site, strict=True)} | {
            "all": by_site.mean(axis=0)
        }
        rows = (
            [name, site, *means[index]]
            for index, name in enumerate(CONTRASTS)
            for site, means in places.items()
        )
        print_table(["Contrast", "New site", "Replicated", "Stated power", "Found with --networks"], rows)
    if "nulls" in chosen.only:
        false = np.array(in_parallel(false_replications, jobs, chosen.keep))
        rows = (
            [kind, false[:, index].size, false[:, index].mean(), *false[:, index].mean(axis=1)]
            for index, kind in enumerate(NULLS)
        )
        print_table(["Made-up covariates", "Draws", "Anything replicates", *(site for (site,) in jobs)], rows)


if __name__ == "__main__":
    main()
