"""Build the stages that follow the fit: those that test it, and write its maps and tables."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nipype import IdentityInterface, Node, Workflow

from hcica_nipype.engine.node import stage_node
from hcica_nipype.engine.resources import Needs
from hcica_nipype.interfaces import (
    FDR,
    ClusterTables,
    Findings,
    IndividualMaps,
    PopulationMaps,
    SubjectMaps,
    TemplateMatch,
    Threshold,
    WaldTest,
)
from hcica_nipype.settings import Questions
from hcica_nipype.workflows.permutations import init_permutation_wf


def join(workflow: Workflow, source: Node, target: Node, *fields: str) -> None:
    """Connect outputs to the inputs of the same names."""
    workflow.connect([(source, target, [(field, field) for field in fields])])


def add_questions(
    workflow: Workflow, fit: Node, questions: Questions, random_seed: int, needs: Needs
) -> dict[str, tuple[Any, str]]:
    """Add the stages that take the ``fit_file`` of the node `fit`. Return each output's node and field."""
    wald = stage_node(
        WaldTest(contrasts=dict(questions.contrasts), test=questions.test), "wald", **needs.maps()
    )
    population = stage_node(
        PopulationMaps(subgroups=dict(questions.subgroups)), "population_maps", **needs.maps()
    )
    subject_maps = stage_node(SubjectMaps(), "subject_maps", **needs.maps())
    fdr = stage_node(FDR(method=questions.fdr), "fdr", **needs.maps())
    threshold = stage_node(
        Threshold(alpha=questions.alpha, activation_threshold=questions.activation_threshold),
        "threshold",
        **needs.maps(),
    )
    for node in (wald, subject_maps, population):
        join(workflow, fit, node, "fit_file")
    join(workflow, wald, fdr, "p_files")
    join(workflow, population, fdr, "mask_file")
    if questions.fdr_within_active:
        fdr.inputs.activation_threshold = questions.activation_threshold
        join(workflow, population, fdr, "probability_file")
    join(workflow, wald, threshold, "z_files")
    join(workflow, fdr, threshold, "q_files")
    join(workflow, population, threshold, "mask_file", "components_files", "probability_files")

    clusters = stage_node(ClusterTables(alpha=questions.alpha), "clusters", **needs.maps())
    join(workflow, fit, clusters, "fit_file")
    join(workflow, wald, clusters, "names", "z_files", "p_files", "effect_files")
    join(workflow, fdr, clusters, "q_files")

    family = Findings(
        contrasts=dict(questions.contrasts),
        test_networks=list(questions.test_networks),
        connectivity=questions.connectivity,
        alpha=questions.alpha,
        findings_test=questions.findings_test,
        measures=list(questions.measures),
        reference=questions.reference or "",
    )
    findings = stage_node(family, "findings", **needs.findings())
    join(workflow, fit, findings, "fit_file")
    if questions.regions:
        findings.inputs.regions_file = questions.regions
        clusters.inputs.regions_file = questions.regions

    outputs: dict[str, tuple[Any, str]] = {
        field: (node, field)
        for node in (findings, population, wald, fdr, threshold)
        for field in sorted(node.interface.output_spec().copyable_trait_names())
        if field not in ("companion_files", "summary")
    }
    outputs |= {
        "mixing_files": (subject_maps, "mixing_files"),
        "subject_files": (subject_maps, "components_files"),
        "cluster_files": (clusters, "table_files"),
        "corrected_cluster_files": (clusters, "corrected_table_files"),
    }
    if questions.permutations:
        permutations = init_permutation_wf(questions=questions, random_seed=random_seed, needs=needs)
        workflow.connect(fit, "fit_file", permutations, "inputnode.fit_file")
        for field in ("pmax_files", "ptfce_files"):
            outputs[field] = permutations, f"outputnode.{field}"
            workflow.connect(*outputs[field], clusters, field)
    if questions._has_pages:
        individuals = stage_node(
            IndividualMaps(maps=questions.individual), "individuals", **needs.individuals()
        )
        join(workflow, fit, individuals, "fit_file")
        join(workflow, findings, individuals, "findings_file")
        outputs["individual_files"] = individuals, "components_files"
        outputs |= {
            field: (individuals, field) for field in ("se_files", "engagement_files", "deviation_files")
        }
    if questions.template:
        template = stage_node(TemplateMatch(template_file=questions.template), "template", **needs.report())
        join(workflow, fit, template, "fit_file")
        findings.inputs.template_file = questions.template
        outputs["template_file"] = template, "table_file"
    return outputs


def add_outputnode(workflow: Workflow, outputs: Mapping[str, tuple[Any, str]]) -> Workflow:
    """Give the workflow an ``outputnode`` with these `outputs`, and return the workflow."""
    outputnode = Node(IdentityInterface(list(outputs)), "outputnode")
    for field, source in outputs.items():
        workflow.connect(*source, outputnode, field)
    return workflow


def init_stored_fit_wf(fit_file: Path, questions: Questions, random_seed: int, needs: Needs) -> Workflow:
    """Ask the `questions` of a stored fit. The outputs are those of `init_hcica_wf` that need no data."""
    workflow = Workflow(name="hcica_wf")
    fit = Node(IdentityInterface(["fit_file"]), "inputnode")
    fit.inputs.fit_file = str(fit_file)
    outputs = add_questions(workflow, fit, questions, random_seed, needs)
    return add_outputnode(workflow, outputs | {"fit_file": (fit, "fit_file")})
