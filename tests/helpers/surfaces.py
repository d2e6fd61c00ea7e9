"""Small studies on surfaces and parcels. Their files are written by nibabel and pandas, not by the package."""

import shutil
import subprocess
from functools import cache

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2, gifti
from scipy.spatial import ConvexHull

from hcica_nipype.files import nilearn_file

N_VERTICES = 642
N_SUBJECTS = 10
SIDES = {"L": "left", "R": "right"}
AFFINE = nib.affines.from_matvec(np.diag([-4.0, 4, 4]), [20, -30, -10])
GRID = (11, 8, 6)
PARCELS = [f"area_{letter}{number}" for letter in "abcdefgh" for number in range(15)]


def workbench(*arguments):
    if not shutil.which("wb_command"):
        pytest.skip("Connectome Workbench is not installed")
    done = subprocess.run(["wb_command", *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "WARNING" not in done.stderr, done.stderr
    return done.stdout


@cache
def mesh(side, size=N_VERTICES):
    """The midthickness of fsaverage5, or of its first vertices, which are a coarser sphere's."""
    white, pial, sphere = (
        nib.load(nilearn_file(f"fsaverage5/{kind}_{SIDES[side]}.gii.gz")).agg_data()
        for kind in ("white", "pial", "sphere")
    )
    triangles = ConvexHull(sphere[0][:size]).simplices
    inwards = np.linalg.det(sphere[0][triangles]) < 0
    triangles[inwards] = triangles[inwards, ::-1]
    return (white[0] + pial[0])[:size] / 2, triangles.astype(np.int32)


def save_gifti(path, arrays, side=None, intents=None, **options):
    meta = {"AnatomicalStructurePrimary": f"Cortex{SIDES[side].title()}"} if side else {}
    intents = intents or ["time series"] * len(arrays)
    darrays = [gifti.GiftiDataArray(array, intent) for array, intent in zip(arrays, intents, strict=True)]
    path.parent.mkdir(parents=True, exist_ok=True)
    gifti.GiftiImage(meta=gifti.GiftiMetaData(meta), darrays=darrays, **options).to_filename(path)
    return path


def save_meshes(folder, size=N_VERTICES, name="{}.surf.gii"):
    return [
        save_gifti(folder / name.format(side), mesh(side, size), side, ["pointset", "triangle"])
        for side in "LR"
    ]


def in_cortex(side, size=N_VERTICES):
    vertices = mesh(side, size)[0]
    return np.linalg.norm((vertices - [0, -10, 5]) / [14, 35, 22], axis=1) > 1


def brain_models(size=N_VERTICES, subcortex=True):
    """Both cortices without their medial walls, and two thalami that touch."""
    axis = sum(
        [cifti2.BrainModelAxis.from_mask(in_cortex("R", size), "cortex_right")],
        cifti2.BrainModelAxis.from_mask(in_cortex("L", size), "cortex_left"),
    )
    for name, span in (("thalamus_left", slice(5, 10)), ("thalamus_right", slice(0, 5))) if subcortex else ():
        inside = np.zeros(GRID, bool)
        inside[span, 1:7, 1:5] = True
        axis += cifti2.BrainModelAxis.from_mask(inside, name, AFFINE)
    return axis


def positions(axis):
    places = nib.affines.apply_affine(AFFINE, axis.voxel)
    for name, span, own in axis.iter_structures():
        if "CORTEX" in name:
            places[span] = mesh(name.rpartition("_")[2][0], axis.nvertices[name])[0][own.vertex]
    return places


def save_cifti(path, values, axis, rows=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    cifti2.Cifti2Image(values, (rows or cifti2.SeriesAxis(0, 0.8, len(values)), axis)).to_filename(path)
    return path


def _blob(places, *centre, width=14):
    return np.exp(-np.square(places - centre).sum(axis=1) / (2 * width**2))


def networks(places):
    """Three, of two lobes each; and what patients have more of the first, on the left."""
    maps = [
        _blob(places, -x, y, z) + _blob(places, x, y, z)
        for x, y, z in ((45, -20, 45), (20, -85, 5), (35, 40, 10))
    ]
    return np.array(maps), 0.9 * _blob(places, -50, -10, 35, width=9)


def parcel_networks():
    maps = np.kron(np.eye(3, 8), np.linspace(1, 0.6, 15))
    return maps, 0.8 * (np.arange(len(PARCELS)) < 3)


def series(truth, subject, n_volumes=50, run=0):
    """Odd subjects are patients."""
    maps, effect = truth
    rng = np.random.default_rng([subject, run])
    own = maps + 0.03 * rng.standard_normal(maps.shape)
    own[0] += subject % 2 * effect
    values = rng.standard_normal((n_volumes, 3)) @ own + 0.25 * rng.standard_normal((n_volumes, len(effect)))
    return (1000 + 20 * values).astype(np.float32)


def people(count=N_SUBJECTS):
    return pd.DataFrame(
        {
            "participant_id": [f"sub-{n:02}" for n in range(count)],
            "group": (["control", "patient"] * count)[:count],
        }
    )


def study_table(folder, files):
    people(len(files)).assign(bold=list(map(str, files))).to_csv(folder / "study.tsv", sep="\t", index=False)
    return folder / "study.tsv"
