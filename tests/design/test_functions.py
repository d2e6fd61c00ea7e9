"""Splines, logarithms, scores of one group and joint terms, against constructions that share no code with them."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from hcica_nipype import HCICA
from hcica_nipype.design.coding import build_design
from hcica_nipype.design.contrasts import contrast_weights
from hcica_nipype.design.design import Design
from hcica_nipype.design.subgroups import subgroup_row
from hcica_nipype.errors import InputError
from hcica_nipype.model.hypotheses import find_hypothesis, list_hypotheses
from hcica_nipype.plotting import plot_finding
from hcica_nipype.study.sources.memory import read_given

SCORE = "group + only(score, group=patient)"


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    group = rng.permutation(["control"] * 35 + ["patient"] * 25)
    columns = {
        "group": group,
        "age": 6 + rng.gamma(2, 8, 60),
        "site": list("abc") * 20,
        "score": np.where(group == "patient", rng.normal(20, 4, 60), np.nan),
        "y": rng.normal(size=60),
    }
    return pd.DataFrame(columns, index=[f"s{row:02}" for row in range(60)])


def names(design):
    return [hypothesis.name for hypothesis in list_hypotheses(design, {})]


def ols(y, columns):
    return sm.OLS(np.asarray(y), np.column_stack([np.ones(len(y)), columns])).fit()


def truncated_powers(x, sample, df):
    """The natural cubic spline of Hastie, Tibshirani and Friedman, without its constant."""
    knots = np.quantile(sample, np.arange(df + 1) / df)
    cubes = np.maximum(np.asarray(x, float)[:, None] - knots, 0) ** 3
    d = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([x, d[:, :-1] - d[:, -1:]])


@pytest.mark.parametrize("df", [2, 3, 6])
def test_a_spline_has_the_tests_and_predictions_of_truncated_powers(data, df):
    design = build_design(data, f"spline(age, {df})")
    ours = ols(data.y, design.centred)
    oracle = ols(data.y, truncated_powers(data.age, data.age, df))
    whole, nonlinear = list_hypotheses(design, {})
    assert (whole.name, whole.description) == ("age", "any effect of age")
    assert (nonlinear.name, nonlinear.weights) == ("ageNonlinear", None)
    f = [ours.f_test(np.eye(df + 1)[1:][list(test.columns)]).fvalue for test in (whole, nonlinear)]
    np.testing.assert_allclose(f, [oracle.fvalue, oracle.compare_f_test(ols(data.y, data.age))[0]])
    ages = [1, 20, 33.3, 150]  # the first and the last lie beyond the outer knots
    predicted = [ours.params @ np.r_[1, subgroup_row(design, f"age={age}")] for age in ages]
    np.testing.assert_allclose(
        predicted, oracle.params[0] + truncated_powers(ages, data.age, df) @ oracle.params[1:]
    )


def test_a_spline_depends_neither_on_the_order_of_rows_nor_on_units(data):
    design = build_design(data, "spline(age, 4)")
    other = build_design(data[::-1].assign(age=data.age * 1e6 + 1e9), "spline(age, df=4)")
    np.testing.assert_allclose(other.matrix[::-1, 1:], design.matrix[:, 1:], atol=1e-9)
    np.testing.assert_allclose(
        np.cov(design.matrix.T, ddof=0), np.diag([np.var(data.age), 1, 1, 1]), atol=1e-9
    )


def test_groups_have_their_own_curves_and_can_be_compared_at_one_age(data):
    design = build_design(data, "group * spline(age, 3)")
    assert names(design) == ["groupPatient", "age", "ageNonlinear", "groupByAge"]
    assert (
        find_hypothesis(design, "spline(age,3)").columns
        == find_hypothesis(design, "age").columns
        == (1, 2, 3)
    )
    at_30 = {
        level: ols(rows.y, truncated_powers(rows.age, data.age, 3)).params
        @ np.r_[1, truncated_powers([30], data.age, 3)[0]]
        for level, rows in data.groupby("group")
    }
    difference = ols(data.y, design.centred).params[1:] @ contrast_weights(
        design, "patient - control | age=30"
    )
    assert difference == pytest.approx(at_30["patient"] - at_30["control"])


def test_a_logarithm_is_given_in_the_tables_units(data):
    design = build_design(data, "group * log(age)")
    by_hand = build_design(data.assign(age=np.log(data.age)), "group * age")
    assert names(design) == ["groupPatient", "logAge", "groupPatientByLogAge"]
    np.testing.assert_allclose(design.matrix, by_hand.matrix)
    np.testing.assert_allclose(subgroup_row(design, "age=60"), subgroup_row(by_hand, f"age={np.log(60)}"))
    np.testing.assert_allclose(contrast_weights(design, "0.693 * log(age)"), [0, 0.693, 0])


def test_a_score_of_one_group_leaves_the_difference_of_the_groups_means(data):
    design = build_design(data, SCORE)
    patients = data[data.group == "patient"]
    assert names(design) == ["groupPatient", "score"]
    np.testing.assert_allclose(design.matrix[:, 1], (data.score - patients.score.mean()).fillna(0))
    expected = [data.groupby("group").y.mean().diff().iloc[1], np.polyfit(patients.score, patients.y, 1)[0]]
    np.testing.assert_allclose(ols(data.y, design.centred).params[1:], expected)
    assert subgroup_row(design, "group=patient, score=30")[1] == pytest.approx(30 - patients.score.mean())
    assert subgroup_row(design, "group=control")[1] == pytest.approx(0)
    assert contrast_weights(design, "patient - control + 5 * score").tolist() == [1, 5]


def test_scores_outside_the_group_are_ignored_with_a_notice(data):
    control = data.index[data.group == "control"][0]
    design = build_design(data.assign(score=data.score.mask(data.index == control, 3)), SCORE)
    np.testing.assert_array_equal(design.matrix, build_design(data, SCORE).matrix)
    assert design.notices == (
        f"score is used only where group is patient, and ignored for subjects {control}.",
    )


def test_the_estimator_reads_a_score_and_its_refusal_names_the_remedy(data):
    runs = [np.zeros((9, 9))] * len(data)
    coded = data.assign(group=(data.group == "patient") * 1)
    _, design, _ = read_given(runs, coded, None, "group + only(score, group=1)", None)
    np.testing.assert_allclose(design.matrix, build_design(data, SCORE).matrix)
    with pytest.raises(InputError, match=r"write only\(score, group=patient\) in its place"):
        read_given(runs, data, None, "age + group + score", None)


@pytest.mark.parametrize(
    ("formula", "adjust_for", "tested"),
    [
        ("group * joint(site)", None, ["groupPatient", "site", "groupBySite"]),
        ("joint(group * (site)) + age", None, ["groupPatient", "age", "site", "groupBySite"]),
        ("group + site + joint(group:site)", None, ["groupPatient", "siteB", "siteC", "site", "groupBySite"]),
        ("group", "spline(age, 3) + log(y) + only(score, group=patient)", ["groupPatient"]),
    ],
)
def test_joint_terms_and_nuisance_terms_have_no_tests_of_their_columns(data, formula, adjust_for, tested):
    assert names(build_design(data.assign(y=np.exp(data.y)), formula, adjust_for=adjust_for)) == tested


def test_a_design_with_functions_survives_storage(data):
    design = build_design(data.assign(y=np.exp(data.y)), f"{SCORE} + joint(site) + spline(age, 3) + log(y)")
    loaded = Design.from_dict(json.loads(json.dumps(design.to_dict(), allow_nan=False)))
    assert (loaded.parts, names(loaded)) == (design.parts, names(design))
    spec = "group=patient, score=22, age=40, y=2"
    np.testing.assert_array_equal(subgroup_row(loaded, spec), subgroup_row(design, spec))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("spline(age)", r"Write it as spline\(x, 3\)"),
        ("spline(age, 1)", "2 to 10 degrees of freedom"),
        ("spline(site, 3)", "needs numbers, but site is a factor"),
        ("spline(dose, 3)", "cannot place 4 knots.*fewer degrees of freedom"),
        ("age + spline(age, 3)", "holds the whole effect of age"),
        ("group:spline(age, 3) + group", r"Add spline\(age, 3\)"),
        ("log(dose)", r"above 0, which dose is not for subjects s00 \(0\)"),
        ("log(age + 1)", r"Write it as log\(x\)"),
        ("only(score, group=patient)", "needs its groups in the model. Add group"),
        ("group * only(score, group=patient)", "cannot interact with group"),
        ("group + only(score, group=patients)", "Did you mean patient"),
        ("group + only(score, group=control)", "score has no value for subjects"),
        ("group + only(site, group=patient)", "needs numbers"),
        ("joint(site", "close every bracket"),
        ("group joint(site)", "cannot read it"),
    ],
)
def test_bad_formulas_are_refused(data, formula, message):
    with pytest.raises(InputError, match=message):
        build_design(data.assign(dose=[0] * 45 + [*range(1, 16)]), formula)


@pytest.mark.parametrize(
    ("ask", "text", "message"),
    [
        (contrast_weights, "10 * age", "age is a spline, which has no single slope"),
        (contrast_weights, "spline(age, 3)", "age is a spline"),
        (contrast_weights, "patient - control | score=9", r"add 5 \* score"),
        (subgroup_row, "y=0", "y must be above 0"),
        (subgroup_row, "score=20", "Give it with group=patient"),
        (subgroup_row, "score=20, group=control", "Give it with group=patient"),
    ],
)
def test_questions_without_an_answer_are_refused(data, ask, text, message):
    design = build_design(data.assign(y=np.exp(data.y)), f"{SCORE} + spline(age, 3) + log(y)")
    with pytest.raises(InputError, match=message):
        ask(design, text)


@pytest.mark.filterwarnings("ignore::hcica_nipype.HCICAWarning")
def test_a_spline_finds_a_u_that_a_line_misses_in_repeated_visits(tmp_path):
    rng = np.random.default_rng(0)
    ages = np.linspace(20, 80, 24).repeat(2)
    table = pd.DataFrame({"participant_id": np.arange(24).repeat(2), "session": ["a", "b"] * 24, "age": ages})
    table["relief"] = np.where(table.session == "b", rng.normal(size=48), np.nan)
    maps = rng.laplace(size=(3, 300))
    lobe = np.outer([1, 0, 0], np.arange(300) < 30)
    runs = [
        rng.normal(size=(60, 3)) @ (maps + 2 * ((age - 50) / 30) ** 2 * lobe) + rng.normal(size=(60, 300))
        for age in ages
    ]

    def fitted(term):
        return HCICA(3, formula=f"{term} + session + only(relief, session=b)").fit(runs, table)

    def found(model):
        return set(model.findings(measures=["shape"]).table.query("p_adjusted < 0.01").contrast)

    assert found(fitted("age")) == set()
    fitted("spline(age, 2)").save(tmp_path / "fit.npz")
    curved = HCICA.load(tmp_path / "fit.npz")
    assert found(curved) == {"age", "ageNonlinear"}
    assert plot_finding(curved, contrast="ageNonlinear", measure="shape").axes[-1].get_xlabel() == "age"
    assert plot_finding(curved, contrast="relief", measure="strength").axes[-1].get_xlabel() == "relief"
