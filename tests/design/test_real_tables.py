"""Public participants and sessions tables resolve to the right design, or to the right refusal."""

import re
import shutil

import pandas as pd
import pytest

from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError, Problems
from hcica_nipype.runs import Run
from hcica_nipype.study.covariates import ModelSpec, match_participants, study_design
from hcica_nipype.study.sources.bids import read_session_tables
from hcica_nipype.tables.ids import ID_COLUMNS
from hcica_nipype.tables.table import read_table


def resolve(folder, dataset, formula, drop_missing=False):
    path = folder / "tables" / f"{dataset}_participants.tsv"
    plain = pd.read_csv(path, sep="\t", index_col=0, keep_default_na=False, na_values="n/a")
    labels = sorted(name[4:] for name in plain.index if name != "sub-emptyroom")
    units = [Unit(label, ()) for label in labels]
    records = match_participants(read_table(path, ID_COLUMNS), units, labels, [])
    return study_design(ModelSpec(formula, drop_missing=drop_missing), units, [records], []), plain


@pytest.mark.parametrize(
    ("dataset", "formula", "shape"),
    [
        ("ds000114", "dominant_hand", (10, 1)),
        ("ds000117", "age + sex + first_ses", (16, 3)),
        ("ds000221", "gender + C(`age (5-year bins)`)", (316, 12)),
        ("ds000224", "gender + education_degree + education_years", (10, 5)),
        ("ds000228", "age * gender + C(`Scanlog: Coil`) + handedness", (155, 7)),
        ("ds000228", "`ToM Booklet-Matched` + FB_Group", (122, 3)),
        ("ds000247", "age + sex", (5, 2)),
        ("ds001734", "group * age + gender", (108, 4)),
        ("ds002790", "age + sex + NEO_N", (224, 3)),
        ("ds002799", "age + handedness", (26, 3)),
        ("mrs_fmrs", "sex + C(age)", (15, 4)),
    ],
)
def test_designs(shared_data, dataset, formula, shape):
    design, plain = resolve(shared_data, dataset, formula, drop_missing=True)
    assert design.matrix.shape == shape
    for name, values in design.covariates.items():
        assert values == list(plain.loc[[f"sub-{label}" for label in design.units], name])


def test_none_is_a_level(shared_data):
    design, _ = resolve(shared_data, "ds000228", "C(`Scanlog: Slice Gap`, ref=None)")
    assert design.levels == {"Scanlog: Slice Gap": ["None", "0.1", "0.2"]}


@pytest.mark.parametrize(
    ("dataset", "formula", "words"),
    [
        ("ds000221", "`age (5-year bins)`", "write C(`age (5-year bins)`)"),
        ("ds000228", "`Scanlog: Slice Gap`", "'None'"),
        ("ds000228", "C(AgeGroup) + Child_Adult", "Child_Adult[child] is collinear with AgeGroup[Adult]"),
        ("ds000248", "age", "age is missing for sub-01"),
        ("ds002790", "age", "--drop-missing"),
        ("ds005625", "age", "too few degrees of freedom"),
        ("mrs_fmrs", "age", "'35-40'"),
    ],
)
def test_refusals(shared_data, dataset, formula, words):
    with pytest.raises(InputError, match=re.escape(words)):
        resolve(shared_data, dataset, formula)


@pytest.mark.parametrize(
    ("name", "sessions", "column", "first"),
    [
        ("ds000031_sub-01", ["003", "004"], "afterscan:diastolic", "85"),
        ("ds000224_sub-MSC01", ["func01", "func02"], "acq_time", "1894-08-25T01:07:51"),
        ("ds000224_sub-MSC02", ["func01", "func02"], "acq_time", "1894-07-07T00:15:33"),
    ],
)
def test_sessions_tables(shared_data, tmp_path, name, sessions, column, first):
    (tmp_path / "sub-01").mkdir()
    shutil.copy(shared_data / "tables" / f"{name}_sessions.tsv", tmp_path / "sub-01" / "sub-01_sessions.tsv")
    runs = tuple(Run(tmp_path, entities={"ses": session}) for session in sessions)
    (one,) = read_session_tables(tmp_path, None, [Unit("01", runs[:1])], Problems())
    assert [cell.text for cell in one.cells(Unit("01", runs[:1]), column)] == [first]
    pooled = read_session_tables(tmp_path, None, [Unit("01", runs)], Problems())
    with pytest.raises(InputError, match="changes within sub-01"):
        study_design(ModelSpec(f"C(`{column}`)"), [Unit("01", runs)], pooled, [])
