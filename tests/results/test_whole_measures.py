"""The overview, the tests from the top down, and what they say of quality."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hcica_nipype import HCICA
from hcica_nipype import analysis as steps
from hcica_nipype.design.coding import build_design
from hcica_nipype.model.first_stage import maps_before_refit, sample_before_refit
from hcica_nipype.model.hypotheses import list_hypotheses
from hcica_nipype.model.outcomes import Outcome, OutcomeModel
from hcica_nipype.model.population import SAMPLED_VOXELS, weighted_voxels
from hcica_nipype.outputs.derivatives import OutputWriter
from hcica_nipype.outputs.tables import write_tables
from hcica_nipype.results.measures.shape import Shape
from hcica_nipype.settings import Questions
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.unequal_variances import allowing_for_noisy_units

pytestmark = pytest.mark.slow

N = 40
Q = 4
V = 600
NETWORKS = 4.0 * (np.arange(V) // 100 == np.arange(Q)[:, None])
PATIENT = np.arange(N) % 2 == 1
TABLE = pd.DataFrame({"group": np.where(PATIENT, "patient", "control"), "age": np.linspace(20, 60, N)})


def study(size, acting=PATIENT, volumes=None):
    """The first network's 100 voxels are each a little higher or lower, by turns."""
    rng = np.random.default_rng(0)
    series = []
    for index, amount in enumerate(acting):
        maps = NETWORKS + 0.5 * rng.standard_normal((Q, V))
        maps[0, :100] += size * amount * np.resize([1, -1], 100)
        length = 60 if volumes is None else volumes[index]
        series.append(
            stats.zscore(rng.standard_normal((length, Q))) @ maps + rng.standard_normal((length, V))
        )
    return series


def fit(series, table=TABLE, formula="group + age", **options):
    fitted = HCICA(Q, formula=formula, n_starts=2, **options).fit(series, table)
    return fitted, 1 + int(np.argmax(fitted.components_ @ NETWORKS[0]))


def significant(table):
    return table[table.p_adjusted < 0.05]


def partial_r(predictions):
    return np.corrcoef(predictions, PATIENT - np.polyval(np.polyfit(TABLE.age, PATIENT, 1), TABLE.age))[0, 1]


@pytest.fixture(scope="module")
def wide():
    return fit(study(0.17))


@pytest.mark.parametrize("model", ["sparse", "published", "dual-regression"])
def test_a_wide_weak_effect_is_found_where_no_peak_is(model):
    fitted, number = fit(study(0.17), model=model)
    assert significant(fitted.findings(findings_test="peak").table).empty
    result = fitted.findings()
    assert list(result.overview)[:6] == [
        "contrast",
        "measure",
        "p",
        "p_adjusted",
        "r_held_out",
        "p_with_quality",
    ]
    pooled, overall = significant(result.overview).itertuples()
    assert (pooled.contrast, pooled.measure) == ("groupPatient", "all")
    assert (overall.contrast, overall.measure) == ("groupPatient", "shape")
    assert overall.r_held_out == pytest.approx(partial_r(result.predictions.groupPatient_shape), abs=0.05)
    assert overall.r_held_out > 0.2
    (row,) = significant(result.table).itertuples()
    assert (row.contrast, row.measure, row.network) == ("groupPatient", "shape", number)
    assert result.summary[2].startswith(
        "Overall, the networks' shape differs between group = patient and control"
    )


def test_a_network_without_a_significant_voxel_is_said_to_differ_diffusely():
    result = fit(study(0.15))[0].findings()
    (row,) = significant(result.table).itertuples()
    assert row.voxels == 0
    assert "spread out: no single voxel is significant" in row.statement
    assert not result.finding["groupPatient"].any()


def test_each_contrast_and_measure_has_an_equal_share_and_no_part_passes_before_its_whole(wide):
    result = wide[0].findings(findings_test="combined")
    np.testing.assert_allclose(result.overview.p_adjusted, np.minimum(6 * result.overview.p, 1))
    both = result.table.merge(result.overview, on=["contrast", "measure"], suffixes=("", "_overall"))
    assert (both.p_adjusted >= both.p_adjusted_overall).all()
    assert (both.p_adjusted >= np.minimum(6 * both.p, 1) - 1e-12).all()
    alone = wide[0].findings(measures=["shape"])
    assert set(alone.table.measure) == {"shape"}
    np.testing.assert_allclose(alone.overview.p_adjusted, np.minimum(2 * alone.overview.p, 1))
    assert alone.strength.shape == (N, Q)


def test_neither_the_order_of_the_subjects_nor_a_contrast_s_scale_matters(wide):
    order = np.random.default_rng(0).permutation(N)
    series = study(0.17)
    shuffled, _ = fit([series[index] for index in order], TABLE.iloc[order].reset_index(drop=True))
    ours, theirs = (one.findings({"decade": "10 * age"}).overview for one in (wide[0], shuffled))
    pd.testing.assert_frame_equal(ours, theirs, rtol=0.03, atol=1e-3)
    by_contrast = ours.set_index(["contrast", "measure"])
    pd.testing.assert_frame_equal(by_contrast.loc["age"], by_contrast.loc["decade"], rtol=1e-3)


def test_an_f_test_does_not_depend_on_its_reference_level():
    table = pd.DataFrame({"site": np.resize(list("abc"), N)})
    series = study(0.25, table.site == "b")
    rows = [
        fit(series, table, formula, model="dual-regression")[0]
        .findings()
        .overview.query("contrast == 'site'")
        for formula in ("site", "C(site, ref=c)")
    ]
    assert rows[0].p_adjusted.iloc[1] < 0.01
    np.testing.assert_allclose(rows[0].p, rows[1].p, rtol=1e-3)
    np.testing.assert_allclose(rows[0].r_held_out, rows[1].r_held_out, atol=1e-5)


def test_visits_are_tested_within_and_between_people():
    table = pd.DataFrame(
        {"participant_id": [f"s{index // 2}" for index in range(N)], "session": ["a", "b"] * 20}
    )
    table["group"] = np.repeat(["control", "patient"] * 10, 2)
    rng = np.random.default_rng(1)
    series = study(0.25)
    for first in range(0, N, 2):  # what a person's visits have in common is no effect of the group
        own = 0.7 * rng.standard_normal((Q, V))
        for visit in (first, first + 1):
            series[visit] += series[visit] @ np.linalg.pinv(NETWORKS) @ own
    overview = fit(series, table, "group + session")[0].findings().overview
    assert significant(overview)[["contrast", "measure"]].to_numpy().tolist() == [
        ["sessionB", "all"],
        ["sessionB", "shape"],
    ]


def test_with_few_subjects_only_peaks_are_tested_and_that_is_said():
    fitted, number = fit(study(8.0 * (np.arange(100) < 4))[:7], TABLE[:7], "group")
    result = fitted.findings()
    assert "Too few subjects bear on groupPatient" in result.summary[-1]
    assert number in significant(result.table).network.tolist()


def with_motion(fitted, motion):
    analysis = fitted._analysis
    subjects = tuple(
        replace(subject, runs=(replace(subject.runs[0], mean_displacement=mm),))
        for subject, mm in zip(analysis.sample.subjects, motion, strict=True)
    )
    return steps.findings(
        replace(analysis, sample=replace(analysis.sample, subjects=subjects)), Questions()
    ).tables


def test_an_effect_of_motion_does_not_survive_and_an_effect_of_the_group_does(wide):
    rng = np.random.default_rng(2)
    motion = 0.2 + 0.1 * PATIENT + 0.03 * rng.standard_normal(N)
    tables = with_motion(fit(study(2.5, motion - 0.25))[0], motion)
    assert [row.measure for row in tables.overall_findings] in (["all", "shape"], ["shape", "all"])
    assert all(row.p < 0.001 and row.p_with_quality > 0.05 for row in tables.overall_findings)
    assert all("does not survive adjustment for head motion" in sentence for sentence in tables.summary[1:])

    tables = with_motion(wide[0], rng.uniform(0.1, 0.3, N))
    assert tables.overall_findings[0].p_with_quality < 0.005
    assert not any("survive" in sentence for sentence in tables.summary)
    assert wide[0].findings().overview.p_with_quality.isna().all()


def test_a_group_that_is_the_scan_length_is_said_to_be():
    result = fit(study(0.25, volumes=np.where(PATIENT, 50, 70)))[0].findings()
    by_contrast = result.overview.set_index("contrast")
    assert by_contrast.p_with_quality["groupPatient"].isna().all()
    np.testing.assert_array_equal(by_contrast.p_with_quality["age"], by_contrast.p["age"])
    assert "cannot be told apart from an effect of scan length" in result.summary[1]


def test_single_values_keep_their_error_rate_when_a_small_group_is_noisier():
    rng = np.random.default_rng(3)
    group = np.arange(N) < N // 4
    design = build_design({"group": group * 1.0}, "group")
    values = (1 + 0.6 * group[:, None]) * rng.standard_normal((N, 20_000))
    p = OutcomeModel(Outcome(values), design).test(list_hypotheses(design, {})[0]).p
    assert np.mean(p < 0.01) > 0.03
    allowed = allowing_for_noisy_units(p, values, Regression(design.centred), np.ones((1, 1)))
    assert 0.007 < np.mean(allowed < 0.01) < 0.016


def test_four_noisy_people_with_correlated_values_keep_the_error_rate():
    rng = np.random.default_rng(7)
    group = np.arange(N) < 4
    design = build_design({"group": group * 1.0}, "group")
    hypothesis = list_hypotheses(design, {})[0]
    best = []
    for _ in range(600):
        values = (1 + 2 * group[:, None]) * (rng.standard_normal((N, 50)) + rng.standard_normal((N, 1)))
        p = OutcomeModel(Outcome(values), design).test(hypothesis).p
        best.append(
            50 * allowing_for_noisy_units(p, values, Regression(design.centred), np.ones((1, 1))).min()
        )
    assert np.mean(np.array(best) < 0.02) < 0.03


def test_a_level_with_one_person_is_said_to_rest_on_too_few():
    table = pd.DataFrame({"site": [*np.resize(list("ab"), N - 1), "c"]})
    summary = fit(study(0), table, "site")[0].findings().summary
    assert summary[-2].startswith("Too few subjects bear on siteC to test")
    assert summary[-1].startswith("A few subjects carry half of the information on site (2 of 40)")


def test_white_noise_in_few_parcels_is_no_effect_on_connectivity_or_strength():
    rng = np.random.default_rng(4)
    networks = (np.arange(120) // 30 == np.arange(Q)[:, None]) * np.array([[2], [1], [0.7], [0.5]])
    networks += 0.1 * rng.standard_normal(networks.shape)
    series = []
    for ill in PATIENT:
        courses = rng.standard_normal((300, Q)) + 0.8 * rng.standard_normal((300, 1))
        series.append(courses @ networks[:, :110] + (0.6 + 1.2 * ill) * rng.standard_normal((300, 110)))
    fitted = HCICA(3, formula="group", n_starts=2).fit(series, TABLE)
    # Without the correction for noise, the patients' correlations would be much lower.
    plain = [
        np.corrcoef((run @ np.linalg.pinv(fitted.components_)).T)[np.triu_indices(3, 1)] for run in series
    ]
    assert stats.ttest_ind(*np.reshape(plain, (-1, 2, 3)).swapaxes(0, 1)).pvalue.min() < 1e-4
    assert set(significant(fitted.findings().overview).measure) <= {"all", "shape"}


def test_the_p_values_alone_are_those_of_the_whole_test():
    rng = np.random.default_rng(5)
    design = build_design({"site": np.resize(list("abc"), N).tolist()}, "site")
    values = rng.standard_normal((N, 300)) + np.outer(design.centred[:, 0], np.geomspace(0.01, 30, 300))
    model = OutcomeModel(Outcome(values, trend=np.arange(300.0)), design)
    for hypothesis in list_hypotheses(design, {}):
        np.testing.assert_allclose(model.p_values(hypothesis), model.test(hypothesis).p, rtol=1e-9)


def test_the_sample_of_a_large_map_has_its_network_and_the_weights_of_the_whole():
    rng = np.random.default_rng(6)
    population = 0.1 * rng.standard_normal(40_000) + 4 * (np.arange(40_000) % 50 == 7)
    voxels, weights = weighted_voxels(population)
    assert len(set(voxels)) == SAMPLED_VOXELS
    assert set(range(7, 40_000, 50)) <= set(voxels)
    heights = np.maximum(population - np.median(population), 0)
    whole = 0.5 / 40_000 + 0.5 * heights / heights.sum()
    assert weights.sum() == pytest.approx(1, abs=0.002)
    assert weights[voxels < 9000].sum() == pytest.approx(whole[:9000].sum(), abs=0.002)


@pytest.mark.parametrize("sampled", [V, 200])
def test_the_maps_from_before_a_refit_are_those_of_a_fit_without_covariates(sampled, monkeypatch):
    monkeypatch.setattr("hcica_nipype.model.population.SAMPLED_VOXELS", sampled)
    series = study(2.0 * (np.arange(100) % 4 == 0))
    fitted, number = fit(series)
    analysis = fitted._analysis
    network = number - 1
    blind = fit(series, formula="1")[0]._analysis.fit.unmixed[network]
    assert np.abs(analysis.fit.unmixed[network] - blind).max() > 0.1
    index = analysis.fit.first_stage.networks.tolist().index(network)
    sample = sample_before_refit(analysis.fit, analysis.design, network)
    np.testing.assert_array_equal(sample.values, blind[:, analysis.fit.first_stage.voxels[index]])
    before = maps_before_refit(analysis.fit, analysis.design, network)
    hypothesis = list_hypotheses(analysis.design, {})[0]
    ours, exact, refit = (
        OutcomeModel(replace(before, values=maps), analysis.design).test(hypothesis).z
        for maps in (before.values, blind, analysis.fit.unmixed[network])
    )
    assert np.linalg.norm(ours - exact) <= (0.15 if sampled < V else 0) * np.linalg.norm(refit - exact)


@pytest.fixture(scope="module")
def raised():
    """Patients have more of a third of the first network, which also raises its time course until it is refitted."""
    return fit(study(1.5 * (np.arange(100) < 30) * np.resize([1, -1], 100)))


def test_a_change_of_shape_does_not_leak_into_strength(raised):
    overview = raised[0].findings().overview
    found = significant(overview)[["contrast", "measure"]].to_numpy().tolist()
    assert found == [["groupPatient", "all"], ["groupPatient", "shape"]]


def test_a_refit_cannot_make_a_peak(raised):
    analysis = raised[0]._analysis
    network = raised[1] - 1
    hypotheses = list_hypotheses(analysis.design, {})
    unmixed = analysis.fit.unmixed.copy()
    unmixed[network, :, 500] += 5 * analysis.design.centred[:, 1]
    changed = replace(analysis, fit=replace(analysis.fit, unmixed=unmixed))
    before, after = (
        Shape(one, Questions(), [network]).peak_p(analysis.design, hypotheses) for one in (analysis, changed)
    )
    np.testing.assert_array_equal(after, before)


def test_the_files_hold_the_tables(wide, tmp_path):
    analysis = wide[0]._analysis
    tables = steps.findings(analysis, Questions()).tables
    files = write_tables(tables, OutputWriter(tmp_path), analysis.design)
    read = {name: pd.read_csv(path, sep="\t", float_precision="round_trip") for name, path in files.items()}
    np.testing.assert_array_equal(read["group/findings.tsv"].p, [row.p for row in tables.tests])
    np.testing.assert_array_equal(read["group/overview.tsv"].p, [row.p for row in tables.overview])
    for name, table in {"predictions": tables.predictions, **tables.values}.items():
        np.testing.assert_array_equal(read[f"group/{name}.tsv"][table.columns], table.values)
