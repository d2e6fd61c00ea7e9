"""Family-wise error and power of the permutation tests, over studies that go through the whole sparse fit.

python benchmarks/family_wise.py [--only error power] [--keep FOLDER]

About 15 minutes on two cores.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from brain_measures import Truth
from fits import Prepared, design_of, match, prepare, prepare_brain, sized_brain
from harness import in_parallel, options, print_table, sized
from scenarios import scenario
from scipy import stats

from hcica_nipype.design.design import Design
from hcica_nipype.model.family_wise import KINDS, corrected_maps, permute
from hcica_nipype.model.hypotheses import list_hypotheses
from hcica_nipype.model.result import Fit
from hcica_nipype.simulate import BrainStudy, SimulatedStudy, paper_study

ALPHA = 0.05
PERMUTATIONS = sized(99, 19)  # p <= 0.05 then has a probability of exactly 0.05 if the test is exact

_WHITE = replace(scenario("clean", 20), n_networks=4, shape=(24, 24, 5), n_volumes=100, effect_values=())
_HARD = replace(
    _WHITE,
    smoothness=2.5,
    uneven_variance=0.3,
    shortest_run=0.4,
    amplitude_spread=0.25,
    group_amplitude=0.75,
    patient_share=0.3,
    covariate_correlation=0.5,
)
DISCS = {
    "white": _WHITE,
    "smooth, unequal": _HARD,
    # A real effect of the score makes the sparse model unmix again, with the design. Only the group is null.
    "score acts": replace(_HARD, effect_values=(1.5,), group_networks=(), score_networks=None),
}
NULL_STUDIES = {"smooth, unequal": 1000, "white": 200, "score acts": 200, "brain-like": 100}
SCOPES = ("each network", "all networks")


def corrected(prepared: Prepared, fit: Fit, design: Design, seed: int) -> np.ndarray:
    """P-values (group and score, scopes, kinds, networks, voxels)."""
    tests = []
    for hypothesis in list_hypotheses(design, {})[:2]:
        networks = permute(
            fit, design, hypothesis, prepared.sample.space.enhancement, seed, range(PERMUTATIONS)
        )
        observed, maxima = map(np.array, zip(*networks, strict=True))
        tests.append([list(corrected_maps(observed, maxima, across).values()) for across in (False, True)])
    return np.array(tests)


def errors(name: str, seed: int) -> list:
    """Whether there is a false positive, as (null tests, scopes, kinds, networks)."""
    study: BrainStudy | SimulatedStudy
    if name in DISCS:
        study = SimulatedStudy(DISCS[name], seed)
        series = map(study.series, range(study.scenario.n_subjects))
        prepared = Prepared(series, study.scenario.n_networks, study.mask_img, all_dimensions=False)
    else:
        study = BrainStudy(sized_brain(seed, voxel_size=7.0, effects=()), seed)
        prepared = prepare_brain(study, all_dimensions=False, fwhm=6 * (seed % 2))
    design = design_of(study)
    p = corrected(prepared, prepared.fit(design, "sparse"), design, seed)
    return (p[: 1 if name == "score acts" else 2].min(axis=-1) <= ALPHA).tolist()


def power(name: str, seed: int) -> list:
    """The share of an effect's voxels that is found, as (sparse and dual regression, effects, kinds)."""
    if name == "brain-like":
        brain = BrainStudy(sized_brain(seed, voxel_size=5.0), seed)
        prepared = prepare_brain(brain, fwhm=6 * (seed % 2))
        design = design_of(brain)
        truth = Truth.of(brain, prepared)
        cores = [
            (column, estimate, truth.core(column, network))
            for network, estimate in truth.pairs(prepared.start)
            for column in range(2)
            if not truth.null(column, network).all()
        ]
    else:
        study = SimulatedStudy(paper_study(1, n_subjects=12), seed)
        prepared, design = prepare(study)
        order = match(study.population, prepared.public(prepared.start))
        acts = prepared.internal(study.effects != 0)
        cores = [
            (column, order[network], acts[column, network]) for column, network in np.ndindex(acts.shape[:2])
        ]
    shares = []
    for model in ("sparse", "dual-regression"):
        found = corrected(prepared, prepared.fit(design, model), design, seed)[:, 0] <= ALPHA
        shares.append(
            [found[column, :, estimate][:, core].mean(axis=1).tolist() for column, estimate, core in cores]
        )
    return shares


def cell(wrong: np.ndarray) -> str:
    """The rate with its exact 95% interval."""
    low, high = stats.binomtest(int(wrong.sum()), wrong.size).proportion_ci()
    return f"{wrong.mean():.3f} ({low:.3f} to {high:.3f})"


def error_rows(keep: Path | None) -> Iterator[list[object]]:
    for name in NULL_STUDIES:
        count = sized(NULL_STUDIES[name], 1)
        studies = list(map(np.array, in_parallel(errors, [(name, 10_000 + n) for n in range(count)], keep)))
        each = np.concatenate([study[:, 0] for study in studies], axis=-1)
        together = np.stack([study[:, 1].any(axis=-1) for study in studies], axis=-1)
        for scope, wrong in zip(SCOPES, (each, together), strict=True):
            yield [name, count, scope, *(cell(wrong[:, kind]) for kind in range(len(KINDS)))]


def power_rows(keep: Path | None) -> Iterator[list[object]]:
    for name in ("brain-like", "the paper's, N = 12"):
        studies = in_parallel(power, [(name, 4000 + n) for n in range(sized(20, 1))], keep)
        yield [name, *np.concatenate(studies, axis=1).mean(axis=1).T.ravel()]


def main() -> None:
    chosen = options(__doc__, ("error", "power"))
    if "error" in chosen.only:
        print_table(["Studies", "Count", "Family", "Maximum statistic", "TFCE"], error_rows(chosen.keep))
    if "power" in chosen.only:
        header = ["Studies", "Maximum: sparse", "Maximum: DR", "TFCE: sparse", "TFCE: DR"]
        print_table(header, power_rows(chosen.keep))


if __name__ == "__main__":
    main()
