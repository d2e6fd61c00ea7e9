"""Write a simulated study as fMRIPrep would have."""

import json
import shutil
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcica_nipype import __version__
from hcica_nipype.errors import InputError
from hcica_nipype.outputs.derivatives import network_names
from hcica_nipype.spaces.volumes.images import write_maps
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.space import VolumeSpace

_NAME = "Study simulated by hcica-nipype"
_SPACE = "space-MNI152NLin2009cAsym"
_BASELINE = 1000


class Study(Protocol):
    """What is written of a simulated study. Maps and series have the mask's voxels in nilearn's order."""

    covariates: pd.DataFrame
    mask_img: Any
    networks: NDArray
    population: NDArray
    effects: NDArray

    def subject_maps(self, subject: int) -> NDArray: ...

    def time_courses(self, subject: int) -> NDArray: ...

    def series(self, subject: int) -> NDArray: ...


def made_up_confounds(rng: np.random.Generator, n_volumes: int) -> pd.DataFrame:
    """Plausible columns, unrelated to the images: regressing them out costs only degrees of freedom."""
    motion = np.cumsum(rng.standard_normal((n_volumes, 6)) * np.repeat([0.02, 0.0004], 3), axis=0)
    table = pd.DataFrame(motion, columns=[f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"])
    table["framewise_displacement"] = table.diff().abs() @ np.repeat([1, 50], 3)
    for name in ("global_signal", "white_matter", "csf"):
        table[name] = _BASELINE + rng.standard_normal(n_volumes)
    for index in range(6):
        table[f"a_comp_cor_{index:02}"] = rng.standard_normal(n_volumes) / np.sqrt(n_volumes)
    table["cosine00"] = np.sqrt(2 / n_volumes) * np.cos(np.pi * (np.arange(n_volumes) + 0.5) / n_volumes)
    return table


def _clear(folder: Path) -> None:
    """Make room, but never in a folder that holds anything else."""
    description = folder / "dataset_description.json"
    if description.is_file() and _NAME.encode() in description.read_bytes():
        for old in folder.glob("sub-*"):
            shutil.rmtree(old)
        shutil.rmtree(folder / "truth", ignore_errors=True)
    elif folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: is not an empty folder. Give a new one for the simulated study.")
    (folder / "truth").mkdir(parents=True)


def write_study(study: Study, folder: Path, repetition_time: float, seed: int) -> Path:
    _clear(folder)
    mask = Mask.load(study.mask_img)
    columns = np.argsort(VolumeSpace(mask).public_order)

    def save(path: Path, maps: NDArray, step: float | None = None) -> None:
        write_maps(path, mask, maps[:, columns], repetition_time=step)

    def save_table(path: Path, table: pd.DataFrame) -> None:
        table.to_csv(path, sep="\t", index=False, na_rep="n/a", float_format="%.8g")

    generator = [{"Name": "hcica-nipype", "Version": __version__}]
    description = {
        "Name": _NAME,
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": generator,
    }
    (folder / "dataset_description.json").write_text(json.dumps(description, indent=2))
    truth = folder / "truth"
    runs = []
    save(truth / "population.nii.gz", study.population)
    save(truth / "networks.nii.gz", study.networks)
    for name, effect in zip(("group", "score", "time", "groupByTime"), study.effects, strict=False):
        save(truth / f"effect-{name}.nii.gz", effect)
    covariates = study.covariates
    for index, row in enumerate(covariates.to_dict("records")):
        parts = [row["participant_id"], *([f"ses-{row['session']}"] if "session" in row else [])]
        subject = "_".join(parts)
        stem = f"{'/'.join(parts)}/func/{subject}_task-rest"
        courses = study.time_courses(index)
        runs.append((f"{stem}_{_SPACE}_desc-preproc_bold.nii.gz", f"{stem}_desc-confounds_timeseries.tsv"))
        (folder / stem).parent.mkdir(parents=True)
        save(folder / runs[-1][0], study.series(index) + _BASELINE, repetition_time)
        (folder / f"{stem}_{_SPACE}_desc-preproc_bold.json").write_text(
            json.dumps({"RepetitionTime": repetition_time})
        )
        mask.save(folder / f"{stem}_{_SPACE}_desc-brain_mask.nii.gz")
        save_table(
            folder / runs[-1][1], made_up_confounds(np.random.default_rng([seed, 4, index]), len(courses))
        )
        components = {
            f"a_comp_cor_{n:02}": {"Mask": "combined", "Method": "aCompCor", "Retained": True}
            for n in range(6)
        }
        (folder / f"{stem}_desc-confounds_timeseries.json").write_text(json.dumps(components))
        save(truth / f"{subject}_maps.nii.gz", study.subject_maps(index))
        save_table(
            truth / f"{subject}_timecourses.tsv",
            pd.DataFrame(courses, columns=network_names(courses.shape[1])),
        )
    of_subjects = covariates.drop(columns=["session", "time"], errors="ignore")
    save_table(folder / "participants.tsv", of_subjects.drop_duplicates())
    for subject, rows in covariates.groupby("participant_id") if "session" in covariates else ():
        sessions = pd.DataFrame({"session_id": "ses-" + rows["session"], "time": rows["time"]})
        save_table(folder / f"{subject}/{subject}_sessions.tsv", sessions)
    files = pd.DataFrame(runs, columns=["bold", "confounds"])
    save_table(
        folder / "study.tsv",
        pd.concat([study.covariates.iloc[:, :1], files, study.covariates.iloc[:, 1:]], axis=1),
    )
    return folder
