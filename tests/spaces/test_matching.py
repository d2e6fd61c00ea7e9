"""Values stay with their parcel, hemisphere, volume and visit, however the input is laid out."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from surfaces import (
    N_VERTICES,
    PARCELS,
    brain_models,
    parcel_networks,
    people,
    save_cifti,
    save_gifti,
    series,
)

from hcica_nipype import HCICA
from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.results.recipe import Recipe
from hcica_nipype.runs import Run
from hcica_nipype.settings import Cleaning
from hcica_nipype.spaces.kinds import find_space, join_hemispheres, load_space, survey_runs
from hcica_nipype.spaces.space import Anatomy
from hcica_nipype.spaces.survey import notices_from_notes
from hcica_nipype.study.given_data import loaded_runs, reading_notes, space_of_runs
from hcica_nipype.study.sources.memory import read_given, units_to_transform

COUNT = len(PARCELS)
VOLUMES = 50
TIMES = np.arange(VOLUMES) * 0.735


def frames(count=6):
    return [pd.DataFrame(series(parcel_networks(), n, VOLUMES), columns=PARCELS) for n in range(count)]


def counting(frame, prefix, first=1):
    return frame.set_axis([f"{prefix}{first + n}" for n in range(frame.shape[1])], axis=1)


def saved(folder, tables, **options):
    paths = [folder / f"{n}.txt" for n in range(len(tables))]
    for path, table in zip(paths, tables, strict=True):
        table.to_csv(path, **{"index": False, **options})
    return paths


def read(runs, mask=None, **anatomy):
    """The space, its notices, and each subject's values, as the estimator reads them."""
    given = units_to_transform(runs, None, [])
    space, notices = space_of_runs(given, mask, Anatomy(**anatomy))
    notices += notices_from_notes(reading_notes(given, space))
    loaded = loaded_runs(given, space, Recipe(cleaning=Cleaning()), np.dtype("float32"))
    return space, notices, [own[0].series + own[0].baseline for _, own in loaded]


def save_atlas(path):
    labels = np.arange(1, COUNT + 1, dtype=np.int16).reshape(1, COUNT, 1).repeat(2, axis=0)
    nib.Nifti1Image(labels, np.eye(4)).to_filename(path)
    return str(path)


@pytest.mark.slow
@pytest.mark.parametrize("separator", ["\t", ",", " "])
@pytest.mark.parametrize("is_turned", [False, True])
def test_an_empty_row_keeps_its_place(separator, is_turned, tmp_path):
    tables = [frame.T if is_turned else frame for frame in frames()]
    for table, row in zip(tables, (0, -1, len(tables[0]) // 2, 7), strict=False):
        table.iloc[row] = np.nan
    values = read(saved(tmp_path, tables, sep=separator, header=not is_turned))[2]
    np.testing.assert_allclose(values, [table.T if is_turned else table for table in tables], rtol=1e-6)


def test_empty_lines_around_named_rows_are_no_parcels(tmp_path):
    paths = saved(tmp_path, [frame.T for frame in frames()], index=True)
    padding = "," * VOLUMES + "\n"
    paths[0].write_text(padding + paths[0].read_text() + 2 * padding)
    np.testing.assert_allclose(read(paths)[2], frames(), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prefix", "is_turned"),
    [("frame_", True), ("timepoint_", True), ("ts", True), ("ts", False), ("ROI_", False), ("V", False)],
)
def test_headers_that_count_are_read_the_right_way_round(prefix, is_turned, tmp_path):
    tables = [counting(frame.T if is_turned else frame, prefix) for frame in frames()]
    np.testing.assert_allclose(read(saved(tmp_path, tables))[2], frames(), rtol=1e-6)


@pytest.mark.parametrize("prefix", ["V", "ROI_"])
def test_names_that_count_do_not_tell_which_parcel_is_lacking(prefix, tmp_path):
    tables = frames()
    tables[3] = tables[3].drop(columns=PARCELS[5])
    with pytest.raises(InputError, match=r"3\.txt: has 119 parcels.*only number the columns"):
        read(saved(tmp_path, [counting(table, prefix) for table in tables]))


def test_one_table_without_names_needs_an_atlas(tmp_path):
    (path,) = saved(tmp_path, [frames(1)[0].T], header=False)
    with pytest.raises(InputError, match=r"0\.txt: has 120 rows of 50 values.*in one command"):
        load_space(path)
    assert load_space(path, Anatomy(atlas=save_atlas(tmp_path / "atlas.nii"))).size == COUNT


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame.set_axis(TIMES.round(2)).reset_index(names="Time (sec)"),
        lambda frame: frame.reset_index(names="X"),
        lambda frame: frame.assign(time=TIMES),
        lambda frame: frame.assign(scan=np.delete(np.arange(VOLUMES + 2), [5, 20])),
        lambda frame: frame.assign(time=TIMES).T.reset_index(names="parcel"),
    ],
)
def test_times_are_no_parcels(change, tmp_path):
    tables = list(map(change, frames()))
    for runs in (saved(tmp_path, tables), tables):
        np.testing.assert_allclose(read(runs)[2], frames(), rtol=1e-6)


def test_confounds_are_dropped_with_a_notice(tmp_path):
    tables = [frame.assign(global_signal=frame.mean(axis=1)) for frame in frames()]
    _, (notice,), values = read(saved(tmp_path, tables))
    assert "not used (global_signal)" in notice
    np.testing.assert_allclose(values, frames(), rtol=1e-6)


def test_the_column_of_an_atlas_table_that_names_the_parcels_is_used(tmp_path):
    names = {"index": range(1, COUNT + 1), "label": PARCELS[::-1], "network": ["a", "b"] * (COUNT // 2)}
    pd.DataFrame(names).to_csv(tmp_path / "atlas.tsv", sep="\t", index=False)
    space = read(saved(tmp_path, frames()), atlas=save_atlas(tmp_path / "atlas.nii"))[0]
    np.testing.assert_array_equal(space.positions[:, 1], np.arange(COUNT)[::-1])


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame.T.rename_axis("parcel"),
        lambda frame: frame.T,
        lambda frame: frame.reset_index(names="Unnamed: 0"),
    ],
)
def test_dataframes_are_read_as_files_are(change):
    np.testing.assert_allclose(read(list(map(change, frames())))[2], frames(), rtol=1e-6)


def test_dataframes_are_matched_by_name():
    tables = frames()
    tables[0] = tables[0].iloc[:, :9:-1]
    fitted = HCICA(3, n_starts=1, max_iterations=2).fit(tables, people(6))
    assert any("sub-00: lacks 10 parcels" in warning for warning in fitted.warnings_)
    assert fitted.mask_img_.iloc[:, 0].tolist() == [0] * 10 + [1] * (COUNT - 10)
    maps = fitted.transform([tables[1], tables[1].iloc[:, ::-1]]).maps
    np.testing.assert_array_equal(maps[0], maps[1])
    np.testing.assert_allclose(read(tables, fitted.mask_img_)[2], [one.iloc[:, 10:] for one in frames()])
    tables[3] = tables[3].rename(columns=str.upper)
    with pytest.raises(InputError, match=r"sub-4: .*only 0 of its"):
        read(tables)


def test_dataframes_without_names_or_of_voxels_are_arrays():
    space, notices, values = read([pd.DataFrame(frame.to_numpy()) for frame in frames()])
    assert (space, notices) == (None, [])
    np.testing.assert_allclose(values, frames(), rtol=1e-6)
    mask = nib.Nifti1Image(np.ones((COUNT, 1, 1), np.uint8), np.eye(4))
    first = frames(1)[0]
    np.testing.assert_array_equal(*read([first, first.iloc[:, ::-1]], mask)[2])
    with pytest.raises(InputError, match="sub-2: has other columns"):
        read([first, first.add_suffix("x")], mask)


@pytest.mark.parametrize("names", [("participant_id", "session"), (None, None)])
def test_a_column_of_runs_has_its_sessions_in_the_order_of_the_rows(names):
    index = pd.MultiIndex.from_product([["a", "b"], ["pre", "post"]], names=names)
    runs = pd.Series(frames(4), index)
    table = pd.DataFrame({"participant_id": [f"{subject}_ses-{session}" for subject, session in index]})
    assert read_given(runs, table, None, None, None)[2] == []
    with pytest.raises(InputError, match=r"'post'\)\] is paired with sub-a_ses-pre"):
        read_given(runs.sort_index(), table, None, None, None)


def hemispheres(folder, names):
    values = np.random.default_rng(0).standard_normal((2, 4, N_VERTICES), dtype=np.float32)
    return [
        save_gifti(folder / f"{name}.func.gii", half) for name, half in zip(names, values, strict=True)
    ], values


@pytest.mark.parametrize("names", [("lh/s1", "rh/s1"), ("s1L", "s1R"), ("s1_hemiL", "s1_hemiR")])
def test_a_side_may_be_a_folder_or_end_a_word(names, tmp_path):
    paths, values = hemispheres(tmp_path, names)
    assert join_hemispheres(paths[::-1]) == paths[:1]
    space = find_space([Unit("1", (Run(paths[1]),))])[0]
    np.testing.assert_array_equal(space.read_run(paths[1]).series, np.hstack(values))


def test_several_runs_of_unknown_side_are_refused(tmp_path):
    paths = hemispheres(tmp_path, ("links", "rechts"))[0]
    with pytest.raises(InputError, match=r"rechts\.func\.gii: do not say which hemisphere"):
        join_hemispheres(paths)
    problems = Problems()
    survey_runs([Unit("1", tuple(map(Run, paths)))], problems)
    with pytest.raises(InputError, match="do not say which hemisphere"):
        problems.raise_any()


def test_a_loaded_image_loses_the_volumes_that_its_file_does(tmp_path):
    axis = brain_models()
    values = np.random.default_rng(0).standard_normal((10, len(axis)), dtype=np.float32)
    path = save_cifti(tmp_path / "sub-1_task-rest_desc-denoised_bold.dtseries.nii", values, axis)
    (tmp_path / "sub-1_task-rest_outliers.tsv").write_text("framewise_displacement\n" + "0\n0\n0\n0\n1\n" * 2)
    runs = units_to_transform([[path, nib.load(path)]], None, [])
    ((_, loaded),) = loaded_runs(runs, load_space(path), Recipe(cleaning=Cleaning()), np.dtype("float32"))
    assert [(run.record.dropped, run.record.n_interpolated) for run in loaded] == [([4, 9], 2)] * 2


@pytest.mark.slow
def test_networks_that_cover_the_mask_are_refused_with_a_remedy_that_works(tmp_path):
    paths = saved(tmp_path, frames())
    labels = pd.DataFrame({"parcel": PARCELS, "network": np.minimum(np.arange(COUNT) // 15 + 1, 4)})
    model = HCICA(networks=tmp_path / "networks.csv", max_iterations=2)
    labels.to_csv(model.networks, index=False)
    with pytest.raises(InputError, match=r"cover all of the mask.*will not test to 0"):
        model.fit(paths)
    labels.replace({"network": {4: 0}}).to_csv(model.networks, index=False)
    assert model.fit(paths).n_components_ == 3
