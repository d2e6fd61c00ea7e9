"""Make the table of a test's clusters of significant voxels."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.regions import LEAST_SHARE, Regions
from hcica_nipype.results.tables import PlainTable
from hcica_nipype.spaces.space import Space
from hcica_nipype.stats.clusters import find_clusters

CORRECTIONS = ("q", "pmax", "ptfce")

_COLUMNS = {
    "network": "The network's number, from 1. It is also the number of its volume in the maps.",
    "cluster": "The cluster's number within its network, from 1. The largest cluster comes first.",
    "sign": "The sign of the effect: positive or negative; n/a for an F test.",
    **{
        axis: f"The peak's {axis} coordinate in mm. The peak is the voxel with the most extreme z."
        for axis in "xyz"
    },
    "voxels": "The cluster's size, in voxels, vertices or parcels.",
    "volume_mm3": "The cluster's volume in cubic mm.",
    "peak_z": "The z score at the peak.",
    "effect": "The least-squares estimate of the effect at the peak; n/a for an F test.",
    "p": "The uncorrected p-value at the peak.",
    "q": "The p-value at the peak, adjusted for the false discovery rate.",
    "pmax": "The family-wise p-value at the peak, from permutations of the maximum statistic.",
    "ptfce": "The family-wise p-value at the peak, from threshold-free cluster enhancement (TFCE).",
}
_REGION_COLUMNS = {
    "peak_region": "The region of the atlas that holds the peak; n/a if none does.",
    "regions": f"Each region that holds at least {LEAST_SHARE:.0%} of the cluster, with its share, the largest first.",
}


def cluster_columns(maps: Mapping[str, NDArray], space: Space, regions: Regions | None) -> dict[str, str]:
    """Return the columns of `cluster_rows`, with a description of each."""
    columns = {name: text for name, text in _COLUMNS.items() if name in maps or name not in CORRECTIONS}
    return columns | space.cluster_columns | (_REGION_COLUMNS if regions else {})


def cluster_rows(
    maps: Mapping[str, NDArray], space: Space, regions: Regions | None, tests: Sequence[str], alpha: float
) -> Iterator[list[Any]]:
    """Yield a row for each cluster of the voxels that pass any of the corrections named in `tests`.

    `maps` (networks, voxels) are ``z``, ``p``, the corrected p-values and, unless it is an F test, ``effect``.
    """
    corrections = [name for name in CORRECTIONS if name in maps]
    signed = "effect" in maps
    kept = np.logical_or.reduce([maps[name] < alpha for name in tests])
    for network, z in enumerate(maps["z"]):
        clusters = find_clusters(z, kept[network], space.cluster_labels, space.extents, signed=signed)
        for number, cluster in enumerate(clusters, 1):
            sign = "negative" if z[cluster.peak] < 0 else "positive"
            position = (space.positions[cluster.peak].round(3) + 0.0).tolist()  # adding 0 turns -0 into 0
            # Converting through text keeps a float32 such as 0.1 from being written as 0.10000000149.
            at_peak = {name: float(str(values[network, cluster.peak])) for name, values in maps.items()}
            measured = space.measure_cluster(cluster.columns, cluster.peak)
            row = [network + 1, number, sign if signed else None, *position]
            row += [len(cluster.columns), measured.get("volume_mm3")]
            row += [at_peak.get(name) for name in ("z", "effect", "p", *corrections)]
            row += [measured.get(name) for name in space.cluster_columns]
            if regions:
                row += [regions.name_of(cluster.peak), "; ".join(regions.shares(cluster.columns)) or None]
            yield row


def finding_clusters(z: dict[str, NDArray], q: dict[str, NDArray], analysis: Analysis) -> PlainTable | None:
    """Return the clusters of the findings in shape, from each contrast's maps of `z` and of `q` for the whole study."""
    space = analysis.sample.space
    if space is None:
        return None
    regions = analysis.recipe.regions
    of_maps = cluster_columns({"q": np.empty(0)}, space, regions)
    columns = {"contrast": "The name of the contrast or of the F test."}
    columns |= {name: text for name, text in of_maps.items() if name not in ("effect", "p")}
    columns["q"] = "The p-value at the peak, adjusted for the whole study (qstudy)."
    rows = []
    for contrast in z:
        # The effects are not kept, and z stands in for them to give the clusters their signs.
        signs = {} if contrast in analysis.design.f_test_names else {"effect": z[contrast]}
        maps = {"z": z[contrast], "q": q[contrast], **signs}
        for row in cluster_rows(maps, space, regions, ["q"], analysis.recipe.questions.alpha):
            cells = dict(zip(of_maps, row, strict=True), contrast=contrast)
            rows.append([cells[name] for name in columns])
    description = "The clusters of the voxels that are significant at the error rate of the whole study."
    return PlainTable.described(columns, rows, Description=description)
