"""One person against a reference group, and the measure extent."""

import warnings

import numpy as np
import pandas as pd
import pytest
from people import NETWORKS, lesioned, numbers_of, own_maps, scan

from hcica_nipype import HCICA, InputError, plotting

pytestmark = pytest.mark.filterwarnings("ignore::hcica_nipype.HCICAWarning")

AGES = np.linspace(20, 80, 40)


def aged(person, age):
    """The third network's side grows with age."""
    maps = own_maps(person)
    maps[2, 250:275] *= 1 + (age - 50) / 60
    return maps


@pytest.fixture(scope="module")
def model():
    runs = [scan(person, maps=aged(person, age)) for person, age in enumerate(AGES)]
    with warnings.catch_warnings(action="ignore"):
        return HCICA(4).fit(runs, {"age": AGES})


def flagged(result):
    table = result.table
    return set(
        table[table.p_adjusted < 0.05][["participant_id", "measure", "network"]].itertuples(
            index=False, name=None
        )
    )


def test_each_kind_of_deviation_is_named(model):
    first, second, third, fourth = numbers_of(model.components_)
    coupled = own_maps(102)
    coupled[3] += coupled[0] + coupled[1] + coupled[2]
    runs = [scan(100, maps=lesioned(100)), scan(101, amplitudes=[2.5, 1, 1, 1]), scan(102, maps=coupled)]
    result = model.deviations(runs, {"age": [50, 50, 50]})
    found = flagged(result)
    assert {(0, "shape", second), (1, "strength", first)} <= found
    assert any(person == 2 and measure == "connectivity" for person, measure, _ in found)
    assert not {(0, "shape", third), (0, "shape", fourth), (1, "shape", first)} & found
    assert result.z.shape == (3, 4, 400)
    assert result.z[0, second - 1, 142:150].mean() < -3
    assert result.counts.set_index("network").deviating[second] >= 1
    assert f"sub-0 deviates in the shape of network {second}" in " ".join(result.summary)


@pytest.mark.parametrize("scanning", [{}, {"n_volumes": 40}, {"noise": 1.2}], ids=str)
def test_healthy_new_people_are_seldom_flagged(model, scanning):
    ages = np.resize(AGES, 100)
    runs = [scan(200 + n, maps=aged(200 + n, age), **scanning) for n, age in enumerate(ages)]
    assert len({person for person, *_ in flagged(model.deviations(runs, {"age": ages}))}) <= 8


def test_the_reference_people_get_each_rank_once(model):
    smallest = model.deviations().table.groupby("participant_id").p_adjusted.min()
    np.testing.assert_allclose(np.sort(smallest), np.arange(1, 41) / 40)


def test_a_person_is_compared_with_people_of_that_age(model):
    third = numbers_of(model.components_)[2]
    runs = {"a": scan(100, maps=aged(100, 80)), "b": scan(100, maps=aged(100, 80))}
    result = model.deviations(runs, pd.DataFrame({"participant_id": ["b", "a"], "age": [20, 80]}))
    assert ("b", "shape", third) in flagged(result)
    assert ("a", "shape", third) not in flagged(result)
    with pytest.warns(UserWarning, match="lack age"):
        model.deviations(runs)


@pytest.mark.parametrize(
    ("covariates", "words"),
    [
        ({"participant_id": ["a"], "age": [30]}, "no row for sub-b"),
        ({"participant_id": ["a", "b"], "age": [30, "n/a"]}, "covariates of sub-b: age needs a number"),
        ({"participant_id": ["a", "a", "b"], "age": [30, 31, 32]}, "two rows"),
    ],
)
def test_faulty_covariates_are_refused(model, covariates, words):
    with pytest.raises(InputError, match=words):
        model.deviations({"a": scan(100), "b": scan(101)}, covariates)


def trial(n_controls):
    """The first patient has a lesion at both visits, and the second gets one between them."""
    rows = [
        (f"{person:02}", visit, "control" if person > 3 else "ill")
        for person in range(4 + n_controls)
        for visit in (1, 2)
    ]
    runs = [
        scan(
            int(name),
            visit=visit,
            maps=lesioned(int(name)) if name == "00" or (name, visit) == ("01", 2) else None,
        )
        for name, visit, _ in rows
    ]
    return HCICA(4, formula="group + session").fit(
        runs, pd.DataFrame(rows, columns=["participant_id", "session", "group"])
    )


def test_a_change_is_told_from_a_lasting_deviation():
    fitted = trial(22)
    second = numbers_of(fitted.components_)[1]
    result = fitted.deviations(reference="group=control")
    found = flagged(result)
    assert {("00", "shape", second), ("01", "shape_change", second)} <= found
    assert ("00", "shape_change", second) not in found
    counts = result.counts.set_index(["group", "network"])
    assert counts.loc["group=ill", second].tolist() == [4, 2, 2]
    assert len(plotting.plot_deviations(result, "sub-01").axes[0].get_yticks()) == 9
    assert len(plotting.plot_individual(fitted, 0, [1, 2]).axes) == 4


def test_too_few_reference_people_are_said_to_be_so():
    fitted = trial(8)
    result = fitted.deviations(reference="group=control")
    assert not flagged(result)
    assert "at least 20 reference people" in result.summary[1]
    assert any(
        line.startswith("sub-00 is more extreme than every reference person") for line in result.summary
    )
    with pytest.raises(InputError, match="group=ill has 4 independent subjects, but needs at least 5"):
        fitted.deviations(reference="group=ill")
    with pytest.raises(InputError, match=r"(?s)reference.*no level 'healthy'"):
        fitted.deviations(reference="group=healthy")


def test_extent_finds_a_wider_network_and_is_no_claim():
    runs = [scan(person, maps=own_maps(person, 0.6 * (person % 2))) for person in range(24)]
    fitted = HCICA(4).fit(runs, {"group": list("ab") * 12})
    findings = fitted.findings(measures=["shape", "extent"])
    (row,) = findings.table.query("measure == 'extent' and p_adjusted < 0.05").itertuples()
    assert (row.network, row.effect > 0) == (numbers_of(fitted.components_)[0], True)
    assert findings.extent.to_numpy().mean() == pytest.approx(100 * np.mean(NETWORKS > 1 / 3), rel=0.2)
    assert "extent" not in set(
        fitted.replicate(runs, {"group": list("ab") * 12}, findings=findings).table.measure
    )


def test_extent_does_not_depend_on_the_formula():
    runs = [scan(person, maps=own_maps(person, 0.6 * (person % 2))) for person in range(16)]
    table = {"group": list("ab") * 8, "age": np.arange(16) ** 1.5}
    by_group, by_age = (
        HCICA(4, formula=name).fit(runs, table).findings(measures=["extent"]).extent for name in table
    )
    np.testing.assert_allclose(by_group, by_age, rtol=1e-5)


def test_one_strong_network_does_not_make_the_others_weak(model):
    found = flagged(model.deviations([scan(101, amplitudes=[2.5, 1, 1, 1])], {"age": [50]}))
    assert {network for _, measure, network in found if measure == "strength"} == {
        numbers_of(model.components_)[0]
    }


def test_a_covariate_in_other_units_gets_a_caution(model):
    *_, usual, odd = model.deviations([scan(100), scan(101)], {"age": [85, 600]}).summary
    assert ("far outside" in usual, "far outside" in odd) == (False, True)


def test_a_network_that_is_partly_missing_is_not_called_weak(model):
    runs = [scan(200 + n, maps=aged(200 + n, 50)) for n in range(20)]
    for run in runs:
        run[:, 130:165] = 0
    assert len({person for person, *_ in flagged(model.deviations(runs, {"age": [50] * 20}))}) <= 3


def test_changes_follow_time_and_relatives_count_once():
    table = pd.DataFrame(
        [
            (f"{n:02}", n // 2, visit, 20 + 4 * n + years)
            for n in range(12)
            for years, visit in enumerate(("pre", "m6", "m12"))
        ],
        columns=["participant_id", "family", "session", "age"],
    )
    runs = [scan(row // 3, visit=row % 3) for row in table.index]
    fitted = HCICA(4, formula="age + (1|family)").fit(runs, table)
    result = fitted.deviations().table
    assert set(zip(result.since.dropna(), result.dropna().session, strict=True)) == {
        ("pre", "m6"),
        ("m6", "m12"),
    }
    assert result.p_adjusted.min() == pytest.approx(1 / 6)
    late = pd.DataFrame({"participant_id": "x", "session": ["pre", "m6"], "age": [30, 55]})
    result = fitted.deviations({"x": {"pre": scan(50), "m6": scan(50, visit=1)}}, late)
    assert result.table.since.isna().all()
    assert "far outside" in result.summary[-1]


def test_the_published_models_maps_have_the_populations_zero():
    fitted = HCICA(4, model="published").fit([scan(person) for person in range(8)])
    np.testing.assert_allclose(
        *(np.median(one, axis=1) for one in (fitted.individual(0).maps, fitted.components_)), atol=0.05
    )


def test_nobody_gets_a_verdict_if_no_network_is_tested(model, monkeypatch):
    monkeypatch.setattr("hcica_nipype.results.deviations.tested_networks", lambda *_: [])
    result = model.deviations()
    assert result.table.empty
    assert not any(line.startswith("sub-") for line in result.summary)
