"""A cluster table for each correction, and a report that shows one."""

import json
import re
import runpy
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from commands import ROOT

from hcica_nipype.files import without_extension
from hcica_nipype.interfaces import ClusterTables
from hcica_nipype.interfaces.report import Report
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.spaces.volumes.mask import Mask

BUILDER = runpy.run_path(str(ROOT / "benchmarks" / "made_up_results.py"))
run = BUILDER["run"]
BLANK = SimpleNamespace(uri="", name="", width=1)
VOXELS = {"q": 5, "pmax": 2, "ptfce": 9}


@pytest.mark.parametrize("shown", ["q", "ptfce"])
def test_each_correction_has_its_table_and_the_report_shows_one(tmp_path, monkeypatch, shown):
    monkeypatch.setattr("hcica_nipype.report.page._charts", lambda *_: defaultdict(lambda: BLANK))  # slow
    mask = Mask(np.ones((10, 8, 4), bool), np.diag([3.0, 3, 3, 1]))
    files = BUILDER["made_up_results"](tmp_path, mask, {"age": np.linspace(20, 60, 12)}, "age", n_networks=2)
    space = load_analysis(files["fit"]).sample.space
    sizes = VOXELS if shown == "q" else {"q": 0, "pmax": 0, "ptfce": 9}
    writer = derivatives.OutputWriter(tmp_path)
    for kind, size in sizes.items():
        p = np.ones((2, space.size))
        p[0, :size] = 0.01
        p[1, 0] = 0.01 if kind == "ptfce" else 1
        stem = (
            without_extension(files["q"][0]) if kind == "q" else writer.path(derivatives.statmap("age", kind))
        )
        (path,) = space.write_maps(stem, p, fill=1)
        files[kind] = [str(path)]
        if kind == "q":  # the page computes the false discovery rate itself
            monkeypatch.setattr("hcica_nipype.report.results.q_values", lambda *_, planted=p: planted)
    maps = {f"{kind}_files": files[kind] for kind in ("z", "p", "effect", *sizes)}
    tables = run(ClusterTables(fit_file=files["fit"], names=["age"], **maps), tmp_path)

    pooled = pd.read_csv(tables.table_files[0], sep="\t")
    assert pooled.voxels.sum() == 10
    for (kind, size), path in zip(sizes.items(), tables.corrected_table_files, strict=True):
        table = pd.read_csv(path, sep="\t")
        assert path.endswith(f"group/contrast-age_stat-{kind}_clusters.tsv")
        assert list(table) == list(pooled)
        assert table.voxels.sum() == size + (kind == "ptfce")
        assert (table[kind] < 0.05).all()
        assert json.loads(derivatives.sidecar_of(path).read_text())["Correction"] == kind

    report = run(Report(files=[*files.values(), tables.table_files]), tmp_path).report_file
    page = Path(report).read_text(encoding="utf-8")
    rule = {"q": "FDR q &lt; 0.05", "ptfce": "FWE p &lt; 0.05 (TFCE)"}[shown]
    captions = re.findall(r"(\d+) voxels? at (.*), \d+ inside", page)
    assert captions == ([("5", rule)] if shown == "q" else [("9", rule), ("1", rule)])
    assert re.search(
        rf"Exploratory clusters at {re.escape(rule)}.* in group/contrast-age_stat-{shown}_clusters.tsv", page
    )
