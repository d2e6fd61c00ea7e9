"""What a Slurm job runs: `python -m hcica_nipype.engine.job TASK` runs the node pickled in TASK."""

import logging
import pickle
import sys
from pathlib import Path

from hcica_nipype.engine.failures import explain, run_node
from hcica_nipype.engine.node import must_run
from hcica_nipype.engine.schedule import Outcome

OUTCOME = ".outcome"


def main(task: Path) -> int:
    """Leave the node's outcome beside the task. The exit status holds back the jobs that depend on it."""
    work_dir = task.parents[1]
    outcome: Outcome
    try:
        sys.path[:], pickled = pickle.loads(task.read_bytes())
        node = pickle.loads(pickled)
        outcome = run_node(node, work_dir) if must_run(node) else None
    except Exception as error:
        outcome = explain(task.stem, error, work_dir)
    if isinstance(outcome, Exception):
        logging.getLogger("nipype.workflow").error("%s", outcome)
    try:
        task.with_suffix(".part").write_bytes(pickle.dumps(outcome))
        task.with_suffix(".part").rename(task.with_suffix(OUTCOME))
    except OSError:
        return 1
    return int(isinstance(outcome, Exception))


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
