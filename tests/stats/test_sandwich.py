"""The tests of visits and families, against R's clubSandwich and against simulations."""

import shutil
import subprocess
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from cohorts import cohort, dense_covariance, dependent_maps, design_of
from scipy import stats

from hcica_nipype.stats.bootstrap import WildBootstrap
from hcica_nipype.stats.moderation import moderate
from hcica_nipype.stats.noise import mean_square
from hcica_nipype.stats.permutations import corrected_p
from hcica_nipype.stats.sandwich import Covariance
from hcica_nipype.stats.wald import f_test, t_test, term_f
from hcica_nipype.stats.working import regression_for_design, working_covariance

R_PROGRAM = """
suppressMessages(library(clubSandwich))
for (path in commandArgs(TRUE)) {
    data <- read.csv(path)
    X <- as.matrix(data[grep("^x", names(data))])
    fit <- lm(data$y ~ 0 + X)
    V <- vcovCR(fit, cluster = data$block, type = "CR2")
    t <- coef_test(fit, V, test = "Satterthwaite")[-1, ]
    f <- Wald_test(fit, constrain_zero(ncol(X) - 1:0), V, test = "HTZ")
    cat(format(c(t$beta, t$SE, t$df_Satt, t$p_Satt, f$Fstat, f$df_denom, f$p_val), digits = 15), "\\n")
}
"""


def has_club_sandwich():
    command = ["Rscript", "-e", "library(clubSandwich)"]
    return shutil.which("Rscript") and subprocess.run(command, capture_output=True).returncode == 0


@pytest.mark.slow
def test_estimates_errors_and_degrees_of_freedom_are_clubsandwichs(tmp_path):
    """The last two columns are one term. One design has a level that a single subject decides."""
    if not has_club_sandwich():
        pytest.skip("R's clubSandwich is not installed")
    formulas = [
        "age + group * session",
        "within(age) + between(age) + session + (1|family_id)",
        "lone + session",
    ]
    ours = []
    for seed in range(9):
        table = cohort(14 + seed, seed=seed).assign(lone=lambda rows: rows["participant_id"] == "03")
        design = design_of(table, formulas[seed % 3])
        maps = dependent_maps(table, 300, seed, family=0.7, own=table["session"].astype(float).to_numpy())
        covariance = working_covariance(maps, design, weighted=seed % 2 == 0)
        regression = regression_for_design(design, covariance)
        estimates = regression.fit(maps[:, :1])
        rows = np.eye(len(design.columns))
        tests = [t_test(regression, estimates, row) for row in rows]
        f = f_test(regression, estimates, range(len(rows) - 2, len(rows)))
        ours.append(
            [
                *(one["effect"][0] for one in tests),
                *(one["variance"][0] ** 0.5 for one in tests),
                *(regression.dof_of(row[None]) for row in rows),
                *(one["p"][0] for one in tests),
                *(f["F"][0], regression.dof_of(rows[-2:]), f["p"][0]),
            ]
        )
        data = np.column_stack([maps[:, 0], np.ones(len(maps)), design.matrix])
        white = np.linalg.solve(np.linalg.cholesky(dense_covariance(design, covariance)), data)
        columns = ["y", *(f"x{n}" for n in range(data.shape[1] - 1))]
        pd.DataFrame(white, columns=columns).assign(block=design.blocks).to_csv(tmp_path / f"{seed}.csv")
    (tmp_path / "oracle.R").write_text(R_PROGRAM)
    command = ["Rscript", "oracle.R", *(f"{seed}.csv" for seed in range(9))]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    for seed, (own, line) in enumerate(zip(ours, printed.splitlines(), strict=True)):
        theirs = np.loadtxt(StringIO(line))
        compared = np.ones(len(own), bool)
        if seed % 3 == 2:  # the lone subject's own effect, which is refused
            compared[[6, 9]] = False
        np.testing.assert_allclose(np.array(own)[compared], theirs[compared], rtol=1e-8)


def test_two_complete_visits_give_the_paired_t_test():
    table = cohort(11, n_visits=2, missed=0)
    design = design_of(table, "session")
    maps = dependent_maps(table, 50)
    regression = regression_for_design(design, working_covariance(maps, design))
    ours = t_test(regression, regression.fit(maps), np.ones(1))
    paired = stats.ttest_rel(maps[1::2], maps[::2])
    np.testing.assert_allclose(ours["t"], paired.statistic)
    np.testing.assert_allclose(ours["p"], paired.pvalue)


def test_complete_visits_give_hotellings_test():
    table = cohort(11, n_visits=4, missed=0)
    design = design_of(table, "session")
    y = dependent_maps(table, 1)
    changes = np.diff(y.reshape(11, 4))
    t_squared = 11 * changes.mean(axis=0) @ np.linalg.solve(np.cov(changes.T), changes.mean(axis=0))
    regression = regression_for_design(design)
    p = f_test(regression, regression.fit(y), range(3))["p"][0]
    assert p == pytest.approx(stats.f.sf(t_squared * 8 / 30, 3, 8))


def test_mean_squares_are_those_of_a_solver():
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((7, 4, 9))
    effects = rng.standard_normal((7, 4, 1))
    want = (effects.mT @ np.linalg.solve(factors @ factors.mT, effects)).ravel() / 4
    np.testing.assert_allclose(mean_square(effects[..., 0].T, (factors @ factors.mT).T), want)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_working_covariance_is_recovered_beside_large_effects(weighted):
    table = cohort(24)
    design = design_of(table, "group * session + (1|family_id)")
    own = np.where(table["session"] == "3", 1.5, 1.0) if weighted else np.ones(len(table))
    maps = (
        dependent_maps(table, 8000, subject=1.2, family=0.8, own=own) + 9 * design.matrix.sum(axis=1)[:, None]
    )
    found = dense_covariance(design, working_covariance(maps, design, weighted=weighted))
    true = dense_covariance(design, Covariance(own**-2, np.outer([1.2**2, 0.8**2], np.ones(len(own)))))
    np.testing.assert_allclose(found / found.mean(), true / true.mean(), atol=0.1 * true.max() / true.mean())


def test_the_level_holds_where_the_working_covariance_is_wrong():
    table = cohort(24)
    design = design_of(table, "group * session")
    noisy = np.where(table["group"] == "patient", 2, 1) * table["session"].astype(float).to_numpy()
    regression = regression_for_design(design, Covariance(np.ones(len(table)), np.zeros((1, len(table)))))
    estimates = regression.fit(dependent_maps(table, 20_000, subject=5, own=noisy))
    for row in np.eye(5):
        assert np.mean(t_test(regression, estimates, row)["p"] < 0.05) == pytest.approx(0.05, abs=0.012)
    assert np.mean(f_test(regression, estimates, (3, 4))["p"] < 0.05) == pytest.approx(0.045, abs=0.015)


def test_the_search_has_the_tests_statistic_and_holds_its_level():
    table = cohort(20)
    design = design_of(table, "group + session")
    regression = regression_for_design(design)
    estimates = regression.fit(dependent_maps(table, 20_000))
    f, dof = term_f(regression, estimates, [0])
    np.testing.assert_allclose(stats.f.sf(f, 1, dof), t_test(regression, estimates, np.eye(3)[0])["p"])
    f, dof = term_f(regression, estimates, [1, 2])
    assert np.mean(stats.f.sf(f, 2, dof) < 0.05) == pytest.approx(0.05, abs=0.006)


@pytest.mark.parametrize("columns", [[3], [3, 4]])
def test_moderation_finds_the_prior_of_a_sandwich_and_holds_the_tail(columns):
    """The voxels' variances have a prior of 8 degrees of freedom."""
    table = cohort(12)
    design = design_of(table, "group * session")
    rng = np.random.default_rng(1)
    maps = dependent_maps(table, 100_000) * np.sqrt(8 / rng.chisquare(8, 100_000))
    regression = regression_for_design(design)
    estimates = regression.fit(maps)
    plain = regression.noise(estimates, regression.rows(columns))
    noise = moderate(plain, rng.random(100_000))
    assert noise.dof - plain.dof == pytest.approx(8, abs=0.6)
    assert 20 < (f_test(regression, estimates, columns, noise)["p"] < 1e-3).sum() < 120


@pytest.mark.parametrize("columns", [[0], [3, 4]])
def test_the_bootstrap_tests_flipped_residuals_of_the_null_model(columns):
    table = cohort()
    design = design_of(table, "group * session + (1|family_id)")
    maps = dependent_maps(table, 1500) + design.matrix.sum(axis=1)[:, None]
    covariance = working_covariance(maps, design, weighted=True)
    regression = regression_for_design(design, covariance)
    rows = regression.rows(columns)
    test = WildBootstrap(maps, regression, rows[0] if len(rows) == 1 else rows, None)
    signs = np.vstack([np.ones(design.blocks.max() + 1), test.draw(0, range(2))])
    reduced = np.column_stack([np.ones(len(maps)), np.delete(design.matrix, columns, axis=1)])
    weighed = np.linalg.solve(dense_covariance(design, covariance), reduced).T
    residuals = maps - reduced @ np.linalg.solve(weighed @ reduced, weighed @ maps)
    for own, heights in zip(signs, test.heights(signs), strict=True):
        estimates = regression.fit(own[design.blocks, None] * residuals)
        want = np.sqrt(f_test(regression, estimates, columns)["F"])
        if len(rows) == 1:
            want = t_test(regression, estimates, rows[0])["t"]
        np.testing.assert_allclose(heights, want, rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(
        test.observed()[0] ** 2, f_test(regression, regression.fit(maps), columns)["F"], 1e-3, 1e-4
    )


@pytest.mark.slow
def test_the_bootstrap_holds_the_family_wise_error():
    table = cohort(20)
    design = design_of(table, "group * session")
    regression = regression_for_design(design)
    p = []
    for seed in range(200):
        test = WildBootstrap(
            dependent_maps(table, 40, seed, subject=2), regression, np.eye(5)[seed % 5], None
        )
        p.append(corrected_p(test.observed().max(), test.maxima(test.draw(seed, range(9)))[0]))
    assert 12 <= np.sum(np.array(p) <= 0.1) <= 30
