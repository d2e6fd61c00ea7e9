"""Carry out a plan in memory, step by step as the workflow does with files, and apply a fit to new subjects."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from hcica_nipype import analysis as steps
from hcica_nipype.design.design import Design
from hcica_nipype.design.reference import reference_group
from hcica_nipype.design.subgroups import row_of
from hcica_nipype.design.transfer import usable_terms
from hcica_nipype.design.units import SESSION, Unit, pooled
from hcica_nipype.design.words import quoted
from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list, counted, plural
from hcica_nipype.model.courses import courses_of
from hcica_nipype.model.whitening import order_to_whiten
from hcica_nipype.options import settings_from
from hcica_nipype.preprocess.confounds import regressor_notices
from hcica_nipype.report.notebook import Progress
from hcica_nipype.results.claims import Claims
from hcica_nipype.results.deviation_summary import summarised
from hcica_nipype.results.deviations import Comparison, Visit
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.recipe import Origin, Recipe, named_in
from hcica_nipype.results.replication import Replication, hypotheses_for, replication_of
from hcica_nipype.results.tables import Deviations
from hcica_nipype.settings import FitSettings, StartSettings
from hcica_nipype.spaces.coverage import MODEST_LOSS
from hcica_nipype.spaces.survey import notices_from_notes
from hcica_nipype.stats.correlation import correlations
from hcica_nipype.study.given_confounds import strategy_of, with_denoising
from hcica_nipype.study.given_data import column_names, loaded_runs, reading_notes, space_of_runs
from hcica_nipype.study.given_networks import check_refits, read_networks
from hcica_nipype.study.given_runs import GivenStudy, runs_of
from hcica_nipype.study.loading import LoadedRun
from hcica_nipype.study.plan import Plan
from hcica_nipype.study.replication_plan import check_same_space
from hcica_nipype.study.sources.memory import read_given, units_to_transform, units_with_covariates
from hcica_nipype.tables.frames import as_frame, frame_table

_SAME_RUN = 0.7  # the correlation of time courses from the same run, at the least, whichever model made them


def fit_plan(plan: Plan, dtype: np.dtype, progress: Progress) -> Analysis:
    """Read and clean the runs of a `plan` that was made for the estimator, and fit the model to them."""
    study = plan.study
    fitting = plan.fitting
    space = study.columns
    mask_notices: list[str] = []
    if all(run.is_path for run in runs_of(study.subjects)):  # so far, only the files' headers were read
        space, mask_notices = space_of_runs(study.subjects, study.mask, study.anatomy)

    # Reduce each subject to its principal components, and stack all subjects on their common voxels.
    order = fitting._order
    all_dimensions = fitting._all_dimensions
    is_given = bool(fitting.networks)
    columns = column_names(study.subjects, space)
    loaded = loaded_runs(study.subjects, space, Recipe(cleaning=plan.cleaning, columns=columns), dtype)
    whiten = partial(steps.whiten, all_dimensions=all_dimensions, trim=order is None)
    whitened = [
        whiten(label, runs, space, plan.cleaning, order_to_whiten(order, is_given))
        for label, runs in progress.counting("Cleaning and whitening", loaded, len(study.subjects))
    ]
    progress.announce("Joining the subjects")
    stacker, sample = steps.join(
        whitened.__getitem__,
        len(whitened),
        space,
        order,
        all_dimensions=all_dimensions,
        given_networks=is_given,
        notices=[*study.notices, *mask_notices],
        space_name=study.space,
    )
    stack = stacker.in_memory()

    progress.announce("Fitting the model")
    start_settings = settings_from(fitting, StartSettings)
    names = None
    if fitting.networks:
        start, names = read_networks(fitting.networks, sample, order)
        start = start.astype(dtype)
    else:
        start = steps.start(stack, start_settings)
    settings = settings_from(fitting, FitSettings)
    analysis = steps.fit(
        stack, sample, study.design, start, settings, asdict(start_settings), given_names=names
    )
    if fitting.stability:
        progress.announce("Scoring the networks' stability")
        analysis = replace(analysis, stability=steps.score_stability(stack, analysis, start))
    origin = Origin(
        task=study.task, selection=plan.selection, networks_file=str(fitting.networks) if is_given else None
    )
    return replace(analysis, origin=origin).with_recipe(columns=columns)


def _differences(analysis: Analysis, units: Sequence[Unit]) -> Iterator[str]:
    """Yield a notice for each way in which new runs are not what the fit's were, as far as is known before reading."""
    recipe = analysis.recipe
    runs = runs_of(units)
    yield from notices_from_notes(reading_notes(units, analysis.sample.space))
    spaces = {named_in([run.file_name], "space") or recipe.space_name for run in runs} - {recipe.space_name}
    if recipe.space_name and (named := brief_list(sorted(map(str, spaces)))):
        yield (
            f"The fit is in the space {recipe.space_name}, but runs are named for {named}. "
            "Nothing is registered here, so give runs in the fit's space."
        )
    if strategy_of(recipe.cleaning).active and any(run.regressors is not None for run in runs):
        yield (
            f"The fit's runs were denoised by {recipe.cleaning.denoise}, with drift removed. Arrays of confounds are "
            "only regressed out as they are, so they must hold all of that. For the fit's own denoising, give whole "
            "tables, as paths or DataFrames."
        )


def _new_runs(
    analysis: Analysis, units: Sequence[Unit], notices: list[str]
) -> Iterator[tuple[str, list[LoadedRun]]]:
    """Yield each new subject's label and runs, read by the fit's recipe. How they differ from its own is noticed."""
    sample = analysis.sample
    units = with_denoising(units, analysis.recipe.cleaning)
    notices += _differences(analysis, units)
    regressors = {"the fit's runs": sample.subjects[0].runs[0].regressors}
    for label, runs in loaded_runs(units, sample.space, analysis.recipe, analysis.fit.population.dtype):
        regressors |= {
            f"run {number} of sub-{label}": run.record.regressors for number, run in enumerate(runs, 1)
        }
        yield label, runs
    notices += regressor_notices(regressors)


def _model_for(covariates: Any, design: Design, given: Mapping[str, Any], notices: list[str]) -> list[Any]:
    """Return the formula, the nuisance terms and the site of a new study.

    Those that are not `given` are the earlier `design`'s, without the terms that the new `covariates` cannot give.
    """
    table = frame_table(as_frame(covariates))
    varies = {name: len({table.peek(row, name) for row in table.rows}) > 1 for name in table.columns}
    model = []
    for name, value in given.items():
        if value is None:
            earlier = quoted(design.site) if name == "site" and design.site else getattr(design, name) or ""
            value, lost = usable_terms(earlier, {SESSION: design.has_visits} | varies)
            if lost:
                notices.append(
                    f"The new covariates lack {brief_list(lost)}, or have one value of it, so it is left out."
                )
        model.append(value or ("1" if name == "formula" else None))
    return model


def replicate(
    analysis: Analysis, claims: Claims, study: GivenStudy, model: Mapping[str, Any], alpha: float
) -> Replication:
    """Test a fit's `claims` in a new `study`. `model` has its ``formula``, ``adjust_for`` and ``site``, or None."""
    notices: list[str] = []
    terms = _model_for(study.covariates, analysis.design, model, notices)
    units, design, table_notices = read_given(study.subjects, study.covariates, study.confounds, *terms)
    notices += [*table_notices, *design.notices]
    hypotheses_for(claims, design)  # a missing covariate is refused before the runs are read
    for run in runs_of(units):
        check_same_space(named_in([run.file_name], "space"), analysis.recipe)
    subjects = [steps.new_subject(claims, *subject) for subject in _new_runs(analysis, units, notices)]
    tested = replication_of(claims, subjects, design, alpha)
    return replace(tested, notices=[*notices, *tested.notices])


def _in_order_of(design: Design, units: Sequence[Unit]) -> list[Unit]:
    """Arrange the fit's own subjects, who were given again by their labels, as the rows of its `design`."""
    by_label = {unit.label: unit for unit in (units if design.has_visits else pooled(units))}
    return [by_label[label] for label in design.units] if set(by_label) == set(design.units) else list(units)


def refits(analysis: Analysis, subjects: Any, confounds: Any) -> list[Analysis]:
    """Read the fit's own runs again by its recipe, check that they are those runs, and make the robustness refits."""
    check_refits(analysis.given_names is not None)
    design = analysis.design
    fit = analysis.fit
    given = GivenStudy(subjects, None, confounds, None)
    units = units_to_transform(given.subjects, given.confounds, [])
    if isinstance(given.subjects, Mapping):
        units = _in_order_of(design, units)
    remedy = (
        "Give the runs and confounds of the fit, with an entry for each row of design_ and in that order."
    )
    if len(units) != len(design.units):
        raise InputError(
            f"The fit has {counted(len(design.units), design.unit)}, but got {len(units)}. {remedy}"
        )
    space = analysis.sample.space
    q = len(fit.population)
    all_dimensions = fit.settings._all_dimensions
    is_automatic = analysis.sample.automatic_order
    whiten = partial(steps.whiten, all_dimensions=all_dimensions, trim=is_automatic)
    whitened = [
        whiten(label, runs, space, analysis.recipe.cleaning, None if is_automatic else q)
        for label, (_, runs) in zip(design.units, _new_runs(analysis, units, []), strict=True)
    ]
    stacker, _ = steps.join(whitened.__getitem__, len(whitened), space, q, all_dimensions=all_dimensions)
    stack = stacker.in_memory()
    if stack.n_voxels != fit.population.shape[1]:
        raise InputError(
            f"These runs lack signal in some of the fit's {plural(analysis.sample.noun)}. {remedy}"
        )
    courses = courses_of(stack, fit.population)
    for label, now, before in zip(design.units, courses, fit.time_courses, strict=True):
        if now.shape != before.shape or np.median(np.diag(correlations(now.T, before.T))) < _SAME_RUN:
            raise InputError(f"The runs in the place of sub-{label} are not those that were fitted. {remedy}")
    made = (steps.refit(stack, analysis, change) for change in steps.REFIT_CHANGES.values())
    return [refit for refit in made if refit]


def unmix(analysis: Analysis, units: Sequence[Unit], notices: list[str]) -> list[steps.Transformed]:
    """Apply a fit's recipe to new subjects, and add to the `notices` how they differ from its own."""
    sample = analysis.sample
    unmixed = [steps.transform(analysis, *subject) for subject in _new_runs(analysis, units, notices)]
    losses = [(one.loss, unit.label) for one, unit in zip(unmixed, units, strict=True) if one.loss]
    if losses:
        worst = sorted(losses, reverse=True)
        lacking = (
            f"sub-{label} has no signal in {loss:.{0 if loss > 0.01 else 2}%}" for loss, label in worst
        )
        advice = " Check the registration and the field of view." if worst[0][0] > MODEST_LOSS else ""
        notices.append(
            f"{brief_list(lacking)} of the fit's {plural(sample.noun)}. Such a subject is unmixed from the others, and "
            f"its maps have the population's values there.{advice}"
        )
    return unmixed


def new_deviations(
    analysis: Analysis, study: GivenStudy, spec: str | None, alpha: float, notices: list[str]
) -> tuple[Comparison, list[Visit], Deviations]:
    """Compare the people of a new `study` with the reference group that `spec` names among the fitted ones."""
    design = analysis.design
    units, cells = units_with_covariates(study.subjects, study.covariates, study.confounds, notices)
    usual = reference_group(design, spec)
    needed = {name for column in usual.columns for name, _ in design.parts[column]}
    if unknown := frozenset(needed - cells[0].keys()):
        notices.append(
            f"The new people's covariates lack {brief_list(sorted(unknown))}, which is not allowed for."
        )
    comparison = Comparison(analysis, reference_group(design, spec, unknown))
    rows = [
        row_of(design, f"sub-{unit.label}", {name: own[name] for name in needed - unknown})
        for unit, own in zip(units, cells, strict=True)
    ]
    visits = []
    for unit, one, row in zip(units, unmix(analysis, units, notices), rows, strict=True):
        read = partial(getattr, one, "scan")
        visits.append(Visit(unit.subject, unit.session, read, len(one.time_courses), comparison.scaled(row)))
    groups = {unit.subject: "new people" for unit in units}
    return comparison, visits, summarised(analysis, comparison, visits, groups, alpha)
