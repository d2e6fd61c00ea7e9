"""The paper's Tables 1, 2 and 3 for all three models, beside its own figures. About five minutes on two cores.

python benchmarks/paper_tables.py
"""

import numpy as np
from fits import match, p_values, prepare
from harness import TINY, in_parallel, print_table, sized, timed

from hcica_nipype.model.result import Fit
from hcica_nipype.simulate import SimulatedStudy, paper_study

RUNS = sized(20, 1)
TEST_RUNS = sized(50, 1)
MODELS = ("sparse", "published", "dual-regression")
MEASURES = ("Population maps, r", "Subject maps, r", "Time courses, r", "Effects, MSE")
LEVELS = (0.01, 0.05, 0.1, 0.5, 0.8)
VALUES = (1.5, 1.8, 2.5, 3.0)

# Shi and Guo's figures, in the order of MEASURES: hc-ICA, then dual regression.
TABLE_1 = {
    ("low", 10): ((0.982, 0.984, 0.998, 0.048), (0.956, 0.945, 0.987, 0.154)),
    ("low", 20): ((0.990, 0.996, 0.998, 0.021), (0.968, 0.949, 0.995, 0.127)),
    ("low", 40): ((0.992, 0.996, 0.998, 0.012), (0.976, 0.956, 0.994, 0.111)),
    ("medium", 10): ((0.942, 0.943, 0.993, 0.273), (0.914, 0.882, 0.970, 0.485)),
    ("medium", 20): ((0.954, 0.959, 0.998, 0.117), (0.938, 0.890, 0.976, 0.285)),
    ("medium", 40): ((0.961, 0.968, 0.998, 0.064), (0.949, 0.893, 0.991, 0.187)),
    ("high", 10): ((0.833, 0.894, 0.948, 0.387), (0.740, 0.689, 0.903, 0.783)),
    ("high", 20): ((0.850, 0.909, 0.978, 0.224), (0.795, 0.695, 0.925, 0.532)),
    ("high", 40): ((0.871, 0.928, 0.990, 0.131), (0.809, 0.705, 0.934, 0.389)),
}
# Then minutes and the share converged: exact EM, then subspace EM.
TABLE_2 = {
    3: ((0.981, 0.986, 0.998, 0.048, 9.91, 1.0), (0.981, 0.981, 0.998, 0.048, 5.22, 1.0)),
    6: ((0.980, 0.985, 0.997, 0.069, 71.05, 1.0), (0.980, 0.981, 0.995, 0.070, 9.09, 1.0)),
    10: ((0.969, 0.972, 0.992, 0.105, 860.10, 0.96), (0.963, 0.970, 0.992, 0.112, 19.02, 0.96)),
}
# Type I error at each of LEVELS, then power at each of VALUES: hc-ICA, then dual regression.
TABLE_3 = {
    20: (
        (0.014, 0.062, 0.129, 0.522, 0.835, 0.144, 0.268, 0.589, 0.907),
        (0.029, 0.084, 0.205, 0.580, 0.872, 0.130, 0.224, 0.475, 0.845),
    ),
    40: (
        (0.012, 0.056, 0.118, 0.516, 0.820, 0.256, 0.474, 0.862, 1.000),
        (0.025, 0.076, 0.190, 0.565, 0.856, 0.203, 0.390, 0.705, 0.922),
    ),
    80: (
        (0.012, 0.055, 0.112, 0.514, 0.810, 0.404, 0.812, 0.963, 1.000),
        (0.018, 0.062, 0.149, 0.557, 0.840, 0.284, 0.548, 0.839, 1.000),
    ),
}
if TINY:
    TABLE_1, TABLE_2, TABLE_3 = (dict(list(table.items())[:1]) for table in (TABLE_1, TABLE_2, TABLE_3))


def _mean_r(truth: np.ndarray, estimate: np.ndarray) -> float:
    return float(np.diag(np.corrcoef(truth, estimate), len(truth)).mean())


def accuracy(fit: Fit, study: SimulatedStudy, centred: np.ndarray) -> list[float]:
    """Effects are put on the truth's scale by each network's population map, alike for every model."""
    order = match(study.population, fit.population)
    subjects = range(len(centred))
    scale = [
        1 / np.polyfit(truth, ours, 1)[0]
        for truth, ours in zip(study.population, fit.population[order], strict=True)
    ]
    return [
        _mean_r(study.population, fit.population[order]),
        np.mean([_mean_r(study.subject_maps(i), fit.subject_maps(i, centred[i])[order]) for i in subjects]),
        np.mean([_mean_r(study.time_courses(i).T, fit.time_courses[i].T[order]) for i in subjects]),
        np.mean((fit.effects[:, order] * np.array(scale)[:, None] - study.effects) ** 2),
    ]


def first(variance: str, n_subjects: int, seed: int) -> list[list[float]]:
    study = SimulatedStudy(paper_study(1, n_subjects=n_subjects, variance=variance), seed)
    prepared, design = prepare(study)
    analysis = prepared.analysis(design)
    order = match(study.population, prepared.public(analysis.fit.population))
    own = (
        prepared.public(analysis.template_with_effects.of_row(row).maps)[order] for row in range(n_subjects)
    )
    individual = np.mean([_mean_r(study.subject_maps(row), maps) for row, maps in enumerate(own)])
    of_models = [accuracy(prepared.public_fit(design, model), study, design.centred) for model in MODELS]
    return [*of_models, [individual] * len(MEASURES)]


def second(n_networks: int, seed: int) -> list[list[float]]:
    study = SimulatedStudy(paper_study(2, n_networks=n_networks), seed)
    prepared, design = prepare(study)
    rows = []
    for model, e_step in (
        ("published", "exact"),
        ("published", "subspace"),
        ("sparse", "exact"),
        (MODELS[2], "exact"),
    ):
        with timed() as timing:
            fit = prepared.public_fit(design, model, e_step)
        rows.append([*accuracy(fit, study, design.centred), timing.cpu_seconds, fit.converged])
    return rows


def third(n_subjects: int, seed: int) -> list[list[float]]:
    study = SimulatedStudy(paper_study(3, n_subjects=n_subjects), seed)
    prepared, design = prepare(study)
    rows = []
    for model in MODELS:
        fit = prepared.public_fit(design, model)
        p = p_values(fit.unmixed, fit.weights, design)[:, match(study.population, fit.population)]
        errors = [np.mean(p[study.effects == 0] < level) for level in LEVELS]
        rows.append(errors + [np.mean(p[study.effects == value] < 0.05) for value in VALUES])
    return rows


def _means(function: object, cells: list[tuple], runs: int) -> np.ndarray:
    results = np.array(in_parallel(function, [(*cell, seed) for cell in cells for seed in range(runs)]))
    return results.reshape(len(cells), runs, *results.shape[1:]).mean(axis=1)


def main() -> None:
    means = _means(first, list(TABLE_1), RUNS)
    print("Table 1. Each cell: sparse / published / dual regression (the paper's hc-ICA / dual regression)\n")
    rows = [
        [
            *cell,
            *(
                " / ".join(f"{x:.3f}" for x in ours[:-1, n]) + f" ({paper[0][n]:.3f} / {paper[1][n]:.3f})"
                for n in range(4)
            ),
            ours[-1, 0],
        ]
        for (cell, paper), ours in zip(TABLE_1.items(), means, strict=True)
    ]
    print_table(["Variance", "N", *MEASURES, "Individual maps, r"], rows)
    print(f"Largest MSE of sparse over dual regression: {(means[:, 0, 3] / means[:, 2, 3]).max():.2f}\n")

    print("Table 2\n")
    rows = []
    for (q, paper), ours in zip(TABLE_2.items(), _means(second, [(q,) for q in TABLE_2], RUNS), strict=True):
        names = (
            "published, exact",
            "published, subspace",
            "sparse",
            "dual regression",
            "paper, exact",
            "paper, subspace",
        )
        theirs = [(*row[:4], round(60 * row[4]), row[5]) for row in paper]
        rows += [[q, name, *row] for name, row in zip(names, [*ours, *theirs], strict=True)]
    print_table(["q", "Method", *MEASURES, "Seconds", "Converged"], rows)

    print("Table 3\n")
    rows = []
    for (n, paper), ours in zip(
        TABLE_3.items(), _means(third, [(n,) for n in TABLE_3], TEST_RUNS), strict=True
    ):
        names = *MODELS, "paper, hc-ICA", "paper, dual regression"
        rows += [[n, name, *row] for name, row in zip(names, [*ours, *paper], strict=True)]
    print_table(
        ["N", "Method", *(f"p < {level}" for level in LEVELS), *(f"Power, {value}" for value in VALUES)], rows
    )


if __name__ == "__main__":
    main()
