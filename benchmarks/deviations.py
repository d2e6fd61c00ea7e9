"""How often single people are flagged against a reference group, and how often `extent` errs. About 20 CPU minutes.

python benchmarks/deviations.py [--only people extent] [--keep FOLDER]
"""

import warnings

import numpy as np
import pandas as pd
import rest40
from harness import first_seed, in_parallel, options, print_table, sized
from real_series import scans

from hcica_nipype import HCICA

FIRST_SEED = first_seed(31_200)
ALPHA = sized(0.05, 0.2)
ADDED_NOISE = 0.7  # of each voxel's standard deviation
KINDS = ("Healthy", "Half the scan", "More noise", "Lesion")
# The data, the reference people, the networks, the new people of each draw, and the draws.
CELLS = sized(
    [
        ("abide", 24, 20, 20, 30),
        ("abide", 80, 20, 30, 20),
        ("rest40", 24, 20, 16, 25),
        ("twins", 24, 20, 18, 25),
    ],
    [("abide", 8, 3, 2, 1)],
)
EXTENT_CELLS = sized([("abide", 60, 100), ("rest40", 40, 100)], [("abide", 12, 1)])
LESION_PARCELS = 40  # of 200; half of them are shifted in time
LESION_SHARE_OF_VOXELS = 0.1


def people_of(name: str) -> tuple[list[np.ndarray], object]:
    """Return independent people from one scanner, and their mask."""
    if name == "rest40":
        return rest40.series(), rest40.mask()
    table = scans(name)
    table = table[table.site == "NYU"] if name == "abide" else table.drop_duplicates("family")
    return [series for series in table.series if np.ptp(series, axis=0).all()], None


def changed(series: np.ndarray, kind: str, rng: np.random.Generator) -> np.ndarray:
    if kind == "Half the scan":
        return series[: len(series) // 2]
    if kind == "More noise":
        return series + ADDED_NOISE * series.std(axis=0) * rng.standard_normal(series.shape, np.float32)
    return series


def with_lesion(series: np.ndarray, heights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Shift half of a network's `count` highest voxels by half the scan, which cuts them off from it."""
    voxels = rng.permutation(np.argsort(-heights)[:count])[: count // 2]
    series = series.copy()
    series[:, voxels] = np.roll(series[:, voxels], len(series) // 2, axis=0)
    return series


def one_draw(name: str, n_reference: int, q: int, n_new: int, seed: int) -> list[float]:
    """Return the share of new people who are flagged for each of KINDS, and of lesions whose network comes first."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    series, mask = people_of(name)
    order = rng.permutation(len(series))
    model = HCICA(q, mask=mask).fit([series[index] for index in order[:n_reference]])
    new = [series[index] for index in order[n_reference : n_reference + n_new]]
    heights = model.components_
    if mask:  # the fit may have left some voxels out
        heights = rest40.apply_mask(model.to_image(heights), mask)
    tested = model.deviations(alpha=ALPHA).table.network.unique()
    networks = rng.choice(tested, len(new))
    count = round(LESION_SHARE_OF_VOXELS * heights.shape[1]) if mask else LESION_PARCELS
    runs = [changed(one, kind, rng) for kind in KINDS[:3] for one in new]
    runs += [
        with_lesion(one, heights[number - 1], count, rng) for one, number in zip(new, networks, strict=True)
    ]
    table = model.deviations(runs, alpha=ALPHA).table
    first = (
        table.sort_values(["p_adjusted", "p", "z"], ascending=[True, True, False])
        .groupby("participant_id")
        .first()
    )
    flagged = (first.p_adjusted < ALPHA).to_numpy().reshape(len(KINDS), -1)
    return [*flagged.mean(axis=1), np.mean(flagged[-1] & (first.network.to_numpy()[-len(new) :] == networks))]


def extent_draw(name: str, count: int, kind: str, seed: int) -> bool:
    """Return whether extent differs between two random groups, of which one has the scans of this `kind`."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    series, mask = people_of(name)
    drawn = [series[index] for index in rng.permutation(len(series))[:count]]
    runs = [changed(one, kind, rng) if index % 2 else one for index, one in enumerate(drawn)]
    groups = pd.DataFrame({"group": ["ab"[index % 2] for index in range(len(runs))]})
    model = HCICA(sized(15, 3), mask=mask, n_starts=1).fit(runs, groups)
    return bool((model.findings(measures=["extent"]).overview.p_adjusted < 0.05).any())


def main() -> None:
    asked = options(__doc__, ["people", "extent"])
    rows = []
    for *cell, n_draws in CELLS if "people" in asked.only else ():
        jobs = [(*cell, FIRST_SEED + draw) for draw in range(n_draws)]
        *rates, named = np.mean(in_parallel(one_draw, jobs, asked.keep), axis=0).tolist()
        rows.append([*cell[:2], cell[3] * n_draws, *rates, named / (rates[-1] or 1)])
    if rows:
        print_table(["Data", "Reference people", "Comparisons", *KINDS, "Right network"], rows)
    rows = []
    for name, count, n_draws in EXTENT_CELLS if "extent" in asked.only else ():
        jobs = [(name, count, kind, FIRST_SEED + draw) for kind in KINDS[:3] for draw in range(n_draws)]
        found = np.reshape(in_parallel(extent_draw, jobs, asked.keep), (3, -1))
        rows.append([name, count, n_draws, *found.mean(axis=1).tolist()])
    if rows:
        print_table(["Data", "People", "Draws", "Same scans", *KINDS[1:3]], rows)


if __name__ == "__main__":
    main()
