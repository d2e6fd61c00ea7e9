"""Run a workflow in a work folder, under any Nipype plugin."""

import copy
import math
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

from nipype import Workflow
from nipype.pipeline import plugins as nipype_plugins
from nipype.pipeline.engine.utils import merge_dict
from nipype.pipeline.plugins.base import GraphPluginBase, PluginBase

from hcica_nipype.engine.failures import AGAIN, disk_full, explain, is_disk_full, log_to_file
from hcica_nipype.engine.local import MultiProc
from hcica_nipype.engine.node import adopt_merge, must_run
from hcica_nipype.engine.plugins import check_plugin
from hcica_nipype.engine.prov import write_prov_record
from hcica_nipype.engine.slurm.plugins import Slurm, SlurmGraph
from hcica_nipype.engine.slurm.queue import POLL_SECONDS
from hcica_nipype.engine.slurm.sbatch import refuse_if_queued
from hcica_nipype.engine.tracking import Progress, RunSummary, Tracker
from hcica_nipype.errors import InputError, RunError
from hcica_nipype.outputs.locks import check_writable, hold_lock

PLUGINS: dict[str, Any] = {"MultiProc": MultiProc, "SLURM": Slurm, "SLURMGraph": SlurmGraph}


def check_work_dir(path: str | Path) -> None:
    """Raise an `InputError` if the work folder cannot be written. Nothing is created."""
    check_writable(Path(path), f"work folder {path} (--work-dir)")


@contextmanager
def lock_work_dir(path: str | Path) -> Iterator[None]:
    """Create a work folder, and lock it so that no other run can use it during the ``with`` block.

    The same process may take the lock again. The system releases it if the process is killed.
    """
    folder = Path(path).resolve()
    check_work_dir(folder)
    with hold_lock(folder / ".lock", f"work folder {folder}"):
        refuse_if_queued(folder)
        yield


def run_workflow(
    workflow: Workflow,
    *,
    work_dir: str | Path,
    plugin: str = "MultiProc",
    plugin_args: dict[str, Any] | None = None,
    nprocs: int | None = None,
    mem_mb: float | None = None,
    progress: Progress | None = None,
    write_prov: bool = False,
) -> RunSummary:
    """Run the nodes of a workflow that are not cached, and stop at the first failure.

    Parameters
    ----------
    workflow : nipype.Workflow
        It is left as it is: the results are on the nodes of the summary's `graph`.
    work_dir : path
        Holds the nodes' folders, ``nipype.log`` and any crash files.
    plugin : str
        Linear, MultiProc, SLURM, SLURMGraph or another of Nipype's plugins.
    plugin_args : dict, optional
        The plugin's arguments.
    nprocs : int, optional
        The threads that MultiProc may use at once. By default ``n_procs`` in `plugin_args`, or else all CPUs.
    mem_mb : float, optional
        The memory that it may use at once. By default ``memory_gb`` in `plugin_args`, or else 90% of the
        machine's.
    progress : callable, optional
        Called with a node's full name and "start", "end" or "cached".
    write_prov : bool
        Write the W3C PROV record into ``prov/`` in the work folder.

    Returns
    -------
    RunSummary
        Its `graph` has the executed nodes, each with a `result`. `ran` and `cached` list the nodes by full
        name, `seconds` has their times, `submitted` any Slurm jobs left in the queue, and `prov_files` the
        PROV record.

    Raises
    ------
    InputError
        A stage refused its input, the work folder is in use, or a node needs more than `mem_mb`.
    RunError
        A stage failed or was killed, the disk filled up, or a job was rejected.
    """
    work_dir = Path(work_dir).resolve()
    plugin_args = {key: value for key, value in (plugin_args or {}).items() if value is not None}
    if nprocs is not None:
        plugin_args["n_procs"] = nprocs
    if mem_mb is not None:
        plugin_args["memory_gb"] = mem_mb / 1024
    plugin = check_plugin(plugin, plugin_args)
    try:
        with lock_work_dir(work_dir), log_to_file(work_dir):
            configured = copy.copy(workflow)
            configured.base_dir = str(work_dir)
            configured.config = merge_dict(workflow.config, {"execution": _settings(plugin, work_dir)})
            supervisor = _Supervisor(plugin, plugin_args, work_dir, progress)
            configured.run(supervisor)
            summary = supervisor.tracker.summary
            if write_prov and not summary.submitted:
                summary.prov_files = write_prov_record(summary.graph, work_dir / "prov")
    except OSError as error:
        if is_disk_full(error):
            raise disk_full("the workflow was running", work_dir) from None
        if error.filename is None:
            raise
        raise RunError(f"Cannot use {error.filename}: {error.strerror}. Fix that, {AGAIN}") from None
    return summary


@contextmanager
def _exit_on_sigterm() -> Iterator[None]:
    """Raise `SystemExit` on SIGTERM, so that workers are stopped and jobs are cancelled, as they are after Ctrl-C."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _settings(plugin: str, work_dir: Path) -> dict[str, Any]:
    """Return the "execution" section of Nipype's configuration for a run under this plugin."""
    settings: dict[str, Any] = {
        "crashdump_dir": str(work_dir / "nipype-crash"),
        "crashfile_format": "txt",
        "create_report": "false",
        "write_provenance": "false",
        "remove_unnecessary_outputs": "false",
        # Stopped early, the other plugins of Nipype would leave their workers running.
        "stop_on_first_crash": str(plugin == "Linear"),
    }
    if plugin in PLUGINS:
        settings["poll_sleep_duration"] = 0 if plugin == "MultiProc" else POLL_SECONDS
    return settings


def check_memory(graph: Any, memory_gb: float | None) -> None:
    """Raise an `InputError` if any node of the graph needs more memory than the limit `memory_gb`."""
    largest = max(graph, key=lambda node: node.mem_gb, default=None)
    if memory_gb and largest and largest.mem_gb > memory_gb:
        needed = math.ceil(largest.mem_gb * 1024)
        raise InputError(
            f"Stage {largest.itername} needs {needed} MB of memory, but the limit is "
            f"{memory_gb * 1024:.0f} MB. Raise --mem-mb to at least {needed}. A smaller --n-components "
            "needs less, and auto plans for 60."
        )


class _Supervisor(PluginBase):
    """This plugin receives the expanded graph from `Workflow.run`, checks it, and passes it to the chosen plugin."""

    def __init__(
        self, name: str, arguments: dict[str, Any], work_dir: Path, progress: Progress | None
    ) -> None:
        super().__init__()
        self.name = name
        self.arguments = arguments
        self.work_dir = work_dir
        self.progress = progress

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        """Run the graph under the chosen plugin, track its nodes, and turn any failure into a plain error."""
        check_memory(graph, self.arguments.get("memory_gb"))
        for node in graph:
            adopt_merge(node)
        self.tracker = Tracker(graph, self.progress)
        arguments = self.arguments | {"status_callback": self.tracker}
        if self.name in PLUGINS:
            with _exit_on_sigterm():
                PLUGINS[self.name](self.work_dir, arguments).run(graph, config)
            return
        nipype_plugin = getattr(nipype_plugins, f"{self.name}Plugin")
        try:
            if not issubclass(nipype_plugin, GraphPluginBase):
                nipype_plugin(plugin_args=arguments).run(graph, config=config, updatehash=False)
            elif self._note_unfinished(graph):
                nipype_plugin(plugin_args=self.arguments).run(graph, config=config, updatehash=False)
        except Exception as error:
            failed = self.tracker.failed
            several = len(failed) > 1 and isinstance(error.__cause__, Exception)
            first: Any = error.__cause__ if several else error
            node = failed[0] if failed else None
            raise explain(node.itername if node else self.name, first, self.work_dir, node) from None

    def _note_unfinished(self, graph: Any) -> bool:
        """Record every node that still has to run as submitted, and return whether there are any.

        This is for Nipype's graph plugins, which submit all jobs at once and return before they run.
        """
        submitted = self.tracker.summary.submitted
        for node in TopologicalSorter(graph.pred).static_order():
            if any(source.itername in submitted for source in graph.pred[node]) or must_run(node):
                submitted[node.itername] = 0
            else:
                self.tracker.finish(node)
        return bool(submitted)
