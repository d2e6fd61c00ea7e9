"""Running workflows on one machine: caching, limits, locks, failures and kills."""

import json
import logging
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import toys
from nipype import Node, Workflow
from prov.model import ProvDocument
from toys import Add, outputs, total, toy_workflow

from hcica_nipype import __version__
from hcica_nipype.engine import local
from hcica_nipype.engine.plugins import load_plugin_file
from hcica_nipype.engine.run import lock_work_dir, run_workflow
from hcica_nipype.errors import InputError, RunError

NODES = ["toy.merge", "toy.sub0", "toy.sub1", "toy.total"]
local_plugins = pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])


@pytest.fixture
def work(tmp_path):
    return tmp_path / "Zoë's work"


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
@local_plugins
def test_only_what_changed_is_computed(work, plugin):
    def run(*arguments):
        events.clear()
        progress = lambda *event: events.append(event)  # noqa: E731
        return run_workflow(toy_workflow(*arguments), work_dir=work, plugin=plugin, progress=progress)

    events = []
    first = run()
    assert (total(first), sorted(first.ran), sorted(first.seconds), first.cached) == (13, NODES, NODES, [])
    assert sorted(events) == [(name, state) for name in NODES for state in ("end", "start")]
    assert (outputs(first, "total").seen["pid"] == os.getpid()) == (plugin == "Linear")

    assert sorted(run().cached) == NODES
    assert sorted(events) == [(name, "cached") for name in NODES]
    assert run((1, 2), 20).ran == ["toy.total"]
    assert total(run((1, 5), 20)) == 26

    (work / "toy" / "sub0" / "sum.txt").unlink()
    assert "toy.total" in run((1, 5), 20).cached  # The file came back the same.
    (work / "toy" / "merge" / "result_merge.pklz").write_bytes(b"cut")
    assert run((1, 5), 20).ran == ["toy.merge"]


def test_a_cached_run_starts_no_worker(work, monkeypatch):
    run_workflow(toy_workflow(), work_dir=work, plugin="Linear")
    monkeypatch.delattr(local.MultiProc, "_idle_worker")
    assert sorted(run_workflow(toy_workflow(), work_dir=work).cached) == NODES


def test_a_copied_work_folder_does_not_lean_on_the_original(work, tmp_path):
    run_workflow(toy_workflow(), work_dir=work, plugin="Linear")
    shutil.copytree(work, tmp_path / "copy")
    summary = run_workflow(toy_workflow(), work_dir=tmp_path / "copy", plugin="Linear")
    assert all(Path(path).is_relative_to(tmp_path / "copy") for path in outputs(summary, "merge").out)


@pytest.mark.parametrize(
    ("limits", "workers"), [({"nprocs": 1}, 1), ({"nprocs": 2, "mem_mb": 1000}, 1), ({"nprocs": 2}, 2)]
)
def test_nodes_run_together_only_within_the_limits(work, limits, workers):
    summary = run_workflow(toy_workflow(mem_gb=0.6), work_dir=work, **limits)
    pids = {outputs(summary, name).seen["pid"] for name in ("sub0", "sub1")}
    assert len(pids) == workers
    assert all(map(gone, pids))


def test_a_node_that_cannot_fit_is_refused_before_anything_runs(work):
    with pytest.raises(InputError, match=r"toy.total needs 768 MB .* Raise --mem-mb to at least 768"):
        run_workflow(toy_workflow(), work_dir=work, mem_mb=500)
    assert not (work / "toy").exists()


@pytest.mark.slow
@pytest.mark.parametrize("plugin", ["Linear", "MultiProc", "LegacyMultiProc"])
@pytest.mark.parametrize("plain", [False, True], ids=["stage node", "plain node"])
def test_a_stages_refusal_reaches_the_caller_intact(work, plugin, plain):
    workflow = toy_workflow(fault="input")
    if plain:
        workflow = Workflow("plain")
        workflow.add_nodes([Node(Add(fault="input"), name) for name in ("one", "two")])
    workflow.config["execution"]["poll_sleep_duration"] = 0.02
    with pytest.raises(InputError) as caught:
        run_workflow(workflow, work_dir=work, plugin=plugin, nprocs=2)
    assert caught.value.problems == list(toys.PROBLEMS)


@pytest.mark.slow
def test_another_of_nipypes_plugins_passes_through(work):
    workflow = toy_workflow()
    workflow.config["execution"]["poll_sleep_duration"] = 0.02
    first, second = (run_workflow(workflow, work_dir=work, plugin="LegacyMultiProc", nprocs=2) for _ in "12")
    assert (total(first), sorted(first.ran), sorted(second.cached)) == (13, NODES, NODES)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plugin", "fault", "message"),
    [
        ("Linear", "memory", "toy.sub0 ran out of memory. Lower --nprocs"),
        ("Linear", "disk", "disk filled up while stage toy.sub0 was writing. Free some space"),
        ("MultiProc", "disk", "disk filled up while stage toy.sub0 was writing. Free some space"),
        ("MultiProc", "SIGKILL", "toy.sub0 was killed, most likely for lack of memory. Lower --nprocs"),
        ("MultiProc", "SIGSEGV", r"toy.sub0 died \(Segmentation fault.*nipype.log"),
    ],
)
def test_a_fault_is_named_and_the_next_run_recovers(work, plugin, fault, message, capfd):
    with pytest.raises(RunError, match=message):
        run_workflow(toy_workflow(fault=fault), work_dir=work, plugin=plugin)
    assert total(run_workflow(toy_workflow(), work_dir=work, plugin=plugin)) == 13
    assert capfd.readouterr() == ("", "")


@local_plugins
def test_a_bug_leaves_a_crash_file_in_the_work_folder(work, plugin, tmp_path, monkeypatch):
    (tmp_path / "caller").mkdir()
    monkeypatch.chdir(tmp_path / "caller")
    handlers = list(logging.getLogger("nipype").handlers)
    with pytest.raises(RunError, match=r"toy\.sub0 failed with ZeroDivisionError: no voxels") as caught:
        run_workflow(toy_workflow(fault="bug"), work_dir=work, plugin=plugin)
    (crash,) = (work / "crash").iterdir()
    assert str(caught.value).endswith(str(crash))
    assert "in _misbehave" in crash.read_text()
    assert "toy.sub0 failed" in (work / "nipype.log").read_text()
    assert (Path.cwd(), os.listdir()) == (tmp_path / "caller", [])
    assert logging.getLogger("nipype").handlers == handlers


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_leaves_no_worker_and_no_lock(work, tmp_path, number):
    beacon = tmp_path / "beacon"
    command = toys.command({"fault": "hang", "beacon": beacon}, work_dir=work)
    interruptible = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, process_group=0, preexec_fn=interruptible
    ) as process:
        try:
            worker = toys.read_beacon(beacon)
            with pytest.raises(InputError, match="Another run is using the work folder"):
                run_workflow(toy_workflow(), work_dir=work)
        finally:
            # A terminal sends Ctrl-C to the whole group.
            (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
        assert process.communicate(timeout=60)[1] == b""
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    toys.wait_for(lambda: gone(worker))
    assert total(run_workflow(toy_workflow(), work_dir=work, plugin="Linear")) == 13


@pytest.mark.slow
def test_the_lock_can_be_held_around_a_run(work):
    with lock_work_dir(work):
        assert total(run_workflow(toy_workflow(), work_dir=work, plugin="Linear")) == 13
        other = subprocess.check_output(toys.command(work_dir=work))
    assert "Another run" in json.loads(other)["InputError"][0]


def test_a_work_folder_that_is_a_file_is_refused(work):
    work.write_text("notes")
    with pytest.raises(InputError, match="Cannot write in the work folder"):
        run_workflow(toy_workflow(), work_dir=work)


@pytest.mark.slow
def test_a_run_needs_no_home_no_short_tmpdir_and_no_network(work, tmp_path):
    temporary = tmp_path / ("long" * 30)
    caller = tmp_path / "caller"
    temporary.mkdir()
    caller.mkdir()
    (caller / "random.py").write_text("raise SystemExit('a script of the user was imported')")
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": "/nonexistent",
        "TMPDIR": str(temporary),
        "LC_ALL": "C",
    }
    command = toys.command(work_dir=work, write_prov=True)
    done = subprocess.run(command, env=environment, cwd=caller, capture_output=True, text=True)
    assert done.stderr == ""
    assert json.loads(done.stdout).items() >= {"total": 13, "network": []}.items()
    assert (os.listdir(caller), os.listdir(temporary)) == (["random.py"], [])


def test_warming_up_imports_nothing_heavy():
    code = "import sys, hcica_nipype.engine.warm; sys.exit(bool({'numpy', 'nipype'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_prov_record_holds_nothing_from_the_environment(work, monkeypatch):
    def record(*arguments):
        summary = run_workflow(toy_workflow(*arguments), work_dir=work, plugin="Linear", write_prov=True)
        return {path.suffix: path.read_text() for path in summary.prov_files}

    for name in ("LOGNAME", "USER", "FSLDIR", "TOKEN"):
        monkeypatch.setenv(name, "private-value")
    first = record()
    for text in first.values():
        assert not any(word in text for word in ("private-value", "FSLDIR", os.environ["PATH"]))
    assert f'nipype:version="{__version__}"' in first[".provn"]
    assert len(list(ProvDocument.deserialize(content=first[".json"]).bundles)) == len(NODES)
    assert record() == first
    assert record((1, 2), 20) != first


@pytest.mark.parametrize("plugin", ["MultiProc", "SLURM", "SLURMGraph"])
def test_the_ready_settings_load(plugin):
    assert load_plugin_file(Path(__file__).parents[2] / "workflows" / f"{plugin.lower()}.yml")[0] == plugin


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "Cannot read the plugin file"),
        ("", "names no plugin"),
        ("plugin: SLURM\n\tplugin_args:", "not valid YAML at line 2"),
        ("plugin: Slurp", "no plugin 'Slurp'. Choose one of .*SLURMGraph"),
        ("plugin: SLURM\nsbatch_args: -p debug", "unknown keys: sbatch_args"),
        ("plugin: SLURM\nplugin_args: [1]", "plugin_args must hold"),
        ("plugin: SLURM\nplugin_args: {mem_scale: twice}", "mem_scale must be a number above 0"),
        ("plugin: SLURM\nplugin_args: {sbatch_args: [-p]}", "sbatch_args must be text"),
        ("plugin: SLURMGraph\nplugin_args: {wait: never}", "wait must be true or false"),
    ],
)
def test_a_bad_plugin_file_is_explained(tmp_path, text, message):
    if text is not None:
        (tmp_path / "plugin.yml").write_text(text)
    with pytest.raises(InputError, match=message) as caught:
        load_plugin_file(tmp_path / "plugin.yml")
    assert "plugin.yml" in str(caught.value)


def test_the_node_that_the_longest_chain_waits_for_runs_first(work):
    workflow = toy_workflow()
    for name in ("a_leaf", "z_leaf"):
        workflow.add_nodes([workflow.get_node("sub0").clone(name)])
    ran = run_workflow(workflow, work_dir=work, nprocs=1).ran
    assert sorted(ran[:2]) == ["toy.sub0", "toy.sub1"]
