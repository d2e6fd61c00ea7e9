"""In a browser: the way from each sentence to its picture, clusters and peak, on a phone and on paper too."""

import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import small_brains as brains
from browsing import check_page, choose, follow, number_in

from hcica_nipype import HCICA
from hcica_nipype.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::hcica_nipype.HCICAWarning")]

PEOPLE = brains.people(16).assign(mean_fd=np.linspace(0.05, 0.2, 16))


def hcica(folder, output, *options):
    words = [folder / "study.tsv", folder / output, "group", "--plugin", "Linear", *options]
    assert main(list(map(str, words))) == 0
    return folder / output


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """Patients have a further lobe, lack part of another, and have two networks that go together."""
    folder = tmp_path_factory.mktemp("stories")
    for person, path in enumerate(brains.write_study(folder, PEOPLE).bold):
        series = brains.series(person)
        course = series @ brains.NETWORKS[0] / (brains.NETWORKS[0] @ brains.NETWORKS[0])
        series -= person % 2 * np.outer(course - course.mean(), 0.7 * brains.blob(40, 2))
        shared = np.random.default_rng(person).normal(size=(brains.N_VOLUMES, 1))
        brains.image(
            series + 25 * shared * (brains.NETWORKS[1] + (-1) ** person * brains.NETWORKS[2])
        ).to_filename(path)
    options = [
        "--n-components",
        3,
        "--site",
        "scanner",
        "--template",
        brains.write_atlas(folder),
        "--no-stability",
    ]
    return hcica(folder, "out", "--formula", "group + age", *options)


def table_of(output, name):
    return pd.read_csv(output / f"group/{name}.tsv", sep="\t")


def test_a_sentence_leads_to_its_picture_its_clusters_and_its_peak_with_the_same_numbers(output, visit):
    page = visit(output / "report.html")
    row = table_of(output, "findings").query("voxels > 0").iloc[0]
    clusters = table_of(output, "finding_clusters").query(
        "network == @row.network and contrast == @row.contrast"
    )
    counts = clusters.groupby("sign").voxels.sum()
    sentence = page.locator("#findings li", has_text=row.statement)
    assert f"in {counts.positive} voxels" in row.statement
    assert f"in {counts.negative} voxels, of {row.voxels:.0f} in all" in row.statement

    caption = follow(page, sentence.get_by_text("picture", exact=True)).locator("figcaption").inner_text()
    assert caption.startswith(
        f"{row.voxels:.0f} voxels ({counts.positive} positive and {counts.negative} negative)"
    )
    shown = follow(page, sentence.get_by_text("clusters", exact=True))
    assert list(map(int, shown.locator("td:nth-child(6)").all_inner_texts())) == list(clusters.voxels)
    assert "It holds in every check" in follow(page, sentence.get_by_text("checks", exact=True)).inner_text()

    choose(page, layer="population")
    page.select_option("#network", index=int(row.network) % 3)
    follow(page, sentence.get_by_text("viewer", exact=True))
    peak = clusters.loc[(np.sign(row.effect) * clusters.peak_z).idxmax()]
    position = [number_in(page, f"{axis}-mm") for axis in "xyz"]
    assert (
        position
        == [peak.x, peak.y, peak.z]
        == list(map(float, re.findall(r"\d+", caption.split("peak at")[1])))
    )
    assert number_in(page, "value") == pytest.approx(peak.peak_z, abs=0.006)
    assert page.locator("#network option:checked").inner_text() == f"{row.network}: front"
    z = nib.load(output / "group/contrast-groupPatient_stat-finding_statmap.nii.gz").get_fdata()
    assert np.count_nonzero(z[..., row.network - 1]) == row.voxels


def test_every_sentence_has_links_that_work_and_sizes_that_are_the_tables(output, visit):
    page = visit(output / "report.html")
    assert page.input_value("#layer") == "finding-groupPatient"
    for link in page.locator("#findings li a, #overview a").all():
        target = follow(page, link)
        if link.inner_text() == "picture":
            assert target.locator("img").count()
    rows = table_of(output, "findings").dropna(subset="statement")
    assert set(rows.measure) >= {"shape", "connectivity"}
    for row in rows.itertuples():
        story = page.locator("article", has_text=row.statement)
        assert f"r = {row.r:.2f}, with a 95% CI of {row.r_low:.2f} to {row.r_high:.2f}" in story.inner_text()
        assert f"about {row.n_replication:.0f} people" in story.inner_text()
        assert story.locator("img").count() == 2  # with its forest plot
    assert "Network 2: " in page.inner_text("#networks")
    for svg in (output / "figures").glob("*.svg"):
        assert "groupPatient" not in svg.read_text()
    check_page(page)


def test_coordinates_are_typed_a_drag_ends_anywhere_and_tables_are_sorted(output, visit):
    page = visit(output / "report.html")
    page.fill("#coordinates", "(13, 7.5, −40)")
    page.press("#coordinates", "Enter")
    assert [number_in(page, f"{axis}-mm") for axis in "xyz"] == [12, 8, 0]

    page.locator("#slices").scroll_into_view_if_needed()
    box = page.locator("#slices").bounding_box()
    page.mouse.move(box["x"] + 20, box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] - 10, box["y"] + box["height"] / 2)
    page.mouse.up()
    before = page.input_value("#y")
    page.mouse.move(box["x"] + box["width"] / 5, box["y"] + box["height"] / 2, steps=3)
    assert page.input_value("#y") == before

    page.evaluate("onbeforeprint()")
    table = page.locator("details", has_text="All tests of networks and pairs")
    for order in (1, -1):
        table.get_by_text("effect", exact=True).click()
        effects = [
            float(text.replace("−", "-")) for text in table.locator("td:nth-child(5)").all_inner_texts()
        ]
        assert effects == sorted(effects)[::order]


def test_the_page_of_a_replication(output, visit):
    page = visit(hcica(output.parent, "again", "--formula", "group", "--replicate", output) / "report.html")
    claims = table_of(output.parent / "again", "replication")
    for claim in claims.itertuples():
        assert f"{claim.claim} (r = {claim.r_replication:.2f} here" in page.inner_text("#claims")
    check_page(page)


def test_the_page_of_visits(tmp_path, visit):
    visits = PEOPLE[:10].merge(pd.DataFrame({"session": ["before", "after"]}), how="cross")
    runs = [brains.series(person, seed) for person in range(10) for seed in (0, 1)]
    model = HCICA(3, formula="group * session", mask=brains.mask()).fit(runs, visits)
    page = visit(model.report(tmp_path / "report.html"))
    assert follow(page, page.locator("nav").get_by_text("Visits")).locator("img").count() == 1
    follow(page, page.locator("#findings li").get_by_text("clusters", exact=True).first)
    check_page(page)
