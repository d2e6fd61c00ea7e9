"""Does the stability score, which refits large studies in a sample, flag the networks that whole refits flag?

python benchmarks/stability.py

The whole refits take every voxel and subject, the sparse model's second stage and the fit's own tolerance. Both sides
draw the same half of the subjects for their new start.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from fits import Prepared, design_of, prepare_brain, sized_brain
from harness import print_table, public_data, sized, threads, timed
from nilearn import masking
from real_series import scans, whitened
from scipy.optimize import linear_sum_assignment

from hcica_nipype import analysis as steps
from hcica_nipype.design.coding import build_design
from hcica_nipype.design.design import Design
from hcica_nipype.model.fitting import estimate
from hcica_nipype.model.stability import sample_size
from hcica_nipype.model.start import find_start
from hcica_nipype.results.cautions import STABLE
from hcica_nipype.settings import FitSettings
from hcica_nipype.simulate import BrainScenario, BrainStudy


def whole_scores(prepared: Prepared, design: Design, population: np.ndarray) -> np.ndarray:
    stack = prepared.stack
    start = prepared.start
    q = len(start)
    rng = np.random.default_rng([0, 1])
    # The score draws noise for its own voxels only. Drawing as much first keeps the later draws in step with it.
    noise = rng.standard_normal((q, sample_size(stack.n_voxels, stack.n_dimensions)[1]))
    if noise.shape != start.shape:
        noise = np.random.default_rng(1).standard_normal(start.shape)
    noise += rng.standard_normal((q, q)) @ start / np.sqrt(q)
    starts = [start + (noise - noise.mean(axis=1, keepdims=True)) / np.sqrt(40), start[rng.permutation(q)]]
    starts.append(start * rng.permutation(np.resize([-1, 1], q))[:, None])
    half = rng.permutation(design.blocks.max() + 1)[design.blocks] % 2 == 0
    starts.append(find_start(stack, seed=1, among=half))
    pools = prepared.space.pools() if prepared.space else []
    scores = []
    for maps in starts:
        refit = estimate(stack, design, maps.astype(start.dtype), FitSettings(), smoothers=pools)
        r = np.abs(np.corrcoef(population, refit.population)[:q, q:])
        scores.append(r[linear_sum_assignment(-r)])
    return np.min(scores, axis=0)


def studies() -> Iterator[tuple[str, Prepared, Design]]:
    for name, formula in (("abide", "diagnosis + age + site"), ("tbi", "group")):
        table = scans(name).drop(columns=["series", "bold", "file"])
        prepared = Prepared([whitened(name, row) for row in table.index], None, all_dimensions=False)
        yield (
            name,
            prepared,
            build_design(table, formula, table.label.tolist(), has_visits="session" in table),
        )
    mask = public_data() / "rest6/mask.nii.gz"
    series = [masking.apply_mask(path, mask) for path in sorted(mask.parent.glob("*.nii*")) if path != mask]
    table = pd.DataFrame({"participant_id": [f"sub-{number:04}" for number in range(len(series))]})
    yield "rest6", Prepared(series, None, str(mask), all_dimensions=False), build_design(table, "1")
    # None of those has enough voxels to be sampled, so simulated brains get more networks than they have.
    for seed in range(sized(3, 1)):
        study = BrainStudy(sized(BrainScenario(), sized_brain(seed)), seed)
        prepared = prepare_brain(study, len(study.population) + 4, all_dimensions=False)
        yield f"simulated brain {seed + 1}", prepared, design_of(study)


def rows() -> Iterator[list[object]]:
    for name, prepared, design in studies():
        stack = prepared.stack
        steps.fit(stack, prepared.sample, design, prepared.start, FitSettings(), {})  # loads the kernels
        with timed() as fitting:
            analysis = steps.fit(stack, prepared.sample, design, prepared.start, FitSettings(), {})
        with timed() as scoring:
            sampled = steps.score_stability(stack, analysis, prepared.start)["score"]
        with timed() as refitting:
            whole = whole_scores(prepared, design, analysis.fit.population)
        flagged = [", ".join(map(str, 1 + np.flatnonzero(scores < STABLE))) for scores in (whole, sampled)]
        costs = [timing.cpu_seconds / fitting.cpu_seconds for timing in (refitting, scoring)]
        yield [name, stack.n_voxels, len(whole), *flagged, float(np.abs(whole - sampled).max()), *costs]


if __name__ == "__main__":
    header = ["Study", "Voxels", "Networks", "Flagged by whole refits", "By the score", "Largest difference"]
    with threads(1):
        print_table([*header, "Whole refits, in fits", "The score, in fits"], rows())
