"""Kill the command at twenty random moments, run it again each time, and compare with an undisturbed run.

python benchmarks/kills.py
"""

import os
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import HCICA_COMMAND, measure, sized

from hcica_nipype.simulate import Scenario, SimulatedStudy

KILLS = sized(20, 1)
SCENARIO = Scenario(
    n_subjects=sized(16, 6),
    n_networks=6,
    shape=sized((36, 36, 12), (24, 16, 2)),
    n_volumes=100,
    n_artefacts=2,
)


def contents(output: Path) -> dict[Path, bytes]:
    """Of every file in the output folders."""
    return {
        path.relative_to(output): path.read_bytes() for path in output.glob("[!.]*/**/*") if path.is_file()
    }


def main() -> None:
    rng = np.random.default_rng(0)
    same = 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        SimulatedStudy(SCENARIO).write(folder / "study")
        want = {}
        seconds = {}

        def command(model: str) -> list[str]:
            for old in ("out", "out_work"):
                shutil.rmtree(folder / old, ignore_errors=True)
            options = ["--formula", "group + score", "--model", model, "--n-components", "6", "--no-report"]
            return [
                str(HCICA_COMMAND),
                f"{folder}/study",
                f"{folder}/out",
                "group",
                *options,
            ]

        for model in sized(
            ("sparse", "published") * 2, ["sparse"]
        ):  # the second time, the kernels are compiled
            seconds[model] = measure(*command(model)).seconds
            want[model] = contents(folder / "out")
        for kill in range(KILLS):
            model = ("sparse", "published")[kill % 2]
            whole_group = kill % 4 < 2
            while True:  # until the kill comes before the end
                line = command(model)
                moment = rng.uniform(0, seconds[model])
                process = subprocess.Popen(
                    line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, process_group=0
                )
                time.sleep(moment)
                (os.killpg if whole_group else os.kill)(process.pid, signal.SIGKILL)
                last = ["nothing", *process.communicate()[0].splitlines()][-1].strip()
                if process.returncode:
                    break
            measure(*line)
            equal = contents(folder / "out") == want[model]
            same += equal
            print(
                f"{model}, killed at {moment:.1f} s after '{last[:50]}': {'same' if equal else 'DIFFERENT'}",
                flush=True,
            )
    print(f"{same} of {KILLS} ended with the bytes of an undisturbed run")


if __name__ == "__main__":
    main()
