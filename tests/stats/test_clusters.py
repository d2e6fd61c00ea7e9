"""Clusters, against SciPy's labelling."""

from functools import partial

import numpy as np
import pytest
from scipy import ndimage

from hcica_nipype.spaces.volumes.smoothing import neighbour_table
from hcica_nipype.stats.clusters import connected_parts, find_clusters


@pytest.mark.parametrize("signed", [True, False])
def test_sizes_and_peaks_are_scipys(signed):
    z = np.random.default_rng(0).standard_normal((9, 8, 7))
    if not signed:
        z = np.abs(z)
    want = []
    for side in (z > 1, z < -1):
        labels, count = ndimage.label(side)
        for label in range(1, count + 1):
            inside = labels == label
            want.append((inside.sum(), np.argmax(np.abs(z) * inside)))
    parts = partial(connected_parts, neighbours=neighbour_table(np.argwhere(np.ones(z.shape))))

    clusters = find_clusters(z.ravel(), np.abs(z).ravel() > 1, parts, np.ones(z.size), signed=signed)

    assert sorted((len(cluster.columns), cluster.peak) for cluster in clusters) == sorted(want)
    assert [len(cluster.columns) for cluster in clusters] == sorted((size for size, _ in want), reverse=True)
