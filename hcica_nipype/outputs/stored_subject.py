"""Save one subject's or session's reduced data, which is all that a group analysis needs of its images, and load it."""

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from hcica_nipype import __version__
from hcica_nipype.errors import InputError
from hcica_nipype.model.compact import CompactScores
from hcica_nipype.model.whitening import SubjectPCA, dimensions_worth_keeping
from hcica_nipype.outputs.archive import check_format, read_archive, write_archive
from hcica_nipype.preprocess.scaling import RunScale
from hcica_nipype.results.sample import SubjectRecord, Whitened
from hcica_nipype.settings import Cleaning
from hcica_nipype.spaces.kinds import space_from_arrays
from hcica_nipype.spaces.space import OwnColumns, Space

FORMAT_VERSION = 1
"""The version of the reduced files' format. Raise it whenever the content changes, and keep older versions readable."""

_KIND = "whitened subject"
_OF_THE_PCA = ("basis", "eigenvalues", "evidence", "usable", "log_scale")
_COMPACT = ("strong", "weak", "steps")
_SMALL = ("frame", "covered", "brain")


def pack_space(space: Space) -> bytes:
    """Serialise a `Space` (the mask, with any meshes and atlas) to compressed bytes. Equal spaces give equal bytes."""
    arrays = space.to_arrays()
    layout = {name: [array.dtype.str, array.shape] for name, array in arrays.items()}
    pieces = [json.dumps(layout).encode(), b"\n", *(array.tobytes() for array in arrays.values())]
    return isal_zlib.compress(b"".join(pieces), 1)


def unpack_space(packed: bytes) -> Space:
    """Rebuild a `Space` from the bytes that `pack_space` returned."""
    layout, _, content = isal_zlib.decompress(packed).partition(b"\n")
    arrays = {}
    offset = 0
    for name, (dtype, shape) in json.loads(layout).items():
        arrays[name] = np.frombuffer(content, dtype, int(np.prod(shape)), offset).reshape(shape).copy()
        offset += arrays[name].nbytes
    space = space_from_arrays(arrays)
    assert space is not None
    return space


@dataclass(frozen=True)
class Placement:
    """Where a subject's reduced data lie, and what they were made from."""

    frame: bytes
    """The packed space that all subjects share: the user's mask, or else the runs' whole grid or list of columns."""
    own: OwnColumns
    about: dict[str, Any] = field(default_factory=dict)
    """What a group analysis would otherwise learn from the input folder, such as the task and the runs' details."""


def save_subject(path: Path, subject: Whitened, placement: Placement) -> None:
    """Write a subject's reduced data. Maps of many voxels are rounded to integers."""
    pca = subject.reduced
    header = {
        "format_version": FORMAT_VERSION,
        "written_by": f"hcica-nipype {__version__}",
        "record": asdict(subject.record),
        "cleaning": asdict(subject.cleaning),
        "scales": list(map(asdict, subject.scales)),
        "is_trimmed": pca.is_trimmed,
        "n_dimensions": len(pca.scores),
        "rank": len(pca.eigenvalues),
        "n_columns": len(placement.own.covered),
        "about": placement.about,
    }
    arrays = {
        **{name: getattr(pca, name) for name in _OF_THE_PCA},
        "means": subject.means,
        "run_usable": subject.usable,
        "sketches": subject.sketches,
        "frame": np.frombuffer(placement.frame, np.uint8),
        "covered": np.packbits(placement.own.covered),
        "brain": np.packbits(placement.own.brain),
    }
    if len(pca.scores) <= dimensions_worth_keeping(int(pca.usable.sum())):
        arrays["scores"] = pca.scores
    else:
        compact = CompactScores.of(np.asarray(pca.scores), pca.eigenvalues)
        arrays |= {name: getattr(compact, name) for name in _COMPACT}
    write_archive(path, _KIND, header, arrays)


def _read(path: str | Path, **options: Any) -> tuple[dict[str, Any], dict[str, NDArray]]:
    header, arrays = read_archive(path, _KIND, **options)
    if "format_version" not in header:
        raise InputError(
            f"{path}: is a work file of an earlier version. Run Whiten and the stages after it again."
        )
    check_format(path, header, FORMAT_VERSION)
    return header, arrays


def update_about(path: Path, about: dict[str, Any]) -> None:
    """Bring what a reduced file says `about` its study up to date. Its data are checked, and stay as they are."""
    header, arrays = _read(path, mapped=_COMPACT[:2])
    del header["checksum"]
    if header["about"] | about != header["about"]:
        write_archive(path, _KIND, header | {"about": header["about"] | about}, arrays)


def load_placement(path: str | Path) -> tuple[dict[str, Any], Placement]:
    """Read the header of a reduced file and where its data lie, without reading the data."""
    header, arrays = _read(path, only=_SMALL)
    covered, brain = (
        np.unpackbits(arrays[name], count=header["n_columns"]).view(bool) for name in _SMALL[1:]
    )
    return header, Placement(arrays["frame"].tobytes(), OwnColumns(covered, brain), header["about"])


def load_subject(path: str | Path, wanted: NDArray | None = None) -> tuple[Whitened, int]:
    """Read a subject's reduced data, and return them with the file's checksum, which is verified.

    `wanted` marks the frame's columns to keep, all of which the subject must cover. By default it keeps its own.
    """
    header, arrays = _read(path, mapped=_COMPACT[:2])
    scores: Any = (
        arrays["scores"] if "scores" in arrays else CompactScores(*(arrays[name] for name in _COMPACT))
    )
    if wanted is not None:
        columns = np.flatnonzero(wanted[np.unpackbits(arrays["covered"], count=len(wanted)).view(bool)])
        if len(columns) < len(arrays["usable"]):
            scores = scores.take(columns, axis=1) if "scores" in arrays else replace(scores, columns=columns)
            arrays |= {name: arrays[name][..., columns] for name in ("usable", "log_scale", "means")}
            arrays["run_usable"] = np.packbits(
                np.unpackbits(arrays["run_usable"], axis=1)[:, columns], axis=1
            )
    subject = Whitened(
        SubjectPCA(scores, **{name: arrays[name] for name in _OF_THE_PCA}, is_trimmed=header["is_trimmed"]),
        [RunScale(**scale) for scale in header["scales"]],
        arrays["means"],
        SubjectRecord.from_dict(header["record"]),
        Cleaning(**header["cleaning"]),
        arrays["run_usable"],
        arrays["sketches"],
    )
    return subject, header["checksum"]
