"""A real one-node Slurm cluster for tests, from tests/helpers/cluster.sh.

with slurm_cluster() as cluster:
    done = cluster.run(["hcica", ..., "--plugin", "SLURM"])
"""

import os
import shutil
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

SCRIPT = Path(__file__).with_name("cluster.sh")
PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter", "setpriv")


@dataclass(frozen=True)
class Cluster:
    pid: str
    conf: str

    def wrap(self, command):
        """The command line that runs `command` in the cluster, as the same process."""
        enter = ["nsenter", f"--net=/proc/{self.pid}/ns/net", "env", f"SLURM_CONF={self.conf}"]
        return [*enter, *map(str, command)]

    def run(self, command, timeout=300, **options):
        """Run a command to its end, and capture what it prints."""
        return subprocess.run(self.wrap(command), capture_output=True, text=True, timeout=timeout, **options)

    def queue(self):
        """The ids of the jobs that are waiting or running."""
        return self.run(["squeue", "--noheader", "--format=%i"], check=True).stdout.split()


def _skip_if_impossible():
    path = os.environ["PATH"] + ":/usr/sbin:/sbin"
    if missing := [name for name in PROGRAMS if not shutil.which(name, path=path)]:
        pytest.skip(f"no {', '.join(missing)}: install slurmctld, slurmd, slurm-client, munge and iproute2")
    if os.geteuid() != 0:
        pytest.skip("the test cluster needs root")
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        pytest.skip("the test cluster needs a network namespace, which this machine does not allow")


@contextmanager
def slurm_cluster(cpus=2, mem_mb=4000):
    """Start a cluster, or skip the test and say why. It stops when the block, or this process, ends."""
    _skip_if_impossible()
    environment = os.environ | {"SLURM_TEST_CPUS": str(cpus), "SLURM_TEST_MB": str(mem_mb)}
    hold = ["bash", SCRIPT, "sh", "-c", 'echo "$$ $SLURM_CONF"; exec cat']
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(hold, env=environment, text=True, **pipes) as process:
        address = process.stdout.readline().split()
        assert address, "Slurm did not start: its log is in the captured stderr"
        yield Cluster(*address)
