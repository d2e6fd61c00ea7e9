"""Running a workflow in a work folder, under any Nipype plugin."""

import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from nipype import Node, Workflow, config
from nipype.pipeline import plugins as nipype_plugins
from nipype.pipeline.engine.utils import generate_expanded_graph, merge_dict

from hcica_nipype.engine.failures import AGAIN, disk_full, explain, is_disk_full, log_to_file
from hcica_nipype.engine.local import Linear, MultiProc
from hcica_nipype.engine.node import adopt_merge, must_run
from hcica_nipype.engine.plugins import check_plugin, load_plugin_file
from hcica_nipype.engine.prov import write_prov_record
from hcica_nipype.engine.sbatch import refuse_if_queued
from hcica_nipype.engine.schedule import Progress, Run, RunSummary
from hcica_nipype.engine.slurm import Slurm, SlurmGraph
from hcica_nipype.errors import InputError, RunError
from hcica_nipype.outputs.locks import hold_lock

__all__ = ["RunSummary", "load_plugin_file", "lock_work_dir", "run_workflow"]

PLUGINS: dict[str, Any] = {"Linear": Linear, "MultiProc": MultiProc, "SLURM": Slurm, "SLURMGraph": SlurmGraph}


@contextmanager
def lock_work_dir(path: str | Path) -> Iterator[None]:
    """Create a work folder and keep other runs out of it. Re-entrant; a killed run leaves no lock."""
    folder = Path(path).resolve()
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
    plugin_args = dict(plugin_args or {})
    if nprocs is not None:
        plugin_args["n_procs"] = nprocs
    if mem_mb is not None:
        plugin_args["memory_gb"] = mem_mb / 1024
    plugin = check_plugin(plugin, plugin_args)
    try:
        with lock_work_dir(work_dir), log_to_file(work_dir):
            settings = _settings(workflow, work_dir)
            graph = _expand(workflow, settings, work_dir)
            check_memory(graph, plugin_args.get("memory_gb"))
            current = Run(work_dir, RunSummary(graph), progress)
            if plugin in PLUGINS:
                # A handler would make Linear wait for a compiled loop to return.
                with nullcontext() if plugin == "Linear" else _exit_on_sigterm():
                    PLUGINS[plugin](current, plugin_args).run(graph)
            else:
                _run_stock_plugin(plugin, plugin_args, settings, current)
            if write_prov and not current.summary.submitted:
                current.summary.prov_files = write_prov_record(graph, work_dir / "prov")
    except OSError as error:
        if is_disk_full(error):
            raise disk_full("the workflow was running", work_dir) from None
        if error.filename is None:
            raise
        raise RunError(f"Cannot use {error.filename}: {error.strerror}. Fix that, {AGAIN}") from None
    return current.summary


@contextmanager
def _exit_on_sigterm() -> Iterator[None]:
    """Unwind on SIGTERM as on Ctrl-C, so that workers are stopped and jobs cancelled."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _settings(workflow: Workflow, work_dir: Path) -> dict[str, Any]:
    ours = {
        "crashdump_dir": str(work_dir / "crash"),
        "crashfile_format": "txt",
        "create_report": "false",
        "remove_unnecessary_outputs": "false",
        "stop_on_first_crash": "false",  # Or Nipype's own plugins would leave their workers running.
    }
    return merge_dict(merge_dict(config._sections, workflow.config), {"execution": ours})


def _expand(workflow: Workflow, settings: dict[str, Any], work_dir: Path) -> Any:
    """The graph that `Workflow.run` would execute, for one deep copy of the workflow instead of two."""
    graph = generate_expanded_graph(workflow._create_flat_graph())
    for index, node in enumerate(graph):
        adopt_merge(node)
        node.config = merge_dict(settings, node.config)
        node.base_dir = str(work_dir)
        node.index = index
        node._output_dir = None
    workflow._configure_exec_nodes(graph)
    return graph


def check_memory(graph: Any, memory_gb: float | None) -> None:
    largest = max(graph, key=lambda node: node.mem_gb, default=None)
    if memory_gb and largest and largest.mem_gb > memory_gb:
        needed = math.ceil(largest.mem_gb * 1024)
        raise InputError(
            f"Stage {largest.itername} needs {needed} MB of memory, but the limit is "
            f"{memory_gb * 1024:.0f} MB. Raise --mem-mb to at least {needed}. A smaller --n-components "
            "needs less, and auto plans for 60."
        )


def _run_stock_plugin(
    plugin: str, plugin_args: dict[str, Any], settings: dict[str, Any], current: Run
) -> None:
    started: dict[Node, float] = {}
    failed: list[Node] = []

    def on_status(node: Node, status: str) -> None:
        if status == "exception":
            failed.append(node)
        elif status == "start" and must_run(node):
            started[node] = time.perf_counter()
            current.start(node)
        elif status == "end":
            current.finish(node, time.perf_counter() - started[node] if node in started else None)

    try:
        runner = getattr(nipype_plugins, f"{plugin}Plugin")(
            plugin_args={**plugin_args, "status_callback": on_status}
        )
        runner.run(current.summary.graph, config=settings, updatehash=False)
    except Exception as error:
        several = len(failed) > 1 and isinstance(error.__cause__, Exception)
        first: Any = error.__cause__ if several else error
        raise explain(failed[0].itername if failed else plugin, first, current.work_dir) from None
