"""Hold the tests of one brain-like study against its truth. A "map" is one covariate in one network."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from fits import Prepared
from scipy import stats
from scipy.optimize import linear_sum_assignment

from hcica_nipype.design.design import Design
from hcica_nipype.simulate import BrainStudy
from hcica_nipype.simulate.lobes import EDGE
from hcica_nipype.stats.fdr import q_values
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.wald import t_test

ALPHA = 0.05
_NEGLIGIBLE = 0.002  # of a lobe's height: smoothing leaves a trace of an effect everywhere
_DRAWS = 400


@dataclass(frozen=True)
class Truth:
    """In a fit's order of voxels, smoothed as the data were."""

    population: np.ndarray
    """(networks, voxels)"""
    effects: np.ndarray
    """(2, networks, voxels)"""
    networks: np.ndarray
    """(networks, voxels) bool"""

    @classmethod
    def of(cls, study: BrainStudy, prepared: Prepared) -> "Truth":
        maps = prepared.internal(np.concatenate([study.population, *study.effects]))
        if fwhm := prepared.sample.recipe.cleaning.fwhm:
            prepared.space.smoother(fwhm)(maps, np.ones(maps.shape[1], bool))
        maps = maps.reshape(-1, *study.population.shape)
        return cls(maps[0], maps[1:], prepared.internal(study.networks))

    def null(self, column: int, network: int) -> np.ndarray:
        return np.abs(self.effects[column, network]) < _NEGLIGIBLE

    def core(self, column: int, network: int) -> np.ndarray:
        """Where the effect is over a fifth of its peak."""
        size = np.abs(self.effects[column, network])
        return size > EDGE * size.max()

    def pairs(self, estimated: np.ndarray) -> Iterator[tuple[int, int]]:
        """True networks and their estimates. With too few estimates, some networks have none."""
        count = len(self.population)
        correlations = np.corrcoef(self.population, estimated)[:count, count:]
        return zip(*linear_sum_assignment(-np.abs(correlations)), strict=True)


def _count_variance(maps: np.ndarray, regression: Regression) -> float:
    """Of the number of these voxels that reach ALPHA by chance, found by testing random contrasts of the residuals."""
    residuals = regression.residuals(maps)
    residuals /= np.linalg.norm(residuals, axis=0)
    axes = np.linalg.svd(regression.residuals(np.eye(len(maps))))[0][:, : regression.dof]
    contrasts = np.random.default_rng(0).standard_normal((_DRAWS, regression.dof)) @ axes.T
    contrasts /= np.linalg.norm(contrasts, axis=1, keepdims=True)
    critical = stats.beta.isf(ALPHA, 1 / 2, (regression.dof - 1) / 2)  # of a squared correlation
    return float((np.square(contrasts @ residuals) > critical).sum(axis=1).var())


def _slope(y: np.ndarray, x: np.ndarray) -> float:
    centred = x - x.mean()
    return float(centred @ y / (centred @ centred))


def measure_maps(unmixed: np.ndarray, weights: np.ndarray, design: Design, truth: Truth) -> list[dict]:
    """For each map: counts of voxels at p < ALPHA as (found, all), and what else a study's summary needs."""
    rows = []
    for network, estimate in truth.pairs(unmixed.mean(axis=1)):
        regression = Regression(design.centred, weights[estimate])
        estimates = regression.fit(unmixed[estimate])
        scale = _slope(estimates.mean, truth.population[network])
        inside = truth.networks[network]
        for column in range(2):
            result = t_test(regression, estimates, np.eye(len(design.columns))[column])
            found = result["p"] < ALPHA
            discovered = q_values(result["p"][None])[0] < ALPHA
            null = truth.null(column, network)
            affected = not null.all()
            regions = {"background": null & ~inside, "affected" if affected else "other": null & inside}
            row = {name: [int(found[part].sum()), int(part.sum())] for name, part in regions.items()}
            row["fdr"] = [float(discovered[null].sum() / max(discovered.sum(), 1)), 1]
            if affected:
                effect = truth.effects[column, network]
                core = truth.core(column, network)
                right_way = np.sign(result["t"] * scale) == np.sign(effect)
                row["power"] = [float((found & right_way)[core].mean()), 1]
                row["fdr power"] = [float((discovered & right_way)[core].mean()), 1]
                row["recovered"] = [float(result["effect"] @ effect / (effect @ effect) / scale), 1]
                energy = float(effect @ effect / (truth.population[network] @ truth.population[network]))
                row["recovered, pooled"] = [row["recovered"][0] * energy, energy]
                row["count variance"] = _count_variance(unmixed[estimate][:, null & inside], regression)
            rows.append(row | {"network": int(network), "estimate": int(estimate), "column": column})
    return rows


def rate(maps: list[dict], measure: str) -> float:
    counts = [row[measure] for row in maps if measure in row]
    found, total = np.sum(counts, axis=0) if counts else (0, 0)
    return found / total if total else np.nan


def chance_of_rate(maps: list[dict]) -> tuple[float, float]:
    """A study's independent null voxels in affected networks, and the chance that they reach its rate."""
    total = sum(row["affected"][1] for row in maps if "affected" in row)
    variance = sum(row.get("count variance", 0) for row in maps) / total**2
    independent = ALPHA * (1 - ALPHA) / variance
    spread = stats.beta(ALPHA * (independent - 1), (1 - ALPHA) * (independent - 1))
    return independent, float(spread.sf(rate(maps, "affected")))
