"""The loop that our plugins share: settle what is cached, start what is ready, wait for the next to end."""

from collections.abc import Callable
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

from nipype import Merge, Node

from hcica_nipype.engine.failures import run_node
from hcica_nipype.engine.node import must_run

Progress = Callable[[str, str], None]
#: The seconds that a node took, None if it turned out to be cached, or the error to raise.
Outcome = float | Exception | None


@dataclass
class RunSummary:
    """What a run did. Nodes go by their full names.

    Attributes
    ----------
    graph
        The executed graph; a node's `result` holds its outputs.
    ran, cached
        The nodes that computed, and those that had no need to.
    seconds
        The time that each node in `ran` took.
    submitted
        The Slurm job of each node that was left in the queue (SLURMGraph with ``wait: false``).
    prov_files
        The W3C PROV record, if it was asked for.
    """

    graph: Any
    ran: list[str] = field(default_factory=list)
    cached: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    submitted: dict[str, int] = field(default_factory=dict)
    prov_files: list[Path] = field(default_factory=list)


@dataclass
class Run:
    """A run in progress: where it works, and who hears of it."""

    work_dir: Path
    summary: RunSummary
    progress: Progress | None

    def start(self, node: Node) -> None:
        if self.progress:
            self.progress(node.itername, "start")

    def finish(self, node: Node, outcome: Outcome) -> None:
        if isinstance(outcome, Exception):
            raise outcome from None
        if outcome is None:
            self.summary.cached.append(node.itername)
        else:
            self.summary.ran.append(node.itername)
            self.summary.seconds[node.itername] = outcome
        if self.progress:
            self.progress(node.itername, "cached" if outcome is None else "end")

    def run_here(self, node: Node) -> None:
        self.start(node)
        self.finish(node, run_node(node, self.work_dir))


class Scheduler:
    """Replaces the polling loop of a Nipype plugin. It stops at the first failure."""

    current: Run

    def _runs_here(self, node: Node) -> bool:
        """Whether sending a node elsewhere would cost more than running it."""
        return node.run_without_submitting or isinstance(node.interface, Merge)

    def _launch(self, waiting: list[Node]) -> list[Node]:
        """Start the nodes that there is room for, and return the others."""
        raise NotImplementedError

    def _collect(self) -> list[tuple[Node, Outcome]]:
        """Wait until a started node ends."""
        raise NotImplementedError

    def _stop(self) -> None:
        """End whatever still runs."""

    def run(self, graph: Any, config: Any = None, updatehash: bool = False) -> None:
        order = TopologicalSorter({node: graph.pred[node] for node in graph})
        order.prepare()
        waiting: list[Node] = []
        try:
            while order.is_active():
                ready = order.get_ready()
                for node in ready:
                    if not must_run(node):
                        self.current.finish(node, None)
                        order.done(node)
                    elif self._runs_here(node):
                        self.current.run_here(node)
                        order.done(node)
                    else:
                        waiting.append(node)
                if not ready:
                    waiting = self._launch(waiting)
                    for node, outcome in self._collect():
                        self.current.finish(node, outcome)
                        order.done(node)
        finally:
            self._stop()
