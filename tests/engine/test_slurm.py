"""The Slurm plugins, on a real one-node cluster."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import toys
from nipype.pipeline.engine.utils import load_resultfile
from slurm_cluster import slurm_cluster

from hcica_nipype.engine.run import run_workflow
from hcica_nipype.errors import InputError

pytestmark = pytest.mark.slow

both_plugins = pytest.mark.parametrize("plugin", ["SLURM", "SLURMGraph"])


@pytest.fixture(scope="module")
def cluster():
    with slurm_cluster() as cluster:
        yield cluster


@pytest.fixture
def work(tmp_path):
    return tmp_path / """Zoë's "work" [100%j] $HOME"""


def run(cluster, toy=None, **settings):
    settings["plugin_args"] = {"retry_timeout": 0.1} | settings.get("plugin_args", {})
    environment = {key: text for key, text in os.environ.items() if key not in ("LOGNAME", "USER")}
    done = cluster.run(toys.command(toy, **settings), env=environment)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def test_each_job_gets_its_own_resources_and_cached_nodes_get_no_job(cluster, work):
    report = run(cluster, work_dir=work, plugin="SLURM")
    assert report["total"] == 13
    assert report["jobs"] == {
        "sub0": ["1", "512M", "2:00", "(null)"],
        "total": ["2", "768M", "3:00", "(null)"],
    }
    logs = set((work / "slurm").glob("*.log"))
    assert len(logs) == 3

    for plugin in ("SLURM", "SLURMGraph"):
        assert run_workflow(toys.toy_workflow(), work_dir=work, plugin=plugin).ran == []
    assert set((work / "slurm").glob("*.log")) == logs


def test_a_graph_is_awaited_and_takes_the_users_settings(cluster, work):
    settings = {"sbatch_args": "--partition debug --comment='mine'", "time_scale": 2, "mem_scale": 1.5}
    work /= "back\\slash"
    report = run(cluster, {"values": [1]}, work_dir=work, plugin="SLURMGraph", plugin_args=settings)
    assert report["total"] == 11
    assert report["ran"] == ["toy.merge", "toy.sub0", "toy.total"]
    assert report["jobs"] == {"sub0": ["1", "768M", "4:00", "mine"], "total": ["2", "1152M", "6:00", "mine"]}


def test_a_folder_with_queued_jobs_is_refused_until_they_end(cluster, work):
    toy = {"values": [1]}
    run_workflow(toys.toy_workflow(**toy), work_dir=work, plugin="Linear")
    toy["extra"] = 20
    held = {"wait": False, "sbatch_args": "--hold"}
    submitted = run(cluster, toy, work_dir=work, plugin="SLURMGraph", plugin_args=held)["submitted"]
    assert list(submitted) == ["toy.total"]

    (refusal,) = run(cluster, toy, work_dir=work, plugin="Linear")["InputError"]
    assert f"still has Slurm jobs in the queue ({submitted['toy.total']})" in refusal

    cluster.run(["scontrol", "release", submitted["toy.total"]], check=True)
    toys.wait_for(lambda: not cluster.queue())
    report = run(cluster, toy, work_dir=work, plugin="SLURMGraph")
    assert (report["total"], report["ran"]) == (21, [])


@both_plugins
def test_a_stages_refusal_comes_back_and_leaves_no_job(cluster, work, plugin):
    report = run(cluster, {"values": [1], "fault": "input"}, work_dir=work, plugin=plugin)
    assert report == {"InputError": list(toys.PROBLEMS)}
    assert cluster.queue() == []


def test_a_killed_job_is_named_and_its_dependants_go(cluster, work):
    (message,) = run(cluster, {"values": [1], "fault": "SIGKILL"}, work_dir=work, plugin="SLURMGraph")[
        "RunError"
    ]
    assert "of stage toy.sub0 died (FAILED)" in message
    assert Path(message.partition("; see ")[2].partition(". If")[0]).is_file()
    assert cluster.queue() == []


@pytest.mark.parametrize(
    ("plugin", "settings", "stage", "reason"),
    [
        ("SLURM", {"sbatch_args": "--partition=nowhere"}, "toy.sub0", "invalid partition"),
        ("SLURM", {"sbatch_args": "--partition=short"}, "toy.sub0", "PartitionTimeLimit"),
        ("SLURMGraph", {"mem_scale": 6}, "toy.total", "Memory specification can not be satisfied"),
    ],
)
def test_a_rejected_job_is_reported_with_slurms_reason(cluster, work, plugin, settings, stage, reason):
    (message,) = run(cluster, {"values": [1]}, work_dir=work, plugin=plugin, plugin_args=settings)["RunError"]
    assert f"Slurm rejected the job of stage {stage}" in message
    assert reason in message
    assert cluster.queue() == []


@pytest.fixture
def wrap_sbatch(tmp_path, monkeypatch):
    """Put shell lines before the real sbatch, `$real`. They see the number of the call as `$call`."""

    def wrap(lines):
        calls = tmp_path / "calls"
        script = tmp_path / "sbatch"
        script.write_text(
            f'#!/bin/bash\nreal={shutil.which("sbatch")}\necho "$*" >> {calls}\ncall=$(wc -l < {calls})\n'
            f'{lines}\nexec $real "$@"\n'
        )
        script.chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
        return calls

    return wrap


def jobs_of(cluster, work):
    listed = cluster.run(["squeue", "--noheader", "--states=all", "--format=%j %Z"]).stdout.splitlines()
    return sorted(line.split()[0] for line in listed if str(work) in line)


@both_plugins
def test_an_sbatch_that_fails_loses_nothing_and_queues_nothing_twice(cluster, work, wrap_sbatch, plugin):
    wrap_sbatch("""
        if ((call <= 2)); then echo "sbatch: error: the site's filter is down" >&2; exit 1; fi
        if ((call <= 5)); then echo "sbatch: error: QOSMaxSubmitJobPerUserLimit" >&2; exit 1; fi
        if ((call == 6)); then $real "$@"; echo "sbatch: error: Socket timed out" >&2; exit 1; fi
    """)
    assert run(cluster, {"values": [1]}, work_dir=work, plugin=plugin)["total"] == 11
    assert [name for name in jobs_of(cluster, work) if name != "hcica.merge"] == ["hcica.sub0", "hcica.total"]


def test_a_graph_keeps_to_max_jobs_and_waits_for_no_job_that_has_ended(cluster, work, wrap_sbatch, tmp_path):
    calls = wrap_sbatch(f"squeue --noheader --states=PENDING | wc -l >> {tmp_path}/waiting")
    report = run(cluster, {"values": [1]}, work_dir=work, plugin="SLURMGraph", plugin_args={"max_jobs": 1})
    assert report["total"] == 11
    assert (tmp_path / "waiting").read_text().split() == ["0", "0", "0"]
    assert "afterok" not in calls.read_text()


def test_sigterm_cancels_the_jobs(cluster, work):
    command = toys.command(work_dir=work, plugin="SLURM", plugin_args={"sbatch_args": "--hold"})
    with subprocess.Popen(cluster.wrap(command)) as process:
        listing = work / "slurm" / "jobs.txt"
        toys.wait_for(lambda: listing.exists() and len(listing.read_text().split()) == 2)
        process.terminate()
    assert process.returncode == 128 + signal.SIGTERM
    assert cluster.queue() == []


def test_nipypes_own_plugins_forward_a_stage_nodes_resources(cluster, tmp_path):
    code = f"""
import toys
from nipype import Workflow
for plugin in ("SLURM", "SLURMGraph"):
    workflow = Workflow(plugin, base_dir={str(tmp_path)!r})
    workflow.config["execution"]["poll_sleep_duration"] = 0.5
    workflow.add_nodes([toys.stage_node(toys.Add(), "add", mem_gb=0.75, n_procs=2, minutes=7)])
    workflow.run(plugin, plugin_args={{"sbatch_args": "--comment=stock"}})
"""
    environment = os.environ | {"LOGNAME": "someone", "PYTHONPATH": str(Path(toys.__file__).parent)}
    cluster.run([sys.executable, "-c", code], env=environment, cwd=tmp_path, check=True)
    toys.wait_for(lambda: not cluster.queue())
    for plugin in ("SLURM", "SLURMGraph"):
        result = load_resultfile(tmp_path / plugin / "add" / "result_add.pklz")
        assert result.outputs.seen["job"] == ["2", "768M", "7:00", "stock"]


@both_plugins
def test_a_machine_without_slurm_is_told_so(tmp_path, monkeypatch, plugin):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="sbatch is not on the PATH"):
        run_workflow(toys.toy_workflow(), work_dir=tmp_path, plugin=plugin)
