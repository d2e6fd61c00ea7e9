"""Interfaces for the starting values, the fit, and its stability."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import TraitedSpec, traits
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageInputSpec
from hcica_nipype.io import derivatives
from hcica_nipype.io.analysis import Analysis, load_analysis, save_analysis
from hcica_nipype.io.images import read_maps, write_maps
from hcica_nipype.io.records import Sample
from hcica_nipype.io.work_files import FileCheckpoint, load_design, load_stack, scratch_in
from hcica_nipype.model.fitting import fit_model
from hcica_nipype.model.result import Fit, FitSettings
from hcica_nipype.model.smoothing import neighbourhoods
from hcica_nipype.model.stability import other_starts, stability
from hcica_nipype.model.stack import Stack
from hcica_nipype.model.start import find_start, variance_explained


class _StartInputs(StageInputSpec):
    stack_file = fields.needed_file("from StackSubjects")
    n_starts = traits.Range(
        low=1, value=6, usedefault=True, desc="runs of ICA, of which the most likely is kept"
    )
    random_seed = traits.Range(low=0, value=0, usedefault=True, desc="seeds all of them")


class _StartOutputs(TraitedSpec):
    start_file = fields.made_file("starting maps: a 4D image, a volume a network")
    start_settings = traits.Dict(desc="n_starts and random_seed, for the fit's record")


class StartingValues(Stage):
    """Find starting maps by a seeded, multi-start group ICA. The covariates play no part."""

    input_spec, output_spec = _StartInputs, _StartOutputs
    compiled = True

    def _compute(self, folder: Path) -> dict[str, Any]:
        stack, sample = load_stack(self.inputs.stack_file)
        settings = {"n_starts": self.inputs.n_starts, "random_seed": self.inputs.random_seed}
        maps = find_start(stack, n_starts=settings["n_starts"], seed=settings["random_seed"])
        write_maps(folder / "start.nii.gz", sample.grid_mask, maps)
        return {"start_file": str(folder / "start.nii.gz"), "start_settings": settings}


def _read_start(path: str, stack: Stack, sample: Sample) -> NDArray:
    maps = read_maps(path, sample.grid_mask).astype(np.float64)
    maps -= maps.mean(axis=1, keepdims=True)
    if len(maps) != stack.n_components or np.linalg.matrix_rank(maps @ maps.T) < len(maps):
        raise InputError(
            f"{path}: has {len(maps)} maps, but the fit needs {stack.n_components} that differ within the mask. "
            "Give other maps, or stack the subjects with that n_components."
        )
    return (maps / maps.std(axis=1, keepdims=True)).astype(stack.data.dtype)


class _FitInputs(StageInputSpec):
    stack_file = fields.needed_file("from StackSubjects")
    start_file = fields.needed_file("from StartingValues, or any 4D image with a volume for each network")
    start_settings = traits.Dict(desc="from StartingValues; only recorded")
    design_file = fields.needed_file("from BuildDesign")
    model = fields.choice("model", "which model to fit")
    e_step = fields.choice("e_step", "subspace lets a voxel be active in at most one network")
    n_states = fields.choice("n_states", "Gaussians in each network's mixture")
    subject_weights = fields.choice(
        "subject_weights", "in the tests; auto is precision for the sparse model only"
    )
    max_iterations = traits.Range(low=1, value=100, usedefault=True, desc="the most iterations")
    tolerance = traits.Range(low=0.0, value=1e-3, usedefault=True, desc="relative change at which to stop")
    checkpoints = traits.Bool(
        False,
        usedefault=True,
        nohash=True,
        desc="keep a checkpoint beside the node's folder, to resume a killed fit",
    )


class _FitOutputs(TraitedSpec):
    fit_file = fields.made_file("the stored fit, which HCICA.load opens too")
    converged = traits.Bool(desc="whether the stopping rule was met")
    log_likelihood = traits.List(traits.Float, desc="at each iteration")
    warnings = traits.List(traits.Str, desc="conditions under which the tests may mislead")


class EMFit(Stage):
    """Fit hc-ICA, or dual regression, to the stacked subjects."""

    input_spec, output_spec = _FitInputs, _FitOutputs
    compiled = True

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        (stack, sample), design = load_stack(inputs.stack_file), load_design(inputs.design_file)
        labels = tuple(subject.label for subject in sample.subjects)
        if design.subjects != labels:
            raise InputError(
                f"{inputs.design_file}: its subjects ({', '.join(design.subjects[:5])}, ...) are not those of the "
                f"data ({', '.join(labels[:5])}, ...). Connect the subjects of StackSubjects to BuildDesign."
            )
        start = _read_start(inputs.start_file, stack, sample)
        # Nipype empties the node's own folder before each run.
        checkpoint = FileCheckpoint(folder.with_name(f"{folder.name}_checkpoint"), self.input_key())
        path = derivatives.Share(folder).path(derivatives.FIT)
        with scratch_in(folder) as scratch:
            fit = fit_model(
                stack,
                design,
                start,
                FitSettings.of(inputs),
                smoothers=neighbourhoods(sample.grid_mask.coordinates),
                allocate=scratch,
                checkpoint=checkpoint if inputs.checkpoints else None,
            )
            start_settings = dict(fields.given(inputs.start_settings, {}))
            save_analysis(
                path, Analysis(fit, design, sample, variance_explained(stack, start), start_settings)
            )
        checkpoint.clear()
        return {
            "fit_file": str(path),
            "converged": fit.converged,
            "log_likelihood": fit.log_likelihood.tolist(),
            "warnings": list(fit.warnings),
        }


class _StabilityInputs(StageInputSpec):
    stack_file = fields.needed_file("from StackSubjects")
    start_file = fields.needed_file("from StartingValues")
    fit_file = fields.needed_file("from EMFit")


class _StabilityOutputs(TraitedSpec):
    stability_file = fields.made_file("a table with a row for each network")


class Stability(Stage):
    """Refit from four other starts, and score how well each network comes back."""

    input_spec, output_spec = _StabilityInputs, _StabilityOutputs
    compiled = True

    def _compute(self, folder: Path) -> dict[str, Any]:
        (stack, sample), analysis = load_stack(self.inputs.stack_file), load_analysis(self.inputs.fit_file)
        fit, design, smoothers = analysis.fit, analysis.design, neighbourhoods(sample.grid_mask.coordinates)
        starts = other_starts(
            stack, _read_start(self.inputs.start_file, stack, sample), **analysis.start_settings
        )
        with scratch_in(folder) as scratch:

            def refit(start: NDArray) -> Fit:
                return fit_model(stack, design, start, fit.settings, smoothers=smoothers, allocate=scratch)

            columns = stability(fit, design.centred, starts, refit)
        rows = zip(
            range(1, stack.n_components + 1),
            *(np.round(c, 4).tolist() for c in columns.values()),
            strict=True,
        )
        about = {
            "Description": "Correlations of each network's population map, time courses and effects with those of "
            "refits from other starts. The score is the lowest of the maps' correlations."
        }
        return {
            "stability_file": derivatives.Share(folder).table(
                derivatives.STABILITY, ["network", *columns], rows, about
            )
        }
