"""Nipype's SLURM and SLURMGraph plugins, with a request for each job and an error for each failure."""

import math
import os
import pickle
import shlex
import shutil
import sys
import time
import uuid
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

from nipype import Node
from nipype.pipeline.plugins import SLURMGraphPlugin, SLURMPlugin
from nipype.pipeline.plugins.base import PluginBase

from hcica_nipype.engine import job, sbatch
from hcica_nipype.engine.failures import AGAIN, disk_full, is_disk_full
from hcica_nipype.engine.node import must_run, sbatch_resources
from hcica_nipype.engine.schedule import Outcome, Run, Scheduler
from hcica_nipype.errors import InputError, RunError

# Finished jobs are seen in the work folder. Slurm is asked, ever less often, only to find the dead ones.
FIRST_ASK_SECONDS = 2.0
LONGEST_ASK_SECONDS = 30.0
# How long a shared file system may take to show the outcome of a job that ended by itself.
LAG_SECONDS = {"COMPLETED": 90.0, "FAILED": 3.0, "GONE": 3.0}
SILENCE_SECONDS = 900.0
NEVER_STARTS = {
    *("PartitionTimeLimit", "PartitionNodeLimit", "PartitionConfig", "BadConstraints"),
    *("InvalidAccount", "InvalidQOS", "AccountNotAllowed", "QOSNotAllowed"),
}


def _literal(path: str) -> str:
    """Escape a path for --output, where % starts a pattern unless the path has a backslash."""
    return path.replace("\\", "\\\\") if "\\" in path else path.replace("%", "%%")


class Queue:
    """The jobs of one run."""

    def __init__(self, current: Run, plugin_args: dict[str, Any]) -> None:
        if not shutil.which("sbatch"):
            raise InputError(
                "Slurm's sbatch is not on the PATH. Run on a cluster's login node, or use MultiProc."
            )
        try:
            self.user_arguments = shlex.split(plugin_args.get("sbatch_args") or "")
        except ValueError as error:
            raise InputError(f"Cannot read sbatch_args: {error}. Check its quotes.") from None
        template = plugin_args.get("template") or ""
        template = Path(template).read_text() if os.path.isfile(template) else template
        self.template = template if template.startswith("#!") else f"#!/bin/bash\n{template}"
        self.time_scale = plugin_args.get("time_scale") or 1
        self.mem_scale = plugin_args.get("mem_scale") or 1
        self.work_dir = current.work_dir
        self.folder = current.work_dir / sbatch.FOLDER
        self.open: dict[int, tuple[Node, Path]] = {}
        self._after: dict[int, list[int]] = {}
        self._ended_at: dict[int, float] = {}
        self._answered = self._asked = time.monotonic()
        self._pause = FIRST_ASK_SECONDS
        self.folder.mkdir(exist_ok=True)
        for pattern in ("*.task", "*.part", f"*{job.OUTCOME}"):
            for path in self.folder.glob(pattern):
                path.unlink()

    def _request(self, node: Node) -> list[str]:
        """A node's resources, then the user's arguments and the node's own, which override them."""
        minutes = getattr(node, "minutes", None)
        unscaled = sbatch_resources(node.n_procs, node.mem_gb, minutes)
        scaled = sbatch_resources(
            node.n_procs, node.mem_gb, minutes and minutes * self.time_scale, mem_scale=self.mem_scale
        )
        if any(word.startswith("--mem-per-cpu") for word in self.user_arguments):
            scaled = [word for word in scaled if not word.startswith("--mem=")]  # Slurm takes only one.
        own = [word for word in shlex.split(node.plugin_args.get("sbatch_args", "")) if word not in unscaled]
        return [*scaled, *self.user_arguments, *own]

    def submit(self, node: Node, after: list[int]) -> int:
        task = self.folder / f"{node.name[:100]}-{uuid.uuid4().hex[:8]}.task"
        task.write_bytes(pickle.dumps(([os.path.abspath(path) for path in sys.path], pickle.dumps(node))))
        command = shlex.join([sys.executable, "-m", job.__name__, str(task)])
        log = _literal(str(task.with_suffix(".log")))
        arguments = [f"--job-name=hcica.{node.name}", f"--chdir={self.folder}", f"--output={log}"]
        if after:
            arguments += [f"--dependency=afterok:{':'.join(map(str, after))}", "--kill-on-invalid-dep=yes"]
        request = self._request(node)
        try:
            number = sbatch.submit(self.work_dir, f"{self.template}\nexec {command}\n", arguments + request)
        except sbatch.Refusal as refusal:
            raise self._rejection(node, str(refusal)) from None
        self.open[number] = node, task
        self._after[number] = after
        self._pause = FIRST_ASK_SECONDS
        return number

    def _rejection(self, node: Node, reason: str) -> RunError:
        return RunError(
            f"Slurm rejected the job of stage {node.itername} ({shlex.join(self._request(node))}): {reason}. "
            f"Change sbatch_args, mem_scale or time_scale in the plugin file, {AGAIN}"
        )

    def _death(self, number: int, state: str) -> RunError:
        node, task = self.open[number]
        log = task.with_suffix(".log")
        try:
            task.with_suffix(".part").write_bytes(bytes(4096))
        except OSError as error:
            if is_disk_full(error):
                return disk_full(f"stage {node.itername} was writing", self.work_dir)
        what, remedy = {
            "TIMEOUT": ("ran out of time", "Raise time_scale in the plugin file"),
            "OUT_OF_MEMORY": ("ran out of memory", "Raise mem_scale in the plugin file"),
            "CANCELLED": ("was cancelled", "Find out why"),
        }.get(state, (f"died ({state})", "If it lacked memory, raise mem_scale in the plugin file"))
        return RunError(f"Slurm job {number} of stage {node.itername} {what}; see {log}. {remedy}, {AGAIN}")

    def _finished(self) -> list[tuple[Node, Outcome]]:
        present = set(os.listdir(self.folder))
        done = [number for number, (_, task) in self.open.items() if task.stem + job.OUTCOME in present]
        return [
            (node, pickle.loads(task.with_suffix(job.OUTCOME).read_bytes()))
            for node, task in map(self.open.pop, done)
        ]

    def _find_dead(self) -> RunError | None:
        now = self._asked = time.monotonic()
        self._pause = min(1.3 * self._pause, LONGEST_ASK_SECONDS)
        try:
            states = sbatch.states(self.open)
        except sbatch.Refusal as refusal:
            if now - self._answered < SILENCE_SECONDS:
                return None
            return RunError(f"Slurm has stopped answering: {refusal}. Wait until it is back, {AGAIN}")
        self._answered = now
        for number, (state, reason) in states.items():
            if state == "PENDING" and (reason in NEVER_STARTS or "PerJob" in reason):
                return self._rejection(self.open[number][0], reason)
            # A job that Slurm cancelled because one of its sources failed is not the one to blame.
            if state in sbatch.ENDED and self.open.keys().isdisjoint(self._after[number]):
                self._pause = FIRST_ASK_SECONDS
                overdue = now - self._ended_at.setdefault(number, now) >= LAG_SECONDS.get(state, 0)
                return self._death(number, state) if overdue else None
        return None

    def collect(self) -> list[tuple[Node, Outcome]]:
        """Wait until a job ends."""
        began = time.monotonic()
        while not (ended := self._finished()):
            if time.monotonic() - self._asked >= self._pause and (error := self._find_dead()):
                if ended := self._finished():
                    break
                raise error
            time.sleep(min(0.1 + (time.monotonic() - began) / 50, 2))
        return ended


class Slurm(Scheduler, SLURMPlugin):
    """Submits each node once its inputs are ready, with at most `max_jobs` in the queue."""

    def __init__(self, current: Run, plugin_args: dict[str, Any]) -> None:
        PluginBase.__init__(self, plugin_args)
        self.current = current
        self.max_jobs = plugin_args.get("max_jobs") or math.inf
        self.queue = Queue(current, plugin_args)

    def _launch(self, waiting: list[Node]) -> list[Node]:
        while waiting and len(self.queue.open) < self.max_jobs:
            node = waiting.pop(0)
            self.queue.submit(node, after=[])
            self.current.start(node)
        return waiting

    def _collect(self) -> list[tuple[Node, Outcome]]:
        return self.queue.collect()

    def run(self, graph: Any, config: Any = None, updatehash: bool = False) -> None:
        try:
            super().run(graph)
        except BaseException:
            sbatch.cancel_all(self.current.work_dir)
            raise
        sbatch.forget(self.current.work_dir)


class SlurmGraph(SLURMGraphPlugin):
    """Submits all nodes at once, each held until its sources succeed. Waits unless `wait` is false."""

    def __init__(self, current: Run, plugin_args: dict[str, Any]) -> None:
        PluginBase.__init__(self, plugin_args)
        self.current = current
        self.queue = Queue(current, plugin_args)

    def run(self, graph: Any, config: Any = None, updatehash: bool = False) -> None:
        jobs: dict[Node, int] = {}
        try:
            for node in TopologicalSorter({node: graph.pred[node] for node in graph}).static_order():
                after = [jobs[source] for source in graph.pred[node] if source in jobs]
                if after or must_run(node):
                    jobs[node] = self.queue.submit(node, after)
                    self.current.start(node)
                else:
                    self.current.finish(node, None)
            if self.plugin_args.get("wait") is False:
                self.current.summary.submitted = {node.itername: number for node, number in jobs.items()}
                return
            while self.queue.open:
                for node, outcome in self.queue.collect():
                    self.current.finish(node, outcome)
        except BaseException:
            sbatch.cancel_all(self.current.work_dir)
            raise
        sbatch.forget(self.current.work_dir)
