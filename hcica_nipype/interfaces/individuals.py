"""Provide the Nipype interface that writes each person's own maps, their maps of deviation, and their page."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from hcica_nipype.design.reference import reference_group
from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageOutputSpec
from hcica_nipype.interfaces.report import drawing
from hcica_nipype.interfaces.work_files import load_findings
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.results.deviations import Comparison


class _IndividualInputs(fields.FitInputs):
    unhashed_code = ("cli",)

    findings_file = fields.optional_file(
        "the table from Findings, for the networks' names; if that had a reference group, maps of deviation are written"
    )
    maps = traits.Bool(
        True, usedefault=True, desc="write the maps, their standard errors and their engagement"
    )
    pages = traits.Bool(False, usedefault=True, desc="write an HTML page for each person")


class _IndividualOutputs(StageOutputSpec):
    components_files = fields.made_files("each subject's or visit's posterior maps")
    se_files = fields.made_files("their standard errors")
    engagement_files = fields.made_files("the probability that each voxel is engaged")
    deviation_files = fields.made_files("each voxel's departure from the reference group, as a z score")
    page_files = fields.made_files("each person's page")
    failures = traits.List(traits.Str, desc="a message for each page that could not be made")


class IndividualMaps(Stage):
    """Write each person's best maps, which are shrunk towards the group's by that person's noise.

    Takes `fit_file`. Gives `components_files`, `se_files` and `engagement_files`, one for each subject or visit. With
    the `findings_file` of a `Findings` that had a reference group, it gives `deviation_files` too.
    """

    input_spec = _IndividualInputs
    output_spec = _IndividualOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        analysis = load_analysis(inputs.fit_file)
        found = load_findings(fields.given(inputs.findings_file))
        analysis = analysis.with_recipe(found.recipe) if found else analysis
        design = analysis.design
        reference = found and found.recipe.questions.reference
        comparison = Comparison(analysis, reference_group(design, reference)) if reference else None
        template = analysis.template_with_effects
        writer = derivatives.OutputWriter(folder)
        outputs: dict[str, list[str]] = {name: [] for name in ("page_files", *derivatives.INDIVIDUAL_MAPS)}
        labels = derivatives.unit_labels(design)
        page_names = derivatives.person_pages(design)
        rows: dict[str, list[int]] = {subject: [] for subject in page_names}
        for row, subject in enumerate(design.subjects):
            rows[subject].append(row)

        def guard() -> Any:
            return drawing(folder) if inputs.pages else nullcontext([])

        pages = None
        with guard() as failed:
            if inputs.pages:
                from hcica_nipype.report.person import PersonPages

                pages = PersonPages(analysis, found.tables.deviations if found else None)
        failures = list(failed)
        for subject in rows:
            visits = {
                row: (
                    template.of_row(row),
                    comparison.voxel_z(comparison.fitted[row]) if comparison else None,
                )
                for row in rows[subject]
            }
            for row, (own, z) in visits.items():
                maps = [own.maps, own.se, own.engagement] if inputs.maps else [None] * 3
                for field, values in zip(derivatives.INDIVIDUAL_MAPS, [*maps, z], strict=True):
                    if values is not None:
                        outputs[field].append(
                            writer.individual(field, labels[row], analysis.sample.known_space, values)
                        )
            with guard() as failed:
                if pages:
                    page = pages.page(subject, {row: pages.pictures(*visit) for row, visit in visits.items()})
                    outputs["page_files"].append(writer.text(page_names[subject], page))
            failures += failed
        return outputs | {"failures": list(dict.fromkeys(failures))}
