"""Build the stages that test an earlier study's claims in a new one."""

from dataclasses import asdict

from nipype import Workflow

from hcica_nipype.engine.node import merge_node, stage_node
from hcica_nipype.engine.resources import Needs
from hcica_nipype.interfaces.design import StoreDesign
from hcica_nipype.interfaces.outputs import Publish
from hcica_nipype.interfaces.replication import Replicate, Unmix
from hcica_nipype.outputs.archive import plain
from hcica_nipype.study.replication_plan import ReplicationPlan
from hcica_nipype.workflows.hcica import run_inputs, subject_node_names
from hcica_nipype.workflows.questions import add_outputnode, join


def add_replication(workflow: Workflow, plan: ReplicationPlan, needs: Needs, *, report: bool) -> Workflow:
    """Unmix each subject in a node of its own, test the claims, and publish the results. Return the workflow."""
    study = plan.study
    claims_file = str(plan.questions.replicate)
    settings = {
        **asdict(plan.selection),
        **asdict(plan.cleaning),
        "alpha": plan.questions.alpha,
        "replicate": claims_file,
    }
    record = {
        "study": {"source": study.source, "kind": study.kind, "task": study.task, "space": study.space},
        "settings": settings,
        "exclusions": list(map(asdict, study.exclusions)),
        "notices": study.notices,
    }
    files = [str(path) for path in (*study.tables, study.mask) if path]
    test = Replicate(claims_file=claims_file, record=plain(record), input_files=files, report=report)
    replicate = stage_node(test, "replicate", **needs.findings())
    gather = merge_node(len(study.subjects), "gather")
    names = subject_node_names("unmix", [subject.label for subject in study.subjects])
    for number, (subject, name) in enumerate(zip(study.subjects, names, strict=True), 1):
        unmix = Unmix(
            claims_file=claims_file,
            subject=subject.label,
            **run_inputs(subject.runs),
            **asdict(plan.cleaning),
        )
        if study.mask:
            unmix.inputs.mask_file = study.mask
        workflow.connect(stage_node(unmix, name, **needs.unmix()), "unmixed_file", gather, f"in{number}")
    workflow.connect(gather, "out", replicate, "unmixed_files")

    design = stage_node(StoreDesign(design=study.design.to_dict()), "design", **needs.small())
    publish = stage_node(Publish(output_dir=str(plan.output_dir)), "publish", **needs.small())
    design.run_without_submitting = publish.run_without_submitting = True  # quicker than a worker's start
    join(workflow, design, replicate, "design_file")
    workflow.connect(replicate, "replication_file", publish, "files")
    return add_outputnode(
        workflow, {field: (replicate, field) for field in ("replication_file", "provenance_file")}
    )
