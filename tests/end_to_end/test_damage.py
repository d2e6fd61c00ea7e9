"""Damage to any stored file is repaired or refused, even if the file keeps its size and its time."""

import os
import re
import shutil

import pytest
from commands import run

from hcica_nipype import HCICA, InputError
from hcica_nipype.cli.main import main
from hcica_nipype.interfaces import StartingValues, base
from hcica_nipype.model import whitening
from hcica_nipype.outputs.archive import read_archive
from hcica_nipype.outputs.stored_claims import load_claims
from hcica_nipype.outputs.stored_subject import load_subject

pytestmark = pytest.mark.slow


def damage(path, place=0.5):
    status = path.stat()
    with path.open("r+b") as file:
        file.seek(int(place * status.st_size))
        wrong = bytes(byte ^ 0x11 for byte in file.read(min(4096, 1 + status.st_size // 8)))
        file.seek(int(place * status.st_size))
        file.write(wrong)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def contents(folder):
    return {path: path.read_bytes() for path in folder.glob("[!.]*/**/*") if path.is_file()}


@pytest.fixture
def as_if_large(monkeypatch):
    """Files are then known by their times and not by their content, and subjects are stored as mapped integers."""
    monkeypatch.setattr(base, "SMALL_FILE_BYTES", 2000)
    monkeypatch.setattr(whitening, "_FEW_VALUES", 0)


@pytest.mark.usefixtures("as_if_large")
def test_each_kind_of_work_file_and_output_is_made_again(small_study, tmp_path):
    out = tmp_path / "out"
    assert run(small_study[0], out, "--individual") == 0
    want = contents(out)
    kinds = {}
    for path in sorted(tmp_path.glob("out_work/study_wf/**/*")):
        if path.is_file() and path.stat().st_size:
            # Files that go into the outputs differ only in their format, except for the archives.
            is_plain = "outputs" in path.parts and path.suffix != ".npz"
            kind = (
                "".join(path.suffixes) if is_plain or path.suffix == ".pklz" else re.sub(r"\d", "", path.name)
            )
            kinds.setdefault((kind, path.suffix == ".npz" and "record" in path.parts), path)
    assert {"stack.dat", "fit.npz", "claims.npz", "findings.pickle", "_done.json", ".nii.gz"} <= {
        kind for kind, _ in kinds
    }
    for path in [*kinds.values(), out / "group/fit.npz", out / "group/findings.tsv"]:
        before = path.read_bytes()
        damage(path)
        assert run(small_study[0], out, "--individual") == 0, path
        assert contents(out) == want, path
        assert path.suffix == ".pklz" or path.name == "_done.json" or path.read_bytes() == before, path


@pytest.mark.usefixtures("as_if_large")
def test_files_that_are_given_as_input_are_refused(small_study, tmp_path, capsys, monkeypatch):
    reduced = tmp_path / "reduced"
    participant = [str(small_study[0]), str(reduced), "participant", "--plugin", "Linear", "--fwhm", "0"]
    assert main(participant) == run(reduced, tmp_path / "out") == 0
    subject = next(reduced.glob("sub-03/func/*.npz"))
    stack = tmp_path / "out_work/study_wf/hcica_wf/stack/stack.dat"
    readers = {
        subject: load_subject,
        tmp_path / "out/group/fit.npz": HCICA.load,
        tmp_path / "out/group/claims.npz": load_claims,
        stack: lambda path: read_archive(path, "stack of subjects"),
    }
    for original, reader in readers.items():
        for place in (0.02, 0.3, 0.6, 0.9, 0.995):
            copy = shutil.copy(original, tmp_path / "copy.npz")
            damage(copy, place)
            with pytest.raises(InputError, match="damaged"):
                reader(copy)

    damage(subject)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=f"{subject.name}.*damaged"):
        StartingValues(stack_file=stack).run()
    assert run(reduced, tmp_path / "out") == 2
    assert subject.name in capsys.readouterr().err
    assert main(participant) == run(reduced, tmp_path / "out") == 0
