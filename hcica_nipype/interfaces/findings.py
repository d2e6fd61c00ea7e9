"""The interface for the findings of the whole study."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from hcica_nipype import analysis as steps
from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageInputSpec, StageOutputSpec
from hcica_nipype.model.findings.family import Family
from hcica_nipype.model.questions import list_questions
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.derivatives import Share
from hcica_nipype.outputs.stored_fit import Analysis, load_analysis
from hcica_nipype.report import statements
from hcica_nipype.settings import Questions


class _FindingsInputs(StageInputSpec):
    unhashed_code = ("cli",)

    fit_file = fields.needed_file("from EMFit or HCICA.save")
    contrasts = fields.setting(
        Questions, "contrasts", desc='further contrasts by name, such as {"decade": "10 * age"}'
    )
    test_networks = traits.List(
        traits.Union(traits.Int, traits.Str),
        desc="by number, from 1, or by name; by default all but likely artefacts",
    )
    connectivity = fields.setting(Questions, "connectivity")
    alpha = fields.setting(Questions, "alpha")
    space = traits.Str(desc="the name of the runs' standard space; without it, the mask's shape decides")
    template_file = fields.optional_file("maps or an atlas, with a table of their names beside it")
    stability_file = fields.optional_file("from Stability; its scores are copied into the table of networks")

    def _files_found(self) -> list[Path]:
        return fields.names_tables(self.template_file)


class _FindingsOutputs(StageOutputSpec):
    findings_file = fields.made_file("a row for each test, the strongest first")
    networks_file = fields.made_file("each network's name, and whether it was tested")
    strength_file = fields.made_file("each subject's strength of each network")
    connectivity_file = fields.made_file("each subject's connectivity of each pair")
    reliability_file = fields.made_file("with visits, each network's test-retest reliability")
    qstudy_files = fields.made_files("for each contrast and F test, the voxels' values for the whole study")
    finding_files = fields.made_files("z where those are below alpha")
    summary = traits.List(traits.Str, desc="the findings in sentences")


def _write_outcomes(share: Share, analysis: Analysis, family: Family, kind: str) -> dict[str, str]:
    count = len(analysis.fit.population)
    strength = {
        "Description": "The log deviation of each time course, less its mean over subjects, and less the "
        "subject's median of that over the other reference networks.",
        "ReferenceNetworks": [network + 1 for network in family.reference],
    }
    connectivity = {
        "Description": f"Fisher's z of the {kind} correlation of two time courses.",
        "Correlation": kind,
    }
    tables: dict[str, tuple[str, list[str], Any, dict[str, Any]]] = {
        "strength_file": (derivatives.STRENGTH, derivatives.network_names(count), family.strengths, strength),
        "connectivity_file": (
            derivatives.CONNECTIVITY,
            derivatives.pair_names(count),
            family.connectivity,
            connectivity,
        ),
    }
    files = {}
    for field, (name, columns, values, about) in tables.items():
        files[field] = share.unit_table(name, analysis.design, columns, values, about)
    if family.reliability is not None:
        files["reliability_file"] = share.described_table(
            derivatives.RELIABILITY,
            statements.RELIABILITY_COLUMNS,
            statements.reliability_rows(family.reliability),
            Description="Test-retest reliability: the subjects' share of the variance that the design leaves.",
        )
    return files


class Findings(Stage):
    """Test each network's shape and strength, and each pair's connectivity, at one error rate for the study.

    Takes `fit_file`, `contrasts` and `test_networks`. Gives `findings_file`, `networks_file`, `strength_file`,
    `connectivity_file`, `qstudy_files`, `finding_files` and their `summary`.
    """

    input_spec = _FindingsInputs
    output_spec = _FindingsOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        analysis = load_analysis(inputs.fit_file)
        design = analysis.design
        asked = Questions(
            contrasts=dict(fields.given(inputs.contrasts, {})),
            test_networks=tuple(fields.given(inputs.test_networks, ())),
            connectivity=inputs.connectivity,
            alpha=inputs.alpha,
            template=fields.given(inputs.template_file),
        )
        family, networks, tested = steps.findings(analysis, asked, fields.given(inputs.space))
        share = Share(folder)
        outputs: dict[str, Any] = {"qstudy_files": [], "finding_files": []}
        for question in list_questions(design, asked.contrasts):
            about = {
                "Contrast": question.description,
                "Model": analysis.fit.settings.model,
                "Alpha": asked.alpha,
            }
            for statistic, maps in (("qstudy", family.q), ("finding", family.z)):
                name = derivatives.statmap(question.name, statistic)
                written = share.statistic(
                    name, statistic, analysis.sample.known_space, maps[question.name], about
                )
                outputs[f"{statistic}_files"].append(written)

        outputs["summary"] = statements.summary(family, design, networks, asked.alpha, analysis.sample.noun)
        outputs["findings_file"] = share.described_table(
            derivatives.FINDINGS,
            statements.FINDING_COLUMNS,
            statements.finding_rows(family, design, networks, asked.alpha, analysis.sample.noun),
            Description="Every test of the study.",
            Alpha=asked.alpha,
            Summary=outputs["summary"],
        )
        stability = fields.given(inputs.stability_file)
        scores = stability and derivatives.stability_scores(stability)
        outputs["networks_file"] = share.described_table(
            derivatives.NETWORKS,
            statements.NETWORK_COLUMNS,
            statements.network_rows(networks, tested, scores),
            Description="The networks. Names and flags come from the population maps alone.",
        )
        return outputs | _write_outcomes(share, analysis, family, asked.connectivity)
