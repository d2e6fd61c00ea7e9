"""The command, the estimator, and a fit that was saved and loaded all give one analysis."""

import html
import re
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import small_brains
from commands import fingerprints, provenance

from hcica_nipype import HCICA, HCICAWarning, InputError, Questions
from hcica_nipype.cli.main import main
from hcica_nipype.messages import in_python
from hcica_nipype.workflows import init_study_wf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hcica_nipype.HCICAWarning")]

NUMBER = re.compile(r"[−-]?\d+(?:[.,]\d+)*(?:e[-+−]?\d+)?")
# What a page says of the output folder and of the workflow, which the estimator does not have.
OF_FILES = (
    r'(?s)<section id="workflow">.*?</section>|<a href="#workflow">Workflow</a>',
    r"(?s)<(script|style|footer).*?</\1>",
    r" in group/[\w.-]+\.tsv(?=[,<])|, and is saved as logs/methods.md| They are in group/design.tsv\.",
    r"(?s), and in\s+group/.*?\.tsv(?=\.\s)",
)


def text_of(page):
    markup = page.read_text(encoding="utf-8")
    for pattern in OF_FILES:
        markup = re.sub(pattern, "", markup)
    return in_python(" ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split()), estimator=True)


def command(source, output, **options):
    words = []
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        if isinstance(value, dict):
            words += [word for item in value.items() for word in (flag.removesuffix("s"), "=".join(item))]
        elif isinstance(value, bool):
            words.append(flag if value else f"--no-{flag[2:]}")
        else:
            words += [flag, str(value)]
    return main([str(source), str(output), "group", "--plugin", "Linear", *words])


def draw_study(seed, folder):
    """A study on disk, with the options of its fit, its findings and its report."""
    rng = np.random.default_rng(seed)
    is_parcels, has_visits, has_networks = (seed % 4 == kind for kind in (1, 2, 3))
    table = small_brains.people(14)
    if has_visits:
        table = table.merge(pd.DataFrame({"session": ["visit1", "visit2"]}), how="cross")
    space = rng.choice(["MNI152NLin6Asym", "MNIPediatricAsym"])
    listed = small_brains.write_study(folder, table, seed, space=space, parcels=is_parcels, artefact=20)
    atlas = small_brains.write_atlas(folder)
    fitting = {
        "formula": "group + session" if has_visits else rng.choice(["group", "group + age"]).item(),
        "denoise": rng.choice(["motion6", "trans_x"]).item(),
        "random_seed": int(rng.integers(1, 100)),
        "stability": not has_networks and not has_visits,
        **({"networks": atlas} if has_networks else {"n_components": 3}),
        **[{}, {"site": "scanner"}, {"adjust_for": "scanner"}][rng.integers(3)],
    }
    asked = {
        "contrasts": {"reversed": "control - patient"},
        "alpha": rng.choice([0.01, 0.1]).item(),
        "connectivity": rng.choice(["full", "partial"]).item(),
        **({} if is_parcels else {"regions": atlas, "template": atlas}),
    }
    shown = {"subgroups": {"ill": "group=patient"}, "permutations": int(rng.choice([0, 49]))}
    return listed, fitting, asked, shown


def assert_same_text(first, second):
    """Two fits differ by rounding, as the workflow passes its maps through files, so a last digit may differ too."""
    assert NUMBER.sub("#", first).split(". ") == NUMBER.sub("#", second).split(". ")
    numbers = list(zip(NUMBER.findall(first), NUMBER.findall(second), strict=True))
    assert sum(one != other for one, other in numbers) <= 0.02 * len(numbers)


@pytest.mark.parametrize("seed", range(4))
def test_design_messages_findings_and_report_agree(seed, tmp_path):
    listed, fitting, asked, shown = draw_study(seed, tmp_path)
    out = tmp_path / "out"
    assert command(tmp_path / "study.tsv", out, **fitting, **asked, **shown) == 0
    parameters = {name.replace("random_seed", "random_state"): value for name, value in fitting.items()}
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", HCICAWarning)
        fitted = HCICA(**parameters).fit(list(listed.bold), listed.drop(columns=["bold", "confounds"]))
    fitted.save(tmp_path / "saved.npz")
    saved = HCICA.load(tmp_path / "saved.npz")
    pages = {}
    results = {}
    for name, model in (("fitted", fitted), ("saved", saved)):
        results[name] = model, model.findings(**asked)
        pages[name] = text_of(model.report(tmp_path / f"{name}.html", findings=results[name][1], **shown))

    # The command's fit is told nothing again, and the files that it names are gone.
    for path in tmp_path.glob("atlas.*"):
        path.unlink()
    loaded = HCICA.load(out / "group/fit.npz")
    results["loaded"] = loaded, loaded.findings()

    record = provenance(out)
    messages = [in_python(message["text"], estimator=True) for message in record["messages"]]
    design = pd.read_csv(out / "group/design.tsv", sep="\t")
    table = pd.read_csv(out / "group/findings.tsv", sep="\t")
    assert table.statement.notna().any() or "session" in fitting["formula"]
    assert [
        str(warning.message) for warning in raised if warning.category is HCICAWarning
    ] == fitted.warnings_
    # Only the command's fit knows of the permutations.
    of_the_fit = [text for text in messages if not text.startswith("Family-wise p-values")]
    for name, (model, findings) in results.items():
        np.testing.assert_allclose(model.design_, design[model.design_.columns])
        assert model.warnings_ == (messages if name == "loaded" else of_the_fit)
        assert model.random_state == fitting["random_seed"]
        assert (model.stability_ is not None) == fitting["stability"]
        assert_same_text(" ".join(findings.summary), in_python(" ".join(record["findings"]), estimator=True))
        numbers = ["network", "effect", "p", "p_adjusted"]
        tolerance = 1e-9 if name == "loaded" else 0.02
        pd.testing.assert_frame_equal(
            findings.table[numbers], table[numbers], rtol=tolerance, atol=tolerance / 100
        )
    assert text_of(loaded.report(tmp_path / "loaded.html")) == text_of(out / "report.html")
    assert pages["saved"] == pages["fitted"]
    assert_same_text(pages["fitted"], text_of(out / "report.html"))


def tables_of(output):
    return {str(path.relative_to(output)): path.read_text() for path in output.glob("[!.]*/**/*.tsv")}


def test_an_output_folder_is_enough_to_ask_another_contrast(full, tmp_path, capsys):
    earlier = shutil.copytree(full[0], tmp_path / "earlier")
    assert command(earlier, tmp_path / "same", no_report=True) == 0
    assert fingerprints(tmp_path / "same") == fingerprints(earlier)
    assert tables_of(tmp_path / "same") == tables_of(earlier)
    for part in ("study", "settings", "inputs", "messages", "findings"):
        assert provenance(tmp_path / "same")[part] == provenance(earlier)[part]

    asked = {"contrasts": {"back": "-score"}, "permutations": 0}
    assert command(earlier / "group/fit.npz", earlier, **asked) == 0
    assert "back (-score)" in capsys.readouterr().out
    overview = pd.read_csv(earlier / "group/overview.tsv", sep="\t").set_index(["contrast", "measure"])
    assert "ten" not in overview.index
    np.testing.assert_allclose(overview.p["back"], overview.p["score"])
    assert "Correlations with the task" in text_of(earlier / "report.html")
    assert HCICA.load(earlier).findings().overview.contrast.iloc[-1] == "back"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"formula": "group"}, "--formula group: .* was fitted with group \\+ score"),
        ({"fwhm": 4}, "--fwhm 4.0: .* was fitted with 0.0"),
        ({"contrasts": {"old": "age"}}, "age"),
        ({"test_networks": 9}, "no such network"),
    ],
)
def test_a_stored_fit_refuses_what_it_cannot_answer(full, tmp_path, capsys, options, words):
    assert command(full[0], tmp_path / "out", **options) == 2
    assert re.search(words, capsys.readouterr().err)
    assert not (tmp_path / "out").exists()


def test_a_notice_about_a_question_goes_with_it(full, tmp_path):
    for spec, is_noticed in (("score=99", True), ("group=patient", False)):
        source = tmp_path / "out" if (tmp_path / "out").exists() else full[0]
        assert command(source, tmp_path / "out", subgroups={"far": spec}, permutations=0, no_report=True) == 0
        assert any("extrapolates" in text for text in provenance(tmp_path / "out")["notices"]) == is_noticed


def test_the_workflow_takes_a_stored_fit_but_no_dataframe(full, tmp_path):
    where = {"output_dir": tmp_path / "out", "formula": "group+score"}
    workflow = init_study_wf(source=full[0], questions=Questions(alpha=0.01), **where)
    findings = workflow.get_node("hcica_wf.findings").inputs
    assert (findings.alpha, findings.contrasts) == (0.01, {"ten": "10*score"})
    with pytest.raises(InputError, match="source is a DataFrame"):
        init_study_wf(source=small_brains.people(), **where)
