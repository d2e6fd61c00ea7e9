"""Permutations with TFCE against nilearn's permuted_ols, on the same maps and cores.

python benchmarks/permutation_speed.py [--permutations 48] [--cores 2] [--resolution 3]
"""

import argparse
from collections.abc import Callable

import numpy as np
from harness import Timing, print_table, sized, threads, timed
from nilearn.datasets import load_mni152_brain_mask
from nilearn.maskers import NiftiMasker
from nilearn.mass_univariate import permuted_ols
from scipy import ndimage

from hcica_nipype.spaces.volumes.smoothing import neighbour_table
from hcica_nipype.stats.clusters import Enhancement
from hcica_nipype.stats.permutations import PermutationTest, corrected_p, draw_permutations

N_SUBJECTS = 40


def when_warm(run: Callable[[int], np.ndarray], count: int, warm_up: int) -> tuple[Timing, np.ndarray]:
    """The time, once compilation and the start of workers are over; and the t map."""
    run(warm_up)
    with timed() as timing:
        t = run(count)
    return timing, t


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--permutations", type=int, default=sized(48, 2))
    parser.add_argument("--cores", type=int, default=sized(2, 1))
    parser.add_argument("--resolution", type=int, default=sized(3, 12), help="mm")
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
        with threads(1):
            tfce = Enhancement.of_voxels(neighbour_table(np.argwhere(inside)))
            test = PermutationTest(maps, centred, np.ones(N_SUBJECTS), np.array([1.0, 0]), tfce)
            maxima = test.maxima(draw_permutations(N_SUBJECTS, 0, range(count)), options.cores)
            observed = test.observed()
            for scores, null in zip(observed, maxima, strict=True):
                corrected_p(scores, null)
        return observed[0]

    def nilearns(count: int) -> np.ndarray:
        settings = {"n_perm": count, "n_jobs": options.cores, "random_state": 0}
        maps_by_name = permuted_ols(
            centred[:, :1], maps, centred[:, 1:], masker=masker, tfce=True, **settings
        )
        return maps_by_name["t"][0]

    own, own_t = when_warm(ours, options.permutations, options.cores + 1)
    theirs, their_t = when_warm(nilearns, options.permutations, options.cores + 1)
    print(
        f"{N_SUBJECTS} subjects, {inside.sum():,} voxels, {options.permutations} permutations, {options.cores} "
        f"cores. The |t| maps differ by at most {np.abs(own_t - np.abs(their_t)).max():.0e}.\n"
    )
    print_table(
        ["", "Wall time", "CPU time"],
        [
            ["nilearn", f"{theirs.seconds:.1f} s", f"{theirs.cpu_seconds:.1f} s"],
            ["hcica-nipype", f"{own.seconds:.2f} s", f"{own.cpu_seconds:.2f} s"],
            ["Ratio", f"{theirs.seconds / own.seconds:.0f}", f"{theirs.cpu_seconds / own.cpu_seconds:.0f}"],
        ],
    )


if __name__ == "__main__":
    main()
