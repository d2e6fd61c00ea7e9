"""This code beside release 0.3.0: time and bytes at two sizes, and CPU time for 2,000 subjects' parcels. Linux only.

python benchmarks/against_release.py FOLDER [paper] [real] [parcels]

FOLDER is that of whole_command.py and real_size.py, whose studies are used. It needs the repository's history.
"""

import compileall
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import real_size
import whole_command
from harness import HCICA_COMMAND, ROOT, TINY, Measured, measure, print_table, sized
from large_study import study_table

RELEASE = "79d84fd"


def release_in(folder: Path, commit: str = RELEASE) -> dict[str, str]:
    """Unpack the release, and return the environment in which the command runs it."""
    code = folder / commit
    if not (TINY or code.exists()):
        code.mkdir(parents=True)
        archive = subprocess.run(
            ["git", "archive", commit, "hcica_nipype"], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", code], input=archive.stdout, check=True)
        compileall.compile_dir(code, quiet=1)
    return {"PYTHONPATH": str(code)}


def stored_mb(output: Path) -> tuple[float, int]:
    """Return the megabytes and the number of files in an output folder and its work folder. Links count once."""
    paths = [
        path for folder in (output, Path(f"{output}_work")) for path in folder.rglob("*") if path.is_file()
    ]
    return sum({path.stat().st_ino: path.stat().st_size for path in paths}.values()) / 1e6, len(paths)


def compare(
    name: str, run: Callable[..., Measured], output: Path, release: dict[str, str], count: int
) -> None:
    """Run both versions `count` times in turn, and print their medians."""
    figures = []
    for _ in range(sized(count, 1)):
        for environment in (release, {}):
            for folder in (output, Path(f"{output}_work")):
                shutil.rmtree(folder, ignore_errors=True)
            done = run(**environment)
            figures.append([done.seconds, done.cpu_seconds, *stored_mb(output)])
    then, now = np.median(np.reshape(figures, (-1, 2, 4)), axis=0)
    rows = [["0.3.0", *then.tolist()], ["this code", *now.tolist()], ["ratio", *(now / then).tolist()]]
    print_table([name, "Seconds", "CPU seconds", "MB of work and outputs", "Files"], rows)


def main() -> None:
    folder = Path(sys.argv[1]).resolve()
    parts = sys.argv[2:] or ["paper", "real", "parcels"]
    release = release_in(folder)
    compileall.compile_dir(ROOT / "hcica_nipype", quiet=1)
    shorter = whole_command.SHORTER
    if "paper" in parts:
        table = study_table(folder, whole_command.N_SUBJECTS)
        compare(
            "The paper's size",
            lambda **env: whole_command.ours(table, *shorter, **env),
            folder / "out",
            release,
            3,
        )
    if "real" in parts:
        study = real_size.real_size_study(folder / "fmriprep")
        compare("2 mm", lambda **env: real_size.ours(study, **env), folder / "out", release, 1)
    if "parcels" in parts:
        many = whole_command.parcel_study(folder / "parcels2000", sized(2000, 8))
        words = (
            HCICA_COMMAND,
            many,
            many.with_name("out"),
            "group",
            "--formula",
            "group + score",
            "--nprocs",
            2,
        )
        compare("Parcels", lambda **env: measure(*words, *shorter, **env), many.with_name("out"), release, 1)


if __name__ == "__main__":
    main()
