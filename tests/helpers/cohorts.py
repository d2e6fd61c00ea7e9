"""Small designs of visits and families, and data with their dependence."""

import numpy as np
import pandas as pd

from hcica_nipype.design.coding import build_design


def cohort(n_subjects=15, n_visits=3, missed=0.2, seed=0):
    """A row a visit. Families have one to three members, and the age changes."""
    rng = np.random.default_rng(seed)
    family = np.repeat(np.arange(n_subjects), np.resize([2, 1, 3, 1], n_subjects))[:n_subjects]
    came = rng.random((n_subjects, n_visits)) >= missed
    came[~came.any(axis=1), 0] = True
    subject, visit = np.nonzero(came)
    return pd.DataFrame(
        {
            "participant_id": [f"{one + 1:02}" for one in subject],
            "session": [str(one + 1) for one in visit],
            "group": np.where(subject % 2, "patient", "control"),
            "age": (rng.uniform(20, 60, n_subjects)[subject] + visit * rng.uniform(0.5, 2, len(visit))).round(
                2
            ),
            "family_id": [f"f{one}" for one in family[subject]],
        }
    )


def design_of(table, formula, adjust_for=None):
    labels = table["participant_id"] + "_ses-" + table["session"]
    return build_design(table, formula, list(labels), adjust_for, has_visits=True)


def dependent_maps(table, n_voxels, seed=0, subject=1.0, family=0.0, own=1.0):
    """(visits, voxels) Gaussian, with these deviations."""
    rng = np.random.default_rng(seed)
    maps = np.reshape(own, (-1, 1)) * rng.standard_normal((len(table), n_voxels))
    for column, size in (("participant_id", subject), ("family_id", family)):
        codes = pd.factorize(table[column])[0]
        maps += size * rng.standard_normal((len(table), n_voxels))[codes]
    return maps


def dense_covariance(design, covariance):
    matrix = np.diag(1 / covariance.weights)
    for group, shared in zip(design.groups, covariance.shared, strict=True):
        matrix += (group[:, None] == group) * shared
    return matrix
