"""A finding's size, its checks in parts of the sample and in refits, and the words for what it depends on."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import small_brains as brains
import statsmodels.formula.api as smf
from scipy import integrate, stats
from sklearn.base import clone

from hcica_nipype import HCICA, InputError, plotting
from hcica_nipype.cli.main import main
from hcica_nipype.model.hypotheses import Hypothesis
from hcica_nipype.model.outcomes import Outcome
from hcica_nipype.results.dependence import dependence
from hcica_nipype.results.findings import study_findings
from hcica_nipype.results.robustness import Checker
from hcica_nipype.results.scores import Score
from hcica_nipype.results.sizes import size_of
from hcica_nipype.results.tables import Finding, OverviewRow, RobustnessRow
from hcica_nipype.stats.sandwich import Covariance
from hcica_nipype.stats.selection import corrected_z

pytestmark = pytest.mark.filterwarnings("ignore::hcica_nipype.HCICAWarning")

N = 36
PEOPLE = brains.people(N).assign(
    scanner=np.repeat(["east", "north", "south"], 12), mean_fd=np.random.default_rng(0).uniform(0.05, 0.2, N)
)
PATIENT = (PEOPLE.group == "patient").to_numpy()
TERM = "group[T.patient]"


def coupled(heights, *, lobes=True):
    """Runs in which two networks share a signal of each person's height. Patients may have a further lobe."""
    runs = []
    for person, height in enumerate(heights):
        shared = np.random.default_rng([person, 2]).normal(size=(brains.N_VOLUMES, 1))
        pattern = np.sign(height) * brains.NETWORKS[1] + brains.NETWORKS[2]
        series = brains.series(person if lobes else 2 * person)
        runs.append((series + abs(height) * shared * pattern).astype(np.float32))
    return runs


RUNS = coupled(np.where(PATIENT, 20, -20))


@pytest.fixture(scope="module")
def model():
    return HCICA(3, formula="group", adjust_for="age + scanner", mask=brains.mask()).fit(RUNS, PEOPLE)


def the_pair(found):
    """The strongest finding in a connection: its row, its checks, and the table with its values as y."""
    row = found.table.query("measure == 'connectivity'").iloc[0]
    name = f"{row.contrast}_connectivity_{row.network:02}_{int(row.other_network):02}"
    checks = found.robustness.query(
        "measure == 'connectivity' and network == @row.network and other_network == @row.other_network"
    )
    return row, checks, found.finding_values.rename(columns={name: "y"}).reset_index(drop=True)


@pytest.mark.parametrize("z", [3.05, 3.6, 4.5, 9])
def test_a_selected_score_is_shrunk_to_the_median_of_its_likelihood(z):
    def likelihood(mean):
        return stats.norm.pdf(z - mean) / (stats.norm.sf(3 - mean) + stats.norm.cdf(-3 - mean))

    below, whole = (integrate.quad(likelihood, 0, end)[0] for end in (corrected_z(z, 3), z + 9))
    assert below / whole == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("truth", [0.1, 0.25, 0.5])
def test_intervals_cover_among_significant_results(truth):
    dof, n_tests = 60, 50
    z = np.arctanh(truth) * np.sqrt(dof - 1) + np.random.default_rng(0).normal(size=40_000)
    z = z[2 * stats.norm.sf(z) * n_tests < 0.05][:300]
    covered = []
    for one, p in zip(z, 2 * stats.norm.sf(z), strict=True):
        row = OverviewRow("a", "shape", p, p * n_tests, np.nan, np.nan)
        size = size_of(np.tanh(one / np.sqrt(dof - 1)), dof, row, 0.05, is_held_out=False)
        covered.append(size.low <= truth <= size.high)
    assert 0.93 < np.mean(covered) < 0.999


def test_each_check_is_the_regression_in_that_part_of_the_sample(model):
    row, checks, table = the_pair(model.findings())

    def oracle(rows):
        return smf.ols("y ~ group + age + scanner", table[rows]).fit()

    everyone = oracle(np.ones(N, bool))
    without = [oracle(np.arange(N) != person).params[TERM] for person in range(N)]
    parts = {
        "none": np.ones(N, bool),
        "without the fifth who moved most": PEOPLE.mean_fd.rank(ascending=False) > N // 5,
        "without the most influential": np.arange(N) != np.argmin(np.abs(without)),
    }
    assert list(checks.perturbation) == list(parts)
    for check, rows in zip(checks.itertuples(), parts.values(), strict=True):
        fit = oracle(rows)
        want = [fit.params[TERM], *fit.conf_int().loc[TERM], fit.pvalues[TERM], rows.sum()]
        np.testing.assert_allclose(
            [check.effect, check.ci_low, check.ci_high, check.p, check.n_subjects], want, rtol=1e-6
        )
    assert checks.detail.iloc[2] == PEOPLE.participant_id[np.argmin(np.abs(without))]
    t = abs(everyone.tvalues[TERM])
    assert row.r == pytest.approx(t / np.hypot(t, np.sqrt(everyone.df_resid)))
    assert row.r_low < row.r < row.r_high
    assert "depends" not in row.statement


def test_every_finding_has_its_own_effect_in_its_values_and_its_voxels_in_its_clusters(model):
    found = model.findings()
    rows = found.table.dropna(subset="statement")
    both = rows.merge(
        found.robustness.query("perturbation == 'none'"), on=["measure", "network", "other_network"]
    )
    assert len(both) == len(rows)
    assert {"shape", "connectivity"} <= set(both.measure)
    with_a_value = both[both.voxels != 0]
    np.testing.assert_allclose(with_a_value.effect_x, with_a_value.effect_y, rtol=1e-6)
    in_maps = rows[rows.voxels > 0].set_index("network").voxels
    assert found.finding_clusters.groupby("network").voxels.sum().to_dict() == in_maps.to_dict()
    assert found.finding_clusters.peak_z.abs().max() == pytest.approx(
        np.abs(found.finding["groupPatient"]).max()
    )


def with_sites(runs):
    return HCICA(3, formula="group", adjust_for="age", site="scanner").fit(runs, PEOPLE).findings()


def test_an_effect_at_one_site_is_said_to_depend_on_it():
    found = with_sites(
        coupled(np.where(PATIENT, 60, -60) * (PEOPLE.scanner == "north") + 5 * PATIENT, lobes=False)
    )
    row, checks, table = the_pair(found)
    assert "It depends on the site north: without it" in row.statement
    at_sites = checks.query("perturbation == 'at site'")
    assert list(at_sites.detail) == ["east", "north", "south"]
    oracle = smf.ols("y ~ scanner + scanner:group + age", table).fit()
    np.testing.assert_allclose(at_sites.effect, oracle.params.filter(like="patient"), atol=0.01)
    assert len(plotting.plot_robustness(found).axes[0].get_yticklabels()) == len(checks)
    assert not [line for line in with_sites(RUNS).summary if "depends" in line]


@pytest.mark.parametrize("first", [6, 12, 13])
def test_one_of_two_unequal_sites_is_left_out(first):
    table = PEOPLE[:25].assign(scanner=np.where(np.arange(25) < first, "a", "b"))
    _, checks, values = the_pair(HCICA(3, formula="group", site="scanner").fit(RUNS[:25], table).findings())
    for row in checks.query("perturbation == 'without site'").itertuples():
        oracle = smf.ols("y ~ group", values[values.scanner != row.detail]).fit()
        assert [row.effect, row.p] == pytest.approx([oracle.params[TERM], oracle.pvalues[TERM]])


def test_a_site_of_one_family_gets_no_estimate_of_its_own():
    table = PEOPLE[:24].assign(scanner=["a"] * 18 + ["b"] * 6, family=np.minimum(np.arange(24) // 2, 9))
    found = HCICA(3, formula="group + (1|family)", site="scanner").fit(RUNS[:24], table).findings()
    row, checks, _ = the_pair(found)
    assert "at site" not in set(checks.perturbation)
    assert "It depends on the site a, as the other sites alone cannot estimate it." in row.statement


def test_refits_take_the_repetition_time_of_the_findings(model):
    found = model.findings(measures=["connectivity", "spectrum"], repetition_time=2)
    assert "another seed" in set(model.robustness(RUNS, findings=found).table.perturbation)


def test_an_f_test_is_checked_along_its_pattern():
    table = PEOPLE.assign(group=np.resize(["control", "patient", "sibling", "patient"], N))
    found = HCICA(3, formula="joint(group)").fit(RUNS, table).findings()
    row, checks, values = the_pair(found)
    assert np.log(checks.p.iloc[0]) == pytest.approx(
        np.log(smf.ols("y ~ group", values).fit().f_pvalue), rel=0.05
    )
    assert checks.effect.iloc[0] == pytest.approx(smf.ols("y ~ group", values).fit().fittedvalues.std(ddof=0))
    assert checks.relative.between(0.8, 1.2).all()
    assert np.isnan(row.r)


def test_a_person_is_left_out_with_all_visits():
    visits = PEOPLE[:18].merge(pd.DataFrame({"session": ["a", "b"]}), how="cross").iloc[:-1]
    runs = [RUNS[person + 18 * visit] for person in range(18) for visit in (0, 1)][:-1]
    found = HCICA(3, formula="group", adjust_for="session").fit(runs, visits).findings()
    row, checks, _ = the_pair(found)
    assert list(checks.n_subjects) == [18, 15, 17]
    assert [checks.effect.iloc[0], checks.ci_low.iloc[0]] == pytest.approx([row.effect, row.ci_low])


def check(perturbation, relative, detail=None, p=0.001):
    return RobustnessRow("a", "strength", 2, None, perturbation, detail, 9, 1.0, 0.0, 2.0, p, relative)


def test_the_sentences_name_what_a_finding_depends_on():
    checks = [
        check("none", 1),
        check("without site", 0.2, "north"),
        check("without the fifth who moved most", -0.1),
        check("without the most influential", 0.6, "sub-1"),
        replace(check("fewer networks", np.nan, "3 networks"), match_r=0.3),
        check("more networks", 0.25, "5 networks"),
    ]
    finding = Finding("a", "strength", 2)
    assert dependence(finding, checks, [0.1, 0.55]) == [
        "It depends on the fifth of the people who moved most: without them, the effect is reversed.",
        "It depends on the number of networks: with 3 networks, no network matches; with 5 networks, 25% of the "
        "effect remains.",
        "It depends on an unstable network, number 2 (stability 0.55).",
    ]
    assert not dependence(finding, [check("none", 1, p=0.3), *checks[1:]], [0.1, 0.9])


@pytest.mark.parametrize(
    ("heterogeneity", "relative", "p", "words"),
    [
        (0.3, 0.2, 0.5, ""),
        (0.1, 0.2, 0.5, "It depends on the site north: without it, 20%"),
        (0.1, 0.6, 0.5, ""),
        (0.01, 0.6, 0.5, "It depends on the site north: without it, the effect is not clear"),
        (0.01, 0.6, 0.01, "Its size differs between sites"),
    ],
)
def test_a_site_is_blamed_only_if_the_sites_differ(heterogeneity, relative, p, words):
    at_site = replace(check("at site", 2, "north"), p_heterogeneity=heterogeneity)
    without = [check("without site", 1.4, "south"), check("without site", relative, "north", p)]
    text = " ".join(dependence(Finding("a", "strength", 2), [check("none", 1), at_site, *without], []))
    assert text.startswith(words)
    assert bool(text) == bool(words)


def test_sites_without_families_are_compared_as_in_a_study_without_any(model):
    # The few patients are the noisy ones, which the test of the sites must allow for.
    is_patient = np.arange(N) % 6 == 0
    values = (np.random.default_rng(1).normal(size=N) * np.where(is_patient, 6, 1))[:, None]
    plain = replace(model._fitted.design, matrix=np.c_[is_patient, model._fitted.design.matrix[:, 1:]])
    twins_in_the_south = replace(
        plain, clusters={"family": [str(n if n < 24 else n // 2 * 2) for n in range(N)]}
    )
    sites = {name: (PEOPLE.scanner == name).to_numpy() for name in ("east", "north")}
    p = []
    for design in (plain, twins_in_the_south):
        score = Score(Outcome(values, Covariance(np.ones(N), np.zeros((len(design.groupings), N)))))
        hypothesis = Hypothesis("a", "", np.eye(len(design.columns))[0])
        checker = Checker(
            replace(model._fitted, design=design), Finding("a", "strength", 2), hypothesis, score
        )
        p.append(next(checker._at_each_site(sites)).p_heterogeneity)
    assert p[1] == pytest.approx(p[0])


def test_refits_match_networks_by_their_maps(model):
    result = model.robustness(dict(zip(PEOPLE.participant_id[::-1], RUNS[::-1], strict=True)))
    refits = the_pair(result.findings)[1].set_index("perturbation").iloc[-3:]
    assert list(refits.detail) == ["2 networks", "4 networks", "seed 1"]
    np.testing.assert_allclose(refits.relative.iloc[1:], 1, atol=0.1)
    assert refits.match_r.iloc[1:].min() > 0.9
    assert any("It depends on the number of networks: with 2 networks" in line for line in result.summary)
    with pytest.raises(InputError, match="in the place of sub-01 are not those that were fitted"):
        model.robustness(RUNS[::-1])
    with pytest.raises(InputError, match="has 36 subjects, but got 35"):
        model.robustness(RUNS[1:])


def test_a_refit_with_its_networks_in_another_order_and_sign_keeps_each_effect(model, tmp_path):
    row = the_pair(model.findings())[0]
    maps = model.components_.copy()
    maps[row.network - 1] *= -1
    brains.image(np.roll(maps, 1, axis=0)).to_filename(tmp_path / "maps.nii")
    refit = clone(model).set_params(n_components="auto", networks=tmp_path / "maps.nii").fit(RUNS, PEOPLE)
    checks = study_findings(model._fitted, [refit._fitted]).tables.robustness
    in_networks = [check for check in checks if check.perturbation == "another seed" and check.network]
    assert {check.measure for check in in_networks} >= {"shape", "connectivity"}
    np.testing.assert_allclose([check.relative for check in in_networks], 1, atol=0.15)


@pytest.mark.slow
def test_the_command_refits_without_reading_an_image_again_and_its_fit_remembers(
    tmp_path, capsys, monkeypatch
):
    brains.write_study(tmp_path, PEOPLE[:14])

    def hcica(source, output, *options):
        words = [source, tmp_path / output, "group", "--plugin", "Linear", "--no-report", *options]
        return main([*map(str, words), "-w", str(tmp_path / "work")])

    options = ["--formula", "group", "--n-components", "3"]
    assert hcica(tmp_path / "study.tsv", "plain", *options) == 0
    assert hcica(tmp_path / "plain", "refused", "--robustness") != 0
    assert (
        hcica(
            tmp_path / "study.tsv",
            "refused",
            *options,
            "--robustness",
            "--networks",
            tmp_path / "plain/group/fit.npz",
        )
        != 0
    )
    errors = capsys.readouterr().err
    assert "--robustness needs the study's runs" in errors
    assert "--networks fixes the networks" in errors

    monkeypatch.setattr("hcica_nipype.analysis.whiten", lambda *_, **__: pytest.fail("an image was read"))
    assert hcica(tmp_path / "study.tsv", "out", *options, "--robustness") == 0
    monkeypatch.undo()
    table = pd.read_csv(tmp_path / "out/group/robustness.tsv", sep="\t")
    assert {"fewer networks", "more networks", "another seed"} < set(table.perturbation)
    assert "a quarter fewer and a quarter more networks" in (tmp_path / "out/logs/methods.md").read_text()

    loaded = HCICA.load(tmp_path / "out")
    assert (
        loaded.findings().summary == json.loads((tmp_path / "out/group/findings.json").read_text())["Summary"]
    )
    np.testing.assert_allclose(loaded.findings().robustness.effect, table.effect)
    again = loaded.robustness(list(pd.read_csv(tmp_path / "study.tsv", sep="\t").bold)).table
    np.testing.assert_allclose(again.relative, table.relative, atol=0.02)
