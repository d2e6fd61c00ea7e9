"""The command and the estimator make the same design of a table, and say the same of it."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import surfaces
from commands import provenance, run
from hypothesis import given, settings
from hypothesis import strategies as st
from small_studies import load_study
from xcpd import write_xcpd

from hcica_nipype import HCICA, HCICAWarning, InputError, Selection
from hcica_nipype.messages import in_python
from hcica_nipype.study.sources.memory import design_of_labels, read_given
from hcica_nipype.workflows import init_study_wf

N = 12
NUMBERS = list(range(1, N + 1))
AGES = [23, 41, 35, 29, 52, 47, 31, 26, 44, 38, 57, 33]
PLAIN = pd.DataFrame(
    {"participant_id": [f"sub-{n:02}" for n in NUMBERS], "group": list("aab" * 4), "age": AGES}
)
LONG = PLAIN.merge(pd.DataFrame({"session": ["M6", "M12"]}), how="cross").assign(
    dose=np.arange(24) ** 2 % 7 + 0.5
)


def changed(table, column, **cells):
    values = list(table[column])
    for row, value in cells.items():
        values[int(row[3:])] = value
    return table.assign(**{column: pd.Series(values, dtype=object)})


AWKWARD = {
    "ids from 1, called subject": (
        PLAIN.rename(columns={"participant_id": "subject"}).assign(subject=NUMBERS),
        "age",
    ),
    "rows in another order": (PLAIN[::-1].reset_index(drop=True), "group * age"),
    "n/a": (changed(PLAIN, "group", row2="n/a", row5="n/a"), "group"),
    "question marks": (changed(PLAIN, "group", row2="?", row5="?"), "group"),
    "dashes": (changed(PLAIN, "group", row2="-", row5="-"), "group"),
    "signs": (PLAIN.assign(group=list("+-" * 6)), "group"),
    "a level called None": (PLAIN.assign(group=["None", "mild"] * 6), "group"),
    "a missing number": (changed(PLAIN, "age", row3=None), "age"),
    "a word among numbers": (changed(PLAIN, "age", row3="about 30"), "age"),
    "numbers as text": (PLAIN.assign(age=[f"{age},5" for age in AGES]), "age"),
    "a code for missing": (changed(PLAIN, "age", row3=999), "age"),
    "two spellings": (changed(PLAIN, "group", row3="A"), "group"),
    "synonyms": (PLAIN.assign(sex=["M", "Male", "F"] * 4), "sex"),
    "numbered groups": (PLAIN.assign(site=[1, 2, 3] * 4), "site"),
    "booleans": (PLAIN.assign(ill=[True, False] * 6), "ill"),
    "families": (PLAIN.assign(family_id=np.repeat(list("uvwxyz"), 2)), "age"),
    "a misspelt column": (PLAIN, "gruop"),
    "visits": (LONG, "group * session"),
    "visits by another name": (LONG.rename(columns={"session": "Session_ID"}), "within(dose)"),
    "pooled visits": (LONG, "group"),
    "a slip in one visit": (changed(LONG, "group", row0="b"), "group"),
    "rows without sessions": (
        LONG.rename(columns={"session": "state"}).assign(state=["off", "on"] * N),
        "state",
    ),
    "two people under one id": (LONG.drop(columns="session").assign(sex=list("MF" * N)), "group"),
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for number in range(2 * N):
        values = np.random.default_rng(number).standard_normal((8, 4))
        pd.DataFrame(values, columns=list("wxyz")).add_suffix("_area").to_csv(
            folder / f"{number:02}.csv", index=False
        )
    return sorted(folder.iterdir())


def alike(messages, path=None):
    """The messages in Python's words. A file counts its lines from the header, and a DataFrame its rows from 0."""
    if path:
        messages = [re.sub(r"(?<=line )\d+", lambda line: str(int(line[0]) - 2), text) for text in messages]
        messages = [text.replace(str(path), "covariates").replace(", bold.", ".") for text in messages]
    return sorted(in_python(text, estimator=True) for text in messages)


def outcome(units, design, notices, path=None):
    """All that was made of a study, in an order of its own."""
    rows = {
        unit.label: (sorted(one.bold for one in unit.runs), list(row.round(9)))
        for unit, row in zip(units, design.matrix, strict=True)
    }
    blocks = {frozenset(np.array(design.units)[design.blocks == block]) for block in design.blocks}
    return rows, design.columns, blocks, alike({*notices, *design.notices}, path)


def of_command(table, formula, folder, **options):
    table.to_csv(path := folder / "study.tsv", sep="\t", index=False)
    try:
        study = load_study(path, formula, **options)
    except InputError as error:
        return alike(error.problems, path)
    return outcome(study.subjects, study.design, study.notices, path)


def of_estimator(subjects, table, formula):
    try:
        return outcome(*read_given(subjects, table, None, formula, None))
    except InputError as error:
        return alike(error.problems)


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
def test_an_awkward_table_gives_the_same_design_and_messages(files, tmp_path, name):
    table, formula = AWKWARD[name]
    runs = files[: len(table)]
    want = of_command(table.assign(bold=runs), formula, tmp_path)
    assert of_estimator(runs, table, formula) == want
    is_refused = name in (
        "n/a",
        "question marks",
        "dashes",
        "a missing number",
        "a word among numbers",
        "two spellings",
        "a misspelt column",
    )
    assert isinstance(want, list) == is_refused
    if len(table) == N:
        assert of_estimator(dict(zip(table.iloc[:, 0], runs, strict=True)), table, formula) == want


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.permutations(range(2 * N)),
    st.permutations(range(2 * N)),
    st.sampled_from(["group * session", "dose", "age"]),
)
def test_the_order_of_rows_keys_and_files_changes_nothing(files, tmp_path_factory, rows, keys, formula):
    folder = tmp_path_factory.mktemp("order")
    table = LONG.assign(bold=files)
    want = of_command(table, formula, folder)
    shuffled = table.iloc[rows]
    keyed = {(row.participant_id, row.session): row.bold for row in table.iloc[keys].itertuples()}
    assert of_command(shuffled, formula, folder) == want
    assert of_estimator(list(shuffled["bold"]), shuffled, formula) == want
    assert of_estimator(keyed, shuffled, formula) == want
    runs = table.iloc[keys][["participant_id", "session", "bold"]]
    shuffled.drop(columns="bold").to_csv(folder / "covariates.csv", index=False)
    assert of_command(runs, formula, folder, covariates=folder / "covariates.csv")[:3] == want[:3]
    labels = sorted(want[0], key=lambda label: keys[sorted(want[0]).index(label)])
    built = design_of_labels(folder / "covariates.csv", formula, labels, None)
    assert dict(zip(built.units, built.matrix.round(9).tolist(), strict=True)) == {
        label: want[0][label][1] for label in labels
    }


ARRAYS = {number: np.full((2, 2), number) for number in NUMBERS}


@pytest.mark.parametrize("name", ["subject", "Subject ID", "id", "participant_id"])
@pytest.mark.parametrize("further_rows", [0, 1])
def test_keys_are_matched_with_the_ids_and_not_with_the_rows_numbers(name, further_rows):
    table = pd.DataFrame({name: range(1, N + 1 + further_rows), "age": [*AGES, 99][: N + further_rows]})
    units, design, _ = read_given(ARRAYS, table.assign(record_id=table[name] ** 2), None, None, None)
    assert design.covariates == {"age": AGES}
    assert [unit.runs[0].data[0, 0] for unit in units] == NUMBERS


def test_keys_that_can_only_be_the_rows_numbers_are_refused_or_noticed():
    with pytest.raises(InputError, match="has no ids that the keys"):
        read_given(ARRAYS, {"age": AGES}, None, None, None)
    assert "row numbers, counted from 0" in read_given(ARRAYS, {"age": [99, *AGES]}, None, None, None)[2][0]


def test_columns_of_unequal_length_are_named():
    with pytest.raises(InputError, match="age has 12, group has 11"):
        HCICA().fit(ARRAYS, {"age": AGES, "group": ["a"] * 11})


@pytest.mark.slow
def test_the_estimator_warns_of_all_that_the_command_does(tmp_path):
    folder = write_xcpd(tmp_path / "xcp_d")
    runs = sorted(folder.glob("*/func/*timeseries.tsv"))
    odd = pd.read_csv(runs[0], sep="\t")
    odd.sample(frac=1, axis=1, random_state=0).set_axis(odd.columns, axis=1).to_csv(
        runs[0], sep="\t", index=False
    )
    text = "participant_id,score\n" + "".join(f"sub-{n:02},{3**n}\n" for n in range(1, 9))
    (folder / "participants.tsv").write_text(text)
    assert (
        run(folder, tmp_path / "out", "--n-components", 5, "--n-starts", 1, "--stability", formula="score")
        == 0
    )
    printed = provenance(tmp_path / "out")["messages"]

    with pytest.warns(HCICAWarning) as caught:
        model = HCICA(5, n_starts=1, stability=True).fit(runs, pd.read_csv(io.StringIO(text)))
    assert [str(one.message) for one in caught] == model.warnings_
    assert model.warnings_ == [in_python(message["text"], estimator=True) for message in printed]
    assert [one.message.code for one in caught] == [message["code"] for message in printed]
    assert {"data", "motion", "stability", "subjects"} <= {one.message.code for one in caught}
    assert {one.filename for one in caught} == {__file__}
    assert "--" not in " ".join(model.warnings_)
    model.save(tmp_path / "fit.npz")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert HCICA.load(tmp_path / "fit.npz").warnings_ == model.warnings_


@pytest.mark.slow
def test_a_tables_mean_fd_is_the_motion_of_runs_without_confounds(tmp_path):
    motion = [n / 20 for n in range(1, 9)]
    table = surfaces.people(8).assign(Mean_FD=motion, score=3 ** np.arange(8))
    runs = [surfaces.series(surfaces.parcel_networks(), n) for n in range(8)]
    model = HCICA(3, formula="score", n_starts=1, model="dual-regression").fit(runs, table)
    assert any("Head motion is associated with score" in text for text in model.warnings_)
    for number, values in enumerate(runs):
        pd.DataFrame(values, columns=surfaces.PARCELS).to_csv(tmp_path / f"{number}.csv", index=False)
    table.assign(bold=[f"{number}.csv" for number in range(8)]).to_csv(tmp_path / "study.csv", index=False)
    assert run(tmp_path / "study.csv", tmp_path / "out", "--model", "dual-regression", formula="score") == 0
    assert [
        own[0]["mean_displacement"] for own in provenance(tmp_path / "out")["subjects"].values()
    ] == motion


@pytest.mark.parametrize(
    ("text", "in_workflows", "in_estimator"),
    [
        ("Use --model dual-regression.", 'Use model="dual-regression".', None),
        ("Use --n-components 12, or auto.", "Use n_components=12, or auto.", None),
        ("Prefer --test t.", 'Prefer test="t".', 'Prefer statistic="t".'),
        ("Give a --mask of the brain.", "Give a mask of the brain.", None),
        ("Leave it out with --exclude sub-03.", 'Leave it out with exclude="sub-03".', "Leave it out."),
        (
            "Or pass --drop-missing to leave them out.",
            "Or pass drop_missing=True to leave them out.",
            "Or leave them out.",
        ),
        ("Run it with --output-spaces.", "Run it with --output-spaces.", None),
        ("/a/--mask, --mask.nii and '--mask' stay.", "/a/--mask, --mask.nii and '--mask' stay.", None),
    ],
)
def test_python_is_told_of_parameters(text, in_workflows, in_estimator):
    assert in_python(text) == in_workflows
    assert in_python(text, estimator=True) == (in_estimator or in_workflows)


def test_errors_name_the_flag_or_the_parameter(files, tmp_path, capsys):
    changed(PLAIN, "age", row3="n/a").assign(bold=files[:N]).to_csv(
        path := tmp_path / "study.csv", index=False
    )
    assert run(path, tmp_path / "out", "--alpha", 2, "--measures", "spectrum", formula="age") == 2
    said = capsys.readouterr().err
    assert "--alpha is 2.0" in said
    assert "pass --drop-missing" in said
    with pytest.raises(InputError, match="pass drop_missing=True"):
        init_study_wf(source=path, output_dir=tmp_path / "out", formula="age")
    init_study_wf(
        source=path,
        output_dir=tmp_path / "out",
        formula="age",
        selection=Selection(drop_missing=True),
        report=False,
    )


def test_a_spectrum_without_a_repetition_time_is_refused_with_the_plan(files, tmp_path, capsys):
    PLAIN.assign(bold=files[:N]).to_csv(path := tmp_path / "study.csv", index=False)
    assert run(path, tmp_path / "out", "--measures", "spectrum", "--dry-run", formula="age") == 2
    assert "repetition time" in capsys.readouterr().err
