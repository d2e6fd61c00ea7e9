"""The hooks that our MultiProc and SLURM share. Nipype's own loop schedules both."""

import sys
from pathlib import Path
from typing import Any

from nipype import Node
from nipype.pipeline.plugins.base import DistributedPluginBase
from scipy.sparse import lil_matrix

from hcica_nipype.engine.failures import explain
from hcica_nipype.engine.node import must_run


class _Dependencies(lil_matrix):
    """Nipype's matrix of unfinished edges, with its column sums kept up to date.

    Nipype sums the columns at every turn to see which nodes are ready, which is slow with thousands of subjects.
    """

    _column_sums: Any = None

    def sum(self, axis: int | None = None) -> Any:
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
    work_dir: Path

    def _generate_dependency_list(self, graph: Any) -> None:
        super()._generate_dependency_list(graph)
        self.depidx: Any = _Dependencies(self.depidx)
        self.refidx: Any = self.refidx.tocsc()  # Nipype reads a column of this whenever a node ends.

    def _local_hash_check(self, jobid: int, graph: Any) -> bool:
        """Nipype calls a node cached even if its result was cut short by a kill."""
        if must_run(self.procs[jobid]):
            return False
        self._task_finished_cb(jobid, cached=True)
        return True

    def _report_crash(self, node: Node, result: Any = None) -> None:
        """Stop at the first failure, with its cause. Nipype calls this while it handles the exception."""
        error: Any = sys.exc_info()[1]
        raise explain(node.itername, error, self.work_dir, node) from None

    def _clear_task(self, taskid: int) -> None:
        """`_get_result` has already forgotten the task."""
