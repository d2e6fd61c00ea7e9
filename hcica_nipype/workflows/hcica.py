"""Build the Nipype workflow of the analysis, from the subjects' runs to the thresholded statistical maps."""

import hashlib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from hcica_nipype.analysis import REFIT_CHANGES
from hcica_nipype.engine.node import merge_node, stage_node
from hcica_nipype.engine.resources import Needs, StudySize
from hcica_nipype.errors import InputError
from hcica_nipype.interfaces import (
    EMFit,
    Stability,
    StackSubjects,
    StartingValues,
    Whiten,
)
from hcica_nipype.interfaces.fitting import Refit
from hcica_nipype.messages import python_wording
from hcica_nipype.model.hypotheses import check_test
from hcica_nipype.model.whitening import order_to_whiten
from hcica_nipype.options import settings_from
from hcica_nipype.outputs.archive import plain
from hcica_nipype.runs import Run
from hcica_nipype.settings import Cleaning, FitSettings, Fitting, Questions, StartSettings
from hcica_nipype.study.given_networks import check_refits, with_given_networks
from hcica_nipype.study.plan import Plan
from hcica_nipype.study.stored_plan import StoredPlan
from hcica_nipype.workflows.questions import add_outputnode, add_questions, join

_PER_SUBJECT = ("bold_files", "confounds_files", "run_metadata")
_FOR_ALL = ("mask_file", "surface_files", "atlas_file")


def input_node() -> Node:
    """Return the ``inputnode`` of the workflow of an analysis."""
    return Node(
        IdentityInterface([*_PER_SUBJECT, *_FOR_ALL, "design_file"], mandatory_inputs=False), "inputnode"
    )


def _item(values: list, index: int) -> object:
    """Return one subject's entry of a list input, or the input itself if it is undefined or empty.

    Nipype runs this function from its source text, so it cannot use anything else in this module.
    """
    return values[index] if values else values


def subject_node_names(stage: str, subjects: Sequence[str]) -> list[str]:
    """Return a unique name for each subject's node of a `stage`.

    The name comes from the subject's label, so that adding a subject does not invalidate the others' cached results. A
    hash is added if the label has special characters, or differs from another only in case.
    """
    labels = [label.removeprefix("sub-") for label in subjects]
    if twice := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(
            f"subjects names sub-{twice[0]} twice. Give each subject once, with a list of its runs."
        )
    uses = Counter(label.lower() for label in labels)
    names = []
    for label in labels:
        letters = re.sub(r"[^A-Za-z0-9]", "", label)
        digest = hashlib.sha256(label.encode()).hexdigest()[:6]
        unique = letters == label and uses[label.lower()] == 1
        names.append(f"{stage}_{letters}" if unique else f"{stage}_{letters}_{digest}")
    return names


def run_inputs(runs: Sequence[Run]) -> dict[str, Any]:
    """Return one subject's runs, whose companion files are known, as the inputs of the stage that reads them."""
    details = (
        "repetition_time",
        "confounds_json",
        "entities",
        "outliers",
        "sidecars",
        "regressed",
        "mean_displacement",
    )
    return {
        "bold_files": plain([run.bold for run in runs]),
        "confounds_files": plain([run.confounds for run in runs]),
        "run_metadata": plain(
            [{name: getattr(run, name) for name in details} | {"is_checked": True} for run in runs]
        ),
    }


def needs_of(plan: Plan | StoredPlan) -> Needs:
    """Return each stage's memory and time, as they are estimated from the sizes of a study."""
    if isinstance(plan, StoredPlan):
        analysis = plan.analysis
        design = analysis.design
        n_networks, n_voxels = analysis.fit.population.shape
        fitting = Fitting(n_components=n_networks, model=analysis.fit.settings.model)
        size = StudySize(
            n_voxels=n_voxels, n_volumes=max(subject.n_kept for subject in analysis.sample.subjects)
        )
    else:
        study = plan.study
        design = study.design
        fitting = plan.fitting
        assert study.space_estimate
        size = StudySize(
            n_voxels=study.space_estimate.space.size,
            grid_voxels=study.space_estimate.grid_size,
            n_volumes=max(sum(study.volumes[run.bold] for run in subject.runs) for subject in study.subjects),
        )
    size = replace(size, n_columns=len(design.columns))
    return Needs(size, len(design.units), fitting, plan.questions)


def reduction_settings(fitting: Fitting) -> dict[str, Any]:
    """Return the inputs that say how many of each subject's principal components are kept."""
    return {
        "n_components": order_to_whiten(fitting._order, bool(fitting.networks)) or "auto",
        "all_dimensions": fitting._all_dimensions,
        "trim_dimensions": fitting._order is None,
    }


@python_wording()
def init_hcica_wf(
    *,
    subjects: Sequence[str],
    cleaning: Cleaning | None = None,
    fitting: Fitting | None = None,
    questions: Questions | None = None,
    size: StudySize | None = None,
    omp_nthreads: int = 1,
    name: str = "hcica_wf",
) -> Workflow:
    """Whiten each subject, fit the model, test the covariates and threshold the maps.

    Parameters
    ----------
    subjects : sequence of str
        The subjects' labels, or their visits', such as ``01_ses-pre``. Each gets a node of its own.
    cleaning : Cleaning, optional
        By default runs are neither denoised nor smoothed.
    fitting : Fitting, optional
        Which model is fitted, and how.
    questions : Questions, optional
        The contrasts, subgroups and corrections.
    size : StudySize, optional
        The study's size, from which each node declares its memory and time.
    omp_nthreads : int
        The number of threads for joining the subjects, the group ICA and the fit.
    name : str
        The workflow's name.

    Returns
    -------
    nipype.Workflow
        With an ``inputnode`` and an ``outputnode``, whose fields follow.

    Inputs
    ------
    bold_files
        For each of `subjects`, a run or a list of runs.
    confounds_files, run_metadata
        Optional, and arranged like ``bold_files``; see `Whiten`.
    mask_file
        What to analyse. For CIFTI, GIFTI or parcels, one of the runs will do.
    surface_files, atlas_file
        Optional: the left and the right mesh, and the labels to draw parcels on.
    design_file
        From `BuildDesign`, for the same subjects in the same order.

    Outputs
    -------
    fit_file, converged, warnings
        The stored fit, whether it converged, and its warnings.
    mask_file, components_file, probability_file
        The voxels that were analysed, the population maps and their probability of activation.
    components_files, probability_files, thresholded_files
        The population maps, their probability of activation and the thresholded maps; then those of each subgroup.
    subject_files, mixing_files
        Each subject's maps and each run's time courses.
    names, statistic_files, z_files, p_files, q_files, significant_files, counts
        One entry for each contrast and F test; ``counts`` has the significant voxels of each network.
    effect_files, variance_files, shrunk_files
        One for each contrast; ``shrunk_files`` only from the sparse model.
    cluster_files
        A table for each of ``names``, of the voxels that pass any correction.
    corrected_cluster_files
        For each of ``names`` in turn, a table for each correction that was run.
    overview_file, findings_file, predictions_file, networks_file, qstudy_files, finding_files
        The tests of the whole study; see `Findings`.
    robustness_file, finding_values_file, finding_clusters_file
        The checks of each finding, the subjects' values and the clusters.
    claims_file
        The findings as claims, for ``--replicate``.
    work_file
        The findings in a form that only this version's report reads.
    strength_file, connectivity_file, spectrum_file, measure_files
        Each subject's values of the measures; ``spectrum_file`` only if it is among ``questions.measures``.
    extent_file
        Each subject's extents, if that is among ``questions.measures``.
    individual_files, se_files, engagement_files
        Each person's shrunk maps, their standard errors and their engagement, if ``questions.individual`` is set.
    deviations_file, deviation_counts_file, deviation_files
        The two tables and each person's maps of z, if ``questions.reference`` is set.
    reliability_file
        Each network's test-retest reliability, if the design has visits.
    stability_file
        The stability scores, if ``fitting.stability`` is set.
    pmax_files, ptfce_files
        Family-wise corrected p-values, if ``questions.permutations`` is set.
    template_file
        Each network's best match in the template, if ``questions.template`` is set.
    """
    cleaning = cleaning or Cleaning()
    fitting = with_given_networks(fitting or Fitting())
    questions = questions or Questions()
    check_test(questions.test, fitting.model)
    needs = Needs(size or StudySize(), len(subjects), fitting, questions)
    workflow = Workflow(name=name)
    inputnode = input_node()
    settings = {name: value for name, value in asdict(cleaning).items() if value is not None}
    gather = merge_node(len(subjects), "gather")
    links = []
    for index, (label, node_name) in enumerate(
        zip(subjects, subject_node_names("whiten", subjects), strict=True)
    ):
        whiten = stage_node(
            Whiten(subject=label, **settings, **reduction_settings(fitting)), node_name, **needs.whiten()
        )
        picks = [((field, _item, index), field) for field in _PER_SUBJECT]
        links.append((inputnode, whiten, [*picks, *zip(_FOR_ALL, _FOR_ALL, strict=True)]))
        links.append((whiten, gather, [("whitened_file", f"in{index + 1}")]))
    workflow.connect(links)
    outputs = add_group_stages(workflow, inputnode, fitting, questions, needs, omp_nthreads)
    workflow.connect(gather, "out", workflow.get_node("stack"), "whitened_files")
    return add_outputnode(workflow, outputs)


def add_group_stages(
    workflow: Workflow, design: Node, fitting: Fitting, questions: Questions, needs: Needs, omp_nthreads: int
) -> dict[str, tuple[Any, str]]:
    """Add the stages from the node ``stack``, which still needs its files, to the maps. `design` has a design_file.

    Return each output's node and field.
    """
    is_given = bool(fitting.networks)
    joining = StackSubjects(
        n_components=fitting._order or "auto", all_dimensions=fitting._all_dimensions, given_networks=is_given
    )
    stack = stage_node(joining, "stack", n_procs=omp_nthreads, **needs.stack())
    start = stage_node(
        StartingValues(**asdict(settings_from(fitting, StartSettings))),
        "start",
        n_procs=omp_nthreads,
        **needs.start(),
    )
    fit = stage_node(
        EMFit(**asdict(settings_from(fitting, FitSettings)), checkpoints=True),
        "fit",
        n_procs=omp_nthreads,
        **needs.fit(),
    )
    join(workflow, stack, start, "stack_file")
    join(workflow, stack, fit, "stack_file")
    join(workflow, start, fit, "start_file", "start_settings")
    if is_given:
        start.inputs.networks_file = fitting.networks
        join(workflow, start, fit, "network_names")
    join(workflow, design, fit, "design_file")
    outputs = add_questions(workflow, fit, questions, fitting.random_seed, needs)
    outputs |= {field: (fit, field) for field in ("fit_file", "converged", "warnings")}
    if fitting.stability:
        # The stages that test and write the maps run beside it, and get the other half of the threads.
        stability = stage_node(
            Stability(), "stability", n_procs=max(1, omp_nthreads // 2), **needs.stability()
        )
        for node, field in ((stack, "stack_file"), (start, "start_file"), (fit, "fit_file")):
            join(workflow, node, stability, field)
        outputs["stability_file"] = stability, "stability_file"
        join(workflow, stability, workflow.get_node("findings"), "stability_file")
    if questions.robustness:
        check_refits(is_given)
        refits = merge_node(len(REFIT_CHANGES), "refits")
        for number, change in enumerate(REFIT_CHANGES, 1):
            refit = stage_node(Refit(change=change), f"refit_{change}", **needs.refit())
            join(workflow, stack, refit, "stack_file")
            join(workflow, fit, refit, "fit_file")
            workflow.connect(refit, "refit_file", refits, f"in{number}")
        workflow.connect(refits, "out", workflow.get_node("findings"), "refit_files")
    return outputs
