"""Family-wise error of the permutation tests, over null studies that go through the whole sparse fit.

python benchmarks/family_wise.py [--studies 200] [--first-seed 1000] [--scenario NAME]
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from harness import in_parallel, print_table
from scenarios import scenario
from scipy import stats

from hcica_nipype import HCICA
from hcica_nipype.model.family_wise import corrected_maps, permute
from hcica_nipype.model.questions import list_questions
from hcica_nipype.simulate import Scenario, SimulatedStudy

ALPHA = 0.05
PERMUTATIONS = 99  # p <= 0.05 then has a probability of exactly 0.05 if the test is exact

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
NULL_SCENARIOS = {"white": _WHITE, "smooth, unequal": _HARD}
# A real effect of the score makes the sparse model unmix again, with the design. Only the group is null.
SCENARIOS = NULL_SCENARIOS | {
    "score acts": replace(_HARD, effect_values=(1.5,), group_networks=(), score_networks=None)
}


def errors(recipe: Scenario, seed: int) -> dict[tuple[str, str, str], np.ndarray]:
    """Whether each family of one study has a false positive, by test, scope and kind of p-value."""
    study = SimulatedStudy(recipe, seed)
    model = HCICA(recipe.n_networks, formula="group + score", mask=study.mask_img, random_state=seed)
    analysis = model.fit([study.series(i) for i in range(recipe.n_subjects)], study.covariates)._fitted
    neighbours = analysis.sample.space.neighbours
    found = {}
    for test, question in zip(("group", "score"), list_questions(analysis.design, {}), strict=True):
        if test == "score" and recipe.effect_values:
            continue
        networks = permute(analysis.fit, analysis.design, question, neighbours, seed, range(PERMUTATIONS))
        observed, maxima = map(np.array, zip(*networks, strict=True))
        for scope, axis in (("each network", 1), ("all networks", None)):
            for kind, p in corrected_maps(observed, maxima, across_networks=axis is None).items():
                found[test, scope, kind] = np.atleast_1d(p.min(axis=axis) <= ALPHA)
    return found


def cell(wrong: np.ndarray) -> str:
    """The rate with its exact 95% interval."""
    low, high = stats.binomtest(int(wrong.sum()), wrong.size).proportion_ci()
    return f"{wrong.mean():.3f} ({low:.3f} to {high:.3f})"


def rows(name: str, seeds: range) -> Iterator[list[object]]:
    results = defaultdict(list)
    for study in in_parallel(errors, [(SCENARIOS[name], seed) for seed in seeds]):
        for key, wrong in study.items():
            results[key].extend(wrong)
    for test, scope in dict.fromkeys(key[:2] for key in results):
        pmax, ptfce = (np.array(results[test, scope, kind]) for kind in ("pmax", "ptfce"))
        yield [name, test, scope, len(pmax), cell(pmax), cell(ptfce)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--scenario", choices=SCENARIOS, help="default: those with no effect at all")
    options = parser.parse_args()
    names = [options.scenario] if options.scenario else NULL_SCENARIOS
    seeds = range(options.first_seed, options.first_seed + options.studies)
    print_table(
        ["Studies", "Test", "Family", "Families", "Maximum statistic", "TFCE"],
        (row for name in names for row in rows(name, seeds)),
    )


if __name__ == "__main__":
    main()
