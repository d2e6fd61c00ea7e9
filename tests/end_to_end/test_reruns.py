"""What a second run repeats, what survives a failure, and that every plugin gives the same maps."""

import json
import os
import shutil
import signal
import subprocess
import time
from types import SimpleNamespace

import numpy as np
import pytest
from commands import HCICA, arguments, fingerprints, run, statmap
from slurm_cluster import slurm_cluster

from hcica_nipype import Fitting, Questions, Selection
from hcica_nipype.interfaces import EMFit, work_files
from hcica_nipype.interfaces.work_files import FileCheckpoint
from hcica_nipype.model import published
from hcica_nipype.model.layout import chunks
from hcica_nipype.model.sparse import alignment
from hcica_nipype.model.stack import Stacker
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.workflows import init_study_wf, run_workflow

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def reference(small_study, tmp_path_factory):
    out = tmp_path_factory.mktemp("reference") / "out"
    assert run(small_study[0], out, "--omp-nthreads", "1") == 0
    return out


def test_only_what_changed_runs_again(small_study, tmp_path):
    source = shutil.copytree(small_study[0], tmp_path / "study")
    out = tmp_path / "out"

    def computed(formula="group + score", labels="234567", **questions):
        workflow = init_study_wf(
            source=source,
            output_dir=out,
            formula=formula,
            selection=Selection(participant_labels=tuple(f"0{n}" for n in labels)),
            fitting=Fitting(n_components=3),
            questions=Questions(**questions),
            report=False,
        )
        ran = run_workflow(workflow, work_dir=tmp_path / "work", plugin="Linear").ran
        return {name.rpartition(".")[2] for name in ran} - {"publish", "publish_files", "gather"}

    assert {"whiten_02", "start", "fit", "threshold"} <= computed()
    times = {path: path.stat().st_mtime_ns for path in out.glob("group/*")}
    assert computed() == set()
    assert times == {path: path.stat().st_mtime_ns for path in out.glob("group/*")}
    assert computed(alpha=0.01) == {"threshold", "clusters", "findings", "record", "methods"}
    assert computed(alpha=0.01, test_networks=(1, 2)) == {"findings", "record", "methods"}
    for factor in (5, 10):  # the p-values stay the same, but their description must not
        assert computed(contrasts={"x": f"{factor} * score"}).isdisjoint({"fit", "subject_maps"})
        assert (
            json.loads((out / "group/contrast-x_stat-q_statmap.json").read_text())["Weights"]["score"]
            == factor
        )

    ran = computed("score")
    assert "fit" in ran
    assert ran.isdisjoint({"whiten_02", "stack", "start"})
    assert not list(out.glob("group/contrast-[gx]*"))

    assert {name for name in computed("score", "1234567") if "whiten" in name} == {"whiten_01"}
    (tmp_path / "work/study_wf/hcica_wf/reduced/sub-03/func/sub-03_task-rest_desc-reduced_bold.npz").unlink()
    table = next(source.glob("sub-05/func/*.tsv"))
    table.write_text(table.read_text().replace("\t0.", "\t1.", 1))
    assert {name for name in computed("score", "1234567") if "whiten" in name} == {"whiten_03", "whiten_05"}


def test_a_failed_run_leaves_the_earlier_results(small_study, tmp_path, capsys):
    source = shutil.copytree(small_study[0], tmp_path / "study")
    out = tmp_path / "out"
    assert run(source, out) == 0
    before = fingerprints(out)
    bold = next(source.glob("sub-04/func/*bold.nii.gz"))
    damaged = bytearray(bold.read_bytes())
    damaged[-6] ^= 255  # in the checksum, so only reading all of the file shows it
    bold.write_bytes(damaged)
    assert run(source, out, formula="score") == 2
    assert bold.name in capsys.readouterr().err
    assert fingerprints(out) == before


@pytest.mark.parametrize(
    ("model", "module", "step"), [("published", published, "em_step"), ("sparse", alignment, "average")]
)
def test_an_interrupted_fit_resumes_to_the_same_bits(reference, tmp_path, monkeypatch, model, module, step):
    work = reference.with_name("out_work") / "study_wf"
    inputs = {
        "stack_file": work / "hcica_wf/stack/stack.dat",
        "start_file": work / "hcica_wf/start/start.nii.gz",
    }
    inputs |= {
        "design_file": work / "design/design.json",
        "model": model,
        "max_iterations": 8,
        "tolerance": 0,
    }
    real = getattr(module, step)
    calls = []

    def fit(name, fail_at=None):
        def counted(*args):
            calls.append(1)
            if len(calls) == fail_at:
                raise KeyboardInterrupt
            return real(*args)

        calls.clear()
        monkeypatch.setattr(module, step, counted)
        (tmp_path / name).mkdir(exist_ok=True)
        return load_analysis(EMFit(**inputs, checkpoints=True)._compute(tmp_path / name)["fit_file"]).fit

    monkeypatch.setattr(FileCheckpoint.__init__, "__defaults__", (0.0,))
    want = fit("whole")
    all_steps = len(calls)
    with pytest.raises(KeyboardInterrupt):
        fit("cut", fail_at=4)
    resumed = fit("cut")
    assert len(calls) == all_steps - 3
    for name in ("unmixed", "effects", "log_likelihood"):
        np.testing.assert_array_equal(getattr(resumed, name), getattr(want, name))


def test_kills_under_multiproc_end_with_the_same_maps(small_study, reference, tmp_path):
    command = [HCICA, *arguments(small_study[0], tmp_path / "out")]
    for stage in ("whiten_02", "start", "wald"):
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None and not (tmp_path / "out_work/study_wf/hcica_wf" / stage).exists():
                time.sleep(0.002)
            process.kill()
        assert process.returncode == -signal.SIGKILL
    subprocess.run(command, check=True, capture_output=True)
    assert fingerprints(tmp_path / "out") == fingerprints(reference)


@pytest.mark.parametrize("plugin", ["SLURM", "SLURMGraph"])
def test_slurm_gives_the_same_maps(small_study, reference, tmp_path, plugin):
    with slurm_cluster() as cluster:
        command = [HCICA, *arguments(small_study[0], tmp_path / "my results", "--plugin", plugin)]
        done = cluster.run(command, cwd=tmp_path, env=os.environ)
    assert done.returncode == 0, done.stderr
    assert fingerprints(tmp_path / "my results") == fingerprints(reference)


def test_a_study_too_large_for_memory_is_streamed_to_the_same_answer(
    small_study, reference, tmp_path, monkeypatch
):
    for module in (chunks, work_files):
        monkeypatch.setattr(
            module, "SLAB_BYTES", 50_000
        )  # one block a slab, and the subjects' maps in a file
    assert run(small_study[0], tmp_path / "out") == 0
    np.testing.assert_allclose(
        statmap(tmp_path / "out", "score", "z"), statmap(reference, "score", "z"), atol=0.01
    )
    assert [path.name for path in tmp_path.rglob("*.dat")] == ["stack.dat"]


@pytest.mark.parametrize(("is_worker", "n_joined"), [(True, 1), (False, 3)])
def test_only_a_worker_keeps_a_large_stack_and_never_that_of_other_subjects(
    small_study, reference, tmp_path, monkeypatch, is_worker, n_joined
):
    monkeypatch.setattr(work_files, "SLAB_BYTES", 50_000)
    monkeypatch.setattr(work_files, "_kept_stack", {})
    monkeypatch.setattr(work_files, "multiprocessing", SimpleNamespace(parent_process=lambda: is_worker))
    joined = []
    write = Stacker.write
    monkeypatch.setattr(
        Stacker, "write", lambda self, file: joined.append(self.shape[1]) or write(self, file)
    )
    assert run(small_study[0], tmp_path / "out", "--stability") == 0
    assert len(joined) == n_joined
    np.testing.assert_array_equal(statmap(tmp_path / "out", "score", "z"), statmap(reference, "score", "z"))
    assert run(small_study[0], tmp_path / "out", "--stability", "--exclude", "02") == 0
    assert joined[n_joined:] == [joined[0] - 1] * n_joined
