"""Test contrasts and terms on a fitted model, and predict the maps of subgroups. The model is not fitted again."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.contrasts import check_questions, contrast_weights
from hcica_nipype.design.design import Design, part_label
from hcica_nipype.design.subgroups import subgroup_row
from hcica_nipype.design.transforms import Spline
from hcica_nipype.design.words import comma_list
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.model.layout.chunks import release
from hcica_nipype.model.mixture import NoisyMaps
from hcica_nipype.model.result import Fit
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.sandwich import BlockRegression
from hcica_nipype.stats.wald import f_test, papers_z_test, t_test
from hcica_nipype.stats.working import regression_for_design

_FEWEST_DOF = 1.5
_RELIABLE_DOF = 4


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """This class describes one test of the design: a t contrast, or an F test of one or more columns.

    A contrast has `weights` (p,), one for each design column. An F test has no weights, and lists its `columns`.
    """

    name: str
    description: str
    weights: NDArray | None = None
    columns: tuple[int, ...] = ()

    @property
    def involved(self) -> NDArray:
        """Return the indices of the design columns that this test involves."""
        return np.array(self.columns) if self.weights is None else np.flatnonzero(self.weights)

    def contrasts(self, n_columns: int) -> NDArray:
        """Return the contrast matrix C (rows, p) of the null hypothesis C beta = 0.

        A design may have further columns at its end, such as head motion. These get a weight of zero.
        """
        if self.weights is None:
            return np.eye(n_columns)[list(self.columns)]
        return np.pad(self.weights, (0, n_columns - len(self.weights)))[None]


def _built_in(design: Design) -> list[Hypothesis]:
    """Return the tests that come with the design: t contrasts of single columns, and then the F tests.

    A term with several columns has an F test, and a spline has a second one for its nonlinear part. The columns of a
    spline or of a ``joint`` term have no tests of their own.
    """
    in_joint_term = {column for term in design.joint for column in design.terms[term]}
    each_column = map(Hypothesis, design.names, design.descriptions, np.eye(len(design.names)))
    hypotheses = [hypothesis for column, hypothesis in enumerate(each_column) if column not in in_joint_term]
    for term, name in design.term_names.items():
        columns = design.terms[term]
        # In a sentence, a spline is just its covariate: "differs with age".
        topic = ":".join(
            covariate if isinstance(which, str | Spline) else part_label((covariate, which))
            for covariate, which in design.parts[columns[0]]
        )
        hypotheses.append(Hypothesis(name, f"any effect of {topic}", columns=columns))
        if term in design.nonlinear_names:  # a spline's first column is its straight line
            description = f"any effect of {topic} beyond a straight line"
            hypotheses.append(Hypothesis(design.nonlinear_names[term], description, columns=columns[1:]))
    return hypotheses


def list_hypotheses(design: Design, contrasts: Mapping[str, str]) -> list[Hypothesis]:
    """Return all the tests to run: the design's default tests, followed by the user's `contrasts`.

    The defaults are those of `_built_in`, but nuisance terms get none. `contrasts` maps names to expressions.
    """
    problems = Problems()
    check_questions(design, contrasts, {}, problems, [])
    problems.raise_any()
    tested = design.tested_columns
    hypotheses = [
        *(hypothesis for hypothesis in _built_in(design) if hypothesis.involved[0] in tested),
        *(Hypothesis(name, text, contrast_weights(design, text)) for name, text in contrasts.items()),
    ]
    check_blocks(design, hypotheses)
    return hypotheses


def check_blocks(design: Design, hypotheses: Iterable[Hypothesis]) -> list[str]:
    """Check that each test has enough independent subjects or families, in a design with repeated measures.

    Raise an `InputError` for tests that have too few. Return a notice that lists the tests with barely enough.
    """
    regression = regression_for_design(design)
    if not isinstance(regression, BlockRegression):
        return []
    name = list(design.groupings)[-1]
    blocks = f"values of {name}" if name else "subjects"
    problems = Problems()
    few = []
    for hypothesis in hypotheses:
        sandwich = regression.sandwich(hypothesis.contrasts(len(design.columns)))
        if not sandwich.is_unbiased:
            cause = f"its estimate depends on just one of the {sandwich.n_blocks} {blocks}"
        elif sandwich.dof < _FEWEST_DOF:
            cause = f"the {sandwich.n_blocks} {blocks} give it only {sandwich.dof:.1f} degrees of freedom"
        else:
            if sandwich.dof < _RELIABLE_DOF:
                few.append(f"{hypothesis.name} ({sandwich.dof:.1f})")
            continue
        as_covariate = f" If {name} has few values, such as sites, make it a covariate." if name else ""
        problems.add(
            f"There are too few independent {blocks} to test {hypothesis.name} ({hypothesis.description}): {cause}. "
            "Merge factor levels, leave out a rare visit with --session, or move the term to "
            f"--adjust-for.{as_covariate}"
        )
    problems.raise_any()
    notice = (
        f"Few {blocks} contribute to these tests, which have under {_RELIABLE_DOF} degrees of freedom: "
        f"{comma_list(few)}. They have little power, and their p-values are only approximate."
    )
    return [notice] if few else []


def find_hypothesis(design: Design, text: str) -> Hypothesis:
    """Return the test that `text` names: a name from the output files, a term's label or a contrast expression."""
    hypotheses = {hypothesis.name: hypothesis for hypothesis in _built_in(design)}
    # A label such as spline(age, 3) may be typed without its space.
    term = text if text in design.terms else re.sub(r",\s*", ", ", text)
    columns = design.terms.get(term, ())
    if term in design.term_names:
        name = design.term_names[term]
    elif columns:
        name = design.names[columns[0]]
    else:
        name = text
    hypothesis = hypotheses.get(name) or Hypothesis(text, text, contrast_weights(design, text))
    check_blocks(design, [hypothesis])
    return hypothesis


def check_test(test: str, model: str) -> None:
    """Raise an `InputError` unless the test statistic is "t", or is "z" and the model is the published one."""
    if test not in ("t", "z") or (test == "z" and model != "published"):
        raise InputError(f"The test is {test!r}. Use t, or the paper's z with the published model.")


def check_model(model: str, design: Design) -> None:
    """Raise an `InputError` if the published model is asked to fit repeated visits or families."""
    if model == "published" and design.groupings:
        raise InputError(
            "The published model cannot take repeated visits or families: its likelihood counts every scan as an "
            "independent subject, so a subject or a family with more scans would get too much weight in the effects "
            "and the population maps. Use --model sparse or --model dual-regression."
        )


def degrees_of_freedom(fit: Fit, design: Design, hypothesis: Hypothesis) -> NDArray:
    """Return the error degrees of freedom (q,) of a t test or an F test in each network.

    They differ between networks only with visits or families, where they depend on the estimated covariance.
    """
    contrasts = hypothesis.contrasts(len(design.columns))
    return np.array(
        [fit.regression(design, network).dof_of(contrasts) for network in range(len(fit.weights))]
    )


def voxelwise_test(fit: Fit, design: Design, hypothesis: Hypothesis, test: str = "t") -> dict[str, NDArray]:
    """Run one contrast or F test in every voxel of every network, and return the maps (q, voxels) by name.

    A contrast gives "effect", "variance", "t", "z" and "p", and for the sparse model also "shrunk" (the posterior mean
    of the effect). An F test gives "F", "z" and "p". `test` is "t", or "z" for the paper's test.
    """
    check_test(test, fit.settings.model)
    rows = []
    centred = design.centred
    weights = hypothesis.weights
    for network, maps in enumerate(fit.unmixed):
        regression = fit.regression(design, network)
        if weights is None:
            rows.append(f_test(regression, regression.fit(maps), hypothesis.columns))
        elif test == "z":
            effects = fit.effects[:, network]
            rows.append(papers_z_test(maps, centred, fit.population[network], effects, weights))
        else:
            rows.append(t_test(regression, regression.fit(maps), weights))
        release(maps)
    statistics = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    if weights is not None and fit.settings.model == "sparse":
        statistics["shrunk"] = np.einsum("c,cqv->qv", weights, fit.effects)
    return statistics


def subgroup_maps(fit: Fit, design: Design, spec: str) -> tuple[NDArray, NDArray]:
    """Return the maps (q, voxels) that the model predicts for a subgroup, and their probabilities of activation.

    `spec` gives the subgroup's covariate values.
    """
    row = subgroup_row(design, spec)
    maps = fit.prediction(row)
    # A prediction far from the average covariates x = 0 is less certain: its variance is σ² (1 / N + x' (X'X)⁻¹ x).
    if design.groupings:
        regressions = [fit.regression(design, network) for network in range(len(maps))]
    else:
        regressions = [Regression(design.centred)] * len(maps)
    leverages = [
        1 / regression.effective_count + row @ regression.covariance @ row for regression in regressions
    ]
    noise = fit.subject_variance * leverages
    observed = NoisyMaps(maps, noise, subspace=fit.settings.e_step == "subspace")
    observed.e_step(fit.mixture)
    return maps, observed.activation()
