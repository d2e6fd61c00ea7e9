"""Estimate a finding's effect again: without some of the people, at each site, and in other fits of the same data.

A true finding near the threshold loses significance in many small changes. So a finding is said to hold if at least
half of its effect remains, and the p-values only stand beside that.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from hcica_nipype.files import counted
from hcica_nipype.model.hypotheses import Hypothesis
from hcica_nipype.model.outcomes import Outcome, OutcomeModel, OutcomeTest
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.quality import mean_motion
from hcica_nipype.results.scores import Score, Scorer
from hcica_nipype.results.sizes import HELD_OUT_ERROR
from hcica_nipype.results.tables import Finding, Perturbation, RobustnessRow
from hcica_nipype.stats.correlation import correlations
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.sandwich import Covariance

LEAST_REMAINING = 0.5
LEAST_MATCH = 0.5
"""A network has no counterpart in a refit if no map correlates this much with it."""
CLEAR = 0.05
"""The level of a single check, such as whether the sites differ."""

_MOVERS = 5  # one in this many people is left out for motion
_FEWEST_BLOCKS = 4  # independent people or families, for an estimate
_FEWEST_DOF = 2
_NULL = 1e-6


class Refit:
    """A refit is another fit of the same people, whose networks are matched with the study's by their maps."""

    def __init__(self, study: Scorer, analysis: Analysis) -> None:
        r = correlations(study.analysis.fit.population, analysis.fit.population)
        # Two networks may have merged, so several can have the same match.
        self._matches = np.abs(r).argmax(axis=1)
        self._r = r[np.arange(len(r)), self._matches]
        resembling = np.flatnonzero(np.isin(np.abs(r).argmax(axis=0), study.tested))
        tested = sorted({*self._matches[list(study.tested)].tolist(), *resembling.tolist()})
        self._scorer = Scorer(analysis.with_recipe(questions=study.analysis.recipe.questions), tested)
        before, now = r.shape
        self.perturbation = Perturbation.FEWER if now < before else Perturbation.MORE
        self.detail = counted(now, "network")
        if now == before:
            self.perturbation = Perturbation.SEED
            self.detail = f"seed {analysis.recipe.seed}"

    def match_r(self, finding: Finding) -> float:
        """Return the lowest correlation of a finding's networks with their matches, or NaN if it is about all."""
        return min((abs(float(self._r[number - 1])) for number in finding.networks), default=np.nan)

    def score(self, hypothesis: Hypothesis, finding: Finding, picked: NDArray | None) -> Score | None:
        """Return the subjects' values of a finding in the matching networks, or None if there are no such networks."""
        if self.match_r(finding) < LEAST_MATCH:
            return None
        indices = [number - 1 for number in finding.networks]
        here = Finding(finding.contrast, finding.measure, *(self._matches[indices] + 1).tolist())
        score = self._scorer.score(hypothesis, here, picked)
        if score and score.observed is None and self._scorer.measures[finding.measure].follows_sign:
            sign = np.sign(self._r[indices].prod())
            return Score(replace(score.outcome, values=sign * score.outcome.values))
        return score


def _highest_movers(analysis: Analysis) -> NDArray:
    """Tell which rows belong to the fifth of the people who moved most, among those whose motion is known."""
    people = np.unique(analysis.design.subjects, return_inverse=True)[1]
    motion = np.array([mean_motion(subject) for subject in analysis.sample.subjects])
    by_person = np.bincount(people, motion) / np.bincount(people)
    known = np.sort(by_person[np.isfinite(by_person)])
    return by_person[people] > (known[-1 - len(known) // _MOVERS] if len(known) else np.inf)


class Checker:
    """A checker estimates one finding's effect on its `score`, in all people and in parts of the sample.

    An F test has no single effect. Its columns are combined into the pattern that fits the whole sample best, and the
    checks say how much of that pattern remains.
    """

    def __init__(self, analysis: Analysis, finding: Finding, hypothesis: Hypothesis, score: Score) -> None:
        self._analysis = analysis
        self._design = design = analysis.design
        self._finding = finding
        self._hypothesis = hypothesis
        self._score = score
        contrasts = hypothesis.contrasts(len(design.columns))
        self._n_tested = len(contrasts)
        self._others = design.centred @ linalg.null_space(contrasts)
        self._everyone = np.ones(len(design.units), bool)
        if hypothesis.weights is None:
            values = score.outcome.values if score.observed is None else score.observed[:, None]
            effects = Regression(design.centred).fit(values).effects
            pattern = design.centred @ contrasts.T @ contrasts @ effects
            self._tested = pattern / pattern.std()
        else:
            self._tested = design.centred @ contrasts.T / np.square(contrasts).sum()
        self._whole = self._estimate(score, self._everyone)

    def _n_blocks(self, rows: NDArray) -> int:
        """Return the number of independent people or families in some `rows`."""
        return len(np.unique(self._design.blocks[rows]))

    def _model(self, score: Score, rows: NDArray, tested: NDArray) -> OutcomeModel | None:
        """Regress a score on the `tested` columns and the other covariates in some `rows`, or None if it cannot be."""
        tested, others = (columns[rows] - columns[rows].mean(axis=0) for columns in (tested, self._others))
        # A site or a level may be absent from these rows, so the others are replaced by a basis of what is left.
        if others.size:
            scaled = others / np.linalg.norm(self._others, axis=0)
            axes, lengths, _ = np.linalg.svd(scaled, full_matrices=False)
            others = axes[:, lengths > _NULL]
        own = (tested - others @ (others.T @ tested)) / np.linalg.norm(self._tested)
        matrix = np.hstack([tested, others])
        if np.linalg.matrix_rank(own, _NULL) < own.shape[1] or len(matrix) <= matrix.shape[1] + _FEWEST_DOF:
            return None
        if self._n_blocks(rows) < _FEWEST_BLOCKS:
            return None
        design = self._design.of_rows(np.flatnonzero(rows), matrix)
        whole = score.outcome.covariance
        assert whole
        groupings = [name in design.groupings for name in self._design.groupings]
        covariance = Covariance(whole.weights[rows], whole.shared[np.flatnonzero(groupings)][:, rows])
        return OutcomeModel(Outcome(score.outcome.values[rows], covariance), design)

    def _estimate(self, score: Score | None, rows: NDArray) -> OutcomeTest | None:
        model = score and rows.any() and self._model(score, rows, self._tested)
        return model.test(Hypothesis("", "", np.ones(1))) if model else None

    def _row(
        self, perturbation: Perturbation, detail: str | None, rows: NDArray, test: OutcomeTest | None
    ) -> RobustnessRow:
        """Make the row of one check. Its `test` is None if the effect cannot be estimated there."""
        effect = margin = p = relative = np.nan
        if test and self._whole:
            effect = float(test.effect[0])
            error = float(test.error[0]) * (1 if self._score.observed is None else HELD_OUT_ERROR)
            # For an F test this is Scheffé's interval, which allows for the choice of the pattern.
            k = self._n_tested
            margin = float(error * np.sqrt(k * special.fdtri(k, test.dof, 1 - CLEAR)))
            p = float(special.fdtrc(k, test.dof, (effect / error) ** 2 / k))
            relative = effect / float(self._whole.effect[0])
        return RobustnessRow(
            **vars(self._finding),
            perturbation=str(perturbation),
            detail=detail,
            n_subjects=len(set(np.compress(rows, self._design.subjects))),
            effect=effect,
            ci_low=effect - margin,
            ci_high=effect + margin,
            p=p,
            relative=relative,
        )

    def _without(self, perturbation: Perturbation, detail: str | None, rows: NDArray) -> RobustnessRow:
        return self._row(perturbation, detail, ~rows, self._estimate(self._score, ~rows))

    def _most_influential(self) -> str:
        """Return the subject without whom the effect would shrink most (the largest DFBETA)."""
        assert self._whole
        outcome = self._score.outcome
        assert outcome.covariance
        regression = Regression(np.hstack([self._tested, self._others]), outcome.covariance.weights)
        leverages = np.square(regression.basis).sum(axis=1)
        changes = regression.tested_basis(regression.rows([0])) * regression.residuals(outcome.values)
        changes = changes[:, 0] / np.maximum(1 - leverages, _NULL) * np.sign(self._whole.effect[0])
        labels, people = np.unique(self._design.subjects, return_inverse=True)
        return str(labels[np.argmax(np.bincount(people, changes))])

    def _at_each_site(self, sites: dict[str, NDArray]) -> Iterator[RobustnessRow]:
        """Yield each site's own effect, from one model with a slope for each, and the F test that they differ."""
        slopes: dict[str, NDArray] = {}
        for name, rows in sites.items():
            slope = rows * (self._tested[:, 0] - self._tested[rows].mean())
            has_enough = self._n_blocks(rows) >= _FEWEST_BLOCKS
            if has_enough and np.linalg.norm(slope) > _NULL * np.linalg.norm(self._tested):
                slopes[name] = slope
        if len(slopes) < 2:
            return
        rows = np.logical_or.reduce([sites[name] for name in slopes])
        columns = np.column_stack(list(slopes.values()))
        by_site = self._model(self._score, rows, columns)
        # With the common slope in place of the first site's, the other columns are the sites' differences from it.
        by_difference = self._model(self._score, rows, np.column_stack([columns.sum(axis=1), columns[:, 1:]]))
        if not by_site or not by_difference:
            return
        differences = Hypothesis("", "", columns=tuple(range(1, len(slopes))))
        p = by_difference.cautious_p(differences)
        for name, weights in zip(slopes, np.eye(len(slopes)), strict=True):
            test = by_site.test(Hypothesis("", "", weights))
            row = self._row(Perturbation.AT_SITE, name, sites[name], test)
            yield replace(row, p_heterogeneity=float(p[0]))

    def in_the_sample(self) -> Iterator[RobustnessRow]:
        """Yield the effect in everyone, and then the checks that need no refit."""
        design = self._design
        yield self._row(Perturbation.NONE, None, self._everyone, self._whole)
        if not self._whole:
            return
        if design.site:
            names = np.array(design.covariates[design.site])
            sites = {str(name): names == name for name in np.unique(names)}
            yield from self._at_each_site(sites)
            yield from (self._without(Perturbation.WITHOUT_SITE, *site) for site in sites.items())
        if (movers := _highest_movers(self._analysis)).any():
            yield self._without(Perturbation.WITHOUT_MOVERS, None, movers)
        person = self._most_influential()
        yield self._without(Perturbation.WITHOUT_PERSON, f"sub-{person}", np.array(design.subjects) == person)

    def in_refits(self, refits: Sequence[Refit], picked: NDArray | None) -> Iterator[RobustnessRow]:
        """Yield the effect in each of the `refits`."""
        for refit in refits:
            score = refit.score(self._hypothesis, self._finding, picked)
            # The prediction of an F test's columns has an arbitrary sign.
            if score and score.observed is not None and score.observed @ self._tested[:, 0] < 0:
                score = Score(replace(score.outcome, values=-score.outcome.values), -score.observed)
            test = self._estimate(score, self._everyone)
            row = self._row(refit.perturbation, refit.detail, self._everyone, test)
            yield replace(row, match_r=refit.match_r(self._finding))
