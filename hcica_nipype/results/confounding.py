"""Add head motion and scan length to a design, to check whether they could explain a finding."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.hypotheses import Hypothesis
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.quality import mean_motion
from hcica_nipype.stats.regression import Regression

_SAME = 1e-4  # the design spans a covariate of length 1 if its residuals are shorter than this
_FEWEST_DOF = 3


@dataclass(frozen=True)
class QualityDesign:
    """This class holds a design that also adjusts for the quality of the scans."""

    design: Design
    """The fit's design, with a further column for head motion and for scan length, unless it spans them already."""
    covariates: dict[str, NDArray]
    """The values of head motion and scan length by name, if `design` adjusts for them. Each is centred, with norm 1."""

    def inseparable(self, hypothesis: Hypothesis, fitted: Design) -> list[str]:
        """Name the covariates (head motion, scan length) that cannot be told apart from what a hypothesis tests.

        That is so if the `fitted` design spans the covariate, and the covariate overlaps the tested direction.
        """
        regression = Regression(fitted.centred)
        tested = regression.tested_basis(hypothesis.contrasts(len(fitted.columns)))
        return [
            name
            for name, values in self.covariates.items()
            if _is_spanned(values, regression) and np.linalg.norm(tested.T @ values) > _SAME
        ]


def _is_spanned(values: NDArray, regression: Regression) -> bool:
    """Return whether `values`, one for each subject or visit, are a linear combination of the regression's columns."""
    return bool(np.linalg.norm(regression.residuals(values[:, None])) < _SAME)


def with_quality(analysis: Analysis) -> QualityDesign:
    """Return the fit's design with mean framewise displacement and the number of kept volumes added as covariates.

    A covariate is left out if it is unknown for any subject, does not vary, or would leave too few degrees of freedom.
    """
    subjects = analysis.sample.subjects
    candidates = {
        "head motion": np.array([mean_motion(subject) for subject in subjects]),
        "scan length": np.array([subject.n_kept for subject in subjects], float),
    }
    design = analysis.design
    covariates = {}
    for name, values in candidates.items():
        if not np.isfinite(values).all() or not np.ptp(values):
            continue
        centred = values - values.mean()
        centred /= np.linalg.norm(centred)
        regression = Regression(design.centred)
        if not _is_spanned(centred, regression):
            if regression.dof <= _FEWEST_DOF:
                continue
            design = replace(
                design, matrix=np.column_stack([design.matrix, values]), columns=(*design.columns, name)
            )
        covariates[name] = centred
    return QualityDesign(design, covariates)
