"""The findings in real people: what they find beside their peers, and how often they find what is not there.

python benchmarks/real_findings.py [--only effects nulls propofol order] [--keep FOLDER]

About 35 minutes on two cores. The data are in the folder HCICA_DATA. Settings are the defaults, and every draw goes
through the whole fit.
"""

from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from fits import Prepared, findings_of
from harness import in_parallel, options, print_table
from real_series import scans, whiten, whitened

from hcica_nipype.design.coding import build_design
from hcica_nipype.design.design import Design
from hcica_nipype.errors import InputError
from hcica_nipype.model.diagnostics import fit_to_population
from hcica_nipype.model.hypotheses import list_hypotheses
from hcica_nipype.model.order.laplace import typical_order
from hcica_nipype.outputs.stored_fit import Analysis
from hcica_nipype.results.measures.shape import Shape
from hcica_nipype.settings import DEFAULT_MEASURES, Questions
from hcica_nipype.stats.regression import Regression

ALPHA = 0.05
FIRST_SEED = 80_000
EFFECT_DRAWS = {50: 100, 100: 100, 200: 50}
METHODS = ("hc-ICA", "4e9bbde", "DR, same tests", "DR, peak test", "parcel pairs")
PAIR_PERMUTATIONS = 1000

NULL_JOBS = 30
DRAWS_A_JOB = 10
NULL_SIZES = {"N = 16": 16, "N = 24": 24, "N = 100": 100}
UNEQUAL_SIZE = 40
HALF_SCAN = "a quarter with half the scan"
FOUR_NOISY = "four people with more noise"
ADDED_NOISE = {
    "a quarter with more noise": 0.7,
    FOUR_NOISY: 0.7,
    "a quarter of 100 with twice the variance": 1.0,
}
"""White, as a multiple of each parcel's standard deviation."""
SCAN_KINDS = (HALF_SCAN, *ADDED_NOISE)
IN_BLOCKS = {
    "propofol": ("participant_id", "level"),
    "tbi": ("participant_id", "group"),
    "twins": ("family", "age + sex"),
}
NULLS = (
    *NULL_SIZES,
    "a skewed covariate",
    "a level with four people",
    *SCAN_KINDS,
    *(f"{name}, {where} blocks" for name in IN_BLOCKS for where in ("within", "between")),
)


def _sample(n_subjects: int, rng: np.random.Generator) -> tuple[pd.DataFrame, list]:
    rows = rng.permutation(len(scans("abide")))[:n_subjects].tolist()
    return scans("abide").iloc[rows].reset_index(drop=True), [whitened("abide", row) for row in rows]


def _has_finding(analysis: Analysis, **asked: str) -> list[bool]:
    """Say for each tested column of the design whether any measure has a finding."""
    found = {row.contrast for row in findings_of(analysis, **asked).tables.overall_findings}
    return [analysis.design.names[column] in found for column in analysis.design.tested_columns]


def _parcel_pairs(series: pd.Series, design: Design, rng: np.random.Generator) -> list[bool]:
    """Test each pair's Fisher's z by permutation, with the maximum statistic over all pairs and both covariates."""
    pairs = np.triu_indices(series[0].shape[1], 1)
    values = np.array([np.arctanh(np.corrcoef(one.T)[pairs]) for one in series])
    regression = Regression(design.centred)
    orders = np.array(
        [np.arange(len(values)), *(rng.permutation(len(values)) for _ in range(PAIR_PERMUTATIONS))]
    )
    maxima = []
    for column in design.tested_columns:
        nuisance = regression.nuisance_basis(regression.rows([column]))
        residuals = values - nuisance @ (nuisance.T @ values)
        permuted = regression.tested_basis(regression.rows([column]))[orders, 0]
        permuted -= permuted @ nuisance @ nuisance.T
        permuted /= np.linalg.norm(permuted, axis=1, keepdims=True)
        residuals /= np.linalg.norm(residuals, axis=0)
        maxima.append(np.abs(permuted.astype(np.float32) @ residuals.astype(np.float32)).max(axis=1))
    return [bool(np.mean(np.max(maxima, axis=0) >= own[0]) <= ALPHA) for own in maxima]


def real_effects(n_subjects: int, seed: int) -> dict:
    """For each of `METHODS`, whether age and diagnosis have a finding; and our held-out r of shape for both."""
    rng = np.random.default_rng([seed, n_subjects])
    table, subjects = _sample(n_subjects, rng)
    design = build_design(
        table[["age", "diagnosis", "site", "motion"]], "age + diagnosis", adjust_for="site + motion"
    )
    prepared = Prepared(subjects, None, all_dimensions=False)
    ours = prepared.analysis(design)
    theirs = Prepared(subjects, None).analysis(design, "dual-regression")
    # In these data, 4e9bbde took the median of the subjects' own numbers of networks, without a limit.
    released_count = typical_order([subject.reduced.evidence for subject in subjects])
    released = ours
    if released_count != len(prepared.start):
        released = Prepared(subjects, released_count, all_dimensions=False).analysis(design)
    overview = findings_of(ours).tables.overview
    found = [
        [
            any(row.p_adjusted < ALPHA for row in overview if row.contrast == name)
            for name in design.names[:2]
        ],
        _has_finding(released, findings_test="peak"),
        _has_finding(theirs),
        _has_finding(theirs, findings_test="peak"),
        _parcel_pairs(table.series, design, rng),
    ]
    return {"found": found, "r": [row.r_held_out for row in overview]}


def _abide_nulls(kind: str, rng: np.random.Generator) -> list[Analysis]:
    """Make up a group and a number. With unequal scans, the group is the people whose scans were changed."""
    count = 100 if kind == SCAN_KINDS[-1] else NULL_SIZES.get(kind, UNEQUAL_SIZE)
    n_changed = 4 if kind == FOUR_NOISY else count // 4
    analyses = []
    for draw in range(DRAWS_A_JOB):
        if draw == 0 or kind in SCAN_KINDS:
            table, subjects = _sample(count, rng)
            for row in range(n_changed if kind in SCAN_KINDS else 0):
                series = table.series[row]
                if kind == HALF_SCAN:
                    changed = series[: len(series) // 2]
                else:
                    noise = rng.standard_normal(series.shape, np.float32)
                    changed = series + ADDED_NOISE[kind] * series.std(axis=0) * noise
                subjects[row] = whiten(table.label[row], changed)
            prepared = Prepared(subjects, None, all_dimensions=False)
        place = np.arange(count) if kind in SCAN_KINDS else rng.permutation(count)
        group = np.where(place < (n_changed if kind in SCAN_KINDS else count // 2), "b", "a")
        if kind == "a level with four people":
            group[place < 4] = "c"
        number = rng.standard_normal(count)
        if kind == "a skewed covariate":
            number = np.exp(number)
        covariates = table[["site", "motion"]].assign(group=group, number=number)
        analyses.append(
            prepared.analysis(build_design(covariates, "group + number", adjust_for="site + motion"))
        )
    return analyses


@cache
def _all_scans(name: str, n_components: int | None = None) -> Prepared:
    return Prepared(
        [whitened(name, row) for row in range(len(scans(name)))], n_components, all_dimensions=False
    )


def _block_nulls(name: str, within: bool, rng: np.random.Generator) -> list[Analysis]:
    """Make up a group and a number that change within blocks, or only between them. Real covariates stay in."""
    table = scans(name)
    block_column, adjust_for = IN_BLOCKS[name]
    blocks = pd.factorize(table[block_column])[0]
    formula = "coin + number" + (" + (1|family)" if name == "twins" else "")
    analyses = []
    while len(analyses) < DRAWS_A_JOB:
        coin = rng.permutation(blocks.max() + 1)[blocks]
        number = rng.standard_normal(blocks.max() + 1)[blocks]
        if within:
            number = rng.standard_normal(len(blocks))
            coin += pd.Series(rng.random(len(blocks))).groupby(blocks).rank().to_numpy(int)
        covariates = table.drop(columns=["series", "bold"]).assign(coin=coin % 2, number=number)
        # A coin that nearly equals a real covariate is refused, and is drawn again.
        with suppress(InputError):
            design = build_design(
                covariates, formula, table.label.tolist(), adjust_for, has_visits="session" in table
            )
            list_hypotheses(design, {})
            analyses.append(_all_scans(name).analysis(design))
    return analyses


def made_up(kind: str, seed: int) -> list[list[bool]]:
    """For each draw: whether each measure has a finding."""
    rng = np.random.default_rng([seed, NULLS.index(kind)])
    name, _, where = kind.partition(", ")
    analyses = _block_nulls(name, where.startswith("within"), rng) if where else _abide_nulls(kind, rng)
    draws = []
    for analysis in analyses:
        found = {row.measure for row in findings_of(analysis).tables.overall_findings}
        draws.append([measure in found for measure in DEFAULT_MEASURES])
    return draws


def peaks_alone(seed: int) -> list[list[bool]]:
    """For each draw of 24 people, whether shape's peak test passes its third of alpha: as released, and as now."""
    draws = []
    for analysis in _abide_nulls("N = 24", np.random.default_rng([seed, len(NULLS)])):
        shape = Shape(analysis, Questions(findings_test="peak"), range(len(analysis.fit.population)))
        hypotheses = list_hypotheses(analysis.design, {})
        released = np.array([[one.p for one in own] for own in shape.estimates(hypotheses, ALPHA)])
        draws.append(
            [
                bool(p.min() * p.size < ALPHA / 3)
                for p in (released, shape.peak_p(analysis.design, hypotheses))
            ]
        )
    return draws


def report_effects(keep: Path | None) -> None:
    rows = []
    sizes = []
    for count, n_draws in EFFECT_DRAWS.items():
        draws = in_parallel(real_effects, [(count, FIRST_SEED + n) for n in range(n_draws)], keep)
        shares = np.mean([draw["found"] for draw in draws], axis=0)
        rows += [
            [name, count, n_draws, *own] for name, own in zip(("age", "diagnosis"), shares.T, strict=True)
        ]
        sizes.append([count, *np.mean([draw["r"] for draw in draws], axis=0)])
    print_table(["Covariate", "N", "Draws", *METHODS], sorted(rows))
    print_table(
        ["N", *(f"r: {name}, {one}" for name in ("age", "diagnosis") for one in DEFAULT_MEASURES)], sizes
    )


def report_nulls(keep: Path | None) -> None:
    def rows():
        everything = []
        for kind in NULLS:
            jobs = [(kind, FIRST_SEED + n) for n in range(NULL_JOBS)]
            draws = np.concatenate(in_parallel(made_up, jobs, keep))
            everything.append(draws)
            yield [kind, len(draws), draws.any(axis=1).mean(), *draws.mean(axis=0)]
        draws = np.concatenate(everything)
        yield ["all", len(draws), draws.any(axis=1).mean(), *draws.mean(axis=0)]

    print_table(["Made-up covariates", "Draws", "Any finding", *DEFAULT_MEASURES], rows())
    draws = np.concatenate(in_parallel(peaks_alone, [(FIRST_SEED + n,) for n in range(2 * NULL_JOBS)], keep))
    print_table(
        ["Draws", "Shape's peaks in 4e9bbde", "In the combined test"], [[len(draws), *draws.mean(axis=0)]]
    )


def report_propofol(keep: Path | None) -> None:
    table = scans("propofol")
    depth = table.level.map({"awake": 0, "recovery": 0, "light": 1, "deep": 2})
    rows = []
    for formula, contrast in (("level", "level"), ("depth", "depth")):
        design = build_design(
            table[["level"]].assign(depth=depth), formula, table.label.tolist(), has_visits=True
        )
        analysis = _all_scans("propofol", 15).analysis(design)
        for test in ("combined", "peak"):
            tables = findings_of(analysis, findings_test=test).tables
            counts = [len({row.network for row in tables.found("shape", one)}) for one in (contrast, None)]
            rows.append([formula, test, *counts])
    print_table(
        ["Formula", "Test", "Of 15 networks, shape differs with the term", "With any of its contrasts"], rows
    )


def report_order(keep: Path | None) -> None:
    table = scans("tbi")
    pooled = [whiten(label, *own) for label, own in table.groupby("participant_id").series]
    joined = [
        whiten(label, np.concatenate(list(own))) for label, own in table.groupby("participant_id").series
    ]
    studies = {name: _all_scans(name) for name in ("abide", "adhd", "propofol", "twins", "tbi")}
    studies["tbi, each person's scans pooled"] = Prepared(pooled, None)
    studies["tbi, each person's scans in one file"] = Prepared(joined, None)
    studies |= {f"abide, {count} asked for": _all_scans("abide", count) for count in (15, 30, 40)}
    rows = []
    for name, prepared in studies.items():
        coin = np.random.default_rng(FIRST_SEED).permutation(prepared.stack.n_subjects) % 2
        fit = prepared.analysis(build_design({"coin": coin}, "coin")).fit
        warned = any("too many" in text or "independent" in text for text in fit.warnings)
        rows.append([name, len(fit.population), float(fit_to_population(fit).mean()), warned])
    print_table(["Data", "Networks", "Subjects' maps with the population's, r", "Warned of the number"], rows)


def main() -> None:
    parts = {
        "effects": report_effects,
        "nulls": report_nulls,
        "propofol": report_propofol,
        "order": report_order,
    }
    chosen = options(__doc__, list(parts))
    for name in chosen.only:
        parts[name](chosen.keep)


if __name__ == "__main__":
    main()
