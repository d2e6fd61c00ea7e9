"""Call Slurm's commands, and keep a file in the work folder that lists the jobs that were submitted."""

import os
import re
import subprocess
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from hcica_nipype.errors import InputError, RunError
from hcica_nipype.files import brief_list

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
    """A Slurm command failed. The message is what the command printed."""

    @property
    def at_limit(self) -> bool:
        """Whether the user has queued as many jobs as the cluster allows."""
        return bool(re.search("(Max|Grp)SubmitJob", str(self)))

    @property
    def busy(self) -> bool:
        """Whether the controller was down or overloaded."""
        return bool(_BUSY.search(str(self)))


def _call(*command: str) -> str:
    """Run a Slurm command and return what it printed. Raises `Refusal` if it fails."""
    # The user's variables, such as SQUEUE_PARTITION, could filter our jobs out of the answer.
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
    """Return the state, the reason for it and the script of each of this user's jobs, by the job's id."""
    # We ask by user because, given a list of ids, squeue fetches every user's jobs from the controller.
    lines = _call(
        "squeue", "--noheader", "--all", "--states=all", f"--user={os.getuid()}", "--format=%i|%T|%r|%o"
    )
    rows = [line.split("|", 3) for line in lines.splitlines()]
    return {int(row[0]): row[1:] for row in rows if len(row) == 4 and row[0].strip().isdecimal()}


def _job_of(script: Path) -> str | None:
    """Return the id of the job that Slurm has accepted for this script, or None if there is none."""
    for job, (state, reason, command) in _our_jobs().items():
        was_rejected = state == "FAILED" and reason != "NonZeroExitCode"
        if command.endswith(script.name) and not was_rejected:
            return str(job)
    return None


def submit(script: Path, arguments: list[str], *, tried: bool) -> int:
    """Submit a script, add its job to the list of jobs, and return the job's id.

    sbatch can report a failure although it has queued the job. So if the script was `tried` before, the queue is
    searched for it first.
    """
    with open(script.with_name(JOBS), "a") as listing:
        answer = _job_of(script) if tried else None
        if not answer:
            answer = _call("sbatch", "--parsable", *arguments, str(script)).strip()
        # The last line is "ID" or "ID;CLUSTER". A site's wrapper around sbatch may put words before it.
        last_line = answer.rpartition("\n")[2]
        job = last_line.partition(";")[0].rpartition(" ")[2]
        if not job.isdecimal():
            raise Refusal(f"sbatch gave no job id: {answer!r}")
        listing.write(f"{job}\n")
    return int(job)


def states(jobs: Collection[int]) -> dict[int, list[str]]:
    """Return each job's state and the reason for it. A job that Slurm no longer knows has the state GONE."""
    known = _our_jobs() if jobs else {}
    return {job: known.get(job, ["GONE", ""])[:2] for job in jobs}


def _queued(jobs: Collection[int]) -> list[int]:
    """Return the `jobs` that have not ended."""
    return [job for job, (state, _) in states(jobs).items() if state not in ENDED]


def forget(work_dir: Path) -> None:
    """Delete the work folder's list of jobs, once none of them is left in the queue."""
    (work_dir / FOLDER / JOBS).unlink(missing_ok=True)


def _listed(work_dir: Path) -> list[int]:
    """Return the ids in the work folder's list of jobs."""
    try:
        return [int(job) for job in (work_dir / FOLDER / JOBS).read_text().split() if job.isdecimal()]
    except FileNotFoundError:
        return []


def cancel_all(work_dir: Path) -> None:
    """Cancel the work folder's jobs, and wait a few seconds for them to end.

    If any is still in the queue by then, the list of jobs is kept, so that the next run sees it.
    """
    with suppress(Refusal):
        jobs = _queued(_listed(work_dir))
        if jobs:
            with suppress(Refusal):  # scancel fails if a job has just ended
                _call("scancel", "--quiet", *map(str, jobs))
        for pause in (0.25, 0.5, 1, 2, 4):
            if jobs:
                time.sleep(pause)
                jobs = _queued(jobs)
        if not jobs:
            forget(work_dir)


def refuse_if_queued(work_dir: Path) -> None:
    """Raise `InputError` if jobs of an earlier run are still in the queue, since they may write to the work folder."""
    listing = work_dir / FOLDER / JOBS
    try:
        jobs = _queued(_listed(work_dir))
    except Refusal as refusal:
        raise InputError(
            f"Cannot tell whether the Slurm jobs of an earlier run have ended: {refusal}. "
            f"If they have, delete {listing}."
        ) from None
    if jobs:
        raise InputError(
            f"An earlier run in the work folder {work_dir} still has Slurm jobs in the queue ({brief_list(jobs)}). "
            f"Wait for them, or cancel them with scancel; {listing} lists them all."
        )
    forget(work_dir)
