"""Recover the subjects' maps from the sparse model's first stage, which does not use the covariates.

Where the sparse model detects an effect, it unmixes that network again (the refit). This helps to locate the effect and
to estimate its size, but it also enlarges a chance effect. Tests of whether there is any effect therefore use the maps
from before the refit.
"""

from dataclasses import replace

import numpy as np

from hcica_nipype.design.design import Design
from hcica_nipype.model.layout.chunks import release
from hcica_nipype.model.outcomes import Outcome
from hcica_nipype.model.population import weighted_voxels
from hcica_nipype.model.result import Fit
from hcica_nipype.stats.sum_test import WeightedValues


def maps_before_refit(fit: Fit, design: Design, network: int) -> Outcome:
    """Return a network's maps (subjects or visits, voxels) from before any refit, as an outcome to test.

    `design` must be the one that was fitted. A fit stores these maps only for a sample of voxels, which covers all of a
    small map and most of a network. In the other voxels it stores only the effects, so the maps there are rebuilt from
    those effects and the refit's residuals.
    """
    first_stage = fit.first_stage
    trend = fit.population[network]
    index = first_stage.position(network)
    if index is None:
        return Outcome(fit.unmixed[network], fit.covariance(network), trend)
    covariance = replace(fit.covariance(network), weights=first_stage.weights[index])
    if first_stage.voxels.size and first_stage.voxels.shape[1] == len(trend):
        return Outcome(first_stage.maps[index], covariance, trend)
    refit = fit.regression(design, network).fit(fit.unmixed[network])
    change = first_stage.effects[index] * np.sqrt(refit.variance) - refit.effects
    maps = design.centred.astype(fit.unmixed.dtype) @ change.astype(fit.unmixed.dtype)
    maps += fit.unmixed[network]
    release(fit.unmixed)
    if not first_stage.voxels.size:
        # Only the ratios of the effects to their own noise are known, and moderation would count that noise twice.
        return Outcome(maps, covariance)
    maps[:, first_stage.voxels[index]] = first_stage.maps[index]
    return Outcome(maps, covariance, trend)


def sample_before_refit(fit: Fit, design: Design, network: int) -> WeightedValues:
    """Return a network's subject maps from before any refit, in the voxels that the whole-map test uses.

    The result also holds the weight of each of these voxels. The network need not have been refitted.
    """
    first_stage = fit.first_stage
    index = first_stage.position(network)
    if index is not None and first_stage.voxels.size:
        sample = WeightedValues(np.array(first_stage.maps[index]), first_stage.voxel_weights[index])
        release(first_stage.maps)
        return sample
    maps = maps_before_refit(fit, design, network).values
    voxels, weights = weighted_voxels(fit.population[network])
    sample = WeightedValues(np.asarray(maps).take(voxels, axis=1), weights)
    release(fit.unmixed)
    return sample
