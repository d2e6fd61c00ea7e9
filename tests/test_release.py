"""What worked with a release keeps working. Anything may be added; nothing may go or change its default."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile

import numpy as np
import pandas as pd
import pytest
from commands import ROOT, arguments, fingerprints, run
from public_surface import describe_code, describe_run

from hcica_nipype import HCICA

pytestmark = pytest.mark.slow

RELEASES = {
    "946728e": "release-0.1.0.json",
    "4e9bbde": "release-4e9bbde.json",
    "79d84fd": "release-79d84fd.json",
}


@pytest.fixture(params=RELEASES)
def commit(request):
    return request.param


@pytest.fixture
def release(commit):
    return json.loads((ROOT / "tests/data" / RELEASES[commit]).read_text())


def breaks(old, new, place=""):
    """Each way in which the description `new` lets down a user of `old`. Lists may grow, but keep their order."""
    if isinstance(old, dict):
        for name in old:
            if name in new:
                yield from breaks(old[name], new[name], f"{place}/{name}")
            else:
                yield f"{place}/{name} is gone"
        if place.endswith("/arguments"):
            added = [name for name in new if name not in old]
            yield from (
                f"{place}/{name} is new and required" for name in added if new[name]["default"] == "required"
            )
    elif old != ([one for one in new if one in old] if isinstance(old, list) else new):
        yield f"{place} was {old}, and is {new}"


@pytest.mark.parametrize(
    ("new", "n_breaks"),
    [
        (
            {
                "columns": ["a", "c", "b"],
                "arguments": {"x": {"default": "1"}, "y": {"default": "2"}},
                "more": 1,
            },
            0,
        ),
        ({"columns": ["b", "a"], "arguments": {"x": {"default": "2"}}}, 2),
        ({"columns": ["a"], "arguments": {"y": {"default": "required"}}}, 3),
    ],
)
def test_the_comparison_allows_only_additions(new, n_breaks):
    old = {"columns": ["a", "b"], "arguments": {"x": {"default": "1"}}}
    assert len(list(breaks(old, new))) == n_breaks


def test_names_arguments_traits_and_flags_stay(small_study, release):
    # The one default that has changed: the pooled test took the place of the combined one.
    promised = json.loads(json.dumps(release["code"]).replace("'combined'", "'pooled'"))
    assert list(breaks(promised, describe_code(small_study[0]))) == []


def test_files_columns_and_fitted_attributes_stay(full, release):
    assert list(breaks(release["run"], describe_run(full[0]))) == []


@pytest.fixture
def release_source(request, tmp_path, commit):
    """In pytest's cache, because numba compiles the kernels again for each new place."""
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    archive = subprocess.run(["git", "archive", commit, "hcica_nipype"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"the git history, with the release {commit}, is not here")
    cache = getattr(request.config, "cache", None)
    folder = cache.mkdir(f"release-{commit}") if cache else tmp_path / "release"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)
    return folder


def results(output):
    """The maps' digests and the tables' text, by name."""
    tables = {str(path.relative_to(output)): path.read_text() for path in output.glob("[!.]*/**/*.tsv")}
    return fingerprints(output) | tables


def assert_the_stored_fit_gives_its_findings(released, test):
    """With the release's own test, the numbers are the same. The new default works on the stored fit too."""
    want = pd.read_csv(released / "group/findings.tsv", sep="\t")
    assert want.statement.notna().any()
    stored = HCICA.load(released / "group/fit.npz")
    got = stored.findings(findings_test=test)
    numbers = ["network", "effect", "p", "p_adjusted", "voxels", "detectable"]
    pd.testing.assert_frame_equal(got.table[numbers], want[numbers], rtol=1e-9, check_dtype=False)
    for name in ("strength", "connectivity"):
        values = pd.read_csv(released / f"group/{name}.tsv", sep="\t").filter(like="network_")
        np.testing.assert_allclose(got[name], values, atol=1e-6)
    assert "Fit the model again" in " ".join(stored.findings().summary)
    stored.save(released.with_name("saved again.npz"))
    again = HCICA.load(released.with_name("saved again.npz")).findings(findings_test=test)
    pd.testing.assert_frame_equal(again.table, got.table)


def test_folders_left_by_the_release_give_what_fresh_ones_give(release_source, commit, small_study, tmp_path):
    source = small_study[0]
    used = tmp_path / "used"
    fresh = tmp_path / "fresh"
    options = ["--participant-label", *(f"0{number}" for number in range(1, 8)), "--n-starts", "1"]
    program = "import sys, hcica_nipype.cli.main as cli; print(cli.__file__); sys.exit(cli.main())"
    done = subprocess.run(
        [sys.executable, "-c", program, *arguments(source, used, "--plugin", "Linear", *options)],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(release_source)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(str(release_source))
    assert (tmp_path / "used_work/study_wf/hcica_wf/fit").is_dir()
    assert HCICA.load(used / "group/fit.npz").test("score")["p"].shape == (3, 768)
    if commit != "946728e":  # which had no findings
        assert_the_stored_fit_gives_its_findings(used, "peak" if commit == "4e9bbde" else "combined")

    assert run(source, used, *options) == 0
    assert run(source, fresh, *options) == 0
    assert results(used) == results(fresh)
