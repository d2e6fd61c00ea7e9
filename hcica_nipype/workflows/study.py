"""A whole study as a workflow: find and check the runs, analyse them, and write a BIDS derivative."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

from nipype import IdentityInterface, Merge, Node, Workflow

from hcica_nipype.errors import Problems
from hcica_nipype.interfaces.design import StoreDesign
from hcica_nipype.interfaces.outputs import Publish, Record
from hcica_nipype.interfaces.whitening import GroupMask
from hcica_nipype.io.publish import check_output_folder
from hcica_nipype.io.study import Study, load_study
from hcica_nipype.model.questions import check_test
from hcica_nipype.settings import Cleaning, Fitting, Questions, Selection
from hcica_nipype.workflows.hcica import init_hcica_wf
from hcica_nipype.workflows.node import stage_node
from hcica_nipype.workflows.resources import Needs, StudySize

DEFAULT_FWHM = 6.0


@dataclass(frozen=True)
class Plan:
    """A checked study, with every default settled."""

    study: Study
    output_dir: Path
    selection: Selection
    cleaning: Cleaning
    fitting: Fitting
    questions: Questions

    @property
    def size(self) -> StudySize:
        study = self.study
        longest = max(sum(study.volumes[run.bold] for run in subject.runs) for subject in study.subjects)
        return StudySize(n_voxels=study.n_voxels, grid_voxels=study.grid_voxels, n_volumes=longest)


def make_plan(
    source: str | Path,
    output_dir: str | Path,
    formula: str,
    selection: Selection,
    cleaning: Cleaning,
    fitting: Fitting,
    questions: Questions,
) -> Plan:
    """Check all that can be checked without heavy work, and raise every problem at once."""
    problems = Problems()
    with problems.collect():
        check_output_folder(Path(output_dir))
    with problems.collect():
        check_test(questions.test, fitting.model)
    with problems.collect():
        study = load_study(
            source,
            formula,
            **asdict(selection),
            denoise=cleaning.denoise,
            n_components=fitting._order,
            contrasts=questions.contrasts,
            subgroups=questions.subgroups,
        )
        if len(study.subjects) < 2:
            problems.add(f"{source}: has one subject, but a group analysis needs at least two. Select more.")
    problems.raise_any()
    fwhm = DEFAULT_FWHM * (study.kind == "fmriprep") if cleaning.fwhm is None else cleaning.fwhm
    cleaning = replace(cleaning, denoise=str(study.denoising), fwhm=fwhm)
    return Plan(study, Path(output_dir).absolute(), selection, cleaning, fitting, questions)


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
    """All that the ``hcica`` command does. The study is found and checked when this is called.

    Parameters
    ----------
    source
        An fMRIPrep derivatives folder or a study table.
    output_dir
        Where the results go.
    formula
        Such as ``"group + age"``.
    selection, cleaning, fitting, questions
        The settings.
    report
        Whether to write report.html and its figures.
    omp_nthreads
        Threads for the start and the fit.
    name
        The workflow's name.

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


def _record(plan: Plan) -> Record:
    study = plan.study
    masks = (
        [plan.selection.mask] if plan.selection.mask else [run.mask for s in study.subjects for run in s.runs]
    )
    groups = plan.selection, plan.cleaning, plan.fitting, plan.questions
    return Record(
        study={"source": str(study.source), "kind": study.kind, "task": study.task, "space": study.space},
        settings={name: value for group in groups for name, value in asdict(group).items()},
        input_files=[str(Path(path).absolute()) for path in (*study.tables, *masks) if path],
        notices=list(study.notices),
    )


def build_study_wf(plan: Plan, *, report: bool, omp_nthreads: int, name: str = "study_wf") -> Workflow:
    study, workflow = plan.study, Workflow(name=name)
    needs = Needs(plan.size, len(study.subjects), plan.fitting)
    analysis = init_hcica_wf(
        subjects=[subject.label for subject in study.subjects],
        cleaning=plan.cleaning,
        fitting=plan.fitting,
        questions=plan.questions,
        size=plan.size,
        omp_nthreads=omp_nthreads,
    )
    inputs = analysis.get_node("inputnode").inputs
    runs = [subject.runs for subject in study.subjects]
    inputs.bold_files = [[str(run.bold) for run in own] for own in runs]
    inputs.confounds_files = [[run.confounds and str(run.confounds) for run in own] for own in runs]
    inputs.run_metadata = [
        [
            {field: getattr(run, field) for field in ("repetition_time", "confounds_json", "entities")}
            for run in own
        ]
        for own in runs
    ]

    mask = stage_node(GroupMask(subjects=study.subjects), "group_mask", **needs.small())
    if plan.selection.mask:
        mask.inputs.mask_file = str(plan.selection.mask)
    design = stage_node(StoreDesign(design=study.design.to_dict()), "design", **needs.small())
    record = stage_node(_record(plan), "record", **needs.small())
    publish = stage_node(Publish(output_dir=str(plan.output_dir)), "publish", **needs.small())
    for node in (mask, design, publish):  # quicker than a worker's start, or than a job's
        node.run_without_submitting = True
    workflow.connect(mask, "mask_file", analysis, "inputnode.mask_file")
    workflow.connect(mask, "notices", record, "mask_notices")
    workflow.connect(design, "design_file", analysis, "inputnode.design_file")
    for field in ("fit_file", "names", "counts"):
        workflow.connect(analysis, f"outputnode.{field}", record, field)

    made = [field for field in analysis.get_node("outputnode").interface._fields if "_file" in field]
    shares = [(record, "provenance_file"), *((analysis, f"outputnode.{field}") for field in made)]
    collect = Node(Merge(len(shares)), "collect", run_without_submitting=True)
    for number, (node, field) in enumerate(shares, 1):
        workflow.connect(node, field, collect, f"in{number}")
    workflow.connect(collect, "out", publish, "files")

    outputnode = Node(IdentityInterface(["fit_file", "provenance_file"]), "outputnode")
    workflow.connect(analysis, "outputnode.fit_file", outputnode, "fit_file")
    workflow.connect(record, "provenance_file", outputnode, "provenance_file")
    return workflow
