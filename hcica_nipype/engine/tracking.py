"""Record which nodes ran and which were cached, from the status callbacks of Nipype's plugins."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nipype import Node

from hcica_nipype.engine.node import must_run, result_file

Progress = Callable[[str, str], None]
logger = logging.getLogger("nipype.workflow")


@dataclass
class RunSummary:
    """A run summary says which nodes of a workflow ran, and how long they took. It uses the nodes' full names.

    Attributes
    ----------
    graph
        The executed graph; a node's `result` holds its outputs.
    ran, cached
        The nodes that were run, and the nodes whose cached results were reused.
    seconds
        The time that each node in `ran` took.
    submitted
        The nodes that were left in a cluster's queue, each with its job ID. The IDs are known under SLURMGraph with
        ``wait: false``. Nipype's other graph plugins do not report them, so they are 0.
    prov_files
        The W3C PROV record, if it was asked for.
    """

    graph: Any
    ran: list[str] = field(default_factory=list)
    cached: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    submitted: dict[str, int] = field(default_factory=dict)
    prov_files: list[Path] = field(default_factory=list)


def _written_at(node: Node) -> int | None:
    """Return the modification time of a node's result file, or None if it has none."""
    with suppress(OSError):
        return result_file(node).stat().st_mtime_ns
    return None


class Tracker:
    """A tracker receives a plugin's status callbacks, fills in a `RunSummary`, and passes them on to `progress`.

    A node counts as having run if its result file was written again, and otherwise as cached.
    """

    def __init__(self, graph: Any, progress: Progress | None) -> None:
        self.summary = RunSummary(graph)
        self.failed: list[Node] = []
        self._progress = progress or (lambda name, state: None)
        self._before = {node: _written_at(node) for node in graph}
        self._started: set[Node] = set()

    def __call__(self, node: Node, status: str) -> None:
        """Handle a plugin's report on a node, whose `status` is "start", "end" or "exception"."""
        if status == "exception":
            logger.error("%s failed", node.itername)
            self.failed.append(node)
        elif node not in self._before:
            return  # It is one part of a MapNode.
        elif status == "start" and must_run(node):
            self.start(node)
        elif status == "end":
            self.finish(node)

    def start(self, node: Node) -> None:
        """Report that a node has started, unless that has been reported already."""
        if node not in self._started:
            self._started.add(node)
            logger.info("Running %s", node.itername)
            self._progress(node.itername, "start")

    def finish(self, node: Node) -> None:
        """Record that a node has finished, either from its cache or by running, and report it."""
        if _written_at(node) == self._before[node]:
            self.summary.cached.append(node.itername)
            self._progress(node.itername, "cached")
            return
        self.start(node)  # MultiProc does not announce the nodes that it runs itself.
        runtime = node.result.runtime
        seconds = sum(part.duration for part in (runtime if isinstance(runtime, list) else [runtime]))
        logger.info("Finished %s in %.2f s", node.itername, seconds)
        self.summary.ran.append(node.itername)
        self.summary.seconds[node.itername] = seconds
        self._progress(node.itername, "end")
