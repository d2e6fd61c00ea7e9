"""Small derivatives folders with real networks in them, for what goes wrong in studies as people have them."""

import json

import nibabel as nib
import numpy as np
import pandas as pd

SHAPE = (12, 12, 8)
SPACE = "space-MNI152NLin2009cAsym"
NUMBERS = range(1, 9)
_PLACES = np.moveaxis(np.indices(SHAPE), 0, -1)
NETWORKS = np.array(
    [np.exp(-np.square(_PLACES - centre).sum(axis=-1) / 5) for centre in ((3, 3, 3), (8, 4, 4), (5, 9, 4))]
)


def scan(number, run=0, n_volumes=50):
    rng = np.random.default_rng([number, run])
    signal = np.moveaxis(NETWORKS, 0, -1) @ rng.standard_normal((3, n_volumes))
    return (1000 + 30 * signal + 8 * rng.standard_normal((*SHAPE, n_volumes))).astype(np.float32)


def save(path, data, size=4.0, kind=nib.Nifti1Image):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = kind(data, np.diag([size, size, size, 1]))
    image.header.set_zooms((size, size, size, 2.0)[: data.ndim])
    image.to_filename(path)
    return path


def confounds(number, n_volumes=50):
    names = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z", "white_matter", "csf"]
    table = pd.DataFrame(np.random.default_rng(number).standard_normal((n_volumes, 8)), columns=names)
    return table.assign(framewise_displacement=[np.nan, *[number / 40] * (n_volumes - 1)])


def write_tsv(path, table):
    table.to_csv(path, sep="\t", index=False, na_rep="n/a")
    return path


def write_run(
    folder, number, middle="task-rest", data=None, table=None, ending=f"{SPACE}_desc-preproc", **options
):
    data = scan(number) if data is None else data
    session = [word for word in middle.split("_") if word.startswith("ses-")]
    stem = folder.joinpath(f"sub-{number:02}", *session, "func", f"sub-{number:02}_{middle}")
    path = save(stem.with_name(f"{stem.name}_{ending}_bold.nii"), data, **options)
    table = confounds(number, data.shape[3] if data.ndim == 4 else 1) if table is None else table
    write_tsv(stem.with_name(f"{stem.name}_desc-confounds_timeseries.tsv"), table)
    return path


def people(**columns):
    ids = [f"sub-{number:02}" for number in NUMBERS]
    return pd.DataFrame({"participant_id": ids, "group": ["control", "patient"] * 4, **columns})


def write_folder(folder, middle="task-rest", table=None, **options):
    for number in NUMBERS:
        write_run(folder, number, middle, **options)
    write_tsv(folder / "participants.tsv", people() if table is None else table)
    return folder


def write_table(folder, make=scan, name="s{}.nii", **options):
    files = [save(folder / name.format(f"{number:02}"), make(number), **options).name for number in NUMBERS]
    return write_tsv(folder / "study.tsv", people(bold=files))


def write_json(path, **content):
    path.write_text(json.dumps(content))


def run_names(study):
    return [run.bold.name for subject in study.subjects for run in subject.runs]
