"""The interfaces and the inner workflow, as others would use them."""

import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from commands import ROOT, provenance
from nipype import Node, Workflow
from scipy import stats

from hcica_nipype import HCICA, Fitting, InputError, interfaces
from hcica_nipype.workflows import init_hcica_wf


@pytest.mark.parametrize("name", interfaces.__all__)
def test_every_trait_is_documented(name):
    interface = getattr(interfaces, name)
    for spec in (interface.input_spec(), interface.output_spec()):
        assert [trait for trait in spec.copyable_trait_names() if not spec.trait(trait).desc] == []


def test_fdr_and_threshold_work_on_anyones_maps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    z = np.random.default_rng(0).normal(1, 2, (6, 5, 4)).astype(np.float32)
    p = 2 * stats.norm.sf(np.abs(z)).astype(np.float32)
    p[0, 0, 0] = np.nan
    for name, data in {"z": z, "p": p, "mask": np.ones_like(z), "small": z[1:]}.items():
        nib.Nifti1Image(data, np.diag([-2, 2, 2, 1])).to_filename(f"{name}.nii")

    q_files = interfaces.FDR(p_files="p.nii", mask_file="mask.nii", method="by").run().outputs.q_files
    kept = (
        interfaces.Threshold(z_files="z.nii", q_files=q_files, mask_file="mask.nii", alpha=0.1).run().outputs
    )

    want = stats.false_discovery_control(np.nan_to_num(p, nan=1), axis=None, method="by").reshape(z.shape)
    np.testing.assert_allclose(nib.load(q_files[0]).get_fdata()[..., 0], want, 1e-5)
    np.testing.assert_array_equal(nib.load(kept.significant_files[0]).get_fdata()[..., 0], z * (want < 0.1))
    for wrong, words in (("z.nii", "outside 0 to 1"), ("small.nii", "not on the grid")):
        with pytest.raises(InputError, match=words):
            interfaces.FDR(p_files=wrong, mask_file="mask.nii").run()


@pytest.mark.slow
def test_the_inner_workflow_under_nipypes_own_runner_matches_the_estimator(small_study, tmp_path):
    folder, study = small_study
    bolds = sorted(folder.glob("sub-*/func/*bold.nii.gz"))
    labels = list(study.covariates.participant_id)
    inner = init_hcica_wf(subjects=labels, fitting=Fitting(n_components=3), omp_nthreads=2)
    inner.inputs.inputnode.bold_files = bolds
    inner.inputs.inputnode.mask_file = next(folder.glob("sub-01/func/*mask.nii.gz"))
    design = interfaces.BuildDesign(
        covariates_file=folder / "participants.tsv", formula="group + score", subjects=labels
    )
    outer = Workflow("outer", base_dir=tmp_path)
    outer.connect(Node(design, "design"), "design_file", inner, "inputnode.design_file")

    outer.config["execution"]["poll_sleep_duration"] = 0.05
    ours = HCICA(3).fit(bolds, study.covariates)  # first, so that MultiProc forks after kernels have run here

    fit = next(node for node in outer.run("MultiProc", {"n_procs": 2}) if node.name == "fit")

    theirs = HCICA.load(fit.result.outputs.fit_file)
    np.testing.assert_allclose(theirs.test("group")["z"], ours.test("group")["z"], atol=0.01)

    design.inputs.subjects = labels[::-1]
    inputs = fit.result.inputs | {"design_file": design.run(cwd=tmp_path).outputs.design_file}
    with pytest.raises(InputError, match="not those of the data"):
        interfaces.EMFit(**inputs).run(cwd=tmp_path)


def script(path, *arguments, cwd):
    done = subprocess.run([sys.executable, ROOT / path, *arguments], capture_output=True, text=True, cwd=cwd)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_estimator_example(tmp_path):
    assert "Converged: True" in script("examples/estimator.py", "out", cwd=tmp_path)
    assert nib.load(tmp_path / "out/group_z.nii.gz").get_fdata().max() > 5


@pytest.mark.slow
def test_the_own_workflow_example(tmp_path):
    script("examples/own_workflow.py", "out", cwd=tmp_path)
    assert nib.load(tmp_path / "out/results/contrast-score_stat-q_statmap.nii.gz").shape == (20, 20, 1, 2)


@pytest.mark.slow
def test_the_script_to_copy(small_study, tmp_path):
    assert "0 were cached" in script("workflows/run_study.py", small_study[0], "out", cwd=tmp_path)
    assert provenance(tmp_path / "out")["settings"]["subgroups"] == {"patients": "group=patient"}
    assert (tmp_path / "out/report.html").stat().st_size > 10_000
