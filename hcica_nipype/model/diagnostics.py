"""Warn of the conditions under which a fit's tests are known to go wrong."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.design.design import Design
from hcica_nipype.files import plural
from hcica_nipype.model.amplitudes import log_amplitudes
from hcica_nipype.model.layout.blocks import release
from hcica_nipype.model.result import Fit
from hcica_nipype.model.sparse.evidence import critical_f
from hcica_nipype.model.stack import Stack, most_networks
from hcica_nipype.stats.regression import Regression, precision_weights, spread
from hcica_nipype.stats.wald import f_test, term_f
from hcica_nipype.stats.working import regression_of

_SAMPLE = 4000  # voxels
_VOXELS_A_DIMENSION = 2  # real parcel series can have barely more, and still hold their error rates
_POOR_MAPS = 0.75  # correlation of the subjects' maps with the population's
_FEWEST_VOXELS = 10
_SUBJECTS_AT_A_TIME = 32
_SAME_PLACE = 0.25  # share of the smaller of two networks' discoveries
_WIDE = 0.25  # share of a network
_STRENGTH = 0.025  # deviation of the fitted log amplitude: 5% between two equal groups
_DISTORTION = 1.2  # true over assumed variance; 5% then becomes 7.4%


def _networks(indices: list[int]) -> str:
    return f"network{'s' if len(indices) > 1 else ''} {', '.join(str(index + 1) for index in indices)}"


def independent_voxels(maps: NDArray, regression: Regression) -> float:
    """How many independent voxels would give the subjects' residuals such large chance correlations?"""
    residuals = regression.residuals(maps)
    gram = residuals @ residuals.T
    free = regression.dof
    excess = (gram**2).sum() / np.trace(gram) ** 2 - 1 / free  # (free + 1) / (free n) for n voxels (Wishart)
    return min(maps.shape[1], (free + 1) / (free * max(excess, 1e-12)))


def _few_voxels(fit: Fit, design: Design, n_dimensions: int, noun: str) -> Iterator[str]:
    voxels = spread(fit.population.shape[1], _SAMPLE)
    counts = []
    for network, maps in enumerate(fit.unmixed):
        counts.append(independent_voxels(maps.take(voxels, axis=1), fit.regression(design, network)))
        release(maps)
    if (count := np.median(counts)) < _VOXELS_A_DIMENSION * n_dimensions:
        more = "a finer atlas" if noun == "parcel" else "a larger mask or less smoothing"
        yield (
            f"The maps hold only about {count:.0f} independent {plural(noun)} for the {n_dimensions} dimensions "
            "kept of each subject. The fit then absorbs part of any effect: it loses power, and may show the effect "
            f"where there is none. Use {more}."
        )


def fit_to_population(fit: Fit) -> NDArray:
    """Give each subject's correlation of its maps with the population's, averaged over the networks."""
    r = np.empty(fit.weights.shape)
    for network, maps in enumerate(fit.unmixed):
        target = fit.population[network] - fit.population[network].mean()
        for first in range(0, len(maps), _SUBJECTS_AT_A_TIME):
            subjects = slice(first, first + _SUBJECTS_AT_A_TIME)
            rows = maps[subjects] - maps[subjects].mean(axis=1, keepdims=True)
            size = np.sqrt(np.einsum("iv,iv->i", rows, rows)) * np.linalg.norm(target)
            r[network, subjects] = rows @ target / np.maximum(size, 1e-30)
            release(maps)
    return r.mean(axis=0)


def _too_many_networks(fit: Fit, stack: Stack, noun: str) -> Iterator[str]:
    count = len(fit.population)
    most = most_networks(stack.n_voxels, (stack.eigenvalues > 0).sum(axis=1))
    if count > most and (r := fit_to_population(fit).mean()) < _POOR_MAPS:
        yield (
            f"{count} networks are too many for these {plural(noun)} and volumes. Each subject has too few dimensions "
            f"to spare, so its maps are mostly noise (they correlate with the population's by {r:.2f}), and the tests "
            f"lose power. Use at most {most} networks (--n-components {most})."
        )


def _wide_effects(fit: Fit, design: Design) -> Iterator[str]:
    wide: dict[str, list[int]] = {}
    for network, maps in enumerate(fit.unmixed):
        active = np.flatnonzero(fit.activation[network] > 0.5)
        if len(active) < _FEWEST_VOXELS or not fit.effects[:, network].any():
            continue
        regression = fit.regression(design, network)
        estimates = regression.fit(maps.take(active[spread(len(active), _SAMPLE)], axis=1))
        release(maps)
        for label, columns in design.tested_terms.items():
            f, dof = term_f(regression, estimates, columns)
            share = 1 - np.mean(f < special.fdtri(len(columns), dof, 0.95)) / 0.95
            if share > _WIDE and fit.effects[columns[0], network].any():
                wide.setdefault(label, []).append(network)
    for label, networks in wide.items():
        yield (
            f"The effect of {label} covers over a quarter of {_networks(networks)}. Effects are measured against "
            "the rest of a network, so this could also be the opposite effect in that rest. Compare with "
            "--model dual-regression before you name its place or its sign."
        )


def _same_place(fit: Fit, design: Design) -> Iterator[str]:
    for label, columns in design.tested_terms.items():
        found = {}
        for network in np.flatnonzero(fit.effects[columns[0]].any(axis=1)).tolist():
            regression = fit.regression(design, network)
            f, dof = term_f(regression, regression.fit(fit.unmixed[network]), columns)
            release(fit.unmixed)
            discoveries = f >= critical_f(f, len(columns), dof, 0.05)
            if discoveries.sum() >= _FEWEST_VOXELS:
                found[network] = discoveries
        sharing: set[int] = set()
        for first, second in combinations(found, 2):
            smaller = min(found[first].sum(), found[second].sum())
            if (found[first] & found[second]).sum() > _SAME_PLACE * smaller:
                sharing |= {first, second}
        if sharing:
            yield (
                f"The effect of {label} lies at the same place in {_networks(sorted(sharing))}. Networks that "
                "overlap are not separated exactly, so it may belong to only one of them."
            )


def _amplitudes(fit: Fit, design: Design) -> Iterator[str]:
    amplitudes = log_amplitudes(fit)
    overall = np.median(amplitudes - amplitudes.mean(axis=0), axis=1, keepdims=True)
    regression = regression_of(overall, design)
    estimates = regression.fit(overall)
    level = 0.01 / len(design.tested_terms)  # one false alarm in a hundred analyses
    for label, columns in design.tested_terms.items():
        p = f_test(regression, estimates, columns)["p"][0]
        size = (design.centred[:, columns] @ estimates.effects[list(columns)]).std()
        if p < level and size > _STRENGTH:
            yield (
                f"The overall strength of all networks together differs with {label} (p = {p:.1g}). A difference "
                "in the files' scale would look the same, so this is no finding, and no map holds it."
            )


def _unequal_variances(fit: Fit, design: Design) -> Iterator[str]:
    solver = (
        np.linalg.pinv(design.centred / np.linalg.norm(design.centred, axis=0))[design.tested_columns] ** 2
    )
    anticonservative = []
    for network, maps in enumerate(fit.unmixed):
        variances = 1 / precision_weights(maps)
        release(maps)
        if (solver @ variances / (solver.sum(axis=1) * variances.mean()) > _DISTORTION).any():
            anticonservative.append(network)
    if anticonservative:
        yield (
            f"In {_networks(anticonservative)}, the subjects who count most for an effect are also the noisiest, "
            "so the p-values are too small. Use --subject-weights precision."
        )


def diagnose(fit: Fit, design: Design, stack: Stack, noun: str, *, is_automatic: bool) -> tuple[str, ...]:
    """Give a fit's warnings. If its number of networks `is_automatic`, that number suits the data already."""
    found = []
    if not fit.converged:
        advice = (
            "This model's EM is slow, and more iterations let it drift: compare with --model sparse."
            if fit.settings.model == "published"
            else "Raise --max-iterations, or ask for fewer networks."
        )
        found.append(f"The fit did not converge in {len(fit.change)} iterations. {advice}")
    if fit.settings.model == "sparse" and not is_automatic:
        found += _too_many_networks(fit, stack, noun)
    if not design.tested_terms:
        return tuple(found)
    if fit.settings.model == "published":
        found.append(
            "The published model's p-values can be far too small. It gives every subject's map the same variance, so "
            "a real effect in part of a network appears, reversed, in the rest, and a noisier group looks weaker; and "
            "on real data its mixing matrices can drift with the covariates even where there is no effect. Prefer "
            "--model sparse."
        )
    if fit.settings.model == "sparse":
        found += [
            *_few_voxels(fit, design, stack.n_dimensions, noun),
            *_wide_effects(fit, design),
            *_same_place(fit, design),
            *_amplitudes(fit, design),
        ]
    if not (fit.settings._weighted or design.groupings):  # the sandwich allows for unequal variances
        found += _unequal_variances(fit, design)
    return tuple(found)
