"""The report, read as text and worked in a browser."""

import html
import json
import os
import re
import runpy
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pytest
from browsing import choose, number_in
from PIL import Image

from hcica_nipype.interfaces.permutations import FamilyWise, PermutationChunk
from hcica_nipype.interfaces.report import Figures, Report
from hcica_nipype.outputs import derivatives
from hcica_nipype.results.tables import PlainTable
from hcica_nipype.spaces.volumes.mask import Mask

pytestmark = pytest.mark.slow

BUILDER = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "made_up_results.py"))
made_up_results = BUILDER["made_up_results"]
run = BUILDER["run"]

LEVELS = ["$\\frac$", "</script>", "<b>x</b>"]
FLIPPED = nib.affines.from_matvec(np.diag([-3.0, 3, 4]), [21, -20, -10])  # stored from right to left
GRAPH = [["whiten", "start"], ["start", "fit"], ["whiten", "fit"], ["design", "fit"]]


def text_of(page):
    markup = re.sub(r"(?s)<(script|style).*?</\1>", "", Path(page).read_text(encoding="utf-8"))
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def figures_of(page):
    return {path.stem for path in (Path(page).parent / derivatives.FIGURES).iterdir()}


def small_study(folder, shape, formula="age", count=12, **options):
    covariates = {"age": np.linspace(20, 60, count)}
    return made_up_results(folder, Mask(np.ones(shape, bool), FLIPPED), covariates, formula, **options)


def with_optional_results(analysis):
    task = PlainTable(["network", "level", "mean_r"], [[1, "1.50", -0.43219]], {})
    return replace(
        analysis,
        sample=replace(analysis.sample, notices=("A run has no events.",)),
        stability={"score": np.array([0.99, 0.5])},
        task_tables={derivatives.TASK_CORRELATIONS: task},
    ).with_recipe(template_matches=PlainTable(["network", "volume", "r"], [[1, 4, 0.61234]], {}))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Three awkwardly named groups, of which one moves more, with every optional output."""
    folder = tmp_path_factory.mktemp("report")
    rng = np.random.default_rng(1)
    groups = np.resize(LEVELS, 24)
    files = made_up_results(
        folder,
        Mask(np.ones((14, 12, 7), bool), FLIPPED),
        {"group": groups.tolist(), "age": rng.uniform(20, 70, 24)},
        "group + age",
        n_networks=2,
        motion=[0.9, *(rng.uniform(0.1, 0.12, 24) + 0.35 * (groups == LEVELS[0]))[1:].tolist()],
        subgroups={"young": "age=25", "old": "age=65"},
        change=with_optional_results,
    )
    maxima = run(PermutationChunk(fit_file=files["fit"], count=40), folder).maxima_file
    files["fwe"] = run(FamilyWise(fit_file=files["fit"], maxima_files=[maxima]), folder).pmax_files
    return files, run(Report(files=list(files.values()), graph=GRAPH), folder).report_file


def stored_value(page, path, network):
    """The file's value at the position in mm that the viewer shows."""
    image = nib.load(path)
    position = [number_in(page, f"{axis}-mm") for axis in "xyz"]
    voxel = np.rint(nib.affines.apply_affine(np.linalg.inv(image.affine), position)).astype(int)
    return image.get_fdata()[(*voxel, network)]


def coloured(page):
    """For each column of the viewer's canvas, how many pixels are not grey."""
    script = """canvas => {
        const counts = Array(canvas.width).fill(0);
        const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
        for (let i = 0; i < pixels.length; i += 4) counts[(i / 4) % canvas.width] += pixels[i] != pixels[i + 2];
        return counts;
    }"""
    return np.array(page.eval_on_selector("#slices", script))


def test_the_viewer_reads_back_the_maps(study, visit):
    files, report = study
    page = visit(report)
    z = next(path for path in files["z"] if "contrast-age_" in path)
    population = (
        derivatives.output_folders_of(files["population"])[0] / "group/desc-population_components.nii.gz"
    )
    for network in (1, 0):
        choose(page, layer="population", network=str(network + 1))
        assert number_in(page, "value") == pytest.approx(
            nib.load(population).get_fdata()[..., network].max(), abs=0.006
        )
        choose(page, layer="effect: age")
        for axis, index in zip("xyzx", (2, 9, 5, 13), strict=True):
            page.fill(f"#{axis}", str(index))
            assert number_in(page, "value") == pytest.approx(stored_value(page, z, network), abs=0.0051)
    page.click("#slices", position={"x": 100, "y": 100})
    assert page.input_value("#y") != "9"
    assert number_in(page, "value") == pytest.approx(stored_value(page, z, 0), abs=0.0051)


def test_the_viewer_thresholds_and_has_left_on_the_left(study, visit):
    page = visit(study[1])
    choose(page, layer="effect: age")
    page.click("#peak")
    significant = coloured(page).sum()
    peak = number_in(page, "value")
    choose(page, rule="FWE p < 0.05 (maximum statistic)")
    strict = coloured(page).sum()
    choose(page, rule="all")
    assert 0 < strict < significant < coloured(page).sum()

    page.fill("#threshold", f"{peak - 0.006:.3f}".rstrip("0"))  # only the peak is left
    pixels = coloured(page)
    start = round(
        len(pixels) * (12 + 14) / (12 + 14 + 14)
    )  # of the axial plane, in which x runs from −18 to 21
    centre = np.average(np.linspace(-19.5, 22.5, len(pixels) - start), weights=pixels[start:])
    assert centre == pytest.approx(number_in(page, "x-mm"), abs=1)
    assert page.locator("#ends span").all_inner_texts() == list("PALRLR")


def test_the_viewer_names_the_region(tmp_path, visit):
    files = small_study(tmp_path, (14, 4, 3), n_networks=1)
    labels = np.ones((14, 4, 3), np.int16)
    labels[7:] = 2  # the grid runs from right to left
    nib.Nifti1Image(labels, FLIPPED).to_filename(tmp_path / "atlas.nii")
    (tmp_path / "atlas.tsv").write_text("index\tname\n1\tright </script>\n2\tleft <b>side</b>\n")
    page = visit(
        run(Report(files=list(files.values()), regions_file=tmp_path / "atlas.nii"), tmp_path).report_file
    )
    for index, name in ((6, "left <b>side</b>"), (7, "right </script>")):
        page.fill("#x", str(index))
        assert f" at {name}" in page.inner_text("#value")


def test_users_words_stay_text(study, visit):
    page = visit(study[1])
    assert all(level in page.inner_text("#findings") for level in LEVELS)
    assert page.locator("main b").count() == 0
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")


def test_the_page_has_the_findings_the_warnings_and_the_tables(study):
    files, report = study
    text = text_of(report)
    opening = text[: text.index("The population's maps")]
    total = (nib.load(next(path for path in files["q"] if "contrast-age_" in path)).get_fdata() < 0.05).sum()
    assert f"Significant at FDR q < 0.05 in networks 1 and 2: {total} voxels" in text[len(opening) :]
    assert "The shape of network 2 differs: its map is higher per unit of age" in opening
    for words in (
        "motion is associated with group",
        "sub-1 (high motion)",
        "run has no events",
    ):
        assert words in opening
    assert "motion is associated with age" not in opening
    for words in (
        "TFCE",
        "F(2, 20) test",
        "overstates",
        "volume_mm3",
        "1 4 0.612",
        "1 1.50 −0.432",
        "Shi R, Guo Y",
    ):
        assert words in text
    charts = {
        "design",
        "subjects",
        "convergence",
        "order",
        "stability",
        "workflow",
        "connectivity",
        "strength-age",
    }
    assert figures_of(report) > {"network-01", "network-02_subgroups", "contrast-age_network-02", *charts}


def test_one_slice_without_covariates_or_iterations(tmp_path, visit):
    files = small_study(tmp_path, (12, 10, 1), "1", n_networks=1, model="dual-regression")
    report = run(Report(files=list(files.values())), tmp_path).report_file
    assert figures_of(report) == {"network-01", "subjects", "order", "mask"}
    for words in ("no effect was tested", "does not iterate", "Stability was not measured", "no anatomy"):
        assert words in text_of(report)
    assert coloured(visit(report)).any()


def test_sixty_networks_of_parcels_with_nothing_significant(tmp_path, visit):
    files = small_study(tmp_path, (200, 1, 1), n_networks=60, effect=0, model="published", alpha=1e-6)
    report = run(Report(files=list(files.values())), tmp_path).report_file
    assert "No voxel is significant" in text_of(report)
    assert "published model has further limits" in text_of(report)
    assert {name for name in figures_of(report) if "network" in name} == {
        f"network-{n:02}" for n in range(1, 61)
    }
    page = visit(report)
    choose(page, network="60")
    population = (
        derivatives.output_folders_of(files["population"])[0] / "group/desc-population_components.nii.gz"
    )
    assert number_in(page, "value") == pytest.approx(stored_value(page, population, 59), abs=0.0051)


def test_a_thousand_subjects_without_a_home(tmp_path):
    files = small_study(tmp_path, (6, 5, 4), count=1000, n_networks=1)
    script = "import json, sys; from hcica_nipype.interfaces.report import Report; "
    script += "Report(files=json.loads(sys.argv[1])).run()"
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "MPL"))}
    (tmp_path / "file").touch()
    environment["HOME"] = str(tmp_path / "file" / "home")  # not even root can write there
    command = [sys.executable, "-c", script, json.dumps(list(files.values()))]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "sub-1000" in text_of(tmp_path / derivatives.OUTPUT_FOLDER / derivatives.REPORT)


def test_figures_drawn_in_parts_give_the_same_page(tmp_path):
    inputs = {"files": list(small_study(tmp_path, (8, 8, 4), n_networks=2).values()), "graph": GRAPH}
    alone = run(Report(**inputs), tmp_path).report_file
    parts = [run(Figures(part=part, parts=2, **inputs), tmp_path) for part in range(2)]
    page = run(Report(album_files=[part.album_file for part in parts], **inputs), tmp_path).report_file
    assert Path(page).read_bytes() == Path(alone).read_bytes()
    first, second = ({Path(name).stem for name in part.figure_files} for part in parts)
    assert first.isdisjoint(second)
    assert abs(len(first) - len(second)) <= 1
    assert first | second == figures_of(alone)
    assert not (Path(page).parent / derivatives.FIGURES).exists()


def test_maps_drawn_before_the_findings_are_not_drawn_again(tmp_path):
    files = small_study(tmp_path, (8, 8, 4), n_networks=2)
    alone = run(Report(files=list(files.values())), tmp_path).report_file
    settings = {"activation_threshold": 0.95, "alpha": 0.05, "contrasts": {}, "subgroups": {}}
    early = run(Figures(files=[files["fit"]], settings=settings), tmp_path)
    page = run(Report(files=list(files.values()), album_files=[early.album_file]), tmp_path).report_file
    assert Path(page).read_bytes() == Path(alone).read_bytes()
    drawn_early = {Path(name).stem for name in early.figure_files}
    assert {"network-02", "contrast-age_network-01", "subjects"} < drawn_early
    assert figures_of(page) == figures_of(alone) - drawn_early


def test_each_figure_is_a_png_of_300_dpi_and_an_svg_with_text(study):
    folder = Path(study[1]).parent / derivatives.FIGURES
    for name in figures_of(study[1]):
        svg = ElementTree.parse(folder / f"{name}.svg").getroot()
        with Image.open(folder / f"{name}.png") as png:
            assert png.info["dpi"] == pytest.approx((300, 300), abs=0.01)
            assert png.width == pytest.approx(float(svg.get("width").removesuffix("pt")) * 300 / 72, abs=1)
            assert png.convert("L").getextrema()[0] < 50 < png.convert("L").getpixel((0, png.height - 1))
    texts = ElementTree.parse(folder / "contrast-group_network-01.svg").iterfind(".//{*}text")
    assert {"L", "R", "value at the peak", "<b>x</b>"} < {text.text for text in texts}
