"""Slurm's commands, and the list of the jobs that a work folder has in the queue."""

import os
import re
import subprocess
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from hcica_nipype.errors import InputError, RunError

FOLDER = "slurm"
JOBS = "jobs.txt"
COMMAND_SECONDS = 120
ENDED = {
    *("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY"),
    *("NODE_FAIL", "BOOT_FAIL", "PREEMPTED", "DEADLINE", "GONE"),
}
_BUSY = re.compile(
    "timed out|did not answer|unable to contact|temporarily un|connection re|zero bytes|standby mode|try again",
    re.IGNORECASE,
)


class Refusal(RunError):
    """A Slurm command failed. The message is the command's own."""

    @property
    def at_limit(self) -> bool:
        """Whether the site caps the jobs that a user may queue, and the cap is reached."""
        return bool(re.search("(Max|Grp)SubmitJob", str(self)))

    @property
    def busy(self) -> bool:
        """Whether the controller was down or overloaded."""
        return bool(_BUSY.search(str(self)))


def _call(*command: str) -> str:
    # Such variables as SQUEUE_PARTITION would hide our jobs from us.
    environment = {
        key: text for key, text in os.environ.items() if not key.startswith(("SQUEUE_", "SCANCEL_"))
    }
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, env=environment, timeout=COMMAND_SECONDS
        )
    except FileNotFoundError:
        raise Refusal(f"{command[0]} is not on the PATH") from None
    except subprocess.TimeoutExpired:
        raise Refusal(f"{command[0]} did not answer in {COMMAND_SECONDS} s") from None
    if done.returncode:
        lines = done.stderr.decode(errors="replace").splitlines()
        raise Refusal(
            "; ".join(line.removeprefix(f"{command[0]}: error: ").rstrip(".") for line in lines if line)
        )
    return done.stdout.decode(errors="replace")


def _our_jobs() -> dict[int, list[str]]:
    """The state, reason and script of each job of this user. With a list of ids, squeue fetches everyone's."""
    lines = _call(
        "squeue", "--noheader", "--all", "--states=all", f"--user={os.getuid()}", "--format=%i|%T|%r|%o"
    )
    rows = [line.split("|", 3) for line in lines.splitlines()]
    return {int(row[0]): row[1:] for row in rows if len(row) == 4 and row[0].strip().isdecimal()}


def _job_of(script: Path) -> str | None:
    for job, (state, reason, command) in _our_jobs().items():
        was_rejected = state == "FAILED" and reason != "NonZeroExitCode"
        if command.endswith(script.name) and not was_rejected:
            return str(job)
    return None


def submit(script: Path, arguments: list[str], *, tried: bool) -> int:
    """Submit a script, note its job beside it, and return the job's id.

    An sbatch that fails may have queued the job all the same, so one that was `tried` is looked for first.
    """
    with open(script.with_name(JOBS), "a") as listing:
        answer = (tried and _job_of(script)) or _call("sbatch", "--parsable", *arguments, str(script)).strip()
        job = answer.rpartition("\n")[2].partition(";")[0].rpartition(" ")[2]
        if not job.isdecimal():
            raise Refusal(f"sbatch gave no job id: {answer!r}")
        listing.write(f"{job}\n")
    return int(job)


def states(jobs: Collection[int]) -> dict[int, list[str]]:
    """The state of each job and the reason for it. One that Slurm has forgotten is GONE."""
    known = _our_jobs() if jobs else {}
    return {job: known.get(job, ["GONE", ""])[:2] for job in jobs}


def _queued(jobs: Collection[int]) -> list[int]:
    return [job for job, (state, _) in states(jobs).items() if state not in ENDED]


def forget(work_dir: Path) -> None:
    (work_dir / FOLDER / JOBS).unlink(missing_ok=True)


def _listed(work_dir: Path) -> list[int]:
    try:
        return [int(job) for job in (work_dir / FOLDER / JOBS).read_text().split() if job.isdecimal()]
    except FileNotFoundError:
        return []


def cancel_all(work_dir: Path) -> None:
    """Cancel the folder's jobs and give them a moment to go. If any lingers, they all stay listed."""
    with suppress(Refusal):
        jobs = _queued(_listed(work_dir))
        if jobs:
            with suppress(Refusal):  # It complains of jobs that have just ended.
                _call("scancel", "--quiet", *map(str, jobs))
        for pause in (0.25, 0.5, 1, 2, 4):
            if jobs:
                time.sleep(pause)
                jobs = _queued(jobs)
        if not jobs:
            forget(work_dir)


def refuse_if_queued(work_dir: Path) -> None:
    """Refuse a work folder that the jobs of an earlier run may still write in."""
    listing = work_dir / FOLDER / JOBS
    try:
        jobs = _queued(_listed(work_dir))
    except Refusal as refusal:
        raise InputError(
            f"Cannot tell whether the Slurm jobs of an earlier run have ended: {refusal}. "
            f"If they have, delete {listing}."
        ) from None
    if jobs:
        shown = ", ".join(map(str, jobs[:5])) + (", ..." if len(jobs) > 5 else "")
        raise InputError(
            f"An earlier run in the work folder {work_dir} still has Slurm jobs in the queue ({shown}). "
            f"Wait for them, or cancel them with scancel; {listing} lists them all."
        )
    forget(work_dir)
