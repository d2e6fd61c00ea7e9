"""Build the stages that reduce each subject by itself: the participant level, and the start of a group analysis."""

from base64 import b64encode
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from nipype import Node, Workflow

from hcica_nipype.design.units import Unit
from hcica_nipype.design.words import grouped
from hcica_nipype.engine.node import merge_node, stage_node
from hcica_nipype.engine.resources import Needs
from hcica_nipype.interfaces.reducing import ReduceBatch, StoreFrame
from hcica_nipype.messages import python_wording
from hcica_nipype.outputs.archive import plain
from hcica_nipype.outputs.stored_subject import pack_space
from hcica_nipype.settings import Cleaning, Fitting, Selection
from hcica_nipype.study.participant_plan import ParticipantPlan, plan_participants, prepare_folder
from hcica_nipype.study.plan import Plan
from hcica_nipype.workflows.hcica import needs_of, reduction_settings, run_inputs, subject_node_names
from hcica_nipype.workflows.questions import add_outputnode

# Many subjects of few values each, such as parcel series, share nodes. A node costs more than their reduction does.
_FEWEST_BATCHES = 50
_FEW_VALUES = 2**20


def sessions_of(unit: Unit) -> list[Unit]:
    """Divide a subject's runs by session. Each is reduced by itself, as a formula may or may not pool them."""
    runs = grouped(unit.runs, lambda run: run.entities.get("ses", ""))
    return [Unit(unit.subject, tuple(own), session) for session, own in runs.items()]


def _scan_inputs(plan: Plan, scan: Unit) -> dict[str, Any]:
    """Return the inputs of `Reduce`. A table's mean motion is left out, as the reduction does not depend on it."""
    return {
        "subject": scan.label,
        **run_inputs([replace(run, mean_displacement=None) for run in scan.runs]),
        "run_masks": plain([None if plan.selection.mask else run.mask for run in scan.runs]),
        **asdict(plan.cleaning),
        **reduction_settings(plan.fitting),
    }


def _about(plan: Plan, scan: Unit) -> dict[str, Any]:
    """Return what a group analysis of the reduced files must know of the input that it will not see."""
    study = plan.study
    notes = {run.bold.name: study.reading_notes.get(run.bold, []) for run in scan.runs}
    return plain(
        {
            **{name: getattr(study, name) for name in ("kind", "task", "space", "pipelines")},
            "is_ready": study.is_denoised,
            "events": [run.events for run in scan.runs],
            "exclusions": [asdict(one) for one in study.exclusions if one.subject == scan.subject],
            "notices": [f"{name}: {note}." for name, own in notes.items() for note in own],
        }
    )


def add_reduction(workflow: Workflow, plan: Plan, needs: Needs, output_dir: Path | None = None) -> Node:
    """Add the nodes that reduce the subjects of a `plan`. Return one whose ``out`` lists the files, in their order."""
    study = plan.study
    assert study.space_estimate
    assert study.space_estimate.frame
    frame = stage_node(
        StoreFrame(frame=b64encode(pack_space(study.space_estimate.frame)).decode()), "space", **needs.small()
    )
    frame.run_without_submitting = True  # quicker than a worker's start
    units = list(study.subjects)
    is_small = study.space_estimate.grid_size * max(study.volumes.values()) < _FEW_VALUES
    size = max(len(units) // _FEWEST_BATCHES, 1) if is_small else 1
    batches = [units[first : first + size] for first in range(0, len(units), size)]
    gather = merge_node(len(batches), "gather")
    links = []
    names = subject_node_names("whiten", [batch[0].label for batch in batches])
    for number, (batch, name) in enumerate(zip(batches, names, strict=True), 1):
        scans = [scan for unit in batch for scan in sessions_of(unit)]
        stage = ReduceBatch(
            scans=[_scan_inputs(plan, scan) for scan in scans],
            about=[_about(plan, scan) for scan in scans],
            is_mask=bool(plan.selection.mask),
        )
        if output_dir:
            stage.inputs.output_dir = str(output_dir)
        node = stage_node(stage, name, **needs.whiten(len(batch)))
        links += [
            (frame, node, [("frame_file", "frame_file")]),
            (node, gather, [("reduced_files", f"in{number}")]),
        ]
    workflow.connect(links)
    return gather


def build_participant_wf(plan: ParticipantPlan, name: str = "participant_wf") -> Workflow:
    """Build the participant level of a study that has already been checked."""
    workflow = Workflow(name=name)
    gather = add_reduction(workflow, plan, needs_of(plan), plan.output_dir)
    return add_outputnode(workflow, {"reduced_files": (gather, "out")})


@python_wording()
def init_participant_wf(
    *,
    source: str | Path,
    output_dir: str | Path,
    selection: Selection | None = None,
    cleaning: Cleaning | None = None,
    fitting: Fitting | None = None,
    name: str = "participant_wf",
) -> Workflow:
    """Build the workflow of ``hcica INPUT OUTPUT participant``, which cleans and reduces each subject by itself.

    The runs are found and checked, and the tables of covariates are copied, when this is called.

    Parameters
    ----------
    source : path
        An fMRIPrep or XCP-D folder, or a study table.
    output_dir : path
        Where the reduced files go. It is then a `source` for `init_study_wf`.
    selection : Selection, optional
        Which runs to take. By default all.
    cleaning : Cleaning, optional
        By default an fMRIPrep folder's runs are denoised and smoothed, and a table's are not.
    fitting : Fitting, optional
        Only ``n_components`` and ``model`` count, as they say how many dimensions are kept.
    name : str
        The workflow's name.

    Returns
    -------
    nipype.Workflow
        Ready for `run_workflow`.

    Outputs
    -------
    reduced_files
        One for each subject, or for each session.
    """
    plan = plan_participants(
        source, output_dir, selection or Selection(), cleaning or Cleaning(), fitting or Fitting()
    )
    prepare_folder(plan)
    return build_participant_wf(plan, name)
