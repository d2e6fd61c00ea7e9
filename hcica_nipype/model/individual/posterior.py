"""Learn from a study how people's maps differ, and shrink one person's maps by that person's own noise.

A scan's unshrunk maps are the expected maps, plus the person's lasting departure, plus noise. In each voxel, the
departures of the q networks have the covariance B, and the errors the covariance W of that scan. The other networks
tell part of each network's error, and that part is removed first. What is left is shrunk by the variance that
people's departures have in that network and voxel, which is larger inside a network than outside.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.design.design import Design
from hcica_nipype.model.individual.scans import STORED_TYPE, Scan, power, projector_of
from hcica_nipype.model.population import network_edge

FEWEST_FOR_A_MEDIAN = 4
"""With this many networks, what all of a person's networks share can be told from what one of them shows."""

# A scan's own map of the noise, and the reliability of one combination of the networks, are themselves noisy. Each is
# therefore moved this far towards the mean over scans, or over combinations.
_POOLING = 0.5
_LEAST_RELIABILITY = 0.05
_LEAST_SHARE = 0.1  # of a network's mean variance, that each of its voxels has
_FEWEST_RETURNS = 5  # people with several visits, from whom the difference between days is learnt
_TINY = 1e-30


@dataclass(frozen=True)
class Individual:
    """One person's posterior maps and their standard errors, each (q, V)."""

    maps: NDArray
    se: NDArray
    edges: NDArray
    """The value (q, 1) above which a voxel is engaged in each network."""

    @property
    def engagement(self) -> NDArray:
        """Return the probability (q, V) that the person's true map is above the network's edge."""
        return special.ndtr((self.maps - self.edges) / self.se)


def heights_of(mean: NDArray) -> NDArray:
    """Return the height (q, V) of each voxel in the `mean` maps: 0 at or below the median, and 1 at the peak."""
    median = np.median(mean, axis=1, keepdims=True)
    return np.clip((mean - median) / (3 * (network_edge(mean) - median) + _TINY), 0, 1)


def variance_trend(variances: NDArray, mean: NDArray, profile: NDArray) -> NDArray:
    """Fit the voxels' `variances` (q, V) by the heights of the `mean` maps, and by the `profile` (V,) of the noise.

    All networks share one relation. In a usual sample, it predicts new people better than each voxel's own variance.
    """
    sizes = variances.mean(axis=1, keepdims=True) + _TINY
    heights = heights_of(mean)
    features = np.array(np.broadcast_arrays(1.0, profile, heights, np.sqrt(heights))).reshape(4, -1)
    slopes = np.linalg.lstsq(features @ features.T, features @ (variances / sizes).ravel())[0]
    return (sizes * np.maximum(slopes @ features, _LEAST_SHARE).reshape(mean.shape)).astype(mean.dtype)


class Template:
    """A template holds the study's mean maps, and how people depart from them. It is the prior of a person's maps.

    With the `effects` (p, q, V) of the `design`, the prior follows each person's covariates. Without them it is the
    same for all, and what the covariates change counts as a difference between people. `read(row)` gives one scan, so
    that they need not all be in memory.
    """

    def __init__(
        self, read: Callable[[int], Scan], population: NDArray, design: Design, effects: NDArray | None = None
    ) -> None:
        self._read = read
        self._projector = projector_of(population)
        self._covariates = design.centred.astype(population.dtype)
        self._effects = effects if effects is not None and effects.any() else None
        self._rows = range(len(design.units))
        self._n_people = len(set(design.subjects))
        self._dof = max(len(self._rows) * (1 - 1 / self._n_people), 1)
        self.mean = np.zeros_like(population)
        self._profile = np.zeros_like(population[0])
        self._noise = []
        for row in self._rows:
            scan, maps, _ = self._without_effects(row)
            self.mean += maps / len(self._rows)
            self._profile += scan.profile.astype(population.dtype) / len(self._rows)
            self._noise.append(scan.noise)
        self.edges = network_edge(self.mean)
        # The models put a map's zero at different levels, and a person's maps are to match the population's.
        self._offset = np.median(population, axis=1, keepdims=True) - np.median(
            self.mean, axis=1, keepdims=True
        )
        self._between, self._day = self._split_covariance(design.subjects)
        self._variance, self._total, self._undetermined = self._voxel_variances()

    def _without_effects(self, row: int) -> tuple[Scan, NDArray, NDArray]:
        """Return a scan, its maps minus the effect of its covariates, and the maps that are expected for it."""
        scan = self._read(row)
        maps = scan.maps.astype(self.mean.dtype)
        if self._effects is None:
            return scan, maps, self.mean
        # Dual regression gives each map the slope 1 on its population map, and 0 on the others. It so takes a part of
        # the effect for a change of scale, and that part is put back.
        effect = np.tensordot(self._covariates[row], self._effects, axes=1)
        return scan, maps + (effect @ self._projector) @ maps - effect, self.mean + effect

    def _split_covariance(self, subjects: list[str]) -> tuple[NDArray, NDArray]:
        """Return the covariances (q, q) of the lasting departures, and of what differs from one day to another."""
        q, n_voxels = self.mean.shape
        total = np.zeros((q, q))
        shared = np.zeros((q, q))
        returned = []
        before = None
        for row in np.argsort(subjects, kind="stable"):
            departure = self._without_effects(row)[1] - self.mean
            total += departure @ departure.T / (self._dof * n_voxels)
            if before and before[0] == subjects[row]:
                shared += departure @ before[1].T / n_voxels * len(subjects) / self._dof
                returned.append(subjects[row])
            before = subjects[row], departure
        total += _TINY * np.eye(q)

        # In the axes in which the total variance is 1, the noise's eigenvalues are 1 minus the reliabilities.
        whitener = power(total, -0.5)
        noise, axes = np.linalg.eigh(whitener @ np.mean(self._noise, axis=0) @ whitener)
        # The halves of a scan share that day's state. Only visits can tell it from what lasts.
        of_the_day = 0.0
        if len(set(returned)) >= _FEWEST_RETURNS:
            lasting = np.trace(whitener @ shared @ whitener) / q / len(returned)
            of_the_day = max(1 - noise.mean() - lasting, 0)
        reliabilities = 1 - of_the_day - (1 - _POOLING) * noise - _POOLING * noise.mean()
        axes = power(total, 0.5) @ axes
        return axes * np.maximum(reliabilities, _LEAST_RELIABILITY) @ axes.T, of_the_day * total

    def _voxel_variances(self) -> tuple[NDArray, NDArray, NDArray]:
        """Return three variances (q, V): of the departures, of their estimates, and of their undetermined part.

        No scan can show the part of a departure that is a mixture of the population maps, since it only changes the
        time courses. It is taken to be as large as the part that lies along maps of which one half is negated.
        """
        between = np.diag(self._between)[:, None]
        mass = np.cumsum(np.square(self._projector), axis=0)
        sham = np.where(mass < mass[-1] / 2, self._projector, -self._projector)
        squares = np.zeros_like(self.mean)
        weights = errors = slopes = np.zeros_like(between)
        for row in self._rows:
            departure = self._without_effects(row)[1] - self.mean
            unbiased, error = self._decorrelated(departure, self._noise[row])
            reliability = between / (between + error)
            weight = reliability**2  # so that a few short scans do not drown the others
            squares += weight.astype(squares.dtype) * np.square(unbiased)
            weights = weights + weight
            errors = errors + weight * error
            slopes = slopes + reliability * np.square(unbiased @ sham) / self._dof
        total = variance_trend(squares / weights * len(self._rows) / self._dof, self.mean, self._profile)
        variance = np.maximum(total - errors / weights * self._profile, _LEAST_SHARE * between)
        variance *= between / variance.mean(axis=1, keepdims=True)
        undetermined = slopes @ (np.square(self.mean - self.mean.mean(axis=1, keepdims=True)) + variance)
        return variance.astype(total.dtype), total, undetermined.astype(total.dtype)

    def _decorrelated(self, departure: NDArray, noise: NDArray) -> tuple[NDArray, NDArray]:
        """Return the best unbiased estimate (q, V) of each network's departure, and its error variance (q, 1)."""
        between = np.diag(self._between)[:, None]
        gain = self._between @ power(self._between + noise + self._day, -1)
        explained = np.clip(np.diag(gain @ self._between)[:, None] / between, 1e-9, 1)
        return (gain / explained).astype(departure.dtype) @ departure, between * (1 / explained - 1)

    def _posterior(self, scan: Scan, maps: NDArray, expected: NDArray) -> Individual:
        """Shrink the departure of the `maps` (q, V) from the mean. Where they are NaN, the result is the prior."""
        is_missing = np.isnan(maps[0])
        unbiased, error = self._decorrelated(np.where(is_missing, 0, maps - self.mean), scan.noise)
        profile = (1 - _POOLING) * scan.profile.astype(expected.dtype) + _POOLING * self._profile
        kept = self._variance / (self._variance + error.astype(expected.dtype) * profile)
        kept[:, is_missing] = 0
        # The mean maps are estimates too, and their error counts as far as the person is shrunk towards them.
        variance = (1 - kept) * (self._variance + (1 - kept) * self._total / self._n_people)
        rounding = float(np.finfo(STORED_TYPE).eps) * self.edges
        se = np.sqrt(variance + self._undetermined + rounding**2 + _TINY)
        return Individual(expected + kept * unbiased + self._offset, se, self.edges + self._offset)

    def of_group(self) -> Individual:
        """Return the mean maps, with the same zero and edges as a person's, to be shown beside those."""
        se = np.sqrt(self._total / self._n_people)
        return Individual(self.mean + self._offset, se, self.edges + self._offset)

    def of_row(self, row: int) -> Individual:
        """Return the posterior of one of the study's own subjects or visits."""
        return self._posterior(*self._without_effects(row))

    def of_new(self, scan: Scan) -> Individual:
        """Return the posterior of a scan that is not in the study. The template must have no effects."""
        return self._posterior(scan, scan.maps.astype(self.mean.dtype), self.mean)
