"""Every script in benchmarks/ runs to its end at a tiny size, so that none rots between measurements."""

import importlib
import re
import runpy
import sys

import pytest
from commands import ROOT

pytestmark = pytest.mark.slow

FOLDER = ROOT / "benchmarks"
PEERS = {"canica"}  # whole_command.py runs it
SCRIPTS = sorted({path.stem for path in FOLDER.glob("*.py") if "__name__ ==" in path.read_text()} - PEERS)
TABLE = r"(?m)^\| --- .*\n\| .* \|$"
INSTEAD_OF_A_TABLE = {
    "kills": "1 of 1 ended with the bytes of an undisturbed run",
    "busy_cluster": r"(?s)total (\d+)\.0 of \1, .* 0 of them repeats.*A job that hangs: \S",
}


@pytest.fixture(scope="module")
def harness():
    """The scripts share this process, and so its imports and the data that they have read."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HCICA_TINY", "1")
        patch.syspath_prepend(FOLDER)
        yield importlib.import_module("harness")


def docs_as_they_are():
    return {path: path.stat().st_mtime_ns for path in (ROOT / "docs").rglob("*")}


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_prints_its_results(name, harness, tmp_path, monkeypatch, capsys):
    script = FOLDER / f"{name}.py"
    source = script.read_text()
    arguments = [str(tmp_path)] if f"{script.name} FOLDER" in source else []
    if "options(__doc__" in source:
        arguments = ["--keep", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", [str(script), *arguments])
    monkeypatch.chdir(tmp_path)
    docs = docs_as_they_are()
    try:
        runpy.run_path(str(script), run_name="__main__")
    except harness.NoPublicData as absent:
        pytest.skip(str(absent))  # the parts before this one have run
    assert re.search(INSTEAD_OF_A_TABLE.get(name, TABLE), capsys.readouterr().out)
    assert docs_as_they_are() == docs


def test_each_other_file_is_imported_by_one():
    """A script without the usual last lines would otherwise never run."""
    sources = {path.stem: path.read_text() for path in FOLDER.glob("*.py")}
    imported = set(re.findall(r"(?m)^(?:from|import) (\w+)", "\n".join(sources.values())))
    assert set(sources) - imported - PEERS <= set(SCRIPTS)


def test_at_full_size_a_command_is_measured_in_a_process_of_its_own(harness, monkeypatch):
    monkeypatch.setattr(harness, "TINY", False)
    code = "import os, time; time.sleep(0.6); print(os.environ['WORD'])"
    run = harness.measure(sys.executable, "-c", code, watch=True, WORD="done")
    assert run.text == "done\n"
    assert run.seconds > 0.6
    assert min(run.largest_mb, run.total_mb) > 1
