"""The fitted tail with 500 permutations: against 20,000 counted ones, and its family-wise error.

python benchmarks/tails.py [--only accuracy error] [--keep FOLDER]
"""

from pathlib import Path

import numpy as np
from family_wise import ALPHA, DISCS, cell
from fits import Prepared, design_of, prepare_brain, sized_brain
from harness import in_parallel, options, print_table, sized

from hcica_nipype.model.family_wise import corrected_maps, permute
from hcica_nipype.model.hypotheses import list_hypotheses
from hcica_nipype.simulate import BrainStudy, SimulatedStudy

FEW = 500
MANY = sized(20_000, 500)
LEVELS = np.geomspace(0.05, 0.001, 8)
FACTOR = 1.5
ACCURACY_SEEDS = range(7000, sized(7004, 7001))
ERROR_SEEDS = range(7100, sized(8100, 7101))


def permuted(
    prepared: Prepared, study: BrainStudy | SimulatedStudy, seed: int, count: int
) -> list[np.ndarray]:
    """The observed scores and the null maxima, of the group or the score by turns."""
    design = design_of(study)
    hypothesis = list_hypotheses(design, {})[seed % 2]
    fit = prepared.fit(design, "sparse")
    networks = permute(fit, design, hypothesis, prepared.sample.space.enhancement, seed, range(count))
    return list(map(np.array, zip(*networks, strict=True)))


def accuracy(seed: int) -> list:
    """The share of p-values within `FACTOR` of the truth, as (counted and fitted, kinds, levels)."""
    study = BrainStudy(sized_brain(seed, voxel_size=8.0, effects=()), seed)
    prepared = prepare_brain(study, all_dimensions=False, fwhm=6 * (seed // 2 % 2))
    _, maxima = permuted(prepared, study, seed, MANY)
    scores = np.moveaxis(np.quantile(maxima, 1 - LEVELS, axis=2), 0, 2)
    shares = []
    for fit_tail in (False, True):
        parts = np.split(maxima, MANY // FEW, axis=2)
        p = np.array([list(corrected_maps(scores, part, False, fit_tail).values()) for part in parts])
        shares.append((np.abs(np.log(p / LEVELS)) < np.log(FACTOR)).mean(axis=(0, 2)).tolist())
    return shares


def smallest_p(seed: int) -> list:
    """In a study without effects, as (counted and fitted, kinds, networks)."""
    study = SimulatedStudy(DISCS["smooth, unequal"], seed)
    series = map(study.series, range(study.scenario.n_subjects))
    prepared = Prepared(series, study.scenario.n_networks, study.mask_img, all_dimensions=False)
    observed, maxima = permuted(prepared, study, seed, FEW)
    methods = (corrected_maps(observed, maxima, False, fit_tail) for fit_tail in (False, True))
    return [[p.min(axis=1).tolist() for p in maps.values()] for maps in methods]


def print_accuracy(keep: Path | None) -> None:
    shares = np.mean(in_parallel(accuracy, [(seed,) for seed in ACCURACY_SEEDS], keep), axis=0)
    rows = [
        [f"{kind}, {method}", row.mean(), *row[[0, 3, -1]]]
        for method, kinds in zip(("counted", "fitted"), shares, strict=True)
        for kind, row in zip(("Maximum statistic", "TFCE"), kinds, strict=True)
    ]
    print_table([f"Within a factor of {FACTOR}", "All", *(f"p = {p:.1g}" for p in LEVELS[[0, 3, -1]])], rows)


def main() -> None:
    chosen = options(__doc__, ("accuracy", "error"))
    if "accuracy" in chosen.only:
        print_accuracy(chosen.keep)
    if "error" in chosen.only:
        p = np.array(in_parallel(smallest_p, [(seed,) for seed in ERROR_SEEDS], chosen.keep))
        rows = [
            [f"{level}, {method}", cell(p[:, index, 0] <= level), cell(p[:, index, 1] <= level)]
            for level in (ALPHA, 0.01)
            for index, method in enumerate(("counted", "fitted"))
        ]
        print_table(["Level", "Maximum statistic", "TFCE"], rows)


if __name__ == "__main__":
    main()
