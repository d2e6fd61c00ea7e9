"""Files that are not what they seem: each is read as what it is, or is refused."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from folders import NETWORKS, SHAPE, save, write_table
from nibabel import cifti2
from small_studies import load_study, noticed, problems
from surfaces import (
    N_VERTICES,
    PARCELS,
    brain_models,
    networks,
    parcel_networks,
    people,
    positions,
    save_cifti,
    save_gifti,
    series,
    study_table,
)

from hcica_nipype import HCICA, Cleaning, Fitting, InputError, Questions, Selection
from hcica_nipype.results.sample import Sample
from hcica_nipype.spaces.formats.opening import open_reader
from hcica_nipype.spaces.kinds import names_notices, template_names
from hcica_nipype.study.given_networks import read_networks
from hcica_nipype.study.plan import make_plan

VALUES = np.random.default_rng(0).standard_normal((20, N_VERTICES), dtype=np.float32)
SHUFFLED = np.random.default_rng(0).permutation(N_VERTICES).astype(np.int32)


@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.parametrize(
    ("arrays", "index"),
    [
        ([VALUES], None),
        ([VALUES.T.copy()], None),
        (list(VALUES), np.sort(SHUFFLED)),
        (list(VALUES[:, SHUFFLED]), SHUFFLED),
        ([VALUES[:, SHUFFLED].copy()], SHUFFLED),
    ],
)
def test_every_layout_of_gifti_gives_the_same_series(tmp_path, arrays, index, in_memory):
    first = [] if index is None else [index]
    intents = ["node index"] * len(first) + ["none"] * len(arrays)
    path = save_gifti(tmp_path / "s1.shape.gii", [*first, *arrays], intents=intents)
    np.testing.assert_array_equal(open_reader(nib.load(path) if in_memory else path).values(), VALUES)


def test_a_long_run_on_a_coarse_mesh_is_not_turned(tmp_path):
    assert (
        open_reader(save_gifti(tmp_path / "s.gii", [np.zeros((N_VERTICES, 700), np.float32)])).n_volumes
        == 700
    )


@pytest.mark.parametrize(
    ("arrays", "intents", "words"),
    [
        ([VALUES[:, :600].copy()], None, "may be vertices × volumes or volumes × vertices"),
        ([SHUFFLED[:600], *VALUES[:2, :600]], ["node index", "none", "none"], "only some vertices"),
    ],
)
def test_gifti_that_cannot_be_told_is_refused(tmp_path, arrays, intents, words):
    with pytest.raises(InputError, match=words):
        open_reader(save_gifti(tmp_path / "s.gii", arrays, intents=intents))


def frames():
    return [pd.DataFrame(series(parcel_networks(), 2 * n, 150), columns=PARCELS) for n in range(8)]


def saved(folder, tables, **options):
    for number, table in enumerate(tables):
        table.to_csv(folder / f"s{number}.tsv", sep="\t", **{"index": False} | options)
    return study_table(folder, [f"s{number}.tsv" for number in range(len(tables))])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"index": True, "index_label": "Node"}, {}, {"header": False}])
@pytest.mark.parametrize("measure", [pd.DataFrame.corr, pd.DataFrame.cov])
def test_connectivity_matrices_are_no_series(tmp_path, measure, options):
    matrices = list(map(measure, frames()))
    assert "s0.tsv: is symmetric" in problems(saved(tmp_path, matrices, **options), "group")[0]
    for runs in (matrices, [matrix.to_numpy() for matrix in matrices]):
        with pytest.raises(InputError, match="not a time series"):
            HCICA(3).fit(runs, people(8))


def test_headers_of_two_versions_of_an_atlas_are_noticed_with_their_covariate(tmp_path):
    later = [*PARCELS[:14], "renamed", *PARCELS[14:19], *PARCELS[20:]]
    tables = [table.set_axis(later, axis=1) if n % 2 else table for n, table in enumerate(frames())]
    study = load_study(saved(tmp_path, tables), "group")
    assert noticed(study, "as many parcels as most runs, but 5 parcels")
    assert noticed(study, "The protocol differs with group")


def test_the_background_is_no_parcel(tmp_path):
    tables = [table.assign(Background=table.mean(axis=1))[["Background", *PARCELS]] for table in frames()]
    study = load_study(saved(tmp_path, tables), "group")
    assert list(study.space_estimate.space.axis.names) == PARCELS
    assert noticed(study, "not used (Background)")


MAPS = np.moveaxis(NETWORKS, 0, -1).astype(np.float32)
LABELS = ((NETWORKS > 0.3) * np.arange(1, 4)[:, None, None, None]).max(axis=0).astype(np.int16)


@pytest.mark.parametrize(
    ("image", "text", "names"),
    [
        (LABELS, "index\tname\n0\tBackground\n1\ta\n2\tb\n", None),
        (LABELS, "0 Unknown\n1 a\n2 b\n", None),
        (LABELS, "Background\na\nb\n", None),
        (LABELS, "name\na\nb\n", None),
        (LABELS, "name\nBackground\na\nb\nc\n", "abc"),
        (LABELS, "index\tname\n0\tBackground\n1\ta\n2\tb\n3\tc\n", "abc"),
        (MAPS, "0 a\n1 b\n2 c\n", "abc"),
        (MAPS, "a, 1,2\nb, 3", "aab"),
        (MAPS, "b 2\na 1 3\n", "aba"),
        (MAPS, "a: 1-2\nb: 3\n", "aab"),
        (MAPS, "a, 1,2\nb, 2,3", None),
    ],
)
def test_a_list_names_every_network_or_none(tmp_path, image, text, names):
    path = save(tmp_path / "given.nii", image)
    (tmp_path / "given.txt").write_text(text)
    assert template_names(path) == dict(enumerate(names or "", 1))
    assert bool(names_notices(path)) == (names is None)


def plan_with(source, given, **options):
    return make_plan(
        source,
        given.parent / "out",
        "group",
        Selection(),
        Cleaning(),
        Fitting(networks=given, **options),
        Questions(),
    )


def test_a_given_network_beyond_the_field_of_view_is_named(tmp_path):
    maps = np.random.default_rng(0).normal(0, 0.02, (*SHAPE[:2], 20, 4)).astype(np.float32)
    maps[:, :, : SHAPE[2], :3] += MAPS
    maps[:, :, -SHAPE[2] :, 3] += MAPS[..., 1]
    table = write_table(tmp_path)
    assert noticed(plan_with(table, save(tmp_path / "four.nii", maps)).study, "holds only 0% of network 4. ")
    assert not noticed(plan_with(table, save(tmp_path / "three.nii", maps[..., :3])).study, "holds only")


@pytest.mark.parametrize("further", ["Medial_Wall", "Thalamus", "unnamed wall"])
def test_labels_where_the_runs_have_no_data_are_no_networks(tmp_path, further):
    axis = brain_models(subcortex=False)
    runs = [
        save_cifti(tmp_path / f"s{n}.dtseries.nii", series(networks(positions(axis)), n), axis)
        for n in range(6)
    ]
    whole = cifti2.BrainModelAxis.from_mask(np.ones(N_VERTICES), "cortex_left")
    whole += cifti2.BrainModelAxis.from_mask(np.ones(N_VERTICES), "cortex_right")
    whole += brain_models()[len(axis) :]
    maps = networks(positions(whole))[0]
    present = set(zip(axis.name, axis.vertex, strict=True))
    in_runs = np.array([pair in present for pair in zip(whole.name, whole.vertex, strict=True)])
    labels = np.where(in_runs & (maps.max(axis=0) > 0.3), maps.argmax(axis=0) + 2, 0)
    labels[~in_runs & (whole.volume_mask == (further == "Thalamus"))] = 1
    table = {
        key: (name, (0, 0, 0, 1)) for key, name in enumerate(["???", further, "motor", "visual", "frontal"])
    }
    given = save_cifti(
        tmp_path / "atlas.dlabel.nii",
        labels[None].astype(np.float32),
        whole,
        cifti2.LabelAxis(["atlas"], [table]),
    )

    plan = plan_with(study_table(tmp_path, runs), given)
    assert plan.fitting.n_components == 3
    assert noticed(plan.study, f"outside the mask: {further}.")
    space = plan.study.space_estimate.space
    read, names = read_networks(given, Sample((), space, space.mask, {}, np.empty(0), False, ()), 3)
    assert names == ["motor", "visual", "frontal"]
    np.testing.assert_array_equal(read > 0, labels[in_runs] == np.c_[2:5])


@pytest.mark.parametrize(
    ("labels", "text", "names"),
    [
        ((1, 2, 4), "a\nb\nc\nd\n", ""),  # a may be a header
        ((1, 2, 3), "a\nb\nc\nd\n", ""),
        ((1, 2, 3), ",name\n0,a\n1,b\n2,c\n3,d\n", ""),
        ((1, 2, 4), "a\nb\nc\n", "abc"),
        ((1, 2, 4), "Networks\na\nb\nc\n", "abc"),
        ((1, 2, 4), "name\na\nb\nc\nd\n", "abd"),
        ((1, 2, 4), "Background\na\nb\nc\nd\n", "abd"),
        ((1, 2, 5), "a\nb\nc\nd\ne\n", "abe"),
    ],
)
def test_a_label_that_the_image_lacks_shifts_no_names(tmp_path, labels, text, names):
    path = save(tmp_path / "given.nii", np.array([0, *labels], np.int16)[LABELS])
    (tmp_path / "given.csv").write_text(text)
    assert template_names(path) == dict(zip(labels, names, strict=False))
    assert bool(names_notices(path)) == (not names)
