"""Fit dual regression (Beckmann et al. 2009).

Each subject's data are regressed on the group maps to give time courses, and then on those time courses to give the
subject's maps.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.errors import InputError
from hcica_nipype.model.layout.chunks import release, to_chunks
from hcica_nipype.model.layout.passes import Allocate, covariance_with, unmix
from hcica_nipype.model.population import subject_covariance, summarise
from hcica_nipype.model.result import Fit
from hcica_nipype.model.stack import Stack
from hcica_nipype.settings import FitSettings


def two_stages(
    stack: Stack, start: NDArray, allocate: Allocate, *, normalise: bool = True
) -> tuple[list[NDArray], NDArray]:
    """Run both stages of dual regression, from the group maps `start` (q, voxels).

    Return each subject's time courses (volumes, q), and the subjects' maps (q, subjects, voxels). `stack` must hold
    all of each subject's principal components, so that the result equals regression on the cleaned time series. As in
    FSL, voxels are not weighted by their noise: ``stack.voxel_scale`` is undone in both regressions. With
    `normalise`, which FSL recommends, the time courses are scaled to variance 1 and the amplitudes stay in the maps.
    """
    if not stack.all_dimensions:
        raise InputError(
            "Dual regression needs all of the data, but only each subject's leading principal components were kept. "
            "Set all_dimensions when you whiten and stack."
        )
    # Stage 1, the spatial regression. Centring the maps is the same as fitting an intercept.
    maps = start - start.mean(axis=1, keepdims=True, dtype=np.float64)
    projectors = np.linalg.solve(maps @ maps.T / stack.n_voxels, maps) * stack.voxel_scale
    cross, _ = covariance_with(stack, to_chunks(projectors, stack.data.dtype), stack.means.shape[1])
    mixings = cross + stack.means[..., None] * projectors.mean(axis=1)
    courses = [basis @ mixing for basis, mixing in zip(stack.bases, mixings, strict=True)]
    if normalise:
        courses = [course / course.std(axis=0, ddof=1) for course in courses]
    # Stage 2, the temporal regression: maps = pinv(time courses) @ series, where series = basis @ whitened data.
    unmixing = np.array(
        [np.linalg.pinv(course) @ basis for course, basis in zip(courses, stack.bases, strict=True)]
    )
    unmixed = allocate((stack.n_components, stack.n_subjects, stack.n_voxels), stack.data.dtype)
    unmix(stack, unmixing, np.einsum("ilk,ik->il", unmixing, stack.means), unmixed)
    for network in unmixed:
        network *= stack.voxel_scale
        release(unmixed)
    return courses, unmixed


def fit_dual_regression(
    stack: Stack, design: Design, start: NDArray, settings: FitSettings, allocate: Allocate
) -> Fit:
    """Run dual regression from the group maps `start` (q, voxels), and regress the subjects' maps on the design."""
    courses, unmixed = two_stages(stack, start, allocate)
    covariances = [subject_covariance(maps, design, settings) for maps in unmixed]
    return replace(summarise(unmixed, covariances, design, courses, settings), group_maps=start)
