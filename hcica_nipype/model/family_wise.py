"""Family-wise p-values of a fit, by permutation or by the wild bootstrap. Nothing here refits the model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.layout.blocks import release
from hcica_nipype.model.layout.threads import one_blas_thread
from hcica_nipype.model.questions import Question
from hcica_nipype.model.result import Fit
from hcica_nipype.stats.bootstrap import WildBootstrap
from hcica_nipype.stats.clusters import Enhancement
from hcica_nipype.stats.permutations import PermutationTest, ResamplingTest
from hcica_nipype.stats.regression import Estimates, Regression
from hcica_nipype.stats.sandwich import BlockRegression
from hcica_nipype.stats.tails import fit_tails, shared_shape, tail_p
from hcica_nipype.stats.wald import f_test, t_test

KINDS = ("pmax", "ptfce")


def _first_stage_heights(fit: Fit, index: int, design: Design, question: Question) -> NDArray:
    """t, or the root of F, before the `index`-th refitted network was refitted."""
    effects = fit.first_stage.effects[index]
    if design.groupings:  # the refit hardly changes the sandwich, beside the residual variance
        network = fit.first_stage.networks[index]
        regression = fit.regression(design, network)
        estimates = regression.fit(fit.unmixed[network])
        estimates = replace(estimates, effects=effects * np.sqrt(estimates.variance))
    else:
        regression = Regression(design.centred, fit.first_stage.weights[index])
        estimates = Estimates(effects[0], effects, np.ones(effects.shape[1]), np.empty(0))
    if question.weights is None:
        return np.sqrt(f_test(regression, estimates, question.columns)["F"])
    return t_test(regression, estimates, question.weights)["t"]


def _resampling(
    fit: Fit, network: int, design: Design, question: Question, enhancement: Enhancement | None
) -> ResamplingTest:
    maps = fit.unmixed[network]
    hypothesis = question.contrasts(len(design.columns)) if question.weights is None else question.weights
    regression = fit.regression(design, network)
    if isinstance(regression, BlockRegression):
        return WildBootstrap(maps, regression, hypothesis, enhancement)
    return PermutationTest(maps, design.centred, fit.weights[network], hypothesis, enhancement)


@one_blas_thread
def _permute_network(
    fit: Fit,
    network: int,
    design: Design,
    question: Question,
    enhancement: Enhancement | None,
    seed: int,
    numbers: range,
    threads: int,
) -> tuple[NDArray, NDArray]:
    test = _resampling(fit, network, design, question, enhancement)
    release(fit.unmixed)
    observed = test.observed()
    # The sparse model refits where it sees an effect, which enlarges a chance one too, and permutations do not
    # repeat that. So where chance may have caused the refit, no voxel may score above the best one before it.
    if (index := fit.first_stage.doubted(network, question.involved)) is not None:
        before_refit = test.scores(_first_stage_heights(fit, index, design, question).astype(np.float32))
        observed = np.minimum(observed, np.max(before_refit, axis=1, keepdims=True))
    return observed, test.maxima(test.draw(seed, numbers), threads) if numbers else observed[:, :0]


def permute(
    fit: Fit,
    design: Design,
    question: Question,
    enhancement: Enhancement | None,
    seed: int = 0,
    numbers: range = range(0),
    threads: int = 1,
) -> Iterator[tuple[NDArray, NDArray]]:
    """For each network, the observed scores (kinds, voxels) and the null maxima (kinds, len(numbers)).

    All networks take the same permutations, so their maxima keep the dependence between networks.
    """
    for network in range(len(fit.unmixed)):
        yield _permute_network(fit, network, design, question, enhancement, seed, numbers, threads)


def corrected_maps(
    observed: NDArray, maxima: NDArray, across_networks: bool, fit_tail: bool = False
) -> dict[str, NDArray]:
    """Maps (q, voxels) by name, from `observed` (q, kinds, voxels) and `maxima` (q, kinds, permutations)."""
    maps = {}
    for kind, name in enumerate(KINDS[: observed.shape[1]]):
        null = maxima[:, kind]
        shape = shared_shape(null) if fit_tail else None
        if across_networks:
            largest = null.max(axis=0, keepdims=True)
            tails = fit_tails(largest, shape) * len(null)
            null = np.broadcast_to(largest, null.shape)
        else:
            tails = fit_tails(null, shape)
        maps[name] = np.array([tail_p(*own) for own in zip(observed[:, kind], null, tails, strict=True)])
    return maps
