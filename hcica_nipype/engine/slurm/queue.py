"""The Slurm jobs of one run: submitting them to a busy controller, and learning how each ended."""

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
from hcica_nipype.engine.slurm import job, sbatch
from hcica_nipype.errors import InputError, RunError

# Finished jobs are seen in the work folder. Slurm is asked, ever less often, only to find the dead ones.
FIRST_ASK_SECONDS = 2.0
LONGEST_ASK_SECONDS = 30.0
POLL_SECONDS = 0.25
SILENCE_SECONDS = 900.0
# How long a shared file system may take to show what another host wrote.
LAG_SECONDS = 90.0
# Reasons that keep a job pending for good, and those that Slurm also gives for a while and then takes back.
NEVER_STARTS = re.compile(
    "PartitionTimeLimit|(Account|QOS)NotAllowed|Max.*Per(Job|Node)|MaxMemPerLimit|QOSMin"
)
MAY_NEVER_START = re.compile("Invalid(Account|QOS)|BadConstraints|PartitionConfig")


def _literal(path: str) -> str:
    """Escape a path for --output, where % starts a pattern unless the path has a backslash."""
    return path.replace("\\", "\\\\") if "\\" in path else path.replace("%", "%%")


class Queue:
    """The jobs of one run."""

    def __init__(self, work_dir: Path, plugin_args: dict[str, Any]) -> None:
        if not shutil.which("sbatch"):
            raise InputError(
                "Slurm's sbatch is not on the PATH. Run on a cluster's login node, or use MultiProc."
            )
        try:
            self.user_arguments = shlex.split(plugin_args.get("sbatch_args") or "")
        except ValueError as error:
            raise InputError(f"Cannot read sbatch_args: {error}. Check its quotes.") from None
        template = plugin_args.get("template") or ""
        template = Path(template).read_text() if os.path.isfile(template) else template
        self.template = template if template.startswith("#!") else f"#!/bin/bash\n{template}"
        self.time_scale = plugin_args.get("time_scale") or 1
        self.mem_scale = plugin_args.get("mem_scale") or 1
        self.work_dir = work_dir
        self.folder = work_dir / sbatch.FOLDER
        self.max_tries = plugin_args.get("max_tries", 2)
        self.retry_timeout = plugin_args.get("retry_timeout", 2)
        self.finished: dict[int, Node] = {}
        self.open: dict[int, tuple[Node, Path]] = {}
        self._after: dict[int, list[int]] = {}
        self._first_seen: dict[tuple[int, str], float] = {}
        self._answered = self._asked = self._listed = time.monotonic()
        self._pause = FIRST_ASK_SECONDS
        self.folder.mkdir(exist_ok=True)
        for pattern in ("*.task", "*.sh", "*.part", f"*{job.OUTCOME}"):
            for path in self.folder.glob(pattern):
                path.unlink()

    def _request(self, node: Node) -> list[str]:
        """A node's resources, then the user's arguments and the node's own, which override them."""
        minutes = getattr(node, "minutes", None)
        unscaled = sbatch_resources(node.n_procs, node.mem_gb, minutes)
        scaled = sbatch_resources(
            node.n_procs, node.mem_gb, minutes and minutes * self.time_scale, mem_scale=self.mem_scale
        )
        if any(word.startswith("--mem-per-cpu") for word in self.user_arguments):
            scaled = [word for word in scaled if not word.startswith("--mem=")]  # Slurm takes only one.
        own = [word for word in shlex.split(node.plugin_args.get("sbatch_args", "")) if word not in unscaled]
        return [*scaled, *self.user_arguments, *own]

    def submit(self, node: Node, after: list[int]) -> int:
        """Queue a node, to start once the jobs in `after` have succeeded."""
        task = self.folder / f"{node.name[:100]}-{uuid.uuid4().hex[:8]}.task"
        import_path = [os.path.abspath(path) for path in sys.path]
        sources = {source for source, _ in node.input_source.values()}
        task.write_bytes(
            pickle.dumps((import_path, node.itername, pickle.dumps(node), sources, self._lag(node)))
        )
        command = shlex.join([sys.executable, "-m", job.__name__, str(task)])
        task.with_suffix(".sh").write_bytes(os.fsencode(f"{self.template}\nexec {command}\n"))
        number = self._submit_patiently(node, task, after)
        self.open[number] = node, task
        self._after[number] = after
        self._pause = FIRST_ASK_SECONDS
        return number

    def _submit_patiently(self, node: Node, task: Path, after: list[int]) -> int:
        log = _literal(str(task.with_suffix(".log")))
        arguments = [f"--job-name=hcica.{node.name}", f"--chdir={self.folder}", f"--output={log}"]
        give_up_at = time.monotonic() + SILENCE_SECONDS
        failures = other_failures = 0
        while True:
            # Slurm forgets a job some minutes after its end, and then refuses it as a dependency.
            waits_for = ":".join(str(number) for number in after if number in self.open)
            held = [f"--dependency=afterok:{waits_for}", "--kill-on-invalid-dep=yes"] if waits_for else []
            try:
                return sbatch.submit(
                    task.with_suffix(".sh"), arguments + held + self._request(node), tried=failures > 0
                )
            except sbatch.Refusal as refusal:
                failures += 1
                other_failures += not (refusal.busy or refusal.at_limit)
                if refusal.at_limit and self.open:
                    give_up_at = time.monotonic() + SILENCE_SECONDS  # Our own jobs will make room.
                if other_failures > self.max_tries or time.monotonic() > give_up_at:
                    raise (
                        self._silence(refusal) if refusal.busy else self._rejection(node, str(refusal))
                    ) from None
            time.sleep(min(self.retry_timeout * failures, LONGEST_ASK_SECONDS))
            self.refresh()

    @staticmethod
    def _lag(node: Node, least: float = LAG_SECONDS) -> float:
        return max(least, float(node.config["execution"]["job_finished_timeout"]))

    @staticmethod
    def _silence(refusal: RunError) -> RunError:
        return RunError(f"Slurm has stopped answering: {refusal}. Wait until it is back, {AGAIN}")

    def _rejection(self, node: Node, reason: str) -> RunError:
        return RunError(
            f"Slurm rejected the job of stage {node.itername} ({shlex.join(self._request(node))}): {reason}. "
            f"Change sbatch_args, mem_scale or time_scale in the plugin file, {AGAIN}"
        )

    def _death(self, number: int, state: str) -> RunError:
        node, task = self.open[number]
        log = task.with_suffix(".log")
        try:
            task.with_suffix(".part").write_bytes(bytes(4096))
        except OSError as error:
            if is_disk_full(error):
                return disk_full(f"stage {node.itername} was writing", self.work_dir)
        what, remedy = {
            "TIMEOUT": ("ran out of time", "Raise time_scale in the plugin file"),
            "OUT_OF_MEMORY": ("ran out of memory", "Raise mem_scale in the plugin file"),
            "CANCELLED": ("was cancelled", "Find out why"),
        }.get(state, (f"died ({state})", "If it lacked memory, raise mem_scale in the plugin file"))
        return RunError(f"Slurm job {number} of stage {node.itername} {what}; see {log}. {remedy}, {AGAIN}")

    def _has_lasted(self, number: int, condition: str, seconds: float) -> bool:
        now = time.monotonic()
        return now - self._first_seen.setdefault((number, condition), now) >= seconds

    def _read_outcomes(self) -> set[int]:
        """Move jobs from `open` to `finished`. Return those that succeeded, but whose files are not here yet."""
        present = set(os.listdir(self.folder))
        lagging = set()
        for number, (node, task) in list(self.open.items()):
            if task.stem + job.OUTCOME not in present:
                continue
            if error := pickle.loads(task.with_suffix(job.OUTCOME).read_bytes()):
                raise error
            if not self.open.keys().isdisjoint(self._after[number]):
                lagging.add(number)
            elif all(node.is_cached()):
                self.finished[number] = self.open.pop(number)[0]
            elif self._has_lasted(number, "lagging", self._lag(node)):
                raise RunError(
                    f"Slurm job {number} of stage {node.itername} succeeded, but after {self._lag(node):.0f} s "
                    "its files "
                    f"in {node.output_dir()} cannot be read here as it wrote them. Check the shared file system, "
                    f"{AGAIN}"
                )
            else:
                lagging.add(number)
        return lagging

    def _find_dead(self) -> None:
        now = self._asked = time.monotonic()
        self._pause = min(1.3 * self._pause, LONGEST_ASK_SECONDS)
        try:
            states = sbatch.states(self.open)
        except sbatch.Refusal as refusal:
            self._asked = time.monotonic()
            if now - self._answered < SILENCE_SECONDS:
                return
            raise self._silence(refusal) from None
        self._answered = now
        lagging = self._read_outcomes()  # After squeue, so that a job that has just ended is not called dead.
        for number, (node, _) in self.open.items():
            state, reason = states[number]
            doubtful = MAY_NEVER_START.search(reason) and self._has_lasted(number, reason, SILENCE_SECONDS)
            if state == "PENDING" and (doubtful or NEVER_STARTS.search(reason)):
                raise self._rejection(node, reason)
            # A job that Slurm cancelled because one of its sources failed is not the one to blame.
            if (
                state in sbatch.ENDED
                and number not in lagging
                and self.open.keys().isdisjoint(self._after[number])
            ):
                self._pause = FIRST_ASK_SECONDS
                outcome_due = {
                    "COMPLETED": self._lag(node),
                    "GONE": self._lag(node),
                    "FAILED": self._lag(node, 0),
                }
                if self._has_lasted(number, "ended", outcome_due.get(state, 0)):
                    raise self._death(number, state)

    def refresh(self) -> None:
        """Bring `open` and `finished` up to date, and raise the error of a job that failed."""
        now = time.monotonic()
        if self.open and now - self._asked >= self._pause:
            self._find_dead()
        elif now - self._listed >= POLL_SECONDS / 2:
            self._read_outcomes()
            self._listed = time.monotonic()
