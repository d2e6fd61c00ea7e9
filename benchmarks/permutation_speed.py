"""Permutations with TFCE against nilearn's permuted_ols, on the same maps and cores.

python benchmarks/permutation_speed.py [--permutations 48] [--cores 2] [--resolution 3]
"""

import argparse
import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import psutil
from nilearn.datasets import load_mni152_brain_mask
from nilearn.maskers import NiftiMasker
from nilearn.mass_univariate import permuted_ols
from scipy import ndimage
from threadpoolctl import threadpool_limits

from hcica_nipype.spaces.volumes.smoothing import neighbour_table
from hcica_nipype.stats.permutations import FreedmanLane, corrected_p, draw_permutations

N_SUBJECTS = 40


def cpu_seconds() -> float:
    """Of this process and of its workers, living or ended."""
    process = psutil.Process()
    total = sum(process.cpu_times()[:4])
    for child in process.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            total += sum(child.cpu_times()[:4])
    return total


def timed(run: Callable[[int], np.ndarray], count: int, warm_up: int) -> tuple[np.ndarray, np.ndarray]:
    """Wall and CPU seconds, once compilation and the start of workers are over; and the t map."""
    run(warm_up)
    start = np.array([time.perf_counter(), cpu_seconds()])
    t = run(count)
    return np.array([time.perf_counter(), cpu_seconds()]) - start, t


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--permutations", type=int, default=48)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--resolution", type=int, default=3, help="mm")
    options = parser.parse_args()

    mask_img = load_mni152_brain_mask(resolution=options.resolution)
    rng = np.random.default_rng(0)
    # nilearn labels the whole box, so it is quickest with the box cropped to the mask.
    mask_img = mask_img.slicer[ndimage.find_objects(mask_img.get_fdata().astype(int))[0]]
    inside = mask_img.get_fdata() > 0
    masker = NiftiMasker(mask_img).fit()
    fields = (ndimage.gaussian_filter(rng.standard_normal(inside.shape), 1) for _ in range(N_SUBJECTS))
    maps = np.array([field[inside] for field in fields], np.float32)
    covariates = np.column_stack([np.arange(N_SUBJECTS) % 2, rng.standard_normal(N_SUBJECTS)])
    centred = covariates - covariates.mean(axis=0)

    def ours(count: int) -> np.ndarray:
        with threadpool_limits(1):
            neighbours = neighbour_table(np.argwhere(inside))
            test = FreedmanLane(maps, centred, np.ones(N_SUBJECTS), np.array([1.0, 0]), neighbours)
            maxima = test.maxima(draw_permutations(N_SUBJECTS, 0, range(count)), options.cores)
            observed = test.observed()
            for scores, null in zip(observed, maxima, strict=True):
                corrected_p(scores, null)
        return observed[0]

    def nilearns(count: int) -> np.ndarray:
        settings = {"n_perm": count, "n_jobs": options.cores, "random_state": 0}
        return permuted_ols(centred[:, :1], maps, centred[:, 1:], masker=masker, tfce=True, **settings)["t"][
            0
        ]

    (own, own_t), (theirs, their_t) = (
        timed(run, options.permutations, options.cores + 1) for run in (ours, nilearns)
    )
    print(
        f"{N_SUBJECTS} subjects, {inside.sum():,} voxels, {options.permutations} permutations, {options.cores} "
        f"cores. The |t| maps differ by at most {np.abs(own_t - np.abs(their_t)).max():.0e}.\n"
    )
    print("| | Wall time | CPU time |\n|---|---|---|")
    print(f"| nilearn | {theirs[0]:.1f} s | {theirs[1]:.1f} s |")
    print(f"| hcica-nipype | {own[0]:.2f} s | {own[1]:.2f} s |")
    print(f"| Ratio | {theirs[0] / own[0]:.0f} | {theirs[1] / own[1]:.0f} |")


if __name__ == "__main__":
    main()
