"""Versions of Nipype's SLURM and SLURMGraph plugins that request each job's resources and report every failure."""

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
    """Cancel the work folder's jobs if the ``with`` block fails or is interrupted."""
    try:
        yield
    except BaseException:
        sbatch.cancel_all(work_dir)
        raise


class Slurm(Hooks, SLURMPlugin):
    """Submits each node as a job, once the nodes that it depends on have finished.

    It replaces Nipype's plugin, whose scripts break if a path has a quote in it, and which mistakes an old result
    file for the result of a job that was killed.
    """

    def __init__(self, work_dir: Path, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args=plugin_args)
        self.work_dir = work_dir
        self.queue = Queue(work_dir, plugin_args)

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        """Run all nodes of the graph, and return when they have finished."""
        with _cancelled_on_failure(self.work_dir):
            super().run(graph, config, updatehash)
        sbatch.forget(self.work_dir)

    def _submit_job(self, node: Node, updatehash: bool = False) -> int:
        """Submit a node that Nipype has found ready, and return the job's id."""
        return self.queue.submit(node, after=[])

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        """Return None while a job runs, and Nipype's record of success once it ends. A failure raises its error."""
        self.queue.refresh()
        if self.queue.finished.pop(taskid, None):
            return {"traceback": None}
        return None


class SlurmGraph(SLURMGraphPlugin):
    """Submits all nodes at once. Slurm holds each job until the jobs that it depends on have succeeded.

    It replaces Nipype's plugin, which also submits cached nodes, ignores a failed sbatch, and never learns how the
    jobs ended.
    """

    def __init__(self, work_dir: Path, plugin_args: dict[str, Any]) -> None:
        self.tracker = plugin_args["status_callback"]
        super().__init__(plugin_args=plugin_args | {"status_callback": None})
        self.work_dir = work_dir
        self.queue = Queue(work_dir, plugin_args)

    def _await_fewer_than(self, count: float) -> None:
        """Wait until fewer than `count` jobs are unfinished, and report those that finish meanwhile."""
        while True:
            self.queue.refresh()
            for number in list(self.queue.finished):
                self.tracker.finish(self.queue.finished.pop(number))
            if len(self.queue.unfinished) < count:
                return
            time.sleep(POLL_SECONDS)

    def run(self, graph: Any, config: Any, updatehash: bool = False) -> None:
        """Submit the nodes that have to run. Then wait for them, unless the plugin argument ``wait`` is false."""
        jobs: dict[Node, int] = {}
        with _cancelled_on_failure(self.work_dir):
            for node in TopologicalSorter(graph.pred).static_order():
                self._await_fewer_than(self.plugin_args.get("max_jobs", math.inf))
                after = [
                    jobs[source] for source in graph.pred[node] if jobs.get(source) in self.queue.unfinished
                ]
                # While an input is still being computed, the cache cannot tell whether the node is up to date.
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
