"""The figures, the report and the regions' names from Python, for each kind of space."""

import html
import pickle
import re
from dataclasses import replace

import matplotlib
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import surfaces
from commands import ROOT, arguments, run
from matplotlib.backends.backend_agg import FigureCanvasAgg
from nibabel import cifti2
from surfaces import N_SUBJECTS, PARCELS, people, save_cifti, series

from hcica_nipype import HCICA, HCICAWarning, InputError, plotting
from hcica_nipype.cli.main import main
from hcica_nipype.results.regions import Regions, where_in_words

PLOTS = [plotting.plot_connectivity, plotting.plot_finding, plotting.plot_networks, plotting.plot_overview]
LABELS = {"groupPatient": "group: patient vs control", "score": "score", "ten": "ten"}
LEFT = "left <i>half</i>"
RIGHT = "right $half$"


def words_in(figure):
    """The heading, and the titles and captions of the maps."""
    texts = [*figure.texts, *(text for axes in figure.axes for text in axes.texts)]
    return " ".join(" ".join(text.get_text() for text in texts).split())


def text_of(page):
    markup = re.sub(r"(?s)<(script|style).*?</\1>", "", page.read_text(encoding="utf-8"))
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def fit(runs, **options):
    return HCICA(3, formula="group", stability=False, n_starts=1, **options).fit(runs, people())


@pytest.fixture(scope="module")
def halves(small_study, tmp_path_factory):
    """An atlas on a finer grid that runs the other way. It has two regions, and returns where they meet."""
    mask = small_study[1].mask_img
    to_mask = nib.affines.from_matvec(np.diag([-0.5, 1, 1]), [15.25, 0, 0])
    affine = mask.affine @ to_mask
    x = nib.affines.apply_affine(affine, np.moveaxis(np.indices((32, 16, 3)), 0, -1))[..., 0]
    path = tmp_path_factory.mktemp("atlas") / "halves.nii.gz"
    nib.Nifti1Image(np.where(x < x.mean(), 7, 30).astype(np.int16), affine).to_filename(path)
    path.with_name("halves.tsv").write_text(f"index\tname\n0\tBackground\n30\t{RIGHT}\n7\t{LEFT}\n")
    return path, x.mean()


@pytest.fixture(scope="module")
def command(small_study, halves, tmp_path_factory):
    output = tmp_path_factory.mktemp("regions") / "out"
    options = [
        "--regions",
        str(halves[0]),
        "--no-stability",
        "--contrast",
        "ten=10*score",
        "--plugin",
        "Linear",
    ]
    words = arguments(small_study[0], output, *options)
    words.remove("--no-report")
    assert main(words) == 0
    return output


@pytest.fixture(scope="module")
def volumes(command):
    return HCICA.load(command / "group/fit.npz")


@pytest.fixture(scope="module")
def grayordinates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grayordinates")
    axis = surfaces.brain_models()
    truth = surfaces.networks(surfaces.positions(axis))
    files = [folder / f"{n}.dtseries.nii" for n in range(N_SUBJECTS)]
    for n, path in enumerate(files):
        save_cifti(path, series(truth, n), axis)
    return fit(files, surfaces=surfaces.save_meshes(folder))


@pytest.fixture(scope="module")
def parcels(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parcels")
    files = [folder / f"{n}.tsv" for n in range(N_SUBJECTS)]
    for n, path in enumerate(files):
        frame = pd.DataFrame(series(surfaces.parcel_networks(), n, 140), columns=PARCELS)
        frame.to_csv(path, sep="\t", index=False)
    return fit(files)


@pytest.fixture(scope="module")
def arrays():
    """Without a mask, and with a first column that cannot be used."""
    runs = [np.pad(series(surfaces.parcel_networks(), n, 60), ((0, 0), (1, 0))) for n in range(N_SUBJECTS)]
    return fit(runs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "words"),
    [("volumes", "z = "), ("grayordinates", "left lateral"), ("parcels", "area_a0"), ("arrays", "column 1 ")],
)
def test_each_space_has_every_figure_and_a_report(space, words, request, tmp_path):
    model = request.getfixturevalue(space)
    with matplotlib.rc_context({"font.size": 30, "text.color": "red"}):
        before = dict(matplotlib.rcParams.copy())
        for plot in PLOTS:
            canvas = FigureCanvasAgg(plot(model))
            canvas.draw()
            pixels = np.asarray(canvas.buffer_rgba())[..., :3].astype(int)
            assert (np.ptp(pixels, axis=2) > 30).any(), "nothing is in colour"
            assert not (pixels == (255, 0, 0)).all(axis=2).any()
        assert dict(matplotlib.rcParams.copy()) == before
    assert words in words_in(plotting.plot_networks(model))
    best = model.findings().table.iloc[0]
    heading = f"A finding in shape: adjusted p = {best.p_adjusted:.2g}"
    assert heading in words_in(plotting.plot_finding(model))
    assert f"Network {best.network}: {LABELS[best.contrast]}" in words_in(plotting.plot_finding(model))
    text = text_of(model.report(tmp_path / "new" / "report.html"))
    assert best.statement in text
    assert ".tsv" not in text.replace("halves.tsv", "")
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["report.html"]


@pytest.mark.slow
def test_the_report_of_a_stored_fit_says_what_the_commands_does(command, volumes, halves, tmp_path):
    findings = volumes.findings({"ten": "10*score"}, regions=halves[0])
    ours = text_of(volumes.report(tmp_path / "report.html", findings=pickle.loads(pickle.dumps(findings))))
    theirs = re.sub(r" in group/\S+\.tsv", "", text_of(command / "report.html"))

    def maps_and_tests(text):
        return text[text.index("The overall tests") : text.index("Viewer Click")]

    assert maps_and_tests(ours) == maps_and_tests(theirs)
    assert "peak_region" in ours
    assert "Initial group maps" in ours


def test_a_fit_of_the_first_release_has_figures_and_a_report(tmp_path):
    model = HCICA.load(ROOT / "tests/data/fit-format-1.npz")
    assert "Network 1" in words_in(plotting.plot_networks(model))
    text = text_of(model.report(tmp_path / "report.html"))
    assert model.findings().summary[0] in text
    # The methods must not describe today's algorithm as that of the older fit.
    assert "had been fitted with hcica-nipype 0.1.0" in text
    assert "Initial group maps" not in text


def test_networks_and_tests_are_chosen_by_number_or_name(volumes, halves):
    assert re.findall(r"Network (\d)", words_in(plotting.plot_networks(volumes, [3, "1"]))) == ["3", "1"]
    named = volumes.findings(template=halves[0])
    number, name = named.networks.dropna(subset="name").iloc[0][["network", "name"]]
    assert f"Network {number}: {name}" in words_in(plotting.plot_networks(volumes, name, findings=named))

    table = named.table.query("contrast == 'score' and network == 1 and other_network == 3")
    figure = plotting.plot_finding(volumes, (3, 1), contrast="score")
    assert words_in(figure) == f"Not significant in connectivity: adjusted p = {table.p_adjusted.item():.2g}"
    assert figure.axes[0].get_title("left") == "Networks 1 and 3"
    figure = plotting.plot_connectivity(volumes, [1, 3], contrast="score")
    assert figure.axes[0].images[0].get_array()[0, 1] == table.effect.item()
    mean = np.tanh(named.connectivity["network_02_03"].mean())
    assert plotting.plot_connectivity(volumes).axes[0].images[0].get_array()[2, 1] == pytest.approx(mean)


def test_the_overview_has_each_p_in_its_cell(volumes):
    (axes,) = plotting.plot_overview(volumes).axes
    cells = {text.get_position(): text.get_text().split("\n")[0] for text in axes.texts}
    columns = {label.get_text(): label.get_position()[0] for label in axes.get_xticklabels()}
    rows = {label.get_text(): label.get_position()[1] for label in axes.get_yticklabels()}
    for row in volumes.findings().overview.itertuples():
        assert cells[columns[row.measure], rows[LABELS[row.contrast]]] == f"p = {row.p_adjusted:.2g}"


@pytest.mark.slow
@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")])
def test_a_figure_is_saved_and_pyplot_does_not_keep_it(volumes, name, start, tmp_path):
    figure = plotting.plot_finding(volumes, output_file=tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)
    assert figure.canvas.manager is None


def test_a_model_that_is_fitted_again_gets_new_figures():
    runs = [series(surfaces.parcel_networks(), n, 60) for n in range(N_SUBJECTS)]
    model = fit(runs)
    old = model.findings()
    assert LABELS["groupPatient"] in words_in(plotting.plot_finding(model))
    model.set_params(formula="order").fit(runs, people().assign(order=range(N_SUBJECTS)))
    assert ": order" in words_in(plotting.plot_finding(model, measure="shape"))
    with pytest.raises(InputError, match="of another fit"):
        plotting.plot_finding(model, findings=old)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: plotting.plot_networks(model, 0), "Network 0: there is no such network.*1 to 3"),
        (lambda model: plotting.plot_networks(model, []), "is empty"),
        (lambda model: plotting.plot_networks(model.components_), "Give a fitted HCICA"),
        (lambda model: plotting.plot_networks(HCICA()), "not been fitted"),
        (
            lambda model: plotting.plot_networks(model, output_file="a.txt"),
            "a.txt: is not the name of an image",
        ),
        (lambda model: plotting.plot_finding(model, contrast="age"), "'age' was not tested.*groupPatient"),
        (lambda model: plotting.plot_finding(model, (1, 2), measure="shape"), "no such test"),
        (lambda model: plotting.plot_connectivity(model, 1), "needs two networks"),
        (lambda model: plotting.plot_overview(model, findings={}), "findings is a dict"),
        (lambda model: model.report("fit.npz"), "fit.npz: the report is a web page"),
        (lambda model: model.report("."), "is a folder"),
    ],
)
def test_a_mistake_gets_its_remedy(arrays, call, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        call(arrays)


def test_clusters_and_findings_are_named_after_their_regions(command, volumes, halves):
    clusters = pd.read_csv(command / "group/contrast-score_stat-q_clusters.tsv", sep="\t")
    assert set(clusters.peak_region) == {LEFT, RIGHT}
    assert (clusters.peak_region == np.where(clusters.x < halves[1], LEFT, RIGHT)).all()

    row = pd.read_csv(command / "group/findings.tsv", sep="\t").iloc[0]
    image = nib.load(command / f"group/contrast-{row.contrast}_stat-finding_statmap.nii.gz")
    z = image.get_fdata()[..., row.network - 1] * np.sign(row.effect)
    is_left = nib.affines.apply_affine(image.affine, np.argwhere(z > 0))[:, 0] < halves[1]
    assert f"The peak is in {LEFT if is_left[z[z > 0].argmax()] else RIGHT}" in row.statement
    share, name = max((is_left.mean(), LEFT), (1 - is_left.mean(), RIGHT))
    assert f"lie in {name} ({share:.0%})" in row.statement
    assert "<i>" not in (command / "report.html").read_text(encoding="utf-8")
    assert "halves.nii.gz" in (command / "logs/methods.md").read_text(encoding="utf-8")
    assert "halves.tsv" in (command / "logs/provenance.json").read_text(encoding="utf-8")


def test_a_sentence_has_the_peaks_region_and_then_the_largest_shares():
    regions = Regions(["small", "large", "trace"], np.repeat([1, 0, 2, -1], [25, 10, 1, 4]))
    z = np.full(40, -3.0)
    z[30] = -5
    assert where_in_words(np.arange(40), z, None, regions, "voxel") == (
        " The peak is in small, and the voxels lie in large (62%) and small (25%)."
    )
    outside = where_in_words(np.array([39]), z[:1], None, regions, "voxel")
    assert outside == " The peak is outside the labelled regions."


def test_figures_warn_of_the_p_values_of_an_earlier_versions_fit(arrays):
    analysis = arrays._fitted
    earlier = HCICA()._adopt(replace(analysis, fit=replace(analysis.fit, unbiased_courses=[])))
    with pytest.warns(HCICAWarning, match="Fit the model again") as caught:
        plotting.plot_overview(earlier)
    assert caught[0].filename == __file__


def test_a_dlabel_file_names_the_regions_of_grayordinates(grayordinates, tmp_path):
    axis = surfaces.brain_models()
    labels = np.where(surfaces.positions(axis)[:, 0] < 0, 1, 2).astype(np.float32)
    names = {key: (name, (1, 1, 1, 1)) for key, name in enumerate(["???", "L_side", "R_side"])}
    save_cifti(tmp_path / "a.dlabel.nii", labels[None], axis, cifti2.LabelAxis(["atlas"], [names]))
    statement = grayordinates.findings(regions=tmp_path / "a.dlabel.nii").table.statement[0]
    assert "The peak is in L_side, and the grayordinates lie in L_side (" in statement


def test_parcels_are_called_by_their_names(parcels, arrays):
    named = re.search(r"The parcels, the strongest first, are (.*?)\.", parcels.findings().table.statement[0])
    assert set(re.findall(r"area_\w+", named[1])[:3]) == set(PARCELS[:3])
    assert "strongest first" not in arrays.findings().table.statement[0]


@pytest.mark.parametrize(
    ("value", "shift", "table", "message"),
    [
        (0.5, 0, "1\tone", "is not an atlas of labels"),
        (1, 0, None, "its labels have no names.*atlas.tsv"),
        (2, 0, "1\tone\n5\tfive\n6\tsix", "atlas.tsv does not name each"),
        (1, 900, "1\tone", "has no region within the mask"),
    ],
)
def test_an_unusable_atlas_is_refused_before_any_work(
    small_study, value, shift, table, message, tmp_path, capsys
):
    affine = small_study[1].mask_img.affine + nib.affines.from_matvec(np.zeros((3, 3)), [shift, 0, 0])
    affine[3, 3] = 1
    nib.Nifti1Image(np.full((16, 16, 3), value, np.float32), affine).to_filename(tmp_path / "atlas.nii")
    if table:
        (tmp_path / "atlas.tsv").write_text(f"index\tname\n{table}\n")
    assert run(small_study[0], tmp_path / "out", "--regions", str(tmp_path / "atlas.nii")) != 0
    assert re.search(f"atlas.nii: {message}", capsys.readouterr().err)
    assert not list(tmp_path.glob("out_work/**/whiten*"))


def test_summaries_in_a_notebook_keep_users_words_as_text(capsys):
    runs = [series(surfaces.parcel_networks(), n, 60) for n in range(N_SUBJECTS)]
    covariates = people().replace({"patient": "<b>ill</b>"})
    model = HCICA(3, formula="group", stability=False, n_starts=1)
    assert "Networks" not in model._repr_mimebundle_()["text/plain"]
    summary = model.fit(runs, covariates)._repr_mimebundle_()["text/html"]
    assert capsys.readouterr().out == ""
    assert re.search(rf"Subjects</th><td[^>]*>{N_SUBJECTS}<", summary)
    summary = model.findings()._repr_html_()
    assert "&lt;b&gt;ill" in summary
    assert "<b>" not in summary
