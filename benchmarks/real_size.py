"""The default command on runs as fMRIPrep writes them: 2 mm, 300 volumes, and not zero outside the brain. Linux only.

python benchmarks/real_size.py FOLDER [speed] [growth]

FOLDER keeps the simulated study, of 14 GB.
"""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from harness import HCICA_COMMAND, Measured, in_parallel, measure, print_table, sized, threads, timed
from isal import igzip

from hcica_nipype.interfaces import Reduce
from hcica_nipype.simulate import BrainScenario, BrainStudy
from hcica_nipype.simulate.files import made_up_confounds
from hcica_nipype.spaces.volumes import nifti
from hcica_nipype.spaces.volumes.mask import Mask

SCENARIO = sized(
    BrainScenario(n_subjects=12, n_networks=20, n_volumes=300, voxel_size=2.0),
    BrainScenario(n_subjects=7, n_networks=2, n_volumes=50, voxel_size=12.0),
)
FIELD_OF_VIEW_MM = (194, 230, 194)
SPACE = "space-MNI152NLin2009cAsym_res-2"
_BACKGROUND_VOLUMES = 7  # noise for outside the brain, which is used in turn


def stem_of(label: str) -> str:
    return f"{label}/func/{label}_task-rest"


def brain_mask(study: BrainStudy) -> Mask:
    """Return the study's mask on fMRIPrep's grid, of which the brain fills a fifth."""
    brain = np.asarray(study.mask_img.dataobj) > 0
    margins = np.ceil(np.divide(FIELD_OF_VIEW_MM, SCENARIO.voxel_size)).astype(int) - brain.shape
    affine = study.mask_img.affine.copy()
    affine[:3, 3] -= margins // 2 * SCENARIO.voxel_size
    return Mask(np.pad(brain, np.column_stack([margins // 2, margins - margins // 2])), affine)


def write_subject(folder: Path, index: int) -> None:
    """Write one run with its confounds, and a mask that lacks a few voxels of everyone else's."""
    study = BrainStudy(SCENARIO)
    stem = folder / stem_of(study.covariates.participant_id[index])
    if Path(f"{stem}_desc-confounds_timeseries.tsv").exists():
        return
    stem.parent.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(index)
    mask = brain_mask(study)
    brain = mask.voxels
    Mask(brain & (rng.random(brain.shape) > 1e-3), mask.grid.affine).save(
        f"{stem}_{SPACE}_desc-brain_mask.nii.gz"
    )
    inside = np.ravel_multi_index(np.nonzero(brain), brain.shape, order="F")
    backgrounds = 30 + 10 * rng.standard_normal((_BACKGROUND_VOLUMES, brain.size), np.float32)

    def volumes():
        for number, values in enumerate(study.series(index)):
            volume = backgrounds[number % _BACKGROUND_VOLUMES]
            volume[inside] = 1000 + 10 * values
            yield volume

    header = nifti.new_header((*brain.shape, SCENARIO.n_volumes), backgrounds.dtype, mask.grid.affine, 4)
    header.set_zooms((*header.get_zooms()[:3], 2.0))
    nifti.write_nifti(f"{stem}_{SPACE}_desc-preproc_bold.nii.gz", header, volumes())
    confounds = made_up_confounds(rng, SCENARIO.n_volumes)
    confounds.to_csv(f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False, na_rep="n/a")


def real_size_study(folder: Path) -> Path:
    """Write the study as an fMRIPrep folder, unless it is there. It gets a study table and a mask for the peer."""
    in_parallel(write_subject, [(folder, index) for index in range(SCENARIO.n_subjects)])
    study = BrainStudy(SCENARIO)
    table = study.covariates
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)
    stems = table.participant_id.map(stem_of)
    table.assign(
        bold=stems + f"_{SPACE}_desc-preproc_bold.nii.gz", confounds=stems + "_desc-confounds_timeseries.tsv"
    ).to_csv(folder / "study.tsv", sep="\t", index=False)
    brain_mask(study).save(folder / "mask.nii.gz")
    return folder


def forget_runs(study: Path) -> None:
    """Take the runs out of the system's cache, so that each program has to read them from the disk."""
    for path in study.glob("sub-*/func/*_bold.nii.gz"):
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def ours(study: Path, *options: str, cold: bool = False, **environment: str) -> Measured:
    for name in ("out", "out_work") if cold else ():
        shutil.rmtree(study.with_name(name), ignore_errors=True)
    forget_runs(study)
    words = study, study.with_name("out"), "group", "--formula", "group + score", "--nprocs", 2
    return measure(
        HCICA_COMMAND, *words, *options, *sized([], ["--no-report", "--no-stability"]), **environment
    )


def one_run(study: Path) -> None:
    """Time one run's reduction on one core, beside its floor: decompressing it, and forming its Gram matrix."""
    row = pd.read_csv(study / "study.tsv", sep="\t").iloc[0]
    bold = study / row.bold
    mask = str(bold).replace("preproc_bold", "brain_mask")
    series = np.ones((SCENARIO.n_volumes, Mask.load(mask).n_voxels), np.float32)
    seconds = []
    for _ in range(sized(3, 1)):
        bold.read_bytes()  # both then find it in the system's cache
        with threads(1), timed() as floor, igzip.open(bold) as file:
            while file.read(2**19):
                pass
            series @ series.T
        shutil.rmtree(study.with_name("one"), ignore_errors=True)
        stage = Reduce(
            bold_files=[bold],
            confounds_files=[study / row.confounds],
            run_masks=[mask],
            denoise="motion+wmcsf",
            fwhm=6.0,
            trim_dimensions=True,
        )
        with timed() as reducing:
            stage.run(output_dir=str(study.with_name("one")))
        seconds.append([floor.seconds, reducing.seconds, reducing.seconds / floor.seconds])
    print_table(["Floor, s", "One run's reduction, s", "Ratio"], [np.median(seconds, axis=0).tolist()])


def speed(study: Path) -> None:
    one_run(study)
    run = ours(study, cold=True)
    print(run.text)
    peer = (
        Path(__file__).with_name("canica.py"),
        study / "study.tsv",
        study / "mask.nii.gz",
        study.with_name("canica"),
    )
    forget_runs(study)
    theirs = measure(
        sys.executable, *peer, "--clean", "--networks", SCENARIO.n_networks, "--jobs", sized(2, 1)
    )
    rows = [
        [name, one.seconds, theirs.seconds / one.seconds, round(one.largest_mb)]
        for name, one in (("CanICA and dual regression", theirs), ("hcica", run))
    ]
    print_table(["", "Seconds", "Times as fast", "Largest process, MB"], rows)


def growth(study: Path) -> None:
    """Count the subjects who are reduced again as a study changes. Only a reduction reads a run's images."""
    *_, one, last = (path.name for path in sorted(study.glob("sub-*")))
    moved = study.with_name("moved")
    steps = {
        "All but one": (study, "--exclude", last),
        "That one is added, with its own mask": (study,),
        "Another is excluded": (study, "--exclude", one),
        "The input is moved": (moved,),
    }

    def stamps() -> set[tuple[str, int]]:
        return {
            (path.name, path.stat().st_mtime_ns)
            for path in study.with_name("out_work").rglob("*reduced_bold.npz")
        }

    shutil.rmtree(study.with_name("out_work"), ignore_errors=True)
    rows = []
    for name, (source, *options) in steps.items():
        before = stamps()
        study.rename(source)
        try:
            run = ours(source, *options, "--no-report")
        finally:
            source.rename(study)
        rows.append([name, len(stamps() - before), run.seconds])
    print_table(["Change", "Subjects read", "Seconds"], rows)


if __name__ == "__main__":
    written = real_size_study(Path(sys.argv[1]).resolve() / "fmriprep")
    parts = {"speed": speed, "growth": growth}
    for part in sys.argv[2:] or parts:
        parts[part](written)
