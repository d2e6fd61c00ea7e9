"""What a Slurm job runs: `python -m hcica_nipype.engine.slurm.job TASK` runs the node pickled in TASK."""

import logging
import pickle
import sys
import time
from contextlib import suppress
from pathlib import Path

from nipype.pipeline.engine.utils import load_resultfile

from hcica_nipype.engine.failures import run_pickled

OUTCOME = ".outcome"


def _await_result(path: str, deadline: float) -> None:
    """Wait until a result that another host wrote can be read here, with the files that it names."""
    while time.monotonic() < deadline:
        with suppress(Exception):
            load_resultfile(path)
            return
        time.sleep(0.5)


def main(task: Path) -> int:
    """Leave the node's error, or None, beside the task. The exit status holds back the jobs that depend on it."""
    sys.path[:], name, pickled, sources, lag_seconds = pickle.loads(task.read_bytes())
    deadline = time.monotonic() + lag_seconds
    for source in sources:
        _await_result(source, deadline)
    error = run_pickled(name, pickled, task.parents[1])
    if error:
        logging.getLogger("nipype.workflow").error("%s", error)
    try:
        task.with_suffix(".part").write_bytes(pickle.dumps(error))
        task.with_suffix(".part").rename(task.with_suffix(OUTCOME))
    except OSError:
        return 1
    return 1 if error else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
