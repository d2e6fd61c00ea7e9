"""Save a fitted model to fit.npz, with everything that later tests need, and load it again.

These are its arrays, for N subjects or visits, q networks, p design columns and V voxels:

- `population`, `activation`; `effects`: (q, V); (p, q, V).
- `responses`; `weights`: (q, N, V), the subjects' unmixed maps; (q, N).
- `time_courses`: (all subjects' kept volumes, q).
- `mixture_weights`, `mixture_means`, `mixture_variances`: (q, Gaussians), with the background first.
- `own_share`, `subject_variance`, `variance_explained`: (q,).
- `log_likelihood`, `change`; `evidence`: (iterations,); (N, numbers of networks tried).
- `blind_networks`, `blind_effects`, `blind_weights`: the refitted networks of the sparse model, with their effects
  and weights before the refit.
- `blind_maps`, `blind_voxels`, `blind_voxel_weights`: the subjects' maps before the refit, in up to 5,000 weighted
  voxels (since format 4).
- `blind_doubtful`: design columns that may have been detected by chance. In format 1, all are assumed to be.
- `blind_certain`: design columns with a clear effect on shape (since format 4).
- `unbiased_courses`: the unbiased time courses (since format 4).
- `guard_courses`: the time courses of the expected maps, if any network was refitted (since format 5).
- `fine_covariances`, `fine_networks`: (N, m, m), the fine covariances; (q, m), the population maps in their
  components (since format 5).
- `scan_*`: each scan's unshrunk maps (N, q, V) as float16, their noise, and its strengths and connectivity, for
  single people (since format 6).
- `group_maps`: (q, V), the maps of dual regression's first step (since format 4).
- `voxel_scale`: (V,), the noise map (since format 2).
- `shared_variances`: (q, groupings, N), for visits and families (since format 3).
- `stability_*`: (q,), the columns of `stability.tsv`.
- `region_numbers`: (V,), each voxel's region in the atlas of `--regions`, or −1 (since format 5).
- `kept_columns`, `kept_inputs`: which of the voxels that were read were analysed; the same in the order of the
  estimator's arrays (since format 5).
- `mask`, `affine`, `sform_code`: the grid of volumes. Voxels are in the orientation closest to RAS, with x varying
  fastest.
- `axis_mask`: which grayordinates or parcels were analysed.
- `structures`, `structure_sizes`, `mesh_sizes`, `indices`, `affine`, `grid_shape`, `is_gifti`: the grayordinates,
  with a vertex or voxel in each row of `indices`.
- `vertices_*`, `triangles_*`: the meshes.
- `parcels`, `parcel_flags`, `parcel_cifti`: the parcels' names, their files' layout, and any CIFTI XML.
- `atlas_*`: the atlas's space, with each voxel's parcel in `atlas_owners`.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from numpy.typing import NDArray

from hcica_nipype import __version__
from hcica_nipype.design.design import Design
from hcica_nipype.model.fine_covariance import FineCovariance
from hcica_nipype.model.individual.scans import ScanMaps
from hcica_nipype.model.layout.chunks import release
from hcica_nipype.model.mixture import Mixture
from hcica_nipype.model.result import FirstStage, Fit
from hcica_nipype.outputs.archive import Streamed, check_format, read_archive, write_archive
from hcica_nipype.outputs.stored_recipe import earlier_recipe, recipe_from_parts, recipe_to_parts
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.recipe import Origin, named_in
from hcica_nipype.results.sample import Sample, SubjectRecord
from hcica_nipype.results.tables import PlainTable, RobustnessRow
from hcica_nipype.settings import FitSettings, Selection, StartSettings
from hcica_nipype.spaces.kinds import is_of_parcels, space_from_arrays

FORMAT_VERSION = 6
"""The version of the fit.npz format. Raise it whenever the content changes, and keep older versions readable."""

# The stored names are fixed: "responses" holds `Fit.unmixed`, and "blind_*" holds `Fit.first_stage`.
_KIND = "hc-ICA fit"
_PROGRAM = f"hcica-nipype {__version__}"
_ARRAYS = (
    "population",
    "activation",
    "effects",
    "weights",
    "own_share",
    "subject_variance",
    "log_likelihood",
    "change",
)
_LARGE = ("responses", "scan_maps", "scan_profiles")
_COURSES = ("time_courses", "unbiased_courses", "guard_courses")


def sample_to_parts(sample: Sample) -> tuple[dict[str, Any], dict[str, NDArray]]:
    """Split the record of a study's subjects, runs and mask into a JSON header and named arrays, for saving."""
    recipe, arrays = recipe_to_parts(sample.recipe)
    header = {
        "subjects": [asdict(subject) for subject in sample.subjects],
        "recipe": recipe,
        "automatic_order": sample.automatic_order,
        "notices": list(sample.notices),
    }
    arrays |= {"evidence": sample.evidence, "kept_columns": sample.kept_columns}
    return header, arrays | (sample.space.to_arrays() if sample.space else {})


def sample_from_parts(
    header: dict[str, Any], arrays: dict[str, NDArray], start: dict[str, int] | None = None
) -> Sample:
    """Rebuild the record of a study's subjects, runs and mask from the header and arrays of `sample_to_parts`.

    `start` holds the group ICA's settings, which formats 1 to 4 stored apart.
    """
    subjects = tuple(map(SubjectRecord.from_dict, header["subjects"]))
    space = space_from_arrays(arrays)
    if "recipe" in header:
        recipe = recipe_from_parts(header["recipe"], arrays)
    else:
        recipe = earlier_recipe(
            header,
            space_name=named_in((run.bold for subject in subjects for run in subject.runs), "space"),
            # The voxels of a volume have another order in arrays, which these formats do not tell.
            kept_inputs=arrays["kept_columns"] if space is None or is_of_parcels(space) else None,
            start=StartSettings(**start) if start else None,
        )
    return Sample(
        subjects=subjects,
        space=space,
        kept_columns=arrays["kept_columns"],
        recipe=recipe,
        evidence=arrays["evidence"],
        automatic_order=header["automatic_order"],
        notices=tuple(header["notices"]),
    )


def _in_pieces(array: NDArray) -> Streamed:
    """Describe an array that may be on disk, so that only one of its rows is in memory at a time."""

    def rows() -> Iterator[NDArray]:
        for row in array:
            yield row
            release(array)

    return Streamed(array.shape, array.dtype, rows())


def _large_part(path: str | Path) -> Path:
    return Path(path).with_suffix(".large.npz")


def save_analysis(path: str | Path, analysis: Analysis, *, in_two: bool = False) -> None:
    """Write an analysis to an .npz file. The subjects' maps are written one network at a time, to limit memory use.

    With `in_two`, which is for work files only, those maps go in a second file; see `share_large_part`.
    """
    fit = analysis.fit

    sample, arrays = sample_to_parts(analysis.sample)
    header = {
        "format_version": FORMAT_VERSION,
        "written_by": analysis.other_version or _PROGRAM,
        "settings": asdict(fit.settings),
        "origin": asdict(analysis.origin),
        "task_tables": {name: asdict(table) for name, table in analysis.task_tables.items()},
        "refit_checks": list(map(asdict, analysis.refit_checks)),
        "given_names": analysis.given_names,
        "converged": fit.converged,
        "values_follow_design": fit.values_follow_design,
        "warnings": list(fit.warnings),
        "design": analysis.design.to_dict(),
        "sample": sample,
    }
    arrays |= {name: getattr(fit, name) for name in _ARRAYS}
    arrays |= {f"mixture_{name}": value for name, value in vars(fit.mixture).items()}
    arrays |= {f"blind_{name}": value for name, value in vars(fit.first_stage).items()}
    arrays |= {f"fine_{name}": value for name, value in vars(fit.fine).items()}
    arrays |= {name: np.concatenate(courses) for name in _COURSES if (courses := getattr(fit, name))}
    arrays["variance_explained"] = analysis.variance_explained
    arrays |= {f"stability_{name}": value for name, value in (analysis.stability or {}).items()}
    if fit.group_maps.size:
        arrays["group_maps"] = fit.group_maps
    if fit.shared.size:
        arrays["shared_variances"] = fit.shared
    if analysis.voxel_scale is not None:
        arrays["voxel_scale"] = analysis.voxel_scale
    arrays |= {f"scan_{name}": value for name, value in vars(fit.scans).items()}
    arrays["responses"] = fit.unmixed
    large = {name: _in_pieces(arrays.pop(name)) for name in _LARGE}
    if in_two:
        write_archive(_large_part(path), _KIND, {}, large)
        write_archive(path, _KIND, header | {"in_two": True}, arrays)
    else:
        write_archive(path, _KIND, header, arrays | large)


def share_large_part(path: str | Path, whole: str | Path) -> Path | None:
    """Free the room of a fit's second file, by making it a link to a `whole` fit that has the same large arrays.

    Return that file if it was replaced.
    """

    def checksums(archive: str | Path) -> list[int]:
        with ZipFile(archive) as file:
            return [file.getinfo(f"{name}.npy").CRC for name in _LARGE]

    part = _large_part(path)
    link = part.with_suffix(".link")
    with suppress(OSError):  # there is no second file, or the file system has no hard links
        if not part.samefile(whole) and checksums(part) == checksums(whole):
            link.unlink(missing_ok=True)
            link.hardlink_to(whole)
            return link.replace(part)
    return None


def load_analysis(path: str | Path, *, mapped: bool = True) -> Analysis:
    """Read an analysis from a fit.npz file of this or any earlier format.

    With `mapped`, the subjects' maps stay on disk until they are used.
    """
    header, arrays = read_archive(
        path, _KIND, mapped=[*_LARGE, "blind_maps", "fine_covariances"] if mapped else []
    )
    check_format(path, header, FORMAT_VERSION)

    if header.get("in_two"):
        arrays |= read_archive(_large_part(path), _KIND, mapped=_LARGE if mapped else [], only=_LARGE)[1]

    def named(prefix: str) -> dict[str, NDArray]:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    if header["format_version"] < 2:  # it did not record which refits were beyond doubt
        arrays["blind_doubtful"] = np.ones((len(arrays["blind_networks"]), len(arrays["effects"])), bool)
    sample = sample_from_parts(header["sample"], arrays, header.get("start_settings"))
    ends = np.cumsum([subject.n_kept for subject in sample.subjects])
    stored: dict[str, Any] = {name: arrays[name] for name in _ARRAYS}
    stored |= {name: np.split(arrays[name], ends[:-1]) for name in _COURSES if name in arrays}
    fit = Fit(
        settings=FitSettings(**header["settings"]),
        unmixed=arrays["responses"],
        mixture=Mixture(**named("mixture_")),
        first_stage=FirstStage(**named("blind_")),
        fine=FineCovariance(**named("fine_")),
        scans=ScanMaps(**named("scan_")),
        values_follow_design=header.get("values_follow_design", True),
        shared=arrays.get("shared_variances", np.empty(0)),
        group_maps=arrays.get("group_maps", np.empty(0)),
        converged=header["converged"],
        warnings=tuple(header["warnings"]),
        **stored,
    )
    scores = named("stability_")
    design = Design.from_dict(header["design"])
    origin = header.get("origin", {})
    is_this_version = (header["format_version"], header["written_by"]) == (FORMAT_VERSION, _PROGRAM)
    return Analysis(
        fit,
        design,
        sample,
        arrays["variance_explained"],
        scores or None,
        header.get("given_names"),
        arrays.get("voxel_scale"),
        other_version=None if is_this_version else header["written_by"],
        origin=Origin(**origin | {"selection": Selection(**origin.get("selection", {}))}),
        task_tables={name: PlainTable(**table) for name, table in header.get("task_tables", {}).items()},
        refit_checks=[RobustnessRow(**row) for row in header.get("refit_checks", [])],
    )
