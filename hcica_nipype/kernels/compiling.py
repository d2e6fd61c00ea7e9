"""Compile the numerical loops (kernels) with numba, and cache the machine code if a writable folder is found."""

import getpass
import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
from llvmlite import binding as llvm

# Sums may be reordered and fused, so that loops vectorise. Infinities and NaN keep their meaning.
_FAST = {"reassoc", "contract", "nsz", "arcp"}


def _candidates() -> Iterator[Path]:
    """Yield the folders in which functions that numba compiled may be cached, in order of preference."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "hcica-nipype"
    with suppress(RuntimeError):
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hcica-nipype"
    with suppress(OSError, KeyError):
        yield Path(tempfile.gettempdir()) / f"hcica-nipype-{getpass.getuser()}"


def _source(path: Path) -> str:
    """Return the source text of a file of numba functions, followed by that of the numba files that it imports."""
    text = path.read_text(encoding="utf-8")
    imported = re.findall(rf"^from {re.escape(__package__)}\.(\w+) import", text, re.MULTILINE)
    return text + "".join(_source(path.with_name(f"{name}.py")) for name in imported)


@cache
def _cache_folder(file: str) -> Path | None:
    """Return a writable folder that the user owns, for caching one file's compiled functions, or else None.

    The folder's name is a hash of the source code and the CPU type. Numba's cache would otherwise miss edits to kernels
    in other files, and different computers that compile at the same time could mix up its files.
    """
    source = (
        _source(Path(file)) + llvm.get_host_cpu_name() + llvm.get_host_cpu_features().flatten()
    ).encode()
    for root in _candidates():
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            if hasattr(os, "getuid") and root.stat().st_uid != os.getuid():
                continue
            folder = root / hashlib.sha256(source).hexdigest()[:16]
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def kernel(*, inline: bool = False, allocates: bool = True) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that compiles a function with `numba.njit` and this package's settings.

    If no cache folder is writable, the function is compiled again in each process. Pass ``allocates=False`` for a
    kernel that makes no arrays, which saves the cost of reference counting. A kernel that computes sums for other
    kernels must be `inline`. Otherwise the process that compiles it and later processes call different builds, which
    round differently.
    """

    def compile_lazily(function: Callable[..., Any]) -> Any:
        folder = _cache_folder(function.__code__.co_filename)
        config: Any = numba.config
        before = config.CACHE_DIR
        config.CACHE_DIR = str(folder or "")
        try:
            return cast(Any, numba.njit)(
                cache=folder is not None,
                nogil=True,
                no_cfunc_wrapper=True,
                fastmath=_FAST,
                error_model="numpy",
                forceinline=inline,
                _nrt=allocates,
            )(function)
        finally:
            config.CACHE_DIR = before

    return compile_lazily
