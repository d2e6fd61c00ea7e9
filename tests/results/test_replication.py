"""A study's findings become claims, which new people confirm or do not."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import small_brains as brains
import statsmodels.formula.api as smf
from commands import provenance
from scipy import stats
from sklearn.linear_model import Ridge
from statsmodels.stats.multitest import multipletests

from hcica_nipype import HCICA, HCICAWarning, InputError, plotting
from hcica_nipype.cli.main import main
from hcica_nipype.design.coding import build_design
from hcica_nipype.design.transfer import portable, usable_terms, weights_in
from hcica_nipype.results.claim_family import adjusted_p, power
from hcica_nipype.results.tables import Finding
from hcica_nipype.stats.prediction import Predictor
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.sum_test import WeightedValues

pytestmark = pytest.mark.filterwarnings("ignore::hcica_nipype.HCICAWarning")

N = 20
PEOPLE = brains.people(N)


def coupled(seed):
    """Runs in which patients have a further lobe, and two networks that go together less than in controls."""
    runs = []
    for person in range(N):
        shared = np.random.default_rng([seed, person, 2]).normal(size=(brains.N_VOLUMES, 1))
        pattern = brains.NETWORKS[1] + (-1) ** person * brains.NETWORKS[2]
        runs.append((brains.series(person, seed) + 22 * shared * pattern).astype(np.float32))
    return runs


NEW = coupled(1)


@pytest.fixture(scope="module")
def first():
    return HCICA(3, formula="group + age", site="scanner", mask=brains.mask()).fit(coupled(0), PEOPLE)


def test_a_sums_weights_are_those_of_a_ridge_regression():
    rng = np.random.default_rng(0)
    values, covariates, weights = rng.normal(size=(30, 50)), rng.normal(size=(30, 2)), rng.uniform(size=50)
    predictor = Predictor(np.arange(30))
    factors = predictor.add(WeightedValues(values, weights))
    regression = Regression(covariates - covariates.mean(axis=0))
    ours = factors * (predictor.coefficients(regression, np.array([[1.0, 0]])) @ values)

    nuisance = np.column_stack([np.ones(30), covariates[:, 1]])
    scale = np.sqrt(weights / 30) / values.std(axis=0)
    x, y = (own - nuisance @ np.linalg.lstsq(nuisance, own)[0] for own in (values * scale, covariates[:, 0]))
    ridge = Ridge(np.square(x).sum() / 30, fit_intercept=False).fit(x, y / np.linalg.norm(y))
    np.testing.assert_allclose(ours, scale * ridge.coef_, atol=1e-9)


TREE = [
    Finding("a", "all"),
    Finding("a", "shape"),
    Finding("a", "shape", 1),
    Finding("a", "shape", 2),
    Finding("a", "strength"),
    Finding("a", "strength", 1),
    Finding("b", "shape"),
]


def test_claims_are_adjusted_from_the_top_down_or_pass_directly():
    p = np.array([0.004, 0.001, 0.003, 0.01, 0.1, 1e-4, 0.02])
    from_the_top = np.array([0.008, 0.008, 0.024, 0.04, 0.4, 0.4, 0.04]) / 0.8
    direct = multipletests(p, method="holm")[1] / 0.2
    np.testing.assert_allclose(adjusted_p(TREE, p), np.minimum(from_the_top, direct))
    assert direct[5] < 0.05 < from_the_top[5]


def test_the_stated_power_is_reached_and_not_by_far():
    expected = np.array([4.0, 3.5, 3, 2, 0.5, 4.5, 2.5])
    draws = stats.norm.sf(expected + np.random.default_rng(0).normal(size=(2000, 7)))
    reached = np.mean([adjusted_p(TREE, p) < 0.05 for p in draws], axis=0)
    surplus = reached - power(TREE, expected, np.full(7, 1e4), 0.05)
    assert surplus.min() > -0.03
    assert surplus.max() < 0.15


def test_a_contrast_means_the_same_with_other_references():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": list("abc" * 10), "x": rng.normal(size=30)})
    y = rng.normal(size=30)
    first, second = (build_design(table, f"C(g, ref={level}) * x") for level in "ab")
    weights = np.array([1.0, 2, 0, -1, 3])
    effects = [np.linalg.lstsq(design.centred, y)[0] for design in (first, second)]
    assert weights_in(second, portable(first, weights)) @ effects[1] == pytest.approx(weights @ effects[0])
    with pytest.raises(InputError, match=r"has no g\[c\]"):
        weights_in(build_design(table[table.g != "c"], "g * x"), portable(first, weights))


def test_a_formula_loses_only_the_terms_that_a_table_cannot_give():
    varies = {"g": True, "a + b": True, "site": False}
    formula = "C(g, ref='x+y') + `a + b` + site + spline(gone, 3) + (1|family)"
    assert usable_terms(formula, varies) == (
        "C(g, ref='x+y') + `a + b`",
        ["site", "spline(gone, 3)", "(1|family)"],
    )


def test_true_findings_replicate_and_a_connection_has_the_test_of_its_own_values(first):
    result = first.replicate(NEW, PEOPLE, site="")
    table = result.table
    found = first.findings()
    assert len(table) == (found.overview.p_adjusted < 0.05).sum() + found.table.statement.notna().sum()
    assert table.replicated.all()
    assert result.summary[0].startswith(
        f"Of the {len(table)} claims from 20 subjects, {len(table)} replicated in 20"
    )
    np.testing.assert_array_equal(
        table.r_discovery[table.network.isna()], found.overview.query("p_adjusted < 0.05").r_held_out
    )

    pair = table.query("measure == 'connectivity' and network > 0").iloc[0]
    courses = first.transform(NEW).time_courses
    z = [
        np.arctanh(np.corrcoef(own.T)[int(pair.network) - 1, int(pair.other_network) - 1]) for own in courses
    ]
    oracle = smf.ols("z ~ group + age", PEOPLE.assign(z=z)).fit()
    name = "group[T.patient]"
    assert pair.effect_discovery < 0
    assert pair.effect_replication == pytest.approx(oracle.params[name], rel=1e-4)
    # The allowance for unequal variances can only raise a p-value, and here by little.
    assert 1 - 1e-3 < np.log(oracle.pvalues[name] / 2) / np.log(pair.p) < 1.2
    assert len(plotting.plot_replication(result).axes[0].get_yticklabels()) == len(table)


def test_a_reversed_effect_does_not_replicate_but_another_reference_changes_nothing(first):
    plain = first.replicate(NEW, PEOPLE).table
    other = first.replicate(NEW, PEOPLE, formula="C(group, ref=patient) + age").table
    np.testing.assert_allclose(other.p, plain.p, rtol=1e-6)
    reversed_ = first.replicate(NEW, PEOPLE.assign(group=PEOPLE.group[::-1].to_numpy()))
    assert (reversed_.table.p > 0.99).all()
    assert all("Not replicated" in line and "power." in line for line in reversed_.summary[1:])


def test_the_power_is_that_of_the_new_sample(first):
    weak = [brains.series(2 * person, 3) for person in range(N)]
    chances = [
        first.replicate(weak[:count], PEOPLE[:count], formula="group", site="").table.power
        for count in (4, N)
    ]
    assert (chances[0] < chances[1]).all()
    assert chances[1].min() > 0.95


def test_the_new_study_may_have_one_site_no_age_and_visits(first):
    visits = (
        PEOPLE[:10]
        .drop(columns="age")
        .assign(scanner="east")
        .merge(pd.DataFrame({"session": ["a", "b"]}), how="cross")
    )
    runs = [study[person] for person in range(10) for study in (NEW, coupled(2))]
    with pytest.warns(HCICAWarning, match="lack (age|scanner), or have one value"):
        pooled = first.replicate(runs, visits).table
    apart = first.replicate(runs, visits, formula="group + session").table
    assert pooled.replicated[0]
    assert apart.replicated[0]
    with pytest.raises(
        InputError, match=r"claims about groupPatient, but this study has no group\[patient\]"
    ):
        first.replicate(NEW, PEOPLE.drop(columns="group"))


def test_a_term_with_several_columns_gets_an_f_test():
    table = PEOPLE.assign(group=np.resize(["control", "patient", "sibling", "patient"], N))
    model = HCICA(3, formula="joint(group)").fit(coupled(0), table)
    tests = model.replicate(NEW, table).table
    assert tests.replicated[0]
    assert tests[["effect_replication", "power"]].isna().all(axis=None)


def test_a_study_without_findings_has_no_claims():
    model = HCICA(3, formula="age").fit(NEW, PEOPLE)
    result = model.replicate(coupled(2), PEOPLE)
    assert result.table.empty
    assert "nothing to replicate" in result.summary[0]


def hcica(source, output, *options):
    words = [source, output, "group", "--formula", "group + age", "--plugin", "Linear", *options]
    return main(list(map(str, words)))


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """The command's results in one study of denoised runs, and the table of a second study."""
    first, second = (tmp_path_factory.mktemp(name) for name in ("first", "second"))
    people = PEOPLE[:12].assign(participant_id=[f"sub-secret{number}" for number in range(12)])
    brains.write_study(first, people, 0, artefact=40)
    options = [
        "--denoise",
        "motion6",
        "--n-components",
        3,
        "--template",
        brains.write_atlas(first),
        "--no-report",
    ]
    assert hcica(first / "study.tsv", first / "out", *options) == 0
    return first / "out", second, brains.write_study(second, PEOPLE[:14], 1, artefact=40)


@pytest.mark.slow
def test_the_claims_hold_nothing_of_any_person(folders):
    file = folders[0] / "group/claims.npz"
    with np.load(file, allow_pickle=False) as stored:
        assert not [
            name
            for name in stored
            if name != "header" and {12, 12 * brains.N_VOLUMES} & set(stored[name].shape)
        ]
    for private in (b"secret", b"north", bytes(folders[0].parent)):
        assert private not in file.read_bytes()


@pytest.mark.slow
def test_the_command_needs_only_the_claims_and_agrees_with_the_estimator(folders, tmp_path, capsys):
    earlier, second, listed = folders
    sent = tmp_path / "sent.npz"
    sent.write_bytes((earlier / "group/claims.npz").read_bytes())
    assert hcica(second / "study.tsv", tmp_path / "out", "--replicate", sent) == 0
    table = pd.read_csv(tmp_path / "out/group/replication.tsv", sep="\t")
    want = HCICA.load(earlier).replicate(list(listed.bold), PEOPLE[:14])
    assert table.replicated.all()
    np.testing.assert_allclose(table.p, want.table.p, rtol=1e-4)
    assert provenance(tmp_path / "out")["settings"]["denoise"] == "motion6"
    assert "network 1 (front)" in want.summary[-1]
    for text in (capsys.readouterr().out, (tmp_path / "out/report.html").read_text()):
        assert all(sentence.replace("'", "&#39;") in text.replace("'", "&#39;") for sentence in want.summary)
    assert not (tmp_path / "out/group/findings.tsv").exists()

    inside = np.arange(300).reshape(brains.SHAPE) < 280
    nib.Nifti1Image(inside.astype(np.uint8), brains.GRID).to_filename(tmp_path / "mask.nii")
    options = ["--replicate", earlier, "--mask", tmp_path / "mask.nii", "--no-report"]
    assert hcica(second / "study.tsv", tmp_path / "out", *options) == 0
    assert "no signal in 20 of the networks' 300 voxels" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "options", "words"),
    [
        ({"space": "MNIInfant"}, [], "in the space MNIInfant, but the claims are in MNI152NLin6Asym"),
        ({"parcels": True}, ["--denoise", "none"], "do not have the voxels of the claims"),
        ({}, ["--formula", "age"], "has claims about groupPatient"),
        ({}, ["--voxel-scaling", "zscore"], "the claims need noise"),
    ],
)
def test_a_study_that_cannot_test_the_claims_is_refused(folders, tmp_path, capsys, study, options, words):
    brains.write_study(tmp_path, PEOPLE[:8], **study)
    assert hcica(tmp_path / "study.tsv", tmp_path / "out", "--replicate", folders[0], *options) == 2
    assert words in capsys.readouterr().err


@pytest.mark.slow
def test_the_earlier_results_are_not_overwritten(folders, capsys):
    assert hcica(folders[1] / "study.tsv", folders[0], "--replicate", folders[0]) == 2
    assert "holds the earlier study" in capsys.readouterr().err
