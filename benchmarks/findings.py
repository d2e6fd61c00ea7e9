"""Error rate and power of the findings, through the whole fit. About 12 minutes on two cores.

python benchmarks/findings.py [--only null power planted] [--keep FOLDER]

The real data are abide/ and adhd/ in the folder HCICA_DATA. All networks are in the family.
"""

from pathlib import Path

import adhd_calibration
import numpy as np
import pandas as pd
from brain_measures import ALPHA, Truth
from fits import Prepared, design_of, match, p_values, prepare_brain
from harness import DATA, in_parallel, options, print_table
from hcica_nipype.model.findings.family import Family, study_family
from scipy import stats

from hcica_nipype.design.coding import build_design
from hcica_nipype.design.design import Design
from hcica_nipype.model.questions import list_questions
from hcica_nipype.model.result import Fit
from hcica_nipype.simulate import BrainStudy, random_brain
from hcica_nipype.stats.fdr import q_values

MEASURES = ("shape", "strength", "connectivity")
SAMPLES = 20
DRAWS = 20  # of covariates, for each sample
NULLS = (("abide", 24), ("abide", 100), ("abide", 0), ("adhd", 0), ("brain-like", 0))  # 0: all subjects
CHANGES = (
    "one network 1.5 times as strong",
    "one pair more correlated",
    "1.3 times the noise",
    "files times 1.5",
)


def family_of(fit: Fit, design: Design) -> Family:
    return study_family(fit, design, list_questions(design, {}), range(len(fit.population)), "full", ALPHA)


def _real_series(name: str) -> list[np.ndarray]:
    if name == "adhd":
        return adhd_calibration.load(DATA / "adhd")[1]
    series = (np.load(DATA / "abide" / file) for file in pd.read_csv(DATA / "abide/scans.csv").file)
    return [one.astype(np.float32) for one in series if np.ptp(one, axis=0).all()]


def made_up(name: str, n_subjects: int, seed: int) -> list[list[bool]]:
    """For each draw of two made-up covariates, whether each measure has a finding."""
    rng = np.random.default_rng([seed, n_subjects])
    if name == "brain-like":
        study = BrainStudy(random_brain(seed, voxel_size=7.0), seed)
        prepared = prepare_brain(study, all_dimensions=False, fwhm=6 * (seed % 2))
        real = study.covariates[["group", "score"]].to_dict("list")
    else:
        series = _real_series(name)
        chosen = rng.permutation(len(series))[: n_subjects or None]
        prepared = Prepared((series[i] for i in chosen), adhd_calibration.N_NETWORKS, all_dimensions=False)
        real = {}
    count = prepared.stack.n_subjects
    draws = []
    for _ in range(DRAWS):
        covariates = {"coin": rng.permutation(count) % 2, "chance": rng.standard_normal(count)}
        design = build_design(covariates | real, "coin + chance", adjust_for=" + ".join(real))
        findings = family_of(prepared.fit(design, "sparse"), design).findings
        draws.append(
            [any(one.p_adjusted < ALPHA for one in findings if one.measure == kind) for kind in MEASURES]
        )
    return draws


def found_voxels(n_subjects: int, seed: int) -> list[list[float]]:
    """For ours, dual regression with FDR, and with our recipe: the share of affected voxels found; false; all."""
    study = BrainStudy(random_brain(seed, voxel_size=5.0, n_subjects=n_subjects), seed)
    prepared = prepare_brain(study, fwhm=6 * (seed % 2))
    design = design_of(study)
    truth = Truth.of(study, prepared)
    ours, theirs = (prepared.fit(design, model) for model in ("sparse", "dual-regression"))
    within_maps = np.array([q_values(p) for p in p_values(theirs.unmixed, theirs.weights, design)])
    rows = []
    for q in (
        list(family_of(ours, design).q.values()),
        within_maps,
        list(family_of(theirs, design).q.values()),
    ):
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
    study = _Changed(random_brain(seed, voxel_size=6.0, n_subjects=40, effects=(), patient_noise=noise), seed)
    study.change = change
    prepared = prepare_brain(study, all_dimensions=False, fwhm=6 * (seed % 2))
    design = build_design(study.covariates, "group")
    fit = prepared.fit(design, "sparse")
    first, second = match(study.population, prepared.public(fit.population))[:2].tolist()
    wanted = {CHANGES[0]: ("strength", first, None), CHANGES[1]: ("connectivity", *sorted((first, second)))}
    found = {
        (one.measure, one.network, one.other_network)
        for one in family_of(fit, design).findings
        if one.p_adjusted < ALPHA
    }
    return [wanted.get(change) in found, bool(found - {wanted.get(change)})]


def report_null(keep: Path | None) -> None:
    rows = []
    for name, count in NULLS:
        draws = np.concatenate(in_parallel(made_up, [(name, count, 5000 + n) for n in range(SAMPLES)], keep))
        rows.append([name, count or "all", len(draws), draws.any(axis=1).mean(), *draws.mean(axis=0)])
    print_table(["Data", "N", "Draws", "Any finding", *MEASURES], rows)


def report_power(keep: Path | None) -> None:
    rows = []
    for count in (12, 24):
        studies = np.array(
            in_parallel(found_voxels, [(count, 6000 + 100 * count + n) for n in range(16)], keep)
        )
        for method, own in zip(
            ("findings", "DR, FDR in each map", "DR, findings"), studies.swapaxes(0, 1), strict=True
        ):
            rows.append([count, method, own[:, 0].mean(), np.mean(own[:, 1] / np.maximum(own[:, 2], 1))])
    print_table(["N", "Method", "Affected voxels found", "False share"], rows)


def report_planted(keep: Path | None) -> None:
    rows = []
    for number, change in enumerate(CHANGES):
        studies = np.array(in_parallel(planted, [(change, 7000 + 100 * number + n) for n in range(12)], keep))
        rows.append([change, len(studies), *studies.sum(axis=0)])
    print_table(["Patients have", "Studies", "Found as that", "Anything else"], rows)


def main() -> None:
    parts = {"null": report_null, "power": report_power, "planted": report_planted}
    chosen = options(__doc__, list(parts))
    for name in chosen.only:
        parts[name](chosen.keep)


if __name__ == "__main__":
    main()
