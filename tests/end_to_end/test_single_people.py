"""The command's maps, tables and pages of single people."""

import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from commands import ROOT, provenance, run
from small_brains import people, write_study

from hcica_nipype import HCICA
from hcica_nipype.cli.main import main

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("people")
    write_study(folder, people(14).replace({"patient": "<b>ill</b>"}))
    options = [
        "--formula",
        "group + age",
        "--n-components",
        "3",
        "--individual",
        "--reference",
        "group=control",
    ]
    assert (
        main([str(folder / "study.tsv"), str(folder / "out"), "group", *options, "--plugin", "Linear"]) == 0
    )
    return folder / "out"


def test_the_files_hold_what_the_estimator_gives(out):
    model = HCICA.load(out)
    deviations = model.deviations()
    own = model.individual(1)
    endings = {
        "components": own.maps,
        "stat-se_statmap": own.se,
        "probseg": own.engagement,
        "stat-z_statmap": deviations.z[1],
    }
    for ending, values in endings.items():
        image = nib.load(out / f"sub-02/func/sub-02_desc-individual_{ending}.nii.gz")
        np.testing.assert_allclose(
            image.get_fdata(), model.to_image(values).get_fdata(), rtol=1e-3, atol=1e-6
        )
    table = pd.read_csv(out / "group/deviations.tsv", sep="\t")
    assert list(table)[:7] == ["participant_id", "session", "network", "measure", "z", "p", "p_adjusted"]
    np.testing.assert_allclose(table[["z", "p_adjusted"]], deviations.table[["z", "p_adjusted"]])
    assert provenance(out)["deviations"] == deviations.summary[:4]
    assert "empirical Bayes" in (out / "logs/methods.md").read_text()


def test_each_person_has_a_page_that_the_report_links_to(out, browser):
    report = (out / "report.html").read_text()
    assert set(re.findall(r'href="(sub-\d+\.html)"', report)) == {
        path.name for path in out.glob("sub-*.html")
    }
    assert "<b>ill" not in report
    page = browser.new_page(viewport={"width": 400, "height": 800})
    page.goto((out / "report.html").as_uri())
    page.click("#subjects a[href='sub-02.html']")
    text = page.inner_text("main")
    assert "a research result and not a diagnosis" in text
    assert next(line for line in HCICA.load(out).deviations().summary if line.startswith("sub-02")) in text
    heights = page.eval_on_selector_all("#own img", "images => images.map(image => image.offsetHeight)")
    assert len(heights) == 9
    assert min(heights) > 30
    assert page.evaluate("document.documentElement.scrollWidth") <= 400


def test_a_stored_fit_gives_them_and_the_group_results_do_not_change(out, tmp_path):
    assert run(out.with_name("study.tsv"), tmp_path / "plain", formula="group + age") == 0
    assert not list(tmp_path.rglob("*individual*"))
    assert (
        main(
            [
                str(tmp_path / "plain"),
                str(tmp_path / "more"),
                "group",
                "--individual",
                "--no-report",
                "--plugin",
                "Linear",
            ]
        )
        == 0
    )
    for name in (
        "sub-02/func/sub-02_desc-individual_components.nii.gz",
        "sub-02/func/sub-02_components.nii.gz",
        "group/findings.tsv",
    ):
        assert (tmp_path / "more" / name).read_bytes() == (out / name).read_bytes()


def test_a_wrong_reference_is_refused_before_any_work(out, tmp_path, capsys):
    assert (
        run(out.with_name("study.tsv"), tmp_path / "out", "--reference", "scanner=north", formula="group")
        == 2
    )
    assert "--reference" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_tutorial_gives_what_it_shows(shared_data, tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs/individuals.md").read_text(encoding="utf-8")
    (code,), (shown,) = (
        re.findall(rf"^```{kind}\n(.*?)^```", page, re.DOTALL | re.MULTILINE) for kind in ("py", "text")
    )
    (tmp_path / "tbi").symlink_to(shared_data / "tbi")
    monkeypatch.chdir(tmp_path)
    exec(code, {})

    def without_numbers(text):  # another kind of CPU may round a borderline person differently
        return re.sub(r"\d+ (was|were)?", "", " ".join(text.split()))

    assert without_numbers(capsys.readouterr().out) == without_numbers(shown)
