"""Provide the Nipype interfaces that write the provenance, and copy all results into the output folder."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from hcica_nipype.files import checksum
from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageInputSpec
from hcica_nipype.interfaces.stamps import restamp
from hcica_nipype.interfaces.work_files import load_findings
from hcica_nipype.options import options_of
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.publish import publish
from hcica_nipype.outputs.stored_fit import load_analysis, save_analysis, share_large_part
from hcica_nipype.results.cautions import question_notices
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.recipe import Origin
from hcica_nipype.results.record import study_record
from hcica_nipype.results.tables import Tables
from hcica_nipype.settings import Questions, Selection


class _RecordInputs(StageInputSpec):
    unhashed_code = ("cli",)

    fit_file = fields.needed_file("the stored fit, from EMFit")
    study = traits.Any(
        mandatory=True, desc="a dict of the study's source, kind and task; empty to keep the fit's"
    )
    settings = traits.Any(mandatory=True, desc="a dict of all settings")
    input_files = traits.List(
        File(exists=True), desc="the input files to record with checksums, apart from those that Whiten read"
    )
    notices = traits.List(traits.Str, desc="the notices from the checks of the study")
    exclusions = traits.Any(desc="for each run that was left out, a dict of its subject, bold and reason")
    mask_notices = traits.List(traits.Str, desc="the notices from GroupMask")
    task_notices = traits.List(traits.Str, desc="the notices from TaskCorrelation")
    names = traits.List(traits.Str, desc="the names of the contrasts and F tests, from WaldTest")
    counts = traits.List(
        traits.List(traits.Int),
        desc="the number of significant voxels of each test in each network, from Threshold",
    )
    findings_file = fields.optional_file("the table of the study-wide tests, from Findings")
    networks_file = fields.optional_file("the table of the networks' names, from Findings")
    stability_file = fields.optional_file("the table of stability scores, from Stability")
    task_files = traits.List(File(exists=True), desc="the tables of TaskCorrelation")
    stores_fit = traits.Bool(
        False,
        usedefault=True,
        desc="write the fit again, with all that is recorded here, and the tables that it holds",
    )


class _RecordOutputs(TraitedSpec):
    provenance_file = fields.made_file(
        "a JSON file of input checksums, settings, seeds, software versions and a summary of results"
    )
    fit_file = fields.made_file("the stored fit with its whole recipe, if stores_fit is set")


def _group(settings: dict[str, Any], group: Any) -> Any:
    """Make one `group` of settings from those of its fields that are among the `settings`."""
    return group(**{name: settings[name] for name, _, _ in options_of(group) if name in settings})


class Record(Stage):
    """Complete the fit's recipe, and write the provenance of the analysis and the BIDS dataset_description.json.

    The fit itself is made before the questions are known to it, so that other questions do not refit the model.
    """

    input_spec = _RecordInputs
    output_spec = _RecordOutputs

    def _completed(self, analysis: Analysis) -> Analysis:
        """Add to the analysis its origin, its stability and the notices of all stages."""
        inputs = self.inputs
        origin = analysis.origin
        if inputs.study:  # or else a stored fit is asked other questions, and keeps its origin
            origin = Origin(
                **{name: value for name, value in inputs.study.items() if name != "space"},
                selection=_group(inputs.settings, Selection),
                networks_file=inputs.settings.get("networks"),
                exclusions=fields.given(inputs.exclusions, []),
            )
        checksums = origin.checksums | {path: checksum(path) for path in inputs.input_files or []}
        notices = [*(inputs.notices or []), *(inputs.mask_notices or []), *(inputs.task_notices or [])]
        of_questions = question_notices(analysis)
        notices = [text for text in [*notices, *analysis.sample.notices] if text not in of_questions]
        tasks = {
            f"group/{Path(path).name}": derivatives.read_plain_table(path) for path in inputs.task_files or []
        }
        if inputs.stability_file:
            analysis = replace(analysis, stability=derivatives.read_stability(inputs.stability_file))
        return replace(
            analysis,
            sample=replace(analysis.sample, notices=tuple(dict.fromkeys(notices))),
            origin=replace(origin, checksums=checksums),
            task_tables=analysis.task_tables | tasks,
        )

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        analysis = load_analysis(inputs.fit_file)
        asked = _group(inputs.settings, Questions)
        found = load_findings(fields.given(inputs.findings_file))
        analysis = self._completed(analysis.with_recipe((found or analysis).recipe.asking(asked)))
        if found and asked.robustness and not analysis.refit_checks:
            analysis = replace(analysis, refit_checks=found.tables.robustness)
        significant = dict(zip(inputs.names, map(list, inputs.counts), strict=True))
        record = study_record(analysis, found.tables if found else Tables(asked.alpha), significant)

        writer = derivatives.OutputWriter(folder)
        writer.dataset(analysis.origin.source)
        outputs = {"provenance_file": writer.json(derivatives.PROVENANCE, record)}
        if inputs.stores_fit:
            outputs["fit_file"] = str(writer.path(derivatives.FIT))
            save_analysis(outputs["fit_file"], analysis)
            # These tables are written from the fit, so that they are also there when it is asked other questions.
            for name, table in derivatives.tables_in(analysis).items():
                writer.plain_table(name, table)
            if analysis.stability:
                writer.stability(analysis.stability)
        return outputs


class _PublishInputs(StageInputSpec):
    files = traits.Any(
        mandatory=True,
        desc="at least one output file of each stage whose results are to be copied; lists may be nested",
    )
    output_dir = traits.Str(mandatory=True, desc="the output folder")
    first_fit = fields.optional_file("the fit from EMFit, which no stage reads any more")
    whole_fit = fields.optional_file("the fit from Record, whose large arrays the first one is to share")


class _PublishOutputs(TraitedSpec):
    shares = traits.List(traits.Str, desc="the stages' folders from which the results were copied")


class Publish(Stage):
    """Copy all stages' results into the output folder, replacing those of an earlier run.

    This stage is never cached, but it changes nothing if the results are already in place.
    """

    input_spec = _PublishInputs
    output_spec = _PublishOutputs
    _always_run = True

    def _compute(self, folder: Path) -> dict[str, Any]:
        folders = derivatives.output_folders_of(self.inputs.files)
        publish(folders, Path(self.inputs.output_dir))
        if self.inputs.first_fit and (part := share_large_part(self.inputs.first_fit, self.inputs.whole_fit)):
            restamp(part)
        return {"shares": list(map(str, folders))}
