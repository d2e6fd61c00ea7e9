"""Find how many CPUs and how much memory this process may use, in a Slurm job, a container, or on a whole machine."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from nipype.utils.profiler import get_system_total_memory_gb

PROC = Path("/proc/self")
_USED_SHARE = 0.9  # of the memory; the rest is for the main process and the system


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's control group and of those above it, whose limits all bind it."""
    with suppress(OSError, ValueError):
        groups = [line.split(":", 2) for line in (PROC / "cgroup").read_text().splitlines()]
        for mount in (PROC / "mountinfo").read_text().splitlines():
            before, _, after = mount.partition(" - ")
            root, point = before.split()[3:5]
            kind, *_, options = after.split()
            # Version 2 has one tree, without a name. Version 1 has a tree for each controller.
            name = "" if kind == "cgroup2" else controller
            if kind == "cgroup2" or (kind == "cgroup" and controller in options.split(",")):
                for group in (Path(path) for _, names, path in groups if name in names.split(",")):
                    # A container may see only its own group, at the top of the tree.
                    inside = group.relative_to(root) if group.is_relative_to(root) else Path()
                    yield from (point / folder for folder in (inside, *inside.parents))


def _numbers(*files: Path) -> list[float]:
    """Return the numbers in some files, or none if a file is absent or says that there is no limit."""
    with suppress(OSError, ValueError):
        numbers = [float(word) for file in files for word in file.read_text().split()]
        return numbers if min(numbers) > 0 else []
    return []


def _slurm(name: str) -> list[int]:
    """Return the value of one of Slurm's variables as a list, which is empty if it sets no limit."""
    text = os.environ.get(f"SLURM_{name}", "")
    return [int(text)] if text.isdecimal() and int(text) else []


def _job_cpus() -> list[int]:
    return _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE")


def available_cpus() -> int:
    """Return the number of CPUs that this process may use."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or _numbers(
            folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"
        )
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits + _job_cpus())


def available_memory_gb() -> float:
    """Return 90% of the memory that this process may use, in GB."""
    per_cpu = [each * cpus for each in _slurm("MEM_PER_CPU") for cpus in _job_cpus() or [1]]
    limits = [get_system_total_memory_gb(), *(mb / 1024 for mb in _slurm("MEM_PER_NODE") or per_cpu)]
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            limits += [size / 2**30 for size in _numbers(folder / name)]
    return _USED_SHARE * min(limits)
