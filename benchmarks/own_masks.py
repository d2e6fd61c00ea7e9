"""What reducing each subject within its own mask, and rounding the result, changes. About 10 CPU minutes.

python benchmarks/own_masks.py FOLDER

The default command is compared with the last commit that cleaned all subjects within their common mask.
"""

import shutil
import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import rest40
from against_release import release_in
from brain_measures import Truth, measure_maps, rate
from fits import match, sized_brain
from harness import HCICA_COMMAND, first_seed, in_parallel, measure, print_table, sized
from nilearn.masking import apply_mask, unmask
from scipy import ndimage

from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.simulate import BrainStudy
from hcica_nipype.spaces.volumes.mask import Mask

BEFORE = "e34bc36"
SEEDS = range(first_seed(32_000), first_seed(32_000) + sized(16, 1))
FWHM = 6
LACKING = 0.02  # the fraction of the voxels at the brain's edge that each subject's mask lacks
MEASURES = ("background", "affected", "other", "fdr", "power", "fdr power")


def both_fits(
    folder: Path,
    table: pd.DataFrame,
    runs: Iterable[np.ndarray],
    mask: object,
    *options: object,
    lacking: float = LACKING,
) -> list[Analysis]:
    """Write the `runs`, each with a mask of its own, and return the earlier code's fit and then this code's."""
    folder.mkdir(exist_ok=True)
    brain = np.asarray(mask.dataobj) > 0
    edge = brain & ~ndimage.binary_erosion(brain)
    table = table.assign(bold=table.participant_id + ".nii", mask=table.participant_id + "_mask.nii.gz")
    for index, series in enumerate(runs):
        unmask(series, mask).to_filename(folder / table.bold[index])
        lacks = edge & (np.random.default_rng(index).random(edge.shape) < lacking)
        Mask(brain & ~lacks, mask.affine).save(folder / table["mask"][index])
    table.to_csv(folder / "study.tsv", sep="\t", index=False)
    fits = []
    for name, environment in (("before", release_in(folder.parent, BEFORE)), ("now", {})):
        words = folder / "study.tsv", folder / name, "group", "--fwhm", FWHM, "--nprocs", 1, *options
        measure(HCICA_COMMAND, *words, "--no-report", "--no-stability", "--plugin", "Linear", **environment)
        fits.append(load_analysis(folder / name / "group/fit.npz", mapped=False))
    shutil.rmtree(folder)
    return fits


def agreement(fits: list[Analysis]) -> list[float]:
    """Return the two numbers of networks, and the lowest and the median correlation of their population maps."""
    before, now = (one.fit.population for one in fits)
    r = [abs(np.corrcoef(*pair)[0, 1]) for pair in zip(before, now[match(before, now)], strict=True)]
    return [len(before), len(now), float(min(r)), float(np.median(r))]


def simulated(folder: Path, seed: int) -> tuple[list[float], list[list[dict]]]:
    study = BrainStudy(sized_brain(seed, voxel_size=5.0, n_subjects=24), seed)
    runs = (study.series(index) + 1000 for index in range(len(study.covariates)))
    fits = both_fits(
        folder / f"seed{seed}", study.covariates, runs, study.mask_img, "--formula", "group + score"
    )
    space = fits[0].sample.known_space
    maps = np.concatenate([study.networks, study.population, *study.effects]).astype(np.float32)
    maps = apply_mask(unmask(maps, study.mask_img), space.mask.to_image(np.ones(space.size)))[
        :, np.argsort(space.public_order)
    ]
    networks, *smooth = np.ascontiguousarray(maps).reshape(4, -1, space.size)
    for one in smooth:
        space.smoother(FWHM)(one, np.ones(space.size, bool))
    truth = Truth(smooth[0], np.array(smooth[1:]), networks > 0.5)
    return agreement(fits), [
        measure_maps(one.fit.unmixed * one.voxel_scale, one.fit.weights, one.design, truth) for one in fits
    ]


def main() -> None:
    folder = Path(sys.argv[1]).resolve()
    release_in(folder, BEFORE)
    folder.mkdir(exist_ok=True)
    results = in_parallel(simulated, [(folder, seed) for seed in SEEDS])
    print_table(
        ["Mean over studies", *MEASURES],
        (
            [name, *(float(np.nanmean([rate(maps[side], one) for _, maps in results])) for one in MEASURES)]
            for side, name in enumerate((BEFORE, "this code"))
        ),
    )
    rows = [[seed, *agreed] for seed, (agreed, _) in zip(SEEDS, results, strict=True)]
    header = ["Study", "Networks before", "Now", "Lowest r", "Median r"]
    print_table(header, rows)
    options = "--formula", "age", *sized([], ["--n-components", 3])
    real = folder / "rest40", rest40.people(), rest40.series(), rest40.mask(), *options
    masks = {"rest40, with its one mask": 0, "rest40, with own masks": LACKING}
    print_table(
        header, ([name, *agreement(both_fits(*real, lacking=share))] for name, share in masks.items())
    )


if __name__ == "__main__":
    main()
