"""Tiny studies on disk, for what is checked before any heavy work."""

import zlib

import nibabel as nib
import numpy as np
import pytest

from hcica_nipype import Cleaning, Questions, Selection
from hcica_nipype.errors import InputError
from hcica_nipype.study import study
from hcica_nipype.study.sources.bids import find_in_folder

LABELS = ["01", "02", "03", "04", "05", "06"]
SPACE = "space-MNI152NLin2009cAsym"


def write_image(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    data = np.zeros((8, 8, 8, 40), np.float32)
    data[1:7, 1:7, 1:7] = np.random.default_rng(zlib.crc32(bytes(path))).normal(1000, 10, (6, 6, 6, 40))
    image = nib.Nifti1Image(data, np.diag([3.0, 3.0, 3.0, 1.0]))
    image.header.set_xyzt_units("mm", "sec")
    image.header.set_zooms((3, 3, 3, 2))
    image.to_filename(path)


def write_table(path, header, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    separator = "," if path.suffix == ".csv" else "\t"
    path.write_text("".join(separator.join(map(str, row)) + "\n" for row in [header.split(), *rows]), "utf-8")
    return path


def study_table(folder, header, rows, name="study.tsv"):
    """Also writes each image that the rows name."""
    for cell in (cell for row in rows for cell in row if str(cell).endswith(".nii")):
        write_image(folder / cell)
    return write_table(folder / name, header, rows)


def fmriprep(folder, labels=LABELS, sessions=("",)):
    names = "trans_x trans_y trans_z rot_x rot_y rot_z white_matter csf"
    for label in labels:
        for session in sessions:
            parts = [f"sub-{label}", *([f"ses-{session}"] if session else [])]
            stem = folder.joinpath(*parts, "func", "_".join([*parts, "task-rest"]))
            write_image(stem.with_name(f"{stem.name}_{SPACE}_desc-preproc_bold.nii"))
            confounds = np.random.default_rng(0).normal(size=(40, 8))
            write_table(stem.with_name(f"{stem.name}_desc-confounds_timeseries.tsv"), names, confounds)
    return folder


def load_study(
    source, formula, *, n_components=None, denoise=None, contrasts=None, subgroups=None, **selection
):
    questions = Questions(contrasts=contrasts or {}, subgroups=subgroups or {})
    return study.load_study(
        source, formula, Selection(**selection), Cleaning(denoise=denoise), n_components, questions
    )


def find_runs(folder, **selection):
    return find_in_folder(folder, Selection(**selection))


def problems(*args, **options):
    with pytest.raises(InputError) as caught:
        load_study(*args, **options)
    return caught.value.problems


def noticed(loaded, words):
    return any(words in notice for notice in loaded.notices)
