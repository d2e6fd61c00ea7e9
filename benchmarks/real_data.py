"""The command on public data: the default-mode network in six resting scans, and the task in Haxby's slice.

python benchmarks/real_data.py

The data are rest6/, haxby/ and maps/ in the folder HCICA_DATA.
"""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from harness import HCICA_COMMAND, measure, print_table, public_data, sized
from nilearn import image, masking
from nilearn.glm.first_level import compute_regressor

MODELS = sized(("sparse", "published", "dual-regression"), ["sparse"])


def analyse(images: list[Path], mask: Path, folder: Path, *options: str) -> Path:
    table = pd.DataFrame({"participant_id": [f"{n + 1:02}" for n in range(len(images))], "bold": images})
    table.to_csv(folder / "study.tsv", sep="\t", index=False)
    command = [HCICA_COMMAND, folder / "study.tsv", folder / "out", "group"]
    measure(*command, "--formula", "1", "--mask", mask, "--no-report", *options)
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
    images = sorted((data / "haxby").glob("run*_bold_1slice.nii.gz"))[: sized(None, 4)]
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


def row(model: str, rest_folder: Path, task_folder: Path) -> list[str]:
    matches = rest(public_data(), rest_folder, "--model", model)
    runs = task(public_data(), task_folder, "--model", model)
    blocks = [f"{column.mean():.2f} ± {column.std(ddof=1):.2f}" for column in runs.T]
    return [model, f"{matches[3]:.2f}", f"{matches.mean():.2f}", *blocks]


def main() -> None:
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        print_table(
            [
                "Model",
                "rest6: default mode",
                "rest6: mean of the ten",
                "Haxby: blocks",
                "Haxby: blocks with HRF",
            ],
            (row(model, Path(first), Path(second)) for model in MODELS),
        )


if __name__ == "__main__":
    main()
