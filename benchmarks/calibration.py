"""Error rates and power in brain-like studies whose settings are drawn at random. About 25 minutes on two cores.

python benchmarks/calibration.py [--only random hard noise order] [--keep FOLDER]

Prints the first tables of docs/validation.md and draws its figure. All settings of the analysis are the defaults.
"""

import io
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from brain_measures import Truth, chance_of_rate, measure_maps, rate
from calibration_figure import draw
from fits import DUAL_REGRESSIONS, design_of, prepare_brain, sized_brain
from harness import ROOT, in_parallel, options, print_table, sized

from hcica_nipype.simulate import BrainEffect, BrainScenario, BrainStudy

SMOOTHING = (0, 6)  # mm; studies take them in turn
COARSE = 5.0  # mm: voxels of the smaller benchmarks
RATES = ("background", "affected", "other", "fdr")
GAINS = ("power", "fdr power", "recovered", "recovered, pooled")


def _of_kind(kind: str, factor: float = 1.0) -> Callable[[BrainScenario], BrainScenario]:
    def change(scenario: BrainScenario) -> BrainScenario:
        effects = (replace(one, kind=kind, size=factor * abs(one.size)) for one in scenario.effects)
        return replace(scenario, effects=tuple(effects))

    return change


_IN_THE_OVERLAP = (
    BrainEffect(network=0, size=0.7),
    BrainEffect(network=1, size=-0.7, lobe=1),
    BrainEffect(network=1, size=0.7, covariate="score"),
)
HARD: dict[str, Callable[[BrainScenario], BrainScenario]] = {
    "effects on two networks that overlap": lambda one: replace(
        one, overlapping=True, effects=_IN_THE_OVERLAP
    ),
    "a lobe moves": _of_kind("shift"),
    "a lobe widens": _of_kind("widen", 0.5),
    "an effect in the background": _of_kind("background"),
    "one subject five times as far out": lambda one: replace(one, outlier=5.0),
    "three sites": lambda one: replace(one, sites=((1.0, 0.0), (1.5, 4.0), (0.7, 8.0))),
    "weaker networks in patients": lambda one: replace(one, patient_amplitude=0.7),
    "four networks too many": lambda one: one,
    "two networks too few": lambda one: one,
}
_EXTRA_NETWORKS = {"four networks too many": 4, "two networks too few": -2}


def measure_study(
    study: BrainStudy,
    seed: int,
    models: tuple[str, ...],
    n_components: int | None = None,
    **cleaning: str,
) -> dict:
    scenario = study.scenario
    fwhm = SMOOTHING[seed % 2]
    with_peers = "dual-regression" in models
    prepared = prepare_brain(study, n_components, all_dimensions=with_peers, fwhm=fwhm, **cleaning)
    design = design_of(study)
    truth = Truth.of(study, prepared)
    maps = {}
    warnings = list(prepared.sample.notices)
    for model in models:
        if model == "dual-regression":
            maps |= {
                name: measure_maps(*one, design, truth) for name, one in prepared.dual_regressions().items()
            }
            continue
        fit = prepared.fit(design, model)
        maps[model] = measure_maps(fit.unmixed * prepared.stack.voxel_scale, fit.weights, design, truth)
        if model == "sparse":
            warnings += fit.warnings
    return {
        "N": scenario.n_subjects,
        "fwhm": fwhm,
        "artefacts": scenario.n_artefacts,
        "extra networks": len(prepared.start) - scenario.n_networks,
        "maps": maps,
        "warnings": warnings,
    }


def random_study(seed: int) -> dict:
    return measure_study(
        BrainStudy(sized_brain(seed), seed), seed, ("sparse", "published", "dual-regression")
    )


def hard_study(name: str, seed: int) -> dict:
    scenario = HARD[name](sized_brain(seed, voxel_size=COARSE))
    n_components = scenario.n_networks + _EXTRA_NETWORKS[name] if name in _EXTRA_NETWORKS else None
    return measure_study(BrainStudy(scenario, seed), seed, ("sparse",), n_components)


def noisier_study(scaling: str, seed: int) -> dict:
    scenario = sized_brain(seed, voxel_size=COARSE, patient_noise=1.3, effects=())
    return measure_study(
        BrainStudy(scenario, seed), seed, ("sparse", "published", "dual-regression"), voxel_scaling=scaling
    )


def order_study(band_pass: bool, seed: int) -> int:
    study = BrainStudy(sized_brain(seed, voxel_size=COARSE, n_networks=6, band_pass=band_pass), seed)
    return len(prepare_brain(study, all_dimensions=False, fwhm=SMOOTHING[seed % 2]).start)


def _pooled(studies: list[dict], method: str) -> list[dict]:
    return [row for study in studies for row in study["maps"][method]]


def summary(studies: list[dict], method: str) -> list[float]:
    """Each of RATES as a mean over studies, the worst study's rate in affected networks, and the GAINS."""
    rates = np.array([[rate(study["maps"][method], name) for name in RATES] for study in studies])
    worst = np.nanmax(rates[:, RATES.index("affected")])
    return [*np.nanmean(rates, axis=0), worst, *(rate(_pooled(studies, method), name) for name in GAINS)]


HEADER = [
    "Background",
    "Affected",
    "Other",
    "FDR",
    "Worst study",
    "Power",
    "Power at FDR",
    "Recovered",
    "Pooled",
]


def report_random(keep: Path | None) -> None:
    studies = in_parallel(random_study, [(seed,) for seed in range(sized(120, 2))], keep)
    rows = []
    for method in studies[0]["maps"]:
        for fwhm in SMOOTHING:
            rows.append([method, fwhm, *summary([one for one in studies if one["fwhm"] == fwhm], method)])
    print_table(["Method", "mm", *HEADER], rows)

    with_artefacts = [one for one in studies if one["artefacts"]]
    for gain in ("power", "fdr power"):
        best = max(rate(_pooled(with_artefacts, method), gain) for method in DUAL_REGRESSIONS)
        ours = rate(_pooled(with_artefacts, "sparse"), gain)
        print(
            f"With artefacts, {gain}: {ours:.3f}, which is {ours / best:.2f} times the best dual regression's"
        )
    print(
        "Auto less the true number:",
        np.unique([one["extra networks"] for one in studies], return_counts=True),
    )
    chances = np.array([chance_of_rate(one["maps"]["sparse"]) for one in studies])
    print(
        f"Studies beyond their 95th percentile of chance: {(chances[:, 1] < 0.05).sum()} of {len(studies)}\n"
    )
    rows = []
    for seed in np.argsort(chances[:, 1])[:5]:
        study = studies[seed]
        independent, chance = chances[seed]
        warnings = "; ".join(text[:50] for text in study["warnings"])
        rows.append(
            [
                seed,
                study["N"],
                rate(study["maps"]["sparse"], "affected"),
                round(independent),
                f"{chance:.1g}",
                warnings,
            ]
        )
    print_table(["Seed", "N", "Affected", "Independent voxels", "Chance", "Warnings"], rows)
    draw(studies, sized(ROOT / "docs/images/calibration.png", io.BytesIO()))


def report_hard(keep: Path | None) -> None:
    rows = []
    for number, name in enumerate(HARD):
        seeds = range(1000 + 10 * number, sized(1010, 1001) + 10 * number)
        studies = in_parallel(hard_study, [(name, seed) for seed in seeds], keep)
        warned = sum(bool(one["warnings"]) for one in studies)
        rows.append([name, *summary(studies, "sparse")[:-1], f"{warned} of {len(studies)}"])
    print_table(["Study", *HEADER[:-1], "Warned"], rows)


def report_noise(keep: Path | None) -> None:
    methods = ("sparse", DUAL_REGRESSIONS[0], "published")
    rows = []
    for scaling in ("noise", "none", "zscore"):
        studies = in_parallel(
            noisier_study, [(scaling, seed) for seed in range(2000, sized(2012, 2001))], keep
        )
        of_group = [[row for row in _pooled(studies, method) if row["column"] == 0] for method in methods]
        rows.append([scaling, *(rate(maps, "other") for maps in of_group)])
    print_table(["--voxel-scaling", *methods], rows)


def report_order(keep: Path | None) -> None:
    for band_pass in (False, True):
        found = in_parallel(order_study, [(band_pass, seed) for seed in range(3000, sized(3030, 3001))], keep)
        counts = {count: found.count(count) for count in sorted(set(found))}
        print(
            f"Studies by the number that auto gives for 6 networks, {'' if band_pass else 'not '}filtered: {counts}"
        )


def main() -> None:
    parts = {"random": report_random, "hard": report_hard, "noise": report_noise, "order": report_order}
    chosen = options(__doc__, list(parts))
    for name in chosen.only:
        parts[name](chosen.keep)


if __name__ == "__main__":
    main()
