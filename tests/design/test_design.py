"""Designs, contrasts and subgroups, against patsy's coding and statsmodels' fits."""

import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from hcica_nipype.design.coding import build_design
from hcica_nipype.design.contrasts import contrast_weights
from hcica_nipype.design.design import Design
from hcica_nipype.design.subgroups import subgroup_row
from hcica_nipype.errors import InputError


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    group = rng.permutation(["a"] * 18 + ["b"] * 13 + ["c"] * 9)
    age = rng.normal(50, 9, 40) + 8 * (group == "c")
    return pd.DataFrame(
        {"group": group, "age": age, "sex": rng.choice(["F", "M"], 40), "y": rng.normal(size=40)}
    )


def fit(design, y):
    return sm.OLS(np.asarray(y), sm.add_constant(design.centred)).fit()


def t_value(design, y, expr):
    return fit(design, y).t_test(np.r_[0, contrast_weights(design, expr)]).tvalue.item()


def f_value(design, y, term):
    return fit(design, y).f_test(np.eye(len(design.columns) + 1)[1:][list(design.terms[term])]).fvalue


def test_columns_and_their_names(data):
    design = build_design(data, "~ C(group, ref=b) * AGE + I(age**2)")
    assert design.columns == ("group[a]", "group[c]", "age", "I(age**2)", "group[a]:age", "group[c]:age")
    assert design.names == ("groupA", "groupC", "age", "ageSquared", "groupAByAge", "groupCByAge")
    assert design.descriptions[::2] == ("a minus b", "per unit of age", "a minus b, per unit of age")
    assert design.terms == {"group": (0, 1), "age": (2,), "I(age**2)": (3,), "group:age": (4, 5)}
    assert design.term_names == {"group": "group", "group:age": "groupByAge"}
    assert design.levels == {"group": ["b", "a", "c"]}
    a = (data.group == "a") * 1.0
    age = data.age - data.age.mean()
    np.testing.assert_allclose(
        design.matrix[:, [0, 2, 3, 4]], np.c_[a, data.age, age**2, (a - a.mean()) * age]
    )


@pytest.mark.parametrize(
    "formula",
    [
        "group + age",
        "group * age",
        "group * sex * age",
        "sex * (age + I(age**2))",
        "(group+age+sex)**2",
        "age + I(age**2) + I(age**3)",
    ],
)
def test_the_model_is_patsys(data, formula):
    expected = smf.ols(f"y ~ {formula}", data).fit()
    np.testing.assert_allclose(
        fit(build_design(data, formula), data.y).fittedvalues, expected.fittedvalues, atol=1e-7
    )


@pytest.mark.parametrize(
    ("formula", "ours", "theirs"),
    [
        ("group + age", "b - a", "group[T.b]"),
        ("group + age", "group[b] - group[c]", "group[T.b] - group[T.c]"),
        ("group + age", "group[a] - (group[b] + group[c])/2", "-0.5 * group[T.b] - 0.5 * group[T.c]"),
        ("group + age", "10 * Age", "10 * age"),
        ("group + age", "-(a - B) * 2 + age / 4", "2 * group[T.b] + 0.25 * age"),
        ("group * age", "group[c]:age", "group[T.c]:age"),
        ("group * age", "`group[c]:age`", "group[T.c]:age"),
        ("group * age", "age:c - age:a", "group[T.c]:age"),
        ("group * sex", "(c - b):(M - F)", "group[T.c]:sex[T.M] - group[T.b]:sex[T.M]"),
        ("age + I(age**2)", "I(age^2)", "I(age ** 2)"),
    ],
)
def test_contrasts_match_statsmodels(data, formula, ours, theirs):
    design = build_design(data, formula)
    found = fit(design, data.y).t_test(np.r_[0, contrast_weights(design, ours)])
    expected = smf.ols(f"y ~ {formula}", data).fit().t_test(theirs)
    np.testing.assert_allclose([found.effect[0], found.sd[0, 0]], [expected.effect[0], expected.sd[0, 0]])


def test_main_effects_hold_at_the_average_of_the_others(data):
    design = build_design(data, "group * age")
    expected = smf.ols("y ~ group * center(age)", data).fit()
    assert t_value(design, data.y, "c - a") == pytest.approx(expected.tvalues["group[T.c]"])
    assert f_value(design, data.y, "group") == pytest.approx(expected.f_test("group[T.b], group[T.c]").fvalue)


def test_no_test_depends_on_origin_units_reference_or_row_order(data):
    first = build_design(data, "group * sex * age + I(age**2)")
    moved = data.assign(age=(data.age + 1e4) / 12)[::-1]
    second = build_design(moved, 'C(group, Treatment("c")) * C(sex, ref=M) * age + I(age**2)')
    for term in first.terms:
        assert f_value(first, data.y, term) == pytest.approx(f_value(second, moved.y, term))
    assert t_value(first, data.y, "b - a") == pytest.approx(t_value(second, moved.y, "b - a"))
    assert build_design(moved, "group").levels == {"group": ["a", "b", "c"]}


def test_subgroups_are_predictions(data):
    formula = "group * age * sex + I(age**2)"
    design = build_design(data, formula)
    expected = smf.ols(f"y ~ {formula}", data).fit()

    def ours(spec):
        return fit(design, data.y).predict(np.r_[1, subgroup_row(design, spec)]).item()

    def theirs(age, sex):
        return expected.predict(pd.DataFrame({"group": ["c"], "age": [age], "sex": [sex]})).item()

    assert ours("Group = C, age=60, sex=F") == pytest.approx(theirs(60, "F"))
    assert ours("group=c, age=-2.5, sex=M") == pytest.approx(theirs(-2.5, "M"))
    shares = data.sex.value_counts(normalize=True).items()
    assert ours("group=c") == pytest.approx(
        sum(share * theirs(data.age.mean(), sex) for sex, share in shares)
    )


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ("group=d", "Choose from: a, b, c"),
        ("gruop=a", "Did you mean group"),
        ("age=old", "needs a number"),
        ("age=1,5", "needs a number"),
        ("age=1, age=2", "given twice"),
        ("", "column=value"),
    ],
)
def test_wrong_subgroups(data, spec, words):
    with pytest.raises(InputError, match=words):
        subgroup_row(build_design(data, "group + age"), spec)


@pytest.mark.parametrize(
    ("expr", "words"),
    [
        ("b", "sum to 1, not 0"),
        ("group[b] + group[c]", "sum to 2, not 0"),
        ("0.33 * (a + b) - 0.67 * c", "sum to -0.01, not 0"),
        ("age + group[b]:age", "sum to 1, not 0"),
        ("group[a]:age + group[b]:age", "sum to 2, not 0"),
        ("group[d] - a", "group[a], group[b], group[c]"),
        ("agee", "Did you mean age"),
        ("age - age", "all zero"),
        ("age + 1", "a number alone"),
        ("age * (b - a)", "only by numbers"),
        ("age / 0", "other than 0"),
        ("1e999 * age", "infinite"),
        ("(M - F):age", "no term"),
        ("(b - a", "close every bracket"),
        ("", "cannot read"),
        ("__import__('os')", "no column or level"),
    ],
)
def test_wrong_contrasts(data, expr, words):
    with pytest.raises(InputError, match=re.escape(words)):
        contrast_weights(build_design(data, "group * age + sex"), expr)


def test_awkward_names_work_plainly_and_in_backticks(data):
    table = {
        "the group": data.group.map({"a": "non-smoker", "b": "ex (a, b)", "c": "<b>x</b>"}),
        "age (y)": data.age,
    }
    design = build_design(table, "`The group` + `age (y)`")
    for expr in (
        "non-smoker - ex (a, b)",
        "`non-smoker`-`ex (a, b)`",
        "`the group`[non-smoker]-the group[ex (a, b)]",
    ):
        assert contrast_weights(design, expr).tolist() == [-1, 1, 0]
    assert contrast_weights(design, "non-smoker - <b>x</b> + 2 * age (y)").tolist() == [0, 1, 2]
    assert subgroup_row(design, "the group=ex (a, b), `age (y)`=0")[0] == pytest.approx(27 / 40)
    with pytest.raises(InputError, match="in backticks"):
        build_design(table, "age (y)")


def test_ambiguous_contrasts_are_refused():
    design = build_design(
        {"smokes": ["yes", "no"] * 4, "drinks": ["yes"] * 4 + ["no"] * 4}, "smokes + drinks"
    )
    with pytest.raises(InputError, match="several ways"):
        contrast_weights(design, "yes - no")
    assert contrast_weights(design, "drinks[yes] - drinks[no]").tolist() == [0, 1]


def test_file_names_are_safe_and_distinct():
    levels = ["0", "<b>x</b>", "bXB", "A+", "A-", "病人", "对照", "../é"]
    numbers = np.random.default_rng(0).normal(size=(3, 16))
    table = {"g": pd.Categorical(levels * 2), "ga": numbers[0], "G_": numbers[1], "年龄": numbers[2]}
    design = build_design(table, "g + ga + G_ + 年龄")
    names = [*design.names, *design.term_names.values()]
    assert all(re.fullmatch("[A-Za-z0-9]+", name) for name in names)
    assert len({name.lower() for name in names}) == len(names) == 11
    assert design.names[design.columns.index("ga")] == "ga"


def test_numbers_and_booleans_as_factors():
    design = build_design(
        {"dose": [10, 2, 1.5] * 3, "ill": [True, False] * 4 + [True]}, "C(dose, ref=2.0) + ill"
    )
    assert design.levels == {"dose": ["2", "1.5", "10"], "ill": ["False", "True"]}
    assert design.names == ("dose1p5", "dose10", "illTrue")
    assert contrast_weights(design, "dose[10] - dose[1.5]").tolist() == [-1, 1, 0]
    with pytest.raises(InputError, match="a number alone"):
        contrast_weights(design, "10 - 2")


def test_the_smallest_number_is_the_default_reference():
    design = build_design({"dose": [10, 5, 100] * 3}, "C(dose)")
    assert design.levels == {"dose": ["5", "10", "100"]}


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("group:age", "Add group + age"),
        ("I(age**2)", "Add age"),
        ("age + age^2", "x + I(x**2)"),
        ("age - group", "group is only subtracted"),
        ("0 + group", "cannot be removed"),
        ("y ~ age", "only the covariates"),
        ("aeg", "Did you mean age"),
        ("age +", "cannot read"),
        ("age group", "cannot read"),
        ("", "is empty"),
        ("C(group, ref=z)", "Choose from: a, b, c"),
        ("group + I(group**2)", "has no powers"),
        ("np.log(age)", "The functions are"),
        ("I(__import__('os').getcwd())", "The functions are"),
        ("{age + 1}", "no meaning"),
    ],
)
def test_wrong_formulas(data, formula, words):
    with pytest.raises(InputError, match=re.escape(words)):
        build_design(data, formula)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([1, 2, np.nan, 4, None, 6], "no value for subjects c, e"),
        (["x", "y", "x", None, "y", "x"], "no value for subjects d"),
        ([1, 2, 3, 4, 5, np.inf], "infinite or huge for subjects f"),
        ([1, 2, 3, "four", 5, 6], "looks numeric but holds text: 'four'"),
        (["M", "m", "F", "F", "M", "F"], "both 'M' and 'm'"),
        ([3] * 6, "x is constant"),
        (list("pqrstt"), "too few degrees of freedom"),
        ([1, 2, 3], "one value for each"),
    ],
)
def test_wrong_values(values, words):
    with pytest.raises(InputError, match=words):
        build_design({"x": values}, "x", list("abcdef"))


def test_an_index_in_another_order_is_refused():
    with pytest.raises(InputError, match="another order"):
        build_design(pd.DataFrame({"x": [1, 2, 4, 8]}, index=list("abcd")), "x", list("dcba"))


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_collinear_columns_are_named_at_any_scale(data, scale):
    with pytest.raises(InputError, match="born is collinear with age:"):
        build_design(data.assign(born=(2020 - data.age) * scale), "sex + age + born")
    assert build_design(data.assign(y=data.y * scale), "age + y").columns == ("age", "y")


def test_nearly_collinear_columns_are_estimated(data):
    table = data.assign(later=data.age + np.random.default_rng(1).normal(2, 0.001, 40))
    expected = smf.ols("y ~ age + later", table).fit().tvalues["later"]
    assert t_value(build_design(table, "age + later"), data.y, "later") == pytest.approx(expected)


def test_notices():
    table = {"g": list("aaabbbbbc"), "site": [1, 2, 3] * 3, "iq": [99, 104, -999, 93, 120, 87, 95, 101, 111]}
    text = " ".join(build_design(table, "g + site + iq").notices)
    for words in ("Only subject 9 has g = c", "C(site)", "iq holds -999"):
        assert words in text
    assert "Subjects 5 have leverage 1" in build_design({"x": [0, 0, 0, 0, 7]}, "x").notices[0]


@pytest.mark.parametrize("formula", ["1", "group * age + I(age**2)"])
def test_a_design_survives_json(data, formula):
    design = build_design(data, formula)
    restored = Design.from_dict(json.loads(json.dumps(design.to_dict())))
    assert restored.matrix.shape == (40, len(design.columns))
    np.testing.assert_equal(vars(restored), vars(design))


def test_workers_load_a_design_without_pandas_or_formulaic():
    code = "import sys, hcica_nipype.design.design; print({'pandas', 'formulaic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
