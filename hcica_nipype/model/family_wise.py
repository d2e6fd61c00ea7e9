"""Compute family-wise corrected p-values for a fitted model, by permutation or by the wild bootstrap.

The subjects' maps are resampled as they are. The model is not fitted again.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.kernels.parallel import one_blas_thread
from hcica_nipype.model.hypotheses import Hypothesis
from hcica_nipype.model.layout.chunks import release
from hcica_nipype.model.result import Fit
from hcica_nipype.stats.bootstrap import WildBootstrap
from hcica_nipype.stats.clusters import Enhancement
from hcica_nipype.stats.permutations import PermutationTest, ResamplingTest
from hcica_nipype.stats.regression import Estimates, Regression
from hcica_nipype.stats.sandwich import BlockRegression
from hcica_nipype.stats.tails import fit_tails, shared_shape, tail_p
from hcica_nipype.stats.wald import f_test, t_test

KINDS = ("pmax", "ptfce")
"""The names of the corrected p-value maps: by the maximum statistic, and by threshold-free cluster enhancement."""


def _first_stage_heights(fit: Fit, index: int, design: Design, hypothesis: Hypothesis) -> NDArray:
    """Return a network's t map (or √F map) as it was before the sparse model refitted that network.

    `index` is the network's position in `fit.first_stage.networks`. The result is (voxels,).
    """
    effects = fit.first_stage.effects[index]
    # The refit hardly changes the sandwich variance relative to the residual variance, so the refit's is used.
    if design.groupings:
        network = fit.first_stage.networks[index]
        regression = fit.regression(design, network)
        estimates = regression.fit(fit.unmixed[network])
        estimates = replace(estimates, effects=effects * np.sqrt(estimates.variance))
    else:
        regression = Regression(design.centred, fit.first_stage.weights[index])
        estimates = Estimates(effects[0], effects, np.ones(effects.shape[1]), np.empty(0))
    if hypothesis.weights is None:
        return np.sqrt(f_test(regression, estimates, hypothesis.columns)["F"])
    return t_test(regression, estimates, hypothesis.weights)["t"]


def _resampling(
    fit: Fit, network: int, design: Design, hypothesis: Hypothesis, enhancement: Enhancement | None
) -> ResamplingTest:
    """Set up the resampling test of one network: a wild bootstrap for visits or families, or else permutations."""
    maps = fit.unmixed[network]
    contrasts = (
        hypothesis.contrasts(len(design.columns)) if hypothesis.weights is None else hypothesis.weights
    )
    regression = fit.regression(design, network)
    if isinstance(regression, BlockRegression):
        return WildBootstrap(maps, regression, contrasts, enhancement)
    return PermutationTest(maps, design.centred, fit.weights[network], contrasts, enhancement)


def permute(
    fit: Fit,
    design: Design,
    hypothesis: Hypothesis,
    enhancement: Enhancement | None,
    seed: int = 0,
    numbers: range = range(0),
    threads: int = 1,
) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield, for each network, its observed test scores and the maximum score under each permutation.

    The scores are (kinds, voxels) and the maxima (kinds, len(numbers)). The kinds are the voxelwise statistic and, with
    `enhancement`, its TFCE score. `numbers` says which permutations of the `seed`'s sequence to run. All networks use
    the same permutations, so that their maxima keep the dependence between networks.
    """

    @one_blas_thread
    def permute_network(network: int) -> tuple[NDArray, NDArray]:
        """Return one network's observed scores, and the maximum score under each permutation."""
        test = _resampling(fit, network, design, hypothesis, enhancement)
        release(fit.unmixed)
        observed = test.observed()
        # The sparse model refits a network in which it detects an effect. That also enlarges a chance effect, and the
        # permutations do not repeat the refit. So if chance may have caused the refit, the observed scores are capped
        # at the largest score before it.
        if (index := fit.first_stage.doubted(network, hypothesis.involved)) is not None:
            heights = _first_stage_heights(fit, index, design, hypothesis).astype(np.float32)
            observed = np.minimum(observed, np.max(test.scores(heights), axis=1, keepdims=True))
        if not numbers:
            return observed, observed[:, :0]
        return observed, test.maxima(test.draw(seed, numbers), threads)

    yield from map(permute_network, range(len(fit.unmixed)))


def corrected_maps(
    observed: NDArray, maxima: NDArray, across_networks: bool, fit_tail: bool = False
) -> dict[str, NDArray]:
    """Turn observed scores and permutation maxima into maps (q, voxels) of family-wise corrected p-values.

    `observed` is (q, kinds, voxels) and `maxima` is (q, kinds, permutations). The result is keyed by the names in
    `KINDS`. With `across_networks`, the correction covers all networks together. With `fit_tail`, small p-values are
    read from a distribution that is fitted to the largest maxima.
    """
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
        by_network = zip(observed[:, kind], null, tails, strict=True)
        maps[name] = np.array([tail_p(scores, null_maxima, tail) for scores, null_maxima, tail in by_network])
    return maps
