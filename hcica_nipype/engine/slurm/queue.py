"""Submit a workflow's jobs to Slurm, retry when Slurm is busy, and find out how each job ended."""

import os
import pickle
import re
import shlex
import shutil
import sys
import time
import uuid
from pathlib import Path
from typing import Any

from nipype import Node

from hcica_nipype.engine.failures import AGAIN, disk_full, is_disk_full
from hcica_nipype.engine.node import sbatch_resources
from hcica_nipype.engine.plugins import job_template
from hcica_nipype.engine.slurm import job, sbatch
from hcica_nipype.errors import InputError, RunError

# A job that ends writes an outcome file, which is cheap to look for. Slurm is asked only to find jobs that died
# without one. To spare its controller, the pause between these queries grows from the first value to the longest.
FIRST_ASK_SECONDS = 2.0
LONGEST_ASK_SECONDS = 30.0
POLL_SECONDS = 0.25
# How long Slurm may fail to answer before we give up.
SILENCE_SECONDS = 900.0
# How long a shared file system may take to show what another host wrote.
LAG_SECONDS = 90.0
# A job in these states may have written an outcome that is not visible yet, so it gets at least this many seconds.
LEAST_LAG = {"COMPLETED": LAG_SECONDS, "GONE": LAG_SECONDS, "FAILED": 0}
# Slurm's reasons for a pending job that mean that it will never start.
NEVER_STARTS = re.compile(
    "PartitionTimeLimit|(Account|QOS)NotAllowed|Max.*Per(Job|Node)|MaxMemPerLimit|QOSMin"
)
# These reasons can also be temporary, so they count only if they last.
MAY_NEVER_START = re.compile("Invalid(Account|QOS)|BadConstraints|PartitionConfig")


def _escape_log_path(path: str) -> str:
    """Escape a path for sbatch's --output. There, % starts a pattern, unless the path contains a backslash."""
    if "\\" in path:
        return path.replace("\\", "\\\\")
    return path.replace("%", "%%")


class Queue:
    """Submits the jobs of one workflow, and keeps track of them.

    `unfinished` maps the id of each pending or running job to its node and its task file. `refresh` moves the jobs
    that have succeeded to `finished`, from which the plugins remove them.
    """

    def __init__(self, work_dir: Path, plugin_args: dict[str, Any]) -> None:
        if not shutil.which("sbatch"):
            raise InputError(
                "Slurm's sbatch is not on the PATH. Run on a cluster's login node, or use MultiProc."
            )
        try:
            self.user_arguments = shlex.split(plugin_args.get("sbatch_args") or "")
        except ValueError as error:
            raise InputError(f"Cannot read sbatch_args: {error}. Check its quotes.") from None
        template = job_template(plugin_args)
        self.template = template if template.startswith("#!") else f"#!/bin/bash\n{template}"
        self.time_scale = plugin_args.get("time_scale") or 1
        self.mem_scale = plugin_args.get("mem_scale") or 1
        self.work_dir = work_dir
        self.folder = work_dir / sbatch.FOLDER
        self.max_tries = plugin_args.get("max_tries", 2)
        self.retry_timeout = plugin_args.get("retry_timeout", 2)
        self.finished: dict[int, Node] = {}
        self.unfinished: dict[int, tuple[Node, Path]] = {}
        self._after: dict[int, list[int]] = {}
        self._first_seen: dict[tuple[int, str], float] = {}
        self._answered = self._asked = self._listed = time.monotonic()
        self._pause = FIRST_ASK_SECONDS
        self.folder.mkdir(exist_ok=True)
        # An earlier run's files are removed, except for its logs.
        for pattern in ("*.task", "*.sh", "*.part", f"*{job.OUTCOME}"):
            for path in self.folder.glob(pattern):
                path.unlink()

    def _request(self, node: Node) -> list[str]:
        """Return the sbatch arguments for a node.

        Later arguments override earlier ones. First come the node's estimated resources, then the user's
        ``sbatch_args``, and last any ``sbatch_args`` that were set on this node.
        """
        minutes = getattr(node, "minutes", None)
        unscaled = sbatch_resources(node.n_procs, node.mem_gb, minutes)
        scaled = sbatch_resources(
            node.n_procs, node.mem_gb, minutes and minutes * self.time_scale, mem_scale=self.mem_scale
        )
        if any(word.startswith("--mem-per-cpu") for word in self.user_arguments):
            scaled = [word for word in scaled if not word.startswith("--mem=")]  # Slurm refuses both together
        of_node = [
            word for word in shlex.split(node.plugin_args.get("sbatch_args", "")) if word not in unscaled
        ]
        return [*scaled, *self.user_arguments, *of_node]

    def submit(self, node: Node, after: list[int]) -> int:
        """Submit a node, to start once the jobs in `after` have succeeded. Return the job's id."""
        task = self.folder / f"{node.name[:100]}-{uuid.uuid4().hex[:8]}.task"
        import_path = [os.path.abspath(path) for path in sys.path]
        sources = {source for source, _ in node.input_source.values()}
        task.write_bytes(
            pickle.dumps((import_path, node.itername, pickle.dumps(node), sources, self._lag(node)))
        )
        command = shlex.join([sys.executable, "-m", job.__name__, str(task)])
        task.with_suffix(".sh").write_bytes(os.fsencode(f"{self.template}\nexec {command}\n"))
        number = self._submit_with_retries(node, task, after)
        self.unfinished[number] = node, task
        self._after[number] = after
        self._pause = FIRST_ASK_SECONDS
        return number

    def _submit_with_retries(self, node: Node, task: Path, after: list[int]) -> int:
        """Call sbatch until it accepts the job, and return the job's id.

        If Slurm is busy, or the user has as many jobs as it allows, this tries for up to `SILENCE_SECONDS`. Any
        other refusal is retried `max_tries` times.
        """
        log = _escape_log_path(str(task.with_suffix(".log")))
        arguments = [f"--job-name=hcica.{node.name}", f"--chdir={self.folder}", f"--output={log}"]
        give_up_at = time.monotonic() + SILENCE_SECONDS
        failures = other_failures = 0
        while True:
            # Slurm forgets a job some minutes after its end, and then refuses it as a dependency.
            waits_for = ":".join(str(number) for number in after if number in self.unfinished)
            dependency = []
            if waits_for:
                dependency = [f"--dependency=afterok:{waits_for}", "--kill-on-invalid-dep=yes"]
            try:
                return sbatch.submit(
                    task.with_suffix(".sh"), arguments + dependency + self._request(node), tried=failures > 0
                )
            except sbatch.Refusal as refusal:
                failures += 1
                if not (refusal.busy or refusal.at_limit):
                    other_failures += 1
                if refusal.at_limit and self.unfinished:
                    give_up_at = time.monotonic() + SILENCE_SECONDS  # there will be room when our jobs end
                if other_failures > self.max_tries or time.monotonic() > give_up_at:
                    if refusal.busy:
                        raise self._no_answer_error(refusal) from None
                    raise self._rejection_error(node, str(refusal)) from None
            time.sleep(min(self.retry_timeout * failures, LONGEST_ASK_SECONDS))
            self.refresh()

    @staticmethod
    def _lag(node: Node, least: float = LAG_SECONDS) -> float:
        """Return how many seconds to wait for a job's files: Nipype's ``job_finished_timeout``, or `least` if more."""
        return max(least, float(node.config["execution"]["job_finished_timeout"]))

    @staticmethod
    def _no_answer_error(refusal: RunError) -> RunError:
        """Return the error for a Slurm controller that has not answered for too long."""
        return RunError(f"Slurm has stopped answering: {refusal}. Wait until it is back, {AGAIN}")

    def _rejection_error(self, node: Node, reason: str) -> RunError:
        """Return the error for a job that Slurm refused, or will never start."""
        return RunError(
            f"Slurm rejected the job of stage {node.itername} ({shlex.join(self._request(node))}): {reason}. "
            f"Change sbatch_args, mem_scale or time_scale in the plugin file, {AGAIN}"
        )

    def _dead_job_error(self, number: int, state: str) -> RunError:
        """Return the error for a job that ended in Slurm's `state` without writing an outcome file."""
        node, task = self.unfinished[number]
        log = task.with_suffix(".log")
        # A full disk would also keep the job from writing its outcome. A small trial write shows that.
        try:
            task.with_suffix(".part").write_bytes(bytes(4096))
        except OSError as error:
            if is_disk_full(error):
                return disk_full(f"stage {node.itername} was writing", self.work_dir)
        what, remedy = {
            "TIMEOUT": ("ran out of time", "Raise time_scale in the plugin file"),
            "OUT_OF_MEMORY": ("ran out of memory", "Raise mem_scale in the plugin file"),
            "CANCELLED": ("was cancelled", "Check who or what cancelled it"),
        }.get(state, (f"died ({state})", "If it lacked memory, raise mem_scale in the plugin file"))
        return RunError(f"Slurm job {number} of stage {node.itername} {what}; see {log}. {remedy}, {AGAIN}")

    def _has_lasted(self, number: int, condition: str, seconds: float) -> bool:
        """Tell whether at least `seconds` have passed since this was first asked for this job and `condition`."""
        now = time.monotonic()
        return now - self._first_seen.setdefault((number, condition), now) >= seconds

    def _waits_for_others(self, number: int) -> bool:
        """Tell whether a job depends on one that is still unfinished."""
        return any(source in self.unfinished for source in self._after[number])

    def _read_outcomes(self) -> set[int]:
        """Read the outcome files, move the jobs that succeeded to `finished`, and raise the error of any that failed.

        Returns the ids of jobs that succeeded, but whose files this host cannot read yet.
        """
        present = set(os.listdir(self.folder))
        lagging = set()
        for number, (node, task) in list(self.unfinished.items()):
            if task.stem + job.OUTCOME not in present:
                continue
            if error := pickle.loads(task.with_suffix(job.OUTCOME).read_bytes()):
                raise error
            if self._waits_for_others(number):
                lagging.add(number)
            elif all(node.is_cached()):
                self.finished[number] = self.unfinished.pop(number)[0]
            elif self._has_lasted(number, "lagging", self._lag(node)):
                raise RunError(
                    f"Slurm job {number} of stage {node.itername} succeeded, but after {self._lag(node):.0f} s "
                    f"its files in {node.output_dir()} are still missing or incomplete on this machine. Check the "
                    f"shared file system, {AGAIN}"
                )
            else:
                lagging.add(number)
        return lagging

    def _find_dead(self) -> None:
        """Ask Slurm for the jobs' states, and raise an error for a job that has died or will never start."""
        now = self._asked = time.monotonic()
        self._pause = min(1.3 * self._pause, LONGEST_ASK_SECONDS)
        try:
            states = sbatch.states(self.unfinished)
        except sbatch.Refusal as refusal:
            self._asked = time.monotonic()
            if now - self._answered < SILENCE_SECONDS:
                return
            raise self._no_answer_error(refusal) from None
        self._answered = now
        # The outcomes are read after the states, so that a job that has just ended is not taken for dead.
        lagging = self._read_outcomes()
        for number, (node, _) in self.unfinished.items():
            state, reason = states[number]
            is_stuck = MAY_NEVER_START.search(reason) and self._has_lasted(number, reason, SILENCE_SECONDS)
            if state == "PENDING" and (is_stuck or NEVER_STARTS.search(reason)):
                raise self._rejection_error(node, reason)
            # When a job fails, Slurm cancels those that depend on it. The error must name the one that failed.
            if state in sbatch.ENDED and number not in lagging and not self._waits_for_others(number):
                self._pause = FIRST_ASK_SECONDS
                outcome_due = self._lag(node, LEAST_LAG[state]) if state in LEAST_LAG else 0
                if self._has_lasted(number, "ended", outcome_due):
                    raise self._dead_job_error(number, state)

    def refresh(self) -> None:
        """Bring `unfinished` and `finished` up to date, and raise the error of a job that failed."""
        now = time.monotonic()
        if self.unfinished and now - self._asked >= self._pause:
            self._find_dead()
        elif now - self._listed >= POLL_SECONDS / 2:
            self._read_outcomes()
            self._listed = time.monotonic()
