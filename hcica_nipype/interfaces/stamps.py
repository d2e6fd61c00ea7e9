"""Stamp the files that a stage wrote, so that its node notices a later change or damage."""

import json
import os
import time
from functools import lru_cache
from pathlib import Path

from hcica_nipype.files import crc_of
from hcica_nipype.interfaces.base import CLOCK_TICK_NS, RECORD
from hcica_nipype.outputs.archive import replacing


@lru_cache(maxsize=65536)
def _checksum(path: str, size: int, *times: int) -> int:
    """Return a file's CRC-32. A process reads the file again only if its size or `times` have changed."""
    with open(path, "rb") as file:
        return crc_of(file, size)


def stamp_of(path: str) -> list[int]:
    """Return a file's size, modification time and checksum, by which a later change or damage is noticed."""
    status = os.stat(path)
    is_settled = time.time_ns() - status.st_ctime_ns > CLOCK_TICK_NS
    checksum = _checksum if is_settled else _checksum.__wrapped__
    return [
        status.st_size,
        status.st_mtime_ns,
        checksum(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns),
    ]


def restamp(path: Path) -> None:
    """Tell the node that wrote a file that it has been replaced by one that serves as well."""
    for folder in path.parents:
        if (folder / RECORD).exists():
            record = json.loads((folder / RECORD).read_bytes())
            record["files"][str(path)] = stamp_of(str(path))
            with replacing(folder / RECORD) as file:
                file.write(json.dumps(record).encode())
            return
