"""Give a network's maps as they were before the design had any influence on them.

The sparse model unmixes a network again where it detects an effect. That helps to locate the effect and to size
it, but it also enlarges a chance effect, so the question of whether there is one is put to the earlier maps.
"""

from dataclasses import replace

import numpy as np

from hcica_nipype.design.design import Design
from hcica_nipype.model.layout.blocks import release
from hcica_nipype.model.outcomes import Outcome
from hcica_nipype.model.population import weighted_voxels
from hcica_nipype.model.result import Fit
from hcica_nipype.stats.sum_test import WeightedValues


def maps_before_refit(fit: Fit, design: Design, network: int) -> Outcome:
    """Give the maps (units, voxels) of a network that was refitted to the fit's own `design`.

    A fit keeps them in a sample of the voxels, which has all of a small map and most of a network. Elsewhere it
    keeps only their effects, which are put together with the residuals of the refit.
    """
    first_stage = fit.first_stage
    index = first_stage.networks.tolist().index(network)
    covariance = replace(fit.covariance(network), weights=first_stage.weights[index])
    trend = fit.population[network]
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
    """Give any network's maps, before any refit, in the voxels that stand for the whole map."""
    first_stage = fit.first_stage
    refitted = first_stage.networks.tolist()
    if network in refitted and first_stage.voxels.size:
        index = refitted.index(network)
        sample = WeightedValues(np.array(first_stage.maps[index]), first_stage.voxel_weights[index])
        release(first_stage.maps)
        return sample
    maps = maps_before_refit(fit, design, network).values if network in refitted else fit.unmixed[network]
    voxels, weights = weighted_voxels(fit.population[network])
    sample = WeightedValues(np.asarray(maps).take(voxels, axis=1), weights)
    release(fit.unmixed)
    return sample
