"""Error rate and power of the findings where the truth is known, through the whole fit. About 20 minutes on two cores.

python benchmarks/findings.py [--only null weak leak few power planted rest40] [--keep FOLDER]

The studies are brain-like, but for rest40, which plants lobes in real scans. All networks are in the family.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import rest40
from brain_measures import ALPHA, Truth
from fits import Prepared, design_of, findings_of, match, p_values, prepare_brain, sized_brain
from harness import first_seed, in_parallel, options, print_table, sized
from scipy import stats

from hcica_nipype.design.coding import build_design
from hcica_nipype.design.design import Design
from hcica_nipype.model.dual_regression import two_stages
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.tables import Tables
from hcica_nipype.settings import DEFAULT_MEASURES
from hcica_nipype.simulate import BrainStudy
from hcica_nipype.stats.fdr import q_values
from hcica_nipype.stats.permutations import PermutationTest

FIRST_SEED = first_seed(100_000)
SAMPLES = sized(20, 1)
DRAWS = sized(15, 1)  # of covariates, for each sample
WEAK_SIZE = 0.35  # of a lobe's height
WEAK_STUDIES = sized(60, 1)
TFCE_PERMUTATIONS = sized(199, 19)
FEW_VOXELS = 3
FEW_SIZES = sized((0.6, 0.9, 1.2), (1.2,))
FEW_STUDIES = sized(50, 1)
REAL_LOBE_SIZE = 0.8
REAL_STUDIES = sized(20, 1)
CHANGES = (
    "one network 1.5 times as strong",
    "one pair more correlated",
    "1.3 times the noise",
    "files times 1.5",
)


def made_up(seed: int) -> list[list[bool]]:
    """For each draw of two made-up covariates, beside the real ones: any finding, and one in each measure."""
    rng = np.random.default_rng(seed)
    study = BrainStudy(sized_brain(seed, voxel_size=7.0), seed)
    prepared = prepare_brain(study, all_dimensions=False, fwhm=6 * (seed % 2))
    count = prepared.stack.n_subjects
    draws = []
    for _ in range(DRAWS):
        covariates = study.covariates.assign(
            coin=rng.permutation(count) % 2, chance=rng.standard_normal(count)
        )
        design = build_design(covariates, "coin + chance", adjust_for="group + score")
        found = {row.measure for row in findings_of(prepared.analysis(design)).tables.overall_findings}
        draws.append([bool(found), *(measure in found for measure in DEFAULT_MEASURES)])
    return draws


def _named(analysis: Analysis, tables: Tables) -> np.ndarray:
    """(group and score, networks): where the findings name a network's shape."""
    named = np.zeros((2, len(analysis.fit.population)), bool)
    for row in tables.found("shape"):
        named[analysis.design.names.index(row.contrast), row.network - 1] = True
    return named


def _leaks(tables: Tables) -> list[bool]:
    """For each contrast's strength and connectivity, whether it has a finding."""
    return [row.p_adjusted < ALPHA for row in tables.overview if row.measure in DEFAULT_MEASURES[1:]]


def _named_by_tfce(prepared: Prepared, design: Design, normalise: bool, seed: int) -> np.ndarray:
    """The same for dual regression with TFCE, corrected by the maximum over networks, contrasts and both signs."""
    maps = two_stages(prepared.stack, prepared.start, np.empty, normalise=normalise)[1]
    observed = np.empty((2, len(maps)))
    maxima = np.zeros(TFCE_PERMUTATIONS)
    for column, network in np.ndindex(observed.shape):
        contrast = np.eye(len(design.columns))[column]
        weights = np.ones(len(design.units))
        test = PermutationTest(maps[network], design.centred, weights, contrast, prepared.space.enhancement)
        observed[column, network] = test.observed()[1].max()
        maxima = np.maximum(maxima, test.maxima(test.draw(seed, range(TFCE_PERMUTATIONS)))[1])
    return (1 + (maxima >= observed[..., None]).sum(axis=-1)) / (1 + TFCE_PERMUTATIONS) <= ALPHA


def _counts(study: BrainStudy, prepared: Prepared, named: list[np.ndarray]) -> list[list[int]]:
    """For each of the methods' `named` networks: affected ones that were named, all affected ones, and others named."""
    truth = Truth.of(study, prepared)
    affected = np.zeros_like(named[0])
    for network, estimate in truth.pairs(prepared.start):
        affected[:, estimate] = [not truth.null(column, network).all() for column in range(2)]
    return [[int((own & affected).sum()), int(affected.sum()), int((own & ~affected).sum())] for own in named]


def _tested(study: BrainStudy, prepared: Prepared, *peers: np.ndarray) -> dict:
    """The `_counts` of the default test, the peak test and any `peers`; and the default's `_leaks`."""
    analysis = prepared.analysis(design_of(study))
    default, peak = findings_of(analysis).tables, findings_of(analysis, findings_test="peak").tables
    named = [_named(analysis, default), _named(analysis, peak), *peers]
    return {"counts": _counts(study, prepared, named), "leaks": _leaks(default)}


def weak_lobes(seed: int) -> dict:
    scenario = sized_brain(seed, voxel_size=6.0, n_subjects=(24, 40)[seed // 2 % 2])
    effects = tuple(replace(one, kind="lobe", size=np.sign(one.size) * WEAK_SIZE) for one in scenario.effects)
    study = BrainStudy(replace(scenario, effects=effects), seed)
    prepared = prepare_brain(study, fwhm=6 * (seed % 2))
    theirs = [_named_by_tfce(prepared, design_of(study), normalise, seed) for normalise in (True, False)]
    return _tested(study, prepared, *theirs)


def any_effects(seed: int) -> dict:
    study = BrainStudy(sized_brain(seed, voxel_size=6.0), seed)
    return _tested(study, prepare_brain(study, all_dimensions=False, fwhm=6 * (seed % 2)))


def real_lobes(seed: int) -> dict:
    """In half of the forty people, a lobe of each of three known networks is higher.

    A lobe counts as named if a network with a finding in shape has significant voxels in it, or is the one that is
    highest there. A real network is often divided among several that are fitted, so no other is counted as false.
    """
    rng = np.random.default_rng(seed)
    networks = rng.permutation(len(rest40.known_networks()))[:3].tolist()
    group = rng.permutation(len(rest40.people())) % 2
    runs = rest40.with_lobes(networks, REAL_LOBE_SIZE * group)
    prepared = Prepared(runs, None, rest40.mask(), all_dimensions=False)
    analysis = prepared.analysis(
        build_design(rest40.people().assign(group=group), "group", adjust_for="age + sex")
    )
    counts = []
    results = [findings_of(analysis), findings_of(analysis, findings_test="peak")]
    for found in results:
        is_named = _named(analysis, found.tables)[0]
        lobes = prepared.internal(np.array([rest40.lobe_of(network) for network in networks]))
        has_voxels = (found.q["group"] < ALPHA).any(axis=0) @ (lobes > 0).T
        n_named = np.sum(has_voxels | is_named[np.argmax(analysis.fit.population @ lobes.T, axis=0)])
        counts.append([int(n_named), len(networks), 0])
    return {"counts": counts, "leaks": _leaks(results[0].tables)}


def few_voxels(size: float, seed: int) -> dict:
    """The group raises a few voxels of one network, and the score a few of another. Nothing is smoothed."""
    study = BrainStudy(sized_brain(seed, voxel_size=7.0, n_subjects=24, effects=()), seed)
    rng = np.random.default_rng(seed)
    places = np.argwhere(np.asarray(study.mask_img.dataobj))
    for column in range(2):
        centre = places[rng.choice(np.flatnonzero(study.networks[column]))]
        nearest = np.argsort(np.square(places - centre).sum(axis=1), kind="stable")[:FEW_VOXELS]
        study.effects[column, column, nearest] = size
    return _tested(study, prepare_brain(study, all_dimensions=False))


def found_voxels(n_subjects: int, seed: int) -> list[list[float]]:
    """For ours, dual regression with FDR, and with our recipe: the share of affected voxels found; false; all."""
    study = BrainStudy(sized_brain(seed, voxel_size=5.0, n_subjects=n_subjects), seed)
    prepared = prepare_brain(study, fwhm=6 * (seed % 2))
    design = design_of(study)
    truth = Truth.of(study, prepared)
    ours, theirs = (prepared.analysis(design, model) for model in ("sparse", "dual-regression"))
    within_maps = np.array([q_values(p) for p in p_values(theirs.fit.unmixed, theirs.fit.weights, design)])
    rows = []
    for q in (list(findings_of(ours).q.values()), within_maps, list(findings_of(theirs).q.values())):
        shares = []
        false = 0
        for network, estimate in truth.pairs(prepared.start):
            for column in range(2):
                found = q[column][estimate] < ALPHA
                false += int(found[truth.null(column, network)].sum())
                if not truth.null(column, network).all():
                    shares.append(found[truth.core(column, network)].mean())
        rows.append([float(np.mean(shares)), false, int((np.array(q) < ALPHA).sum())])
    return rows


def _more_correlated(courses: np.ndarray) -> np.ndarray:
    """The second time course, of the same size, with its correlation with the first alone raised by 0.3."""
    standard = stats.zscore(courses)
    others = np.delete(standard, 1, axis=1)
    wanted = others.T @ standard[:, 1] / len(courses) + 0.3 * np.eye(others.shape[1])[0]
    explained = others @ np.linalg.solve(np.corrcoef(others.T), wanted)
    rest = standard[:, 1] - others @ np.linalg.lstsq(others, standard[:, 1])[0]
    return (explained + rest / rest.std() * np.sqrt(max(1 - explained.var(), 0.05))) * courses[:, 1].std()


class _Changed(BrainStudy):
    change = ""

    def time_courses(self, subject: int) -> np.ndarray:
        courses = super().time_courses(subject)
        if self.covariates.group[subject] == "patient":
            if self.change == CHANGES[0]:
                courses[:, 0] *= 1.5
            elif self.change == CHANGES[1]:
                courses[:, 1] = _more_correlated(courses)
        return courses

    def series(self, subject: int) -> np.ndarray:
        is_scaled = self.change == CHANGES[3] and self.covariates.group[subject] == "patient"
        return super().series(subject) * (1.5 if is_scaled else 1)


def planted(change: str, seed: int) -> list[bool]:
    """Whether the change is found as what it is, and whether anything else is found."""
    noise = 1.3 if change == CHANGES[2] else 1.0
    study = _Changed(sized_brain(seed, voxel_size=6.0, n_subjects=40, effects=(), patient_noise=noise), seed)
    study.change = change
    prepared = prepare_brain(study, all_dimensions=False, fwhm=6 * (seed % 2))
    design = build_design(study.covariates, "group")
    analysis = prepared.analysis(design)
    first, second = match(study.population, prepared.public(analysis.fit.population))[:2] + 1
    wanted = {
        CHANGES[0]: ("strength", first, None),
        CHANGES[1]: ("connectivity", *sorted((first, second))),
    }.get(change)
    tables = findings_of(analysis).tables
    parts = {(row.measure, row.network, row.other_network) for row in tables.tests if row.statement}
    other_measures = {row.measure for row in tables.overall_findings} - {"all", wanted and wanted[0]}
    return [
        wanted in parts,
        bool(parts - {wanted} or other_measures or (tables.overall_findings and not wanted)),
    ]


def report_null(keep: Path | None) -> None:
    draws = np.concatenate(in_parallel(made_up, [(FIRST_SEED + n,) for n in range(SAMPLES)], keep))
    row = [len(draws), *draws.mean(axis=0)]
    print_table(["Draws", "Any finding", *DEFAULT_MEASURES], [row])


def _print_counts(groups: dict[str, list], methods: list[str]) -> None:
    rows = []
    for name, studies in groups.items():
        for method, own in zip(
            methods, np.swapaxes([study["counts"] for study in studies], 0, 1), strict=True
        ):
            named, affected, _ = own.sum(axis=0)
            rows.append([name, method, f"{named} of {affected}", named / affected, np.mean(own[:, 2] > 0)])
    print_table(["Effects", "Method", "Affected networks named", "Share", "Studies that name another"], rows)
    leaks = {
        name: np.concatenate([study["leaks"] for study in studies]).reshape(-1, 2)
        for name, studies in groups.items()
    }
    rows = [[name, len(found), *found.sum(axis=0)] for name, found in leaks.items()]
    print_table(["Effects", "Contrasts", "With a finding in strength", "In connectivity"], rows)


def report_weak(keep: Path | None) -> None:
    studies = in_parallel(weak_lobes, [(FIRST_SEED + 100 + n,) for n in range(WEAK_STUDIES)], keep)
    _print_counts({"weak": studies}, ["hc-ICA", "peak test", "DR, TFCE", "DR, not normalised, TFCE"])


def report_leak(keep: Path | None) -> None:
    studies = in_parallel(any_effects, [(FIRST_SEED + 200 + n,) for n in range(WEAK_STUDIES)], keep)
    _print_counts({"30 to 100%": studies}, ["hc-ICA", "peak test"])


def report_few(keep: Path | None) -> None:
    seeds = range(FIRST_SEED + 300, FIRST_SEED + 300 + FEW_STUDIES)
    groups = {
        str(size): in_parallel(few_voxels, [(size, seed) for seed in seeds], keep) for size in FEW_SIZES
    }
    _print_counts(groups, ["hc-ICA", "peak test"])


def report_rest40(keep: Path | None) -> None:
    studies = in_parallel(real_lobes, [(FIRST_SEED + 400 + n,) for n in range(REAL_STUDIES)], keep)
    _print_counts({"lobes in rest40": studies}, ["hc-ICA", "peak test"])


def report_power(keep: Path | None) -> None:
    rows = []
    for count in sized((12, 24), [12]):
        studies = np.array(
            in_parallel(
                found_voxels, [(count, FIRST_SEED + 100 * count + n) for n in range(sized(16, 1))], keep
            )
        )
        for method, own in zip(
            ("findings", "DR, FDR in each map", "DR, findings"), studies.swapaxes(0, 1), strict=True
        ):
            rows.append([count, method, own[:, 0].mean(), np.mean(own[:, 1] / np.maximum(own[:, 2], 1))])
    print_table(["N", "Method", "Affected voxels found", "False share"], rows)


def report_planted(keep: Path | None) -> None:
    rows = []
    for number, change in enumerate(CHANGES):
        studies = np.array(
            in_parallel(
                planted, [(change, FIRST_SEED + 5000 + 100 * number + n) for n in range(sized(12, 1))], keep
            )
        )
        rows.append([change, len(studies), *studies.sum(axis=0)])
    print_table(["Patients have", "Studies", "Found as that", "Anything else"], rows)


def main() -> None:
    parts = {
        "null": report_null,
        "weak": report_weak,
        "leak": report_leak,
        "few": report_few,
        "power": report_power,
        "planted": report_planted,
        "rest40": report_rest40,
    }
    chosen = options(__doc__, list(parts))
    for name in chosen.only:
        parts[name](chosen.keep)


if __name__ == "__main__":
    main()
