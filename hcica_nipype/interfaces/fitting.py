"""Provide the Nipype interfaces that find the initial maps, fit the model, and measure the fit's stability."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits
from numpy.typing import NDArray

from hcica_nipype import analysis
from hcica_nipype.errors import InputError
from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageInputSpec, StageOutputSpec
from hcica_nipype.interfaces.work_files import FileCheckpoint, load_design, load_stack, scratch_in
from hcica_nipype.model.stack import Stack
from hcica_nipype.options import settings_from
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.stored_fit import load_analysis, save_analysis
from hcica_nipype.results.sample import Sample
from hcica_nipype.settings import FitSettings, StartSettings
from hcica_nipype.study.given_networks import read_networks


@fields.with_settings(StartSettings)
class _StartInputs(StageInputSpec):
    stack_file = fields.needed_file("all subjects' whitened data, from StackSubjects")
    networks_file = fields.optional_file(
        "networks to use instead of running a group ICA: maps, an atlas, or an earlier fit"
    )

    def _files_found(self) -> list[Path]:
        return fields.names_tables(self.networks_file)


class _StartOutputs(StageOutputSpec):
    start_file = fields.made_file("the initial map of each network, in the runs' file format")
    start_settings = traits.Dict(desc="the values of n_starts and random_seed, to be stored with the fit")
    network_names = traits.List(
        traits.Str, desc="the name of each network in networks_file, or an empty string if it has none"
    )


class StartingValues(Stage):
    """Find starting maps by a seeded, multi-start group ICA. The covariates play no part.

    Takes `stack_file`, `n_starts` and `random_seed`. Gives `start_file`, a 4D image, for `EMFit`. With
    `networks_file` it gives those networks instead, and their `network_names`.
    """

    input_spec = _StartInputs
    output_spec = _StartOutputs
    compiled = True

    def _compute(self, folder: Path) -> dict[str, Any]:
        stack, sample = load_stack(self.inputs.stack_file)
        settings = settings_from(self.inputs, StartSettings)
        outputs: dict[str, Any] = {"start_settings": asdict(settings)}
        if given := fields.given(self.inputs.networks_file):
            maps, outputs["network_names"] = read_networks(given, sample, stack.n_components)
        else:
            maps = analysis.start(stack, settings)
        return outputs | {"start_file": str(sample.known_space.write_maps(folder / "start", maps)[0])}


def _read_start(path: str, stack: Stack, sample: Sample) -> NDArray:
    """Read the initial maps (networks, voxels), check their number and rank, and standardise each one."""
    maps = sample.known_space.read_maps(path).astype(np.float64)
    maps -= maps.mean(axis=1, keepdims=True)
    if len(maps) != stack.n_components or np.linalg.matrix_rank(maps @ maps.T) < len(maps):
        raise InputError(
            f"{path}: has {len(maps)} maps, but the fit needs {stack.n_components} that differ within the mask. "
            "Give other maps, or stack the subjects with that n_components."
        )
    return (maps / maps.std(axis=1, keepdims=True)).astype(stack.data.dtype)


@fields.with_settings(FitSettings)
class _FitInputs(StageInputSpec):
    stack_file = fields.needed_file("all subjects' whitened data, from StackSubjects")
    start_file = fields.needed_file(
        "the initial maps, from StartingValues, or any 4D image with a volume for each network"
    )
    start_settings = traits.Dict(
        desc="the group ICA's settings, from StartingValues; they are only stored with the fit"
    )
    network_names = traits.List(
        traits.Str,
        desc="the networks' names, from StartingValues; set them only if the user supplied the networks",
    )
    design_file = fields.needed_file("the design matrix, from BuildDesign")
    checkpoints = traits.Bool(
        False,
        usedefault=True,
        nohash=True,
        desc="keep a checkpoint beside the node's folder, to resume a killed fit",
    )
    in_two_files = traits.Bool(
        False,
        usedefault=True,
        desc="put the subjects' maps in a second file, without which the fit does not open",
    )


class _FitOutputs(StageOutputSpec):
    fit_file = fields.made_file("the stored fit, which HCICA.load opens too")
    converged = traits.Bool(desc="whether the fit converged within the allowed number of iterations")
    log_likelihood = traits.List(traits.Float, desc="the log-likelihood at each iteration")
    warnings = traits.List(traits.Str, desc="warnings about conditions under which the tests may mislead")


class EMFit(Stage):
    """Fit hc-ICA, or dual regression, to all subjects' whitened data, as joined by StackSubjects.

    Takes `stack_file`, `start_file`, `design_file` and `model`. Gives `fit_file`, `converged` and `warnings`.
    """

    input_spec = _FitInputs
    output_spec = _FitOutputs
    compiled = True

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        stack, sample = load_stack(inputs.stack_file)
        design = load_design(inputs.design_file)
        labels = tuple(subject.label for subject in sample.subjects)
        if design.units != labels:
            raise InputError(
                f"{inputs.design_file}: its subjects ({', '.join(design.units[:5])}, ...) are not those of the "
                f"data ({', '.join(labels[:5])}, ...). Connect the subjects of StackSubjects to BuildDesign."
            )
        start = _read_start(inputs.start_file, stack, sample)
        # Nipype empties the node's own folder before each run.
        checkpoint = FileCheckpoint(folder.with_name(f"{folder.name}_checkpoint"), self.input_key())
        path = derivatives.OutputWriter(folder).path(derivatives.FIT)
        with scratch_in(folder) as scratch:
            result = analysis.fit(
                stack,
                sample,
                design,
                start,
                settings_from(inputs, FitSettings),
                dict(fields.given(inputs.start_settings, {})),
                given_names=list(fields.given(inputs.network_names, [])) or None,
                allocate=scratch,
                checkpoint=checkpoint if inputs.checkpoints else None,
            )
            save_analysis(path, result, in_two=inputs.in_two_files)
        checkpoint.clear()
        return {
            "fit_file": str(path),
            "converged": result.fit.converged,
            "log_likelihood": result.fit.log_likelihood.tolist(),
            "warnings": list(result.fit.warnings),
        }


class _StabilityInputs(StageInputSpec):
    stack_file = fields.needed_file("all subjects' whitened data, from StackSubjects")
    start_file = fields.needed_file("the initial maps of the fit, from StartingValues")
    fit_file = fields.needed_file("the stored fit, from EMFit")


class _StabilityOutputs(StageOutputSpec):
    stability_file = fields.made_file(
        "a table of each network's correlations with the refits, and its stability score"
    )


class Stability(Stage):
    """Refit the model from four other sets of initial maps, and score how well each network is reproduced.

    Takes the `stack_file` and `start_file` of a fit, and its `fit_file`. Gives the table `stability_file`.
    """

    input_spec = _StabilityInputs
    output_spec = _StabilityOutputs
    compiled = True

    def _compute(self, folder: Path) -> dict[str, Any]:
        stack, sample = load_stack(self.inputs.stack_file)
        start = _read_start(self.inputs.start_file, stack, sample)
        columns = analysis.score_stability(stack, load_analysis(self.inputs.fit_file), start)
        return {"stability_file": derivatives.OutputWriter(folder).stability(columns)}


class _RefitInputs(StageInputSpec):
    stack_file = fields.needed_file("all subjects' whitened data, from StackSubjects")
    fit_file = fields.needed_file("the stored fit, from EMFit")
    change = traits.Enum(
        *analysis.REFIT_CHANGES,
        mandatory=True,
        desc="whether to fit fewer or more networks, or use another seed",
    )


class _RefitOutputs(TraitedSpec):
    refit_file = fields.made_file("the other fit, unless the data allow no such number of networks")


class Refit(Stage):
    """Fit the same whitened data with other settings, so that `Findings` can check each finding there."""

    input_spec = _RefitInputs
    output_spec = _RefitOutputs
    compiled = True

    def _compute(self, folder: Path) -> dict[str, Any]:
        stack, _ = load_stack(self.inputs.stack_file)
        change = analysis.REFIT_CHANGES[self.inputs.change]
        with scratch_in(folder) as scratch:
            result = analysis.refit(stack, load_analysis(self.inputs.fit_file), change, scratch)
            if result is None:
                return {}
            save_analysis(folder / "refit.npz", result)
        return {"refit_file": str(folder / "refit.npz")}
