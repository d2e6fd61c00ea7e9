"""The findings in real people: what they find beside their peers, and how often they find what is not there.

python benchmarks/real_findings.py [--only effects nulls curves propofol order] [--keep FOLDER]

About an hour on two cores. The data are in the folder HCICA_DATA. Settings are the defaults, and every draw goes
through the whole fit.
"""

from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import rest40
from connectomes import pair_has_finding, tangent_has_finding
from fits import Prepared, findings_of
from harness import first_seed, in_parallel, options, print_table, sized
from real_series import scans, whiten, whitened

from hcica_nipype import analysis as steps
from hcica_nipype.design.coding import build_design
from hcica_nipype.errors import InputError
from hcica_nipype.model.diagnostics import fit_to_population
from hcica_nipype.model.hypotheses import list_hypotheses
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.settings import DEFAULT_MEASURES
from hcica_nipype.stats.fdr import q_values

ALPHA = 0.05
FIRST_SEED = first_seed(81_000)
EFFECT_DRAWS = sized({50: 100, 100: 100}, {30: 1})
METHODS = (
    "hc-ICA",
    "combined test",
    "DR, pooled test",
    "DR, peak test",
    "parcel pairs",
    "tangent connectome",
)
COLUMNS = ("all", *DEFAULT_MEASURES)
TAILS = (1e-3, 1e-4)
U_SIZE = 0.7

NULL_JOBS = sized(30, 1)
DRAWS_A_JOB = sized(10, 1)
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
UNEQUAL_SITES = "unequal sites"
UNEQUAL_LEVELS = "levels of 2, 6 and 22 people"
SPLINE = "a spline"
VOXELS = "rest40"
IN_BLOCKS = {
    "propofol": ("participant_id", "level"),
    "tbi": ("participant_id", "group"),
    "twins": ("family", "age + sex"),
}
NULLS = (
    *NULL_SIZES,
    "a skewed covariate",
    "a level with four people",
    UNEQUAL_LEVELS,
    SPLINE,
    UNEQUAL_SITES,
    *SCAN_KINDS,
    VOXELS,
    *(f"{name}, {where} blocks" for name in IN_BLOCKS for where in ("within", "between")),
)


def _sample(n_subjects: int, rng: np.random.Generator) -> tuple[pd.DataFrame, list]:
    rows = rng.permutation(len(scans("abide")))[:n_subjects].tolist()
    return scans("abide").iloc[rows].reset_index(drop=True), [whitened("abide", row) for row in rows]


def _has_finding(analysis: Analysis, **asked: str) -> list[bool]:
    """Say for each tested column of the design whether any measure has a finding."""
    found = {row.contrast for row in findings_of(analysis, **asked).tables.overall_findings}
    return [analysis.design.names[column] in found for column in analysis.design.tested_columns]


def real_effects(n_subjects: int, seed: int) -> dict:
    """For each of `METHODS`, whether age and diagnosis have a finding; and our held-out r of each measure for both."""
    rng = np.random.default_rng([seed, n_subjects])
    table, subjects = _sample(n_subjects, rng)
    design = build_design(
        table[["age", "diagnosis", "site", "motion"]], "age + diagnosis", adjust_for="site + motion"
    )
    prepared = Prepared(subjects, None)
    ours, theirs = (prepared.analysis(design, model) for model in ("sparse", "dual-regression"))
    overview = findings_of(ours).tables.overview
    found = [
        [row.p_adjusted < ALPHA for row in overview if row.measure == "all"],
        _has_finding(ours, findings_test="combined"),
        _has_finding(theirs),
        _has_finding(theirs, findings_test="peak"),
        pair_has_finding(table.series, design, rng),
        tangent_has_finding(table.series, design),
    ]
    return {"found": found, "r": [row.r_held_out for row in overview]}


def _changed_scans(kind: str, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Draw people, and shorten some of their scans or add noise. Return their table, and who was changed."""
    table = _sample(100 if kind == SCAN_KINDS[-1] else UNEQUAL_SIZE, rng)[0]
    count = len(table)
    is_changed = np.arange(count) < (4 if kind == FOUR_NOISY else count // 4)

    def changed(series: np.ndarray) -> np.ndarray:
        if kind in (HALF_SCAN, UNEQUAL_SITES):
            return series[: len(series) // 2]
        return series + ADDED_NOISE[kind] * series.std(axis=0) * rng.standard_normal(series.shape, np.float32)

    series = [changed(one) if is_one else one for one, is_one in zip(table.series, is_changed, strict=True)]
    return table.assign(series=series), is_changed


def _made_up_design(kind: str, table: pd.DataFrame, in_group: np.ndarray | None, rng: np.random.Generator):
    """Make up a number and, unless it is given, a group. Site and motion are adjusted for."""
    count = len(table)
    place = rng.permutation(count)
    group = np.where(place < count // 2 if in_group is None else in_group, "b", "a")
    number = rng.standard_normal(count)
    covariates = table[["site", "motion"]]
    if kind == "a level with four people":
        group[place < 4] = "c"
    elif kind == UNEQUAL_LEVELS:
        group = np.array(["a", "b", "c"])[np.searchsorted([2, 8], place, side="right")]
    elif kind == "a skewed covariate":
        number = np.exp(number)
    elif kind == UNEQUAL_SITES:
        # The people with half a scan are a site of their own, at which both covariates vary most.
        covariates = covariates.assign(site=table.site + np.where(in_group, " short", ""))
        number *= np.where(in_group, 3, 1)
        group = np.where(rng.random(count) < np.where(in_group, 0.5, 0.2), "b", "a")
        covariates = covariates.assign(group=group, number=number)
        return build_design(covariates, "group + number", adjust_for="motion", site="site")
    formula = "group + spline(number, 3)" if kind == SPLINE else "group + number"
    return build_design(covariates.assign(group=group, number=number), formula, adjust_for="site + motion")


def _abide_nulls(kind: str, rng: np.random.Generator) -> list[Analysis]:
    """With unequal scans, the group is the people whose scans were changed, so each draw needs other people."""
    analyses = []
    in_group = None
    for draw in range(DRAWS_A_JOB):
        if kind in SCAN_KINDS or (draw == 0 and kind == UNEQUAL_SITES):
            table, in_group = _changed_scans(kind, rng)
            prepared = Prepared(list(map(whiten, table.label, table.series)), None, all_dimensions=False)
        elif draw == 0:
            table, subjects = _sample(
                30 if kind == UNEQUAL_LEVELS else NULL_SIZES.get(kind, UNEQUAL_SIZE), rng
            )
            prepared = Prepared(subjects, None, all_dimensions=False)
        analyses.append(prepared.analysis(_made_up_design(kind, table, in_group, rng)))
    return analyses


@cache
def _rest40() -> Prepared:
    return Prepared(rest40.series(), None, rest40.mask(), all_dimensions=False)


def _voxel_nulls(rng: np.random.Generator) -> list[Analysis]:
    """Make up a group and a number for the forty people, and adjust for their real age and sex."""
    people = rest40.people()
    tables = (
        people.assign(group=rng.permutation(len(people)) % 2, number=rng.standard_normal(len(people)))
        for _ in range(DRAWS_A_JOB)
    )
    return [
        _rest40().analysis(build_design(table, "group + number", adjust_for="age + sex")) for table in tables
    ]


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


def _exploratory(analysis: Analysis) -> list[float]:
    """The fraction of maps with a discovery at q < 0.05, and of voxels with a p below each of `TAILS`."""
    hypotheses = list_hypotheses(analysis.design, {})
    p = np.concatenate([steps.test(analysis, hypothesis, "t")["p"] for hypothesis in hypotheses])
    return [float(np.mean(q_values(p).min(axis=1) < ALPHA)), *(float(np.mean(p < tail)) for tail in TAILS)]


def made_up(kind: str, seed: int) -> list[list[float]]:
    """For each draw: whether each of `COLUMNS` has a finding, and then the rates of the exploratory maps."""
    rng = np.random.default_rng([seed, NULLS.index(kind)])
    name, _, where = kind.partition(", ")
    if name in IN_BLOCKS:
        analyses = _block_nulls(name, where.startswith("within"), rng)
    else:
        analyses = _voxel_nulls(rng) if kind == VOXELS else _abide_nulls(kind, rng)
    draws = []
    for analysis in analyses:
        found = {row.measure for row in findings_of(analysis).tables.overall_findings}
        draws.append([*(measure in found for measure in COLUMNS), *_exploratory(analysis)])
    return draws


def tangent_null(kind: str, seed: int) -> bool:
    """Whether the tangent connectome has a finding in one draw of made-up covariates."""
    rng = np.random.default_rng([seed, len(NULLS)])
    table, in_group = (
        _changed_scans(kind, rng) if kind in SCAN_KINDS else (_sample(UNEQUAL_SIZE, rng)[0], None)
    )
    return any(tangent_has_finding(table.series, _made_up_design(kind, table, in_group, rng)))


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
    print_table(["N", *(f"r: {name}, {one}" for name in ("age", "diagnosis") for one in COLUMNS)], sizes)
    rows = [
        [
            kind,
            np.mean(in_parallel(tangent_null, [(kind, FIRST_SEED + n) for n in range(sized(60, 1))], keep)),
        ]
        for kind in ("equal scans", *SCAN_KINDS[:2])
    ]
    print_table(["Made-up covariates, 60 draws", "The tangent connectome has a finding"], rows)


def report_nulls(keep: Path | None) -> None:
    def row(kind: str, draws: np.ndarray) -> list:
        *rates, first_tail, second_tail = draws.mean(axis=0)
        return [kind, len(draws), *rates, f"{first_tail / TAILS[0]:.1f}", f"{second_tail / TAILS[1]:.1f}"]

    def rows():
        everything = []
        for kind in NULLS:
            jobs = [(kind, FIRST_SEED + n) for n in range(NULL_JOBS)]
            everything.append(np.concatenate(in_parallel(made_up, jobs, keep)))
            yield row(kind, everything[-1])
        yield row("all", np.concatenate(everything))

    header = ["Made-up covariates", "Draws", "Any finding", *DEFAULT_MEASURES, "Maps with a discovery"]
    print_table([*header, *(f"p < {tail:g}, times chance" for tail in TAILS)], rows())


def u_shape(seed: int) -> list[bool]:
    """Whether a line, a spline and its nonlinear part find a U-shaped effect of a made-up score in 60 people.

    The same signal is added to 20 parcels, and its size grows with the square of the score's distance from the middle.
    """
    rng = np.random.default_rng([seed, len(NULLS) + 1])
    table = _sample(60, rng)[0]
    table = table.assign(score=rng.permutation(np.linspace(-1, 1, len(table))))
    raised, source = np.split(rng.permutation(table.series[0].shape[1])[:25], [20])
    subjects = []
    for label, series, score in zip(table.label, table.series, table.score, strict=True):
        changed = series.copy()
        changed[:, raised] += U_SIZE * score**2 * series[:, source].mean(axis=1, keepdims=True)
        subjects.append(whiten(label, changed))
    prepared = Prepared(subjects, None, all_dimensions=False)
    found = []
    for formula in ("score", "spline(score, 3)"):
        design = build_design(table[["score", "site", "motion"]], formula, adjust_for="motion", site="site")
        overview = findings_of(prepared.analysis(design)).tables.overview
        found += [row.p_adjusted < ALPHA for row in overview if row.measure == "all"]
    return found


def report_curves(keep: Path | None) -> None:
    rows = []
    for term in ("age", "log(age)", "spline(age, 3)"):
        covariates = scans("abide")[["age", "diagnosis", "site", "motion"]]
        design = build_design(covariates, f"{term} + diagnosis", adjust_for="motion", site="site")
        overview = findings_of(_all_scans("abide").analysis(design)).tables.overview
        rows += [
            [term, row.contrast, f"{row.p_adjusted:.1g}", row.r_held_out]
            for row in overview
            if row.measure == "all"
        ]
    print_table(["All of ABIDE", "Test", "Adjusted p", "r at a site that was left out"], rows)
    draws = in_parallel(u_shape, [(FIRST_SEED + n,) for n in range(sized(30, 1))], keep)
    print_table(
        ["U-shaped effects", "A line", "The spline", "Its nonlinear part"],
        [[len(draws), *np.sum(draws, axis=0)]],
    )


def report_propofol(keep: Path | None) -> None:
    table = scans("propofol")
    depth = table.level.map({"awake": 0, "recovery": 0, "light": 1, "deep": 2})
    rows = []
    for formula, contrast in (("level", "level"), ("depth", "depth")):
        design = build_design(
            table[["level"]].assign(depth=depth), formula, table.label.tolist(), has_visits=True
        )
        analysis = _all_scans("propofol", sized(15, 4)).analysis(design)
        for test in ("pooled", "peak"):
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
    studies |= {f"abide, {count} asked for": _all_scans("abide", count) for count in sized((15, 30, 40), [5])}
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
        "curves": report_curves,
        "propofol": report_propofol,
        "order": report_order,
    }
    chosen = options(__doc__, list(parts))
    for name in chosen.only:
        parts[name](chosen.keep)


if __name__ == "__main__":
    main()
