"""Write and read the intermediate files that pass between stages.

These files can be read only by the version of the code that wrote them, and are not meant to be kept.
"""

import json
import math
import multiprocessing
import os
import pickle
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.errors import InputError
from hcica_nipype.model.layout.chunks import SLAB_BYTES, in_long_reads
from hcica_nipype.model.stack import Stack, Stacker
from hcica_nipype.model.whitening import SubjectPCA
from hcica_nipype.outputs.archive import read_archive, write_archive
from hcica_nipype.outputs.derivatives import output_folders_of
from hcica_nipype.outputs.stored_fit import sample_from_parts, sample_to_parts
from hcica_nipype.outputs.stored_subject import load_subject
from hcica_nipype.results.findings import StudyFindings
from hcica_nipype.results.sample import Sample, Whitened

_FINDINGS = "findings.pickle"
_STACK = "stack of subjects"
_kept_stack: dict[tuple[str, int], NDArray] = {}


def _earlier_version(path: str | Path) -> InputError:
    """Return the error for a work file that an earlier version of the package wrote."""
    return InputError(
        f"{path}: is a work file of an earlier version. Run Whiten and the stages after it again."
    )


class SubjectReader:
    """A reader reads subjects' reduced `files` in the `wanted` columns, and refuses a file that has changed since."""

    def __init__(self, files: Sequence[Path], wanted: NDArray) -> None:
        self._files = files
        self._wanted = wanted
        self._checksums: dict[int, int] = {}

    def whitened(self, index: int) -> Whitened:
        subject, checksum = load_subject(self._files[index], self._wanted)
        if self._checksums.setdefault(index, checksum) != checksum:
            raise InputError(
                f"{self._files[index]}: has changed since the subjects were joined. Run StackSubjects and the stages "
                "after it again."
            )
        return subject

    def __call__(self, index: int) -> SubjectPCA:
        return self.whitened(index).reduced


def save_stack(path: Path, stacker: Stacker, sample: Sample) -> None:
    """Write how the subjects' reduced files are to be joined. Their data are not stored a second time."""
    header, arrays = sample_to_parts(sample)
    write_archive(path, _STACK, header, arrays | {"stacker": np.frombuffer(pickle.dumps(stacker), np.uint8)})


def load_stack(path: str | Path) -> tuple[Stack, Sample]:
    """Join the subjects as `save_stack` recorded, and return the stack with the record of those subjects.

    A large stack is memory-mapped from a file beside `path`. That file has no name, so it is gone when the stack is.
    A worker process keeps the last one for its next stages.
    """
    # Earlier versions kept the data here, and they need not be read to refuse them.
    header, arrays = read_archive(path, _STACK, mapped=["data"])
    if "stacker" not in arrays:
        raise _earlier_version(path)
    stacker: Stacker = pickle.loads(arrays.pop("stacker").data)
    sample = sample_from_parts(header, arrays)
    if math.prod(stacker.shape) * stacker.dtype.itemsize <= SLAB_BYTES:
        return stacker.in_memory(), sample
    key = os.path.abspath(path), header["checksum"]
    data = _kept_stack.pop(key, None)
    _kept_stack.clear()
    if data is None:
        with TemporaryFile(dir=Path(path).parent) as file:
            stacker.write(file)
            file.flush()
            data = in_long_reads(np.memmap(file, stacker.dtype, "r", shape=stacker.shape))
    # A worker ends with the workflow, whereas a user's Python may run for days.
    if multiprocessing.parent_process():
        _kept_stack[key] = data
    return replace(stacker.summary, data=data), sample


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
    """This allocator makes an array in memory if it is small, and otherwise in a file under `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def __call__(self, shape: tuple[int, ...], dtype: np.dtype) -> NDArray:
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if size <= SLAB_BYTES:
            return np.empty(shape, dtype)
        # An array replaces the last one of its shape and type.
        path = self._folder / f"{'x'.join(map(str, shape))}.{np.dtype(dtype).name}.dat"
        path.touch()
        # The file may have holes: `unmix` fills it by writing, so a full disk is an error and not a SIGBUS.
        os.truncate(path, size)
        return in_long_reads(np.memmap(path, dtype, "r+", shape=shape))


@contextmanager
def scratch_in(folder: Path) -> Iterator[Scratch]:
    """Yield an allocator for large arrays, whose temporary file under `folder` is deleted afterwards."""
    with TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as temporary:
        yield Scratch(Path(temporary))
