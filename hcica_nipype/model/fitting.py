"""Fit the model that the settings choose: sparse, published or dual regression.

To add a model:

1. In `model/`, write a function that takes the stack, the centred design, the initial maps and the settings, and
   returns a `Fit`. `model/dual_regression.py` is the shortest example. Create the `unmixed` array with `allocate`, so
   that it can be on disk in large studies.
2. Add the model's name to the choices of `FitSettings.model`, and call it from `estimate` in `model/fitting.py`. Two
   properties of `FitSettings` say whether it weights subjects and whether it needs all their dimensions.
3. Describe the model in `report/templates/methods.md` and docs/method.md, and add its warnings to
   `model/diagnostics.py`.
4. Measure the model's error rates with `benchmarks/calibration.py`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.kernels.parallel import one_blas_thread
from hcica_nipype.model.courses import courses_of
from hcica_nipype.model.diagnostics import diagnose
from hcica_nipype.model.dual_regression import fit_dual_regression
from hcica_nipype.model.fine_covariance import fine_covariance
from hcica_nipype.model.hypotheses import check_model
from hcica_nipype.model.individual.scans import scan_maps
from hcica_nipype.model.layout.passes import Allocate
from hcica_nipype.model.published import fit_published
from hcica_nipype.model.result import Checkpoint, Fit
from hcica_nipype.model.sparse.evidence import Smoother
from hcica_nipype.model.sparse.fitting import fit_sparse, shrunk_effects
from hcica_nipype.model.stack import Stack
from hcica_nipype.settings import FitSettings


@one_blas_thread
def estimate(
    stack: Stack,
    design: Design,
    start: NDArray,
    settings: FitSettings,
    *,
    smoothers: Sequence[Smoother] = (),
    given: bool = False,
    allocate: Allocate = np.empty,
    checkpoint: Checkpoint | None = None,
) -> Fit:
    """Fit the chosen model to the whitened data, beginning from the centred initial maps `start` (q, voxels).

    `given` says that the user supplied these maps. `smoothers` average over neighbouring voxels, which helps the sparse
    model to detect weak effects. `allocate` makes the array for the subjects' maps, and `checkpoint` lets an
    interrupted fit resume. The maps in the result are final; `completed` adds the shrunk effects and the warnings.
    """
    check_model(settings.model, design)
    if settings.model == "published":
        return fit_published(stack, design, start, settings, allocate, checkpoint)
    if settings.model == "dual-regression":
        return fit_dual_regression(stack, design, start, settings, allocate)
    return fit_sparse(stack, design, start, settings, allocate, checkpoint, smoothers, given)


@one_blas_thread
def completed(
    fit: Fit,
    stack: Stack,
    design: Design,
    start: NDArray,
    noun: str,
    *,
    is_automatic: bool = False,
    given: bool = False,
    allocate: Allocate = np.empty,
) -> Fit:
    """Finish a fit: shrink the sparse model's effects, and add the warnings and what later steps need of the data.

    `noun` is the warnings' word for a column of the data, such as "voxel" or "parcel". `is_automatic` says that the
    number of networks was chosen from the data, and `given` that the user supplied the networks.
    """
    if fit.settings.model == "sparse":
        fit = replace(fit, effects=shrunk_effects(fit, design), unbiased_courses=fit.time_courses)
        courses = fit.time_courses
    else:
        courses = courses_of(stack, fit.population)
        fit = replace(fit, unbiased_courses=courses_of(stack, start))
    if not given:  # given networks may be only a few of those that the group's components hold
        fit = replace(fit, fine=fine_covariance(stack, fit.population))
    scans = scan_maps(stack, fit.population, courses, allocate, in_data_units=fit.settings._all_dimensions)
    return replace(fit, scans=scans, warnings=diagnose(fit, design, stack, noun, is_automatic=is_automatic))
