"""The participant level, the group level on its output, and a study that grows and moves."""

import json
import shutil
import subprocess
from collections import namedtuple

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from commands import HCICA, arguments, fingerprints, maps, provenance, run
from people import scan
from small_brains import people, write_study

from hcica_nipype import Cleaning, Selection
from hcica_nipype.cli.main import main
from hcica_nipype.interfaces import Reduce, StackSubjects
from hcica_nipype.model import whitening
from hcica_nipype.spaces.volumes.space import VolumeSpace
from hcica_nipype.workflows import init_participant_wf, run_workflow

pytestmark = pytest.mark.slow


def reduce(source, output, *options):
    return main(
        [str(source), str(output), "participant", "--plugin", "Linear", "--fwhm", "0", *map(str, options)]
    )


@pytest.fixture
def source(small_study, tmp_path):
    """Each subject's mask lacks a voxel of its own."""
    folder = shutil.copytree(small_study[0], tmp_path / "study")
    for number, path in enumerate(sorted(folder.glob("sub-*/func/*mask.nii.gz"))):
        image = nib.load(path)
        voxels = np.asarray(image.dataobj).copy()
        voxels[number, 0, 0] = 0
        nib.Nifti1Image(voxels, image.affine, image.header).to_filename(path)
    return folder


@pytest.fixture(scope="module")
def reduced(small_study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("participant") / "reduced"
    assert reduce(small_study[0], folder) == 0
    return folder


@pytest.fixture
def read(monkeypatch):
    """The subjects whose images are read."""
    names = []
    original = VolumeSpace.read_run
    monkeypatch.setattr(
        VolumeSpace, "read_run", lambda self, path: names.append(path.name[:6]) or original(self, path)
    )
    return names


@pytest.mark.parametrize("few_values", [2**18, 0], ids=["floats", "integers"])
def test_both_routes_agree_and_the_group_level_needs_no_image(source, tmp_path, monkeypatch, few_values):
    monkeypatch.setattr(whitening, "_FEW_VALUES", few_values)
    options = "--adjust-for", "mean_fd"
    assert run(source, tmp_path / "direct", *options) == 0
    assert reduce(source, tmp_path / "reduced", "--n-components", 3) == 0
    shutil.rmtree(source)
    assert run((tmp_path / "reduced").rename(tmp_path / "moved"), tmp_path / "out", *options) == 0
    assert fingerprints(tmp_path / "out") == fingerprints(tmp_path / "direct")
    assert maps(tmp_path / "out", "desc-brain_mask").sum() == 16 * 16 * 3 - 8
    for name in ("logs/methods.md", "group/findings.tsv", "group/design.tsv"):
        assert (tmp_path / "out" / name).read_text() == (tmp_path / "direct" / name).read_text()
    with np.load(next((tmp_path / "moved").glob("sub-01/func/*.npz")), allow_pickle=False) as stored:
        assert json.loads(stored["header"].tobytes())["format_version"] == 1
        assert ("weak" in stored) == (not few_values)


def test_a_study_grows_shrinks_and_moves_without_being_read_again(source, tmp_path, read):
    out = tmp_path / "out"
    assert run(source, out, "--exclude", "sub-08") == 0
    assert len(read) == 7
    assert run(source, out) == 0
    assert read[7:] == ["sub-08"]
    assert run(source, out, "--exclude", "sub-02") == 0
    assert run(source.rename(tmp_path / "elsewhere"), out) == 0
    assert len(read) == 8
    assert all("elsewhere" in file["path"] for file in provenance(out)["inputs"])


def test_the_participant_level_keeps_what_is_up_to_date(source, tmp_path, read):
    assert reduce(source, tmp_path / "reduced", "--participant-label", "01", "02") == 0
    assert reduce(source, tmp_path / "reduced", "--participant-label", "02", "03") == 0
    assert reduce(source, tmp_path / "reduced", "--participant-label", "01", "--denoise", "none") == 0
    assert read == ["sub-01", "sub-02", "sub-03", "sub-01"]


def test_many_commands_write_into_one_folder_at_once(small_study, reduced, tmp_path):
    command = [
        HCICA,
        small_study[0],
        tmp_path / "reduced",
        "participant",
        "--fwhm",
        "0",
        "--plugin",
        "Linear",
    ]
    shares = (["01", "02", "03", "04"], ["03", "04", "05", "06"], ["06", "07", "08"])
    jobs = [
        subprocess.Popen([*command, "--participant-label", *share], stdout=subprocess.DEVNULL)
        for share in shares
    ]
    assert [job.wait() for job in jobs] == [0, 0, 0]

    def files(folder):
        return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    assert files(tmp_path / "reduced") == files(reduced)


def test_two_sites_are_joined_by_copying_their_subjects(small_study, reduced, tmp_path):
    for site, labels in (("a", "1234"), ("b", "5678")):
        workflow = init_participant_wf(
            source=small_study[0],
            output_dir=tmp_path / site,
            selection=Selection(participant_labels=tuple(f"0{n}" for n in labels)),
            cleaning=Cleaning(fwhm=0),
        )
        run_workflow(workflow, work_dir=tmp_path / "work", plugin="Linear")
    shutil.copytree(tmp_path / "b", tmp_path / "a", dirs_exist_ok=True)
    assert run(tmp_path / "a", tmp_path / "joined") == run(reduced, tmp_path / "out") == 0
    assert fingerprints(tmp_path / "joined") == fingerprints(tmp_path / "out")


def test_sessions_are_pooled_or_kept_apart_by_the_formula(tmp_path):
    table = pd.concat([people(8).assign(session=name) for name in ("pre", "post")])
    write_study(tmp_path, table, parcels=True)
    assert reduce(tmp_path / "study.tsv", tmp_path / "reduced") == 0
    assert len(list(tmp_path.glob("reduced/sub-*/ses-*/func/*.npz"))) == 16
    for formula, n_rows in (("group", 8), ("group + session", 16)):
        tables = []
        for name in ("study.tsv", "reduced"):
            assert run(tmp_path / name, tmp_path / "out", formula=formula) == 0
            tables.append(pd.read_csv(tmp_path / "out/group/strength.tsv", sep="\t"))
        assert len(tables[0]) == n_rows
        pd.testing.assert_frame_equal(*tables)


def test_subjects_reduced_otherwise_are_named(source, reduced, tmp_path, capsys):
    folder = shutil.copytree(reduced, tmp_path / "reduced")
    assert reduce(source, folder, "--participant-label", "03", "--denoise", "motion6") == 0
    assert run(folder, tmp_path / "out") == 2
    assert "but not sub-03 (motion6)" in capsys.readouterr().err
    assert (
        reduce(
            source,
            folder,
            "--participant-label",
            "03",
            "--mask",
            next(source.glob("sub-01/func/*mask.nii.gz")),
        )
        == 0
    )
    assert run(folder, tmp_path / "out") == 2
    assert "(sub-03): whitened with another mask, grid or atlas" in capsys.readouterr().err
    assert run(folder, tmp_path / "out", "--exclude", "sub-03") == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--fwhm", "4"], "--fwhm 4.0: the subjects in"),
        (["--participant-label", "77"], "--participant-label 77 is not in"),
        (["--replicate", "earlier"], "holds reduced subjects"),
    ],
)
def test_what_reduced_subjects_cannot_give_is_refused(reduced, tmp_path, capsys, options, words):
    assert run(reduced, tmp_path / "out", *options) == 2
    assert words in capsys.readouterr().err


def test_too_few_dimensions_and_wrong_folders_are_refused(source, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(whitening, "_FEW_VALUES", 0)
    folder = tmp_path / "reduced"
    assert reduce(source, folder, "--n-components", 3) == 0
    for status, words in (
        (
            run(folder, tmp_path / "out", "--model", "dual-regression"),
            "too few dimensions for --model dual-regression",
        ),
        (run(source, folder), "reduced subjects, which the group level takes as its INPUT"),
        (reduce(source, source), "already holds"),
        (reduce(folder, tmp_path / "again"), "reduced already"),
    ):
        assert status == 2, words
    assert capsys.readouterr().err.count("hcica: ") == 4


def test_a_changed_table_is_not_replaced_in_silence(source, tmp_path, capsys):
    assert reduce(source, tmp_path / "reduced", "--participant-label", "01") == 0
    (source / "participants.tsv").write_text("participant_id\tage\nsub-01\t3\n")
    assert reduce(source, tmp_path / "reduced", "--participant-label", "01") == 0
    assert "participants.tsv differs from" in capsys.readouterr().out


def test_the_interfaces_offer_it(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [
        Reduce(
            bold_files=list(func.glob("*bold.nii.gz")),
            run_masks=list(func.glob("*mask.nii.gz")),
            output_dir="reduced",
        )
        .run()
        .outputs.reduced_file
        for func in sorted(source.glob("sub-*/func"))
    ]
    stacked = StackSubjects(whitened_files=files, n_components=3).run().outputs
    assert nib.load(stacked.mask_file).get_fdata().sum() == 16 * 16 * 3 - 8
    assert run("reduced", "out", formula="1") == 0


def test_the_plan_warns_of_a_full_disk(small_study, tmp_path, capsys, monkeypatch):
    assert run(small_study[0], tmp_path / "out") == 0
    planned = float(capsys.readouterr().out.partition("Disk:     up to ")[2].partition(" MB")[0])
    assert (
        planned
        > sum({path.stat().st_ino: path.stat().st_size for path in tmp_path.rglob("*")}.values()) / 1e6
    )
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(10**6))
    assert main(arguments(small_study[0], tmp_path / "out", "--dry-run")) == 0
    assert "Only 1 MB are free" in capsys.readouterr().out


def test_a_study_table_is_read_alike_on_both_routes(tmp_path, capsys):
    """Its ids are not labels, its sessions are only in the names, and a visit has two runs."""
    rows = []
    rng = np.random.default_rng(0)
    for person, visit, number in np.ndindex(8, 2, 2):
        name = f"sub-10{person}_ses-{visit}_run-{number}_timeseries.npy"
        np.save(tmp_path / name, scan(person, 40, visit=2 * visit + number))
        rows.append([f"1-0{person}", name, f"{person * visit + person % 3},5"])
    pd.DataFrame(rows, columns=["subject", "bold", "score"]).to_csv(
        tmp_path / "study.csv", sep=";", index=False
    )
    more = tmp_path / "iq.tsv"
    pd.DataFrame({"id": [f"10{n}" for n in range(8)], "iq": rng.normal(100, 15, 8)}).to_csv(
        more, sep="\t", index=False
    )
    assert reduce(tmp_path / "study.csv", tmp_path / "reduced", "--covariates", more) == 2
    assert "Give the option to the group level" in capsys.readouterr().err
    assert reduce(tmp_path / "study.csv", tmp_path / "reduced") == 0
    designs = []
    for name in ("study.csv", "reduced"):
        assert run(tmp_path / name, tmp_path / "out", "--covariates", more, formula="score + iq") == 0
        designs.append((tmp_path / "out/group/design.tsv").read_text())
    assert designs[0] == designs[1]
    assert len(designs[0].splitlines()) == 17


def test_files_that_would_be_analysed_by_mistake_are_refused(small_study, reduced, tmp_path, capsys):
    folder = shutil.copytree(reduced, tmp_path / "reduced")
    assert reduce(small_study[0], folder, "--exclude", "sub-03") == 2
    assert "sub-03_task-rest_desc-reduced_bold.npz: reduced earlier" in capsys.readouterr().err
    assert run(folder, tmp_path / "out", "--dummy-scans", "auto", "--dry-run") == 0
    first = next(folder.glob("sub-01/func/*.npz"))
    copy = shutil.copy(first, first.with_name(first.name.replace("_desc", "_copy-1_desc")))
    assert run(folder, tmp_path / "out") == 2
    assert "several files for sub-01" in capsys.readouterr().err
    copy.unlink()
    shutil.copytree(folder / "sub-01", folder / "sub-B01")
    assert run(folder, tmp_path / "out") == 2
    assert "lies in another subject's folder" in capsys.readouterr().err


def test_a_typed_default_must_match_and_later_events_are_found(source, tmp_path, read, capsys):
    folder = tmp_path / "reduced"
    for _ in range(2):
        assert reduce(source, folder, "--voxel-scaling", "none") == 0
        (source / "task-rest_events.tsv").write_text("onset\tduration\n10\t20\n")
    assert len(read) == 8
    assert run(folder, tmp_path / "out", "--voxel-scaling", "noise") == 2
    assert "--voxel-scaling: the subjects were reduced with none" in capsys.readouterr().err
    assert run(folder, tmp_path / "out") == 0
    assert (tmp_path / "out/group/task_correlations.tsv").exists()
    shutil.rmtree(source)
    assert run(folder, tmp_path / "out", "--dry-run") == 0
    assert "not correlated with the task" in capsys.readouterr().out


def test_the_fit_is_on_the_disk_once_and_two_outputs_share_nothing(reduced, tmp_path, capsys):
    for name in ("first", "second"):
        assert run(reduced, tmp_path / name, "-w", tmp_path / "work") == 0
    assert "Fitting the model: cached" in capsys.readouterr().out
    first, second = (tmp_path / name / "group/fit.npz" for name in ("first", "second"))
    assert next(tmp_path.glob("work/**/fit.large.npz")).samefile(first)
    assert not first.samefile(second)
    assert first.read_bytes() == second.read_bytes()
