"""Time and memory for runs of the Human Connectome Project's size, beside volumes with as many voxels.

python benchmarks/grayordinates.py FOLDER [SUBJECTS VOLUMES]

It needs the public data, the surfaces extra, and 18 GB in FOLDER. Both kinds of file are uncompressed float32, and the
voxels fill their box, which is the best case for volumes.
"""

import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import HCICA_COMMAND, measure, print_table, public_data, sized
from nibabel import cifti2
from surface_study import SurfaceStudy

from hcica_nipype.simulate import BrainScenario
from hcica_nipype.spaces.kinds import load_space
from hcica_nipype.spaces.volumes.images import write_maps
from hcica_nipype.spaces.volumes.mask import Mask

STANDARD = public_data() / "cifti/ones.dscalar.nii"
BOX = (45, 45, 46)
N_NETWORKS = sized(20, 2)
COMMANDS = (("no smoothing, no report", ["--no-report"]), ("6 mm, with the report", ["--fwhm", 6]))


def write_studies(folder: Path, n_subjects: int, n_volumes: int) -> None:
    """The voxels hold the grayordinates' very values. The noise is white, which is quick to draw."""
    space = load_space(STANDARD)
    study = SurfaceStudy(
        BrainScenario(n_subjects=n_subjects, n_networks=N_NETWORKS, n_volumes=n_volumes), 0, space
    )
    axes = cifti2.SeriesAxis(0, 0.72, n_volumes), nib.load(STANDARD).header.get_axis(1)
    mask = Mask(np.arange(np.prod(BOX)).reshape(BOX, order="F") < space.size, np.diag([2.0, 2, 2, 1]))
    folder.mkdir(parents=True, exist_ok=True)
    mask.save(folder / "mask.nii")
    for index, label in enumerate(study.covariates.participant_id):
        series = np.random.default_rng(index).standard_normal((n_volumes, space.size), np.float32)
        series += (
            study.time_courses(index).astype(np.float32) @ study.subject_maps(index).astype(np.float32) + 1000
        )
        cifti2.Cifti2Image(series, axes).to_filename(folder / f"{label}.dtseries.nii")
        write_maps(folder / f"{label}.nii", mask, series, repetition_time=0.72)
    for kind, extension in (("grayordinates", ".dtseries.nii"), ("voxels", ".nii")):
        table = study.covariates.assign(bold=study.covariates.participant_id + extension)
        table.to_csv(folder / f"{kind}.tsv", sep="\t", index=False)


def rows(folder: Path) -> list[list[object]]:
    results = []
    for title, options in COMMANDS[: sized(None, 1)]:
        measured = []
        for kind, mask in (("grayordinates", []), ("voxels", ["--mask", folder / "mask.nii"])):
            for old in (folder / kind, folder / f"{kind}_work"):
                shutil.rmtree(old, ignore_errors=True)
            words = [
                folder / f"{kind}.tsv",
                folder / kind,
                "group",
                "--formula",
                "group + score",
                *mask,
                *options,
            ]
            measured.append(measure(HCICA_COMMAND, *words, "--n-components", N_NETWORKS))
            print(measured[-1].text, file=sys.stderr)
        ours, theirs = measured
        sizes = (round(one.largest_mb) for one in measured)
        results.append(
            [title, round(ours.seconds), round(theirs.seconds), ours.seconds / theirs.seconds, *sizes]
        )
    return results


if __name__ == "__main__":
    root = Path(sys.argv[1]).absolute()
    if not (root / "voxels.tsv").exists():
        write_studies(root, *(map(int, sys.argv[2:]) if sys.argv[2:] else sized((20, 1200), (6, 20))))
    print_table(
        ["Command", "Grayordinates, s", "Voxels, s", "Ratio", "Largest process, MB", "With voxels"],
        rows(root),
    )
