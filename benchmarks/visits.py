"""Error rates and power with repeated visits and twins, for docs/validation.md.

In some brain-like studies the group, the time and their product have effects. The others have none, and are
analysed several times, with the groups dealt out anew.
"""

import numpy as np
import pandas as pd
from brain_measures import ALPHA, Truth
from fits import Prepared, findings_of, prepare_brain, sized_brain
from harness import in_parallel, options, print_table, sized
from scipy import stats

from hcica_nipype.design.coding import build_design
from hcica_nipype.design.design import Design
from hcica_nipype.design.units import visit_label
from hcica_nipype.errors import InputError
from hcica_nipype.model.hypotheses import find_hypothesis, list_hypotheses, voxelwise_test
from hcica_nipype.simulate import BrainEffect, BrainStudy
from hcica_nipype.stats.fdr import q_values

SIZES = sized((12, 24, 80), (12,))
FIRST_SEED = 6000
STUDIES = sized(20, 1)
NULL_STUDIES = sized({12: 60, 24: 40, 80: 20}, {12: 1})
NULL_DRAWS = 3
N_NETWORKS = 5
TERMS = {"group": 0, "time": 2, "group:time": 3}
"""Each one's place in the study's effects."""


def random_trial(seed: int, n_subjects: int, *, has_effects: bool = True) -> BrainStudy:
    """Every other one has twins. Each term acts on two networks."""
    rng = np.random.default_rng([seed, n_subjects])
    effects = tuple(
        BrainEffect(
            network=int(network),
            size=float(rng.uniform(0.3, 1.0) * rng.choice([-1, 1])),
            covariate=term,
            kind=rng.choice(["lobe", "part"]),
            lobe=int(rng.integers(60)),
        )
        for term in TERMS
        for network in rng.permutation(N_NETWORKS)[:2]
    )
    scenario = sized_brain(
        seed,
        n_subjects=n_subjects,
        n_networks=N_NETWORKS,
        n_volumes=int(rng.integers(60, 101)),
        voxel_size=float(rng.uniform(5, 6)),
        effects=effects if has_effects else (),
        n_visits=2 + seed // 2 % 4,
        missed=0.2,
        visit_correlation=float(rng.uniform(0.2, 0.9)),
        last_visit_noise=float(rng.uniform(1.2, 1.8)),
        twin_share=0.5 * (seed % 2),
        twin_correlation=float(rng.uniform(0.3, 0.8)),
    )
    return BrainStudy(scenario, seed)


def design_of(table: pd.DataFrame, formula: str, adjust_for: str | None = None) -> Design:
    labels = list(map(visit_label, table["participant_id"], table["session"]))
    blocks = " + (1|family_id)" * ("family_id" in table)
    return build_design(table, formula + blocks, labels, adjust_for, has_visits=True)


def _differences(maps: np.ndarray, table: pd.DataFrame, complete: bool) -> tuple[np.ndarray, np.ndarray]:
    """t and p of the groups' last visit less their first. Either all visits must be there, or just those two."""
    rows = table.reset_index().pivot(index=["participant_id", "group"], columns="session", values="index")
    ends = (rows.dropna() if complete else rows).iloc[:, [0, -1]].dropna().astype(int)
    change = maps[ends.iloc[:, 1]] - maps[ends.iloc[:, 0]]
    patient = ends.index.get_level_values("group") == "patient"
    if min(patient.sum(), (~patient).sum()) < 1 or len(ends) < 3:
        return np.zeros(maps.shape[1]), np.ones(maps.shape[1])
    return tuple(np.nan_to_num(one, nan=1) for one in stats.ttest_ind(change[patient], change[~patient]))


def _power(t: np.ndarray, p: np.ndarray, truth: Truth, network: int) -> list[float]:
    right = (np.sign(t) == np.sign(truth.effects[3, network]))[truth.core(3, network)]
    return [
        float((right & (one < ALPHA)[truth.core(3, network)]).mean()) for one in (p, q_values(p[None])[0])
    ]


def _dual_regression_powers(prepared: Prepared, table: pd.DataFrame, truth: Truth) -> dict[str, list]:
    powers: dict[str, list] = {}
    for name, (maps, _) in prepared.dual_regressions().items():
        for network, estimate in truth.pairs(maps.mean(axis=1)) if "weighted" not in name else ():
            for who in ("complete", "first and last") if truth.effects[3, network].any() else ():
                t, p = _differences(maps[estimate], table, who == "complete")
                powers.setdefault(f"{name}, {who}", []).append(_power(t, p, truth, network))
    return powers


def with_effects(seed: int, n_subjects: int) -> dict:
    study = random_trial(seed, n_subjects)
    prepared = prepare_brain(study, N_NETWORKS, fwhm=6 * (seed // 8 % 2))
    truth = Truth.of(study, prepared)
    design = design_of(study.covariates, "group * time")
    fit = prepared.fit(design, "sparse")
    counts: dict[str, list] = {}
    powers = {"hcica": [], **_dual_regression_powers(prepared, study.covariates, truth)}
    for term, column in TERMS.items():
        maps = voxelwise_test(fit, design, find_hypothesis(design, term))
        for network, estimate in truth.pairs(fit.population):
            # A main effect holds at the average of the other covariate, so it has a share of their product.
            null = truth.null(column, network) & truth.null(3, network)
            inside = truth.networks[network]
            regions = {"all": null} | ({} if null.all() else {"affected": null & inside})
            for name, region in regions.items():
                found = maps["p"][estimate, region] < ALPHA
                counts.setdefault(f"{term}, {name}", []).append([int(found.sum()), len(found)])
            if term == "group:time" and not null.all():
                powers["hcica"].append(_power(maps["t"][estimate], maps["p"][estimate], truth, network))
    return {"counts": counts, "powers": powers}


def _made_up(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The groups, dealt out again to whole families."""
    blocks = table.get("family_id", table["participant_id"])
    groups = table.groupby(blocks)["group"].first()
    return table.assign(group=blocks.map(dict(zip(groups.index, rng.permutation(groups), strict=True))))


def without_effects(seed: int, n_subjects: int) -> dict:
    """Whether there is any finding: for the study's own groups, and then for made-up ones.

    Made-up groups leave the test of the time as it was, so there it is only adjusted for.
    """
    study = random_trial(seed + 100, n_subjects, has_effects=False)
    prepared = prepare_brain(study, N_NETWORKS, all_dimensions=False, fwhm=6 * (seed // 8 % 2))
    rng = np.random.default_rng(seed)
    found: list[list[str] | None] = []
    for draw in range(NULL_DRAWS):
        table = _made_up(study.covariates, rng) if draw else study.covariates
        time = "session" if (seed + draw) % 2 else "time"
        try:
            design = design_of(table, f"group * {time}", time if draw else None)
            list_hypotheses(design, {})
        except InputError:
            found.append(None)
            continue
        overall = findings_of(prepared.analysis(design)).tables.overall_findings
        found.append([f"{row.contrast} {row.measure} {row.p_adjusted:.4f}" for row in overall])
    return {"found": found}


def _rate(results: list[dict], name: str) -> str:
    pooled = np.divide(*np.sum([one for result in results for one in result["counts"][name]], axis=0))
    rates = [np.divide(*np.sum(result["counts"][name], axis=0)) for result in results]
    return f"{pooled:.3f} ({max(rates):.3f})"


def _count(analyses: list[list[str] | None]) -> str:
    return f"{sum(map(bool, analyses))} of {len(analyses) - analyses.count(None)}"


def main() -> None:
    chosen = options(__doc__, ("effects", "null"))
    seeds = range(FIRST_SEED, FIRST_SEED + STUDIES)
    if "effects" in chosen.only:
        by_size = {
            size: in_parallel(with_effects, [(seed, size) for seed in seeds], chosen.keep) for size in SIZES
        }
        names = [f"{term}, {region}" for region in ("all", "affected") for term in TERMS]
        print_table(
            ["Null voxels at p < 0.05: all studies (the worst)", *map(str, SIZES)],
            ([name, *(_rate(by_size[size], name) for size in SIZES)] for name in names),
        )

        def power(size: int, method: str) -> str:
            plain, fdr = np.mean(
                [one for result in by_size[size] for one in result["powers"][method]], axis=0
            )
            return f"{plain:.2f}, {fdr:.2f}"

        methods = by_size[SIZES[0]][0]["powers"]
        print_table(
            ["Power for group × time: p, q", *map(str, SIZES)],
            ([method, *(power(size, method) for size in SIZES)] for method in methods),
        )
    if "null" in chosen.only:
        rows = []
        for size in SIZES:
            jobs = [(FIRST_SEED + number, size) for number in range(NULL_STUDIES[size])]
            found = [result["found"] for result in in_parallel(without_effects, jobs, chosen.keep)]
            own = [one[0] for one in found]
            made_up = [draw for one in found for draw in one[1:]]
            rows.append([size, _count(own), _count(made_up), (own + made_up).count(None)])
        print_table(["Subjects", "Null studies with a finding", "With made-up groups", "Refused"], rows)


if __name__ == "__main__":
    main()
