"""Run a workflow on the local machine, in worker processes that can be stopped and whose death is noticed."""

import gc
import itertools
import math
import multiprocessing
import os
import pickle
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from graphlib import TopologicalSorter
from multiprocessing.connection import Connection, wait
from pathlib import Path
from types import ModuleType
from typing import Any

from nipype import Node
from nipype.pipeline.plugins import MultiProcPlugin

from hcica_nipype.engine.failures import AGAIN, LESS_MEMORY, LOG, explain
from hcica_nipype.engine.hooks import Hooks
from hcica_nipype.engine.limits import available_cpus, available_memory_gb
from hcica_nipype.engine.warm import warm_up
from hcica_nipype.engine.worker import serve
from hcica_nipype.errors import RunError

# Each time a node ends, Nipype checks the resources of every node that is ready. That is slow with a thousand
# subjects, so it is given at most this many.
MOST_NODES_WEIGHED = 64
_TASKS_BETWEEN_FREEZES = 50


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep a starting worker from importing the caller's script, which may be slow or have no main guard."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


class MultiProc(Hooks, MultiProcPlugin):
    """This plugin runs nodes in local worker processes, which a fork server starts when a node needs one.

    It replaces Nipype's pool of workers. That pool waits for ever on a worker that was killed, and it forks the main
    process, which is unsafe if numba's threads are running.
    """

    def __init__(self, work_dir: Path, plugin_args: dict[str, Any]) -> None:
        limits = {"n_procs": available_cpus(), "memory_gb": available_memory_gb()}
        # A node that asks for more than there is runs alone.
        super().__init__(limits | plugin_args | {"raise_insufficient": False, "max_jobs": math.inf})
        self.work_dir = work_dir
        self._workers: dict[Connection, Any] = {}
        self._busy: dict[int, tuple[Connection, str]] = {}
        self._task_ids = itertools.count(1)

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        """Run the workflow's graph, and stop all workers afterwards, even after a failure."""
        self._modules = {type(node.interface).__module__ for node in graph}
        self._stages_to_follow: dict[Node, int] = {}
        for node in TopologicalSorter(graph.succ).static_order():
            following = (self._stages_to_follow[successor] + 1 for successor in graph.succ[node])
            self._stages_to_follow[node] = max(following, default=0)
        gc.freeze()  # Nipype collects garbage before each submission, and need not walk the modules.
        try:
            super().run(graph, config, updatehash)
        finally:
            gc.unfreeze()
            self._stop_workers()

    def _sort_jobs(self, jobids: Any, scheduler: str = "tsort") -> Any:
        """Sort the ready nodes so that those with the longest chain of later stages start first.

        This keeps cores from standing idle at the end of a run. Those that read all subjects' data go before them,
        so that they get the first worker, which may still have those data joined.
        """

        def rank(jobid: int) -> tuple[bool, int]:
            node = self.procs[jobid]
            return hasattr(node.inputs, "stack_file"), self._stages_to_follow.get(node, 0)

        return sorted(super()._sort_jobs(jobids, scheduler)[:MOST_NODES_WEIGHED], key=rank, reverse=True)

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        """Start the nodes that are ready. If none can start, sleep until a worker finishes."""
        settled = self.proc_done.sum()
        super()._send_procs_to_workers(updatehash, graph)
        if self._busy and self.proc_done.sum() == settled:
            wait([connection for connection, _ in self._busy.values()])

    def _submit_job(self, node: Node, updatehash: bool = False) -> int:
        """Send a node to an idle worker, and return the ID of the task."""
        try:
            pickled = pickle.dumps(node)
            connection = self._idle_worker()
        except Exception as error:
            raise explain(node.itername, error, self.work_dir, node) from None
        taskid = next(self._task_ids)
        if taskid % _TASKS_BETWEEN_FREEZES == 0:  # What finished nodes hold need not be walked again either.
            gc.collect()
            gc.freeze()
        self._busy[taskid] = connection, node.itername
        with suppress(ConnectionError):  # `_get_result` finds a worker that has just died.
            connection.send((node.itername, node.mem_gb, pickled))
        return taskid

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        """Return None if a task is still running, or a result if it succeeded. Raise its error if it failed."""
        connection, name = self._busy[taskid]
        if not connection.poll():  # The pipe of a dead worker is ready too: it has closed.
            return None
        del self._busy[taskid]
        try:
            error = connection.recv()
        except (EOFError, OSError):
            error = self._death(name, self._workers[connection])
        if error:
            raise error
        return {"traceback": None}

    def _idle_worker(self) -> Connection:
        """Return the connection to an idle worker, starting a new one if all are busy."""
        busy = [connection for connection, _ in self._busy.values()]
        for connection, process in self._workers.items():
            if connection not in busy and process.is_alive():
                return connection
        warm_up(sorted(module for module in self._modules if module.startswith("hcica_nipype.")))
        context = multiprocessing.get_context("forkserver")
        our_end, worker_end = context.Pipe()
        process = context.Process(target=serve, args=(worker_end, self.work_dir, dict(os.environ)))
        needs_main = "__main__" in self._modules  # an interface is defined in the caller's script
        with worker_end, nullcontext() if needs_main else _main_hidden():
            process.start()
        self._workers[our_end] = process
        return our_end

    def _death(self, name: str, process: Any) -> RunError:
        """Return the error for a worker process that died while it ran the stage `name`."""
        process.join(5)
        code = process.exitcode or 0
        if code == -signal.SIGKILL:
            return RunError(f"Stage {name} was killed, most likely for lack of memory. {LESS_MEMORY}")
        how = signal.strsignal(-code) if code < 0 else f"exit status {code}"
        remedy = "Check that the disk is not full" if code == -signal.SIGBUS else "Fix the cause"
        log = self.work_dir / LOG
        return RunError(f"The process of stage {name} died ({how}); see {log}. {remedy}, {AGAIN}")

    def _stop_workers(self) -> None:
        """Kill all worker processes, and close their connections."""
        for process in self._workers.values():
            process.kill()
        for connection, process in self._workers.items():
            process.join()
            process.close()
            connection.close()
