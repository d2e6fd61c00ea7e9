"""Refit from other starts, as in the paper's supplement, and see which networks come back."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.layout.blocks import release
from hcica_nipype.model.layout.passes import over_networks
from hcica_nipype.model.result import Fit
from hcica_nipype.model.stack import Stack
from hcica_nipype.model.start import find_start
from hcica_nipype.settings import StartSettings

_SIGNAL_TO_NOISE = 20  # in variance


def other_starts(
    stack: Stack, start: NDArray, settings: StartSettings, blocks: NDArray
) -> Iterator[tuple[str, NDArray]]:
    """The paper's three changes of the `start`, then a new one from another seed and half of the `blocks`.

    Order and sign are tests of the algorithm. It is the last start that tells a network from a chance pattern.
    """
    rng = np.random.default_rng([settings.random_seed, 1])
    size = len(start)
    # Noise in voxels averages out at once, so as much again is a random mix of the networks, which does not.
    noise = rng.standard_normal(start.shape) + rng.standard_normal((size, size)) @ start / np.sqrt(size)
    noise -= noise.mean(axis=1, keepdims=True)
    yield "perturbed", (start + noise / np.sqrt(2 * _SIGNAL_TO_NOISE)).astype(start.dtype)
    yield "permuted", start[rng.permutation(size)]
    yield "flipped", start * rng.permutation(np.resize([-1, 1], size)).astype(start.dtype)[:, None]
    half = rng.permutation(blocks.max() + 1)[blocks] % 2 == 0
    yield "reseeded", find_start(stack, n_starts=settings.n_starts, seed=settings.random_seed + 1, among=half)


def _correlations(first: NDArray, second: NDArray) -> NDArray:
    return np.corrcoef(first, second)[: len(first), len(first) :]


def _effects(fit: Fit, design: Design) -> list[NDArray]:
    """For each network (1, p × voxels), by least squares and per deviation of each column."""

    def regress(network: int) -> NDArray:
        effects = fit.regression(design, network).fit(fit.unmixed[network]).effects
        return (effects * design.centred.std(axis=0)[:, None]).reshape(1, -1)

    return over_networks(regress, range(len(fit.population)), fit.unmixed)


def _effect_correlations(ours: list[NDArray], theirs: list[NDArray], match: NDArray) -> NDArray:
    return np.array(
        [_correlations(own, theirs[index]).item() for own, index in zip(ours, match, strict=True)]
    )


def stability(
    fit: Fit, design: Design, starts: Iterator[tuple[str, NDArray]], refit: Callable[[NDArray], Fit]
) -> dict[str, NDArray]:
    """Columns (q,) of correlations with `fit`. The `score` is the lowest of the population maps'."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and needed only here

    networks = np.arange(len(fit.population))
    effects = _effects(fit, design) if design.columns else []
    release(fit.unmixed, however_small=True)
    columns = {}
    for kind, start in starts:
        other = refit(start)
        maps = _correlations(fit.population, other.population)
        match = linear_sum_assignment(-np.abs(maps))[1]
        sign = np.sign(maps[networks, match])
        pairs = zip(fit.time_courses, other.time_courses, strict=True)
        columns[f"{kind}_maps"] = sign * maps[networks, match]
        columns[f"{kind}_time_courses"] = (
            sign * np.mean([_correlations(a.T, b.T) for a, b in pairs], axis=0)[networks, match]
        )
        if effects:
            columns[f"{kind}_effects"] = sign * _effect_correlations(effects, _effects(other, design), match)
        del other
    return {
        "score": np.min([value for name, value in columns.items() if name.endswith("_maps")], axis=0),
        **columns,
    }
