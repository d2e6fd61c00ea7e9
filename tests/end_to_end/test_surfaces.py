"""The command and the estimator on grayordinates, GIFTI pairs and parcels."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import surfaces
from browsing import check_page, choose, follow
from commands import provenance, run
from nibabel import cifti2
from surfaces import (
    N_SUBJECTS,
    N_VERTICES,
    PARCELS,
    people,
    save_cifti,
    save_gifti,
    series,
    study_table,
    workbench,
)

from hcica_nipype import HCICA
from hcica_nipype.cli.main import main

pytestmark = pytest.mark.slow

AXIS = surfaces.brain_models()
TRUTH = surfaces.networks(surfaces.positions(AXIS))
WHOLE = surfaces.networks(np.vstack([surfaces.mesh(side)[0] for side in "LR"]))
CORTEX = np.concatenate([surfaces.in_cortex(side) for side in "LR"])


def analyse(source, output, *options):
    words = [
        source,
        output,
        "group",
        "--formula",
        "group",
        "--n-components",
        3,
        "--plugin",
        "Linear",
        "--no-stability",
    ]
    return main(list(map(str, [*words, *options])))


def table(output, name):
    return pd.read_csv(output / "group" / f"{name}.tsv", sep="\t")


def assert_recovered(maps, truth):
    assert np.corrcoef(truth[0], maps)[:3, 3:].max(axis=1).min() > 0.95


@pytest.fixture(scope="module")
def fmriprep(tmp_path_factory):
    """With CIFTI and GIFTI runs. The GIFTI files' medial wall is 0 or NaN, and one run lacks three more vertices."""
    folder = tmp_path_factory.mktemp("surfaces") / "fmriprep"
    for n in range(N_SUBJECTS):
        stem = folder / f"sub-{n:02}/func/sub-{n:02}_task-rest"
        save_cifti(
            stem.with_name(f"{stem.name}_space-fsLR_den-91k_bold.dtseries.nii"), series(TRUTH, n), AXIS
        )
        values = np.where(CORTEX, series(WHOLE, n), np.float32(np.nan if n % 3 else 0))
        values[:, np.flatnonzero(CORTEX)[: 3 * (n == 4)]] = 0
        for side, half in zip("LR", np.split(values, 2, axis=1), strict=True):
            save_gifti(stem.with_name(f"{stem.name}_hemi-{side}_space-fsaverage3_bold.func.gii"), half, side)
    people().to_csv(folder / "participants.tsv", sep="\t", index=False)
    return folder, surfaces.save_meshes(folder.parent)


@pytest.fixture(scope="module")
def dense(fmriprep):
    folder, meshes = fmriprep
    labels = np.where(WHOLE[0].max(axis=0) > 0.3, WHOLE[0].argmax(axis=0) + 1, 0)
    names = {key: (name, (1, 1, 1, 1)) for key, name in enumerate(["???", "hand", "sight", "plan"])}
    both = [
        cifti2.BrainModelAxis.from_mask(np.ones(N_VERTICES, bool), f"cortex_{side}")
        for side in ("left", "right")
    ]
    atlas = folder.parent / "atlas.dlabel.nii"
    save_cifti(
        atlas, labels[None].astype(np.float32), both[0] + both[1], cifti2.LabelAxis(["atlas"], [names])
    )
    options = [
        "--space",
        "fsLR",
        "--denoise",
        "none",
        "--surfaces",
        *meshes,
        "--permutations",
        99,
        "--template",
        atlas,
    ]
    assert analyse(folder, folder.parent / "dense", *options) == 0
    return folder.parent / "dense"


def test_grayordinates_give_the_networks_and_the_effect(dense):
    image = nib.load(dense / "group/desc-population_components.dscalar.nii")
    assert image.header.get_axis(1) == AXIS
    assert image.header.get_axis(0).name.tolist() == ["network_01", "network_02", "network_03"]
    assert_recovered(image.get_fdata(), TRUTH)
    assert set(table(dense, "networks").name) == {"hand", "sight", "plan"}
    best = table(dense, "findings").iloc[0]
    assert "(hand) differs: its map is higher" in best.statement
    assert "grayordinates" in best.statement
    peak = table(dense, "contrast-groupPatient_stat-ptfce_clusters").iloc[0]
    column = np.flatnonzero(
        (AXIS.name == f"CIFTI_STRUCTURE_{peak.structure}") & (AXIS.vertex == peak.vertex)
    )[0]
    assert TRUTH[1][column] > 0.2
    np.testing.assert_allclose([peak.x, peak.y, peak.z], surfaces.positions(AXIS)[column], atol=1e-3)
    assert peak.area_mm2 > 50 * peak.voxels
    methods = (dense / "logs/methods.md").read_text()
    assert "smoothed along the cortical mesh" in methods
    assert "E = 1, H = 2" in methods
    assert "voxel" not in methods


def test_workbench_opens_every_dense_map(dense):
    files = sorted([*dense.glob("group/*.nii"), *dense.glob("sub-00/func/*.nii")])
    assert len(files) > 15
    for path in files:
        assert "CIFTI - Dense Scalar" in workbench("-file-information", path, "-no-map-info")
        assert "Units" in json.loads(path.with_name(path.name.replace(".dscalar.nii", ".json")).read_text())


def test_the_viewer_reads_a_vertex_and_opens_at_a_findings_peak(dense, visit):
    page = visit(dense / "report.html")
    sentence = page.locator("#findings li", has_text="The shape of network").first
    caption = follow(page, sentence.get_by_text("picture", exact=True)).inner_text()
    follow(page, sentence.get_by_text("viewer", exact=True))
    assert page.inner_text("#value").split(" at ")[1] in caption
    assert "area_mm2" in follow(page, sentence.get_by_text("clusters", exact=True)).inner_text()
    page.select_option("#network", index=0)
    choose(page, layer="population")
    page.click("#slices", position={"x": 150, "y": 100})
    value, place = page.locator("#value").text_content().removeprefix("value = ").split(" at vertex ")
    check_page(page)
    maps = nib.load(dense / "group/desc-population_components.dscalar.nii").get_fdata()
    assert "of the left cortex" in place
    column = np.flatnonzero(AXIS.vertex == int(place.split()[0]))[0]
    assert float(value.replace("−", "-")) == pytest.approx(maps[0, column], abs=0.01)


def test_the_estimator_agrees_with_the_command_and_a_stored_fit_keeps_its_meshes(fmriprep, dense):
    folder, meshes = fmriprep
    images = [nib.load(path) for path in sorted(folder.glob("sub-*/func/*.dtseries.nii"))]
    fitted = HCICA(3, formula="group", fwhm=6, surfaces=meshes).fit(images, people())
    stored = HCICA.load(dense / "group/fit.npz")
    np.testing.assert_allclose(fitted.components_, stored.components_, atol=1e-3)
    written = nib.load(dense / "group/contrast-groupPatient_stat-ptfce_statmap.dscalar.nii").get_fdata()
    again = stored.to_image(stored.test("group", permutations=99)["ptfce"], fill=1)
    np.testing.assert_allclose(again.get_fdata(), written, rtol=1e-6)
    assert np.corrcoef(stored.transform(images[:1]).maps.ravel(), stored.subject_maps(0).ravel())[0, 1] > 0.98


def test_gifti_without_a_mesh_runs_all_that_needs_none(fmriprep, tmp_path, capsys):
    options = ["--space", "fsaverage3", "--denoise", "none"]
    assert analyse(fmriprep[0], tmp_path / "out", *options, "--fwhm", 4) == 2
    assert "--surfaces LEFT RIGHT" in capsys.readouterr().err
    assert analyse(fmriprep[0], tmp_path / "out", *options, "--permutations", 19) == 0
    said = capsys.readouterr().out
    assert "The runs are not smoothed" in said
    assert "without TFCE" in said
    assert "3 because of sub-04_task-rest_hemi-L_space-fsaverage3_bold.func.gii" in said
    assert f"No run has signal in {(~CORTEX).sum()} vertices" in said
    halves = [tmp_path / f"out/group/hemi-{side}_desc-population_components.func.gii" for side in "LR"]
    assert_recovered(np.hstack([nib.load(path).agg_data() for path in halves]), WHOLE)
    assert "Each bar is a vertex" in (tmp_path / "out/report.html").read_text()
    assert not list(tmp_path.glob("out/group/*ptfce*"))
    assert sum("hemi-R" in one["path"] for one in provenance(tmp_path / "out")["inputs"]) == N_SUBJECTS
    for path in tmp_path.glob("out/group/*hemi-R_stat-[tpz]_*.gii"):
        assert "CortexRight" in workbench("-file-information", path, "-no-map-info")


def test_the_estimator_takes_hemispheres_as_one_run(fmriprep):
    pairs = [sorted(fmriprep[0].glob(f"sub-{n:02}/func/*.func.gii")) for n in range(N_SUBJECTS)]
    from_paths = HCICA(3, formula="group").fit(pairs, people())
    from_images = HCICA(3, formula="group").fit([list(map(nib.load, pair[::-1])) for pair in pairs], people())
    np.testing.assert_array_equal(from_paths.components_, from_images.components_)
    assert len(from_paths.time_courses_[0]) == 50
    assert [image.agg_data().shape for image in from_paths.mask_img_] == [(N_VERTICES,)] * 2


def test_a_run_without_its_other_hemisphere_is_named(fmriprep, tmp_path, capsys):
    folder = shutil.copytree(fmriprep[0], tmp_path / "copy")
    next(folder.glob("sub-03/func/*hemi-R*")).unlink()
    assert run(folder, tmp_path / "out", "--space", "fsaverage3", "--denoise", "none", formula="group") == 2
    assert (
        "sub-03_task-rest_hemi-L_space-fsaverage3_bold.func.gii: has left cortex, but"
        in capsys.readouterr().err
    )


@pytest.mark.parametrize("model", ["sparse", "published", "dual-regression"])
def test_parcel_tables_in_any_order_give_the_effect_by_name(model, tmp_path):
    truth = surfaces.parcel_networks()
    files = [tmp_path / f"{n}.tsv" for n in range(N_SUBJECTS)]
    for n, path in enumerate(files):
        frame = pd.DataFrame(series(truth, n, 140), columns=PARCELS)
        frame = frame.sample(frac=1, axis=1, random_state=n).assign(area_h1=np.nan) if n == 3 else frame
        frame.to_csv(path, sep="\t", index=False, na_rep="n/a")
    options = ["--model", model, *["--no-report"] * (model != "sparse")]
    assert analyse(study_table(tmp_path, files), tmp_path / "out", *options) == 0
    assert_recovered(
        table(tmp_path / "out", "desc-population_components").set_index("parcel").loc[PARCELS].T, truth
    )
    clusters = table(tmp_path / "out", "contrast-groupPatient_clusters")
    assert set(clusters.nlargest(3, "peak_z").parcel) == set(PARCELS[:3])
    assert provenance(tmp_path / "out")["subjects"]["sub-03"][0]["lost"] == "1 parcel (area_h1)"


def test_ptseries_are_drawn_by_their_own_header_and_given_networks_by_an_atlas(fmriprep, dense, tmp_path):
    members = np.array_split(
        np.lexsort([surfaces.positions(AXIS)[:, 1], TRUTH[0].argmax(axis=0), AXIS.name]), 90
    )
    parcels = cifti2.ParcelsAxis.from_brain_models(
        [(f"p{k}", AXIS[np.sort(own)]) for k, own in enumerate(members)]
    )
    files = [tmp_path / f"{n}.ptseries.nii" for n in range(N_SUBJECTS)]
    for n, path in enumerate(files):
        save_cifti(path, np.column_stack([series(TRUTH, n)[:, own].mean(axis=1) for own in members]), parcels)
    options = [
        "--surfaces",
        *fmriprep[1],
        "--networks",
        dense / "group/desc-population_components.dscalar.nii",
    ]
    assert analyse(study_table(tmp_path, files), tmp_path / "out", *options) == 0
    path = tmp_path / "out/group/contrast-groupPatient_stat-q_statmap.pscalar.nii"
    assert nib.load(path).header.get_axis(1) == parcels
    as_table = table(tmp_path / "out", "contrast-groupPatient_stat-q_statmap")
    np.testing.assert_allclose(as_table.iloc[:, 1:].T, nib.load(path).get_fdata(), rtol=1e-6)
    assert "Parcels are drawn on their atlas" in (tmp_path / "out/report.html").read_text()
    assert "CIFTI - Parcel Scalar" in workbench("-file-information", path, "-no-map-info")


@pytest.mark.parametrize(("space", "ending"), [("fsLR", ".dscalar.nii"), ("fsaverage3", ".func.gii")])
def test_reduced_surfaces_give_each_persons_maps_and_page(fmriprep, tmp_path, space, ending):
    folder, meshes = fmriprep
    options = ["--space", space, "--denoise", "none", "--plugin", "Linear", "--surfaces", *map(str, meshes)]
    assert main([str(folder), str(tmp_path / "reduced"), "participant", *options]) == 0
    out = tmp_path / "out"
    reference = f"group={people().group[0]}"
    assert (
        analyse(tmp_path / "reduced", out, "--individual", "--reference", reference, "--measures", "extent")
        == 0
    )
    assert len(list(out.glob(f"sub-00/func/*desc-individual*{ending}"))) == 4 * (1 if space == "fsLR" else 2)
    model = HCICA.load(out)
    assert np.corrcoef(model.individual(0).maps, model.subject_maps(0))[:3, 3:].diagonal().min() > 0.9
    assert (out / "sub-00.html").read_text().count("<img") == 9
