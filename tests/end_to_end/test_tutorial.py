"""The ABIDE tutorial runs on the local copy of its data, and gives what its page shows."""

import functools
import io
import re
import shutil

import nilearn.datasets
import numpy as np
import pandas as pd
import pytest
from commands import ROOT
from threadpoolctl import threadpool_limits

pytestmark = pytest.mark.slow

PAGE = (ROOT / "docs/abide.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)


@pytest.fixture
def downloaded(shared_data, tmp_path, monkeypatch):
    """Lay the local copy out as nilearn's finished download, so that its real fetcher selects and loads the runs."""
    source = shared_data / "abide"
    if not source.is_dir():
        pytest.skip(f"the ABIDE parcel series are not in {source}")
    cache = tmp_path / "ABIDE_pcp"
    series = cache / "cpac/nofilt_noglobal"
    series.mkdir(parents=True)
    people = pd.read_csv(source / "scans.csv").sort_values("SUB_ID")
    people["FILE_ID"] = people["file"].str.removesuffix(".npy")
    people.to_csv(cache / "Phenotypic_V1_0b_preprocessed1.csv")
    for name in people["FILE_ID"]:
        np.savetxt(series / f"{name}_rois_cc200.1D", np.load(source / f"{name}.npy"), fmt="%.9g")
    shutil.copy(source / "CC200.nii.gz", tmp_path / "cc200_roi_atlas.nii.gz")

    # With a local address, a file that is missing makes the test fail, and does not start a download.
    fetch = functools.partial(
        nilearn.datasets.fetch_abide_pcp, data_dir=tmp_path, url=cache.as_uri(), verbose=0
    )
    monkeypatch.setattr(nilearn.datasets, "fetch_abide_pcp", fetch)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_tutorial_gives_what_it_shows(downloaded, capsys):
    names = {}
    with threadpool_limits(1):  # the matrices are small, so more threads only wait for each other
        for code in blocks("python"):
            exec(code, names)
    assert len(names["runs"]) == 314

    # Another kind of CPU rounds differently, so the last digits on the page need not be reproduced.
    table, checks, replication = blocks("text")
    shown = pd.read_csv(io.StringIO(table), sep=r"\s+")
    overview = names["overview"]
    assert list(shown.columns) == list(overview.columns)
    assert list(shown.contrast + shown.measure) == list(overview.contrast + overview.measure)
    np.testing.assert_allclose(overview.r_held_out, shown.r_held_out, atol=0.03)
    assert list(overview.p_adjusted < 0.001) == list(shown.p_adjusted < 0.001)
    np.testing.assert_allclose(overview.r_low, shown.r_low, atol=0.05)
    printed = re.sub(r"[\d.e-]*\d", "#", capsys.readouterr().out)
    for line in (checks + replication).replace("\n  ", " ").splitlines():
        assert re.sub(r"[\d.e-]*\d", "#", line) in printed

    assert "Methods" in (downloaded / "abide.html").read_text(encoding="utf-8")
    assert (downloaded / "abide.png").read_bytes().startswith(b"\x89PNG")
