"""Family-wise p-values of a fit, by permutation. Nothing here refits the model."""

from collections.abc import Iterator
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.inference.design import Design
from hcica_nipype.inference.permutations import FreedmanLane, corrected_p, draw_permutations
from hcica_nipype.inference.regression import Regression
from hcica_nipype.inference.tfce import neighbour_table
from hcica_nipype.model.blocks import release
from hcica_nipype.model.questions import Question
from hcica_nipype.model.result import Fit
from hcica_nipype.model.threads import one_blas_thread

KINDS = ("pmax", "ptfce")


def _blind_heights(fit: Fit, index: int, design: Design, question: Question) -> NDArray:
    """t, or the root of F, before the `index`-th refitted network was refitted."""
    regression, effects = Regression(design.centred, fit.blind.weights[index]), fit.blind.effects[index]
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
    test = FreedmanLane(fit.responses[network], design.centred, fit.weights[network], hypothesis, neighbours)
    release(fit.responses)
    observed = test.observed()
    # The sparse model's refit sharpens whatever made it refit, chance included, and permutations do not repeat
    # it. So no voxel may score above the best one of the fit that never saw the design.
    for index in np.flatnonzero(fit.blind.networks == network):
        blind = test.scores(_blind_heights(fit, int(index), design, question).astype(np.float32))
        observed = np.minimum(observed, np.max(blind, axis=1, keepdims=True))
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
    for network in range(len(fit.responses)):
        yield _permute_network(fit, network, design, question, neighbours, permutations, threads)


def corrected_maps(observed: NDArray, maxima: NDArray, across_networks: bool) -> dict[str, NDArray]:
    """Maps (q, voxels) by name, from `observed` (q, kinds, voxels) and `maxima` (q, kinds, permutations)."""
    if across_networks:
        maxima = np.broadcast_to(maxima.max(axis=0), maxima.shape)
    return {
        name: np.array(list(map(corrected_p, observed[:, kind], maxima[:, kind])))
        for kind, name in enumerate(KINDS[: observed.shape[1]])
    }


def family_wise_p(
    fit: Fit,
    design: Design,
    question: Question,
    coordinates: NDArray | None,
    n_permutations: int,
    seed: int,
    across_networks: bool,
) -> dict[str, NDArray]:
    """Maps (q, voxels): ``pmax`` and, with the voxels' `coordinates` (V, 3), ``ptfce``. Uses numba's threads."""
    from numba import get_num_threads

    if not isinstance(n_permutations, Integral) or n_permutations < 1:
        raise InputError(f"The number of permutations is {n_permutations!r}. Give a whole number from 1 up.")
    if coordinates is not None and len(coordinates) != fit.responses.shape[2]:
        raise ValueError(f"Expected coordinates of {fit.responses.shape[2]} voxels, not {len(coordinates)}.")
    neighbours = None if coordinates is None else neighbour_table(coordinates)
    networks = permute(fit, design, question, neighbours, seed, range(n_permutations), get_num_threads())
    observed, maxima = map(np.array, zip(*networks, strict=True))
    return corrected_maps(observed, maxima, across_networks)
