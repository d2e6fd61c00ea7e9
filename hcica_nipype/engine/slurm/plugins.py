"""Nipype's SLURM and SLURMGraph plugins, with a request for each job and an error for each failure."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

from nipype import Node
from nipype.pipeline.plugins import SLURMGraphPlugin, SLURMPlugin

from hcica_nipype.engine.hooks import Hooks
from hcica_nipype.engine.node import must_run
from hcica_nipype.engine.slurm import sbatch
from hcica_nipype.engine.slurm.queue import POLL_SECONDS, Queue


@contextmanager
def _cancelled_on_failure(work_dir: Path) -> Iterator[None]:
    try:
        yield
    except BaseException:
        sbatch.cancel_all(work_dir)
        raise


class Slurm(Hooks, SLURMPlugin):
    """Submits each node once its inputs are ready.

    Nipype's own scripts break on a quote in a path, and it takes a killed job's earlier result for a new one.
    """

    def __init__(self, work_dir: Path, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)
        self.work_dir = work_dir
        self.queue = Queue(work_dir, plugin_args)

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        with _cancelled_on_failure(self.work_dir):
            super().run(graph, config, updatehash)
        sbatch.forget(self.work_dir)

    def _submit_job(self, node: Node, updatehash: bool = False) -> int:
        return self.queue.submit(node, after=[])

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        self.queue.refresh()
        return {"traceback": None} if self.queue.finished.pop(taskid, None) else None


class SlurmGraph(SLURMGraphPlugin):
    """Submits all nodes, each held by Slurm until its sources succeed. Waits unless `wait` is false.

    Nipype's own submits cached nodes too, ignores a failed sbatch, and never learns how the jobs ended.
    """

    def __init__(self, work_dir: Path, plugin_args: dict[str, Any]) -> None:
        self.tracker = plugin_args["status_callback"]
        super().__init__(plugin_args=plugin_args | {"status_callback": None})
        self.work_dir = work_dir
        self.queue = Queue(work_dir, plugin_args)

    def _await_fewer_than(self, count: float) -> None:
        while True:
            self.queue.refresh()
            for number in list(self.queue.finished):
                self.tracker.finish(self.queue.finished.pop(number))
            if len(self.queue.open) < count:
                return
            time.sleep(POLL_SECONDS)

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        jobs: dict[Node, int] = {}
        with _cancelled_on_failure(self.work_dir):
            for node in TopologicalSorter({node: graph.pred[node] for node in graph}).static_order():
                self._await_fewer_than(self.plugin_args.get("max_jobs", math.inf))
                after = [jobs[source] for source in graph.pred[node] if jobs.get(source) in self.queue.open]
                if after or must_run(node):
                    jobs[node] = self.queue.submit(node, after)
                    self.tracker.start(node)
                else:
                    self.tracker.finish(node)
            if self.plugin_args.get("wait") is False:
                self.tracker.summary.submitted = {node.itername: number for node, number in jobs.items()}
                return
            self._await_fewer_than(1)
        sbatch.forget(self.work_dir)
