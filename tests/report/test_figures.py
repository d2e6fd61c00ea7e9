"""Figures with names in any script, and figures that fail."""

import base64
import re
import runpy
import warnings
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from commands import ROOT

from hcica_nipype import HCICA, HCICAWarning, plotting
from hcica_nipype.cli.main import main
from hcica_nipype.interfaces.report import Figures, Report
from hcica_nipype.outputs.derivatives import OutputWriter
from hcica_nipype.report import charts, saving
from hcica_nipype.report.figure_set import FigureSet
from hcica_nipype.report.layout import chart_grid, laid_out
from hcica_nipype.report.style import house_style
from hcica_nipype.spaces.volumes.mask import Mask

BUILDER = runpy.run_path(str(ROOT / "benchmarks" / "made_up_results.py"))

NAMES = ["对照", "ひらがな", "환자", "रोगी", "مريض", "🧠", "$\\x$", "_a_b", "<i>&"]


def texts_in(svg):
    return {text.text for text in ElementTree.fromstring(svg).iterfind(".//{*}text")}


def decoded(uri):
    return base64.b64decode(uri.partition(",")[2])


def named_chart(names, n_points=3):
    figure, (axes,) = chart_grid(1, 1, 4, 2)
    axes.plot(np.linspace(0, 1, n_points), "o")
    axes.set_yticks(range(len(names)), names)
    return laid_out(figure)


def test_names_in_any_script_stay_text_without_a_warning(tmp_path):
    with warnings.catch_warnings(action="error"), house_style():
        picture = FigureSet(OutputWriter(tmp_path)).picture("names", named_chart, [*NAMES, "a\x07b"])
    assert texts_in(decoded(picture.uri)) > {*NAMES, "a?b"}
    assert {path.name for path in tmp_path.rglob("names.*")} == {"names.png", "names.svg"}


@pytest.mark.parametrize(("name", "kind"), [("−é", "webp"), ("患者", "svg+xml")])
def test_a_heavy_figure_becomes_a_bitmap_unless_that_would_lose_letters(name, kind):
    with house_style():
        picture = saving.save(named_chart([name], n_points=2000), "heavy", None)
    assert picture.uri.startswith(f"data:image/{kind};")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The files of a small analysis whose column and levels are named in several scripts."""
    covariates = {"组别": np.resize(["对照", "रोगी"], 12).tolist()}
    mask = Mask(np.ones((8, 8, 1), bool), np.eye(4))
    return BUILDER["made_up_results"](
        tmp_path_factory.mktemp("scripts"), mask, covariates, "组别", n_networks=1
    )


@pytest.mark.slow
def test_a_users_figure_is_drawn_later_without_font_warnings(study, tmp_path):
    figure = plotting.plot_finding(HCICA.load(study["fit"]))
    with warnings.catch_warnings(action="error"):
        figure.savefig(tmp_path / "later.png", bbox_inches="tight")
        figure.savefig(tmp_path / "later.pdf")
    assert "रोगी" in [label.get_text() for label in figure.axes[-1].get_xticklabels()]


@pytest.mark.slow
@pytest.mark.parametrize("route", ["command", "estimator"])
def test_a_figure_that_fails_costs_only_itself(study, route, tmp_path, monkeypatch):
    monkeypatch.setattr(charts, "order_chart", lambda *arguments: 1 / 0)
    if route == "command":
        early = BUILDER["run"](Figures(files=list(study.values())), tmp_path)
        assert {"subjects.png", "design.svg"} < {Path(path).name for path in early.figure_files}
        report = BUILDER["run"](Report(files=list(study.values()), album_files=[early.album_file]), tmp_path)
        page = Path(report.report_file)
        (warning,) = report.failures
    else:
        with warnings.catch_warnings(record=True, action="always") as caught:
            page = HCICA.load(study["fit"]).report(tmp_path / "report.html")
        (warning,) = (one.message for one in caught if issubclass(one.category, UserWarning))
    assert "The figure order could not be drawn (ZeroDivisionError" in str(warning)
    uris = re.findall(r'src="(data:image/svg[^"]*)"', page.read_text(encoding="utf-8"))
    texts = [texts_in(decoded(uri)) for uri in uris]
    assert [own for own in texts if "order" in own] == [{"This figure could not be drawn:", "order"}]
    assert any({"组别", "对照", "रोगी"} < own for own in texts)


def test_a_figure_that_cannot_be_saved_gets_a_placeholder(tmp_path):
    figures = FigureSet(OutputWriter(tmp_path))
    too_long = "<" + "长" * 100  # for a file's name
    with pytest.warns(HCICAWarning, match="could not be drawn .OSError") as caught, house_style():
        picture = figures.picture(too_long, named_chart, ["a"])
    assert caught[0].message.code == "report"
    assert too_long in texts_in(decoded(picture.uri))
    assert figures.picture(too_long, named_chart, ["a"]) is picture


@pytest.mark.slow
def test_a_report_that_fails_as_a_whole_costs_no_results(small_study, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("hcica_nipype.report.page.painter_for", lambda *arguments: 1 / 0)
    options = ["--formula", "group", "--n-components", "3", "--no-stability", "--plugin", "Linear"]
    assert main([str(small_study[0]), str(tmp_path / "out"), "group", *options]) == 0
    assert "Warning:  The report could not be made (ZeroDivisionError" in capsys.readouterr().out
    assert "could not be made" in (tmp_path / "out/report.html").read_text()
    assert (tmp_path / "out/group/findings.tsv").is_file()
