"""The spectrum, tangent connectivity, and the manual's recipe for a further measure."""

import json
import re
import subprocess
import sys
import textwrap

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from commands import ROOT, run
from scipy import linalg, signal

from hcica_nipype import HCICA, InputError, Questions
from hcica_nipype.results.measures.spectrum import _log_shares, _Run

pytestmark = pytest.mark.slow

N = 24
Q = 3
NETWORKS = 4.0 * (np.arange(1200) // 100 == np.arange(Q)[:, None])
TABLE = pd.DataFrame({"group": ["control", "patient"] * (N // 2)})


@pytest.fixture(scope="module")
def slower():
    """The patients' first network has the same amplitude, but changes more slowly."""
    rng = np.random.default_rng(0)
    series = []
    for index in range(N):
        courses = rng.standard_normal((150, Q))
        courses[:, 0] = signal.lfilter([1], [1, -0.6 * (index % 2)], courses[:, 0])
        series.append(courses / courses.std(axis=0) @ NETWORKS + rng.standard_normal((150, 1200)))
    mask = nib.Nifti1Image(np.ones((20, 20, 3), np.uint8), np.eye(4))
    fitted = HCICA(Q, formula="group", n_starts=2, mask=mask).fit(series, TABLE)
    return fitted, 1 + int(np.argmax(fitted.components_ @ NETWORKS[0]))


def test_a_slower_network_is_a_finding_of_the_spectrum(slower):
    fitted, number = slower
    assert fitted.findings().spectrum is None
    result = fitted.findings(measures=["spectrum", "connectivity"], repetition_time=2.0)
    assert result.overview.measure.tolist() == ["all", "connectivity", "spectrum"]
    (row,) = result.table.query("p_adjusted < 0.05").itertuples()
    assert (row.measure, row.network) == ("spectrum", number)
    slow = r"0.01 to 0.02\d Hz is \d+% higher"
    fast = r"0.11 to 0.2\d Hz is \d+% lower"
    assert re.search(f"its share of power from ({slow}|{fast}) for group = patient", row.statement)
    np.testing.assert_allclose(np.exp(result.spectrum.to_numpy()).reshape(N, Q, 4).sum(axis=2), 1)


def test_the_spectrum_needs_a_repetition_time_in_seconds(slower):
    with pytest.raises(InputError, match=r"repetition time, which is not known for sub-.*RepetitionTime"):
        slower[0].findings(measures="spectrum")
    with pytest.raises(InputError, match="in seconds"):
        slower[0].findings(measures="spectrum", repetition_time=2000)
    with pytest.raises(InputError, match="too few frequencies"):
        slower[0].findings(measures="spectrum", repetition_time=40)


def test_an_unknown_measure_is_refused():
    with pytest.raises(InputError, match=r"'power'.*shape, strength"):
        Questions(measures=("shape", "power"))


def test_the_periodogram_of_a_censored_run_is_lomb_and_scargle_s():
    rng = np.random.default_rng(1)
    courses = rng.standard_normal((100, 1))
    kept = np.r_[0, np.flatnonzero(rng.random(98) > 0.3) + 1, 99]
    censored = np.full_like(courses, np.nan)
    censored[kept] = courses[kept]
    frequencies = 0.05 + (np.arange(40) + 0.5) * 0.1 / 40
    values = courses[kept, 0] - courses[kept].mean()
    expected = signal.lombscargle(2.0 * kept, values, 2 * np.pi * frequencies).mean()
    assert _Run(censored, 2.0).band_power(0.05, 0.1499999)[0] == pytest.approx(
        expected * 0.1 / 0.25, rel=1e-3
    )


def test_neither_a_run_s_length_nor_its_repetition_time_moves_its_spectrum():
    rng = np.random.default_rng(2)
    edges = np.geomspace(0.012, 0.1, 5)
    means = [
        _log_shares([_Run(rng.standard_normal((volumes, 4000)), seconds)], edges).mean(axis=0)
        for volumes, seconds in ((90, 2.0), (300, 2.0), (500, 0.8))
    ]
    np.testing.assert_allclose(means, [means[1]] * 3, atol=0.06)


def test_the_bands_end_where_a_filter_does():
    noise = np.random.default_rng(3).standard_normal((400, 10))
    filtered = signal.sosfiltfilt(signal.butter(6, 0.08, fs=1.0, output="sos"), noise, axis=0)
    assert _Run(filtered, 1.0).highest_frequency() == pytest.approx(0.08, abs=0.012)
    assert _Run(noise, 1.0).highest_frequency() > 0.48


def test_tangent_connectivity_is_the_log_of_the_whitened_correlations(slower):
    fitted = slower[0]
    matrices = [0.9 * np.corrcoef(course.T) + 0.1 * np.eye(Q) for course in fitted.time_courses_]
    mean = np.mean(matrices, axis=0)
    for _ in range(20):
        root = linalg.sqrtm(mean)
        logs = np.array([linalg.logm(linalg.solve(root, linalg.solve(root, one).T)) for one in matrices])
        mean = root @ linalg.expm(logs.mean(axis=0)) @ root
    result = fitted.findings(connectivity="tangent")
    np.testing.assert_allclose(result.connectivity, logs[:, *np.triu_indices(Q, 1)], atol=1e-5)
    assert "in the tangent space of a connection" in result.summary[1]


def test_the_command_writes_and_describes_the_measures_that_were_asked_for(small_study, tmp_path, capsys):
    options = "--measures", "spectrum", "connectivity", "--connectivity", "tangent"
    assert run(small_study[0], tmp_path / "out", *options) == 0
    assert re.search(r"Overview:.*\n +all +connectivity +spectrum\n +groupPatient ", capsys.readouterr().out)
    assert pd.read_csv(tmp_path / "out/group/spectrum.tsv", sep="\t").shape == (8, 1 + 3 * 4)
    assert len(json.loads((tmp_path / "out/group/spectrum.json").read_text())["BandsHz"]) == 4
    methods = (tmp_path / "out/logs/methods.md").read_text()
    for words in ("Lomb-Scargle", "tangent space", "- Varoquaux G", "- Allen EA", "too few subjects"):
        assert words in methods
    for words in ("Smyth", "Strength was", "U-centring"):
        assert words not in methods


NEW_MEASURE = """
import importlib.util, sys
import hcica_nipype.settings as settings

settings.MEASURES = (*settings.MEASURES, "smoothness")
spec = importlib.util.spec_from_file_location("hcica_nipype.results.measures.smoothness", "smoothness.py")
sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules[spec.name])

from pathlib import Path
from hcica_nipype import HCICA
from hcica_nipype.interfaces import Findings
from hcica_nipype.interfaces.work_files import load_findings
from hcica_nipype.report.outcome_charts import effects_chart

print(HCICA.load("fit.npz").findings(measures="smoothness").smoothness.shape)
print(*Findings(fit_file="fit.npz", measures=["smoothness"]).run().outputs.summary)
tables = load_findings(Path("outputs/group/findings.tsv")).tables
print(effects_chart(tables, "groupPatient", "smoothness").axes[0].get_ylabel())
"""


def test_the_manual_s_measure_needs_one_file_and_one_line(slower, tmp_path):
    (source,) = re.findall(r"```py\n(.*?) *```", (ROOT / "docs/contributing.md").read_text(), re.DOTALL)
    (tmp_path / "smoothness.py").write_text(textwrap.dedent(source))
    fitted, number = slower
    fitted.save(tmp_path / "fit.npz")
    done = subprocess.run([sys.executable, "-c", NEW_MEASURE], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    shape, summary, label = done.stdout.splitlines()
    assert (shape, label) == (f"({N}, {Q})", "change in autocorrelation")
    assert f"The smoothness of network {number} is higher by 0." in summary
    assert (tmp_path / "outputs/group/smoothness.tsv").is_file()
