"""The command from end to end: what it writes, and what it says."""

import hashlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from commands import HCICA, SECRET, arguments, fingerprints, maps, provenance, run, statmap
from nilearn import image, masking
from scipy import stats

import hcica_nipype
from hcica_nipype.cli.main import main

pytestmark = pytest.mark.slow


def test_it_says_where_the_results_are_and_that_the_fit_converged(full):
    out, text = full
    assert "3 networks in 720 voxels converged" in text
    assert text.endswith(f"Results:  {out}\nReport:   {out / 'report.html'}\n")
    assert "nipype" not in text
    assert {path.name for path in out.parent.iterdir()} == {"study", "mask.nii", "out", "out_work"}


def test_every_output_is_there_and_loads_in_nilearn(full):
    out = full[0]
    mask = nib.load(full[0].parent / "mask.nii")
    names = ["desc-population_components", "desc-population_probseg", "desc-thresholded_components"]
    names += ["subgroup-ill_desc-population_components", "subgroup-ill_desc-thresholded_components"]
    statistics = "effect", "variance", "t", "z", "p", "q", "significant", "shrunk", "pmax", "ptfce"
    names += [f"contrast-{c}_stat-{s}_statmap" for c in ("groupPatient", "score", "ten") for s in statistics]
    for path in [
        *(out / f"group/{name}.nii.gz" for name in names),
        out / "sub-08/func/sub-08_components.nii.gz",
    ]:
        loaded = image.load_img(path)
        assert loaded.shape == (16, 16, 3, 3)
        np.testing.assert_array_equal(loaded.affine, mask.affine)
        assert (loaded.get_fdata()[0] == any(f"stat-{s}" in path.name for s in "pq")).all()
        assert json.loads(Path(str(path).replace(".nii.gz", ".json")).read_text())["Units"]
    tables = (
        "design",
        "stability",
        "task_correlations",
        "template_matches",
        "contrast-score_clusters",
        "iterations",
    )
    assert all(len(pd.read_csv(out / f"group/{name}.tsv", sep="\t")) for name in tables)
    assert pd.read_csv(out / "sub-01/func/sub-01_task-rest_mixing.tsv", sep="\t").shape == (70, 3)
    assert "sparse model" in (out / "logs/methods.md").read_text()
    assert "whiten_01" in (out.parent / "out_work/graph.dot").read_text()


def test_the_statistics_follow_from_the_files_beside_them(full):
    out = full[0]
    mask = full[0] / "group/desc-brain_mask.nii.gz"
    design, weights = (
        pd.read_csv(out / f"group/{name}.tsv", sep="\t", index_col=0) for name in ("design", "weights")
    )
    subjects = np.array(
        [masking.apply_mask(out / f"{s}/func/{s}_components.nii.gz", mask) for s in design.index]
    )
    ours = {
        name: masking.apply_mask(out / f"group/contrast-ten_stat-{name}_statmap.nii.gz", mask).astype(float)
        for name in ("effect", "t", "p", "q", "z", "significant")
    }
    for voxel in range(0, 720, 90):
        want = sm.WLS(subjects[:, 2, voxel], sm.add_constant(design), weights.network_03).fit()
        got = [ours[name][2, voxel] for name in ("effect", "t", "p")]
        np.testing.assert_allclose(
            got, [10 * want.params.score, want.tvalues.score, want.pvalues.score], 1e-5
        )
    np.testing.assert_allclose(ours["q"], stats.false_discovery_control(ours["p"], axis=1), 1e-6)
    np.testing.assert_array_equal(ours["significant"], ours["z"] * (ours["q"] < 0.05))
    population = maps(out, "desc-population_components")
    chance = maps(out, "desc-population_probseg")
    np.testing.assert_array_equal(maps(out, "desc-thresholded_components"), population * (chance > 0.95))


def test_it_finds_the_truth(full, small_study):
    out = full[0]
    study = small_study[1]
    order = np.corrcoef(study.population, maps(out, "desc-population_components"))[:3, 3:].argmax(axis=1)
    z = statmap(out, "groupPatient", "z")[order]
    real = study.effects[0] != 0
    assert sorted(order) == [0, 1, 2]
    assert z[real].mean() > 2.5
    assert abs(z[study.networks & ~real].mean()) < 0.3


def test_provenance_has_checksums_and_nothing_of_the_environment(full):
    out = full[0]
    record = provenance(full[0])
    names = [Path(entry["path"]).name for entry in record["inputs"]]
    assert sum(name.endswith("_bold.nii.gz") for name in names) == 8
    assert {"participants.tsv", "mask.nii", "sub-01_task-rest_desc-confounds_timeseries.tsv"} <= set(names)
    for entry in record["inputs"]:
        assert entry["sha256"] == hashlib.sha256(Path(entry["path"]).read_bytes()).hexdigest()
    assert (record["seeds"], record["settings"]["denoise"]) == ({"random_seed": 0}, "motion+wmcsf")
    assert record["versions"]["numpy"] == np.__version__
    assert "EMFit" in (out / "logs/workflow.provn").read_text()
    assert not [path for path in out.rglob("*") if path.is_file() and SECRET.encode() in path.read_bytes()]


def test_the_estimator_opens_the_commands_fit(full):
    fitted = hcica_nipype.HCICA.load(full[0] / "group/fit.npz")
    result = fitted.test("score", permutations=39)
    for name in ("p", "ptfce"):
        ours = fitted.to_image(result[name], fill=1).get_fdata().reshape(-1, 3).T
        np.testing.assert_allclose(ours, statmap(full[0], "score", name), 1e-6)


def test_the_bids_validator_finds_no_error(full):
    validator = Path(sys.executable).with_name("bids-validator-deno")
    done = subprocess.run([validator, full[0], "--json"], capture_output=True, text=True)
    issues = json.loads(done.stdout)["issues"]["issues"]
    assert [issue for issue in issues if issue["severity"] == "error"] == []


@pytest.mark.parametrize(
    "options",
    [
        ["--model", "published", "--e-step", "subspace", "--n-states", "3", "--test", "z", "--fdr", "by"],
        ["--model", "dual-regression", "--voxel-scaling", "zscore", "--fdr-within-active", "--stability"],
        ["--denoise", "motion6+acompcor+gsr+scrub=0.15", "--fwhm", "4", "--voxel-scaling", "none"],
    ],
)
def test_other_settings_find_the_networks_too(small_study, tmp_path, options):
    assert run(small_study[0], tmp_path / "out", *options) == 0
    r = np.corrcoef(small_study[1].population, maps(tmp_path / "out", "desc-population_components"))[:3, 3:]
    assert (r.max(axis=1) > 0.85).all()
    q = statmap(tmp_path / "out", "score", "q")
    active = maps(tmp_path / "out", "desc-population_probseg") > 0.95
    assert (q[~active] == 1).all() == ("--fdr-within-active" in options)
    assert not (tmp_path / "out/report.html").exists()


def test_runs_are_pooled_within_their_subject(small_study, tmp_path):
    table = pd.read_csv(small_study[0] / "study.tsv", sep="\t")
    rows = []
    for row in table.itertuples():
        whole = nib.load(small_study[0] / row.bold)
        for part, volumes, scale in (("a", slice(30), 1), ("b", slice(30, None), 1e-3)):
            data = whole.get_fdata()[..., volumes] * scale
            data[0, 0, 0] = 7  # a dead voxel
            nib.Nifti1Image(data, whole.affine).to_filename(tmp_path / f"{row.Index}{part}.nii")
            rows.append((row.participant_id, f"{row.Index}{part}.nii", row.group, row.score))
    pd.DataFrame(rows[::-1], columns=["participant_id", "bold", "group", "score"]).to_csv(
        tmp_path / "s.csv", index=False
    )
    mask = next(small_study[0].glob("sub-01/func/*mask.nii.gz"))

    assert run(tmp_path / "s.csv", tmp_path / "out", "--mask", mask) == 0

    sidecar = json.loads((tmp_path / "out/group/contrast-score_stat-t_statmap.json").read_text())
    assert sidecar["DegreesOfFreedom"] == 8 - 3
    assert sorted(len(pd.read_csv(path)) for path in tmp_path.glob("out/sub-03/func/*mixing.tsv")) == [30, 40]
    assert any(notice.startswith("1 of 768 voxels") for notice in provenance(tmp_path / "out")["notices"])
    r = np.corrcoef(small_study[1].population, maps(tmp_path / "out", "desc-population_components"))[:3, 3:]
    assert (r.max(axis=1) > 0.95).all()


def test_another_orientation_gives_the_same_maps(small_study, tmp_path):
    turned = shutil.copytree(small_study[0], tmp_path / "turned")
    for path in turned.glob("sub-0[2-4]/func/*.nii.gz"):
        old = nib.load(path).as_reoriented([[1, -1], [0, 1], [2, -1]])
        nib.Nifti1Image(np.asarray(old.dataobj), old.affine).to_filename(path)
    assert run(small_study[0], tmp_path / "a") == run(turned, tmp_path / "b") == 0
    assert fingerprints(tmp_path / "a") == fingerprints(tmp_path / "b")


def test_a_dry_run_shows_the_plan_and_writes_nothing(small_study, tmp_path, capsys):
    assert run(small_study[0], tmp_path / "out", "--dry-run") == 0
    text = capsys.readouterr().out
    for expected in (
        "8 subjects, 8 runs",
        "sub-08  70 volumes  TR 2 s",
        "group[patient]",
        "Memory: at least",
    ):
        assert expected in text
    assert not list(tmp_path.iterdir())


def test_all_problems_are_listed_at_once(small_study, tmp_path, capsys):
    source = shutil.copytree(small_study[0], tmp_path / "study")
    next(source.glob("sub-02/func/*bold.nii.gz")).write_bytes(b"")
    assert run(source, source, "--alpha", "5", "--contrast", "x", formula="group + scor") == 2
    text = capsys.readouterr().err
    for expected in ("sub-02_task-rest", "--contrast x", "scor", "score", "problems"):
        assert expected in text
    assert "Traceback" not in text


def test_too_little_memory_is_refused_before_any_work(small_study, tmp_path, capsys):
    assert main(arguments(small_study[0], tmp_path / "out", "--mem-mb", "100", "--dry-run")) == 2
    assert "Raise --mem-mb" in capsys.readouterr().err


def test_help_loads_nothing_heavy():
    code = "import sys, hcica_nipype.cli.main; print({'numpy', 'nipype', 'numba'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
    assert "--permutations" in subprocess.run([HCICA, "--help"], capture_output=True, text=True).stdout


def test_the_default_mode_network_is_found_in_real_data(shared_data, tmp_path):
    images = sorted((shared_data / "rest6").glob("sub-*.nii"))
    pd.DataFrame({"participant_id": [p.name[:7] for p in images], "bold": images}).to_csv(
        tmp_path / "s.csv", index=False
    )
    mask = shared_data / "rest6/mask.nii.gz"
    assert run(tmp_path / "s.csv", tmp_path / "out", "--mask", mask, "--n-components", "12", formula="1") == 0
    mask = nib.load(tmp_path / "out/group/desc-brain_mask.nii.gz")
    known = masking.apply_mask(image.resample_to_img(shared_data / "maps/smith09_rsn10.nii.gz", mask), mask)[
        3
    ]
    ours = masking.apply_mask(tmp_path / "out/group/desc-population_components.nii.gz", mask)
    assert np.corrcoef(known, ours)[0, 1:].max() >= 0.55
