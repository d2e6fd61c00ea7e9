import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from nilearn.signal import create_cosine_drift
from numpy.testing import assert_allclose, assert_array_equal

from hcica_nipype.errors import InputError
from hcica_nipype.preprocess.confounds import load_confounds
from hcica_nipype.preprocess.denoising import DEFAULT_STRATEGY, Denoising
from hcica_nipype.runs import Run

T = 100
MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
NAMES = [*MOTION, "white_matter", "csf", "global_signal", "framewise_displacement"]
OLD_NAMES = "X Y Z RotX RotY RotZ WhiteMatter CSF GlobalSignal FramewiseDisplacement"
OLD = dict(zip(NAMES, OLD_NAMES.split(), strict=True))


@pytest.fixture
def table():
    table = pd.DataFrame(np.random.default_rng(0).uniform(0, 0.6, (T, len(NAMES))), columns=NAMES)
    table.loc[0, "framewise_displacement"] = np.nan
    return table


@pytest.fixture
def write(tmp_path):
    def write(table, **options):
        table.to_csv(tmp_path / "confounds.tsv", **{"sep": "\t", "index": False, "na_rep": "n/a", **options})
        return Run(tmp_path / "bold.nii", tmp_path / "confounds.tsv", repetition_time=2.0)

    return write


def load(run, strategy=DEFAULT_STRATEGY, n_volumes=T):
    return load_confounds(run, Denoising.parse(strategy), n_volumes)


@pytest.mark.parametrize(
    ("text", "canonical"),
    [
        (" None", "none"),
        ("wm_csf, Motion", "motion+wmcsf"),
        ("global+compcor+motion6", "motion6+acompcor+gsr"),
        ("motion6+motion+motion", "motion"),
        ("scrub=0.50", "scrub"),
        ("scrub=.3mm+gsr", "gsr+scrub=0.3"),
    ],
)
def test_strategies_have_one_spelling(text, canonical):
    strategy = Denoising.parse(text)
    assert str(strategy) == canonical
    assert Denoising.parse(canonical) == strategy
    assert strategy.active == (canonical != "none")


@pytest.mark.parametrize(
    "text",
    ["", "none+gsr", "gsr=2", "scrub=0", "scrub=nan", "scrub=0,3", "scrub=1,5", "scrub+scrub=1"],
)
def test_bad_strategies(text):
    with pytest.raises(InputError, match="--denoise"):
        Denoising.parse(text)


def test_the_description_says_what_ran():
    text = Denoising.parse("motion6+scrub=0.3").describe()
    assert all(words in text for words in ("six head-motion", "128 s", "non-steady", "0.3 mm"))
    assert "CSF" not in text


def test_the_default_regressors(table, write):
    nuisance = load(write(table))
    motion = table[MOTION]
    change = motion.diff().fillna(0)
    expected = pd.concat(
        [
            table[[*MOTION, "white_matter", "csf"]],
            change.add_suffix("_derivative1"),
            (motion**2).add_suffix("_power2"),
            (change**2).add_suffix("_derivative1_power2"),
            pd.DataFrame(create_cosine_drift(1 / 128, 2.0 * np.arange(T))[:, :-1]).add_prefix("cosine0"),
        ],
        axis=1,
    )
    assert sorted(nuisance.names) == sorted(expected)
    assert_allclose(nuisance.regressors, expected[nuisance.names], atol=1e-12)
    assert nuisance.keep.all()


@pytest.mark.parametrize("seconds", [0.8, 3.0])
def test_the_drift_terms_follow_the_repetition_time(table, write, seconds):
    nuisance = load(replace(write(table), repetition_time=seconds), "gsr")
    expected = create_cosine_drift(1 / 128, seconds * np.arange(T))[:, :-1]
    assert_allclose(nuisance.regressors[:, 1:], expected, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ","},
        {"sep": ";", "decimal": ",", "na_rep": ""},
        {"sep": " "},
        {"encoding": "utf-16"},
        {"encoding": "utf-8-sig", "lineterminator": "\r\n"},
        {"header": list(OLD.values())},
        {"index": True},
    ],
)
def test_other_spellings_of_a_table(table, write, options):
    expected, nuisance = (load(write(table, **own), "motion+wmcsf+gsr+scrub") for own in ({}, options))
    assert_array_equal(nuisance.regressors, expected.regressors)
    assert_array_equal(nuisance.keep, expected.keep)


@pytest.mark.parametrize("name", ["non_steady_state_outlier00", "NonSteadyStateOutlier00"])
def test_volumes_dropped(table, write, name):
    table[name] = np.eye(T)[0]
    table["motion_outlier00"] = np.eye(T)[5]
    run = write(table)
    assert np.flatnonzero(~load(run).keep).tolist() == [0]
    assert_array_equal(load(run, "scrub=0.3").keep, table.framewise_displacement <= 0.3)


def test_scrubbing_keeps_a_volume_at_the_threshold(table, write):
    table["framewise_displacement"] = 0.1
    table.loc[[10, 20], "framewise_displacement"] = [0.5, 0.501]
    assert np.flatnonzero(~load(write(table), "scrub=0.5").keep).tolist() == [20]


def test_no_denoising(table, write):
    run = write(table.assign(non_steady_state_outlier00=np.eye(T)[0]))
    nuisance = load(run, "none")
    assert nuisance.regressors.shape == (T, 0)
    assert nuisance.keep.all()
    assert_allclose(nuisance.displacement, table.framewise_displacement.fillna(0))
    assert load(replace(run, confounds=None), "none").displacement is None
    mismatched = load(run, "none", T + 1)
    assert mismatched.displacement is None
    assert "100 rows" in mismatched.notices[0]


def test_compcor_masks_are_told_apart(table, write):
    masks = {f"a_comp_cor_{k:02d}": "CSF" if k < 98 else "combined" for k in range(106)}
    run = write(table.join(pd.DataFrame(0.5, table.index, sorted(masks))))
    with pytest.raises(InputError, match=r"only confounds\.json can tell"):
        load(run, "acompcor")
    run.confounds.with_suffix(".json").write_text(json.dumps({k: {"Mask": v} for k, v in masks.items()}))
    assert load(run, "acompcor").names[:7] == [*list(masks)[98:104], "cosine00"]


@pytest.mark.parametrize("cell", ["n/a", "", "high", "inf"])
def test_a_cell_that_is_no_number(table, write, cell):
    table = table.astype(object)
    table.loc[7, "csf"] = cell
    with pytest.raises(InputError, match=f"column csf has '{cell}' for volume 8"):
        load(write(table))
    assert np.isfinite(load(write(table), "motion").regressors).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table[1:], "99 rows of values, but bold.nii has 100"),
        (lambda table: table.drop(columns=["csf", "rot_y"]), "no column rot_y, csf"),
        (lambda table: table.assign(CSF=1), "more than one column for csf"),
    ],
)
def test_bad_tables(table, write, change, message):
    with pytest.raises(InputError, match=message):
        load(write(change(table)))


def test_what_else_is_refused(table, write):
    run = write(table)
    with pytest.raises(InputError, match="no confounds table"):
        load(replace(run, confounds=None))
    with pytest.raises(InputError, match="repetition time is unknown"):
        load(replace(run, repetition_time=None))
    with pytest.raises(InputError, match="no a_comp_cor column"):
        load(run, "acompcor")
    run.confounds.write_text(run.confounds.read_text()[:-60])
    with pytest.raises(InputError, match="row of volume 100"):
        load(run)
    with pytest.raises(InputError, match="Name the columns in the first row"):
        load(write(table, header=False))


def test_real_tables(shared_data):
    paths = sorted(shared_data.glob("fmriprep/**/*confounds*.tsv"))
    assert len(paths) > 10
    for path in paths:
        table = pd.read_csv(path, sep="\t").rename(columns={old: new for new, old in OLD.items()})
        nuisance = load(Run(path, path), "motion+wmcsf+acompcor+gsr+scrub", len(table))
        found = pd.DataFrame(nuisance.regressors, columns=nuisance.names)
        shared = found.columns.intersection(table.columns)
        assert_allclose(found[shared], table[shared].fillna(0))
        n_compcor = 3 if "sub-20691" in path.name else 6
        assert len(nuisance.names) == 27 + n_compcor + table.filter(regex="[cC]osine").shape[1]
        assert len(nuisance.notices) == (n_compcor < 6)
        unsteady = table.filter(regex="[sS]teady").any(axis=1)
        assert_array_equal(~nuisance.keep, unsteady | (table.framewise_displacement > 0.5))
        if (sidecar := path.with_suffix(".json")).exists():
            described = json.loads(sidecar.read_text())
            assert {described[name]["Mask"] for name in found.filter(like="comp_cor")} == {"combined"}
