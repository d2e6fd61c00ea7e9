"""CIFTI and GIFTI files and their meshes, against nibabel and Connectome Workbench."""

import nibabel as nib
import numpy as np
import pytest
from nibabel import gifti
from scipy.sparse import csgraph
from surfaces import (
    AFFINE,
    GRID,
    N_VERTICES,
    brain_models,
    mesh,
    save_cifti,
    save_gifti,
    save_meshes,
    workbench,
)

from hcica_nipype.errors import InputError
from hcica_nipype.kernels.meshes import distances_within
from hcica_nipype.spaces.grayordinates.mesh import Mesh
from hcica_nipype.spaces.kinds import (
    atlas_labels,
    load_space,
    space_from_arrays,
    stored_repetition_time,
    template_names,
)
from hcica_nipype.spaces.space import Anatomy

FINE = 10242


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape, dtype=np.float32)


@pytest.fixture
def run(tmp_path):
    axis = brain_models()
    values = noise(5, len(axis))
    return save_cifti(tmp_path / "a.dtseries.nii", values, axis), values, axis


@pytest.fixture(scope="module")
def fine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fine")
    axis = brain_models(FINE)
    meshes = save_meshes(folder, FINE)
    path = save_cifti(folder / "a.dtseries.nii", noise(3, len(axis)), axis)
    return load_space(path, Anatomy(tuple(map(str, meshes)))), path, meshes, axis


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dscalar", "dtseries", "ptseries"])
def test_real_files_are_read_as_workbench_reads_them(shared_data, name, tmp_path):
    path = shared_data / f"cifti/Conte69.MyelinAndCorrThickness.32k_fs_LR.{name}.nii"
    space = load_space(path)
    workbench("-cifti-convert", "-to-text", path, tmp_path / "a.txt")
    np.testing.assert_allclose(space.read_run(path).series, np.loadtxt(tmp_path / "a.txt").T, rtol=1e-4)


def test_a_real_atlas_with_its_medial_wall_fits_the_standard_grayordinates(shared_data):
    space = load_space(shared_data / "cifti/ones.dscalar.nii")
    path = shared_data / "cifti/Conte69.parcellations_VGD11b.32k_fs_LR.dlabel.nii"
    labels = space.read_labels(path)
    whole = np.asarray(nib.load(path).dataobj)[0]
    left, right = (structure.indices for structure in space.axis.structures[:2])
    np.testing.assert_array_equal(
        labels, np.concatenate([whole[left], whole[32492 + right], np.zeros(31870)])
    )
    assert template_names(path)[2] == "BA2_FRB08"
    assert space.tissues("fsLR")  # the meshes of the extra are found, and lie in MNI space


def test_a_real_gifti_series(shared_data):
    path = shared_data / "cifti/task.func.gii"
    np.testing.assert_array_equal(load_space(path).read_run(path).series, nib.load(path).agg_data().T)
    assert stored_repetition_time(path) is None


def test_columns_are_matched_by_what_they_are(run, tmp_path):
    path, values, axis = run
    space = load_space(path)
    spans = [np.arange(len(axis))[span] for _, span, _ in axis.iter_structures()]
    order = np.concatenate([span[::-1] for span in spans[::-1]])[1:]
    other = axis[order]
    other.voxel[other.volume_mask, 0] = GRID[0] - 1 - other.voxel[other.volume_mask, 0]
    other.affine = AFFINE @ nib.affines.from_matvec(np.diag([-1, 1, 1]), [GRID[0] - 1, 0, 0])
    second = save_cifti(tmp_path / "b.dtseries.nii", values[:, order], other)
    values[:, -1] = np.nan
    np.testing.assert_array_equal(space.read_run(second).series, values)
    assert "lacks 1 grayordinate (1 in the right thalamus)" in space.reading_notes(second)[1]
    assert stored_repetition_time(second) == 0.8


def test_doubles_keep_their_fluctuations(run, tmp_path):
    path, values, axis = run
    read = load_space(path).read_run(save_cifti(tmp_path / "b.dtseries.nii", values + np.float64(1e9), axis))
    np.testing.assert_allclose(read.series, values - values[0], atol=1e-5)
    np.testing.assert_allclose(read.baseline, 1e9, rtol=1e-8)


def test_other_densities_hemispheres_and_grids_are_refused(run, tmp_path):
    path, _, axis = run
    shifted = brain_models()
    shifted.affine = AFFINE + np.eye(4, k=3)
    others = {"162 vertices": brain_models(162), "has left cortex, but": axis[axis.name == axis.name[0]]}
    for cause, other in (others | {"another grid": shifted}).items():
        second = save_cifti(tmp_path / "b.dtseries.nii", noise(5, len(other)), other)
        with pytest.raises(InputError, match=f"b.dtseries.nii: .*{cause}"):
            load_space(path).read_run(second)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda content: content[:-100], "cut short"),
        (lambda content: content.replace(b"<Matrix>", b"<Mxtrix>"), "not a valid CIFTI-2"),
        (lambda content: content[:56] + np.int64(10**9).tobytes() + content[64:], "over the limit"),
        (lambda content: content[:64] + np.int64(7).tobytes() + content[72:], "XML lists"),
    ],
)
def test_a_damaged_cifti_file_is_named(run, damage, cause):
    run[0].write_bytes(damage(run[0].read_bytes()))
    with pytest.raises(InputError, match=f"a.dtseries.nii: .*{cause}"):
        load_space(run[0])


@pytest.mark.parametrize("name", ["x_hemi-{}_bold.func.gii", "x.{}.func.gii"])
def test_either_gifti_file_gives_both(tmp_path, name):
    values = noise(2, 4, N_VERTICES)
    left = save_gifti(tmp_path / name.format("L"), values[0])
    right = save_gifti(tmp_path / name.format("R"), [values[1].T.copy()], "R")
    np.testing.assert_array_equal(load_space(left).read_run(right).series, np.hstack(values))
    for arrays, side, cause in ((values[1, :3], "R", "3 volumes"), (values[1], "L", "opposite hemisphere")):
        save_gifti(right, arrays, side)
        with pytest.raises(InputError, match=f"{right.name}: .*{cause}"):
            load_space(left)
    save_gifti(right, values[1])
    right.write_bytes(right.read_bytes().replace(b'Dim0="642"', b'Dim0="2000000000"'))
    with pytest.raises(InputError, match="over the limit"):
        load_space(left)


def test_labels_that_differ_between_the_hemispheres_stay_apart(tmp_path):
    for side in "LR":
        table = gifti.GiftiLabelTable()
        for key, name in enumerate(["wall", f"{side}_visual", "motor"]):
            table.labels.append(gifti.GiftiLabel(key))
            table.labels[-1].label = name
        labels = np.arange(N_VERTICES, dtype=np.int32) % 3
        path = save_gifti(tmp_path / f"atlas.{side}.label.gii", [labels], side, ["label"], labeltable=table)
    assert atlas_labels(path).tolist() == [1, 2, 3]
    assert template_names(path) == {1: "L_visual", 2: "motor", 3: "R_visual"}


def test_maps_are_written_on_the_axis_of_the_input(run, tmp_path):
    path, values, axis = run
    keep = values[0] > -1
    space = space_from_arrays(load_space(path).subset(keep).to_arrays())
    (written,) = space.write_maps(tmp_path / "maps", values[:2, keep], fill=1, names=["a & b", "c"])
    for image in (nib.load(written), space.to_image(values[:2, keep], 1)):
        assert image.header.get_axis(1) == axis
        np.testing.assert_array_equal(image.get_fdata(), np.where(keep, values[:2], 1))
    assert template_names(written) == {1: "a & b", 2: "c"}
    assert "CIFTI - Dense Scalar" in workbench("-file-information", written)


@pytest.mark.slow
@pytest.mark.parametrize(("fwhm", "least"), [(6, 0.999), (12, 0.999), (30, 0.99)])
def test_smoothing_is_workbenchs(fine, fwhm, least, tmp_path):
    space, path, (left, right), axis = fine
    out = tmp_path / "smooth.dtseries.nii"
    workbench(
        "-cifti-smoothing",
        path,
        fwhm,
        fwhm,
        "COLUMN",
        out,
        "-fwhm",
        "-left-surface",
        left,
        "-right-surface",
        right,
    )
    series = space.read_run(path).series
    space.smoother(fwhm)(series, np.ones(space.size, bool))
    theirs = nib.load(out).get_fdata()
    for _, span, _ in axis.iter_structures():
        assert np.corrcoef(series[:, span].ravel(), theirs[:, span].ravel())[0, 1] > least
        assert series[:, span].std() == pytest.approx(theirs[:, span].std(), rel=0.06)


def test_smoothing_takes_nothing_from_unusable_columns_or_other_structures(fine):
    space, *_ = fine
    usable = noise(space.size) > -1
    levels = (space.axis.owners + 1.0) * usable
    series = levels[None].astype(np.float32)
    space.smoother(10)(series, usable)
    np.testing.assert_allclose(series[0], levels, rtol=1e-5)


def test_tfce_and_areas_are_workbenchs(fine, tmp_path):
    space, _, (left, _), _ = fine
    heights = noise(1, space.size)
    space.smoother(10)(heights, np.ones(space.size, bool))
    part = space.structures[0]
    whole = np.zeros(FINE, np.float32)
    whole[part.indices] = heights[0, part.span]
    workbench(
        "-metric-tfce",
        left,
        save_gifti(tmp_path / "z.func.gii", [whole], "L", ["none"]),
        tmp_path / "t.func.gii",
    )
    theirs = np.abs(nib.load(tmp_path / "t.func.gii").agg_data())[part.indices]
    np.testing.assert_allclose(space.enhancement(heights[0])[part.span], theirs, rtol=1e-3, atol=1e-6)
    workbench("-surface-vertex-areas", left, tmp_path / "areas.func.gii")
    area = nib.load(tmp_path / "areas.func.gii").agg_data()[part.indices[:50]].sum()
    assert space.measure_cluster(np.arange(50), 7) == {
        "structure": "CORTEX_LEFT",
        "vertex": part.indices[7],
        "area_mm2": pytest.approx(area, rel=1e-4),
    }


def test_a_cluster_stays_within_its_structure(fine):
    space, *_ = fine
    below = np.flatnonzero(space.axis.owners >= 2)
    assert np.bincount(space.cluster_labels(below)).tolist() == [120, 120]
    heights = np.isin(np.arange(space.size), below) * 3.0
    np.testing.assert_allclose(space.enhancement(heights)[below], (120 * 64) ** (2 / 3) * 3**3 / 3)


def test_distances_are_dijkstras():
    paths = Mesh(*mesh("L")).paths()
    starts, vertices, found = distances_within(paths.indptr, paths.indices, paths.data, 40.0, 0.0)
    ours = np.full((N_VERTICES, N_VERTICES), np.inf)
    ours[np.repeat(np.arange(N_VERTICES), np.diff(starts)), vertices] = found
    np.testing.assert_allclose(ours, csgraph.dijkstra(paths, limit=40), rtol=1e-5)


def test_a_pool_counts_a_column_once_and_its_neighbours_less(fine):
    space, *_ = fine
    point = (np.arange(space.size) == 500)[None].astype(np.float32)
    narrow, wide = (pool(point)[0] for pool in space.pools())
    assert narrow[500] == pytest.approx(1) == wide.max()
    assert 5 < narrow.sum() < wide.sum() / 2
    assert not wide[space.structures[1].span].any()


def test_meshes_are_found_in_turn(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    run, _ = (save_gifti(tmp_path / f"x_hemi-{side}.func.gii", noise(3, FINE)) for side in "LR")
    assert "nilearn" in load_space(run).surface_files[0]
    assert "--surfaces" in load_space(run, Anatomy(name="fsLR")).missing_geometry_reason
    local = save_meshes(
        tmp_path / "tpl-fsaverage", FINE, "tpl-fsaverage_hemi-{}_den-10k_midthickness.surf.gii"
    )
    assert load_space(run).surface_files == tuple(map(str, local))
    own = save_meshes(tmp_path / "sub-1/anat", FINE, "sub-1_hemi-{}_space-fsaverage5_midthickness.surf.gii")
    assert load_space(run, Anatomy(name="fsaverage5", folder=tmp_path)).surface_files == tuple(map(str, own))
    local[1].write_bytes(b"")
    assert "nilearn" in load_space(run).surface_files[0]


def test_wrong_meshes_are_refused(run, tmp_path):
    left, right = map(str, save_meshes(tmp_path))
    coarse = tuple(map(str, save_meshes(tmp_path / "coarse", 162)))
    cases = {(right, left): "left and then a right", (left,): "a mesh for each", coarse: "162 vertices"}
    for files, cause in (cases | {(str(run[0]), right): "not a valid"}).items():
        with pytest.raises(InputError, match=cause):
            load_space(run[0], Anatomy(files))


def test_views_show_each_side_from_outside(fine):
    space, *_ = fine
    (left, right, _), (left_medial, *_) = space.scene(None).panels(np.zeros(space.size), 0)
    for panel, side, front_is_right in ((left, -1, False), (right, 1, True), (left_medial, -1, True)):
        across, up = np.nonzero(panel.columns >= 0)
        x, y, z = space.positions[panel.columns[across, up]].T
        assert np.sign(x.mean()) == side
        assert (abs(x.mean()) > 30) == ("lateral" in panel.caption)
        assert (np.corrcoef(across, y)[0, 1] > 0) == front_is_right == (panel.ends == "PA")
        assert np.corrcoef(up, z)[0, 1] > 0.9
