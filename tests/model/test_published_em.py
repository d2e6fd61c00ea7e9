import numpy as np
import pandas as pd
import paper_oracle
import pytest
from scipy import stats
from stacks import plain_stack

from hcica_nipype.design.coding import build_design
from hcica_nipype.model import published
from hcica_nipype.model.layout.chunks import from_chunks, to_chunks
from hcica_nipype.model.mixture import Mixture, NoisyMaps
from hcica_nipype.model.whitening import reduce_subject
from hcica_nipype.preprocess.cleaning import clean_run
from hcica_nipype.settings import FitSettings

N = 9
Q = 3
V = 150
T = 20


def design_of(centred):
    table = pd.DataFrame(centred).add_prefix("x").assign(participant_id=[f"s{i:02}" for i in range(N)])
    return build_design(table, " + ".join(table.columns[:-1]))


def papers_whitening(series):
    """Equation 1, up to the eigenvectors' signs."""
    centred = series - series.mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(centred @ centred.T / V)
    residual = values[1:-Q].mean()  # centring in time leaves one null eigenvalue
    return (vectors[:, ::-1][:, :Q] / np.sqrt(values[::-1][:Q] - residual)).T @ centred


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    sources = 3.0 * (rng.random((Q, V)) < 0.2) + 0.5 * rng.standard_normal((Q, V))
    series = [
        rng.standard_normal((T, Q)) @ (sources + 0.5 * rng.standard_normal((Q, V)))
        + rng.standard_normal((T, V))
        for _ in range(N)
    ]
    runs = [clean_run(one.copy()) for one in series]
    reduced = [reduce_subject([run.series], run.usable, run.rank, None) for run in runs]
    stack = plain_stack(reduced, Q)
    y = from_chunks(stack.data, V)[:, :Q] * published.whitening_gains(stack)[..., None]
    covariates = rng.standard_normal((N, 2))
    return series, stack, y, covariates - covariates.mean(axis=0), sources


def test_whitening_is_the_papers(study):
    series, _, y, *_ = study
    for one, ours in zip(series, y, strict=True):
        theirs = papers_whitening(one)
        np.testing.assert_allclose(ours, theirs * np.sign((ours * theirs).sum(axis=1))[:, None], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("n_states", [2, 3])
@pytest.mark.parametrize("subspace", [False, True])
def test_one_step_matches_the_supplement(study, n_states, subspace):
    _, stack, y, centred, _ = study
    rng = np.random.default_rng(1)
    design = published.orthogonal_design(centred)
    beta = 0.3 * rng.standard_normal((2, Q, V))
    mixture = Mixture(
        rng.dirichlet([8, 2, 2][:n_states], Q),
        rng.normal(0, 0.6, (Q, n_states)),
        rng.uniform(0.1, 1, (Q, n_states)),
    )
    mixing = stats.ortho_group.rvs(Q, N, random_state=rng)
    old = published.Parameters(mixing, to_chunks(beta), np.asarray(0.4), rng.uniform(0.2, 1, Q), mixture)
    want = paper_oracle.em_step(
        y, design[:, 1:], mixing, beta, 0.4, old.between, *vars(mixture).values(), subspace
    )

    new, log_likelihood, _ = published.em_step(stack, design, old, subspace)

    for name, value in new.without_effects().items():
        np.testing.assert_allclose(value, want[name], rtol=0, atol=1e-10, err_msg=name)
    np.testing.assert_allclose(from_chunks(new.effects, V), want["beta"], rtol=0, atol=1e-10)
    assert log_likelihood == pytest.approx(want["log_likelihood"], abs=1e-8)
    observed = NoisyMaps((mixing.mT @ y).mean(axis=0), (old.between + 0.4) / N, subspace=subspace)
    observed.e_step(mixture)
    np.testing.assert_allclose(observed.expected(), want["population"], rtol=0, atol=1e-10)
    np.testing.assert_allclose(observed.activation(), want["activation"], rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("e_step", ["exact", "subspace"])
def test_the_fits_maps_are_the_supplements_posterior_means(study, e_step):
    _, stack, y, centred, sources = study
    start = sources - sources.mean(axis=1, keepdims=True)
    settings = FitSettings(model="published", e_step=e_step, max_iterations=30, tolerance=0)
    fit = published.fit_published(stack, design_of(centred), start, settings, np.empty, None)
    mixing = np.array([np.linalg.lstsq(y[i].T, fit.unmixed[:, i].T)[0] for i in range(N)])
    between = fit.own_share * fit.subject_variance
    noise = (fit.subject_variance - between)[0]

    want = paper_oracle.em_step(
        y, centred, mixing, fit.effects, noise, between, *vars(fit.mixture).values(), e_step == "subspace"
    )

    np.testing.assert_allclose(fit.population, want["population"], atol=1e-8)
    np.testing.assert_allclose(
        [fit.subject_maps(i, centred[i]) for i in range(N)], want["subjects"], atol=1e-8
    )
    assert len(fit.log_likelihood) == 30
    assert fit.log_likelihood[-1] > fit.log_likelihood[0]


def test_time_courses_times_unmixed_data_are_the_leading_principal_components(study):
    series, stack, _, centred, sources = study
    start = sources - sources.mean(axis=1, keepdims=True)
    settings = FitSettings(model="published", max_iterations=2)
    fit = published.fit_published(stack, design_of(centred), start, settings, np.empty, None)
    for subject, one in enumerate(series):
        clean = clean_run(one.copy()).series
        left, values, right = np.linalg.svd(clean - clean.mean(axis=1, keepdims=True), full_matrices=False)
        want = left[:, :Q] * values[:Q] @ right[:Q]
        np.testing.assert_allclose(fit.time_courses[subject] @ fit.unmixed[:, subject], want, atol=1e-8)
