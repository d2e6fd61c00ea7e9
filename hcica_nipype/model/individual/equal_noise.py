"""Correct each scan's unshrunk maps to those that it would have at the study's usual level of noise.

A voxel's own noise is part of the time courses, and so draws the voxel's value towards that of the population map. With
few voxels, a noisier group's networks would then seem to have another extent. Removing all noise would be unstable, so
only the difference from the usual level is removed, or added.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.model.individual.scans import Scan, ScanMaps, power, projector_of

# At most this fraction of the variance of any combination of the time courses is removed as noise.
_MOST_NOISE = 0.75


def at_equal_noise(scans: ScanMaps, population: NDArray) -> Callable[[int], Scan]:
    """Return a function that reads one of the `scans` by its row, and corrects its maps."""
    projector = projector_of(population).astype(np.float64)
    gram = np.atleast_2d(np.cov(population))
    usual_profile = np.zeros(len(projector))
    sizes = []  # the variance that the networks give an average voxel, in units of the scan's noise
    for signal, profile in zip(scans.signals, scans.profiles, strict=True):
        usual_profile += profile.astype(float) / len(scans.signals)
        with_noise = np.vdot(signal, gram)
        sizes.append(
            max(with_noise - np.vdot(projector.T * profile @ projector, gram), (1 - _MOST_NOISE) * with_noise)
        )
    usual_size = np.median(sizes)

    def read(row: int) -> Scan:
        scan = scans.scan(row)
        excess = projector.T * (scan.profile - usual_profile * sizes[row] / usual_size)
        whitener = power(scan.signal, -0.5)
        largest = np.linalg.eigvalsh(whitener @ excess @ projector @ whitener)[-1]
        excess *= _MOST_NOISE / max(largest, _MOST_NOISE)
        maps = power(scan.signal - excess @ projector, -1) @ (scan.signal @ scan.maps - excess)
        return replace(scan, maps=maps)

    return read
