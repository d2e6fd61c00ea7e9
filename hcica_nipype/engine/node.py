"""Define a Nipype node whose cached result stays reliable when files are deleted or a run is killed."""

import json
import math
import platform
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any

from nipype import Merge, Node, config
from nipype.interfaces.base import Bunch, Interface, InterfaceResult
from nipype.pipeline.engine.utils import merge_dict, save_resultfile
from nipype.utils.filemanip import emptydirs

from hcica_nipype.interfaces.base import RECORD, StageInputSpec, digest_of, files_named
from hcica_nipype.interfaces.stamps import stamp_of

# This is enough for Python with the package loaded, with a margin. Slurm kills a job that exceeds its request.
LEAST_JOB_MB = 512
MERGE_MINUTES = 10


def sbatch_resources(n_procs: int, mem_gb: float, minutes: float | None, mem_scale: float = 1) -> list[str]:
    """Return the sbatch arguments that request a job's CPUs, memory and time."""
    megabytes = math.ceil(max(LEAST_JOB_MB, mem_gb * 1024) * mem_scale)
    arguments = [f"--cpus-per-task={n_procs}", f"--mem={megabytes}M"]
    return arguments if minutes is None else [*arguments, f"--time={max(1, math.ceil(minutes))}"]


def result_file(node: Node) -> Path:
    """Return the path of the file in which Nipype stores a node's result."""
    return Path(node.output_dir(), f"result_{node.name}.pklz")


class StageNode(Node):
    """A stage node reuses its cached result only if its inputs, its code and its output files are all unchanged.

    It records these in ``_done.json``. That file is removed first and written last, so a node that is killed at any
    moment runs again. Of Nipype's usual files, only the result file is written.
    """

    def __init__(self, interface: Interface, name: str, *, mem_gb: float, n_procs: int, minutes: float):
        super().__init__(interface, name, mem_gb=mem_gb, n_procs=n_procs)
        self.minutes = minutes
        # SLURMGraph appends these to the user's arguments without a space.
        self.plugin_args = {"sbatch_args": " " + " ".join(sbatch_resources(n_procs, mem_gb, minutes))}

    def _get_hashval(self) -> tuple[list[tuple[str, Any]], str]:
        """Return a description of the node's inputs, and the hash under which its result is cached."""
        self._get_inputs()
        if self._hashvalue is None:  # type: ignore[has-type]
            self._hashed_inputs, inputs = self.inputs.get_hashval()
            if not isinstance(self.inputs, StageInputSpec):
                inputs = repr(self._hashed_inputs)  # Nipype's own hash leaves out the files' paths.
            self._hashvalue = digest_of([type(self.interface).__name__, inputs])
        return self._hashed_inputs, self._hashvalue

    def is_cached(self, rm_outdated: bool = False) -> tuple[bool, bool]:
        """Return whether the node's cached result is valid. Nipype expects two flags, so the answer is given twice."""
        folder = self.output_dir()
        try:
            # Always hashed, so that one process's view of the code keys the nodes that it sends to others.
            hashvalue = self._get_hashval()[1]
            record = json.loads(Path(folder, RECORD).read_bytes())
            done = (
                record["folder"] == folder
                and record["hash"] == hashvalue
                and all(stamp_of(path) == stamp for path, stamp in record["files"].items())
                and self.result is not None
            )
        except Exception:  # A damaged pickle can raise anything, and the remedy is always to run again.
            done = False
        return done, done

    def run(self, updatehash: bool = False) -> InterfaceResult:
        """Return the cached result if it is valid, and otherwise run the interface."""
        self.config: dict[str, Any] = merge_dict(config._sections, self.config)
        try:
            if not must_run(self):
                return self.result
            return self._execute(Path(self.output_dir()))
        finally:
            self._hashvalue = self._hashed_inputs = None  # type: ignore[assignment]

    def _execute(self, folder: Path) -> InterfaceResult:
        """Empty the node's folder, run the interface in it, and record the inputs and the files that it wrote."""
        try:
            (folder / RECORD).unlink(missing_ok=True)
            folder.mkdir(parents=True, exist_ok=True)
            emptydirs(folder)
            inputs, hashvalue = self._get_hashval()
            self._copyfiles_to_wd()
            result = self.interface.run(cwd=folder, ignore_exception=False)
            result.runtime.environ = {}
            save_resultfile(result, folder, self.name, rebase=False)
            files = [str(path) for path in folder.rglob("*") if path.is_file()]
            if not isinstance(self.interface, Merge):  # the nodes before it check the files that it passes on
                files += files_named(result.outputs.trait_get() if result.outputs else None)
            stamps = {path: stamp_of(path) for path in set(files)}
            record = {"hash": hashvalue, "folder": str(folder), "files": stamps, "inputs": inputs}
            (folder / RECORD).write_text(json.dumps(record, default=repr))
        except Exception:
            # Nipype's own MultiProc hangs on a node that fails and leaves no result.
            runtime = Bunch(hostname=platform.node(), traceback=traceback.format_exc())
            failure = InterfaceResult(type(self.interface), runtime, outputs=Bunch())
            with suppress(OSError):
                save_resultfile(failure, folder, self.name, rebase=False)
            raise
        return result


def must_run(node: Node) -> bool:
    """Return whether a node has to run, because it has no valid cached result. Its input nodes must have finished."""
    if node.overwrite or (node.overwrite is None and node.interface.always_run):
        return True
    if isinstance(node, StageNode):
        return not all(node.is_cached())
    try:
        # Nipype calls a node cached without reading its result.
        return not all(node.is_cached()) or node.result is None
    except Exception:
        result_file(node).unlink(missing_ok=True)
        return True


def adopt_merge(node: Node) -> None:
    """Turn a plain Nipype Merge node into a `StageNode`, in place. Other nodes are left alone.

    Nipype treats two files with the same size and time as the same file, so its cached Merge could pass on the wrong
    subject's file.
    """
    if type(node) is Node and isinstance(node.interface, Merge):
        node.__class__ = StageNode
        node.minutes = MERGE_MINUTES
        node.run_without_submitting = True


def merge_node(n_inputs: int, name: str) -> Node:
    """Return a node that gathers `n_inputs` inputs into a list, and whose cache is reliable under any plugin."""
    node = Node(Merge(n_inputs), name)
    adopt_merge(node)
    return node


def stage_node(interface: Interface, name: str, *, mem_gb: float, n_procs: int = 1, minutes: float) -> Node:
    """Wrap an interface in a node that declares what it needs.

    Unlike a plain node, it runs again when one of its files was deleted or changed, keeps outputs that
    nothing is connected to, and does not run again for new connections or another `n_procs`.

    Parameters
    ----------
    interface
        A `Stage`, or any other Nipype interface.
    name
        The node's name, and its folder's.
    mem_gb, n_procs
        Its peak memory and its threads.
    minutes
        The time limit of its job on a cluster.
    """
    return StageNode(interface, name, mem_gb=mem_gb, n_procs=n_procs, minutes=minutes)
