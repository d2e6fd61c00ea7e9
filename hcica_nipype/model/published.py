"""The model of Shi and Guo, with the paper's EM: orthogonal mixing, and a free effect in every voxel.

The iteration is not accelerated, on purpose. A rotation of A_i that depends on x_i is absorbed by the free
effects, and a faster algorithm drifts along that flat direction into false positives.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.published import published_pass
from hcica_nipype.kernels.states import N_SUMS
from hcica_nipype.model.layout.blocks import from_blocks, n_parts, to_blocks
from hcica_nipype.model.layout.passes import Allocate, covariance_with, padded, pool, sweep, unmix
from hcica_nipype.model.mixture import Mixture, Observed
from hcica_nipype.model.population import subject_weights
from hcica_nipype.model.result import Checkpoint, Fit
from hcica_nipype.model.stack import Stack
from hcica_nipype.model.start import nearest_orthogonal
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


def em_step(
    stack: Stack, design: NDArray, old: Parameters, subspace: bool
) -> tuple[Parameters, float, float]:
    """One E-step and M-step. Returns the new parameters, the log-likelihood of the old, and the change."""
    n_subjects, n_columns = design.shape
    q = stack.n_components
    n_voxels = stack.n_voxels
    dtype = stack.data.dtype
    gains = whitening_gains(stack)
    total = old.between + old.noise
    # E[s_i | s0, data] = own r_i + pulled (s0 + beta' x_i), with variance `leftover`.
    own = old.between / total
    pulled = old.noise / total
    leftover = old.between * old.noise / total
    unmixing = np.ascontiguousarray(old.mixing.mT * gains[:, None], dtype)

    parts = n_parts(8 * n_subjects * q * padded(q))
    shapes = (n_subjects, q, padded(q)), (n_columns + 1, n_columns, q, padded(q)), (q, N_SUMS), (q, 4)
    by_part = [np.zeros((parts, *shape)) for shape in shapes]
    fixed = unmixing, design.astype(dtype, order="C"), old.mixture.table(total / n_subjects, dtype), subspace

    def run(data: NDArray, blocks: slice, part: int) -> None:
        remaining = n_voxels - blocks.start * data.shape[3]
        own_sums = (array[part] for array in by_part)
        published_pass(data, remaining, *fixed, step, old.effects[blocks], *own_sums)

    step = own.astype(dtype)
    sweep(stack.data, run, parts)
    cross, gram, states, sums = (array.sum(axis=0) for array in by_part)
    cross = cross[..., :q] / n_voxels
    gram = gram[..., :q] / n_voxels
    fitted, mean_gap, effect_gap, effect_size = sums.T / n_voxels

    # All moments below are means over voxels. The data are white, so those of r_i need no pass.
    unmixing = unmixing.astype(np.float64)
    s0_variance = old.mixture.posterior_variance(states, total / n_subjects) / n_voxels
    s0_covariance = -gram[n_columns, 0]  # off the diagonal; zero in the exact E-step
    np.fill_diagonal(s0_covariance, s0_variance)
    pairs = (design[:, :, None] * design[:, None, :] * (1 - np.eye(n_columns) / 2)).reshape(n_subjects, -1)
    half = (pairs @ gram[:n_columns].reshape(n_columns**2, -1)).reshape(n_subjects, q, q)
    direct = unmixing.mT * own
    data_source = direct + cross * pulled
    source_source = data_source.mT @ direct + direct.mT @ (cross * pulled)
    source_source += np.outer(pulled, pulled) * (half + half.mT + s0_covariance) + np.diag(leftover)
    data_source *= gains[..., None]

    mixing = nearest_orthogonal(np.linalg.solve(source_source, data_source.mT).mT)
    misfit = (gains**2).sum() - 2 * (mixing * data_source).sum() + np.einsum("ill->", source_source)
    residual = np.maximum((unmixing**2).sum(axis=2).mean(axis=0) - fitted, 0)
    new = replace(
        old,
        mixing=mixing,
        noise=np.asarray(max(misfit / (n_subjects * q), _SMALLEST)),
        between=np.maximum(own**2 * (residual + mean_gap + s0_variance) + leftover, _SMALLEST),
        mixture=old.mixture.updated(states, total / n_subjects),
    )

    about_mean = (n_subjects - 1) * np.log(2 * np.pi * total) + np.log(n_subjects)
    about_mean += n_subjects * (residual + effect_gap) / total
    log_likelihood = states[:, -1].sum() - n_voxels / 2 * about_mean.sum()
    before = old.small()
    after = new.small()
    moved = sum(((after[name] - before[name]) ** 2).sum() for name in before) + n_voxels * own**2 @ effect_gap
    size = sum((value**2).sum() for value in before.values()) + n_voxels * effect_size.sum()
    return new, float(log_likelihood), float(np.sqrt(moved / size))


def fit_published(
    stack: Stack,
    centred: NDArray,
    start: NDArray,
    settings: FitSettings,
    allocate: Allocate,
    checkpoint: Checkpoint | None,
) -> Fit:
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
    total = now.between + now.noise
    mixture = now.mixture.ordered()
    unmixing = now.mixing.mT * gains[:, None]
    unmixed = allocate((q, n_subjects, stack.n_voxels), dtype)
    unmix(stack, unmixing, np.zeros((n_subjects, q)), unmixed)
    mean = from_blocks(_regress(stack, unmixing, design[:, :1])[:, 0], stack.n_voxels)
    observed = Observed(mean, total / n_subjects, subspace=subspace)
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
        weights=np.array([subject_weights(maps, settings) for maps in unmixed]),
        own_share=now.between / total,
        subject_variance=total,
        mixture=mixture,
        time_courses=[b[:, :q] / g @ a for b, g, a in zip(stack.bases, gains, now.mixing, strict=True)],
        log_likelihood=log_likelihood,
        change=change,
        converged=bool(change[-1] < settings.tolerance),
    )
