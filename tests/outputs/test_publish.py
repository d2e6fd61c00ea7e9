"""Replacing the results in an output folder."""

import errno
import json
import os
import shutil
import subprocess
import sys
import tempfile
from itertools import count

import pytest

from hcica_nipype.engine.run import check_work_dir
from hcica_nipype.errors import InputError, RunError
from hcica_nipype.interfaces.outputs import Publish
from hcica_nipype.outputs.derivatives import OutputWriter
from hcica_nipype.outputs.publish import CHUNK_BYTES, check_output_folder, lock_output_folder, publish

DESCRIPTION = "dataset_description.json"
FIRST = {
    DESCRIPTION: "first",
    "group/age.nii": "first",
    "group/map.nii": "first",
    "sub-1/func/a.tsv": "first",
}
SECOND = {DESCRIPTION: "second", "group/map.nii": "second", "sub-2/func/a.tsv": "second"}
USERS = {"notes.txt": "mine", "group/figure.png": "mine"}


class Killed(BaseException):
    """Stands for SIGKILL: once it is raised, every later change to the disk fails too."""


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def visible(folder):
    files = {str(path.relative_to(folder)): path for path in folder.rglob("*") if path.is_file()}
    return {name: path.read_text() for name, path in files.items() if not name.startswith((".hcica", "logs"))}


def stamps(folder):
    return {
        path: (path.stat().st_mtime_ns, path.stat().st_ino)
        for path in folder.rglob("*")
        if path.name != "lock"
    }


@pytest.fixture
def first(tmp_path):
    return [write(tmp_path / "first", FIRST)]


@pytest.fixture
def second(tmp_path):
    return [write(tmp_path / "second", SECOND)]


@pytest.fixture
def output(tmp_path, first):
    publish(first, tmp_path / "résultats 1")
    return write(tmp_path / "résultats 1", USERS)


def test_several_sources_are_joined_and_listed(tmp_path, first):
    publish([*first, write(tmp_path / "report", {"report.html": "page"})], tmp_path / "new" / "out")
    assert visible(tmp_path / "new" / "out") == FIRST | {"report.html": "page"}
    manifest = json.loads((tmp_path / "new" / "out" / "logs" / "manifest.json").read_text())
    assert manifest["bytes"] == {name: len(text) for name, text in FIRST.items()} | {"report.html": 4}


@pytest.mark.parametrize("deleted", [None, "logs", ".hcica"])
def test_a_new_analysis_replaces_the_old_and_keeps_the_users_files(output, second, deleted):
    if deleted:
        shutil.rmtree(output / deleted)
    assert publish(second, output)
    assert visible(output) == SECOND | USERS
    assert not (output / "sub-1").exists()
    assert sorted(os.listdir(output / ".hcica")) == ["lock", "manifest.json"]


def test_a_users_file_with_the_name_of_a_result_is_set_aside(output, second):
    write(output, {"sub-2/func/a.tsv": "mine", "sub-2/func/a.tsv.bak": "older"})
    publish(second, output)
    assert visible(output) == SECOND | USERS | {
        "sub-2/func/a.tsv.bak": "older",
        "sub-2/func/a.tsv.bak1": "mine",
    }


def test_the_same_results_are_not_written_again(output, first):
    before = stamps(output)
    write(first[0], FIRST)
    assert not publish(first, output)
    assert stamps(output) == before


def test_deleted_and_changed_files_are_restored_and_no_others(output, first):
    large = {"group/large.nii": "0" * (CHUNK_BYTES + 1)}
    publish([write(first[0], large)], output)
    untouched = stamps(output)[output / "group/age.nii"]
    (output / "sub-1/func/a.tsv").unlink()
    assert (output / "group/large.nii").samefile(first[0] / "group/large.nii")
    (
        output / "group/large.nii"
    ).unlink()  # an edit in place would reach the work folder; test_damage.py has that
    write(output, {"group/map.nii": "FIRST", "group/large.nii": "0" * CHUNK_BYTES + "1"})
    os.utime(output / "group/large.nii", (1, 1))
    assert publish(first, output)
    assert visible(output) == FIRST | large | USERS
    assert stamps(output)[output / "group/age.nii"] == untouched


def break_at(patch, step, error):
    """Make one change to the disk fail, and after a kill all that follow."""
    steps = count()

    def failing(function):
        def call(*arguments, **options):
            now = next(steps)
            if now == step or (now > step and isinstance(error, Killed)):
                raise error
            return function(*arguments, **options)

        return call

    for module, name in ((os, "rename"), (os, "fsync"), (os, "unlink"), (os, "rmdir"), (shutil, "copyfile")):
        patch.setattr(module, name, failing(getattr(module, name)))


def test_a_kill_at_any_step_mixes_nothing_and_loses_nothing(output, first, second, monkeypatch):
    outcomes = set()
    for step in count():
        publish(first, output)
        try:
            with monkeypatch.context() as patch:
                break_at(patch, step, Killed())
                publish(second, output)
            break
        except Killed:
            left = visible(output)
        assert not {"first", "second"} <= set(left.values())
        assert DESCRIPTION not in left or left in (FIRST | USERS, SECOND | USERS)
        with lock_output_folder(output):
            assert visible(output) in (FIRST | USERS, SECOND | USERS)
        outcomes.add((left.get(DESCRIPTION), visible(output)[DESCRIPTION]))
    assert outcomes >= {("first", "first"), (None, "first"), ("second", "second")}


def test_a_full_disk_at_any_step_keeps_the_earlier_results(output, second, monkeypatch):
    for step in count():
        with monkeypatch.context() as patch:
            break_at(patch, step, OSError(errno.ENOSPC, "No space left on device"))
            try:
                publish(second, output)
            except RunError as error:
                message = str(error)
        if visible(output) != FIRST | USERS:
            break
        assert "No space left on device" in message
        assert sorted(os.listdir(output / ".hcica")) == ["lock", "manifest.json"]
    assert visible(output) == SECOND | USERS
    assert step > 2 * len(SECOND)


def test_a_manifest_cannot_remove_files_outside_the_folder(output, second, tmp_path):
    write(tmp_path, {"outside.txt": "mine"})
    names = dict.fromkeys([*FIRST, "../outside.txt", str(tmp_path / "outside.txt")], 4)
    write(output, {".hcica/manifest.json": json.dumps({"generator": "hcica-nipype", "bytes": names})})
    publish(second, output)
    assert (tmp_path / "outside.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("files", "place", "message"),
    [
        ({"out": "text"}, "out", "is not a folder"),
        ({"out": "text"}, "out/inside", "is not a folder"),
        ({"group": "text"}, ".", "group is not a folder"),
        ({}, "x" * 300, "name too long"),
        ({}, "/proc/results", "Cannot write in the output folder"),
        ({DESCRIPTION: '{"GeneratedBy": [{"Name": "fMRIPrep"}]}'}, ".", "a dataset made by fMRIPrep"),
        ({DESCRIPTION: '{"Name": "raw"}'}, ".", "another dataset"),
        ({"sub-01/func/bold.nii": ""}, ".", r"another program's data \(sub-01\)"),
    ],
)
def test_an_unfit_output_folder_is_refused(tmp_path, files, place, message):
    with pytest.raises(InputError, match=message):
        check_output_folder(write(tmp_path, files) / place)


def test_checking_creates_nothing(tmp_path):
    check_output_folder(tmp_path / "new" / "out")
    check_output_folder(write(tmp_path, {"notes.txt": "mine"}))
    assert os.listdir(tmp_path) == ["notes.txt"]


def test_two_runs_cannot_publish_to_one_folder(output, second):
    code = "import sys; from hcica_nipype.outputs.publish import publish; publish(sys.argv[1:2], sys.argv[2])"
    with lock_output_folder(output):
        other = subprocess.run([sys.executable, "-c", code, *second, output], capture_output=True, text=True)
        assert visible(output) == FIRST | USERS
        assert publish(second, output)
    assert "Another run is using the output folder" in other.stderr


def test_the_files_of_over_a_thousand_subjects_are_published(tmp_path):
    writer = OutputWriter(tmp_path / "stage")
    files = [writer.text(f"sub-{n}.tsv", "") for n in range(1100)]
    Publish(files=[None, [files]], output_dir=str(tmp_path / "out")).run(cwd=str(tmp_path))
    assert len(list(tmp_path.glob("out/sub-*.tsv"))) == 1100


@pytest.mark.parametrize(
    ("code", "remedy"),
    [(errno.EACCES, "Get permission"), (errno.EROFS, "Mount it"), (errno.ENOSPC, "Free some space")],
)
def test_a_folder_that_cannot_be_written_is_found_at_once_with_its_remedy(
    tmp_path, monkeypatch, code, remedy
):
    output = tmp_path / "out"
    publish([write(tmp_path / "results", {"sub-01/func/maps.nii": "1"})], output)
    real = tempfile.TemporaryFile

    def refusing(dir):
        if dir.name == "func":
            raise OSError(code, os.strerror(code))
        return real(dir=dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", refusing)
    with pytest.raises(InputError, match=f"sub-01/func: .*{remedy}"):
        check_output_folder(output)
    with pytest.raises(InputError, match=f"--work-dir.*{remedy}"):
        check_work_dir(output / "sub-01/func/new/work")
