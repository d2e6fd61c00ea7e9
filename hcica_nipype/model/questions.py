"""Ask a fit about contrasts, terms and subgroups. Nothing here refits the model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.contrasts import check_questions, contrast_weights
from hcica_nipype.design.design import Design
from hcica_nipype.design.subgroups import subgroup_row
from hcica_nipype.design.words import comma_list
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.model.layout.blocks import release
from hcica_nipype.model.mixture import Observed
from hcica_nipype.model.result import Fit
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.sandwich import BlockRegression
from hcica_nipype.stats.wald import f_test, papers_z_test, t_test
from hcica_nipype.stats.working import regression_on

_FEWEST_DOF = 1.5
_RELIABLE_DOF = 4


@dataclass(frozen=True, eq=False)
class Question:
    """A contrast, with its `weights` (p,), or an F test of a term's `columns`."""

    name: str
    description: str
    weights: NDArray | None = None
    columns: tuple[int, ...] = ()

    @property
    def involved(self) -> NDArray:
        """The indices of the design's columns that it asks about."""
        return np.array(self.columns) if self.weights is None else np.flatnonzero(self.weights)

    def contrasts(self, n_columns: int) -> NDArray:
        """(k, p) what is zero under the null hypothesis."""
        return np.eye(n_columns)[list(self.columns)] if self.weights is None else self.weights[None]


def _built_in(design: Design) -> list[Question]:
    columns = map(Question, design.names, design.descriptions, np.eye(len(design.names)))
    terms = design.term_names.items()
    return [
        *columns,
        *(Question(name, f"any effect of {term}", columns=design.terms[term]) for term, name in terms),
    ]


def list_questions(design: Design, contrasts: Mapping[str, str]) -> list[Question]:
    """Each design column, each term with several columns, unless only adjusted for; then the user's `contrasts`."""
    problems = Problems()
    check_questions(design, contrasts, {}, problems, [])
    problems.raise_any()
    tested = design.tested_columns
    questions = [
        *(question for question in _built_in(design) if question.involved[0] in tested),
        *(Question(name, text, contrast_weights(design, text)) for name, text in contrasts.items()),
    ]
    check_blocks(design, questions)
    return questions


def check_blocks(design: Design, questions: Iterable[Question]) -> list[str]:
    """Refuse the questions that too few blocks bear on, and give notices of those that have barely enough."""
    regression = regression_on(design)
    if not isinstance(regression, BlockRegression):
        return []
    name = list(design.groupings)[-1]
    blocks = f"values of {name}" if name else "subjects"
    problems = Problems()
    few = []
    for question in questions:
        sandwich = regression.sandwich(question.contrasts(len(design.columns)))
        if not sandwich.is_unbiased:
            cause = f"it rests on just one of the {sandwich.n_blocks} {blocks}"
        elif sandwich.dof < _FEWEST_DOF:
            cause = f"the {sandwich.n_blocks} {blocks} leave it {sandwich.dof:.1f} degrees of freedom"
        else:
            few += [f"{question.name} ({sandwich.dof:.1f})"] * (sandwich.dof < _RELIABLE_DOF)
            continue
        as_covariate = f" If {name} has few values, such as sites, make it a covariate." if name else ""
        problems.add(
            f"There are too few blocks to test {question.name} ({question.description}): {cause}. Merge levels, "
            f"leave out a rare visit with --session, or move the term to --adjust-for.{as_covariate}"
        )
    problems.raise_any()
    notice = (
        f"Few {blocks} bear on these tests, which have under {_RELIABLE_DOF} degrees of freedom: {comma_list(few)}. "
        "They have little power, and their p-values are only rough."
    )
    return [notice] if few else []


def find_question(design: Design, text: str) -> Question:
    """By a name of the output files, by a term's label, or as an expression."""
    questions = {question.name: question for question in _built_in(design)}
    columns = design.terms.get(text, ())
    name = design.term_names.get(text) or (design.names[columns[0]] if columns else text)
    question = questions.get(name) or Question(text, text, contrast_weights(design, text))
    check_blocks(design, [question])
    return question


def check_test(test: str, model: str) -> None:
    if test not in ("t", "z") or (test == "z" and model != "published"):
        raise InputError(f"The test is {test!r}. Use t, or the paper's z with the published model.")


def check_model(model: str, design: Design) -> None:
    if model == "published" and design.groupings:
        raise InputError(
            "The published model cannot take repeated visits or families: its likelihood counts every scan as an "
            "independent subject, so its effects and its population maps would give a block as much say as it has "
            "scans. Use --model sparse or --model dual-regression."
        )


def degrees_of_freedom(fit: Fit, design: Design, question: Question) -> NDArray:
    """(q,) of the t test, or of the F test's denominator. With blocks they follow each network's covariance."""
    contrasts = question.contrasts(len(design.columns))
    return np.array(
        [fit.regression(design, network).dof_of(contrasts) for network in range(len(fit.weights))]
    )


def answer(fit: Fit, design: Design, question: Question, test: str = "t") -> dict[str, NDArray]:
    """Maps (q, voxels) by name: effect, variance, t, z, p and perhaps shrunk; or F, z and p."""
    check_test(test, fit.settings.model)
    rows = []
    centred = design.centred
    weights = question.weights
    for network, maps in enumerate(fit.unmixed):
        regression = fit.regression(design, network)
        if weights is None:
            rows.append(f_test(regression, regression.fit(maps), question.columns))
        elif test == "z":
            rows.append(
                papers_z_test(maps, centred, fit.population[network], fit.effects[:, network], weights)
            )
        else:
            rows.append(t_test(regression, regression.fit(maps), weights))
        release(maps)
    statistics = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    if weights is not None and fit.settings.model == "sparse":
        statistics["shrunk"] = np.tensordot(weights, fit.effects, axes=1)
    return statistics


def subgroup_maps(fit: Fit, design: Design, spec: str) -> tuple[NDArray, NDArray]:
    """The model's maps (q, voxels) for a subgroup, and their probability of activation."""
    row = subgroup_row(design, spec)
    maps = fit.prediction(row)
    # A prediction far from the average covariates is less certain, and is judged accordingly.
    alike = Regression(design.centred)
    regressions = [
        fit.regression(design, network) if design.groupings else alike for network in range(len(maps))
    ]
    noise = fit.subject_variance * [
        1 / one.effective_count + row @ one.covariance @ row for one in regressions
    ]
    observed = Observed(maps, noise, subspace=fit.settings.e_step == "subspace")
    observed.e_step(fit.mixture)
    return maps, observed.activation()
