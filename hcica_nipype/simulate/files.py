"""Write a simulated study to disk in the layout of fMRIPrep's derivatives."""

import json
import shutil
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcica_nipype import __version__
from hcica_nipype.errors import InputError
from hcica_nipype.results.naming import network_names
from hcica_nipype.simulate.series import REPETITION_TIME
from hcica_nipype.spaces.volumes.images import write_maps
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.space import VolumeSpace

_NAME = "Study simulated by hcica-nipype"
_SPACE = "space-MNI152NLin2009cAsym"
_BASELINE = 1000  # the mean intensity that is added to the simulated signal


class Study(Protocol):
    """List the attributes and methods that a simulated study needs in order to be written to disk.

    Maps and time series have the mask's voxels in the order of ``nilearn.masking.apply_mask``.
    """

    covariates: pd.DataFrame
    mask_img: Any
    networks: NDArray
    population: NDArray
    effects: NDArray

    def subject_maps(self, subject: int) -> NDArray: ...

    def time_courses(self, subject: int) -> NDArray: ...

    def series(self, subject: int) -> NDArray: ...


def made_up_confounds(rng: np.random.Generator, n_volumes: int) -> pd.DataFrame:
    """Draw a random confounds table with fMRIPrep's column names, and a row for each volume.

    The columns are unrelated to the images, so regressing them out only costs degrees of freedom.
    """
    motion = np.cumsum(rng.standard_normal((n_volumes, 6)) * np.repeat([0.02, 0.0004], 3), axis=0)
    table = pd.DataFrame(motion, columns=[f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"])
    # Power's framewise displacement: rotations are converted to mm on a sphere of radius 50 mm.
    table["framewise_displacement"] = table.diff().abs() @ np.repeat([1, 50], 3)
    for name in ("global_signal", "white_matter", "csf"):
        table[name] = _BASELINE + rng.standard_normal(n_volumes)
    for index in range(6):
        table[f"a_comp_cor_{index:02}"] = rng.standard_normal(n_volumes) / np.sqrt(n_volumes)
    table["cosine00"] = np.sqrt(2 / n_volumes) * np.cos(np.pi * (np.arange(n_volumes) + 0.5) / n_volumes)
    return table


def _clear(folder: Path) -> None:
    """Prepare `folder` for a simulated study, deleting the subjects and true maps of an earlier simulation in it.

    Raise an `InputError` if the folder is neither empty nor a simulated study, so that real data are never deleted.
    """
    description = folder / "dataset_description.json"
    if description.is_file() and _NAME.encode() in description.read_bytes():
        for old in folder.glob("sub-*"):
            shutil.rmtree(old)
        shutil.rmtree(folder / "truth", ignore_errors=True)
    elif folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: is not an empty folder. Give a new one for the simulated study.")
    (folder / "truth").mkdir(parents=True)


def _save_table(path: Path, table: pd.DataFrame) -> None:
    table.to_csv(path, sep="\t", index=False, na_rep="n/a", float_format="%.8g")


def _write_covariates(folder: Path, covariates: pd.DataFrame, runs: list[tuple[str, str]]) -> None:
    """Write the covariates as BIDS tables (participants and sessions), and as the study table ``study.tsv``.

    `runs` holds the relative paths of the image and of the confounds table for each row of `covariates`.
    """
    participants = covariates.drop(columns=["session", "time"], errors="ignore")
    _save_table(folder / "participants.tsv", participants.drop_duplicates())
    if "session" in covariates:
        for subject, rows in covariates.groupby("participant_id"):
            sessions = pd.DataFrame({"session_id": "ses-" + rows["session"], "time": rows["time"]})
            _save_table(folder / f"{subject}/{subject}_sessions.tsv", sessions)
    files = pd.DataFrame(runs, columns=["bold", "confounds"])
    study_table = pd.concat([covariates.iloc[:, :1], files, covariates.iloc[:, 1:]], axis=1)
    _save_table(folder / "study.tsv", study_table)


def write_study(study: Study, folder: Path, seed: int) -> Path:
    """Write a simulated study's runs, masks, confounds and covariates to `folder`, and return the folder.

    The true maps, effects and time courses go into the subfolder ``truth``. `seed` fixes the random confounds.
    """
    _clear(folder)
    mask = Mask.load(study.mask_img)
    # The study has its voxels in nilearn's order, and `write_maps` needs them in the mask's order.
    columns = np.argsort(VolumeSpace(mask).public_order)

    def save(path: Path, maps: NDArray, step: float | None = None) -> None:
        write_maps(path, mask, maps[:, columns], repetition_time=step)

    description = {
        "Name": _NAME,
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "hcica-nipype", "Version": __version__}],
    }
    (folder / "dataset_description.json").write_text(json.dumps(description, indent=2))
    truth = folder / "truth"
    save(truth / "population.nii.gz", study.population)
    save(truth / "networks.nii.gz", study.networks)
    for name, effect in zip(("group", "score", "time", "groupByTime"), study.effects, strict=False):
        save(truth / f"effect-{name}.nii.gz", effect)

    bold_sidecar = {"RepetitionTime": REPETITION_TIME}
    confounds_sidecar = {
        f"a_comp_cor_{n:02}": {"Mask": "combined", "Method": "aCompCor", "Retained": True} for n in range(6)
    }
    runs = []
    for index, row in enumerate(study.covariates.to_dict("records")):
        entities = [row["participant_id"]]
        if "session" in row:
            entities.append(f"ses-{row['session']}")
        subject = "_".join(entities)
        stem = f"{'/'.join(entities)}/func/{subject}_task-rest"
        bold_file = f"{stem}_{_SPACE}_desc-preproc_bold.nii.gz"
        confounds_file = f"{stem}_desc-confounds_timeseries.tsv"
        runs.append((bold_file, confounds_file))

        courses = study.time_courses(index)
        (folder / stem).parent.mkdir(parents=True)
        save(folder / bold_file, study.series(index) + _BASELINE, REPETITION_TIME)
        (folder / f"{stem}_{_SPACE}_desc-preproc_bold.json").write_text(json.dumps(bold_sidecar))
        mask.save(folder / f"{stem}_{_SPACE}_desc-brain_mask.nii.gz")
        confounds = made_up_confounds(np.random.default_rng([seed, 4, index]), len(courses))
        _save_table(folder / confounds_file, confounds)
        (folder / f"{stem}_desc-confounds_timeseries.json").write_text(json.dumps(confounds_sidecar))
        save(truth / f"{subject}_maps.nii.gz", study.subject_maps(index))
        courses_table = pd.DataFrame(courses, columns=network_names(courses.shape[1]))
        _save_table(truth / f"{subject}_timecourses.tsv", courses_table)
    _write_covariates(folder, study.covariates, runs)
    return folder
