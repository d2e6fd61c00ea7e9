"""The column of sites: a nuisance factor, whatever it holds and wherever else it is named."""

import json

import numpy as np
import pandas as pd
import pytest
from commands import run

from hcica_nipype import HCICA
from hcica_nipype.design.coding import build_design
from hcica_nipype.design.design import Design
from hcica_nipype.errors import InputError
from hcica_nipype.interfaces import BuildDesign
from hcica_nipype.model.hypotheses import list_hypotheses

TABLE = pd.DataFrame(
    {"group": ["a", "b"] * 9, "Centre": [30, 4, 7] * 6}, index=[f"s{row:02}" for row in range(18)]
)


@pytest.mark.parametrize(
    ("formula", "adjust_for", "tested"),
    [
        ("group", None, ["groupB"]),
        ("group", "centre", ["groupB"]),
        ("group", "group * C(centre, ref=7)", ["groupB"]),
        ("group + centre", None, ["groupB", "Centre7", "Centre30", "Centre"]),
        ("1", None, []),
    ],
)
def test_a_numeric_site_is_a_factor_that_only_the_formula_tests(formula, adjust_for, tested):
    design = build_design(TABLE, formula, adjust_for=adjust_for, site="centre")
    assert design.site == "Centre"
    assert len(design.terms["Centre"]) == 2
    assert [hypothesis.name for hypothesis in list_hypotheses(design, {})] == tested


def test_sites_keep_their_numbers_when_rows_are_reordered_or_stored():
    design = build_design(TABLE, "group", site="Centre")
    assert design.sites.tolist() == [0, 1, 2] * 6
    assert build_design(TABLE[::-1], "group", site="Centre").sites.tolist() == [2, 1, 0] * 6
    stored = json.loads(json.dumps(design.to_dict()))
    assert Design.from_dict(stored).sites.tolist() == [0, 1, 2] * 6
    del stored["site"]
    assert Design.from_dict(stored).sites is None


@pytest.mark.parametrize(
    ("sites", "site", "message"),
    [
        ([1, 2, 3] * 6, "center", "site must name one column.*Did you mean Centre"),
        ([1] * 18, "Centre", "only one site, so leave site out"),
        ([1, 2, 3, 4, 1, 2] * 3, "Centre", "group is confounded with the sites in column Centre"),
    ],
)
def test_unusable_sites_are_refused_before_the_runs_are_read(sites, site, message):
    with pytest.raises(InputError, match=message):
        HCICA(2, formula="group", site=site).fit([np.zeros((9, 9))] * 18, TABLE.assign(Centre=sites))


@pytest.mark.filterwarnings("ignore::hcica_nipype.HCICAWarning")
def test_the_estimator_keeps_the_site_out_of_its_default_formula_and_restores_it(tmp_path):
    rng = np.random.default_rng(0)
    maps = rng.laplace(size=(2, 200))
    runs = [rng.normal(size=(30, 2)) @ maps + rng.normal(size=(30, 200)) for _ in range(18)]
    HCICA(2, site="Centre", model="dual-regression").fit(runs, TABLE).save(tmp_path / "fit.npz")
    loaded = HCICA.load(tmp_path / "fit.npz")
    assert (loaded.site, loaded.formula) == ("Centre", "`group`")
    assert list(loaded.design_) == ["group[b]", "Centre[7]", "Centre[30]"]


def test_an_interaction_with_site_names_the_site_that_lacks_a_group():
    table = TABLE.assign(group=TABLE.group.mask(TABLE.Centre == 7, "a"))
    with pytest.raises(InputError, match="every level of group at every site, but there is no b at 7"):
        build_design(table, "group * Centre", site="Centre")


def test_the_commands_plan_shows_the_sites_and_each_test(small_study, tmp_path, capsys):
    table = small_study[1].covariates.assign(scanner=[1, 1, 1, 2, 2, 2, 2, 2])
    table.to_csv(tmp_path / "table.csv", index=False)
    options = ["--covariates", tmp_path / "table.csv", "--site", "scanner", "--dry-run"]
    assert run(small_study[0], tmp_path / "out", *options, formula="spline(score, 2)") == 0
    plan = capsys.readouterr().out
    assert "Sites:    2 in column scanner, with 3 to 5 subjects each" in plan
    assert "Effects:  score (any effect of score), scoreNonlinear (" in plan


def test_the_interface_takes_a_site(tmp_path):
    TABLE.rename_axis("participant_id").to_csv(tmp_path / "table.csv")
    stage = BuildDesign(
        covariates_file=tmp_path / "table.csv", formula="group", site="Centre", subjects=list(TABLE.index)
    )
    with open(stage.run(cwd=str(tmp_path)).outputs.design_file) as file:
        assert Design.from_dict(json.load(file)).adjusted == ("Centre",)
