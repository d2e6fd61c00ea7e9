"""Simple effects, and terms that are only adjusted for."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from hcica_nipype import InputError
from hcica_nipype.design.coding import build_design
from hcica_nipype.design.contrasts import contrast_weights

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"group": RNG.choice(list("abc"), 60), "sex": RNG.choice(list("FM"), 60), "age": RNG.uniform(20, 70, 60)}
)
Y = RNG.standard_normal(60)


@pytest.mark.parametrize(
    ("expression", "high", "low"),
    [
        ("age | group=b, sex=M", ("b", "M", 41), ("b", "M", 40)),
        ("10 * age | group=a, sex=F", ("a", "F", 50), ("a", "F", 40)),
        ("c - b | age=60, sex=F", ("c", "F", 60), ("b", "F", 60)),
        ("b - a | age=25, sex=M", ("b", "M", 25), ("a", "M", 25)),
    ],
)
def test_a_simple_effect_is_a_difference_of_predictions(expression, high, low):
    design = build_design(TABLE, "group * sex * age")
    slopes = np.linalg.lstsq(np.c_[design.centred, np.ones(60)], Y)[0][:-1]
    model = smf.ols("y ~ group * sex * age", TABLE.assign(y=Y)).fit()
    want = model.predict(pd.DataFrame([high, low], columns=TABLE.columns))
    assert contrast_weights(design, expression) @ slopes == pytest.approx(want[0] - want[1])


@pytest.mark.parametrize(
    ("expression", "words"),
    [("age | sex=M", "no interaction"), ("age | age=3", "both sides"), ("age | group=z", "no level")],
)
def test_mistaken_simple_effects_are_explained(expression, words):
    with pytest.raises(InputError, match=words):
        contrast_weights(build_design(TABLE, "group * age + sex"), expression)


@pytest.mark.parametrize(
    ("formula", "adjust_for", "tested"),
    [
        ("group", "sex + age", ["group"]),
        ("group + sex", "sex", ["group"]),
        ("group", "group * sex", ["group"]),
        ("group * age", "age", ["group", "group:age"]),
        ("1", "age", []),
    ],
)
def test_terms_that_are_adjusted_for(formula, adjust_for, tested):
    design = build_design(TABLE, formula, adjust_for=adjust_for)
    assert list(design.tested_terms) == tested
    np.testing.assert_array_equal(design.matrix, build_design(TABLE, f"{formula} + {adjust_for}").matrix)
