"""The command on public data: the default-mode network in six resting scans, and the task in Haxby's slice.

python benchmarks/real_data.py [DATA_FOLDER]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn import image, masking
from nilearn.glm.first_level import compute_regressor

MODELS = ("sparse", "published", "dual-regression")


def analyse(images: list[Path], mask: Path, folder: Path, *options: str) -> Path:
    table = pd.DataFrame({"participant_id": [f"{n + 1:02}" for n in range(len(images))], "bold": images})
    table.to_csv(folder / "study.tsv", sep="\t", index=False)
    command = [Path(sys.executable).with_name("hcica"), folder / "study.tsv", folder / "out", "group"]
    subprocess.run(
        [*command, "--formula", "1", "--mask", mask, "--no-report", *options], check=True, capture_output=True
    )
    return folder / "out"


def rest(data: Path, folder: Path, *options: str) -> np.ndarray:
    """For each of Smith's ten networks, its best correlation with a population map."""
    images = sorted((data / "rest6").glob("sub-*.nii"))
    out = analyse(images, data / "rest6/mask.nii.gz", folder, "--n-components", "12", *options)
    mask = nib.load(out / "group/desc-brain_mask.nii.gz")
    known = masking.apply_mask(image.resample_to_img(data / "maps/smith09_rsn10.nii.gz", mask), mask)
    ours = masking.apply_mask(out / "group/desc-population_components.nii.gz", mask)
    return np.corrcoef(known, ours)[:10, 10:].max(axis=1)


def task(data: Path, folder: Path, *options: str) -> np.ndarray:
    """For each run, the best network's correlation with the blocks, as they are and convolved with the HRF."""
    images = sorted((data / "haxby").glob("run*_bold_1slice.nii.gz"))
    out = analyse(images, data / "haxby/mask_1slice.nii.gz", folder, "--n-components", "8", *options)
    correlations = []
    for number, mixing in enumerate(sorted(out.glob("sub-*/func/*_mixing.tsv")), 1):
        courses = pd.read_csv(mixing, sep="\t").to_numpy()
        events = pd.read_csv(data / f"haxby/run{number:02}_bold_events.tsv", sep="\t")
        times = 2.5 * np.arange(len(courses))
        blocks = [events.onset, events.duration, np.ones(len(events))]
        expected = [compute_regressor(np.array(blocks), hrf, times)[0][:, 0] for hrf in (None, "spm")]
        correlations.append(np.corrcoef(expected, courses.T)[:2, 2:])
    return np.array(correlations)[:, :, np.abs(np.mean(correlations, axis=0)[0]).argmax()]


def main() -> None:
    data = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parents[2] / "shared/data").resolve()
    print("| Model | rest6: default mode | rest6: mean of the ten | Haxby: blocks | Haxby: blocks with HRF |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        for model in MODELS:
            matches = rest(data, Path(first), "--model", model)
            runs = task(data, Path(second), "--model", model)
            cells = [
                f"{mean:.2f} ± {sd:.2f}"
                for mean, sd in zip(runs.mean(axis=0), runs.std(axis=0, ddof=1), strict=True)
            ]
            print(f"| {model} | {matches[3]:.2f} | {matches.mean():.2f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
