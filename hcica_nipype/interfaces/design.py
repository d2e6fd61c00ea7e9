"""Provide the Nipype interfaces that write the design matrix to a file for the fit."""

import json
from pathlib import Path
from typing import Any

from nipype.interfaces.base import traits

from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageInputSpec, StageOutputSpec
from hcica_nipype.messages import python_wording


def _store(folder: Path, design: dict[str, Any]) -> dict[str, Any]:
    (folder / "design.json").write_text(json.dumps(design))
    return {"design_file": str(folder / "design.json")}


class _BuildInputs(StageInputSpec):
    covariates_file = fields.needed_file("a TSV, CSV or xlsx table with a participant_id column")
    formula = traits.Str(mandatory=True, desc='the model formula, such as "group + age"')
    adjust_for = traits.Str(desc="nuisance terms, which are fitted but not tested")
    site = traits.Str(desc="the column of sites or scanners, which is adjusted for as a factor")
    subjects = traits.List(traits.Str, mandatory=True, desc="labels of the subjects, as given to Whiten")


class _Outputs(StageOutputSpec):
    design_file = fields.made_file("the design matrix and its description, as JSON, for EMFit")


class BuildDesign(Stage):
    """Match a table's rows to subjects by id, and code a formula's covariates.

    Takes `covariates_file`, `formula` and the `subjects` of `StackSubjects`. Gives `design_file`, for `EMFit`.
    Labels such as ``01_ses-pre`` are visits, and take the row of their subject and session.
    """

    input_spec = _BuildInputs
    output_spec = _Outputs

    @python_wording(estimator=True)
    def _compute(self, folder: Path) -> dict[str, Any]:
        from hcica_nipype.study.sources.memory import design_of_labels

        inputs = self.inputs
        labels = [label.removeprefix("sub-") for label in inputs.subjects]
        design = design_of_labels(
            Path(inputs.covariates_file),
            inputs.formula,
            labels,
            fields.given(inputs.adjust_for),
            fields.given(inputs.site),
        )
        return _store(folder, design.to_dict())


class _StoreInputs(StageInputSpec):
    design = traits.Any(mandatory=True, desc="the checked design, as a dict")


class StoreDesign(Stage):
    """Write to a JSON file the design matrix that was already built when the study was checked."""

    input_spec = _StoreInputs
    output_spec = _Outputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        return _store(folder, self.inputs.design)
