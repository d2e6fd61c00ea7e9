"""Provide the Nipype interfaces for the voxelwise tests, the false discovery rate and thresholding."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import InputMultiObject, traits

from hcica_nipype import analysis as steps
from hcica_nipype.errors import InputError
from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageInputSpec, StageOutputSpec
from hcica_nipype.model.hypotheses import degrees_of_freedom, list_hypotheses
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.derivatives import OutputWriter, derived_name, read_result, read_sidecar
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.settings import Questions
from hcica_nipype.spaces.kinds import load_space
from hcica_nipype.stats.fdr import q_values
from hcica_nipype.study.pairing import check_pairing, contrast_labels_in


def _images(desc: str) -> Any:
    return InputMultiObject(fields.GivenFile(exists=True), desc=desc)


class _WaldInputs(fields.ContrastInputs):
    test = fields.setting(Questions, "test")


class _WaldOutputs(StageOutputSpec):
    names = traits.List(
        traits.Str,
        desc="the names of the tests: each design column, each term with several columns, and each extra contrast",
    )
    z_files = fields.made_files("the z maps of each test, with one volume per network")
    p_files = fields.made_files("the uncorrected p maps of each test, with one volume per network")
    statistic_files = fields.made_files(
        "the t maps of each contrast, and the F maps of each term with several columns"
    )
    effect_files = fields.made_files("the least-squares effect maps of each contrast; F tests have none")
    variance_files = fields.made_files("the sampling variance of each contrast's effect; F tests have none")
    shrunk_files = fields.made_files(
        "each contrast's effect maps shrunk towards zero; only the sparse model gives them"
    )


class WaldTest(Stage):
    """Test every design column, every term and any further contrasts, in each voxel of each network.

    Takes `fit_file` and `contrasts`. Gives the tests' `names`, with their `z_files`, `p_files` and
    `effect_files`.
    """

    input_spec = _WaldInputs
    output_spec = _WaldOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        analysis = load_analysis(self.inputs.fit_file)
        writer = OutputWriter(folder)
        design = analysis.design
        space = analysis.sample.known_space
        outputs: dict[str, list[str]] = {name: [] for name in self.output_spec().copyable_trait_names()}
        for hypothesis in list_hypotheses(design, fields.given(self.inputs.contrasts, {})):
            dofs = degrees_of_freedom(analysis.fit, design, hypothesis)
            dof = round(np.median(dofs).item(), 1) if design.groupings else dofs[0].item()
            about: dict[str, Any] = {"Contrast": hypothesis.description, "Model": analysis.fit.settings.model}
            if design.groupings:
                about |= {"Variance": "CR2 sandwich", "DegreesOfFreedomByNetwork": dofs.tolist()}
            if hypothesis.weights is None:
                about |= {"Test": "F", "DegreesOfFreedom": [len(hypothesis.columns), dof]}
            else:
                about["Weights"] = dict(zip(design.columns, hypothesis.weights.tolist(), strict=True))
                about |= {"Test": "t", "DegreesOfFreedom": dof} if self.inputs.test == "t" else {"Test": "z"}
            maps = steps.test(analysis, hypothesis, self.inputs.test)
            maps["p"] = np.maximum(maps["p"], np.finfo(np.float32).tiny)
            outputs["names"].append(hypothesis.name)
            for name, values in maps.items():
                path = writer.statistic(
                    derivatives.statmap(hypothesis.name, name), name, space, values, about
                )
                outputs["statistic_files" if name in ("t", "F") else f"{name}_files"].append(path)
        return outputs


class _FDRInputs(StageInputSpec):
    p_files = _images("3D or 4D images of p-values; each volume is corrected by itself")
    mask_file = fields.needed_file("the mask of the voxels that were tested")
    method = fields.setting(Questions, "fdr")
    probability_file = fields.optional_file(
        "probability of activation: if given, only active voxels are tested"
    )
    activation_threshold = fields.setting(
        Questions, "activation_threshold", desc="the probability above which a voxel is active"
    )


class _FDROutputs(StageOutputSpec):
    q_files = fields.made_files(
        "the FDR-adjusted p-values for each of p_files, with 1 in voxels that were not tested"
    )


class FDR(Stage):
    """Adjust p-values for the false discovery rate, within each network.

    Takes any `p_files` and their `mask_file`. Gives `q_files`.
    """

    input_spec = _FDRInputs
    output_spec = _FDROutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        space = load_space(inputs.mask_file)
        writer = OutputWriter(folder)
        made: list[str] = []
        for path in fields.given(inputs.p_files, []):
            p = read_result(path, space, probability=True)
            within = None
            about = {**read_sidecar(path), "FDRMethod": inputs.method}
            if fields.given(inputs.probability_file):
                within = read_result(inputs.probability_file, space, like=p) > inputs.activation_threshold
                about["WithinActivation"] = inputs.activation_threshold
            name = derived_name(path, "_stat-p_", "_stat-q_", taken=made)
            made.append(writer.statistic(name, "q", space, q_values(p, inputs.method, within), about))
        return {"q_files": made}


class _ThresholdInputs(StageInputSpec):
    mask_file = fields.needed_file("the mask within which the maps were computed")
    z_files = _images("the z maps to threshold")
    q_files = _images("adjusted p-values, one for each of z_files")
    alpha = fields.setting(Questions, "alpha", desc="z is kept where q is below this")
    components_files = _images("the network maps to threshold")
    probability_files = _images("probability of activation, one for each of components_files")
    activation_threshold = fields.setting(
        Questions, "activation_threshold", desc="a map is kept where its probability is above this"
    )


class _ThresholdOutputs(StageOutputSpec):
    significant_files = fields.made_files("each of z_files, set to zero where q is not below alpha")
    thresholded_files = fields.made_files(
        "each of components_files, set to zero where the probability of activation is too low"
    )
    counts = traits.List(
        traits.List(traits.Int), desc="for each of z_files, the number of significant voxels in each network"
    )


class Threshold(Stage):
    """Threshold statistics by their q-values, and maps by their probability of activation.

    Takes `mask_file`. From `z_files` and `q_files` it gives `significant_files` and `counts`; from
    `components_files` and `probability_files`, `thresholded_files`.
    """

    input_spec = _ThresholdInputs
    output_spec = _ThresholdOutputs

    def _pairs(self, first: str, second: str) -> list[tuple[str, str]]:
        """Pair up the files of the two list inputs named `first` and `second`, and check that their contrasts match."""
        values, tests = (fields.given(getattr(self.inputs, name), []) for name in (first, second))
        if len(values) != len(tests):
            raise InputError(f"There are {len(values)} {first} but {len(tests)} {second}. Give one for each.")
        owners = {found.position: found.name for found in contrast_labels_in(values)}
        ids = [owners.get(position, path) for position, path in enumerate(values)]
        check_pairing(ids, contrast_labels_in(tests), f"Give {second} in the order of {first}.")
        return list(zip(values, tests, strict=True))

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        space = load_space(inputs.mask_file)
        writer = OutputWriter(folder)
        significant: list[str] = []
        thresholded: list[str] = []
        counts = []
        for z_file, q_file in self._pairs("z_files", "q_files"):
            z = read_result(z_file, space)
            kept = read_result(q_file, space, like=z, probability=True) < inputs.alpha
            name = derived_name(z_file, "_stat-z_", "_stat-significant_", taken=significant)
            about = {**read_sidecar(q_file), "Alpha": inputs.alpha}
            significant.append(writer.statistic(name, "significant", space, np.where(kept, z, 0), about))
            counts.append(kept.sum(axis=1).tolist())
        for maps_file, probability_file in self._pairs("components_files", "probability_files"):
            maps = read_result(maps_file, space)
            kept = read_result(probability_file, space, like=maps) > inputs.activation_threshold
            about = {
                "Units": derivatives.MAP_UNITS,
                **read_sidecar(maps_file),
                "Threshold": inputs.activation_threshold,
            }
            about["Description"] = (
                "The maps where the probability of activation is above the threshold, and 0 elsewhere."
            )
            name = derived_name(maps_file, "desc-population_", "desc-thresholded_", taken=thresholded)
            thresholded.append(writer.maps(name, space, np.where(kept, maps, 0), about))
        return {"significant_files": significant, "thresholded_files": thresholded, "counts": counts}
