"""Build the workflow of a whole study: find and check the runs, analyse them, and write a BIDS derivative."""

import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

from nipype import Merge, Node, Workflow
from nipype.pipeline.engine.utils import generate_expanded_graph

from hcica_nipype.engine.node import merge_node, stage_node
from hcica_nipype.engine.resources import Needs
from hcica_nipype.errors import InputError
from hcica_nipype.files import partners_of
from hcica_nipype.interfaces.design import StoreDesign
from hcica_nipype.interfaces.outputs import Publish, Record
from hcica_nipype.interfaces.report import Figures, MethodsText, Report
from hcica_nipype.interfaces.tables import TaskCorrelation
from hcica_nipype.messages import python_wording
from hcica_nipype.options import options_of
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.archive import plain
from hcica_nipype.runs import Run
from hcica_nipype.settings import Cleaning, Fitting, Questions, Selection
from hcica_nipype.spaces.name_tables import names_files
from hcica_nipype.study.levels import sidecars_of
from hcica_nipype.study.objects import is_path
from hcica_nipype.study.plan import Plan, make_plan
from hcica_nipype.study.replication_plan import ReplicationPlan, plan_replication
from hcica_nipype.study.stored_plan import StoredPlan, plan_for_fit, stored_fit_in
from hcica_nipype.workflows.hcica import add_group_stages, input_node, needs_of
from hcica_nipype.workflows.participant import add_reduction, sessions_of
from hcica_nipype.workflows.questions import add_outputnode, init_stored_fit_wf
from hcica_nipype.workflows.replication import add_replication

# `Record` writes these again from the fit that it completes, and only its copies are published.
_KEPT_WITH_THE_FIT = ("fit_file", "stability_file", "template_file")
# The report shows no single person's files, so it need neither wait for them nor check thousands. One kind from each
# stage is enough for `Publish` to find the others.
_OF_PEOPLE = ("mixing_files", "individual_files", "deviation_files")
_NOT_DRAWN = (*_OF_PEOPLE, "subject_files", "se_files", "engagement_files", "work_file")
# Drawing is the last slow step, so it is divided. The number is fixed, so that other threads do not rerun anything.
_DRAWING_STAGES = 2


@python_wording()
def init_study_wf(
    *,
    source: str | Path,
    output_dir: str | Path,
    formula: str,
    selection: Selection | None = None,
    cleaning: Cleaning | None = None,
    fitting: Fitting | None = None,
    questions: Questions | None = None,
    report: bool = True,
    omp_nthreads: int = 1,
    name: str = "study_wf",
) -> Workflow:
    """Build the workflow that the ``hcica`` command runs. The study is found and checked when this is called.

    Parameters
    ----------
    source : path
        An fMRIPrep or XCP-D folder, a study table, or a folder of reduced subjects. It may also be a stored fit or an
        earlier output folder, which is then asked the `questions` that differ from the defaults, and its own
        otherwise.
    output_dir : path
        Where the results go.
    formula : str
        Such as ``"group + age"``; ``"1"`` for no covariates.
    selection : Selection, optional
        Which runs and covariates to take. By default all.
    cleaning : Cleaning, optional
        By default an fMRIPrep folder's runs are denoised and smoothed, and a table's are not.
    fitting : Fitting, optional
        Which model is fitted, and how.
    questions : Questions, optional
        The contrasts, subgroups and corrections.
    report : bool
        Whether to write report.html and its figures.
    omp_nthreads : int
        The number of threads for joining the subjects, the group ICA and the fit.
    name : str
        The workflow's name.

    Returns
    -------
    nipype.Workflow
        Ready for `run_workflow`. It needs no inputs; the fields of its ``outputnode`` follow.

    Outputs
    -------
    fit_file, provenance_file
        In the work folder. The ``outputnode`` of the inner ``hcica_wf`` has the maps. A replication has
        ``replication_file`` in place of ``fit_file``.

    Raises
    ------
    InputError
        With every problem that was found.
    """
    settings = (
        selection or Selection(),
        cleaning or Cleaning(),
        fitting or Fitting(),
        questions or Questions(),
    )
    for parameter, path in (("source", source), ("output_dir", output_dir)):
        if not is_path(path):
            raise InputError(
                f"{parameter} is a {type(path).__name__}. Give a path; save a study table first, with "
                "table.to_csv(path, sep='\\t', index=False)."
            )
    plan: Plan | StoredPlan
    if fit_file := stored_fit_in(source):
        given = {
            name: getattr(group, name)
            for group in settings
            for name, default, _ in options_of(group)
            if getattr(group, name) != default
        }
        plan = plan_for_fit(fit_file, output_dir, given | {"formula": formula})
    elif settings[-1].replicate:
        plan = plan_replication(source, output_dir, formula, *settings)
    else:
        plan = make_plan(source, output_dir, formula, *settings)
    return build_study_wf(plan, report=report, omp_nthreads=omp_nthreads, name=name)


def _record(plan: Plan | StoredPlan) -> Record:
    """Return the interface that completes the fit and writes the provenance, with the plan's settings and files."""
    named: list[Any] = [plan.questions.template, plan.questions.regions]
    files: list[Any] = []
    groups: list[Any] = [plan.questions]
    record = Record(study={}, notices=list(plan.notices), stores_fit=True)
    if isinstance(plan, Plan):
        study = plan.study
        runs = [run for subject in study.subjects for run in subject.runs]
        named += [plan.fitting.networks, study.anatomy.atlas]
        masks = [plan.selection.mask] if plan.selection.mask else [run.mask for run in runs]
        files += [*study.tables, *masks, *(run.events for run in runs), *study.anatomy.surfaces]
        files += [sidecar for table in study.tables for sidecar in sidecars_of(table)]
        groups += [plan.selection, plan.cleaning, plan.fitting]
        record.inputs.exclusions = list(map(asdict, study.exclusions))
        record.inputs.study = {
            "source": str(study.source),
            "kind": study.kind,
            "task": study.task,
            "pipelines": study.pipelines,
            "is_ready": study.is_denoised,
        }
    files += [file for path in named for file in (path, *names_files(path))]
    files += [partner for path in files if path for partner in partners_of(path)]
    record.inputs.settings = plain({name: value for group in groups for name, value in asdict(group).items()})
    record.inputs.input_files = [
        str(Path(path).absolute()) for path in files if path and Path(path).is_file()
    ]
    return record


def _stage_graph(workflow: Workflow) -> list[list[str]]:
    """Return the workflow's edges as [source, target] pairs of stage names, for the report's diagram.

    All subjects' whitening nodes share one name, as do all permutation nodes. Merge nodes are left out.
    """
    graph = generate_expanded_graph(workflow._create_flat_graph())
    edges = set()
    for source, target in graph.edges:
        if isinstance(source.interface, Merge):
            continue
        ends = graph.successors(target) if isinstance(target.interface, Merge) else [target]
        for end in ends:
            edges.add(tuple(re.sub("^(whiten|permute|refit)_.*", r"\1", node.name) for node in (source, end)))
    return sorted(map(list, edges))


def _collect(workflow: Workflow, outputs: list[tuple[Any, str]], name: str) -> Node:
    """Add a node that gathers the `outputs`, given as (node, field) pairs, into one list named ``out``."""
    collect = merge_node(len(outputs), name)
    for number, output in enumerate(outputs, 1):
        workflow.connect(*output, collect, f"in{number}")
    return collect


def _add_report(workflow: Workflow, results: list[tuple[Any, str]], needs: Needs) -> list[tuple[Any, str]]:
    """Add the nodes that draw the figures and write the HTML report from the other stages' `results`.

    `results` lists (node, field) pairs. Return such pairs for the report and the figures.
    """
    page = stage_node(Report(), "report", **needs.report())
    files = _collect(workflow, results, "report_files")
    workflow.connect(files, "out", page, "files")
    page.inputs.graph = _stage_graph(workflow)
    drawers = []
    for part in range(_DRAWING_STAGES):
        figures = Figures(graph=page.inputs.graph, part=part, parts=_DRAWING_STAGES)
        drawers.append(stage_node(figures, f"figures_{part + 1}", **needs.report()))
        workflow.connect(files, "out", drawers[-1], "files")
    workflow.connect(
        _collect(workflow, [(node, "album_file") for node in drawers], "drawn"), "out", page, "album_files"
    )
    return [(page, "report_file"), *((node, "figure_files") for node in drawers)]


def _units(plan: Plan) -> list[dict[str, Any]]:
    """Describe each row of the design for `StackSubjects`: how many reduced files it pools, and its runs."""

    def described(run: Run) -> dict[str, Any]:
        read = [run.bold, run.confounds, run.confounds_json, run.outliers, run.regressed, *run.sidecars]
        files = [] if run.reduced else list(filter(None, read))
        # As file URIs, they are not taken for inputs whose content the cache must follow.
        return {
            "files": [path.as_uri() for path in files],
            "entities": run.entities,
            "motion": run.mean_displacement,
        }

    return [
        {
            "label": unit.label,
            "n_files": len(sessions_of(unit)),
            "runs": [described(run) for scan in sessions_of(unit) for run in scan.runs],
        }
        for unit in plan.study.subjects
    ]


def _add_fitting(workflow: Workflow, plan: Plan, record: Node, omp_nthreads: int) -> Workflow:
    """Add the stages from the runs of a `plan` to its maps, and return the inner workflow that holds most of them."""
    study = plan.study
    needs = needs_of(plan)
    analysis = Workflow(name="hcica_wf")
    design = stage_node(StoreDesign(design=study.design.to_dict()), "design", **needs.small())
    design.run_without_submitting = True  # quicker than a worker's start
    add_outputnode(
        analysis, add_group_stages(analysis, input_node(), plan.fitting, plan.questions, needs, omp_nthreads)
    )
    workflow.connect(design, "design_file", analysis, "inputnode.design_file")
    stack = analysis.get_node("stack")
    # The study's runs are already matched to subjects, so their names need no further check.
    stack.inputs.trait_set(check_names=False, space=study.space or "", units=_units(plan))
    if study.reduced:
        selection = plan.selection
        files = [scan.runs[0].reduced for unit in study.subjects for scan in sessions_of(unit)]
        given = {
            "mask_file": selection.mask,
            "atlas_file": study.anatomy.atlas,
            "surface_files": list(selection.surfaces),
        }
        stack.inputs.trait_set(
            whitened_files=files, **{name: value for name, value in given.items() if value}
        )
    else:
        analysis.connect(add_reduction(analysis, plan, needs), "out", stack, "whitened_files")
    runs = [subject.runs for subject in study.subjects]
    if plan.fitting.stability:
        workflow.connect(analysis, "outputnode.stability_file", record, "stability_file")
    if any(run.events for subject_runs in runs for run in subject_runs):
        events = plain([[run.events for run in subject_runs] for subject_runs in runs])
        task = stage_node(TaskCorrelation(events_files=events), "task", **needs.report())
        workflow.connect(analysis, "outputnode.fit_file", task, "fit_file")
        workflow.connect(task, "notices", record, "task_notices")
        tables = _collect(workflow, [(task, "table_file"), (task, "runs_file")], "task_tables")
        workflow.connect(tables, "out", record, "task_files")
    return analysis


def build_study_wf(
    plan: Plan | StoredPlan,
    *,
    report: bool,
    omp_nthreads: int,
    name: str = "study_wf",
    is_closed: bool = False,
) -> Workflow:
    """Build the workflow of a study, or of a stored fit, that has already been checked.

    If it `is_closed`, no node of the user's can take the inner fit, which then need not be a whole file of its own.
    """
    workflow = Workflow(name=name)
    needs = needs_of(plan)
    if isinstance(plan, ReplicationPlan):
        return add_replication(workflow, plan, needs, report=report)
    record = stage_node(_record(plan), "record", **needs.maps())
    if isinstance(plan, Plan):
        analysis = _add_fitting(workflow, plan, record, omp_nthreads)
    else:
        analysis = init_stored_fit_wf(plan.fit_file, plan.questions, plan.analysis.recipe.seed, needs)
        # The fit of an earlier version has its stability scores beside it.
        scores = plan.fit_file.with_name(Path(derivatives.STABILITY).name)
        if plan.analysis.other_version and not plan.analysis.stability and scores.is_file():
            analysis.get_node("findings").inputs.stability_file = record.inputs.stability_file = str(scores)
    publish = stage_node(Publish(output_dir=str(plan.output_dir)), "publish", **needs.small())
    methods = stage_node(MethodsText(), "methods", **needs.small())
    methods.run_without_submitting = publish.run_without_submitting = True
    if is_closed and isinstance(plan, Plan):
        analysis.get_node("fit").inputs.in_two_files = True
        workflow.connect(analysis, "outputnode.fit_file", publish, "first_fit")
        workflow.connect(record, "fit_file", publish, "whole_fit")
    for field in ("fit_file", "names", "counts", "findings_file"):
        workflow.connect(analysis, f"outputnode.{field}", record, field)
    workflow.connect(record, "provenance_file", methods, "provenance_file")

    made = [field for field in analysis.get_node("outputnode").interface._fields if "_file" in field]
    results = [(record, "provenance_file"), (methods, "methods_file")]
    results += [
        (analysis, f"outputnode.{field}") for field in made if field not in (*_KEPT_WITH_THE_FIT, *_NOT_DRAWN)
    ]
    if report and plan.questions._has_pages:
        analysis.get_node("individuals").inputs.pages = True
    if report:
        results += _add_report(workflow, results, needs)
    results += [(analysis, f"outputnode.{field}") for field in made if field in _OF_PEOPLE]
    workflow.connect(_collect(workflow, results, "publish_files"), "out", publish, "files")

    outputs = ["fit_file", "provenance_file"]
    return add_outputnode(workflow, {field: (record, field) for field in outputs})
