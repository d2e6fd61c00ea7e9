"""Interfaces that write the methods text and the report."""

import json
import os
from pathlib import Path
from typing import Any

from nipype.interfaces.base import TraitedSpec, traits

from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageInputSpec
from hcica_nipype.outputs import derivatives
from hcica_nipype.report.methods import methods_text


class _MethodsInputs(StageInputSpec):
    unhashed_code = ("cli",)

    provenance_file = fields.needed_file("from Record")


class _MethodsOutputs(TraitedSpec):
    methods_file = fields.made_file("the methods and their references, in Markdown")


class MethodsText(Stage):
    """Describe what ran, for the methods section of a paper."""

    input_spec = _MethodsInputs
    output_spec = _MethodsOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        text = methods_text(json.loads(Path(self.inputs.provenance_file).read_bytes()))
        return {"methods_file": derivatives.Share(folder).text(derivatives.METHODS, text)}


class _ReportInputs(StageInputSpec):
    unhashed_code = ("cli",)

    files = traits.Any(mandatory=True, desc="at least one file of each stage's share, in lists of any depth")
    graph = traits.List(traits.List(traits.Str), desc="the workflow's edges, as [source, target] names")

    def _files_found(self) -> list[Path]:
        return sorted(derivatives.group_files(derivatives.shares_of(fields.given(self.files))).values())


class _ReportOutputs(TraitedSpec):
    report_file = fields.made_file("one HTML file; its figures are also saved beside it")


class Report(Stage):
    """Draw the figures and write the page."""

    input_spec = _ReportInputs
    output_spec = _ReportOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        if not os.access(os.path.expanduser("~"), os.W_OK):  # matplotlib keeps its font list there
            os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))
        from hcica_nipype.report.page import write_report

        shares = derivatives.shares_of(self.inputs.files)
        graph = fields.given(self.inputs.graph, [])
        return {"report_file": write_report(shares, graph, derivatives.Share(folder))}
