"""Refit the model from other initial maps, as in the paper's supplement, and see which networks are reproduced.

A large study is refitted in a sample of its voxels and subjects. The sparse model's second stage is left out, as it
changes neither the population maps nor the time courses.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from hcica_nipype.design.design import Design
from hcica_nipype.model.first_stage import maps_before_refit
from hcica_nipype.model.fitting import estimate
from hcica_nipype.model.layout.chunks import (
    CHUNK,
    SLAB_BYTES,
    from_chunks,
    n_chunks,
    release,
    slabs,
    to_chunks,
)
from hcica_nipype.model.result import Fit
from hcica_nipype.model.stack import VOXELS_A_NETWORK, Stack, whitening_of
from hcica_nipype.model.start import find_start
from hcica_nipype.model.whitening import spatial_moments
from hcica_nipype.settings import FitSettings, StartSettings
from hcica_nipype.stats.correlation import correlations, unit_rows
from hcica_nipype.stats.regression import evenly_spaced

_SIGNAL_TO_NOISE = 20  # of the perturbed start, in variance
# The refits stop earlier than the fit, as their last iterations barely move a correlation.
_TOLERANCE_FACTOR = 10

_VOXELS = 8000
_FEWEST_UNITS = 40
_MOST_UNITS = 500
# The order and the signs of the starting maps must not matter in any data or iteration, so a small test will do.
_VOXELS_FOR_SYMMETRY = 2000
_UNITS_FOR_SYMMETRY = 8
_ITERATIONS_FOR_SYMMETRY = 3


def sample_size(n_voxels: int, n_dimensions: int) -> tuple[int, int]:
    """Return the largest numbers of subjects (or visits) and of voxels that the stability refits use.

    The subjects are as many as fit into `SLAB_BYTES` of memory, but between 40 and 500.
    """
    n_voxels = min(n_voxels, max(_VOXELS, VOXELS_A_NETWORK * n_dimensions))
    in_a_slab = SLAB_BYTES // (4 * n_dimensions * n_voxels)
    return int(np.clip(in_a_slab, _FEWEST_UNITS, _MOST_UNITS)), n_voxels


def subsample(stack: Stack, units: NDArray, voxels: NDArray) -> Stack:
    """Copy the data of some subjects or visits (`units`) and `voxels`, both rising indices, and whiten them again."""
    if len(units) == stack.n_subjects and len(voxels) == stack.n_voxels:
        return stack
    k = stack.n_dimensions
    data = np.zeros((n_chunks(len(voxels)), len(units), k, CHUNK), stack.data.dtype)
    old_chunks, old_lanes = np.divmod(voxels, CHUNK)
    new_chunks, new_lanes = np.divmod(np.arange(len(voxels)), CHUNK)
    for span, slab in slabs(stack.data):
        for number, chunk in enumerate(slab, span.start):
            here = old_chunks == number
            values = chunk[units, :k].take(old_lanes[here], axis=2)
            data[new_chunks[here], :, :, new_lanes[here]] = np.moveaxis(values, 2, 0)
    release(stack.data, however_small=True)

    means = np.zeros((len(units), k))
    eigenvalues = np.zeros((len(units), k))
    bases = []
    for place, unit in enumerate(units):
        scores = from_chunks(data[:, place], len(voxels))
        moments = spatial_moments([scores], len(voxels))
        mean, values, to_white = whitening_of(moments, np.sqrt(stack.eigenvalues[unit, :k]))
        eigenvalues[place, : len(values)] = values
        to_white = np.pad(to_white, ((0, k - len(values)), (0, 0)))
        scores -= mean[:, None].astype(scores.dtype)
        data[:, place] = to_chunks(to_white.astype(scores.dtype) @ scores)
        means[place] = to_white @ (stack.means[unit, :k] + mean)
        # With eigenvalues Λ before and Λ' after, the inverse of the whitening matrix W is Λ⁻¹ W' Λ'.
        before = np.where(stack.eigenvalues[unit, :k] > 0, stack.eigenvalues[unit, :k], np.inf)
        bases.append(stack.bases[unit][:, :k] / before @ to_white.T * eigenvalues[place])
    return replace(
        stack,
        data=data,
        means=means,
        eigenvalues=eigenvalues,
        residual_variance=stack.residual_variance[units],
        total_variance=stack.total_variance[units],
        voxel_scale=stack.voxel_scale[voxels],
        bases=bases,
        n_voxels=len(voxels),
    )


@dataclass(frozen=True)
class _Estimates:
    """This class holds the maps, time courses and effects that are compared between a fit and a stability refit."""

    maps: NDArray
    """The population maps (networks, voxels)."""
    time_courses: list[NDArray]
    effects: NDArray
    """The least-squares effects (networks, columns × voxels), per standard deviation of each design column."""


class _Sample:
    """A sample holds at most `n_units` subjects or visits and `n_voxels` voxels, so that refits of the model are fast.

    `block_ranks` (units,) numbers the independent blocks, such as people or families, in a random order.
    """

    def __init__(
        self,
        stack: Stack,
        design: Design,
        n_units: int,
        n_voxels: int,
        block_ranks: NDArray,
    ) -> None:
        # The regression on the design must have residuals.
        n_units = max(n_units, 2 * len(design.columns) + 2)
        in_random_order = np.argsort(block_ranks, kind="stable")
        self.units = np.sort(in_random_order[evenly_spaced(stack.n_subjects, n_units)])
        self.block_ranks = np.unique(block_ranks[self.units], return_inverse=True)[1]
        self.voxels = evenly_spaced(stack.n_voxels, max(n_voxels, VOXELS_A_NETWORK * stack.n_dimensions))
        self.stack = subsample(stack, self.units, self.voxels)

        standardised = design.centred[self.units] / design.centred.std(axis=0)
        standardised -= standardised.mean(axis=0)
        self._to_effects = np.linalg.pinv(standardised, rcond=1e-8).astype(stack.data.dtype)
        # A level of a factor may be absent from the sample, so the design is replaced by a basis of what is left.
        # It has no terms, so the sparse model looks for no effect and has no second stage.
        basis = linalg.orth(standardised, rcond=1e-8) if design.columns else standardised
        self.design = replace(
            design,
            units=tuple(design.units[unit] for unit in self.units),
            matrix=basis,
            columns=design.columns[: basis.shape[1]],
            terms={},
            has_visits=False,
            clusters={},
            site=None,
        )

    def _effects(self, subject_maps: Callable[[int], NDArray]) -> NDArray:
        """Regress each network's subject maps on the standardised design. Return (networks, columns × voxels)."""
        networks = range(self.stack.n_components)
        return np.array([(self._to_effects @ subject_maps(network)).ravel() for network in networks])

    def part_of(self, fit: Fit, design: Design) -> _Estimates:
        """Return the whole study's estimates in this sample's subjects and voxels, as a `refit` would give them."""

        def subject_maps(network: int) -> NDArray:
            maps = maps_before_refit(fit, design, network).values
            maps = maps.take(self.voxels, axis=1)[self.units]
            release(fit.unmixed, however_small=True)
            return maps

        courses = [fit.time_courses[unit] for unit in self.units]
        return _Estimates(fit.population[:, self.voxels], courses, self._effects(subject_maps))

    def refit(self, start: NDArray, settings: FitSettings) -> _Estimates:
        """Fit the model to this sample, from `start` maps (networks, the sample's voxels)."""
        start = (start - start.mean(axis=1, keepdims=True)).astype(self.stack.data.dtype)
        fit = estimate(self.stack, self.design, start, settings)
        return _Estimates(fit.population, fit.time_courses, self._effects(fit.unmixed.__getitem__))


def _compare(kind: str, reference: _Estimates, refit: _Estimates) -> dict[str, NDArray]:
    """Pair the networks of two fits by their maps, and return the correlations (networks,) by column name."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and needed only here

    of_maps = correlations(reference.maps, refit.maps)
    networks, match = linear_sum_assignment(-np.abs(of_maps))
    sign = np.sign(of_maps[networks, match])

    def of_matches(first: NDArray, second: NDArray) -> NDArray:
        return sign * np.vecdot(unit_rows(first), unit_rows(second[match]))

    courses = zip(reference.time_courses, refit.time_courses, strict=True)
    columns = {
        f"{kind}_maps": sign * of_maps[networks, match],
        f"{kind}_time_courses": np.mean([of_matches(a.T, b.T) for a, b in courses], axis=0),
    }
    if reference.effects.size:
        columns[f"{kind}_effects"] = of_matches(reference.effects, refit.effects)
    return columns


def _perturbed(start: NDArray, rng: np.random.Generator) -> NDArray:
    """Return the initial maps (networks, voxels) with random noise added, at a signal-to-noise ratio of 20."""
    q = len(start)
    # Independent noise in each voxel averages out in one iteration. So half of the noise is a random mix of the
    # networks, which does not.
    noise = rng.standard_normal(start.shape) + rng.standard_normal((q, q)) @ start / np.sqrt(q)
    return start + noise / np.sqrt(2 * _SIGNAL_TO_NOISE)


def stability(
    stack: Stack,
    design: Design,
    fit: Fit,
    start: NDArray,
    start_settings: StartSettings,
) -> dict[str, NDArray]:
    """Refit the model from four other sets of initial maps, and measure how well each network is reproduced.

    Return the columns (networks,) of the stability table by name. They are the correlations of the maps, time courses
    and effects with each refit's, and "score", the lowest of the map correlations.

    The perturbed, permuted and sign-flipped initial maps are the paper's, and test the algorithm. The reseeded ones
    come from another seed and half of the subjects. It is that refit that tells a real network from a chance pattern.
    """
    rng = np.random.default_rng([start_settings.random_seed, 1])
    q = len(start)
    n_units, n_voxels = sample_size(stack.n_voxels, stack.n_dimensions)
    start = start[:, evenly_spaced(stack.n_voxels, n_voxels)]
    perturbed_start = _perturbed(start, rng)
    order = rng.permutation(q)
    signs = rng.permutation(np.resize([-1, 1], q))[:, None]
    block_ranks = rng.permutation(design.blocks.max() + 1)[design.blocks]

    sample = _Sample(stack, design, n_units, n_voxels, block_ranks)
    settings = replace(fit.settings, tolerance=_TOLERANCE_FACTOR * fit.settings.tolerance)
    reference = sample.part_of(fit, design)
    perturbed = _compare("perturbed", reference, sample.refit(perturbed_start, settings))
    new_start = find_start(
        sample.stack,
        n_starts=start_settings.n_starts,
        seed=start_settings.random_seed + 1,
        among=sample.block_ranks % 2 == 0,
    )
    reseeded = _compare("reseeded", reference, sample.refit(new_start, settings))

    # So small a sample has networks of its own, so its refits are compared with its own fit from the original start.
    small = _Sample(
        sample.stack, sample.design, _UNITS_FOR_SYMMETRY, _VOXELS_FOR_SYMMETRY, sample.block_ranks
    )
    start = start[:, small.voxels]
    settings = replace(settings, max_iterations=min(settings.max_iterations, _ITERATIONS_FOR_SYMMETRY))
    reference = small.refit(start, settings)
    permuted = _compare("permuted", reference, small.refit(start[order], settings))
    flipped = _compare("flipped", reference, small.refit(start * signs, settings))

    columns = perturbed | permuted | flipped | reseeded
    of_maps = [values for name, values in columns.items() if name.endswith("_maps")]
    return {"score": np.min(of_maps, axis=0), **columns}
