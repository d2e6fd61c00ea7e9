"""The program that each Slurm job runs.

``python -m hcica_nipype.engine.slurm.job TASK`` runs the node that is pickled in the file TASK.
"""

import logging
import pickle
import sys
import time
from contextlib import suppress
from pathlib import Path

from nipype.pipeline.engine.utils import load_resultfile

from hcica_nipype.engine.failures import run_pickled

OUTCOME = ".outcome"
"""The extension of the file in which a job says how it ended."""


def _await_result(path: str, deadline: float) -> None:
    """Wait until an earlier node's result, and the files that it names, can be read on this host.

    A shared file system can be slow to show what another host wrote. At the `deadline`, the wait ends in any case.
    """
    while time.monotonic() < deadline:
        with suppress(Exception):
            load_resultfile(path)
            return
        time.sleep(0.5)


def main(task: Path) -> int:
    """Run the node in the `task` file, and write its error, or None, to an outcome file beside it.

    Returns the exit status. After a failure it is 1, so that Slurm does not start the jobs that depend on this one.
    """
    import_path, name, pickled, sources, lag_seconds = pickle.loads(task.read_bytes())
    sys.path[:] = import_path  # the node must find the same modules as the process that submitted it
    deadline = time.monotonic() + lag_seconds
    for source in sources:
        _await_result(source, deadline)
    error = run_pickled(name, pickled, task.parents[1])
    if error:
        logging.getLogger("nipype.workflow").error("%s", error)
    try:
        # The file gets its name only when it is complete, because the submitting process may read it at any time.
        task.with_suffix(".part").write_bytes(pickle.dumps(error))
        task.with_suffix(".part").rename(task.with_suffix(OUTCOME))
    except OSError:
        return 1
    return 1 if error else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
