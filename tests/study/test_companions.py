"""A run's companion files are found by the name that was given, whatever its entities and wherever it links to."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import surfaces
from commands import provenance, run
from folders import NETWORKS, NUMBERS, people, save, scan, write_folder, write_json, write_table, write_tsv
from small_studies import load_study, noticed, problems
from xcpd import FLAGGED, write_xcpd

from hcica_nipype import interfaces
from hcica_nipype.files import absolute
from hcica_nipype.outputs.stored_subject import load_subject
from hcica_nipype.preprocess.confounds import Denoising, load_confounds
from hcica_nipype.runs import Run
from hcica_nipype.study.companions import Companions


def git(folder, *words):
    who = ["-c", "user.name=Tester", "-c", "user.email=tester@example.org"]
    subprocess.run(["git", *who, *words], cwd=folder, check=True, capture_output=True)


def annex(folder):
    """Make a dataset as DataLad does, in which every file is a link to content under its checksum."""
    if not shutil.which("git-annex"):
        pytest.skip("git-annex is not installed")
    git(folder, "init")
    git(folder, "annex", "init")
    git(folder, "annex", "add", "--backend=MD5E", ".")
    assert all(path.is_symlink() for path in folder.glob("[!.]*") if not path.is_dir())
    for place in (folder / ".git/annex").rglob("*"):  # so that the folder can be removed
        if place.is_dir():
            place.chmod(0o755)


def fmriprep_with_events(folder):
    write_folder(folder)
    write_json(folder / "bold.json", RepetitionTime=1.5)
    write_tsv(
        folder / "task-rest_events.tsv", pd.DataFrame({"onset": [6, None, 40], "duration": [12, 1, 12]})
    )
    write_tsv(folder / "participants.tsv", people(site=[1, 2, 3, 1, 2, 3, 1, 1]))
    write_json(folder / "participants.json", site={"Levels": {"1": "north", "2": "south", "3": "west"}})
    return folder, ["--adjust-for", "site"]


def gifti_pairs(folder):
    places = np.vstack([surfaces.mesh(side)[0] for side in "LR"])
    for number in NUMBERS:
        halves = np.split(surfaces.series(surfaces.networks(places), number), 2, axis=1)
        for side, half in zip("LR", halves, strict=True):
            surfaces.save_gifti(folder / f"s{number}_hemi-{side}.func.gii", list(half), side)
    table = write_tsv(folder / "study.tsv", people(bold=[f"s{number}_hemi-L.func.gii" for number in NUMBERS]))
    return table, ["--surfaces", *surfaces.save_meshes(folder)]


def pairs_with_named_networks(folder):
    table = write_table(folder, name="s{}.img", kind=nib.Nifti1Pair)
    (folder / "given.txt").write_text("first\nsecond\nthird\n")
    maps = save(folder / "given.nii.gz", np.moveaxis(NETWORKS, 0, -1).astype(np.float32))
    return table, ["--networks", maps, "--test-networks", "second"]


KINDS = {
    "fMRIPrep": fmriprep_with_events,
    "XCP-D volumes": lambda folder: (write_xcpd(folder, "volume"), []),
    "XCP-D CIFTI": lambda folder: (write_xcpd(folder, "cifti"), []),
    "XCP-D parcels": lambda folder: (write_xcpd(folder, hashed="_hash-1f2e"), []),
    "GIFTI": gifti_pairs,
    "NIfTI pairs": pairs_with_named_networks,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_links_give_the_numbers_and_messages_of_plain_files(tmp_path, kind):
    (dataset := tmp_path / "dataset").mkdir()
    source, options = KINDS[kind](dataset)

    def analysed(name):
        output = tmp_path / name
        assert (
            run(source, output, *options, "--model", "dual-regression", "--n-starts", 1, formula="group") == 0
        )
        files = (path for path in output.glob("[!.]*/**/*.*") if path.is_file())
        return {str(path.relative_to(output)): path.read_bytes() for path in files}

    plain = analysed("plain")
    annex(dataset)
    linked = analysed("linked")
    assert linked.keys() == plain.keys()
    assert [name for name in plain if linked[name] != plain[name]] == []
    record = provenance(tmp_path / "linked")
    if "XCP-D" in kind:
        assert {tuple(runs[0]["dropped"]) for runs in record["subjects"].values()} == {(10, 11, 12, 13)}
    if kind == "fMRIPrep":
        assert record["subjects"]["sub-01"][0]["repetition_time"] == 1.5
        assert str(dataset / "bold.json") in [one["path"] for one in record["inputs"]]
        assert not any("task correlations" in notice for notice in record["notices"])
        assert any("task" in name and name.startswith("group/") for name in linked)


@pytest.mark.parametrize("pattern", ["participants.json", "sub-01/func/*_confounds*", "sub-01/func/*.nii"])
def test_a_link_without_its_content_is_never_passed_over(tmp_path, pattern):
    fmriprep_with_events(tmp_path)
    (path,) = tmp_path.glob(pattern.replace("_confounds", "-confounds"))
    path.unlink()
    path.symlink_to(".git/annex/objects/key")
    (problem,) = problems(tmp_path, "group + site")
    assert f"{path}: is a link" in problem
    assert "datalad get" in problem


def test_an_interface_finds_the_companions_of_a_link(tmp_path, monkeypatch):
    bold = next(write_xcpd(tmp_path / "xcp_d", "cifti").glob("sub-01/func/*.nii"))
    bold.symlink_to(bold.rename(tmp_path / "checksum.nii"))
    monkeypatch.chdir(tmp_path)
    stage = interfaces.Whiten(bold_files=str(bold.relative_to(tmp_path)), mask_file=bold, n_components=2)
    before = stage.input_key()
    (record,) = load_subject(stage.run().outputs.whitened_file)[0].record.runs
    assert (record.bold, record.dropped) == (str(bold), [10, 11, 12, 13])
    next(bold.parent.glob("*outliers.tsv")).write_text("framewise_displacement\n" + "0\n" * 50)
    assert stage.input_key() != before


def test_only_a_step_up_follows_a_link(tmp_path):
    (tmp_path / "far/inner").mkdir(parents=True)
    (tmp_path / "link").symlink_to("far/inner")
    assert absolute(tmp_path / "link/a.nii") == tmp_path / "link/a.nii"
    assert absolute(tmp_path / "link/../a.nii") == tmp_path / "far/a.nii"


@pytest.mark.parametrize(
    ("bold", "own", "others"),
    [
        ("hash-b_task-a_run-1", "hash-b_task-a_run-01", ["hash-c_task-a_run-1", "hash-b_task-a"]),
        ("task-a_inv-2_flip-1", "task-a_flip-1_inv-2", ["task-a_inv-1_flip-1", "task-a"]),
        ("task-a_proc-x", "task-a", ["task-a_acq-b", "task-b"]),
    ],
)
def test_outliers_are_found_whatever_entities_a_name_has(tmp_path, bold, own, others):
    for words in (own, *others):
        (tmp_path / f"sub-1_{words}_outliers.tsv").touch()
    found = Companions().complete(Run(tmp_path / f"sub-1_{bold}_space-fsLR_desc-denoised_bold.dtseries.nii"))
    assert found.outliers.name == f"sub-1_{own}_outliers.tsv"


@pytest.mark.parametrize(
    ("columns", "dropped"),
    [
        ({"framewise_displacement": [20], "dvars": [40], "denoising": [20, 40]}, [20, 40]),
        ({"framewise_displacement": [20], "dvars": [40], "denoising": [20]}, [20]),
        ({"dvars": [40], "framewise_displacement": [20]}, [20, 40]),
        ({"framewise_displacement": [20], "exact_30": range(21, 40)}, [20]),
    ],
)
def test_the_outliers_are_those_that_xcpd_denoised_without(tmp_path, columns, dropped):
    table = pd.DataFrame({name: np.isin(np.arange(50), own).astype(int) for name, own in columns.items()})
    one = Run(tmp_path / "bold.nii", outliers=write_tsv(tmp_path / "outliers.tsv", table))
    assert np.flatnonzero(~load_confounds(one, Denoising(), 50).keep).tolist() == dropped


@pytest.mark.parametrize("n_rows", [50, 55])
def test_a_censored_runs_confounds_must_be_as_long_as_its_outliers(tmp_path, n_rows):
    outliers = pd.DataFrame({"framewise_displacement": (np.arange(50) < 4).astype(int)})
    confounds = pd.DataFrame({"framewise_displacement": np.full(n_rows, 0.1)})
    one = Run(
        tmp_path / "bold.nii",
        outliers=write_tsv(tmp_path / "outliers.tsv", outliers),
        confounds=write_tsv(tmp_path / "confounds.tsv", confounds),
    )
    nuisance = load_confounds(one, Denoising(), 46)
    assert (nuisance.displacement is not None) == (n_rows == 50)
    assert any("55 rows" in notice for notice in nuisance.notices) == (n_rows == 55)


@pytest.mark.parametrize("hashed", ["", "_hash-1f2e"])
@pytest.mark.parametrize("as_table", [False, True])
def test_mean_motion_is_the_one_that_xcpd_censored_by(tmp_path, hashed, as_table):
    source = write_xcpd(tmp_path, hashed=hashed, censored=not hashed)
    if as_table:
        source = write_tsv(
            tmp_path / "study.tsv", people(bold=sorted(tmp_path.glob("*/func/*timeseries.tsv")))
        )
    study = load_study(source, "group + mean_fd")
    assert study.design.covariates["mean_fd"] == pytest.approx(
        [n / 100 + FLAGGED.sum() / 49 for n in NUMBERS]
    )
    assert noticed(study, "32 volumes that XCP-D interpolated") == bool(hashed)
    assert list(study.space_estimate.space.axis.names) == surfaces.PARCELS
    assert study.subjects[0].runs[0].repetition_time == 0.8


def test_a_study_tables_runs_inherit_too(tmp_path):
    files = [save(tmp_path / f"sub-{n:02}/func/sub-{n:02}_task-a_bold.nii", scan(n)) for n in NUMBERS]
    write_json(tmp_path / "bold.json", RepetitionTime=1.5)
    write_json(tmp_path / "sub-02/sub-02_task-a_bold.json", RepetitionTime=0.5)
    write_json(tmp_path / "task-b_bold.json", RepetitionTime=9)
    study = load_study(write_tsv(tmp_path / "study.tsv", people(bold=files)), "1")
    assert [one.runs[0].repetition_time for one in study.subjects[:3]] == [1.5, 0.5, 1.5]
