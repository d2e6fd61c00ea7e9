"""Define the base classes of all stages, which hash inputs and code for the cache and limit the number of threads.

To add a stage:

1. Write the computation as a function of arrays, in the lowest suitable layer. If the estimator needs it too, call it
   from `analysis.py`.
2. In `interfaces/`, subclass `Stage` and `StageInputSpec`; `Stability` in `fitting.py` is a short example.
   `_compute(folder)` loads the inputs, saves the results and returns the outputs by name. Set `compiled = True` if it
   uses numba's threads.
3. Name the stage's files in `outputs/derivatives.py`, and write them with `OutputWriter(folder)`.
4. In `workflows/`, make the stage's node with `stage_node` and the `Needs` in `engine/resources.py`. To publish its
   files, connect them to a field of `outputnode` whose name ends in `_file` or `_files`.
5. Give the stage a title in `cli/display.py`. To make it public, export it from `interfaces/__init__.py`.
"""

import dataclasses
import hashlib
import importlib
import json
import os
import pickle
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    isdefined,
    traits,
)
from nipype.interfaces.base.traits_extension import BasePath
from threadpoolctl import threadpool_limits

from hcica_nipype import __version__
from hcica_nipype.files import partners_of, sidecars_beside

PACKAGE = Path(__file__).resolve().parents[1]
RECORD = "_done.json"
"""The file in a node's folder that records its inputs, and the checksums of the files that it wrote."""
NUMERICAL_LIBRARIES = ("numpy", "scipy", "numba")
SMALL_FILE_BYTES = 4 * 2**20
# A file can change twice within one tick of its file system's clock and keep its times.
CLOCK_TICK_NS = 2 * 10**9


@cache
def source_digest(left_out: tuple[str, ...]) -> str:
    """Return a hash of the package's code and templates, and of the versions of its numerical libraries.

    The subpackages named in `left_out` are not hashed.
    """
    digest = hashlib.sha256(" ".join([__version__, *map(metadata.version, NUMERICAL_LIBRARIES)]).encode())
    for path in sorted([*PACKAGE.rglob("*.py"), *PACKAGE.glob("*/templates/*.*")]):
        name = path.relative_to(PACKAGE)
        if name.parts[0] not in left_out and path.is_file():
            digest.update(f"\0{name}\0".encode() + path.read_bytes())
    return digest.hexdigest()


@lru_cache(maxsize=16384)
def _content_digest(path: str, stamp: tuple[int, ...]) -> str:
    """Return the SHA-256 hash of a file.

    It is cached for as long as the file's size and times (`stamp`) are the same.
    """
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def _describe_file(path: str, *, is_portable: bool) -> list[Any]:
    """Return what identifies a file in the cache: its path, and its hash if small or else its size and times.

    With `is_portable`, its name stands for its path.
    """
    status = os.stat(path)
    stamp = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    name = os.path.basename(path) if is_portable else os.path.abspath(path)
    if status.st_size > SMALL_FILE_BYTES:
        # Publishing links a stage's file, which changes its ctime. The stage's own node checks its content.
        is_checked = any(os.path.exists(folder / RECORD) for folder in Path(path).parents)
        return [name, *stamp[: 2 if is_checked else 3]]
    settled = time.time_ns() - status.st_ctime_ns > CLOCK_TICK_NS
    digest = _content_digest if settled else _content_digest.__wrapped__
    return [name, digest(os.path.abspath(path), stamp)]


def _describe(value: Any, *, relative_paths: bool, is_portable: bool) -> Any:
    """Return a description of an input, in JSON types, that changes whenever the input or a file that it names does.

    A string is treated as a file's name if that file exists, and the path is absolute or `relative_paths` is set.
    """
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        is_file = (relative_paths or os.path.isabs(text)) and os.path.isfile(text)
        if not is_file:
            return text
        read = [text, *map(str, partners_of(text) + sidecars_beside(text))]  # stages read these with it
        return {
            "file": [
                part
                for path in filter(os.path.isfile, read)
                for part in _describe_file(path, is_portable=is_portable)
            ]
        }
    if value is None or isinstance(value, int | float):
        return value
    if not isdefined(value):
        return None
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return {"array": [value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()]}
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {
            "dict": _describe(list(value.items()), relative_paths=relative_paths, is_portable=is_portable)
        }
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    if isinstance(value, list | tuple):
        return [_describe(item, relative_paths=relative_paths, is_portable=is_portable) for item in value]
    return {"object": hashlib.sha256(pickle.dumps(value)).hexdigest()}


def files_named(value: Any) -> Iterator[str]:
    """Yield every absolute path of an existing file in `value`, which may be nested lists, tuples and dictionaries."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from files_named(item)
    elif isinstance(value, str | os.PathLike) and os.path.isabs(value) and os.path.isfile(value):
        yield os.fspath(value)


def _holds_paths(trait: Any) -> bool:
    """Return whether a trait is declared as a path, or as a container of paths."""
    return trait.is_trait_type(BasePath) or any(_holds_paths(inner) for inner in trait.inner_traits)


def digest_of(description: Any) -> str:
    """Return a 32-character hash of any value that can be written as JSON."""
    return hashlib.sha256(json.dumps(description).encode()).hexdigest()[:32]


class StageInputSpec(BaseInterfaceInputSpec):
    """This is the base class of every stage's inputs. Their hash decides whether a cached result is reused.

    The hash covers the package's code, every digit of each float, and each file that an input names. A file of up to 4
    MB is identified by its path and content, and a larger one by its path, size and times. Traits with ``nohash=True``
    are left out.
    """

    #: Subpackages whose code cannot change the outputs. A stage that draws sets this to ``("cli",)``.
    unhashed_code: tuple[str, ...] = ("cli", "report")

    #: Whether the results stay valid when the folder of the input files is moved.
    is_portable = False

    num_threads = traits.Int(1, usedefault=True, nohash=True, desc="the number of threads for BLAS and numba")

    def _files_found(self) -> list[Path]:
        """Return the files that the stage reads although no input names them, so that they are hashed too.

        JSON sidecars need not be listed, because they are always hashed.
        """
        return []

    def get_hashval(self, hash_method: str | None = None) -> tuple[list[tuple[str, Any]], str]:
        """Return a description of the inputs and the code, and the hash of that description."""
        hashed: list[tuple[str, Any]] = [("_code", [type(self).__name__, source_digest(self.unhashed_code)])]
        for name, value in sorted(self.trait_get().items()):
            if isdefined(value) and not self.has_metadata(name, "nohash", True):
                hashed.append(
                    (
                        name,
                        _describe(
                            value, relative_paths=_holds_paths(self.trait(name)), is_portable=self.is_portable
                        ),
                    )
                )
        if found := self._files_found():
            hashed.append(("_found", _describe(found, relative_paths=True, is_portable=self.is_portable)))
        return hashed, digest_of(hashed)


class StageOutputSpec(TraitedSpec):
    """This base class of outputs lists every file written, because a plain Nipype node deletes unlisted files."""

    companion_files = traits.List(
        File(exists=True),
        desc="the outputs' JSON sidecars, and the second hemisphere's file of each GIFTI output",
    )


@contextmanager
def _limit_threads(count: int, *, compiled: bool) -> Iterator[None]:
    """Limit BLAS, and also numba if `compiled` is set, to `count` threads inside the ``with`` block."""
    # A limit reaches only the libraries already loaded, and SciPy brings a BLAS of its own.
    importlib.import_module("scipy.linalg")
    with ExitStack() as stack:
        if compiled:
            numba = importlib.import_module("numba")
            stack.callback(numba.set_num_threads, numba.get_num_threads())
            numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))
        stack.enter_context(threadpool_limits(limits=count))
        yield


class Stage(SimpleInterface):
    """A stage is a Nipype interface that computes in Python, on `num_threads` threads. Subclasses define `_compute`."""

    input_spec = StageInputSpec
    _version = __version__

    #: Whether the stage runs numba kernels. The others do not pay for importing numba.
    compiled = False

    def input_key(self) -> str:
        """Return the hash of the stage's inputs and code, which tells whether a checkpoint belongs to this run."""
        return self.inputs.get_hashval()[1]

    def _compute(self, folder: Path) -> dict[str, Any]:
        """Write files into `folder` and return the outputs by name."""
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        """Run `_compute` under the thread limit, and list the sidecars and other companions of its output files."""
        with _limit_threads(max(1, self.inputs.num_threads), compiled=self.compiled):
            outputs = self._compute(Path(runtime.cwd))
        self._results = outputs
        if issubclass(self.output_spec, StageOutputSpec):
            named = [path for path in files_named(outputs) if Path(path).is_relative_to(runtime.cwd)]
            companions = {str(file) for path in named for file in partners_of(path) + sidecars_beside(path)}
            self._results["companion_files"] = sorted(companions.difference(named))
        return runtime
