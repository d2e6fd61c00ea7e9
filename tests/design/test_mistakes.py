"""Columns that are not what they seem, terms and names that would collapse, and the limits on what users type."""

import numpy as np
import pandas as pd
import pytest
from small_studies import load_study, noticed, problems, study_table

from hcica_nipype.design.coding import build_design
from hcica_nipype.design.contrasts import contrast_weights
from hcica_nipype.design.notices import number_notices
from hcica_nipype.design.subgroups import subgroup_row
from hcica_nipype.errors import InputError
from hcica_nipype.study.sources.memory import read_given

AGES = [23, 41, 35, 29, 52, 47, 31, 26, 44, 38, 57, 33, 61, 28, 49, 36]
TABLE = pd.DataFrame({"group": list("ab" * 8), "age": AGES, "sex": list("MFFM" * 4)})


def design_of(table, formula, adjust_for=None):
    return read_given([np.zeros((2, 2))] * len(table), table, None, formula, adjust_for)[1]


def notices_of(values, formula="x"):
    return " ".join(build_design({"x": values}, formula).notices)


@pytest.mark.parametrize(
    ("name", "values", "is_noticed"),
    [
        ("site", np.repeat(range(1, 9), 6), True),
        ("Centre_No", np.tile(range(100, 400, 10), 2), True),
        ("place", np.tile(range(1, 13), 4), True),
        ("place", np.repeat([12, 7, 31, 45, 80, 2, 19, 66], [9, 2, 4, 7, 3, 12, 5, 1]), True),
        ("age", np.repeat(range(8, 18), 6), False),
        ("composite", np.random.default_rng(0).binomial(20, 0.5, 100), False),
        ("panss", np.random.default_rng(0).poisson(3, 100), False),
    ],
)
def test_codes_for_many_sites(name, values, is_noticed):
    assert (f"C({name})" in "".join(number_notices(name, list(map(float, values))))) == is_noticed


@pytest.mark.parametrize("code", [-999.9, 999.99, -9999, 99, -1])
def test_codes_for_missing_values(code):
    assert f"x holds {code}," in notices_of([age + 0.5 for age in AGES[1:]] + [code])


@pytest.mark.parametrize("wild", [[1994], [1994, 1987], [230], [-300]])
def test_wild_values_are_named_with_their_subjects(wild):
    assert f"{wild[0]} for subject 1" in notices_of([*wild, *AGES])


def test_long_tails_are_not_wild():
    rng = np.random.default_rng(0)
    assert not any(notices_of(rng.lognormal(0, 0.7, n)) for n in (20, 40, 80, 300) for _ in range(5))
    assert not notices_of([*AGES, 300], "log(x)")


def test_a_row_that_carries_an_effect_without_a_wild_value():
    months = 12.0 * np.array(AGES) + np.tile([0, 3, 7, 5], 4)
    months[4] = 300
    (notice,) = build_design({"years": AGES, "months": months}, "years + months").notices
    assert "Subjects 5 have leverage" in notice


def test_bytes_are_text():
    encoded = TABLE.assign(group=TABLE.group.str.encode("utf-8"), subject=[b"s%d" % n for n in range(16)])
    for table in (encoded, encoded.astype({"group": "category"}), encoded.rename(columns=str.encode)):
        design = design_of(table, "group")
        assert (design.columns, design.units[0]) == (("group[b]",), "s0")
    assert design_of(encoded.set_index("subject").rename_axis(None), "group").units[0] == "s0"
    with pytest.raises(InputError, match="sex is missing"):
        design_of(np.rec.fromarrays([[b"M", b"F"] * 7 + [b"NA"] * 2], names="sex"), "sex")


def test_the_dtypes_of_pandas():
    table = TABLE.convert_dtypes().assign(ill=pd.array([True] * 8 + [False] * 8, "boolean"))
    assert design_of(table, "group + age + ill").columns == ("group[b]", "age", "ill[True]")
    assert design_of(table.assign(age=pd.cut(AGES, [20, 40, 70])), "age").columns == ("age[(40, 70]]",)
    with pytest.raises(InputError, match="age is missing"):
        design_of(table.assign(age=table.age.where(table.age > 23)), "age")
    for times in (
        pd.to_datetime(AGES, unit="D"),
        pd.to_timedelta(AGES, unit="D"),
        pd.period_range("2020-01", periods=16, freq="M"),
    ):
        with pytest.raises(InputError, match=r"column when.*dates and durations as numbers"):
            design_of(table.assign(when=times), "when")


@pytest.mark.parametrize(
    "term", ["age*age", "age:age", "(age)**2", "(age)^2", "log(age)**2", "group*age*age", "age*(age + sex)"]
)
def test_a_column_times_itself_is_refused(term):
    with pytest.raises(InputError, match=r"by itself.*I\(x\*\*2\)"):
        build_design(TABLE, f"age + {term}")


@pytest.mark.parametrize(
    "formula", ["(age + sex)**2", "(age + sex) * (age + sex)", "age*sex*group - group:age:sex"]
)
def test_products_of_sums_are_not_squares(formula):
    assert "age:sex" in build_design(TABLE, formula).terms


def test_a_term_that_is_both_asked_for_and_adjusted_for():
    assert "have age, which is therefore adjusted" in design_of(TABLE, "group + Age", "age").notices[0]
    assert "have sex," in design_of(TABLE, "C(sex, ref=M)", "sex").notices[0]
    assert not design_of(TABLE, "group * age", "group + age").notices
    assert not design_of(TABLE, "group", "group * age").notices
    assert not design_of(TABLE, None, "age").notices


@pytest.mark.parametrize(
    ("levels", "names"),
    [
        (["APOE4+", "APOE4-"], ["gAPOE4Minus"]),
        (["<65", ">=65"], ["gAtLeast65"]),
        (["CD4", "CD4+", "non-carrier"], ["gCD4Plus", "gNonCarrier"]),
        (["对照1", "患者1"], ["g1Level2"]),
        (["+", "-"], ["gLevel2"]),
        (["50-64", "65+"], ["g65"]),
    ],
)
def test_names_tell_levels_apart(levels, names):
    assert list(build_design({"g": levels * 4}, "C(g)").names) == names


def test_dropping_says_which_level_it_removes(tmp_path):
    def study(groups):
        rows = [
            [n, f"{n}.nii", group, "n/a" if n in (0, 1, 2) else n * n % 7] for n, group in enumerate(groups)
        ]
        return study_table(tmp_path, "participant_id bold group score", rows)

    words = "Dropping for missing score leaves nobody whose group is a"
    assert noticed(load_study(study("aabbbbbccc"), "group + score", drop_missing=True), words)
    assert words in problems(study("abbbbbbbbb"), "group + score", drop_missing=True)[0]
    assert (
        "missing score leaves 3 of the 6" in problems(study("ababab"), "group + score", drop_missing=True)[0]
    )


WIDE = {f"x{n}": np.random.default_rng(n).normal(size=16) for n in range(120)}
SUM = "(" + "+".join(list(WIDE)[:90]) + ")"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x1 + " * 200_000 + "x1", "10,000 characters"),
        ("(" * 21 + "x1" + ")" * 21, "20 deep"),
        ("*".join(list(WIDE)[:30]), "too many terms"),
        (f"{SUM}**4", "too many terms"),
        (f"{SUM}:{SUM}:{SUM}", "too many terms"),
        ("+".join(WIDE), "at most 100"),
        ("y" * 9000, "no column"),
        ("C(x1, ref=" + " " * 9000, "cannot read"),
    ],
    ids=range(8),
)
def test_huge_formulas_are_refused_in_few_words(text, words):
    for formula, adjust_for in ((text, None), ("x0", text)):
        with pytest.raises(InputError, match=words) as caught:
            build_design(WIDE, formula, adjust_for=adjust_for)
        assert len(str(caught.value)) < 1500


@pytest.mark.parametrize("ask", [contrast_weights, subgroup_row])
@pytest.mark.parametrize("text", ["age + " * 7000, "age=" + "y" * 9000, "y" * 9000], ids=range(3))
def test_so_are_huge_questions(ask, text):
    with pytest.raises(InputError) as caught:
        ask(build_design(TABLE, "age"), text)
    assert len(str(caught.value)) < 1500
