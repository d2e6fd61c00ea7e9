"""Family-wise p-values of a fit, by permutation. Nothing here refits the model."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.layout.blocks import release
from hcica_nipype.model.layout.threads import one_blas_thread
from hcica_nipype.model.questions import Question
from hcica_nipype.model.result import Fit
from hcica_nipype.stats.permutations import PermutationTest, corrected_p, draw_permutations
from hcica_nipype.stats.regression import Regression

KINDS = ("pmax", "ptfce")


def _first_stage_heights(fit: Fit, index: int, design: Design, question: Question) -> NDArray:
    """t, or the root of F, before the `index`-th refitted network was refitted."""
    regression = Regression(design.centred, fit.first_stage.weights[index])
    effects = fit.first_stage.effects[index]
    if (contrast := question.weights) is None:
        return np.sqrt((regression.standardised(effects, question.columns) ** 2).mean(axis=0))
    return contrast @ effects / np.sqrt(contrast @ regression.covariance @ contrast)


@one_blas_thread
def _permute_network(
    fit: Fit,
    network: int,
    design: Design,
    question: Question,
    neighbours: NDArray | None,
    permutations: NDArray,
    threads: int,
) -> tuple[NDArray, NDArray]:
    terms = np.eye(len(design.columns))[list(question.columns)]
    hypothesis = terms if question.weights is None else question.weights
    test = PermutationTest(fit.unmixed[network], design.centred, fit.weights[network], hypothesis, neighbours)
    release(fit.unmixed)
    observed = test.observed()
    # The sparse model refits where it sees an effect, which enlarges a chance one too, and permutations do not
    # repeat that. So where chance may have caused the refit, no voxel may score above the best one before it.
    if (index := fit.first_stage.doubted(network, question.involved)) is not None:
        before_refit = test.scores(_first_stage_heights(fit, index, design, question).astype(np.float32))
        observed = np.minimum(observed, np.max(before_refit, axis=1, keepdims=True))
    return observed, test.maxima(permutations, threads) if len(permutations) else observed[:, :0]


def permute(
    fit: Fit,
    design: Design,
    question: Question,
    neighbours: NDArray | None,
    seed: int = 0,
    numbers: range = range(0),
    threads: int = 1,
) -> Iterator[tuple[NDArray, NDArray]]:
    """For each network, the observed scores (kinds, voxels) and the null maxima (kinds, len(numbers)).

    All networks take the same permutations, so their maxima keep the dependence between networks.
    """
    permutations = draw_permutations(len(design.subjects), seed, numbers)
    for network in range(len(fit.unmixed)):
        yield _permute_network(fit, network, design, question, neighbours, permutations, threads)


def corrected_maps(observed: NDArray, maxima: NDArray, across_networks: bool) -> dict[str, NDArray]:
    """Maps (q, voxels) by name, from `observed` (q, kinds, voxels) and `maxima` (q, kinds, permutations)."""
    if across_networks:
        maxima = np.broadcast_to(maxima.max(axis=0), maxima.shape)
    return {
        name: np.array(list(map(corrected_p, observed[:, kind], maxima[:, kind])))
        for kind, name in enumerate(KINDS[: observed.shape[1]])
    }
