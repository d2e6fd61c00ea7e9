"""The points, curves and bands of the figures that show subjects, against statsmodels' predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from hcica_nipype.design.coding import build_design
from hcica_nipype.model.hypotheses import find_hypothesis
from hcica_nipype.report.layout import chart_grid
from hcica_nipype.report.outcome_charts import predictions_chart
from hcica_nipype.report.peaks import plot_subjects
from hcica_nipype.report.results import Effect
from hcica_nipype.results.tables import OverviewRow, Tables, UnitTable


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    age = rng.uniform(8, 70, 60)
    group = np.where(age + rng.normal(0, 20, 60) > 40, "patient", "control")
    table = pd.DataFrame({"age": age, "group": group, "motion": rng.normal(size=60)})
    table["score"] = np.where(group == "patient", rng.normal(20, 4, 60), np.nan)
    return table.assign(y=((age - 40) / 15) ** 2 + 3 * table.motion + rng.normal(size=60))


def effect_of(design, name):
    test = find_hypothesis(design, name)
    weights = test.contrasts(len(design.columns)).sum(axis=0)
    return Effect(name, "", "z", np.zeros((1, 1)), {}, weights, test, "", {})


def drawn(axes, style):
    """The x and y of each set of points (style "None") or of each curve (style "-")."""
    return [line.get_xydata().T for line in axes.lines if line.get_linestyle() == style]


def plotted(data, formula, name):
    design = build_design(data, formula)
    _, (axes,) = chart_grid(1, 1, 3, 2)
    plot_subjects(axes, data.y.to_numpy(), None, design, effect_of(design, name))
    return axes


@pytest.mark.parametrize(
    ("term", "name", "oracle"),
    [
        ("spline(age, 3)", "age", "cr(age, df=4) - 1"),
        ("spline(age, 3)", "ageNonlinear", "cr(age, df=4) - 1"),
        ("log(age)", "logAge", "np.log(age)"),
    ],
)
def test_a_curve_and_its_band_are_the_prediction_at_the_average_of_the_rest(data, term, name, oracle):
    axes = plotted(data, f"{term} + motion", name)
    fit = smf.ols(f"y ~ motion + {oracle}", data).fit()
    np.testing.assert_allclose(
        drawn(axes, "None"), [[data.age, data.y - fit.params["motion"] * (data.motion - data.motion.mean())]]
    )
    ((ages, curve),) = drawn(axes, "-")
    expected = fit.get_prediction(pd.DataFrame({"age": ages, "motion": data.motion.mean()}))
    np.testing.assert_allclose(curve, expected.predicted_mean)
    band = pd.DataFrame(axes.collections[0].get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    np.testing.assert_allclose(band, expected.conf_int())
    assert (axes.get_xlabel(), ages[0], ages[-1]) == ("age", data.age.min(), data.age.max())


def test_each_group_has_its_own_curve(data):
    curves = drawn(plotted(data, "group * log(age)", "groupPatientByLogAge"), "-")
    for (ages, curve), (_, rows) in zip(curves, data.groupby("group"), strict=True):
        np.testing.assert_allclose(curve, np.polyval(np.polyfit(np.log(rows.age), rows.y, 1), np.log(ages)))


def test_a_score_is_drawn_for_its_group_alone(data):
    axes = plotted(data, "group + only(score, group=patient)", "score")
    patients = data.dropna()
    np.testing.assert_allclose(drawn(axes, "None"), [[patients.score, patients.y]])
    ((scores, line),) = drawn(axes, "-")
    np.testing.assert_allclose(line, np.polyval(np.polyfit(patients.score, patients.y, 1), scores))
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["patient"]


def predictions_of(design, name, columns):
    row = OverviewRow(name, "shape", 0.01, 0.01, 0.31, np.nan)
    table = UnitTable(list(columns), np.column_stack(list(columns.values())), {})
    tables = Tables(0.05, [], [row], [], [], [], {}, table, None)
    return predictions_chart(tables, row, design, effect_of(design, name)).axes[0]


def test_predictions_are_drawn_as_the_table_has_them(data):
    columns = {"groupPatient_shape": data.y, "groupPatient_shape_observed": data.motion}
    axes = predictions_of(build_design(data, "group + age"), "groupPatient", columns)
    for points, (_, rows) in zip(drawn(axes, "None"), data.groupby("group"), strict=True):
        np.testing.assert_array_equal(points, [rows.motion, rows.y])
    assert axes.get_title() == "Predicted from shape: r = 0.31"


def test_predictions_of_an_earlier_release_are_drawn_against_the_residual_and_claim_no_r(data):
    axes = predictions_of(build_design(data, "group + age"), "age", {"age_shape": data.y})
    np.testing.assert_allclose(drawn(axes, "None"), [[smf.ols("age ~ group", data).fit().resid, data.y]])
    assert axes.get_title() == "Predicted from shape"
    axes = predictions_of(build_design(data, "group + spline(age, 3)"), "age", {"age_shape": data.y})
    ((observed, predicted),) = drawn(axes, "None")
    np.testing.assert_array_equal(predicted, data.y)
    assert np.corrcoef(observed, data.group == "patient")[0, 1] == pytest.approx(0, abs=1e-9)
