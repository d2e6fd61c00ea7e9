"""The studies of calibration.py, findings.py and family_wise.py on real meshes. About 20 minutes on two cores.

python benchmarks/surface_calibration.py [--only effects null] [--keep FOLDER]
"""

import numpy as np
from calibration import HEADER, measure_study, summary
from family_wise import corrected
from fits import DUAL_REGRESSIONS, design_of, findings_of, prepare_brain, sized_brain
from harness import in_parallel, options, print_table, sized
from surface_study import SurfaceStudy, cortex

from hcica_nipype.design.coding import build_design

ALPHA = 0.05
MESHES = sized(
    {"fsaverage5": (10242, range(7000, 7040)), "fsLR 32k": (32492, range(7100, 7110))},
    {"fsaverage5": (10242, [7000])},
)
NULL_SEEDS = range(7200, sized(7230, 7201))
NULL_DRAWS = sized(10, 1)


def with_effects(n_vertices: int, seed: int) -> dict:
    return measure_study(
        SurfaceStudy(sized_brain(seed), seed, cortex(n_vertices)), seed, ("sparse", "dual-regression")
    )


def without_effects(seed: int) -> dict:
    """For each draw of the covariates, whether there is a finding; for the first, each map's family-wise errors."""
    study = SurfaceStudy(sized_brain(seed, effects=()), seed, cortex(10242))
    prepared = prepare_brain(study, all_dimensions=False, fwhm=6 * (seed % 2))
    design = design_of(study)
    p = corrected(prepared, prepared.fit(design, "sparse"), design, seed)[:, 0].min(axis=-1)
    rng = np.random.default_rng(seed)
    found = []
    for _ in range(NULL_DRAWS):
        table = study.covariates.iloc[rng.permutation(len(study.covariates))]
        design = build_design(table, "group + score")
        found.append(bool(findings_of(prepared.analysis(design)).tables.overall_findings))
    return {"found": found, "errors": (np.concatenate(p, axis=1) <= ALPHA).tolist()}


def main() -> None:
    chosen = options(__doc__, ("effects", "null"))
    if "effects" in chosen.only:
        rows = []
        for name, (n_vertices, seeds) in MESHES.items():
            studies = in_parallel(with_effects, [(n_vertices, seed) for seed in seeds], chosen.keep)
            rows += [[name, method, *summary(studies, method)] for method in ("sparse", *DUAL_REGRESSIONS)]
        print_table(["Mesh", "Method", *HEADER], rows)
    if "null" in chosen.only:
        studies = in_parallel(without_effects, [(seed,) for seed in NULL_SEEDS], chosen.keep)
        found = np.concatenate([study["found"] for study in studies])
        errors = np.concatenate([study["errors"] for study in studies], axis=1)
        print_table(
            ["Analyses", "With a finding", "Maps", "Maximum statistic", "TFCE"],
            [[len(found), found.mean(), errors.shape[1], *errors.mean(axis=1)]],
        )


if __name__ == "__main__":
    main()
