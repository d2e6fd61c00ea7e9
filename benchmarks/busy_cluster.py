"""Faults of a real Slurm that take minutes to bring about. Needs root and Slurm, as the tests' cluster does.

python benchmarks/busy_cluster.py
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))

import toys
from harness import sized
from slurm_cluster import Cluster, slurm_cluster

SECONDS_DOWN = sized(30, 1)
VALUES = list(range(sized(6, 3)))


def out_of_time(work: Path) -> None:
    """Slurm's shortest time limit is a minute, so at a tiny size the job fails at once instead."""
    toy = {"values": [1], "fault": sized("hang", "bug"), "beacon": work / "beacon"}
    with slurm_cluster() as cluster:
        done = cluster.run(toys.command(toy, work_dir=work, plugin="SLURM", plugin_args={"time_scale": 0.5}))
    print(f"A job that hangs: {done.stdout}", flush=True)


def restart_controller(cluster: Cluster) -> subprocess.Popen[bytes]:
    os.kill(int(Path(cluster.conf).with_name("slurmctld.pid").read_text()), signal.SIGTERM)
    time.sleep(SECONDS_DOWN)
    return subprocess.Popen(cluster.wrap(["/usr/sbin/slurmctld", "-D"]), stderr=subprocess.DEVNULL)


def restarted(work: Path, plugin: str) -> None:
    command = toys.command({"values": VALUES}, work_dir=work, plugin=plugin, plugin_args={"max_jobs": 2})
    listing = work / "slurm" / "jobs.txt"
    with slurm_cluster() as cluster, subprocess.Popen(cluster.wrap(command), stdout=subprocess.PIPE) as run:
        toys.wait_for(lambda: listing.exists() and len(listing.read_text().split()) >= 2)
        with restart_controller(cluster) as controller:
            report = json.loads(run.communicate()[0])
            names = cluster.run(["squeue", "--noheader", "--states=all", "--format=%j"]).stdout.split()
            controller.kill()
    print(
        f"{plugin}, the controller down for {SECONDS_DOWN} s: total {report.get('total', report)} of "
        f"{sum(VALUES) + 10}, "
        f"{len(names)} jobs, {len(names) - len(set(names))} of them repeats",
        flush=True,
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name in sized(("SLURM", "SLURMGraph"), ["SLURM"]):
            restarted(Path(folder, name), name)
        out_of_time(Path(folder, "hang"))
