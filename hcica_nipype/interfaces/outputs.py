"""Provide the Nipype interfaces that write the provenance, and copy all results into the output folder."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, TraitedSpec, traits

from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageInputSpec
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.publish import publish
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.outputs.tables import read_table
from hcica_nipype.results.record import study_record
from hcica_nipype.results.tables import NetworkRow


class _RecordInputs(StageInputSpec):
    unhashed_code = ("cli",)

    fit_file = fields.needed_file("the stored fit, from EMFit")
    study = traits.Any(mandatory=True, desc="a dict of the study's source, kind, task and space")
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


class _RecordOutputs(TraitedSpec):
    provenance_file = fields.made_file(
        "a JSON file of input checksums, settings, seeds, software versions and a summary of results"
    )


class Record(Stage):
    """Write the provenance of the analysis, and the BIDS dataset_description.json."""

    input_spec = _RecordInputs
    output_spec = _RecordOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        writer = derivatives.OutputWriter(folder)
        writer.json(derivatives.DESCRIPTION, derivatives.dataset_description(inputs.study))
        writer.text(derivatives.IGNORED, "".join(f"{pattern}\n" for pattern in derivatives.NOT_IN_BIDS))
        findings = derivatives.read_sidecar(inputs.findings_file) if inputs.findings_file else {}
        record = study_record(
            load_analysis(inputs.fit_file),
            study=inputs.study,
            settings=inputs.settings,
            significant=dict(zip(inputs.names, map(list, inputs.counts), strict=True)),
            networks=read_table(fields.given(inputs.networks_file), NetworkRow),
            summary=findings.get("Summary", []),
            family=findings.get("Family", {}),
            files=inputs.input_files,
            notices=[*inputs.notices, *inputs.mask_notices, *fields.given(inputs.task_notices, [])],
            exclusions=fields.given(inputs.exclusions, []),
        )
        return {"provenance_file": writer.json(derivatives.PROVENANCE, record)}


class _PublishInputs(StageInputSpec):
    files = traits.Any(
        mandatory=True,
        desc="at least one output file of each stage whose results are to be copied; lists may be nested",
    )
    output_dir = traits.Str(mandatory=True, desc="the output folder")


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
        return {"shares": list(map(str, folders))}
