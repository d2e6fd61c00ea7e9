"""Nipype's Linear and MultiProc plugins, without polling and without hangs."""

import multiprocessing
import os
import pickle
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from multiprocessing.connection import Connection, wait
from pathlib import Path
from types import ModuleType
from typing import Any

from nipype import Node
from nipype.pipeline.plugins import LinearPlugin, MultiProcPlugin
from nipype.pipeline.plugins.base import PluginBase
from nipype.utils.profiler import get_system_total_memory_gb

from hcica_nipype.engine.failures import AGAIN, LESS_MEMORY, LOG, explain
from hcica_nipype.engine.schedule import Outcome, Run, Scheduler
from hcica_nipype.engine.warm import warm_up
from hcica_nipype.engine.worker import serve
from hcica_nipype.errors import RunError


def available_cpus() -> int:
    """The CPUs that this process may use, which inside a job or a container is not all of the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def available_memory_gb() -> float:
    """Nine tenths of the machine's memory, or of the container's limit."""
    total = get_system_total_memory_gb()
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            total = min(total, int(Path(limit).read_text()) / 2**30)
    return 0.9 * total


class Linear(Scheduler, LinearPlugin):
    """Runs every node in this process."""

    def __init__(self, current: Run, plugin_args: dict[str, Any]) -> None:
        LinearPlugin.__init__(self, plugin_args)
        self.current = current

    def _runs_here(self, node: Node) -> bool:
        return True


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep a starting worker from importing the caller's script, which may be slow or have no main guard."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


class MultiProc(Scheduler, MultiProcPlugin):
    """Runs nodes in workers from a fork server, within `n_procs` threads and `memory_gb`.

    A worker starts only when a node needs one. A node that asks for more than there is runs alone.
    """

    def __init__(self, current: Run, plugin_args: dict[str, Any]) -> None:
        # MultiProcPlugin would open a pool, which cannot tell which of its workers died, nor stop one.
        PluginBase.__init__(self, plugin_args)
        self.current = current
        self.processors = plugin_args.get("n_procs") or available_cpus()
        self.memory_gb = plugin_args.get("memory_gb") or available_memory_gb()
        self._workers: dict[Connection, Any] = {}
        self._busy: dict[Connection, Node] = {}
        self._modules = {type(node.interface).__module__ for node in current.summary.graph}

    def _idle_worker(self) -> Connection:
        for connection, process in self._workers.items():
            if connection not in self._busy and process.is_alive():
                return connection
        warm_up(sorted(module for module in self._modules if module.startswith("hcica_nipype.")))
        context = multiprocessing.get_context("forkserver")
        ours, theirs = context.Pipe()
        process = context.Process(target=serve, args=(theirs, self.current.work_dir, dict(os.environ)))
        with theirs, nullcontext() if "__main__" in self._modules else _main_hidden():
            process.start()
        self._workers[ours] = process
        return ours

    def _launch(self, waiting: list[Node]) -> list[Node]:
        threads = self.processors - sum(node.n_procs for node in self._busy.values())
        memory = self.memory_gb - sum(node.mem_gb for node in self._busy.values())
        left: list[Node] = []
        for index, node in enumerate(waiting):
            if threads <= 0:
                return left + waiting[index:]
            if self._busy and (node.n_procs > threads or node.mem_gb > memory + 1e-9):
                left.append(node)
                continue
            threads -= node.n_procs
            memory -= node.mem_gb
            self._send(node)
        return left

    def _send(self, node: Node) -> None:
        try:
            node._get_hashval()  # Here, so that one process's view of the code keys the whole run.
            pickled = pickle.dumps(node)
            connection = self._idle_worker()
        except Exception as error:
            raise explain(node.itername, error, self.current.work_dir, node) from None
        self._busy[connection] = node
        with suppress(ConnectionError):  # `_collect` finds a worker that has just died.
            connection.send((node.itername, pickled))
        self.current.start(node)

    def _collect(self) -> list[tuple[Node, Outcome]]:
        ready = wait(list(self._busy))  # The pipe of a dead worker is ready too: it has closed.
        ended: list[tuple[Node, Outcome]] = []
        for connection in [pipe for pipe in self._busy if pipe in ready]:
            node = self._busy.pop(connection)
            try:
                ended.append((node, connection.recv()))
            except (EOFError, OSError):
                ended.append((node, self._death(node, self._workers[connection])))
        return ended

    def _death(self, node: Node, process: Any) -> RunError:
        process.join(5)
        code = process.exitcode or 0
        if code == -signal.SIGKILL:
            return RunError(
                f"Stage {node.itername} was killed, most likely for lack of memory. {LESS_MEMORY}"
            )
        how = signal.strsignal(-code) if code < 0 else f"exit status {code}"
        remedy = "Check that the disk is not full" if code == -signal.SIGBUS else "Fix the cause"
        log = self.current.work_dir / LOG
        return RunError(f"The process of stage {node.itername} died ({how}); see {log}. {remedy}, {AGAIN}")

    def _stop(self) -> None:
        for process in self._workers.values():
            process.kill()
        for connection, process in self._workers.items():
            process.join()
            process.close()
            connection.close()
