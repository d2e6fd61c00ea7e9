"""Tables of parcels as people save them, and their atlases."""

import gzip
from unittest.mock import Mock

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from surfaces import PARCELS, parcel_networks, series

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError
from hcica_nipype.runs import Run
from hcica_nipype.spaces.formats import parcel_tables
from hcica_nipype.spaces.kinds import find_space, load_space
from hcica_nipype.spaces.space import Anatomy

COUNT = len(PARCELS)
FORMS = {
    "plain.tsv": lambda path, frame: frame.to_csv(path, sep="\t", index=False),
    "indexed.csv": lambda path, frame: frame.to_csv(path),
    "german.csv": lambda path, frame: frame.to_csv(
        path, sep=";", decimal=",", index=False, encoding="utf-16"
    ),
    "turned.csv": lambda path, frame: frame.T.to_csv(path),
    "turned_bare.tsv": lambda path, frame: frame.T.to_csv(path, sep="\t", header=False),
    "counted.csv": lambda path, frame: pd.DataFrame(frame.to_numpy()).to_csv(path),
    "timed.csv": lambda path, frame: frame.set_axis(frame.index * 0.72).to_csv(path, index_label="time"),
    "r.txt": lambda path, frame: frame.to_csv(path, sep=" ", index_label=False),
    "spaces.1D": lambda path, frame: np.savetxt(path, frame, header="made by a program"),
    "abide.1D": lambda path, frame: frame.set_axis([f"#{2 * n + 1}" for n in range(COUNT)], axis=1).to_csv(
        path, sep="\t", index=False
    ),
    "zipped.csv.gz": lambda path, frame: np.savetxt(path, frame.T, delimiter=","),
    "array.npy": lambda path, frame: np.save(path, frame.to_numpy(float)),
    "turned.npy": lambda path, frame: np.save(path, frame.to_numpy().T),
}


def frames(n_volumes=40, count=6):
    return [pd.DataFrame(series(parcel_networks(), n, n_volumes), columns=PARCELS) for n in range(count)]


def written(folder, form, tables):
    paths = [folder / f"{number}_{form}" for number in range(len(tables))]
    for path, table in zip(paths, tables, strict=True):
        FORMS[form](path, table)
    return paths


def space_of(paths, atlas=None):
    subjects = [Unit(str(n), (Run(path),)) for n, path in enumerate(paths)]
    return find_space(subjects, None, Anatomy(atlas=atlas and str(atlas)))[0]


def read(space, path):
    run = space.read_run(path)
    return run.series + run.baseline


def save_atlas(path, labels):
    """Each label has two voxels, at an x of 1 mm and 3 mm, and a y that is its place in the list."""
    volume = np.zeros((2, len(labels), 1), np.int16)
    volume[:, :, 0] = labels
    nib.Nifti1Image(volume, nib.affines.from_matvec(np.diag([2.0, 1, 1]), [1, 0, 0])).to_filename(path)
    return path


@pytest.mark.slow
@pytest.mark.parametrize("n_volumes", [40, COUNT, 150])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_series(form, n_volumes, tmp_path):
    tables = frames(n_volumes, 4)
    paths = written(tmp_path, form, tables)
    np.testing.assert_allclose(read(space_of(paths), paths[2]), tables[2], rtol=1e-6)


def test_names_decide_over_order_and_a_lacking_parcel_is_named(tmp_path):
    tables = frames(COUNT)
    expected = tables[1].assign(area_a3=np.nan)
    tables[1] = tables[1].iloc[:, ::-1].drop(columns="area_a3")
    paths = written(tmp_path, "plain.tsv", tables)
    space = space_of(paths)
    np.testing.assert_allclose(read(space, paths[1]), expected, rtol=1e-6)
    assert "lacks 1 parcel (area_a3)" in space.reading_notes(paths[1])[1]


@pytest.mark.parametrize(
    ("form", "change", "cause"),
    [
        ("array.npy", lambda frame: frame.iloc[:, 1:], "Unless both name their parcels"),
        ("counted.csv", lambda frame: frame.iloc[:, 1:], "Unless both name their parcels"),
        ("array.npy", lambda frame: pd.concat([frame] * 3).iloc[:, 1:], "or is transposed"),
        ("plain.tsv", lambda frame: frame.add_suffix("x"), "made with the same atlas"),
        (
            "plain.tsv",
            lambda frame: frame.rename(columns={"area_a1": "area_a2"}),
            "two parcels named area_a2",
        ),
        (
            "plain.tsv",
            lambda frame: frame.astype(object).mask(frame == frame.iloc[5, 5], "oops"),
            "line 7: 'oops'",
        ),
    ],
)
def test_what_cannot_be_matched_is_refused_by_name(form, change, cause, tmp_path):
    tables = frames()
    tables[1] = change(tables[1])
    paths = written(tmp_path, form, tables)
    with pytest.raises(InputError, match=f"1_{form}.*{cause}"):
        space_of(paths).read_run(paths[1])


def test_square_tables_without_networks_are_ambiguous(tmp_path):
    tables = [pd.DataFrame(np.random.default_rng(n).standard_normal((60, 60))) for n in range(4)]
    with pytest.raises(InputError, match="nothing tells which are the parcels"):
        space_of(written(tmp_path, "array.npy", tables))


def test_claims_of_size_and_pickles_are_refused(tmp_path):
    with open(tmp_path / "huge.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    np.save(tmp_path / "pickle.npy", np.array([[{}]], object), allow_pickle=True)
    (tmp_path / "bomb.csv.gz").write_bytes(gzip.compress(b"0," * 2**20, 1) * 60)
    for name, cause in (
        ("huge.npy", "over the limit"),
        ("pickle.npy", "holds object"),
        ("bomb.csv.gz", "over the limit"),
    ):
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            load_space(tmp_path / name)


def test_parcels_find_their_labels_by_order_number_or_name(tmp_path):
    labels = 2 * np.arange(COUNT)[::-1] + 1
    atlas = save_atlas(tmp_path / "atlas.nii.gz", labels)
    rising = [[2, y, 0] for y in range(COUNT)][::-1]
    for form in ("array.npy", "abide.1D", "counted.csv"):
        np.testing.assert_array_equal(space_of(written(tmp_path, form, frames()), atlas).positions, rising)
    pd.DataFrame({"index": labels, "label": PARCELS}).to_csv(tmp_path / "atlas.tsv", sep="\t", index=False)
    np.testing.assert_array_equal(
        space_of(written(tmp_path, "plain.tsv", frames()), atlas).positions, rising[::-1]
    )
    with pytest.raises(InputError, match=r"small\.nii: its 100 labels do not match"):
        space_of(written(tmp_path, "array.npy", frames()), save_atlas(tmp_path / "small.nii", labels[:100]))


def test_an_atlas_brings_voxels_to_parcels_and_parcels_to_pictures(tmp_path):
    atlas = save_atlas(tmp_path / "atlas.nii.gz", np.arange(COUNT) + 1)
    keep = np.arange(COUNT) > 0
    space = space_of(written(tmp_path, "array.npy", frames()), atlas).subset(keep)
    coarse = save_atlas(tmp_path / "coarse.nii.gz", np.arange(COUNT) // 15)
    np.testing.assert_array_equal(space.read_labels(coarse), (np.arange(COUNT) // 15)[keep])
    np.testing.assert_array_equal(space.read_maps(coarse)[0], (np.arange(COUNT) // 15)[keep])
    ((panel,),) = space.scene(None).panels(np.zeros(space.size), 5)
    np.testing.assert_array_equal(panel.columns, [np.arange(COUNT) - 1] * 2)


@pytest.mark.parametrize("form", ["array.npy", "plain.tsv", "counted.csv"])
def test_maps_come_back_with_all_their_digits(form, tmp_path):
    space = space_of(written(tmp_path, form, frames())).subset(np.arange(COUNT) % 7 > 0)
    maps = np.random.default_rng(0).standard_normal((2, space.size), dtype=np.float32) ** 9
    (path,) = space.write_maps(tmp_path / "maps", maps, fill=1, names=["first", "second"])
    np.testing.assert_array_equal(load_space(*space.save(tmp_path / "mask")).read_maps(path), maps)
    table = pd.read_csv(path, sep="\t", dtype={"parcel": str})
    assert table.iloc[0].tolist() == [space.axis.names[0], 1, 1]


def test_a_spreadsheet_error_in_the_first_cell_is_no_comment(tmp_path):
    rows = [",".join(map(str, row)) for row in np.random.default_rng(0).standard_normal((12, 4))]
    path = tmp_path / "series.csv"
    path.write_text("\n".join(["########", "a,b,c,d", *rows[:5], "#DIV/0!,0.1,0.2,0.3", *rows[5:]]))
    with pytest.raises(InputError, match="line 8: '#DIV/0!' is not a number"):
        load_space(path)


def test_a_run_is_parsed_once_when_it_is_read(tmp_path, monkeypatch):
    values = np.random.default_rng(0).normal(size=(30, 12))
    path = tmp_path / "run.tsv"
    np.savetxt(path, values, delimiter="\t", header="\t".join(f"ROI_{n}" for n in range(12)), comments="")
    space = load_space(path)
    parse = Mock(wraps=parcel_tables._read)
    monkeypatch.setattr(parcel_tables, "_read", parse)
    run = space.read_run(path)
    np.testing.assert_allclose(run.series + run.baseline, values, atol=1e-6)
    assert parse.call_count == 1
