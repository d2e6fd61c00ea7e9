"""Measure test-retest reliability: the share of the residual variance that a subject's visits have in common."""

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.layout.chunks import release
from hcica_nipype.model.population import in_network
from hcica_nipype.model.result import Fit
from hcica_nipype.results.tables import ReliabilityRow
from hcica_nipype.stats.working import working_covariance


def _intraclass_correlation(values: NDArray, design: Design, voxels: NDArray | None = None) -> float:
    """Return the intraclass correlation of `values` (visits, columns), or NaN if they do not vary.

    It is s / (1 + s), where s is the variance between subjects in units of the variance within a subject.
    """
    if not np.ptp(values, axis=0).any():
        return np.nan
    shared = working_covariance(values, design, voxels).shared[:, 0].sum()
    return float(shared / (1 + shared))


def reliability_rows(fit: Fit, design: Design, strengths: NDArray) -> list[ReliabilityRow]:
    """Return the intraclass correlations of each network's map and strength, or none if no subject came twice.

    A map's correlation is pooled over the voxels inside the network.
    """
    if len(set(design.subjects)) == len(design.units):
        return []
    rows = []
    for maps, population, strength in zip(fit.unmixed, fit.population, strengths.T, strict=True):
        voxels = np.flatnonzero(in_network(population) | (population == population.max()))
        of_map = _intraclass_correlation(maps, design, voxels)
        of_strength = _intraclass_correlation(strength[:, None], design)
        rows.append([of_map, of_strength])
        release(maps)
    return [ReliabilityRow(network, *row) for network, row in enumerate(np.round(rows, 4).tolist(), 1)]
