"""Check a fitted model for conditions under which its tests are known to mislead, and word the warnings."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.design.design import Design
from hcica_nipype.files import plural
from hcica_nipype.model.amplitudes import log_amplitudes
from hcica_nipype.model.layout.chunks import release
from hcica_nipype.model.mixture import skewness
from hcica_nipype.model.result import Fit
from hcica_nipype.model.sparse.evidence import critical_f
from hcica_nipype.model.stack import Stack, most_networks
from hcica_nipype.stats.regression import Regression, evenly_spaced, precision_weights
from hcica_nipype.stats.wald import f_test, term_f
from hcica_nipype.stats.working import regression_for_outcomes

_SAMPLED_VOXELS = 4000
# The fewest independent voxels for each dimension that a subject keeps. Real parcel series can have barely more, and
# still keep their error rates.
_VOXELS_PER_DIMENSION = 2
# Subjects' maps are mostly noise if they correlate with the population maps by less than this.
_POOR_CORRELATION = 0.75
_FEWEST_VOXELS = 10
_NEGATIVE_SKEW = -0.25  # a map with a lower skewness has its network in its negative values
_SUBJECTS_AT_A_TIME = 32
# Two networks' effects overlap if they share this fraction of the smaller set of significant voxels.
_OVERLAP_FRACTION = 0.25
# An effect is widespread if it covers this fraction of a network.
_WIDE_FRACTION = 0.25
# The smallest amplitude effect that gets a warning, as the standard deviation of the fitted log amplitude. It is a
# difference of 5% between two groups of equal size.
_SMALLEST_AMPLITUDE_EFFECT = 0.025
# The largest accepted ratio of an effect's true variance to the assumed one. A 5% test then rejects 7.4% of the time.
_LARGEST_VARIANCE_RATIO = 1.2


def _networks(indices: list[int]) -> str:
    """Name networks for a message, counting from 1: the indices [0, 2] give "networks 1, 3"."""
    numbers = ", ".join(str(index + 1) for index in indices)
    return f"networks {numbers}" if len(indices) > 1 else f"network {numbers}"


def independent_voxels(maps: NDArray, regression: Regression) -> float:
    """Estimate the effective number of independent voxels in one network's `maps` (subjects, voxels).

    The fewer independent voxels there are, the larger are the chance correlations between the subjects' residual maps.
    With n independent voxels and d residual degrees of freedom, the residuals' Gram matrix G is Wishart, and tr(G²) /
    tr(G)² is about 1 / d + (d + 1) / (d n). This is solved for n.
    """
    residuals = regression.residuals(maps)
    gram = residuals @ residuals.T
    dof = regression.dof
    excess = (gram**2).sum() / np.trace(gram) ** 2 - 1 / dof
    return min(maps.shape[1], (dof + 1) / (dof * max(excess, 1e-12)))


def _few_voxels(fit: Fit, design: Design, n_dimensions: int, noun: str) -> Iterator[str]:
    """Yield a warning if the maps have too few independent voxels for the dimensions that each subject keeps."""
    voxels = evenly_spaced(fit.population.shape[1], _SAMPLED_VOXELS)
    counts = []
    for network, maps in enumerate(fit.unmixed):
        counts.append(independent_voxels(maps.take(voxels, axis=1), fit.regression(design, network)))
        release(maps)
    if (count := np.median(counts)) < _VOXELS_PER_DIMENSION * n_dimensions:
        remedy = "a finer atlas" if noun == "parcel" else "a larger mask or less smoothing"
        yield (
            f"The maps have only about {count:.0f} independent {plural(noun)}, which is too few for the "
            f"{n_dimensions} principal components kept for each subject. The fit then absorbs part of any covariate "
            f"effect, so the tests lose power and may show the effect in the wrong place. Use {remedy}."
        )


def fit_to_population(fit: Fit) -> NDArray:
    """Return each subject's correlation with the population maps, averaged over networks, as (subjects,)."""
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
    """Yield a warning if more networks were fitted than the data support, so that subjects' maps are mostly noise."""
    count = len(fit.population)
    most = most_networks(stack.n_voxels, (stack.eigenvalues > 0).sum(axis=1))
    if count > most and (r := fit_to_population(fit).mean()) < _POOR_CORRELATION:
        yield (
            f"{count} networks are too many for this number of {plural(noun)} and volumes. Each subject's data have "
            "too few dimensions to separate the networks from noise, so the subjects' maps are mostly noise (their "
            f"mean correlation with the population maps is {r:.2f}), and the tests lose power. Use at most {most} "
            f"networks (--n-components {most})."
        )


def _wide_effects(fit: Fit, design: Design) -> Iterator[str]:
    """Yield a warning for each covariate whose effect covers more than a quarter of a network's voxels."""
    wide: dict[str, list[int]] = {}
    for network, maps in enumerate(fit.unmixed):
        active = np.flatnonzero(fit.activation[network] > 0.5)
        if len(active) < _FEWEST_VOXELS or not fit.effects[:, network].any():
            continue
        regression = fit.regression(design, network)
        estimates = regression.fit(maps.take(active[evenly_spaced(len(active), _SAMPLED_VOXELS)], axis=1))
        release(maps)
        for label, columns in design.tested_terms.items():
            f, dof = term_f(regression, estimates, columns)
            # 95% of the voxels without an effect have p > 0.05, which gives an estimate of their number.
            affected_fraction = 1 - np.mean(f < special.fdtri(len(columns), dof, 0.95)) / 0.95
            if affected_fraction > _WIDE_FRACTION and fit.effects[columns[0], network].any():
                wide.setdefault(label, []).append(network)
    for label, networks in wide.items():
        yield (
            f"The effect of {label} covers over a quarter of {_networks(networks)}. The sparse model measures an "
            "effect relative to the rest of the network, so the true effect could instead lie in the rest, with the "
            "opposite sign. Compare with --model dual-regression before you report its location or its sign."
        )


def _same_place(fit: Fit, design: Design) -> Iterator[str]:
    """Yield a warning for each covariate whose significant voxels overlap between two or more networks."""
    for label, columns in design.tested_terms.items():
        found = {}
        for network in np.flatnonzero(fit.effects[columns[0]].any(axis=1)).tolist():
            regression = fit.regression(design, network)
            f, dof = term_f(regression, regression.fit(fit.unmixed[network]), columns)
            release(fit.unmixed)
            discoveries = f >= critical_f(f, len(columns), dof, 0.05)
            if discoveries.sum() >= _FEWEST_VOXELS:
                found[network] = discoveries
        overlapping: set[int] = set()
        for first, second in combinations(found, 2):
            smaller = min(found[first].sum(), found[second].sum())
            if (found[first] & found[second]).sum() > _OVERLAP_FRACTION * smaller:
                overlapping |= {first, second}
        if overlapping:
            yield (
                f"The effect of {label} lies at the same place in {_networks(sorted(overlapping))}. Networks that "
                "overlap are not separated exactly, so it may belong to only one of them."
            )


def _amplitudes(fit: Fit, design: Design) -> Iterator[str]:
    """Yield a warning for each covariate that is related to the amplitude of all networks together."""
    amplitudes = log_amplitudes(replace(fit, time_courses=fit.guard_courses or fit.time_courses))
    overall = np.median(amplitudes - amplitudes.mean(axis=0), axis=1, keepdims=True)
    regression = regression_for_outcomes(overall, design)
    estimates = regression.fit(overall)
    level = 0.01 / len(design.tested_terms)  # one false alarm in a hundred analyses
    for label, columns in design.tested_terms.items():
        p = f_test(regression, estimates, columns)["p"][0]
        size = (design.centred[:, columns] @ estimates.effects[list(columns)]).std()
        if p < level and size > _SMALLEST_AMPLITUDE_EFFECT:
            yield (
                f"The overall strength of all networks together differs with {label} (p = {p:.1g}). A difference "
                "in the intensity scale of the files would look the same, so this is not reported as a finding, and "
                "it does not appear in the effect maps."
            )


def _unequal_variances(fit: Fit, design: Design) -> Iterator[str]:
    """Yield a warning if the subjects' unequal noise levels make the unweighted tests give too small p-values.

    A least-squares effect is Σ cᵢ yᵢ over subjects. Its true variance is Σ cᵢ² σᵢ², but the test assumes that it is Σ
    cᵢ² times the mean of the σᵢ². The ratio of the two is checked for each network and tested column.
    """
    unit_columns = design.centred / np.linalg.norm(design.centred, axis=0)
    influence = np.linalg.pinv(unit_columns)[design.tested_columns] ** 2
    anticonservative = []
    for network, maps in enumerate(fit.unmixed):
        variances = 1 / precision_weights(maps)
        release(maps)
        variance_ratios = influence @ variances / (influence.sum(axis=1) * variances.mean())
        if (variance_ratios > _LARGEST_VARIANCE_RATIO).any():
            anticonservative.append(network)
    if anticonservative:
        yield (
            f"In {_networks(anticonservative)}, the subjects with the most influence on an effect (such as those in "
            "the smaller group) are also the noisiest, so the p-values are too small. Use --subject-weights precision."
        )


def diagnose(fit: Fit, design: Design, stack: Stack, noun: str, *, is_automatic: bool) -> tuple[str, ...]:
    """Return the text of every warning that applies to a fit.

    `noun` is the word for a column of the data, such as "voxel" or "parcel". `is_automatic` says that the number of
    networks was chosen from the data, in which case it is not checked again.
    """
    warnings = []
    if not fit.converged:
        if fit.settings.model == "published":
            advice = (
                "The published model's EM algorithm is slow, and more iterations can add false effects. Compare "
                "with --model sparse."
            )
        else:
            advice = "Raise --max-iterations, or ask for fewer networks."
        warnings.append(f"The fit did not converge in {len(fit.change)} iterations. {advice}")
    if fit.settings.model == "sparse" and not is_automatic:
        warnings += _too_many_networks(fit, stack, noun)
    if negative := np.flatnonzero(skewness(fit.population) < _NEGATIVE_SKEW).tolist():
        warnings.append(
            f"The largest values of {_networks(negative)} are negative. A given map keeps its sign, and the tests take "
            "its positive values for the network. If the network lies in the negative values, give the map times -1."
        )
    if not design.tested_terms:
        return tuple(warnings)
    if fit.settings.model == "published":
        warnings.append(
            "The published model's p-values can be far too small. It scales every subject's map to the same "
            "variance. As a result, a real effect in one part of a network also appears in the rest with the opposite "
            "sign, and a noisier group's networks look weaker. On real data, its mixing matrices can also come to "
            "depend on the covariates where there is no effect. Prefer --model sparse."
        )
    if fit.settings.model == "sparse":
        warnings += [
            *_few_voxels(fit, design, stack.n_dimensions, noun),
            *_wide_effects(fit, design),
            *_same_place(fit, design),
            *_amplitudes(fit, design),
        ]
    # Designs with visits or families use the sandwich estimator, which allows for unequal variances.
    if not (fit.settings._weighted or design.groupings):
        warnings += _unequal_variances(fit, design)
    return tuple(warnings)
