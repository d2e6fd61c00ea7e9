"""Small stages and workflows for testing the machinery that runs them."""

import ctypes
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from nipype import Merge, Node, Workflow
from nipype.interfaces.base import File, TraitedSpec, isdefined, traits
from threadpoolctl import threadpool_info

from hcica_nipype.engine.node import stage_node
from hcica_nipype.errors import InputError
from hcica_nipype.interfaces.base import PACKAGE, Stage, StageInputSpec

PROBLEMS = ("sub-01.nii is cut short: copy it again.", "sub-é 2 has no age. Add it.")


class AddInputSpec(StageInputSpec):
    # So that an edit to the package while the tests run does not fail them.
    unhashed_code = tuple(path.name for path in PACKAGE.iterdir())

    value = traits.Float(0.0, usedefault=True)
    in_files = traits.List(File(exists=True))
    anything = traits.Any()
    fault = traits.Str(nohash=True)
    beacon = traits.Str(nohash=True, desc="where a stage that hangs writes its process id")


class AddOutputSpec(TraitedSpec):
    out_file = File(exists=True)
    spare_file = File(exists=True)
    seen = traits.Dict()


class Add(Stage):
    """Adds a value to the numbers in some files, or fails as it is told to."""

    input_spec = AddInputSpec
    output_spec = AddOutputSpec

    def _compute(self, folder):
        began = time.time()
        files = self.inputs.in_files if isdefined(self.inputs.in_files) else []
        total = self.inputs.value + sum(float(Path(name).read_text()) for name in files)
        (folder / "sum.txt").write_text(repr(total))
        self._misbehave(self.inputs.fault)
        (folder / "spare.txt").write_text("spare")
        seen = {
            "pid": os.getpid(),
            "span": (began, time.time()),
            "blas": sorted({pool["num_threads"] for pool in threadpool_info()}),
            "numba": sys.modules["numba"].get_num_threads() if self.compiled else None,
            "job": self._job(),
        }
        return {"out_file": folder / "sum.txt", "spare_file": folder / "spare.txt", "seen": seen}

    def _misbehave(self, fault):
        if fault == "input":
            raise InputError(*PROBLEMS)
        if fault == "bug":
            raise ZeroDivisionError("no voxels")
        if fault == "memory":
            raise MemoryError
        if fault == "disk":
            Path("/dev/full").write_text("results")
        if fault in ("SIGKILL", "SIGSEGV"):
            os.kill(os.getpid(), getattr(signal, fault))
        if fault == "hang":
            Path(self.inputs.beacon).write_text(f"{os.getpid()}\n")
            ctypes.PyDLL(None).sleep(300)  # Holds the interpreter's lock, as a compiled loop may.

    @staticmethod
    def _job():
        if "SLURM_JOB_ID" not in os.environ:
            return None
        ask = ["squeue", "-h", "-j", os.environ["SLURM_JOB_ID"], "-o", "%c %m %l %k"]
        return subprocess.check_output(ask, text=True).split()


class CompiledAdd(Add):
    compiled = True


def toy_workflow(values=(1, 2), extra=10, *, mem_gb=0.25, **first):
    """A node a value, merged into a total. `first` holds further inputs of the first node."""
    workflow = Workflow("toy")
    merge = Node(Merge(len(values)), "merge")
    for index, value in enumerate(values):
        interface = Add(value=value, **(first if index == 0 else {}))
        node = stage_node(interface, f"sub{index}", mem_gb=mem_gb, minutes=2)
        workflow.connect(node, "out_file", merge, f"in{index + 1}")
    total = stage_node(Add(value=extra), "total", mem_gb=0.75, n_procs=2, minutes=3)
    workflow.connect(merge, "out", total, "in_files")
    return workflow


def outputs(summary, name):
    return next(node for node in summary.graph if node.name == name).result.outputs


def total(summary):
    return float(Path(outputs(summary, "total").out_file).read_text())


def wait_for(condition, seconds=60):
    """Wait until `condition()` gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (answer := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return answer


def read_beacon(path):
    return int(wait_for(lambda: path.exists() and path.read_text()))


def command(toy=None, **settings):
    """The command line of a process that runs a toy workflow and prints a report as JSON."""
    return [
        sys.executable,
        Path(__file__).with_name("run_toy.py"),
        json.dumps([toy or {}, settings], default=str),
    ]
