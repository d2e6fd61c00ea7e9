"""Provide the Nipype interface that runs the study-wide tests, and writes their tables and maps."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from hcica_nipype import analysis as steps
from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageOutputSpec
from hcica_nipype.interfaces.work_files import save_findings
from hcica_nipype.model.hypotheses import list_hypotheses
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.derivatives import OutputWriter
from hcica_nipype.outputs.stored_claims import save_claims
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.outputs.tables import write_tables
from hcica_nipype.settings import MEASURES, Questions


class _FindingsInputs(fields.ContrastInputs):
    test_networks = traits.List(
        traits.Union(traits.Int, traits.Str),
        desc="the networks to test, by name or by number from 1; by default all except likely artefacts",
    )
    connectivity = fields.setting(Questions, "connectivity")
    alpha = fields.setting(Questions, "alpha")
    findings_test = fields.setting(Questions, "findings_test")
    measures = traits.List(
        traits.Enum(*MEASURES),
        list(Questions.measures),
        usedefault=True,
        desc="the properties of the networks to test, such as shape and strength",
    )
    reference = traits.Str(desc='the group with which each person is compared, such as "group=control"')
    space = traits.Str(
        desc="the name of the runs' standard space; by default the fit's, or else a guess from its mask"
    )
    template_file = fields.optional_file(
        "template maps or an atlas to name the networks after, with a table of names beside it"
    )
    regions_file = fields.optional_file(
        "an anatomical atlas with a table of names, to say where findings lie"
    )
    stability_file = fields.optional_file(
        "the table from Stability, whose scores are copied into the table of networks"
    )
    refit_files = traits.List(
        File(exists=True), desc="other stored fits of the same data, in which to check each finding"
    )

    def _files_found(self) -> list[Path]:
        return fields.names_tables([self.template_file, self.regions_file])


class _FindingsOutputs(StageOutputSpec):
    overview_file = fields.made_file(
        "a table of the overall tests across networks, with a row for each contrast and measure"
    )
    findings_file = fields.made_file(
        "a table with a row for each test of a network or a pair of networks, the strongest first"
    )
    robustness_file = fields.made_file(
        "a table of each finding's effect in parts of the sample, and in any refits"
    )
    finding_values_file = fields.made_file("a table of each subject's covariates and value of each finding")
    finding_clusters_file = fields.made_file("a table of the clusters of the findings in shape")
    predictions_file = fields.made_file(
        "a table of cross-validated predictions of each tested covariate, for each subject"
    )
    networks_file = fields.made_file("a table of each network's name, and of whether it was tested")
    strength_file = fields.made_file(
        "a table of each network's strength (relative amplitude) in each subject"
    )
    connectivity_file = fields.made_file(
        "a table of the connectivity of each pair of networks in each subject"
    )
    spectrum_file = fields.made_file(
        "a table of each network's power spectrum in each subject, if that measure was asked for"
    )
    extent_file = fields.made_file(
        "a table of each network's area in each subject, if that measure was asked for"
    )
    deviations_file = fields.made_file(
        "a table of each person's comparisons with the reference group, if there is one"
    )
    deviation_counts_file = fields.made_file("a table of how many people deviate in each network")
    measure_files = fields.made_files(
        "the tables of the subjects' values, one for each measure that has a table"
    )
    reliability_file = fields.made_file(
        "a table of each network's test-retest reliability, if the design has visits"
    )
    qstudy_files = fields.made_files(
        "for each contrast and F test, maps of voxelwise p-values corrected over the whole study"
    )
    finding_files = fields.made_files(
        "for each contrast and F test, z maps that are zero except where qstudy is below alpha"
    )
    claims_file = fields.made_file(
        "the findings as claims that another study can test, without any person's data"
    )
    work_file = fields.made_file("the findings in a form that only this version's report reads")
    summary = traits.List(traits.Str, desc="sentences that describe the significant results")


class Findings(Stage):
    """Test whether each covariate changes the networks' shape, strength or connectivity, at one error rate.

    Takes `fit_file`, `contrasts`, `measures` and `test_networks`. Gives `overview_file`, `findings_file`,
    `networks_file`, a table for each measure, `qstudy_files`, `finding_files` and their `summary`.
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
            regions=fields.given(inputs.regions_file),
            findings_test=inputs.findings_test,
            measures=tuple(inputs.measures),
            reference=fields.given(inputs.reference) or None,
        )
        if inputs.stability_file:
            analysis = replace(analysis, stability=derivatives.read_stability(inputs.stability_file))
        if inputs.space:
            analysis = analysis.with_recipe(space_name=inputs.space, networks=None)
        found = steps.findings(
            analysis, asked, list(map(load_analysis, fields.given(inputs.refit_files, [])))
        )
        writer = OutputWriter(folder)
        tables = write_tables(found.tables, writer, design)
        by_field = {f"{Path(name).stem}_file": path for name, path in tables.items()}
        declared = self.output_spec.class_trait_names()
        outputs: dict[str, Any] = {
            **{field: path for field, path in by_field.items() if field in declared},
            "measure_files": [tables[derivatives.measure_table(name)] for name in found.tables.values],
            "summary": found.tables.summary,
            "claims_file": str(writer.path(derivatives.CLAIMS)),
            "work_file": save_findings(folder, found),
            "qstudy_files": [],
            "finding_files": [],
        }
        save_claims(outputs["claims_file"], steps.claims(analysis, found))
        for hypothesis in list_hypotheses(design, asked.contrasts):
            about = {
                "Contrast": hypothesis.description,
                "Model": analysis.fit.settings.model,
                "Alpha": asked.alpha,
            }
            for statistic, maps in (("qstudy", found.q), ("finding", found.z)):
                name = derivatives.statmap(hypothesis.name, statistic)
                written = writer.statistic(
                    name, statistic, analysis.sample.known_space, maps[hypothesis.name], about
                )
                outputs[f"{statistic}_files"].append(written)
        return outputs
