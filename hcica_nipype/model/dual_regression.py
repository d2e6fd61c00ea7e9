"""Dual regression (Beckmann et al. 2009): group maps give time courses, and time courses give subject maps."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.errors import InputError
from hcica_nipype.model.layout.blocks import release, to_blocks
from hcica_nipype.model.layout.passes import Allocate, covariance_with, unmix
from hcica_nipype.model.population import subject_covariance, summarise
from hcica_nipype.model.result import Fit
from hcica_nipype.model.stack import Stack
from hcica_nipype.settings import FitSettings


def two_stages(
    stack: Stack, start: NDArray, allocate: Allocate, *, normalise: bool = True
) -> tuple[list[NDArray], NDArray]:
    """Each subject's time courses, and the maps (q, subjects, voxels).

    The stack holds all of each subject's dimensions, so this equals regression on the cleaned series. As in FSL,
    voxels are not weighed by their noise: the stack's `voxel_scale` is taken out of both regressions. With
    `normalise`, as FSL recommends, time courses have variance 1 and amplitudes stay in the maps.
    """
    if not stack.all_dimensions:
        raise InputError(
            "Dual regression needs all of the data. Set all_dimensions when you whiten and stack."
        )
    maps = start - start.mean(axis=1, keepdims=True, dtype=np.float64)
    projectors = np.linalg.solve(maps @ maps.T / stack.n_voxels, maps) * stack.voxel_scale
    cross, _ = covariance_with(stack, to_blocks(projectors, stack.data.dtype), stack.means.shape[1])
    mixings = cross + stack.means[..., None] * projectors.mean(axis=1)
    courses = [basis @ mixing for basis, mixing in zip(stack.bases, mixings, strict=True)]
    if normalise:
        courses = [course / course.std(axis=0, ddof=1) for course in courses]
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
    courses, unmixed = two_stages(stack, start, allocate)
    covariances = [subject_covariance(maps, design, settings) for maps in unmixed]
    return replace(summarise(unmixed, covariances, design, courses, settings), group_maps=start)
