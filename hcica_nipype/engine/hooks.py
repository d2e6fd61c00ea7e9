"""Override the parts of Nipype's scheduling loop that this package's MultiProc and SLURM plugins both change."""

import sys
from pathlib import Path
from typing import Any

from nipype import Node
from nipype.pipeline.plugins.base import DistributedPluginBase
from scipy.sparse import lil_matrix

from hcica_nipype.engine.failures import explain
from hcica_nipype.engine.node import must_run


class _Dependencies(lil_matrix):
    """This sparse matrix records which nodes still wait for which, and keeps its column sums up to date.

    Nipype sums the columns at every turn to see which nodes are ready, which is slow with thousands of subjects.
    """

    _column_sums: Any = None

    def sum(self, axis: int | None = None) -> Any:
        """Return the number of unfinished nodes for which each node waits. It is computed only once."""
        assert axis == 0
        if self._column_sums is None:
            self._column_sums = self.tocsr().sum(axis=0)
        return self._column_sums

    def getrowview(self, row: int) -> Any:
        """Return a finished node's row. Nipype asks for it only to set it to zero."""
        sums = self.sum(axis=0)
        for column, value in zip(self.rows[row], self.data[row], strict=True):
            sums[0, column] -= value
        return super().getrowview(row)


class Hooks(DistributedPluginBase):
    """This base class makes a Nipype plugin check cached results fully, and stop at the first failure."""

    work_dir: Path

    def _generate_dependency_list(self, graph: Any) -> None:
        """Build Nipype's dependency matrices, and convert them to forms that are fast in large graphs."""
        super()._generate_dependency_list(graph)
        self.depidx: Any = _Dependencies(self.depidx)
        self.refidx: Any = self.refidx.tocsc()  # Nipype reads a column of this whenever a node ends.

    def _local_hash_check(self, jobid: int, graph: Any) -> bool:
        """Mark a node as finished if its cached result is valid, and return whether it was.

        Nipype's check would accept a result file that was left incomplete when a process was killed.
        """
        if must_run(self.procs[jobid]):
            return False
        self._task_finished_cb(jobid, cached=True)
        return True

    def _report_crash(self, node: Node, result: Any = None) -> None:
        """Stop at the first failure, with its cause. Nipype calls this while it handles the exception."""
        error: Any = sys.exc_info()[1]
        raise explain(node.itername, error, self.work_dir, node) from None

    def _clear_task(self, taskid: int) -> None:
        """Do nothing, because `_get_result` has already removed the finished task."""
