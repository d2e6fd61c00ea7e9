"""A few people with three networks in 300 voxels, as arrays, images or an fMRIPrep-like study."""

import nibabel as nib
import numpy as np
import pandas as pd

GRID = np.diag([4.0, 4.0, 4.0, 1.0])
SHAPE = (10, 6, 5)
MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
N_VOLUMES = 60


def blob(centre, width=9):
    return np.exp(-0.5 * ((np.arange(300) - centre) / width) ** 2)


NETWORKS = np.stack([blob(50), blob(140), blob(240)])


def people(count=12):
    return pd.DataFrame(
        {
            "participant_id": [f"sub-{number:02}" for number in range(1, count + 1)],
            "group": np.resize(["control", "patient"], count),
            "age": 20 + (np.arange(count) * 17) % 41,
            "scanner": np.repeat(["north", "south"], count // 2),
        }
    )


def motion(person, seed=0):
    return pd.DataFrame(np.random.default_rng([seed, person, 1]).normal(size=(N_VOLUMES, 6)), columns=MOTION)


def series(person, seed=0, *, artefact=0.0):
    """(volumes, voxels). Every second person has a further lobe, and `artefact` scales a signal that follows motion."""
    rng = np.random.default_rng([seed, person])
    maps = NETWORKS + rng.normal(0, 0.1, NETWORKS.shape)
    maps[0] += person % 2 * blob(80, 3)
    signal = 30 * rng.normal(size=(N_VOLUMES, 3)) @ maps
    signal += artefact * np.outer(motion(person, seed).trans_x, blob(100, 40))
    return (1000 + signal + rng.normal(0, 10, signal.shape)).astype(np.float32)


def image(values):
    """Of a run (volumes, voxels), or of maps (n, voxels)."""
    return nib.Nifti1Image(np.transpose(values).reshape(*SHAPE, -1).astype(np.float32), GRID)


def mask():
    return nib.Nifti1Image(np.ones(SHAPE, np.uint8), GRID)


def write_study(folder, table, seed=0, *, space="MNI152NLin6Asym", parcels=False, artefact=0.0):
    """Write a run and its confounds for each row, with fMRIPrep's names, and a study table. Returns that table."""
    files = []
    for row, person in enumerate(table.itertuples()):
        session = f"_ses-{person.session}" if "session" in table else ""
        stem = folder / f"{person.participant_id}{session}_task-rest"
        values = series(row, seed, artefact=artefact)
        bold = f"{stem}_space-{space}_desc-preproc_bold.{'npy' if parcels else 'nii'}"
        np.save(bold, values) if parcels else image(values).to_filename(bold)
        confounds = motion(row, seed).assign(cosine00=np.cos(np.linspace(0, np.pi, N_VOLUMES)))
        confounds.to_csv(f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)
        files.append((bold, f"{stem}_desc-confounds_timeseries.tsv"))
    listed = table.assign(bold=[bold for bold, _ in files], confounds=[path for _, path in files])
    listed.to_csv(folder / "study.tsv", sep="\t", index=False)
    return listed


def write_atlas(folder):
    """An atlas with a named label for each network."""
    labels = ((NETWORKS > 0.2) * np.array([[1], [2], [3]])).sum(axis=0)
    nib.Nifti1Image(labels.reshape(SHAPE).astype(np.int16), GRID).to_filename(folder / "atlas.nii")
    (folder / "atlas.tsv").write_text("index\tname\n1\tfront\n2\tmiddle\n3\tback\n")
    return folder / "atlas.nii"
