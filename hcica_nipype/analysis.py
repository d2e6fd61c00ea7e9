"""Provide the steps of an analysis as plain functions. The estimator and the Nipype interfaces both call them.

The order is: whiten (each subject) → join → start → fit → score_stability. After that, `test`, `findings` and `permute`
can be called any number of times without fitting again.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.design.units import exclusion_of
from hcica_nipype.errors import InputError
from hcica_nipype.files import plural
from hcica_nipype.kernels.parallel import one_blas_thread
from hcica_nipype.model import family_wise, hypotheses
from hcica_nipype.model.amplitudes import log_amplitudes, relative_to, unaffected_networks
from hcica_nipype.model.courses import courses_of
from hcica_nipype.model.fitting import completed, estimate
from hcica_nipype.model.hypotheses import Hypothesis
from hcica_nipype.model.individual.scans import Scan, new_scan
from hcica_nipype.model.layout.passes import Allocate
from hcica_nipype.model.new_subjects import unmix_subject
from hcica_nipype.model.order.choice import Spectrum, choose_order
from hcica_nipype.model.pooling import pooled_pca
from hcica_nipype.model.result import Checkpoint
from hcica_nipype.model.stability import stability
from hcica_nipype.model.stack import Rescaling, Stack, Stacker
from hcica_nipype.model.start import find_start, variance_explained
from hcica_nipype.model.whitening import SubjectPCA, dimensions_for, reduce_subject
from hcica_nipype.preprocess.cleaning import CleanRun, Smoothing, clean_run, free_dimensions
from hcica_nipype.preprocess.scaling import (
    RunScale,
    new_volume_gains,
    scaling_warnings,
    study_scale,
    weigh_runs,
)
from hcica_nipype.preprocess.screening import column_sample, sketch
from hcica_nipype.results.claims import Claims, claims_of
from hcica_nipype.results.deviation_summary import fitted_deviations
from hcica_nipype.results.findings import StudyFindings, study_findings
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.measures import check_runs
from hcica_nipype.results.recipe import Recipe, named_in
from hcica_nipype.results.replication import NewSubject
from hcica_nipype.results.sample import Sample, SubjectRecord, Whitened
from hcica_nipype.settings import Cleaning, FitSettings, Questions, StartSettings
from hcica_nipype.spaces.coverage import GROSS_LOSS, common_voxels
from hcica_nipype.spaces.space import Space
from hcica_nipype.study.data_notices import copy_notices, volume_notices, with_losses
from hcica_nipype.study.loading import LoadedRun, check_regressors, screened

# The fewest volumes that a run needs, and the fewest usable voxels that a subject needs.
_FEWEST = 3
REFIT_CHANGES = {"fewer": -1, "more": 1, "seed": 0}
"""The refits that check the findings, with the `change` that `refit` takes for each."""


def _clean(run: LoadedRun, name: str, smoothing: Smoothing | None) -> CleanRun:
    """Censor, denoise and smooth one run. Raise an `InputError` if no voxel varies afterwards."""
    keep = np.isin(np.arange(len(run.series)), run.record.kept)
    check_regressors(run, name)
    clean = clean_run(
        run.series,
        regressors=run.regressors,
        keep=keep,
        smoothing=smoothing,
        baseline=run.baseline,
        name=name,
    )
    if not clean.rank:
        if run.regressors is not None and run.regressors.size > 0:
            cause = " once confounds are removed"
            remedy = "Check the image and the mask, remove fewer confounds"
        else:
            cause = ": all are constant, or NaN in some volume"
            remedy = "Check the image and the mask"
        raise InputError(
            f"{name}: no voxel in the mask varies{cause}. {remedy}, or leave it out with --exclude."
        )
    return clean


def _is_too_short(run: LoadedRun) -> bool:
    """Return whether a run has too few volumes left to be used, after censoring and screening."""
    kept = run.record.kept
    if len(kept) < _FEWEST:
        return True
    was_screened = bool(run.record.blank or run.record.unsteady)
    return was_screened and run.regressors is not None and free_dimensions(run.regressors[kept]) < 2


def whiten(
    label: str,
    runs: Iterable[LoadedRun],
    space: Space | None,
    cleaning: Cleaning,
    n_components: int | None,
    *,
    all_dimensions: bool,
    trim: bool = False,
) -> Whitened:
    """Screen and clean each of a subject's runs, join them in time, and reduce them to whitened principal components.

    `n_components` is the number of networks that will be fitted, or None if it is not yet known. It sets how many
    components are kept, unless `all_dimensions` keeps all. With `trim`, a subject whose data show few sources keeps
    fewer; see `reduce_subject`.
    """
    smoothing = space.smoother(cleaning.fwhm) if space and cleaning.fwhm else None
    cleaned = []
    records = []
    sketches = []
    coverage = []
    too_short = []
    for number, run in enumerate(runs, 1):
        sample = column_sample(run.series)
        run = screened(run, sample, cleaning._dummy_count)
        record = run.record
        name = record.bold or f"Run {number} of sub-{label}"
        if _is_too_short(run):
            blank = f", as {len(record.blank)} are all zeros or all NaN" if record.blank else ""
            too_short.append(
                f"{name}: has {len(record.kept)} volumes left{blank}. Leave it out with {exclusion_of(label)}, or "
                "censor fewer."
            )
            record = replace(record, dropped=list(range(record.n_volumes)))
        records.append(record)
        sketches.append(sketch(sample, np.isin(np.arange(record.n_volumes), record.kept)))
        if len(record.kept):
            cleaned.append(_clean(run, name, smoothing))
        coverage.append(cleaned[-1].usable if len(record.kept) else np.zeros(run.series.shape[1], bool))
    if not cleaned:
        raise InputError(*too_short)
    usable = np.logical_and.reduce([run.usable for run in cleaned])
    if usable.sum() < _FEWEST:
        raise InputError(
            f"The runs of sub-{label} have {usable.sum()} usable voxels in common. Check their registration."
        )
    log_scale, scales = weigh_runs(cleaned, usable, cleaning.voxel_scaling)
    rank = sum(run.rank for run in cleaned)
    dimensions = None if all_dimensions else dimensions_for(n_components)
    return Whitened(
        reduce_subject([run.series for run in cleaned], usable, rank, dimensions, log_scale, trim=trim),
        scales,
        np.array([run.means for run in cleaned]),
        SubjectRecord(label, tuple(records)),
        cleaning,
        np.packbits(coverage, axis=1),
        np.concatenate(sketches),
    )


def pool(sessions: Sequence[Whitened]) -> Whitened:
    """Pool a subject's sessions, which were whitened apart on the same voxels."""
    return Whitened(
        pooled_pca([session.reduced for session in sessions]),
        [scale for session in sessions for scale in session.scales],
        np.vstack([session.means for session in sessions]),
        SubjectRecord(sessions[0].record.subject, tuple(run for one in sessions for run in one.record.runs)),
        sessions[0].cleaning,
        np.vstack([session.usable for session in sessions]),
        np.concatenate([session.sketches for session in sessions]),
    )


def _padded(rows: Sequence[NDArray]) -> NDArray:
    """Stack rows of different lengths into one array, padding them with NaN."""
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), constant_values=np.nan) for row in rows])


@one_blas_thread
def join(
    load: Callable[[int], Whitened],
    n_subjects: int,
    space: Space | None,
    n_components: int | None,
    *,
    all_dimensions: bool,
    given_networks: bool = False,
    notices: Sequence[str] = (),
    space_name: str | None = None,
) -> tuple[Stacker, Sample]:
    """Find the voxels that all subjects can use, their common scale and the number of networks.

    `load(i)` returns whitened subject i. Return a `Stacker`, which builds the array of all subjects' data, and the
    record of the study's subjects, runs and mask. By default, `space_name` is read from the runs' file names.
    """
    records: list[SubjectRecord] = []
    spectra: list[Spectrum] = []
    scales: list[list[RunScale]] = []
    sketches: list[NDArray] = []
    usable: list[NDArray] = []
    run_means: list[NDArray] = []
    mean_square_pattern = np.zeros(1)

    def coverage() -> Iterable[tuple[str, NDArray]]:
        """Yield each subject's label and usable voxels, and collect its record and summaries on the way."""
        # A large study does not fit in memory, so this pass keeps all that is small and that later steps need.
        nonlocal mean_square_pattern
        for subject in map(load, range(n_subjects)):
            records.append(subject.record)
            spectra.append(Spectrum.of(subject.reduced))
            scales.append(subject.scales)
            sketches.extend(subject.run_sketches)
            usable.append(subject.usable)
            with np.errstate(invalid="ignore"):  # Means that include unusable voxels are taken again below.
                run_means.append(subject.means.mean(axis=1))
            squared_pattern = np.exp(2 * subject.reduced.log_scale, dtype=np.float64)
            mean_square_pattern = mean_square_pattern + squared_pattern / n_subjects
            yield subject.record.label, subject.reduced.usable

    keep, found = common_voxels(coverage(), space.noun if space else "voxel")
    labels = [f"sub-{record.label}" for record in records]
    if len(set(labels)) < max(2, len(labels)):
        raise InputError(
            f"A fit needs at least two subjects, each with its own label, but got {', '.join(labels)}. "
            "Give more subjects, or distinct labels."
        )
    records, losses = with_losses(records, usable, keep, space)
    found += [*volume_notices(records), *losses, *copy_notices(records, sketches)]
    if not keep.all():
        run_means = [load(index).means[:, keep].mean(axis=1) for index in range(n_subjects)]
    rescaling, run_scaling = study_scale(scales, np.concatenate(run_means), mean_square_pattern)

    def reduced(index: int) -> SubjectPCA:
        return load(index).reduced

    order = choose_order(reduced, spectra, labels, keep, None if given_networks else n_components, rescaling)
    stacker = Stacker(
        reduced,
        labels,
        keep,
        n_components or order.n_components,
        rescaling,
        all_dimensions=all_dimensions,
        room=order.n_components,
    )
    cleaning = load(0).cleaning
    recipe = Recipe(
        cleaning=cleaning,
        run_scaling=run_scaling,
        typical_noise=rescaling.typical_noise,
        is_standardised=any(run.standardised for subject in scales for run in subject),
        has_noise_map=cleaning.voxel_scaling != "noise" or bool(rescaling.log_scale.any()),
        space_name=space_name or named_in((run.bold for record in records for run in record.runs), "space"),
        order_rule=order.rule,
        kept_inputs=keep[space.public_order] if space else keep,
    )
    sample = Sample(
        subjects=tuple(records),
        space=space and space.subset(keep),
        kept_columns=keep,
        recipe=recipe,
        evidence=_padded([spectrum.evidence for spectrum in spectra]),
        automatic_order=n_components is None,
        notices=(*notices, *found, *(() if given_networks else order.notices)),
    )
    return stacker, sample


def start(stack: Stack, settings: StartSettings) -> NDArray:
    """Run a group ICA, without the covariates, and return its maps (networks, voxels) as the initial maps."""
    return find_start(stack, n_starts=settings.n_starts, seed=settings.random_seed)


def fit(
    stack: Stack,
    sample: Sample,
    design: Design,
    start: NDArray,
    settings: FitSettings,
    start_settings: dict[str, int],
    *,
    given_names: list[str] | None = None,
    allocate: Allocate = np.empty,
    checkpoint: Checkpoint | None = None,
) -> Analysis:
    """Fit the model from the initial maps `start` (networks, voxels), and check the result for warnings.

    Pass `given_names` if those maps are networks that the user supplied. `start_settings` is only stored.
    """
    given = given_names is not None
    fitted = estimate(
        stack,
        design,
        start,
        settings,
        smoothers=sample.space.pools() if sample.space else [],
        given=given,
        allocate=allocate,
        checkpoint=checkpoint,
    )
    fitted = completed(
        fitted,
        stack,
        design,
        start,
        sample.noun,
        is_automatic=sample.automatic_order,
        given=given,
        allocate=allocate,
    )
    if design.tested_terms:
        unsafe = scaling_warnings(
            str(sample.recipe.run_scaling), sample.recipe.is_standardised, settings.model
        )
        fitted = replace(fitted, warnings=(*fitted.warnings, *unsafe))
    explained = variance_explained(stack, start)
    analysis = Analysis(
        fitted, design, sample, explained, given_names=given_names, voxel_scale=stack.voxel_scale
    )
    return analysis.with_recipe(start=StartSettings(**start_settings) if start_settings else None)


@one_blas_thread
def score_stability(stack: Stack, analysis: Analysis, start: NDArray) -> dict[str, NDArray]:
    """Refit from four other sets of initial maps, and return the columns (networks,) of the stability table."""
    settings = analysis.recipe.start or StartSettings()
    return stability(stack, analysis.design, analysis.fit, start, settings)


def refit(stack: Stack, analysis: Analysis, change: int, allocate: Allocate = np.empty) -> Analysis | None:
    """Fit the same data with a quarter fewer networks (`change` = -1), a quarter more (1), or another seed (0).

    Return None if the data allow no such number of networks.
    """
    q = stack.n_components
    settings = analysis.recipe.start or StartSettings()
    if not change:
        settings = replace(settings, random_seed=settings.random_seed + 1)
    else:
        stack = stack.with_networks(q + change * max(1, round(q / 4)))
        if stack.n_components in (q, 1):  # a single network has no strength or connectivity
            return None
    maps = start(stack, settings)
    return fit(
        stack,
        analysis.sample,
        analysis.design,
        maps,
        analysis.fit.settings,
        asdict(settings),
        allocate=allocate,
    )


def _new_stack(analysis: Analysis, label: str, runs: Iterable[LoadedRun]) -> tuple[Stack, Whitened]:
    """Clean and scale a new subject by the fit's recipe. Refuse one who lacks more voxels than a fit would accept."""
    fit = analysis.fit
    q = len(fit.population)
    sample = analysis.sample
    recipe = analysis.recipe
    room = analysis.room
    all_dimensions = fit.settings._all_dimensions
    whitened = whiten(label, runs, sample.space, recipe.cleaning, room, all_dimensions=all_dimensions)
    subject = whitened.reduced
    lacks_signal = ~subject.usable
    if lacks_signal.mean() > GROSS_LOSS:
        raise InputError(
            f"sub-{label} has no signal in {lacks_signal.sum():,} of the fit's {plural(sample.noun)}. Check its "
            "registration, or fit again with a mask that leaves them out."
        )
    # A stored fit of format 1 has no common noise map: each subject was divided by its own.
    log_scale = subject.log_scale if analysis.voxel_scale is None else np.log(analysis.voxel_scale)
    means = whitened.means[:, subject.usable].mean(axis=1)
    gains = new_volume_gains(whitened.scales, means, recipe.run_scaling, recipe.typical_noise)
    stacker = Stacker(
        lambda _: subject,
        [f"sub-{label}"],
        subject.usable,
        q,
        Rescaling(log_scale, [gains]),
        all_dimensions=all_dimensions,
        room=room,
    )
    stack = stacker.in_memory()
    if analysis.voxel_scale is None:  # in format 1, dual regression did not undo that division
        stack = replace(stack, voxel_scale=np.ones_like(stack.voxel_scale))
    return stack, whitened


@dataclass(frozen=True)
class Transformed:
    """A subject who was not in the fit, after unmixing."""

    maps: NDArray
    time_courses: NDArray
    loss: float
    """The fraction of the fit's voxels in which the subject has no signal."""
    scan: Scan
    """The unshrunk maps and their noise, for individual maps and deviations."""


@one_blas_thread
def transform(analysis: Analysis, label: str, runs: Sequence[LoadedRun]) -> Transformed:
    """Clean, scale and unmix a new subject by the fit's recipe."""
    fit = analysis.fit
    stack, whitened = _new_stack(analysis, label, runs)
    has_signal = whitened.reduced.usable
    scan = new_scan(
        stack, fit.population, has_signal, fit.scans.inflation, in_data_units=fit.settings._all_dimensions
    )
    return Transformed(*unmix_subject(stack, fit, has_signal), float((~has_signal).mean()), scan)


@one_blas_thread
def new_subject(claims: Claims, label: str, runs: Iterable[LoadedRun]) -> NewSubject:
    """Unmix a subject as `transform` does, and keep only what the `claims` of an earlier study are about."""
    fit = claims.networks.fit
    stack, whitened = _new_stack(claims.networks, label, runs)
    has_signal = whitened.reduced.usable
    maps = unmix_subject(stack, fit, has_signal)[0][claims.tested]
    (courses,) = courses_of(stack, fit.population.compress(has_signal, axis=1))
    return NewSubject(whitened.record, np.take_along_axis(maps, claims.voxels, axis=1), has_signal, courses)


def new_strengths(analysis: Analysis, maps: NDArray, courses: Sequence[NDArray]) -> NDArray:
    """Return new subjects' strengths (subjects, networks), relative to the mean of the fit's subjects.

    `maps` (subjects, networks, voxels) and `courses` come from `transform`.
    """
    in_the_fit = log_amplitudes(analysis.fit)
    reference = list(range(in_the_fit.shape[1]))
    if analysis.fit.values_follow_design:
        reference = unaffected_networks(in_the_fit, analysis.design)
    of_new_subjects = replace(analysis.fit, unmixed=maps.swapaxes(0, 1), time_courses=list(courses))
    return relative_to(log_amplitudes(of_new_subjects), in_the_fit.mean(axis=0), reference)


def test(analysis: Analysis, hypothesis: Hypothesis, statistic: str) -> dict[str, NDArray]:
    """Run a contrast or an F test in every voxel, and return its maps (networks, voxels) by the statistic's name."""
    return hypotheses.voxelwise_test(analysis.fit, analysis.design, hypothesis, statistic)


@one_blas_thread
def findings(analysis: Analysis, asked: Questions, refits: Sequence[Analysis] = ()) -> StudyFindings:
    """Name the networks, and test every contrast on every measure, with one error rate for the whole study."""
    check_runs(asked.measures, analysis.sample.repetition_times)
    analysis = analysis.asking(asked)
    found = study_findings(analysis, refits)
    deviations = fitted_deviations(analysis, asked.reference, asked.alpha)[1] if asked.reference else None
    return replace(found, tables=replace(found.tables, deviations=deviations))


@one_blas_thread
def checked_findings(analysis: Analysis, refits: Sequence[Analysis]) -> StudyFindings:
    """Make the findings that the recipe asks for again, and check them in the `refits`."""
    return study_findings(analysis, refits)


@one_blas_thread
def claims(analysis: Analysis, found: StudyFindings) -> Claims:
    """Fix each of the findings as a claim that can be tested in new people."""
    return claims_of(analysis, found)


def permute(
    analysis: Analysis, hypothesis: Hypothesis, seed: int = 0, numbers: range = range(0), threads: int = 1
) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield, for each network, a test's observed scores and its maximum score under each of the permutations `numbers`.

    The scores are (kinds, voxels) and the maxima (kinds, len(numbers)). The kinds are the voxelwise statistic and, if
    the voxels have neighbours, its TFCE score.
    """
    space = analysis.sample.space
    enhancement = space.enhancement if space else None
    return family_wise.permute(analysis.fit, analysis.design, hypothesis, enhancement, seed, numbers, threads)


def family_wise_p(
    analysis: Analysis,
    hypothesis: Hypothesis,
    n_permutations: int,
    seed: int,
    across_networks: bool,
    fit_tail: bool = False,
) -> dict[str, NDArray]:
    """Run all permutations of one test, and return maps (networks, voxels) of family-wise corrected p-values.

    The key "pmax" holds the correction by the maximum statistic. If the voxels have neighbours, "ptfce" holds that by
    TFCE. The permutations run on numba's threads.
    """
    from numba import get_num_threads

    if not isinstance(n_permutations, Integral) or n_permutations < 1:
        raise InputError(f"The number of permutations is {n_permutations!r}. Give a whole number from 1 up.")
    networks = permute(analysis, hypothesis, seed, range(n_permutations), get_num_threads())
    observed, maxima = map(np.array, zip(*networks, strict=True))
    return family_wise.corrected_maps(observed, maxima, across_networks, fit_tail)
