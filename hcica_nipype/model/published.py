"""Fit the model of Shi and Guo with the paper's EM algorithm.

Subject i's whitened data are y_i = A_i s_i + noise, with an orthogonal mixing matrix A_i. Its maps are s_i = s0 + beta'
x_i + a random deviation, where s0 holds the population maps, x_i the covariates and beta their effects, which are free
in every voxel. r_i = A_i' y_i is the subject's unmixed data.

The iteration is deliberately not accelerated. If A_i is rotated by an amount that depends on x_i, the effects absorb
the rotation and the likelihood barely changes. A faster algorithm drifts in that direction, and gives false positives.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.kernels.published import published_pass
from hcica_nipype.kernels.states import N_SUMS
from hcica_nipype.model.ica import nearest_orthogonal
from hcica_nipype.model.layout.chunks import from_chunks, n_parts, to_chunks
from hcica_nipype.model.layout.passes import Allocate, covariance_with, padded, pool, sweep, unmix
from hcica_nipype.model.mixture import Mixture, NoisyMaps
from hcica_nipype.model.population import subject_covariance
from hcica_nipype.model.result import Checkpoint, Fit, should_stop
from hcica_nipype.model.stack import Stack
from hcica_nipype.settings import FitSettings

_SMALLEST = 1e-8


@dataclass(frozen=True)
class Parameters:
    """This class holds the published model's parameters at one iteration of EM."""

    mixing: NDArray
    """Each subject's orthogonal mixing matrix A_i, as (subjects, q, q)."""
    effects: NDArray
    """The effects beta of the orthogonalised design, as (chunks, p, q, CHUNK). `em_step` changes them in place."""
    noise: NDArray
    """The variance of the first-level noise (the paper's nu_0²), as an array without dimensions."""
    between: NDArray
    """The between-subject variance of each network's maps (the paper's D), as (q,)."""
    mixture: Mixture

    @property
    def total(self) -> NDArray:
        """Return the variance (q,) of a subject's unmixed data about the model's prediction: noise plus D."""
        return self.between + self.noise

    @property
    def data_weight(self) -> NDArray:
        """Return the weight (q,) of a subject's unmixed data in the posterior mean of its maps."""
        return self.between / self.total

    @property
    def prediction_weight(self) -> NDArray:
        """Return the weight (q,) of the model's prediction in the posterior mean of a subject's maps."""
        return self.noise / self.total

    @property
    def conditional_variance(self) -> NDArray:
        """Return the posterior variance (q,) of a subject's maps, given its data and the population maps."""
        return self.between * self.noise / self.total

    def without_effects(self) -> dict[str, NDArray]:
        """Return all parameters by name, except for the large array of effects."""
        return {"mixing": self.mixing, "noise": self.noise, "between": self.between, **vars(self.mixture)}


def orthogonal_design(centred: NDArray) -> NDArray:
    """Return an orthogonal design X (subjects, 1 + p) with X'X = N I, for N subjects.

    Its first column is the intercept. The others span the same space as the `centred` covariates (subjects, p).
    """
    basis = np.linalg.qr(centred / np.linalg.norm(centred, axis=0))[0]
    return np.column_stack([np.ones(len(centred)), basis * np.sqrt(len(centred))])


def whitening_gains(stack: Stack) -> NDArray:
    """Return the factors (subjects, q) that convert our whitening of each subject's data to the paper's.

    Ours divides each principal component by sqrt(eigenvalue). The paper divides it by sqrt(eigenvalue - residual
    variance).
    """
    values = stack.eigenvalues[:, : stack.n_components]
    return np.sqrt(values / np.maximum(values - stack.residual_variance[:, None], 1e-3 * values))


def _regress(stack: Stack, unmixing: NDArray, design: NDArray) -> NDArray:
    """Regress the subjects' unmixed data on the orthogonal design.

    Return the coefficients (chunks, 1 + p, q, CHUNK).
    """
    n_chunks = len(stack.data)
    q = stack.n_components
    maps = np.zeros((n_chunks, design.shape[1] * q, stack.data.shape[3]), stack.data.dtype)
    pool(stack, np.einsum("ij,ilk->ijlk", design / len(design), unmixing).reshape(len(design), -1, q), maps)
    return maps.reshape(n_chunks, design.shape[1], q, -1)


def initial_parameters(stack: Stack, design: NDArray, start: NDArray, n_states: int) -> Parameters:
    """Compute the parameters from which EM begins, from the initial maps `start` (q, voxels)."""
    gains = whitening_gains(stack)
    n_subjects = stack.n_subjects
    cross, _ = covariance_with(stack, to_chunks(start, stack.data.dtype), stack.n_components)
    mixing = nearest_orthogonal(gains[..., None] * cross)
    unmixing = mixing.mT * gains[:, None]
    fitted = _regress(stack, unmixing, design)
    explained = np.square(fitted).sum(axis=(0, 1, 3), dtype=np.float64) / stack.n_voxels
    total = ((unmixing**2).sum(axis=2).mean(axis=0) - explained) * n_subjects / (n_subjects - design.shape[1])
    total = np.maximum(total, 1e-6)
    # The likelihood depends only on the sum nu_0² + D. Its initial split comes from the whitening's residual
    # variance.
    noise = np.clip((gains**2 - 1).mean(), _SMALLEST, 0.9 * total.min())
    mixture = NoisyMaps(from_chunks(fitted[:, 0], stack.n_voxels), total / n_subjects).fit(n_states)
    return Parameters(mixing, fitted[:, 1:].copy(), np.asarray(noise), total - noise, mixture)


@dataclass(frozen=True)
class _Moments:
    """This class holds the results of the E-step that the M-step needs. All but `states` are means over voxels.

    Below, r_i is subject i's unmixed data, and m_i = E[s0] + beta' x_i is the model's prediction of its maps.
    """

    unmixing: NDArray
    """The matrices (subjects, q, q) that turn each subject's whitened data into its unmixed data r_i."""
    data_prediction: NDArray
    """The product (subjects, q, q) of each subject's whitened data with its predicted maps m_i."""
    prediction_prediction: NDArray
    """The product m_i m_i' of the predicted maps (subjects, q, q), plus the posterior covariance of s0."""
    s0_variance: NDArray
    """The posterior variance (q,) of the population maps s0."""
    residual: NDArray
    """The mean squared residual (q,) of the unmixed data after least-squares regression on the design."""
    mean_gap: NDArray
    """The squared difference (q,) between the subjects' mean unmixed data and the posterior mean of s0."""
    effect_gap: NDArray
    """The squared difference (q,) between the least-squares effects and the current effects beta."""
    effect_size: NDArray
    """The sum of squares (q,) of the current effects beta."""
    states: NDArray
    """The mixture's sums over voxels (q, N_SUMS). The last column is the log-likelihood of the mean map."""


def _sum_over_voxels(
    stack: Stack, design: NDArray, old: Parameters, unmixing: NDArray, subspace: bool
) -> list[NDArray]:
    """Make one EM iteration's pass over the data, and update `old.effects` in place.

    Return the arrays `cross`, `gram`, `states` and `sums` that the compiled `published_pass` accumulates.
    """
    n_subjects, n_columns = design.shape
    q = stack.n_components
    dtype = stack.data.dtype
    parts = n_parts(8 * n_subjects * q * padded(q))
    shapes = (n_subjects, q, padded(q)), (n_columns + 1, n_columns, q, padded(q)), (q, N_SUMS), (q, 4)
    by_part = [np.zeros((parts, *shape)) for shape in shapes]
    covariates = design.astype(dtype, order="C")
    table = old.mixture.table(old.total / n_subjects, dtype)
    step = old.data_weight.astype(dtype)

    def run(data: NDArray, chunks: slice, part: int) -> None:
        remaining = stack.n_voxels - chunks.start * data.shape[3]
        part_sums = (array[part] for array in by_part)
        published_pass(
            data, remaining, unmixing, covariates, table, subspace, step, old.effects[chunks], *part_sums
        )

    sweep(stack.data, run, parts)
    return [array.sum(axis=0) for array in by_part]


def _prediction_products(design: NDArray, gram: NDArray) -> NDArray:
    """Return the product m_i m_i' (subjects, q, q) of each subject's predicted maps with themselves.

    `gram` (1 + p, 1 + p, q, q) holds the products of the coefficient maps [E s0; beta] with each other. Only its lower
    triangle is filled.
    """
    n_subjects, n_columns = design.shape
    q = gram.shape[-1]
    halved_diagonal = 1 - np.eye(n_columns) / 2
    column_pairs = (design[:, :, None] * design[:, None, :] * halved_diagonal).reshape(n_subjects, -1)
    lower_half = (column_pairs @ gram.reshape(n_columns**2, -1)).reshape(n_subjects, q, q)
    return lower_half + lower_half.mT


def _e_step(stack: Stack, design: NDArray, old: Parameters, gains: NDArray, subspace: bool) -> _Moments:
    """Run the E-step, and return the moments that the M-step needs.

    The effects are also updated here, in place. Their M-step needs only one voxel's data at a time, so it is done while
    those data are in the CPU cache.
    """
    n_subjects, n_columns = design.shape
    q = stack.n_components
    n_voxels = stack.n_voxels
    unmixing = np.ascontiguousarray(old.mixing.mT * gains[:, None], stack.data.dtype)
    cross, gram, states, sums = _sum_over_voxels(stack, design, old, unmixing, subspace)
    gram = gram[..., :q] / n_voxels
    explained, mean_gap, effect_gap, effect_size = sums.T / n_voxels

    s0_variance = old.mixture.posterior_variance(states, old.total / n_subjects) / n_voxels
    s0_covariance = -gram[n_columns, 0]  # off the diagonal; zero in the exact E-step
    np.fill_diagonal(s0_covariance, s0_variance)

    # The whitened data have identity covariance, so the mean square of r_i follows from the unmixing alone.
    unmixing = unmixing.astype(np.float64)
    mean_square = (unmixing**2).sum(axis=2).mean(axis=0)
    return _Moments(
        unmixing=unmixing,
        data_prediction=cross[..., :q] / n_voxels,
        prediction_prediction=_prediction_products(design, gram[:n_columns]) + s0_covariance,
        s0_variance=s0_variance,
        residual=np.maximum(mean_square - explained, 0),
        mean_gap=mean_gap,
        effect_gap=effect_gap,
        effect_size=effect_size,
        states=states,
    )


def _source_moments(old: Parameters, moments: _Moments, gains: NDArray) -> tuple[NDArray, NDArray]:
    """Return the posterior moments E[y_i s_i'] and E[s_i s_i'] of each subject's data y_i and maps s_i.

    Each is (subjects, q, q). The posterior mean of the maps is E[s_i] = data_weight r_i + prediction_weight m_i.
    """
    # The stacked data times each of the two parts of E[s_i].
    data_part = moments.unmixing.mT * old.data_weight
    model_part = moments.data_prediction * old.prediction_weight
    data_source = data_part + model_part

    source_data = data_source.mT @ data_part
    data_model = data_part.mT @ model_part
    model_model = np.outer(old.prediction_weight, old.prediction_weight) * moments.prediction_prediction
    source_source = source_data + data_model + (model_model + np.diag(old.conditional_variance))
    return data_source * gains[..., None], source_source


def _m_step(old: Parameters, moments: _Moments, gains: NDArray) -> Parameters:
    """Return the updated mixing matrices, variances and mixture, from the moments that the E-step found."""
    n_subjects, q = gains.shape
    data_source, source_source = _source_moments(old, moments, gains)

    # A_i = E[y_i s_i'] E[s_i s_i']^-1, made orthogonal.
    least_squares = np.linalg.solve(source_source, data_source.mT).mT
    mixing = nearest_orthogonal(least_squares)

    # nu_0² is the mean of E|y_i - A_i s_i|² = |y_i|² - 2 tr(A_i' E[y_i s_i']) + tr E[s_i s_i'].
    data_squares = (gains**2).sum()
    cross_term = (mixing * data_source).sum()
    source_squares = np.einsum("ill->", source_source)
    noise = (data_squares - 2 * cross_term + source_squares) / (n_subjects * q)

    # D is the mean of E(s_i - s0 - beta' x_i)², at the updated beta.
    about_prediction = moments.residual + moments.mean_gap + moments.s0_variance
    between = old.data_weight**2 * about_prediction + old.conditional_variance

    return Parameters(
        mixing=mixing,
        effects=old.effects,
        noise=np.asarray(max(noise, _SMALLEST)),
        between=np.maximum(between, _SMALLEST),
        mixture=old.mixture.updated(moments.states, old.total / n_subjects),
    )


def _log_likelihood(old: Parameters, moments: _Moments, n_subjects: int, n_voxels: int) -> float:
    """Return the log-likelihood of the data under the parameters `old`.

    It is the sum of two parts: that of the subjects' mean map, which follows the mixture, and that of the subjects'
    Gaussian deviations from the mean map.
    """
    of_mean = moments.states[:, -1].sum()
    normaliser = (n_subjects - 1) * np.log(2 * np.pi * old.total) + np.log(n_subjects)
    deviations = n_subjects * (moments.residual + moments.effect_gap) / old.total
    return float(of_mean - n_voxels / 2 * (normaliser + deviations).sum())


def _relative_change(old: Parameters, new: Parameters, moments: _Moments, n_voxels: int) -> float:
    """Return the relative change |new - old| / |old| over all parameters, which the stopping rule uses."""
    before = old.without_effects()
    after = new.without_effects()
    small_moved = sum(((after[name] - before[name]) ** 2).sum() for name in before)
    small_size = sum((value**2).sum() for value in before.values())
    # The old effects were overwritten, but each moved by `data_weight` times its distance from least squares.
    effects_moved = n_voxels * old.data_weight**2 @ moments.effect_gap
    effects_size = n_voxels * moments.effect_size.sum()
    return float(np.sqrt((small_moved + effects_moved) / (small_size + effects_size)))


def em_step(
    stack: Stack, design: NDArray, old: Parameters, subspace: bool
) -> tuple[Parameters, float, float]:
    """Run one EM iteration. Return the new parameters, the log-likelihood of the old ones, and the relative change."""
    gains = whitening_gains(stack)
    moments = _e_step(stack, design, old, gains, subspace)
    new = _m_step(old, moments, gains)
    log_likelihood = _log_likelihood(old, moments, stack.n_subjects, stack.n_voxels)
    return new, log_likelihood, _relative_change(old, new, moments, stack.n_voxels)


def fit_published(
    stack: Stack,
    coded: Design,
    start: NDArray,
    settings: FitSettings,
    allocate: Allocate,
    checkpoint: Checkpoint | None,
) -> Fit:
    """Fit Shi and Guo's model by EM, from the initial maps `start` (q, voxels).

    `coded` is the study's design. The iteration resumes from `checkpoint` if that holds a saved state.
    """
    centred = coded.centred
    design = orthogonal_design(centred)
    subspace = settings.e_step == "subspace"
    q = stack.n_components
    n_subjects = stack.n_subjects
    dtype = stack.data.dtype
    if saved := checkpoint and checkpoint.load():
        mixture = Mixture(saved["weights"], saved["means"], saved["variances"])
        now = Parameters(saved["mixing"], saved["effects"], saved["noise"], saved["between"], mixture)
        history = saved["history"].tolist()
    else:
        now = initial_parameters(stack, design, start, settings.n_states)
        history = []
    while not should_stop(history, settings):
        now, *progress = em_step(stack, design, now, subspace)
        history.append(progress)
        if checkpoint:
            checkpoint.save({**now.without_effects(), "effects": now.effects, "history": np.array(history)})

    gains = whitening_gains(stack)
    mixture = now.mixture.ordered()
    unmixing = now.mixing.mT * gains[:, None]
    unmixed = allocate((q, n_subjects, stack.n_voxels), dtype)
    unmix(stack, unmixing, np.zeros((n_subjects, q)), unmixed)
    mean = from_chunks(_regress(stack, unmixing, design[:, :1])[:, 0], stack.n_voxels)
    observed = NoisyMaps(mean, now.total / n_subjects, subspace=subspace)
    observed.e_step(mixture)
    # EM estimated the effects of the orthogonalised design. Convert them to those of the user's columns.
    size = np.linalg.norm(centred, axis=0)
    to_columns = np.linalg.lstsq(centred / size, design[:, 1:])[0] / size[:, None]
    log_likelihood, change = np.array(history).T
    by_subject = zip(stack.bases, gains, now.mixing, strict=True)
    time_courses = [basis[:, :q] / gain @ mixing for basis, gain, mixing in by_subject]
    return Fit(
        settings=settings,
        population=observed.expected(),
        activation=observed.activation(),
        effects=np.tensordot(to_columns, from_chunks(now.effects, stack.n_voxels), axes=1).astype(dtype),
        unmixed=unmixed,
        weights=np.array([subject_covariance(maps, coded, settings).weights for maps in unmixed]),
        own_share=now.data_weight,
        subject_variance=now.total,
        mixture=mixture,
        time_courses=time_courses,
        log_likelihood=log_likelihood,
        change=change,
        converged=bool(change[-1] < settings.tolerance),
    )
