"""Test a contrast or a term of the design on any per-subject values, such as maps, amplitudes or connectivity."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.design.design import Design
from hcica_nipype.model.hypotheses import Hypothesis
from hcica_nipype.stats.moderation import moderate
from hcica_nipype.stats.noise import Noise
from hcica_nipype.stats.sandwich import Covariance
from hcica_nipype.stats.unequal_variances import allowing_for_noisy_units
from hcica_nipype.stats.wald import f_tail, f_test, t_test
from hcica_nipype.stats.working import regression_for_design, working_covariance

_CONFIDENCE = 0.95
_POWER = 0.8


@dataclass(frozen=True)
class Outcome:
    """An outcome is a set of values for each subject that can be regressed on the design, such as a network's map."""

    values: NDArray
    """The n values of each subject, as (subjects, n)."""
    covariance: Covariance | None = None
    """The subjects' weights and dependence. If None, it is estimated from the values, with equal variances."""
    trend: NDArray | None = None
    """A predictor (n,) of the residual variances, such as the population map.

    If it is given, each variance is shrunk towards that trend (moderated).
    """


@dataclass(frozen=True)
class OutcomeTest:
    """A test result holds the effect, standard error, z score and p-value of each of an outcome's n values.

    Each array is (n,). An F test has no single effect, so its effects and standard errors are NaN.
    """

    effect: NDArray
    error: NDArray
    z: NDArray
    p: NDArray
    dof: float

    def margin(self, chosen_among: float) -> NDArray:
        """Return half the width of each effect's 95% confidence interval.

        If an effect will be `chosen_among` several, the intervals are widened so that they hold for all together.
        """
        return special.stdtrit(self.dof, 1 - (1 - _CONFIDENCE) / (2 * chosen_among)) * self.error

    def detectable(self, level: NDArray | float, among: NDArray | slice = slice(None)) -> NDArray:
        """Return the smallest effect that a two-sided test at significance `level` detects with 80% power.

        `among` selects the values for which it is computed.
        """
        standard_errors = special.stdtrit(self.dof, _POWER) - special.stdtrit(self.dof, level / 2)
        return standard_errors * self.error[among]


class OutcomeModel:
    """This class regresses one outcome on the design once, and then tests any contrast or term on it."""

    def __init__(self, outcome: Outcome, design: Design) -> None:
        covariance = outcome.covariance or working_covariance(outcome.values, design)
        self.regression = regression_for_design(design, covariance)
        self._estimates = self.regression.fit(outcome.values)
        self._trend = outcome.trend
        self._n_columns = design.matrix.shape[1]
        self._has_blocks = bool(design.groupings)
        self._noises: dict[Hypothesis | None, Noise] = {}
        self.residual_sd = np.sqrt(self._estimates.variance)
        """The residual standard deviation (n,) of each value, without moderation."""

    def _noise(self, hypothesis: Hypothesis) -> Noise:
        """Return the error variance and degrees of freedom for a test. The last result is cached."""
        # With independent units, all tests have the same error variance.
        key = hypothesis if self._has_blocks else None
        if key not in self._noises:
            noise = self.regression.noise(self._estimates, hypothesis.contrasts(self._n_columns))
            self._noises = {key: noise if self._trend is None else moderate(noise, self._trend)}
        return self._noises[key]

    def p_values(self, hypothesis: Hypothesis) -> NDArray:
        """Return only the p-values (n,) of a contrast or an F test. This is faster than `test`."""
        contrasts = hypothesis.contrasts(self._n_columns)
        factor = self.regression.cholesky_factor(contrasts)
        noise = self._noise(hypothesis)
        f = noise.f(np.linalg.inv(factor) @ contrasts @ self._estimates.effects)
        return f_tail(f, len(contrasts), noise.dof)

    def cautious_p(self, hypothesis: Hypothesis) -> NDArray:
        """Return the p-values (n,) of `test`, increased if the test depends most on the noisiest subjects or visits."""
        p = self.test(hypothesis).p
        if self._has_blocks:  # the sandwich estimator allows for unequal variances already
            return p
        contrasts = hypothesis.contrasts(self._n_columns)
        return allowing_for_noisy_units(p, self._estimates.maps, self.regression, contrasts)

    def test(self, hypothesis: Hypothesis, effects: NDArray | None = None) -> OutcomeTest:
        """Test a contrast or a term on each of the outcome's values.

        If `effects` (p, n) is given, it is tested in place of the fitted effects, with the same error variance.
        """
        estimates = self._estimates if effects is None else replace(self._estimates, effects=effects)
        noise = self._noise(hypothesis)
        if hypothesis.weights is None:
            f = f_test(self.regression, estimates, hypothesis.columns, noise)
            unknown = np.full(len(f["p"]), np.nan)
            return OutcomeTest(unknown, unknown, f["z"], f["p"], noise.dof)
        t = t_test(self.regression, estimates, hypothesis.contrasts(self._n_columns)[0], noise)
        return OutcomeTest(t["effect"], np.sqrt(t["variance"]), t["z"], t["p"], noise.dof)
