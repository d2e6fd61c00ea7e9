"""Save a study's claims to claims.npz, which holds nothing about any person, and load them again."""

from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from hcica_nipype import __version__
from hcica_nipype.errors import InputError
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.archive import check_format, read_archive, write_archive
from hcica_nipype.outputs.stored_recipe import recipe_from_parts, recipe_to_parts
from hcica_nipype.results.claims import Claim, Claims
from hcica_nipype.results.fitted import SHARED_ARRAYS, networks_alone
from hcica_nipype.settings import FitSettings
from hcica_nipype.spaces.kinds import space_from_arrays

FORMAT_VERSION = 1
"""The version of the claims.npz format. Raise it whenever the content changes, and keep older versions readable."""

_KIND = "set of hc-ICA claims"


def claims_file_in(source: str | Path) -> Path:
    """Return the file of claims that `source` is, or that it holds as an output folder."""
    path = Path(source).absolute()
    file = path / derivatives.CLAIMS if path.is_dir() else path
    if not file.is_file() and (path / derivatives.FIT).is_file():
        raise InputError(
            f"{path}: has no {derivatives.CLAIMS}, as an earlier version wrote it. Make one with: hcica {path} "
            "NEW_FOLDER group, and the first analysis's options for contrasts and tests."
        )
    return file


def save_claims(path: str | Path, claims: Claims) -> None:
    """Write the claims, with their networks and their recipe."""
    networks = claims.networks
    recipe, arrays = recipe_to_parts(networks.recipe)
    header = {
        "format_version": FORMAT_VERSION,
        "written_by": f"hcica-nipype {__version__}",
        "settings": asdict(networks.fit.settings),
        "recipe": recipe,
        "n_subjects": claims.n_subjects,
        "tested": claims.tested,
        "columns": claims.columns,
        "claims": [
            asdict(replace(claim, weights={})) | {"weights": list(claim.weights)} for claim in claims.claims
        ],
    }
    arrays |= {name: getattr(networks.fit, name) for name in SHARED_ARRAYS}
    arrays |= networks.sample.known_space.to_arrays() | {"claim_voxels": claims.voxels.astype(np.int32)}
    if networks.voxel_scale is not None:
        arrays["voxel_scale"] = networks.voxel_scale
    for number, claim in enumerate(claims.claims):
        arrays |= {f"weights_{number}_{name}_{place}": own for (name, place), own in claim.weights.items()}
    write_archive(path, _KIND, header, arrays)


def load_claims(path: str | Path) -> Claims:
    """Read the claims from a claims.npz file."""
    header, arrays = read_archive(path, _KIND)
    check_format(path, header, FORMAT_VERSION)
    claims = []
    for number, stored in enumerate(header["claims"]):
        weights = {
            (name, place): arrays[f"weights_{number}_{name}_{place}"] for name, place in stored["weights"]
        }
        claims.append(Claim(**stored | {"weights": weights}))
    networks = networks_alone(
        FitSettings(**header["settings"]),
        arrays,
        space_from_arrays(arrays),
        recipe_from_parts(header["recipe"], arrays),
        arrays.get("voxel_scale"),
    )
    return Claims(
        claims, networks, header["n_subjects"], header["tested"], arrays["claim_voxels"], header["columns"]
    )
