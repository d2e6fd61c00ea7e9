"""Find the subjects who are outliers, and test whether head motion is associated with a covariate."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.design.design import Design
from hcica_nipype.files import counted
from hcica_nipype.model.diagnostics import fit_to_population
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.sample import SubjectRecord
from hcica_nipype.results.words import listed
from hcica_nipype.stats.wald import term_f
from hcica_nipype.stats.working import regression_for_outcomes

_FAR = 3.5  # robust standard deviations from the median
_HIGH_MOTION = 0.5  # mm: more is reported in any sample
_SOME_MOTION = 0.2  # mm: less is never reported, even if it is far above the others
_MOTION_ALPHA = 0.05
_SD_PER_MAD = 1.4826  # for a normal distribution
_FIT_GAP = 0.05  # a smaller shortfall in correlation is not worth a remark
_MANY_DROPPED = 0.25
_LOW_WEIGHT = 0.25  # as a fraction of the median weight
_SAME = 0.95  # a numeric covariate that correlates this much with motion is motion


@dataclass(frozen=True)
class Association:
    """This class holds the association of mean head motion with one term of the design, ignoring the other terms."""

    term: str
    r: float
    """Pearson's r for a term with one column, and the multiple correlation for a term with several."""
    p: float
    is_motion: bool
    """Whether the term is a measure of motion, so that the tests already allow for it."""
    is_tested: bool


@dataclass(frozen=True)
class Quality:
    """This class holds the measures of the subjects' quality. Each array has a value for each subject or visit."""

    subjects: tuple[SubjectRecord, ...]
    motion: NDArray
    """Mean framewise displacement in mm; NaN where unknown."""
    dropped: NDArray
    """The fraction of the volumes that was dropped."""
    fit: NDArray
    """Correlation of the subject's maps with the population's, averaged over networks."""
    weight: NDArray
    """The weight in the tests, averaged over networks."""
    flags: dict[str, NDArray]
    """Which subjects are outliers (a boolean array), by the reason, such as "high motion"."""
    associations: list[Association]
    unit: str = "subject"
    """What a row is: "subject" or "visit"."""

    @property
    def median_fit(self) -> float:
        return float(np.median(self.fit))

    def remarks(self, subject: int) -> str:
        """List the reasons for which a subject is flagged."""
        return ", ".join(reason for reason, flagged in self.flags.items() if flagged[subject])

    def motion_warnings(self) -> Iterator[str]:
        """Yield a warning for each tested term that motion is associated with, unless motion is a covariate."""
        if any(association.is_motion for association in self.associations):
            return
        for association in self.associations:
            if association.p < _MOTION_ALPHA and association.is_tested:
                yield (
                    f"Head motion is associated with {association.term} (r = {association.r:.2f}, "
                    f"p = {association.p:.2g}), so an effect of {association.term} may be due to motion. "
                    "Add mean framewise displacement as a covariate, with --adjust-for mean_fd, and see whether the "
                    "effect holds."
                )

    def subject_warnings(self) -> Iterator[str]:
        """Yield one warning that lists the outliers with their reasons, if there are any."""
        outliers = [
            f"sub-{subject.label} ({reasons})"
            for index, subject in enumerate(self.subjects)
            if (reasons := self.remarks(index))
        ]
        if outliers:
            yield (
                f"{counted(len(outliers), self.unit)} stood out: {listed(outliers, most=6)}. Look at their data, and "
                "check that the findings hold without them (--exclude)."
            )


def mean_motion(subject: SubjectRecord) -> float:
    """Return the mean framewise displacement over a subject's runs, in mm, or NaN if it is not known."""
    known = [
        (run.mean_displacement, run.n_volumes)
        for run in subject.runs
        if run.mean_displacement is not None and len(run.kept)
    ]
    if not known:
        return np.nan
    # Each run is weighted by its number of volumes.
    return sum(mm * count for mm, count in known) / sum(count for _, count in known)


def _far_above(values: NDArray) -> NDArray:
    """Tell which values are more than `_FAR` robust standard deviations above the median."""
    known = values[np.isfinite(values)]
    if not len(known):
        return np.zeros(len(values), bool)
    return values > np.median(known) + _FAR * _SD_PER_MAD * np.median(np.abs(known - np.median(known)))


def _p_with_blocks(motion: NDArray, design: Design, known: NDArray, columns: tuple[int, ...]) -> float:
    """Test one term's association with motion, allowing for visits or families, where motion is `known`."""
    rows = np.flatnonzero(known)
    alone = design.of_rows(rows, design.matrix[rows][:, columns])
    regression = regression_for_outcomes(motion[:, None], alone)
    f, dof = term_f(regression, regression.fit(motion[:, None]), range(len(columns)))
    return float(special.fdtrc(len(columns), dof, f[0]))


def _associations(motion: NDArray, design: Design) -> Iterator[Association]:
    """Yield the association of mean motion with each term of the design, from a regression on that term alone."""
    known = np.isfinite(motion)
    if known.sum() < 3 or not np.ptp(motion[known]):
        return
    y = motion[known] - motion[known].mean()
    for term, columns in design.terms.items():
        x = design.matrix[known][:, columns]
        x = x - x.mean(axis=0)
        slopes, _, rank, _ = np.linalg.lstsq(x, y)
        if rank and (dof := len(y) - int(rank) - 1) > 0:
            explained = min(((x @ slopes) ** 2).sum() / (y @ y), 1.0)
            r = np.sqrt(explained) * (np.sign(slopes[0]) if len(columns) == 1 else 1)
            # This is the p-value of the regression's F test, written in terms of R².
            p = float(special.betainc(dof / 2, rank / 2, 1 - explained))
            if design.groupings and rank == len(columns):
                p = _p_with_blocks(y, design, known, columns)
            numeric = all(name not in design.levels for name, _ in design.parts[columns[0]])
            yield Association(term, float(r), p, numeric and abs(r) > _SAME, term in design.tested_terms)


def assess(analysis: Analysis) -> Quality:
    """Measure each subject's motion, dropped volumes, fit and weight, and flag the outliers."""
    subjects = analysis.sample.subjects
    motion = np.array([mean_motion(subject) for subject in subjects])
    dropped = np.array(
        [1 - subject.n_kept / sum(run.n_volumes for run in subject.runs) for subject in subjects]
    )
    fit = fit_to_population(analysis.fit)
    weight = analysis.fit.weights.mean(axis=0)
    flags = {
        "high motion": (motion > _HIGH_MOTION) | (_far_above(motion) & (motion > _SOME_MOTION)),
        "many volumes dropped": dropped > _MANY_DROPPED,
        "poor fit": _far_above(-fit) & (fit < np.median(fit) - _FIT_GAP),
        "low weight": weight < _LOW_WEIGHT * np.median(weight),
    }
    associations = list(_associations(motion, analysis.design))
    return Quality(subjects, motion, dropped, fit, weight, flags, associations, analysis.design.unit)
