"""The defaults follow the job's limits."""

import os
import re

import pytest
from commands import HCICA, arguments
from slurm_cluster import slurm_cluster

from hcica_nipype.engine import limits

GB = 2**30


@pytest.fixture(autouse=True)
def large_machine(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(limits, "PROC", tmp_path)
    monkeypatch.setattr(limits, "get_system_total_memory_gb", lambda: 100)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)


@pytest.mark.parametrize(
    ("variables", "cpus", "gb"),
    [
        ({}, 64, 100),
        ({"CPUS_PER_TASK": "1", "CPUS_ON_NODE": "2", "MEM_PER_NODE": "2048"}, 1, 2),
        ({"CPUS_ON_NODE": "4", "MEM_PER_CPU": "1024"}, 4, 4),
        ({"CPUS_PER_TASK": "many", "MEM_PER_NODE": "0"}, 64, 100),
    ],
)
def test_slurms_variables(monkeypatch, variables, cpus, gb):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (limits.available_cpus(), limits.available_memory_gb()) == (cpus, pytest.approx(0.9 * gb))


V1 = {
    "cpu/job/cpu.cfs_quota_us": 250_000,
    "cpu/job/cpu.cfs_period_us": 100_000,
    "cpu/job/step/cpu.cfs_quota_us": -1,
    "cpu/job/step/cpu.cfs_period_us": 100_000,
    "memory/job/step/memory.limit_in_bytes": 4 * GB,
    "memory/memory.limit_in_bytes": 2**63 - 4096,
    "memory/other/memory.limit_in_bytes": GB,
}
V2 = {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000", "job/memory.max": 4 * GB}
V2 |= {"job/step/memory.max": "max", "other/memory.max": GB}


@pytest.mark.parametrize(
    ("groups", "mounts", "files"),
    [
        ("0::/job/step", ["/ TOP rw - cgroup2 cgroup2 rw"], V2),
        ("0::/docker/a", ["/docker/a TOP/job rw shared:4 - cgroup2 cgroup2 rw"], V2),
        (
            "4:cpu,cpuacct:/job/step\n3:memory:/job/step\n2:cpuset:/other",
            ["/ TOP/cpu rw - cgroup cgroup rw,cpu,cpuacct", "/ TOP/memory rw - cgroup cgroup rw,memory"],
            V1,
        ),
    ],
    ids=["v2", "v2 in a container", "v1"],
)
def test_the_limits_of_the_own_control_group_and_of_those_above(tmp_path, groups, mounts, files):
    (tmp_path / "cgroup").write_text(groups)
    (tmp_path / "mountinfo").write_text(
        "".join(f"30 20 0:26 {line}\n" for line in mounts).replace("TOP", f"{tmp_path}/fs")
    )
    for name, content in files.items():
        (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "fs" / name).write_text(f"{content}\n")
    assert (limits.available_cpus(), limits.available_memory_gb()) == (3, pytest.approx(3.6))


@pytest.mark.slow
def test_a_real_job_array_and_then_the_group_level(small_study, tmp_path):
    job = ["sbatch", "--wait", "--cpus-per-task=1", "--mem=1500M", f"--output={tmp_path}/%j.log"]
    reduce = (
        f"{HCICA} {small_study[0]} reduced participant --fwhm 0 --participant-label 0$SLURM_ARRAY_TASK_ID"
    )
    group = " ".join([HCICA, *arguments("reduced", "out", formula="1")])
    with slurm_cluster() as cluster:
        for command in ([*job, "--array=1-3", "--wrap", reduce], [*job, "--wrap", group]):
            assert cluster.run(command, cwd=tmp_path, env=os.environ).returncode == 0
    logs = "".join(path.read_text() for path in tmp_path.glob("*.log"))
    assert re.findall(r"Limits: +(.*)", logs) == ["1 CPU, 1,350 MB of memory"] * 4
    assert len(list(tmp_path.glob("out/sub-*"))) == 3
