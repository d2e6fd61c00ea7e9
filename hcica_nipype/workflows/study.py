"""Build the workflow of a whole study: find and check the runs, analyse them, and write a BIDS derivative."""

import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, Merge, Node, Workflow
from nipype.pipeline.engine.utils import generate_expanded_graph

from hcica_nipype.engine.node import merge_node, stage_node
from hcica_nipype.engine.resources import Needs, StudySize
from hcica_nipype.files import partners_of
from hcica_nipype.interfaces.design import StoreDesign
from hcica_nipype.interfaces.outputs import Publish, Record
from hcica_nipype.interfaces.report import Figures, MethodsText, Report
from hcica_nipype.interfaces.tables import TaskCorrelation
from hcica_nipype.interfaces.whitening import GroupMask
from hcica_nipype.messages import python_wording
from hcica_nipype.settings import Cleaning, Fitting, Questions, Selection
from hcica_nipype.spaces.name_tables import names_files
from hcica_nipype.study.levels import sidecars_of
from hcica_nipype.study.plan import Plan, make_plan
from hcica_nipype.study.study import Study
from hcica_nipype.workflows.hcica import init_hcica_wf

_SETTINGS_OF_FIGURES = ("activation_threshold", "alpha", "contrasts", "subgroups")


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
        An fMRIPrep or XCP-D folder, or a study table.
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
        In the work folder. The ``outputnode`` of the inner ``hcica_wf`` has the maps.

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
    plan = make_plan(source, output_dir, formula, *settings)
    return build_study_wf(plan, report=report, omp_nthreads=omp_nthreads, name=name)


def _size_of(study: Study) -> StudySize:
    """Return the sizes of a study from which each stage's memory and time are estimated."""
    longest = max(sum(study.volumes[run.bold] for run in subject.runs) for subject in study.subjects)
    return StudySize(
        n_voxels=study.n_voxels,
        grid_voxels=study.space_estimate.grid_size,
        n_volumes=longest,
        n_columns=len(study.design.columns),
    )


def _plain(value: Any) -> Any:
    """Convert a value to the plain types of JSON, which are all that Nipype's provenance can record."""

    def convert(other: Any) -> Any:
        return other.item() if hasattr(other, "item") else str(other)

    return json.loads(json.dumps(value, default=convert))


def _record(plan: Plan) -> Record:
    """Return the interface that writes the provenance, filled in with the plan's settings and input files."""
    study = plan.study
    runs = [run for subject in study.subjects for run in subject.runs]
    masks = [plan.selection.mask] if plan.selection.mask else [run.mask for run in runs]
    files = [*study.tables, *masks, *(run.events for run in runs), plan.questions.template]
    files += [
        plan.fitting.networks,
        *names_files(plan.fitting.networks),
        *names_files(plan.questions.template),
        plan.questions.regions,
        *names_files(plan.questions.regions),
        *study.anatomy.surfaces,
        study.anatomy.atlas,
        *names_files(study.anatomy.atlas),
    ]
    files += [sidecar for table in study.tables for sidecar in sidecars_of(table)]
    files += [partner for path in files if path for partner in partners_of(path)]
    groups = plan.selection, plan.cleaning, plan.fitting, plan.questions
    return Record(
        study={
            "source": str(study.source),
            "kind": study.kind,
            "task": study.task,
            "space": study.space,
            "pipelines": study.pipelines,
            "is_ready": study.is_denoised,
        },
        exclusions=list(map(asdict, study.exclusions)),
        settings=_plain({name: value for group in groups for name, value in asdict(group).items()}),
        input_files=[str(Path(path).absolute()) for path in files if path and Path(path).is_file()],
        notices=list(study.notices),
    )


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
            edges.add(tuple(re.sub("^(whiten|permute)_.*", r"\1", node.name) for node in (source, end)))
    return sorted(map(list, edges))


def _collect(workflow: Workflow, outputs: list[tuple[Any, str]], name: str) -> Node:
    """Add a node that gathers the `outputs`, given as (node, field) pairs, into one list named ``out``."""
    collect = merge_node(len(outputs), name)
    for number, output in enumerate(outputs, 1):
        workflow.connect(*output, collect, f"in{number}")
    return collect


def _add_report(
    workflow: Workflow, analysis: Workflow, results: list[tuple[Any, str]], plan: Plan, needs: Needs
) -> list[tuple[Any, str]]:
    """Add the nodes that draw the figures and write the HTML report from the other stages' `results`.

    `results` lists (node, field) pairs. Return such pairs for the report and the figures.
    """
    page = stage_node(Report(), "report", **needs.report())
    workflow.connect(_collect(workflow, results, "report_files"), "out", page, "files")
    page.inputs.graph = _stage_graph(workflow)
    if plan.questions.regions:
        page.inputs.regions_file = plan.questions.regions

    # Most figures are of maps, and are drawn while stability and the findings are still being computed.
    maps = ["fit_file", "components_files", "thresholded_files"]
    if not plan.questions.permutations:  # or else the page draws the effects, once the permutations are in
        maps += ["z_files", "q_files"]
    early = Figures(
        graph=page.inputs.graph,
        settings={name: _plain(getattr(plan.questions, name)) for name in _SETTINGS_OF_FIGURES},
    )
    if plan.study.space:
        early.inputs.space = plan.study.space
    figures = stage_node(early, "figures", **needs.report())
    files = _collect(workflow, [(analysis, f"outputnode.{field}") for field in maps], "figure_inputs")
    workflow.connect(files, "out", figures, "files")
    workflow.connect(_collect(workflow, [(figures, "album_file")], "drawn"), "out", page, "album_files")
    return [(page, "report_file"), (figures, "figure_files")]


def build_study_wf(plan: Plan, *, report: bool, omp_nthreads: int, name: str = "study_wf") -> Workflow:
    """Build the workflow of a study that `make_plan` has already checked."""
    study = plan.study
    workflow = Workflow(name=name)
    needs = Needs(_size_of(study), len(study.subjects), plan.fitting, plan.questions)
    analysis = init_hcica_wf(
        subjects=[subject.label for subject in study.subjects],
        cleaning=plan.cleaning,
        fitting=plan.fitting,
        questions=plan.questions,
        size=_size_of(study),
        omp_nthreads=omp_nthreads,
    )
    analysis.get_node("stack").inputs.check_names = False  # the study's runs are already matched to subjects
    if study.space:
        analysis.get_node("findings").inputs.space = study.space
    inputs = analysis.get_node("inputnode").inputs
    runs = [subject.runs for subject in study.subjects]
    inputs.bold_files = _plain([[run.bold for run in subject_runs] for subject_runs in runs])
    inputs.confounds_files = _plain([[run.confounds for run in subject_runs] for subject_runs in runs])
    details = (
        "repetition_time",
        "confounds_json",
        "entities",
        "outliers",
        "sidecars",
        "regressed",
        "mean_displacement",
    )
    inputs.run_metadata = _plain(
        [[{name: getattr(run, name) for name in details} for run in subject_runs] for subject_runs in runs]
    )

    images = {subject.label: [(run.bold, run.mask) for run in subject.runs] for subject in study.subjects}
    mask = stage_node(GroupMask(runs=_plain(images)), "group_mask", **needs.small())
    if plan.selection.mask:
        mask.inputs.mask_file = str(plan.selection.mask)
    anatomy = study.anatomy
    mask.inputs.trait_set(surface_files=list(anatomy.surfaces), space=anatomy.name or "")
    if anatomy.atlas:
        mask.inputs.trait_set(atlas_file=anatomy.atlas, is_atlas_optional=anatomy.is_atlas_optional)
    design = stage_node(StoreDesign(design=study.design.to_dict()), "design", **needs.small())
    record = stage_node(_record(plan), "record", **needs.small())
    publish = stage_node(Publish(output_dir=str(plan.output_dir)), "publish", **needs.small())
    methods = stage_node(MethodsText(), "methods", **needs.small())
    for node in (mask, design, record, methods, publish):  # quicker than a worker's start, or than a job's
        node.run_without_submitting = True
    workflow.connect(mask, "mask_file", analysis, "inputnode.mask_file")
    workflow.connect(mask, "notices", record, "mask_notices")
    workflow.connect(design, "design_file", analysis, "inputnode.design_file")
    for field in ("fit_file", "names", "counts", "findings_file", "networks_file"):
        workflow.connect(analysis, f"outputnode.{field}", record, field)

    made = [field for field in analysis.get_node("outputnode").interface._fields if "_file" in field]
    results = [(record, "provenance_file"), (methods, "methods_file")]
    results += [(analysis, f"outputnode.{field}") for field in made]
    workflow.connect(record, "provenance_file", methods, "provenance_file")
    if any(run.events for subject_runs in runs for run in subject_runs):
        events = _plain([[run.events for run in subject_runs] for subject_runs in runs])
        task = stage_node(TaskCorrelation(events_files=events), "task", **needs.report())
        workflow.connect(analysis, "outputnode.fit_file", task, "fit_file")
        workflow.connect(task, "notices", record, "task_notices")
        results.append((task, "table_file"))
    if report:
        results += _add_report(workflow, analysis, results, plan, needs)
    workflow.connect(_collect(workflow, results, "publish_files"), "out", publish, "files")

    outputnode = Node(IdentityInterface(["fit_file", "provenance_file"]), "outputnode")
    workflow.connect(analysis, "outputnode.fit_file", outputnode, "fit_file")
    workflow.connect(record, "provenance_file", outputnode, "provenance_file")
    return workflow
