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
    def sum(self, *arguments: Any, **options: Any) -> Any:
        """Nipype sums its matrix of edges at every turn. SciPy's own way builds two Python lists for each node."""
        return self.tocsr().sum(*arguments, **options)


class Hooks(DistributedPluginBase):
    work_dir: Path

    def _generate_dependency_list(self, graph: Any) -> None:
        super()._generate_dependency_list(graph)
        self.depidx: Any = _Dependencies(self.depidx)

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
