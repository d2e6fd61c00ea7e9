"""Provide the Nipype interfaces that unmix new subjects with an earlier study's networks, and test its claims."""

import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, TraitedSpec, traits

from hcica_nipype import analysis as steps
from hcica_nipype.files import checksum
from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageInputSpec
from hcica_nipype.interfaces.report import drawing
from hcica_nipype.interfaces.runs import RunInputs
from hcica_nipype.interfaces.work_files import load_design
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.archive import read_archive, write_archive
from hcica_nipype.outputs.stored_claims import load_claims
from hcica_nipype.outputs.tables import write_rows
from hcica_nipype.preprocess.denoising import Denoising
from hcica_nipype.report.templating import render_markdown
from hcica_nipype.results.record import runs_and_inputs, versions
from hcica_nipype.results.replication import NewSubject, replication_of
from hcica_nipype.results.sample import SubjectRecord
from hcica_nipype.results.tables import ReplicationRow
from hcica_nipype.runs import Run
from hcica_nipype.study.data_notices import volume_notices
from hcica_nipype.study.loading import LoadedRun, with_confounds

_KIND = "unmixed subject"
_ARRAYS = ("maps", "has_signal", "time_courses")


class _UnmixInputs(RunInputs):
    claims_file = fields.needed_file("the earlier study's claims, from Findings")
    mask_file = fields.optional_file("a mask, outside which the runs are taken to have no signal")


class _UnmixOutputs(TraitedSpec):
    unmixed_file = fields.made_file("the subject's values of all that the claims are about, for Replicate")


class Unmix(Stage):
    """Clean one new subject's runs, and unmix them with the networks of an earlier study."""

    input_spec = _UnmixInputs
    output_spec = _UnmixOutputs
    compiled = True

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        claims = load_claims(inputs.claims_file)
        cleaning = inputs._cleaning()
        claims = replace(claims, networks=claims.networks.with_recipe(cleaning=cleaning))
        space = claims.networks.sample.known_space
        outside = (
            space.read_maps(inputs.mask_file)[0] < 0.5 if inputs.mask_file else np.zeros(space.size, bool)
        )

        def load(run: Run) -> LoadedRun:
            data = space.read_run(run.bold)
            data.series[:, outside] = np.nan
            return with_confounds(run, data, Denoising.parse(inputs.denoise), cleaning._dummy_count)

        subject = steps.new_subject(claims, inputs.subject, map(load, inputs._runs()))
        arrays = {name: getattr(subject, name) for name in _ARRAYS}
        write_archive(folder / "unmixed.npz", _KIND, asdict(subject.record), arrays)
        return {"unmixed_file": str(folder / "unmixed.npz")}


class _ReplicateInputs(StageInputSpec):
    unhashed_code = ("cli",)

    claims_file = fields.needed_file("the earlier study's claims, from Findings")
    unmixed_files = traits.List(File(exists=True), mandatory=True, desc="each subject's file, from Unmix")
    design_file = fields.needed_file("the new study's design matrix")
    record = traits.Any(
        mandatory=True, desc="a dict of the provenance's study, settings, exclusions and notices"
    )
    input_files = traits.List(
        File(exists=True), desc="the input files to record, apart from those that Unmix read"
    )
    report = traits.Bool(True, usedefault=True, desc="write report.html and its figure")


class _ReplicateOutputs(TraitedSpec):
    replication_file = fields.made_file("a table with the test of each claim")
    provenance_file = fields.made_file(
        "a JSON file of input checksums, settings, software versions and results"
    )
    failures = traits.List(traits.Str, desc="a message for each part of the report that could not be made")


class Replicate(Stage):
    """Test an earlier study's claims in the unmixed subjects, and write the table, the provenance and the page."""

    input_spec = _ReplicateInputs
    output_spec = _ReplicateOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        claims = load_claims(inputs.claims_file)
        design = load_design(inputs.design_file)
        stored = (read_archive(path, _KIND) for path in inputs.unmixed_files)
        subjects = [NewSubject(SubjectRecord.from_dict(header), **arrays) for header, arrays in stored]
        records = [subject.record for subject in subjects]
        record = dict(inputs.record)
        alpha = record["settings"]["alpha"]
        tested = replication_of(claims, subjects, design, alpha)

        record["study"] = record["study"] | {
            "formula": design.formula,
            "adjusted": list(design.adjusted),
            "n_subjects": len(set(design.subjects)),
            "has_blocks": bool(design.groupings),
        }
        record |= {
            "versions": versions(),
            "claims": {
                "count": len(claims.claims),
                "n_subjects": claims.n_subjects,
                "n_networks": len(claims.networks.fit.population),
            },
            "replication": tested.summary,
            "notices": list(dict.fromkeys([*record["notices"], *volume_notices(records), *tested.notices])),
            **runs_and_inputs(
                records, {path: checksum(path) for path in [inputs.claims_file, *inputs.input_files]}
            ),
        }
        denoising = Denoising.parse(record["settings"]["denoise"])
        methods = render_markdown(
            "replication.md", record=record, denoising=denoising.active and denoising.describe()
        )
        methods = re.sub(r"\n{2,}", "\n\n", methods).strip() + "\n"

        writer = derivatives.OutputWriter(folder)
        writer.dataset(record["study"]["source"])
        writer.text(derivatives.METHODS, methods)
        about = {
            "Description": "The test of each claim of an earlier study.",
            "Alpha": alpha,
            "Summary": tested.summary,
        }
        with drawing(folder) as failures:
            if inputs.report:
                from hcica_nipype.report.figure_set import FigureSet
                from hcica_nipype.report.replication import replication_page

                writer.text(
                    derivatives.REPORT, replication_page(record, tested.rows, methods, FigureSet(writer))
                )
        return {
            "replication_file": write_rows(
                writer, derivatives.REPLICATION, ReplicationRow, tested.rows, **about
            ),
            "provenance_file": writer.json(derivatives.PROVENANCE, record),
            "failures": failures,
        }
