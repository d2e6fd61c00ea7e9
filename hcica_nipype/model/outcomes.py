"""Test any outcome against any contrast or term."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.design.design import Design
from hcica_nipype.model.questions import Question
from hcica_nipype.stats.moderation import moderate
from hcica_nipype.stats.noise import Noise
from hcica_nipype.stats.sandwich import Covariance
from hcica_nipype.stats.wald import f_tail, f_test, t_test
from hcica_nipype.stats.working import regression_of, regression_on

_CONFIDENCE = 0.95
_POWER = 0.8


@dataclass(frozen=True)
class Outcome:
    """Anything with values for each subject."""

    values: NDArray
    """(subjects, n)"""
    covariance: Covariance | None = None
    """By default it is estimated from the values, with the same variance for all units."""
    trend: NDArray | None = None
    """(n,) what the residual variances follow, if they are to be moderated."""


@dataclass(frozen=True)
class Tested:
    """Arrays (n,), for the values of one outcome. An F test has NaN for its effects and their errors."""

    effect: NDArray
    error: NDArray
    z: NDArray
    p: NDArray
    dof: float

    def margin(self) -> NDArray:
        """Half of the 95% confidence interval."""
        return special.stdtrit(self.dof, (1 + _CONFIDENCE) / 2) * self.error

    def detectable(self, level: NDArray | float, among: NDArray | slice = slice(None)) -> NDArray:
        """The effect that a two-sided test at this `level` finds four times in five, for some of the values."""
        deviations = special.stdtrit(self.dof, _POWER) - special.stdtrit(self.dof, level / 2)
        return deviations * self.error[among]


class OutcomeModel:
    """The regression of one outcome on the design."""

    def __init__(self, outcome: Outcome, design: Design) -> None:
        given = outcome.covariance
        self._regression = regression_on(design, given) if given else regression_of(outcome.values, design)
        self._estimates = self._regression.fit(outcome.values)
        self._trend = outcome.trend
        self._has_blocks = bool(design.groupings)
        self._noises: dict[Question | None, Noise] = {}
        self.plain_deviation = np.sqrt(self._estimates.variance)

    def _noise(self, question: Question) -> Noise:
        key = question if self._has_blocks else None  # independent units have one noise for all questions
        if key not in self._noises:
            noise = self._regression.noise(self._estimates, question.contrasts(len(self._estimates.effects)))
            self._noises = {key: noise if self._trend is None else moderate(noise, self._trend)}
        return self._noises[key]

    def p_values(self, question: Question) -> NDArray:
        """Return only the p-values of `test`, which takes less time."""
        contrasts = question.contrasts(len(self._estimates.effects))
        factor = self._regression.cholesky_factor(contrasts)
        noise = self._noise(question)
        f = noise.f(np.linalg.inv(factor) @ contrasts @ self._estimates.effects)
        return f_tail(f, len(contrasts), noise.dof)

    def test(self, question: Question, effects: NDArray | None = None) -> Tested:
        """Of the fitted effects, or of other `effects` (p, n) against the same noise."""
        estimates = self._estimates if effects is None else replace(self._estimates, effects=effects)
        noise = self._noise(question)
        if question.weights is None:
            f = f_test(self._regression, estimates, question.columns, noise)
            unknown = np.full(len(f["p"]), np.nan)
            return Tested(unknown, unknown, f["z"], f["p"], noise.dof)
        t = t_test(self._regression, estimates, question.weights, noise)
        return Tested(t["effect"], np.sqrt(t["variance"]), t["z"], t["p"], noise.dof)
