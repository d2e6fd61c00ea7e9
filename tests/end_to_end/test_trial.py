"""A trial with twins and missed visits, through the command, the workflow's interfaces and the estimator."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from commands import provenance, statmap

from hcica_nipype import HCICA, InputError, interfaces
from hcica_nipype.cli.main import main
from hcica_nipype.simulate import BrainEffect, BrainScenario, BrainStudy

pytestmark = pytest.mark.slow

FORMULA = "group * time + (1|family_id)"
EFFECT = "groupPatientByTime"


@pytest.fixture(scope="module")
def study():
    scenario = BrainScenario(
        n_subjects=20,
        n_networks=3,
        n_volumes=50,
        voxel_size=8,
        noise=0.3,
        n_artefacts=0,
        effects=(BrainEffect(network=0, size=1.0, covariate="group:time"),),
        n_visits=3,
        missed=0.2,
        visit_correlation=0.85,
        twin_share=0.4,
    )
    return BrainStudy(scenario, seed=3)


@pytest.fixture(scope="module")
def series(study):
    return [study.series(row) for row in range(len(study.covariates))]


@pytest.fixture(scope="module")
def fitted(study, series):
    return HCICA(3, formula=FORMULA, mask=study.mask_img).fit(series, study.covariates)


@pytest.fixture(scope="module")
def output(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("trial")
    options = (
        "--n-components 3 --fwhm 0 --denoise none --plugin Linear --permutations 39 --subgroup end=time=1"
    )
    arguments = [
        study.write(folder / "study"),
        folder / "out",
        "group",
        "--formula",
        FORMULA,
        *options.split(),
    ]
    assert main(list(map(str, arguments))) == 0
    return folder / "out"


def default_mode(fitted, study):
    return int(np.argmax(np.corrcoef(study.population[0], fitted.components_)[0, 1:]))


def test_an_effect_within_subjects_is_found_in_its_place_and_at_its_size(fitted, study):
    network = default_mode(fitted, study)
    # An effect in one measure alone pays up to twice its p-value for the pooled test.
    for test, level in (("combined", 0.01), ("pooled", 0.02)):
        found = fitted.findings(findings_test=test).table.query(f"p_adjusted < {level}")
        assert [EFFECT, "shape", network + 1] in found[["contrast", "measure", "network"]].to_numpy().tolist()
    result = fitted.test("group:time")
    truth = study.effects[3, 0]
    scale = np.polyfit(study.population[0], fitted.components_[network], 1)[0]
    assert result["effect"][network] @ truth / (truth @ truth) / scale == pytest.approx(1, abs=0.2)
    # One smooth study says too little about the error rate beside the effect, so benchmarks/visits.py measures it.
    assert ((result["dof"] > 3) & (result["dof"] < 16)).all()


def test_the_command_gives_what_the_estimator_gives(output, fitted, study):
    inside = np.asarray(study.mask_img.dataobj).ravel() > 0
    np.testing.assert_allclose(statmap(output, EFFECT, "z")[:, inside], fitted.test(EFFECT)["z"], atol=0.05)
    loaded = HCICA.load(output / "group/fit.npz")
    pd.testing.assert_frame_equal(loaded.design_, fitted.design_)
    about = json.loads((output / f"group/contrast-{EFFECT}_stat-t_statmap.json").read_text())
    assert about["DegreesOfFreedomByNetwork"] == pytest.approx(loaded.test(EFFECT)["dof"])
    assert statmap(output, EFFECT, "ptfce")[default_mode(fitted, study)].min() <= 0.05


def test_each_visit_has_its_files_and_rows(output, fitted, study):
    last = study.covariates.iloc[-1]
    stem = f"{last.participant_id}/ses-{last.session}/func/{last.participant_id}_ses-{last.session}"
    maps = nib.load(output / f"{stem}_components.nii.gz").get_fdata()[np.asarray(study.mask_img.dataobj) > 0]
    np.testing.assert_allclose(maps.T, fitted.subject_maps(-1), atol=0.05)
    assert (output / f"{stem}_task-rest_mixing.tsv").is_file()
    for name in ("design", "weights", "strength", "connectivity"):
        table = pd.read_csv(output / f"group/{name}.tsv", sep="\t")
        assert list(table.participant_id) == list(study.covariates.participant_id)
        assert list(table.session_id) == list("ses-" + study.covariates.session)


def test_the_report_and_the_methods_speak_of_visits(output, study):
    assert provenance(output)["fit"]["blocks"] == {"subject": 20, "family_id": 16}
    methods = (output / "logs/methods.md").read_text()
    for words in (
        f"{len(study.covariates)} visits of 20 subjects",
        "16 levels of family_id",
        "wild bootstrap",
    ):
        assert words in methods
    assert "ordinary least squares" not in methods
    assert "Test-retest reliability" in (output / "report.html").read_text()
    assert (output / "figures/visits.png").is_file()


def test_reliability_is_the_intraclass_correlation(study, series):
    table = study.covariates
    complete = table.index[table.groupby("participant_id").session.transform("size") == 3]
    model = HCICA(3, formula="session").fit([series[row] for row in complete], table.loc[complete])
    found = model.findings()
    for network, values in enumerate(found.strength.to_numpy().T):
        values = values.reshape(-1, 3) - values.reshape(-1, 3).mean(axis=0)
        between = 3 * values.mean(axis=1).var(ddof=1)
        within = values.var(axis=1, ddof=1).sum() / (len(values) - 1)
        consistency = (between - within) / (between + 2 * within)
        assert found.reliability.strength_icc[network] == pytest.approx(consistency, abs=0.01)
    assert found.reliability.map_icc.between(0.6, 0.9).all()


def test_visits_may_be_given_by_name_and_in_any_order(fitted, study, series):
    table = study.covariates
    nested = {}
    for row in table.sample(frac=1, random_state=0).itertuples():
        nested.setdefault(row.participant_id, {})[row.session] = series[row.Index]
    again = HCICA(3, formula=FORMULA, mask=study.mask_img).fit(
        nested, table.set_index(["participant_id", "session"])
    )
    np.testing.assert_allclose(again.test(EFFECT)["z"], fitted.test(EFFECT)["z"], atol=0.05)
    of_subjects = table[["participant_id", "group"]].drop_duplicates()
    assert len(HCICA(3, formula="group * session").fit(nested, of_subjects).design_) == len(table)
    assert len(HCICA(3, formula="group").fit(series, table).design_) == 20


def test_the_estimators_refusals(output, study, series):
    table = study.covariates
    with pytest.raises(InputError, match="published model cannot take repeated visits"):
        HCICA(3, formula=FORMULA, model="published").fit(series, table)
    with pytest.raises(InputError, match="same visit twice"):
        HCICA(3, formula=FORMULA).fit([*series, series[0]], pd.concat([table, table[:1]]))
    files = sorted(output.parent.glob("study/sub-*/ses-*/func/*bold.nii.gz"))
    assert table.participant_id[0] == table.participant_id[1]
    with pytest.raises(InputError, match="names disagree with the pairing"):
        HCICA(3, formula=FORMULA).fit([files[1], files[0], *files[2:]], table)


def test_build_design_takes_visits_by_their_labels(output, study, tmp_path):
    table = study.covariates
    table[::-1].to_csv(tmp_path / "long.csv", index=False)
    labels = list(table.participant_id + "_ses-" + table.session)
    built = interfaces.BuildDesign(covariates_file=tmp_path / "long.csv", formula=FORMULA, subjects=labels)
    design = json.loads((tmp_path / built.run(cwd=tmp_path).outputs.design_file).read_text())
    assert design["has_visits"]
    assert design["covariates"]["time"] == list(table.time)
    assert design["clusters"] == {"family_id": list(table.family_id)}


def test_transform_takes_visits_by_their_keys(fitted, series):
    keyed = fitted.transform({"new": {"pre": series[0], "post": series[1]}})
    np.testing.assert_array_equal(keyed.maps, fitted.transform(series[:2]).maps)
