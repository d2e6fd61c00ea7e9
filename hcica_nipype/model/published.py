"""The model of Shi and Guo, with the paper's EM: orthogonal mixing, and a free effect in every voxel.

The iteration is not accelerated, on purpose. A rotation of A_i that depends on x_i is absorbed by the free
effects, and a faster algorithm drifts along that flat direction into false positives.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.kernels.published import published_pass
from hcica_nipype.kernels.states import N_SUMS
from hcica_nipype.model.ica import nearest_orthogonal
from hcica_nipype.model.layout.blocks import from_blocks, n_parts, to_blocks
from hcica_nipype.model.layout.passes import Allocate, covariance_with, padded, pool, sweep, unmix
from hcica_nipype.model.mixture import Mixture, Observed
from hcica_nipype.model.population import subject_covariance
from hcica_nipype.model.result import Checkpoint, Fit
from hcica_nipype.model.stack import Stack
from hcica_nipype.settings import FitSettings

_SMALLEST = 1e-8


@dataclass(frozen=True)
class Parameters:
    mixing: NDArray
    """(subjects, q, q) orthogonal A_i."""
    effects: NDArray
    """(blocks, p, q, BLOCK) beta, for the orthogonal design. `em_step` changes it in place."""
    noise: NDArray
    """() first-level variance, nu_0²."""
    between: NDArray
    """(q,) between-subject variances, D."""
    mixture: Mixture

    @property
    def total(self) -> NDArray:
        """(q,) variance of a subject's unmixed data r_i = A_i' y_i about s0 + beta' x_i."""
        return self.between + self.noise

    @property
    def own_share(self) -> NDArray:
        """(q,) the weight of r_i in E[s_i | s0, data]."""
        return self.between / self.total

    @property
    def model_share(self) -> NDArray:
        """(q,) the weight of s0 + beta' x_i in E[s_i | s0, data]."""
        return self.noise / self.total

    @property
    def conditional_variance(self) -> NDArray:
        """(q,) Var[s_i | s0, data]."""
        return self.between * self.noise / self.total

    def small(self) -> dict[str, NDArray]:
        """All but the effects."""
        return {"mixing": self.mixing, "noise": self.noise, "between": self.between, **vars(self.mixture)}


def orthogonal_design(centred: NDArray) -> NDArray:
    """Ones, then columns with the span of `centred` (subjects, p), such that design' design = subjects I."""
    basis = np.linalg.qr(centred / np.linalg.norm(centred, axis=0))[0]
    return np.column_stack([np.ones(len(centred)), basis * np.sqrt(len(centred))])


def whitening_gains(stack: Stack) -> NDArray:
    """(subjects, q): the paper divides by sqrt(eigenvalue - residual variance); the stack by sqrt(eigenvalue)."""
    values = stack.eigenvalues[:, : stack.n_components]
    return np.sqrt(values / np.maximum(values - stack.residual_variance[:, None], 1e-3 * values))


def _regress(stack: Stack, unmixing: NDArray, design: NDArray) -> NDArray:
    """Least-squares coefficients (blocks, 1 + p, q, BLOCK) of the unmixed data on the orthogonal design."""
    n_blocks = len(stack.data)
    q = stack.n_components
    maps = np.zeros((n_blocks, design.shape[1] * q, stack.data.shape[3]), stack.data.dtype)
    pool(stack, np.einsum("ij,ilk->ijlk", design / len(design), unmixing).reshape(len(design), -1, q), maps)
    return maps.reshape(n_blocks, design.shape[1], q, -1)


def initial_parameters(stack: Stack, design: NDArray, start: NDArray, n_states: int) -> Parameters:
    gains = whitening_gains(stack)
    n_subjects = stack.n_subjects
    cross, _ = covariance_with(stack, to_blocks(start, stack.data.dtype), stack.n_components)
    mixing = nearest_orthogonal(gains[..., None] * cross)
    unmixing = mixing.mT * gains[:, None]
    fitted = _regress(stack, unmixing, design)
    explained = np.square(fitted).sum(axis=(0, 1, 3), dtype=np.float64) / stack.n_voxels
    total = ((unmixing**2).sum(axis=2).mean(axis=0) - explained) * n_subjects / (n_subjects - design.shape[1])
    total = np.maximum(total, 1e-6)
    # The likelihood holds only nu_0² + D. The split starts from the whitening's residual variance.
    noise = np.clip((gains**2 - 1).mean(), _SMALLEST, 0.9 * total.min())
    mixture = Observed(from_blocks(fitted[:, 0], stack.n_voxels), total / n_subjects).fit(n_states)
    return Parameters(mixing, fitted[:, 1:].copy(), np.asarray(noise), total - noise, mixture)


@dataclass(frozen=True)
class _Moments:
    """What the E-step finds. All but `states` are means over voxels.

    m_i = E[s0] + beta' x_i is the model's prediction of subject i's maps.
    """

    unmixing: NDArray
    """(subjects, q, q) takes the stacked data, which are white, to r_i."""
    data_prediction: NDArray
    """(subjects, q, q) the stacked data times m_i'."""
    prediction_prediction: NDArray
    """(subjects, q, q) m_i m_i', plus the posterior covariance of s0."""
    s0_variance: NDArray
    """(q,) posterior variance of s0."""
    residual: NDArray
    """(q,) square of r_i less its least-squares fit on the design, averaged over subjects."""
    mean_gap: NDArray
    """(q,) square of the subjects' mean r_i less E[s0]."""
    effect_gap: NDArray
    """(q,) square of the least-squares effects less beta."""
    effect_size: NDArray
    """(q,) square of beta."""
    states: NDArray
    """(q, N_SUMS) the mixture's sums over voxels; the last is the log-likelihood of the mean map."""


def _sum_over_voxels(
    stack: Stack, design: NDArray, old: Parameters, unmixing: NDArray, subspace: bool
) -> list[NDArray]:
    """The one pass over the data: `published_pass`'s cross, gram, states and sums. It updates `old.effects`."""
    n_subjects, n_columns = design.shape
    q = stack.n_components
    dtype = stack.data.dtype
    parts = n_parts(8 * n_subjects * q * padded(q))
    shapes = (n_subjects, q, padded(q)), (n_columns + 1, n_columns, q, padded(q)), (q, N_SUMS), (q, 4)
    by_part = [np.zeros((parts, *shape)) for shape in shapes]
    covariates = design.astype(dtype, order="C")
    table = old.mixture.table(old.total / n_subjects, dtype)
    step = old.own_share.astype(dtype)

    def run(data: NDArray, blocks: slice, part: int) -> None:
        remaining = stack.n_voxels - blocks.start * data.shape[3]
        own_sums = (array[part] for array in by_part)
        published_pass(
            data, remaining, unmixing, covariates, table, subspace, step, old.effects[blocks], *own_sums
        )

    sweep(stack.data, run, parts)
    return [array.sum(axis=0) for array in by_part]


def _prediction_products(design: NDArray, gram: NDArray) -> NDArray:
    """(subjects, q, q) m_i m_i', from the lower blocks `gram` (1 + p, 1 + p, q, q) of [E s0; beta] times itself."""
    n_subjects, n_columns = design.shape
    q = gram.shape[-1]
    halved_diagonal = 1 - np.eye(n_columns) / 2
    column_pairs = (design[:, :, None] * design[:, None, :] * halved_diagonal).reshape(n_subjects, -1)
    lower_half = (column_pairs @ gram.reshape(n_columns**2, -1)).reshape(n_subjects, q, q)
    return lower_half + lower_half.mT


def _e_step(stack: Stack, design: NDArray, old: Parameters, gains: NDArray, subspace: bool) -> _Moments:
    """The effects' M-step needs only their own voxel, so it is made here, in place, while that is in the cache."""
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

    # The data are white, so the moments of r_i need no pass.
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
    """E[y_i s_i'] and E[s_i s_i'], each (subjects, q, q), with E[s_i] = own_share r_i + model_share m_i."""
    # The stacked data times each of the two parts of E[s_i].
    own_part = moments.unmixing.mT * old.own_share
    model_part = moments.data_prediction * old.model_share
    data_source = own_part + model_part

    source_own = data_source.mT @ own_part
    own_model = own_part.mT @ model_part
    model_model = np.outer(old.model_share, old.model_share) * moments.prediction_prediction
    source_source = source_own + own_model + (model_model + np.diag(old.conditional_variance))
    return data_source * gains[..., None], source_source


def _m_step(old: Parameters, moments: _Moments, gains: NDArray) -> Parameters:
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
    between = old.own_share**2 * about_prediction + old.conditional_variance

    return Parameters(
        mixing=mixing,
        effects=old.effects,
        noise=np.asarray(max(noise, _SMALLEST)),
        between=np.maximum(between, _SMALLEST),
        mixture=old.mixture.updated(moments.states, old.total / n_subjects),
    )


def _log_likelihood(old: Parameters, moments: _Moments, n_subjects: int, n_voxels: int) -> float:
    """That of the subjects' mean map, which is a mixture, plus that of their Gaussian deviations from it."""
    of_mean = moments.states[:, -1].sum()
    normaliser = (n_subjects - 1) * np.log(2 * np.pi * old.total) + np.log(n_subjects)
    deviations = n_subjects * (moments.residual + moments.effect_gap) / old.total
    return float(of_mean - n_voxels / 2 * (normaliser + deviations).sum())


def _relative_change(old: Parameters, new: Parameters, moments: _Moments, n_voxels: int) -> float:
    """|new - old| / |old| over all parameters. Each effect moved by `own_share` of its gap."""
    before = old.small()
    after = new.small()
    small_moved = sum(((after[name] - before[name]) ** 2).sum() for name in before)
    small_size = sum((value**2).sum() for value in before.values())
    effects_moved = n_voxels * old.own_share**2 @ moments.effect_gap
    effects_size = n_voxels * moments.effect_size.sum()
    return float(np.sqrt((small_moved + effects_moved) / (small_size + effects_size)))


def em_step(
    stack: Stack, design: NDArray, old: Parameters, subspace: bool
) -> tuple[Parameters, float, float]:
    """One E-step and M-step. Returns the new parameters, the log-likelihood of the old, and the change."""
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
    while len(history) < settings.max_iterations and not (history and history[-1][1] < settings.tolerance):
        now, *progress = em_step(stack, design, now, subspace)
        history.append(progress)
        if checkpoint:
            checkpoint.save({**now.small(), "effects": now.effects, "history": np.array(history)})

    gains = whitening_gains(stack)
    mixture = now.mixture.ordered()
    unmixing = now.mixing.mT * gains[:, None]
    unmixed = allocate((q, n_subjects, stack.n_voxels), dtype)
    unmix(stack, unmixing, np.zeros((n_subjects, q)), unmixed)
    mean = from_blocks(_regress(stack, unmixing, design[:, :1])[:, 0], stack.n_voxels)
    observed = Observed(mean, now.total / n_subjects, subspace=subspace)
    observed.e_step(mixture)
    size = np.linalg.norm(centred, axis=0)
    to_columns = np.linalg.lstsq(centred / size, design[:, 1:])[0] / size[:, None]
    log_likelihood, change = np.array(history).T
    return Fit(
        settings=settings,
        population=observed.expected(),
        activation=observed.activation(),
        effects=np.tensordot(to_columns, from_blocks(now.effects, stack.n_voxels), axes=1).astype(dtype),
        unmixed=unmixed,
        weights=np.array([subject_covariance(maps, coded, settings).weights for maps in unmixed]),
        own_share=now.own_share,
        subject_variance=now.total,
        mixture=mixture,
        time_courses=[b[:, :q] / g @ a for b, g, a in zip(stack.bases, gains, now.mixing, strict=True)],
        log_likelihood=log_likelihood,
        change=change,
        converged=bool(change[-1] < settings.tolerance),
    )
