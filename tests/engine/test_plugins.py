"""Nipype's stock plugins, and a shared file system that lags."""

import os
import threading
from pathlib import Path

import pytest
from nipype import MapNode, Workflow
from toys import Add, total, toy_workflow

from hcica_nipype import InputError
from hcica_nipype.engine.plugins import check_plugin
from hcica_nipype.engine.run import run_workflow
from hcica_nipype.engine.slurm import job, queue, sbatch
from hcica_nipype.errors import RunError


def test_another_graph_plugin_does_not_pass_old_results_off_as_new(tmp_path, monkeypatch):
    qsub = tmp_path / "qsub"
    qsub.write_text(f"#!/bin/sh\ntouch {tmp_path}/called\necho Your job 1 has been submitted\n")
    qsub.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    work = tmp_path / "work"
    run_workflow(toy_workflow(), work_dir=work, plugin="Linear")

    same = run_workflow(toy_workflow(), work_dir=work, plugin="SGEGraph")
    assert (same.submitted, len(same.cached), (tmp_path / "called").exists()) == ({}, 4, False)
    changed = run_workflow(toy_workflow((1, 5)), work_dir=work, plugin="SGEGraph")
    assert sorted(changed.submitted) == ["toy.merge", "toy.sub1", "toy.total"]
    assert (tmp_path / "called").exists()


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_a_map_node_counts_once(tmp_path, plugin):
    workflow = Workflow("mapped")
    node = MapNode(Add(), ["value"], "add")
    node.inputs.value = [1, 2]
    workflow.add_nodes([node])
    summary = run_workflow(workflow, work_dir=tmp_path, plugin=plugin)
    (executed,) = summary.graph
    assert [Path(path).read_text() for path in executed.result.outputs.out_file] == ["1.0", "2.0"]
    assert summary.ran == ["mapped.add"]
    assert run_workflow(workflow, work_dir=tmp_path, plugin=plugin).cached == ["mapped.add"]


@pytest.fixture
def lagging_slurm(tmp_path, monkeypatch):
    """Jobs run at once, in this process, and their sums appear `delay` seconds after their outcomes."""
    timers = []

    def start(delay):
        def submit(script, arguments, tried):
            job.main(script.with_suffix(".task"))
            for path in (tmp_path / "toy" / script.name.partition("-")[0]).glob("sum.txt"):
                hidden = path.rename(path.with_name("hidden"))
                timers.append(threading.Timer(delay, hidden.rename, [path]))
                timers[-1].start()
            return script.stat().st_ino

        monkeypatch.setattr(queue.shutil, "which", lambda name: name)
        monkeypatch.setattr(sbatch, "submit", submit)
        monkeypatch.setattr(sbatch, "states", lambda jobs: {number: ["COMPLETED", ""] for number in jobs})

    yield start
    for timer in timers:
        timer.cancel()


@pytest.mark.slow
@pytest.mark.parametrize("plugin", ["SLURM", "SLURMGraph"])
def test_files_that_appear_late_are_waited_for(tmp_path, lagging_slurm, plugin):
    lagging_slurm(delay=0.6)
    assert total(run_workflow(toy_workflow([1]), work_dir=tmp_path, plugin=plugin)) == 11


def test_files_that_never_appear_are_named(tmp_path, lagging_slurm, monkeypatch):
    lagging_slurm(delay=600)
    monkeypatch.setattr(queue.Queue, "_lag", staticmethod(lambda *_: 0.2))
    with pytest.raises(RunError, match=r"toy.sub0 succeeded, but .* Check the shared file system"):
        run_workflow(toy_workflow([1]), work_dir=tmp_path, plugin="SLURM")


@pytest.mark.parametrize(
    ("arguments", "variables", "is_refused"),
    [
        ({"sbatch_args": "-p short --clusters=other"}, {}, True),
        ({"sbatch_args": "-Mother"}, {}, True),
        ({"template": "#!/bin/bash\n#SBATCH --cluster other\n"}, {}, True),
        ({}, {"SBATCH_CLUSTERS": "other"}, True),
        ({"sbatch_args": "--cluster-constraint=a --job-name=A-M", "template": "ls -M"}, {}, False),
        ({}, {"SLURM_CLUSTERS": "other"}, False),
    ],
)
def test_jobs_are_not_sent_where_they_cannot_be_followed(monkeypatch, arguments, variables, is_refused):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    if is_refused:
        with pytest.raises(InputError, match="export SLURM_CLUSTERS"):
            check_plugin("SLURMGraph", arguments)
    else:
        assert check_plugin("slurm", arguments) == "SLURM"
