"""Write and read the intermediate files that pass between stages.

These files can be read only by the version of the code that wrote them, and are not meant to be kept.
"""

import json
import os
import pickle
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.errors import InputError
from hcica_nipype.model.layout.chunks import SLAB_BYTES, in_long_reads
from hcica_nipype.model.stack import Stack, Stacker
from hcica_nipype.model.whitening import SubjectPCA
from hcica_nipype.outputs.archive import Streamed, read_archive, write_archive
from hcica_nipype.outputs.derivatives import output_folders_of
from hcica_nipype.outputs.stored_fit import sample_from_parts, sample_to_parts
from hcica_nipype.preprocess.scaling import RunScale
from hcica_nipype.results.findings import StudyFindings
from hcica_nipype.results.sample import Sample, SubjectRecord, Whitened
from hcica_nipype.settings import Cleaning
from hcica_nipype.spaces.kinds import space_from_arrays
from hcica_nipype.spaces.space import Space

_FINDINGS = "findings.pickle"
_REDUCED_ARRAYS = ("scores", "basis", "eigenvalues", "evidence", "usable", "log_scale")
_STACK_ARRAYS = ("means", "eigenvalues", "residual_variance", "total_variance", "voxel_scale")


def _earlier_version(path: str | Path) -> InputError:
    """Return the error for a work file that an earlier version of the package wrote."""
    return InputError(
        f"{path}: is a work file of an earlier version. Run Whiten and the stages after it again."
    )


def pack_space(space: Space) -> bytes:
    """Serialise a `Space` (the mask, with any meshes and atlas) to bytes. Equal spaces give equal bytes.

    The bytes are compressed, because every subject's file holds a copy.
    """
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


def save_whitened(path: Path, subject: Whitened, packed_space: bytes) -> None:
    """Write one subject's whitened data to a file, with the packed `Space` that they lie in."""
    header = {
        "record": asdict(subject.record),
        "cleaning": asdict(subject.cleaning),
        "scales": list(map(asdict, subject.scales)),
        "is_trimmed": subject.reduced.is_trimmed,
    }
    arrays = {
        **{name: getattr(subject.reduced, name) for name in _REDUCED_ARRAYS},
        "means": subject.means,
        "run_usable": subject.usable,
        "sketches": subject.sketches,
        "space": np.frombuffer(packed_space, np.uint8),
    }
    write_archive(path, "whitened subject", header, arrays)


def load_whitened(path: str | Path) -> tuple[Whitened, bytes]:
    """Read one subject's whitened data. Return the subject, and its `Space` as the bytes of `pack_space`."""
    header, arrays = read_archive(path, "whitened subject", mapped=["scores"])
    if "space" not in arrays:
        raise _earlier_version(path)
    subject = Whitened(
        SubjectPCA(
            **{name: arrays[name] for name in _REDUCED_ARRAYS}, is_trimmed=header.get("is_trimmed", False)
        ),
        [RunScale(**scale) for scale in header["scales"]],
        arrays["means"],
        SubjectRecord.from_dict(header["record"]),
        Cleaning(**header["cleaning"]),
        arrays["run_usable"],
        arrays["sketches"],
    )
    return subject, arrays["space"].tobytes()


def save_stack(path: Path, stacker: Stacker, sample: Sample) -> None:
    """Write all subjects' whitened data to one file: first the large data array, and then an archive of the rest."""
    stack = stacker.summary
    header, arrays = sample_to_parts(sample)
    arrays |= {name: getattr(stack, name) for name in _STACK_ARRAYS}
    bases = Streamed((sum(map(len, stack.bases)), stacker.shape[2]), np.dtype(float), stack.bases)
    header |= {"n_components": stack.n_components, "all_dimensions": stack.all_dimensions, "room": stack.room}
    header["data"] = {"shape": stacker.shape, "dtype": stacker.dtype.str}
    write_archive(path, "stack of subjects", header, {**arrays, "bases": bases}, preface=stacker.write)


def load_stack(path: str | Path) -> tuple[Stack, Sample]:
    """Open the file that `save_stack` wrote.

    Return the stack (all subjects' whitened data, memory-mapped) and the record of those subjects.
    """
    # Earlier versions kept the data in the archive, and it need not be read to refuse them.
    header, arrays = read_archive(path, "stack of subjects", mapped=["data"])
    if "data" not in header:
        raise _earlier_version(path)
    sample = sample_from_parts(header, arrays)
    data = np.memmap(path, header["data"]["dtype"], "r", shape=tuple(header["data"]["shape"]))
    stack = Stack(
        data=in_long_reads(data),
        bases=np.split(arrays["bases"], np.cumsum([subject.n_kept for subject in sample.subjects])[:-1]),
        n_voxels=int(sample.kept_columns.sum()),
        n_components=header["n_components"],
        all_dimensions=header["all_dimensions"],
        room=header["room"],
        **{name: arrays[name] for name in _STACK_ARRAYS},
    )
    return stack, sample


def save_findings(folder: Path, found: StudyFindings) -> str:
    """Keep the findings in the stage's `folder` for later stages. Like Nipype's own work files, it is a pickle."""
    path = folder / _FINDINGS
    path.write_bytes(isal_zlib.compress(pickle.dumps(replace(found, q={})), 1))
    return str(path)


def load_findings(table: str | Path | None) -> StudyFindings | None:
    """Read the findings of the stage that wrote this `table`, without their q maps. Return None if there is none."""
    if not table:
        return None
    path = output_folders_of(table)[0].with_name(_FINDINGS)
    if not path.is_file():
        raise _earlier_version(table)
    return pickle.loads(isal_zlib.decompress(path.read_bytes()))


def load_design(path: str | Path) -> Design:
    """Read a design from its JSON file, or raise an `InputError` if the file holds something else."""
    try:
        return Design.from_dict(json.loads(Path(path).read_bytes()))
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: is not a design file. Make one with the BuildDesign interface.") from None


class FileCheckpoint:
    """This checkpoint saves a fit's state to a file after the first iteration, and then at most every `interval` s.

    `key` identifies the fit's inputs, so that a checkpoint from different inputs is never resumed.
    """

    def __init__(self, folder: Path, key: str, interval: float = 2.0) -> None:
        self._path = folder / "checkpoint.npz"
        self._key = key
        self._interval = interval
        self._due = 0.0

    def load(self) -> dict[str, NDArray] | None:
        """Return the saved state, or None if it is missing, damaged or from different inputs."""
        with suppress(InputError):
            header, state = read_archive(self._path, "checkpoint")
            if header["key"] == self._key:
                return state
        return None

    def save(self, state: dict[str, NDArray]) -> None:
        """Save the state, unless the last one was saved less than `interval` seconds ago."""
        if time.monotonic() >= self._due:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_archive(self._path, "checkpoint", {"key": self._key}, state)
            self._due = time.monotonic() + self._interval

    def clear(self) -> None:
        """Delete the checkpoint file, if there is one."""
        self._path.unlink(missing_ok=True)


class Scratch:
    """This allocator makes one array at a time: in memory if it is small, and otherwise in a file under `folder`."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "maps.dat"

    def __call__(self, shape: tuple[int, ...], dtype: np.dtype) -> NDArray:
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if size <= SLAB_BYTES:
            return np.empty(shape, dtype)
        self._path.touch()
        # The file may have holes: `unmix` fills it by writing, so a full disk is an error and not a SIGBUS.
        os.truncate(self._path, size)
        return in_long_reads(np.memmap(self._path, dtype, "r+", shape=shape))


@contextmanager
def scratch_in(folder: Path) -> Iterator[Scratch]:
    """Yield an allocator for large arrays, whose temporary file under `folder` is deleted afterwards."""
    with TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as temporary:
        yield Scratch(Path(temporary))
