"""Carry out a plan in memory, step by step as the workflow does with files, and apply a fit to new subjects."""

from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype import analysis as steps
from hcica_nipype.design.units import Unit
from hcica_nipype.files import brief_list, counted, plural
from hcica_nipype.model.whitening import order_to_whiten
from hcica_nipype.options import settings_from
from hcica_nipype.preprocess.confounds import regressor_notices
from hcica_nipype.report.notebook import Progress
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.recipe import Origin, Recipe
from hcica_nipype.settings import FitSettings, StartSettings
from hcica_nipype.spaces.coverage import MODEST_LOSS
from hcica_nipype.study.given_confounds import with_denoising
from hcica_nipype.study.given_data import column_names, loaded_runs, space_of_runs
from hcica_nipype.study.given_networks import read_networks
from hcica_nipype.study.given_runs import runs_of
from hcica_nipype.study.plan import Plan


def fit_plan(plan: Plan, dtype: np.dtype, progress: Progress) -> Analysis:
    """Read and clean the runs of a `plan` that was made for the estimator, and fit the model to them."""
    study = plan.study
    fitting = plan.fitting
    space = study.columns
    mask_notices: list[str] = []
    if all(run.is_path for run in runs_of(study.subjects)):  # so far, only the files' headers were read
        space, _, mask_notices = space_of_runs(study.subjects, study.mask, study.anatomy)

    # Reduce each subject to its principal components, and stack all subjects on their common voxels.
    order = fitting._order
    all_dimensions = fitting._all_dimensions
    is_given = bool(fitting.networks)
    columns = column_names(study.subjects, space)
    loaded = loaded_runs(study.subjects, space, Recipe(cleaning=plan.cleaning, columns=columns), dtype)
    whitened = [
        steps.whiten(
            label,
            runs,
            space,
            plan.cleaning,
            order_to_whiten(order, is_given),
            all_dimensions=all_dimensions,
            trim=order is None,
        )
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
    whitened.clear()  # the stack has its own copy, and the fit needs the memory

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


def unmix(analysis: Analysis, units: Sequence[Unit]) -> tuple[NDArray, list[NDArray], list[str]]:
    """Apply a fit's recipe to new subjects. Return maps (subjects, networks, voxels), time courses and notices."""
    sample = analysis.sample
    units = with_denoising(units, analysis.recipe.cleaning)
    maps = np.empty((len(units), *analysis.fit.population.shape), analysis.fit.population.dtype)
    time_courses = []
    losses = []
    regressors = {"the fit's runs": sample.subjects[0].runs[0].regressors}
    for index, (label, runs) in enumerate(loaded_runs(units, sample.space, analysis.recipe, maps.dtype)):
        regressors |= {
            f"run {number} of sub-{label}": run.record.regressors for number, run in enumerate(runs, 1)
        }
        maps[index], courses, loss = steps.transform(analysis, label, runs)
        time_courses.append(courses)
        if loss:
            losses.append(
                (loss, f"sub-{label} has no signal in {counted(round(loss * maps.shape[2]), sample.noun)}")
            )

    notices = regressor_notices(regressors)
    if losses:
        worst = sorted(losses, reverse=True)
        advice = " Check the registration and the field of view." if worst[0][0] > MODEST_LOSS else ""
        notices.append(
            f"Of the fit's {maps.shape[2]:,} {plural(sample.noun)}, {brief_list(text for _, text in worst)}. Such a "
            f"subject is unmixed from the others, and its maps have the population's values there.{advice}"
        )
    return maps, time_courses, notices
