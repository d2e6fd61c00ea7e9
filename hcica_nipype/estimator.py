"""The `HCICA` estimator, which runs an analysis in memory, for notebooks and scripts."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import wraps
from numbers import Integral, Real
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Literal, NoReturn, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike, NDArray
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import Bunch, check_random_state

from hcica_nipype import analysis as steps
from hcica_nipype import in_memory
from hcica_nipype.design.design import Design
from hcica_nipype.errors import InputError
from hcica_nipype.messages import Message, in_python, python_wording, raise_warnings
from hcica_nipype.model.hypotheses import degrees_of_freedom, find_hypothesis, subgroup_maps
from hcica_nipype.model.individual.posterior import Individual
from hcica_nipype.options import settings_from
from hcica_nipype.outputs.stored_fit import load_analysis, save_analysis
from hcica_nipype.preprocess.denoising import CUSTOM
from hcica_nipype.report import notebook
from hcica_nipype.results import tables
from hcica_nipype.results.cautions import PAPERS_Z, messages_of
from hcica_nipype.results.deviation_summary import fitted_deviations
from hcica_nipype.results.findings import StudyFindings
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.record import settings_of
from hcica_nipype.settings import (
    MEASURES,
    Cleaning,
    Fitting,
    Questions,
    Selection,
    StartSettings,
)
from hcica_nipype.spaces.kinds import names_notices
from hcica_nipype.stats.fdr import q_values
from hcica_nipype.study.given_runs import GivenStudy
from hcica_nipype.study.objects import as_file, is_path
from hcica_nipype.study.plan import make_plan
from hcica_nipype.study.sources.memory import units_to_transform
from hcica_nipype.study.stored_plan import stored_fit_in

_Method = TypeVar("_Method", bound=Callable[..., Any])

_POSTERIOR = ("maps", "se", "engagement")
_CALLER = 3  # the stacklevel that points a warning past a method and its decorator, at the user's line
_LONGEST_REPETITION_TIME = 50  # seconds; a larger number is in milliseconds


class NotFittedError(InputError, exceptions.NotFittedError):
    """An estimator was used before its fit. It is here, and not in `errors`, as scikit-learn is slow to import."""


class SubjectIndexError(InputError, IndexError):
    """A subject was asked for by a number that the fit does not have."""


class UnmixedSubjects(Bunch):
    """The result of `HCICA.transform`. It names the remedy if a pipeline's next step takes it for a table."""

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError(
            "HCICA.transform gives maps, time courses and strengths, and not a table of features. In a Pipeline, "
            "use hcica_nipype.NetworkFeatures in place of HCICA."
        )


def _seed_from(random_state: Any) -> int:
    """Return `random_state` if it is a seed. Otherwise draw one from it, or from NumPy's global state if it is None."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(np.iinfo(np.int32).max))
    try:
        return StartSettings(random_seed=random_state).random_seed
    except InputError:
        raise InputError(
            f"random_state is {random_state!r}. It must be a whole number from 0 up, a RandomState, or None."
        ) from None


def _float_type(dtype: Any) -> np.dtype:
    """Return the NumPy type that the parameter `dtype` names, which must be float32 or float64."""
    # NumPy would take None for float64, which is not our default.
    with suppress(TypeError, ValueError):
        if dtype is not None and np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise InputError(f"dtype is {dtype!r}. Use 'float32' or 'float64'.")


def _check_text(name: str, value: Any, example: str) -> None:
    """Refuse a `value` of the parameter `name` that is not a string."""
    if not isinstance(value, str):
        raise InputError(f"{name} is {value!r}. Give it as text, such as {example!r}.")


def _raise_notices(notices: Iterable[str], stacklevel: int) -> None:
    """Raise each notice about the input as a warning. `stacklevel` counts from the caller."""
    raise_warnings([Message("data", "notice", text) for text in notices], stacklevel + 1)


def _index(design: Design) -> pd.Index:
    """Return the index of a table with a row for each subject, or for each visit."""
    if design.has_visits:
        return pd.MultiIndex.from_arrays(
            [design.subjects, design.sessions], names=["participant_id", "session"]
        )
    return pd.Index(design.units)


def _as_frame(table: tables.UnitTable | None, index: pd.Index) -> pd.DataFrame | None:
    """Convert a table of the subjects' values to a DataFrame, if it was made."""
    return None if table is None else pd.DataFrame(table.values, index, table.columns)


def _defaults_of_the_fit(method: _Method) -> _Method:
    """Make each argument that a call leaves out take its value from the questions that are stored with the fit."""
    signature = inspect.signature(method)

    @wraps(method)
    def asking(self: HCICA, *args: Any, **kwargs: Any) -> Any:
        # The template and the regions are left out, as the fit holds what their files said.
        stored = asdict(replace(self._fitted.recipe.questions, template=None, regions=None))
        defaults = {name: value for name, value in stored.items() if name in signature.parameters}
        return method(**defaults | signature.bind(self, *args, **kwargs).arguments)

    return cast(_Method, asking)


def _with_repetition_time(analysis: Analysis, seconds: float) -> Analysis:
    """Return a copy of the analysis in which every run has this repetition time."""
    if not isinstance(seconds, Real) or not 0 < seconds < _LONGEST_REPETITION_TIME:
        raise InputError(f"repetition_time is {seconds!r}. Give it in seconds, such as 2.0.")
    subjects = tuple(
        replace(subject, runs=tuple(replace(run, repetition_time=float(seconds)) for run in subject.runs))
        for subject in analysis.sample.subjects
    )
    return replace(analysis, sample=replace(analysis.sample, subjects=subjects))


class HCICA(BaseEstimator):
    """Find brain networks, and estimate how they change with covariates, by hierarchical covariate ICA.

    Call `fit` with the subjects' runs and a table of covariates. Then `findings` tests the whole study at one error
    rate, and `test` gives the statistical maps of one contrast. For prediction, use `NetworkFeatures`.

    Parameters
    ----------
    n_components : int or "auto"
        The number of networks. "auto" estimates it from the data.
    formula : str, optional
        The covariates to model, such as ``"group + age"`` or ``"group * session + (1|family_id)"``. By default,
        every column of the covariates is used, except for ids.
    adjust_for : str, optional
        Nuisance terms, such as ``"site + age"``. They are fitted, but get no findings or warnings.
    site : str, optional
        The column that names each subject's site or scanner. It is adjusted for as a factor, even if it holds numbers.
        Each site gets its own variance, and `r_held_out` is measured at sites that were left out.
    model : {"sparse", "published", "dual-regression"}
        "sparse" is this package's hc-ICA, in which effects are zero in most voxels. "published" is the model of Shi
        and Guo. "dual-regression" is a group ICA followed by dual regression.
    e_step : {"exact", "subspace"}
        Which of Shi and Guo's two EM algorithms to use. "subspace" lets a voxel be active in at most one network.
    n_states : {2, 3}
        The number of Gaussians in the mixture that models each population map.
    mask : path, image or masker, optional
        The voxels to analyse. For images, it is found from the data by default. The columns of arrays must be the
        mask's voxels, in the order of ``nilearn.masking.apply_mask``. Arrays can be fitted without a mask, but the
        sparse model then does not know which voxels are neighbours, and finds wide, weak effects less well.
    surfaces : pair of paths, optional
        The left and the right mesh, for CIFTI and GIFTI runs. By default, they are looked for on this machine.
    atlas : path or image, optional
        The image of labels that parcel series were made with. It says where each parcel lies.
    denoise : str, optional
        A strategy such as ``"motion+wmcsf"``, which chooses regressors from each run's table of confounds. The table
        is found beside an fMRIPrep run, or is given to `fit`. By default, only the `confounds` of `fit` are removed.
    fwhm : float
        The width of the smoothing kernel, in mm.
    dummy_scans : int or "auto"
        The number of volumes to drop from the start of each run. "auto" drops those before the steady state.
    voxel_scaling : {"noise", "zscore", "none"}
        What each voxel's time series is divided by: one map of the noise for the whole study, its own standard
        deviation in each run, or nothing.
    subject_weights : {"auto", "precision", "equal"}
        How subjects are weighted in the tests. "precision" gives noisy subjects less weight. "auto" means
        "precision" for the sparse model, and "equal" for the others.
    n_starts : int
        How many times the initial group ICA is run, or up to ten times as many if the runs disagree. The best is kept.
    max_iterations : int
        The largest number of iterations of the fit.
    tolerance : float
        The fit stops when the relative change in one iteration is below this.
    stability : bool
        Whether to repeat the fit from four other sets of initial maps. The result is in `stability_`.
    networks : path or image, optional
        Networks to test in place of those of a group ICA: 4D maps, one map, an atlas of labels, or a stored fit.
    dtype : {"float32", "float64"} or NumPy type
        The precision in which the data are held. Sums are in float64 either way.
    random_state : int, numpy.random.RandomState or None
        Seeds the initial ICA, the stability refits and the permutations. From a RandomState, or from NumPy's global
        state if this is None, each fit draws one seed.
    verbose : int
        If above 0, `fit` prints its progress.

    Attributes
    ----------
    components_ : (networks, voxels) array
        The population maps, for a subject with the sample's average covariates. The voxels are those of `mask_img_`,
        in nilearn's order. For arrays without a mask, they are the input's columns; a column that could not be used
        has 0 in the maps and 1 in p-values.
    activation_ : (networks, voxels) array
        The probability that each voxel is active in each network.
    effects_ : (design columns, networks, voxels) array
        The estimated change in the maps for one unit of each column of `design_`. The sparse model shrinks these
        towards zero.
    time_courses_ : list of (volumes, networks) arrays
        The networks' time courses for each subject. A subject's runs are concatenated, and dropped volumes are NaN.
    design_ : pandas.DataFrame
        The design matrix. It has a row for each subject, or a row for each visit, indexed by subject and session.
    weights_ : (networks, subjects) array
        Each subject's weight in the tests.
    mask_img_ : image or None
        The voxels, vertices or parcels that were analysed, in the format of `to_image`. It is None for arrays
        without a mask.
    n_components_ : int
        The number of networks.
    n_iter_ : int
        The number of iterations that the fit took.
    converged_ : bool
        Whether the fit reached `tolerance` within `max_iterations`.
    log_likelihood_ : (iterations,) array
        The log-likelihood at the start of each iteration.
    warnings_ : list of str
        The notices and warnings that the command would print. They say what was done with the input, and when the
        tests may mislead. `fit` also raises each as an `HCICAWarning`.
    stability_ : pandas.DataFrame or None
        The correlations of each network with its match in the repeated fits. It is None unless `stability` is set.
    """

    def __init__(
        self,
        n_components: int | Literal["auto"] = Fitting.n_components,
        *,
        formula: str | None = None,
        adjust_for: str | None = None,
        site: str | None = None,
        model: str = Fitting.model,
        e_step: str = Fitting.e_step,
        n_states: int = Fitting.n_states,
        mask: Any = None,
        surfaces: Sequence[str | os.PathLike[str]] | None = None,
        atlas: str | os.PathLike[str] | None = None,
        denoise: str | None = None,
        fwhm: float = 0.0,
        dummy_scans: int | Literal["auto"] = Cleaning.dummy_scans,
        voxel_scaling: str = Cleaning.voxel_scaling,
        subject_weights: str = Fitting.subject_weights,
        n_starts: int = Fitting.n_starts,
        max_iterations: int = Fitting.max_iterations,
        tolerance: float = Fitting.tolerance,
        stability: bool = Fitting.stability,
        networks: str | os.PathLike[str] | None = None,
        dtype: DTypeLike = "float32",
        random_state: int | np.random.RandomState | None = Fitting.random_seed,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.formula = formula
        self.adjust_for = adjust_for
        self.site = site
        self.model = model
        self.e_step = e_step
        self.n_states = n_states
        self.mask = mask
        self.surfaces = surfaces
        self.atlas = atlas
        self.denoise = denoise
        self.fwhm = fwhm
        self.dummy_scans = dummy_scans
        self.voxel_scaling = voxel_scaling
        self.subject_weights = subject_weights
        self.n_starts = n_starts
        self.max_iterations = max_iterations
        self.tolerance = tolerance
        self.stability = stability
        self.networks = networks
        self.dtype = dtype
        self.random_state = random_state
        self.verbose = verbose

    @python_wording(estimator=True)
    def fit(
        self,
        subjects: Sequence[Any] | Mapping[str, Any],
        covariates: Any = None,
        *,
        confounds: Sequence[Any] | Mapping[str, Any] | None = None,
    ) -> HCICA:
        """Clean the runs, find the networks, and estimate the effects of the covariates.

        Parameters
        ----------
        subjects : list or dict
            For each subject, a run or a list of runs. A run is a path, a NIfTI or CIFTI image, a pair of GIFTI
            images, one of nilearn's SurfaceImages, or an array (volumes, voxels).

            A list must be in the order of the covariates' rows. It is refused if the ``sub-`` labels of its files
            show another order. A dict's keys are matched with the covariates' id column, such as ``participant_id``
            or ``subject``, or with their index if they have no such column.

            For repeated visits, give a list with an entry for each row, or ``{subject: {session: runs}}``.
        covariates : pandas.DataFrame or dict of columns, optional
            A table with a row for each subject. For repeated visits, it has a row for each visit, and the columns
            ``participant_id`` and ``session``. If the formula names the session, or a column that changes within a
            subject, then the results have an entry for each visit. Otherwise a subject's visits are pooled. Cells
            are read as they would be from a file, so "n/a" is a missing value.
        confounds : list or dict, optional
            For each run, an array (volumes, regressors), a DataFrame or the path of a table. All its columns are
            regressed out, unless `denoise` chooses among them. They are arranged like `subjects`.

        Returns
        -------
        HCICA
            This estimator, fitted.
        """
        for name, example in (("formula", "group + age"), ("adjust_for", "group + age"), ("site", "scanner")):
            if getattr(self, name) is not None:
                _check_text(name, getattr(self, name), example)
        dtype = _float_type(self.dtype)
        parameters = SimpleNamespace(**self.get_params(deep=False), random_seed=_seed_from(self.random_state))
        parameters.networks = as_file("networks", self.networks)
        selection = Selection(
            adjust_for=self.adjust_for,
            site=self.site,
            surfaces=self.surfaces,  # type: ignore[arg-type]  # the settings make a tuple of one or of many
            atlas=as_file("atlas", self.atlas),
        )
        settings = settings_from(parameters, Cleaning), settings_from(parameters, Fitting), Questions()
        plan = make_plan(
            GivenStudy(subjects, covariates, confounds, self.mask), None, self.formula, selection, *settings
        )

        progress = notebook.Progress(self.verbose)
        analysis = in_memory.fit_plan(plan, dtype, progress)
        messages = messages_of(analysis)
        self._adopt(analysis, messages)
        progress.announce("Done")
        raise_warnings(messages, _CALLER)
        return self

    def _adopt(self, analysis: Analysis, messages: Sequence[Message] | None = None) -> HCICA:
        """Keep a fitted or loaded analysis, and set the public attributes from it."""
        self._analysis = analysis
        fit = analysis.fit
        sample = analysis.sample
        design = analysis.design
        self.components_ = self._public(fit.population)
        self.activation_ = self._public(fit.activation)
        self.effects_ = self._public(fit.effects)
        self.time_courses_ = [
            np.concatenate([courses for _, courses in subject.by_run(pooled)])
            for subject, pooled in zip(sample.subjects, fit.time_courses, strict=True)
        ]
        self.design_ = pd.DataFrame(design.matrix, index=_index(design), columns=list(design.columns))
        self.weights_ = fit.weights
        self.mask_img_ = sample.space and sample.space.mask_image()
        self.n_components_ = len(fit.population)
        self.n_iter_ = len(fit.change)
        self.converged_ = fit.converged
        self.log_likelihood_ = fit.log_likelihood
        messages = messages_of(analysis) if messages is None else messages
        self.warnings_ = [in_python(message.text, estimator=True) for message in messages]
        self.stability_ = analysis.stability and pd.DataFrame(analysis.stability)
        return self

    @property
    def _fitted(self) -> Analysis:
        """The fitted analysis. Without one, this raises `NotFittedError`."""
        if not hasattr(self, "_analysis"):
            raise NotFittedError("This HCICA has not been fitted. Call fit, or HCICA.load, first.")
        return self._analysis

    def _public(self, maps: NDArray, fill: float = 0.0) -> NDArray:
        """Put maps (..., voxels) from the internal order of voxels into that of `components_`.

        For arrays without a mask, the columns that the fit could not use are put back, with the value `fill`.
        """
        sample = self._fitted.sample
        if sample.space:
            return maps[..., sample.space.public_order]
        whole = np.full((*maps.shape[:-1], len(sample.kept_columns)), fill, maps.dtype)
        whole[..., sample.kept_columns] = maps
        return whole

    def subject_maps(self, subject: int) -> NDArray:
        """Return the unshrunk maps of one subject or visit, which the group tests use. See also `individual`.

        Parameters
        ----------
        subject : int
            The position of the subject's row in `design_`, counted from 0.

        Returns
        -------
        (networks, voxels) array
            The subject's maps, on the scale of `components_`.
        """
        analysis = self._fitted
        row = self._row(subject)
        return self._public(analysis.fit.subject_maps(row, analysis.design.centred[row]))

    def _row(self, subject: Any) -> int:
        """Return the position of a subject's row in `design_`, or refuse anything else."""
        count = len(self._fitted.design.units)
        is_whole_number = isinstance(subject, Integral) and not isinstance(subject, bool)
        if not (is_whole_number and -count <= subject < count):
            raise SubjectIndexError(
                f"subject is {subject!r}. Give the position of its row in design_, from 0 to {count - 1}."
            )
        return int(subject) % count

    def _posterior(self, person: Individual) -> Bunch:
        """Return one person's posterior as arrays (networks, voxels)."""
        return Bunch(**{name: self._public(getattr(person, name)) for name in _POSTERIOR})

    def individual(self, subject: int) -> Bunch:
        """Return the best estimate of one subject's, or one visit's, own networks, with its uncertainty.

        The scan's maps are shrunk towards those that are expected for the subject's covariates, and the more so the
        shorter and noisier the scan is. Use them to look at a person. For group tests, use `subject_maps`.

        Parameters
        ----------
        subject : int
            The position of the subject's row in `design_`, counted from 0.

        Returns
        -------
        sklearn.utils.Bunch
            Three arrays (networks, voxels): ``maps``, on the scale of `components_`; their standard errors ``se``; and
            ``engagement``, the probability that the person's true map is above a third of the network's peak.
        """
        return self._posterior(self._fitted.template_with_effects.of_row(self._row(subject)))

    @_defaults_of_the_fit
    @python_wording(estimator=True)
    def deviations(
        self,
        subjects: Sequence[Any] | Mapping[str, Any] | None = None,
        covariates: Any = None,
        *,
        confounds: Sequence[Any] | Mapping[str, Any] | None = None,
        reference: str | None = None,
        alpha: float = Questions.alpha,
    ) -> Bunch:
        """Find the networks in which each person differs from a reference group, at one error rate for that person.

        Shape, strength and connectivity are compared and, with visits, their changes too. This is a research result,
        and not a diagnosis.

        Parameters
        ----------
        subjects : list or dict, optional
            The runs of people who are not in the fit, as in `transform`. By default, the fit's own subjects are
            compared, each with the reference group without that subject.
        covariates : pandas.DataFrame or dict of columns, optional
            The new people's covariates, as in `fit`. Those that are in the fit's design are allowed for.
        confounds : list or dict, optional
            The runs' confounds, as in `transform`.
        reference : str, optional
            The reference group among the fitted subjects, such as ``"group=control"``. By default it is all of them.
        alpha : float
            The error rate for each person. The reference group needs at least 1 / `alpha` people.

        Returns
        -------
        sklearn.utils.Bunch
            ``table`` and ``counts`` are the command's deviations.tsv and deviation_counts.tsv, as DataFrames. Without
            ids, ``participant_id`` counts fitted subjects from 1, as `design_` does, and new people from 0. ``z``
            (subjects or visits, networks, voxels) shows where each map departs, and is not corrected. ``summary`` is a
            list of sentences, which ends with one for each person.
        """
        analysis = self._fitted
        asked = Questions(reference=reference, alpha=alpha)
        notices: list[str] = []
        if subjects is None:
            if covariates is not None or confounds is not None:
                raise InputError("Covariates and confounds are those of new people. Give their runs too.")
            comparison, found = fitted_deviations(analysis, asked.reference, asked.alpha)
            visits = comparison.fitted
        else:
            study = GivenStudy(subjects, covariates, confounds, None)
            comparison, visits, found = in_memory.new_deviations(
                analysis, study, reference, asked.alpha, notices
            )
        _raise_notices(notices, _CALLER + 1)
        table = tables.to_frame(tables.DeviationRow, found.rows)
        if list(found.verdicts) == list(map(str, range(len(visits)))):
            table["participant_id"] = table.participant_id.astype(int)
        return Bunch(
            table=table,
            counts=tables.to_frame(tables.DeviationCountRow, found.counts),
            z=np.array([self._public(comparison.voxel_z(visit)) for visit in visits]),
            summary=[
                *found.method,
                *found.summary,
                *(f"sub-{person} {text}" for person, text in found.verdicts.items()),
            ],
        )

    @python_wording(estimator=True)
    def transform(
        self,
        subjects: Sequence[Any] | Mapping[str, Any],
        *,
        confounds: Sequence[Any] | Mapping[str, Any] | None = None,
    ) -> Bunch:
        """Estimate the maps and time courses of the fit's networks in new subjects. The fit does not change.

        Subjects are denoised, scaled and unmixed as the fit's own were, but without their covariates. A subject may
        lack signal in some of the fit's voxels. Its maps then have the population's values there.

        To test this fit's findings in a new sample, use `replicate`. For a table of features, as a scikit-learn
        pipeline needs, use `NetworkFeatures`.

        Parameters
        ----------
        subjects : list or dict
            The subjects' runs, as in `fit`. Each visit of ``{subject: {session: runs}}`` gets its own results, in
            the dict's order. Arrays must have the columns of those that were fitted, or the voxels of `components_`.
            The columns of a DataFrame are matched with the fit's by name.
        confounds : list or dict, optional
            The runs' confounds, as in `fit`. They are needed if the fit's runs were denoised, unless that was by a
            strategy, and each run has its fMRIPrep table beside it.

        Returns
        -------
        sklearn.utils.Bunch
            ``maps`` is an array (subjects, networks, voxels), on the scale of `components_`. ``time_courses`` is a
            list of arrays (volumes, networks), without the volumes that were dropped. ``strength`` is an array
            (subjects, networks), defined as in `findings`. The fit's own subjects get the time courses and strengths
            that the fit gave them, except in the published model. ``individual`` holds what `individual` returns, as
            arrays (subjects, networks, voxels), but with one prior for all covariates; it is None for a fit that an
            earlier version stored.
        """
        analysis = self._fitted
        notices: list[str] = []
        given = GivenStudy(subjects, None, confounds, None)
        units = units_to_transform(given.subjects, given.confounds, notices)
        unmixed = in_memory.unmix(analysis, units, notices)
        _raise_notices(notices, _CALLER)
        maps = np.array([one.maps for one in unmixed], analysis.fit.population.dtype)
        time_courses = [one.time_courses for one in unmixed]
        individual = None
        if analysis.fit.scans.noise.size:
            people = [self._posterior(analysis.template.of_new(one.scan)) for one in unmixed]
            individual = Bunch(**{name: np.array([person[name] for person in people]) for name in _POSTERIOR})
        return UnmixedSubjects(
            maps=self._public(maps),
            time_courses=time_courses,
            strength=steps.new_strengths(analysis, maps, time_courses),
            individual=individual,
        )

    @python_wording(estimator=True)
    def test(
        self,
        contrast: str,
        *,
        fdr: str = Questions.fdr,
        within_active: float | None = None,
        statistic: str = Questions.test,
        permutations: int = Questions.permutations,
        across_networks: bool = Questions.fwe_across_networks,
        fit_tail: bool = Questions.fwe_fit_tail,
    ) -> dict[str, NDArray]:
        """Test one contrast in every voxel of every network.

        These tests are exploratory: they are not corrected for the number of contrasts. For one error rate over the
        whole study, use `findings`.

        Parameters
        ----------
        contrast : str
            A column of the design, a term of the formula, or an expression such as ``"patient - control"`` or
            ``"age | group=patient"``. A term with several columns gets an F test. The name of a contrast that
            is stored with the fit will do too.
        fdr : {"bh", "by"}
            How the false discovery rate is controlled in each network: by Benjamini-Hochberg or Benjamini-Yekutieli.
        within_active : float or bool, optional
            Control the false discovery rate only among voxels whose probability of activation is above this value.
            True means 0.95. The other voxels get q = 1.
        statistic : {"t", "z"}
            The test in each voxel. "z" is Shi and Guo's test, which needs the published model.
        permutations : int
            The number of permutations for family-wise p-values. With 0, these are not computed.
        across_networks : bool
            Whether the family-wise p-values are corrected over all networks together, or within each.
        fit_tail : bool
            Whether family-wise p-values below 0.1 come from a curve fitted to the tail of the null distribution.
            That needs fewer permutations.

        Returns
        -------
        dict of (networks, voxels) arrays
            A t test gives ``effect``, ``variance``, ``t``, ``z``, ``p`` and the FDR-adjusted ``q``; the sparse model
            adds ``shrunk``, the effect shrunk towards zero. An F test gives ``F``, ``z``, ``p`` and ``q``.
            Permutations add ``pmax``, by the maximum statistic, and ``ptfce`` if the fit has a mask or meshes. With
            visits or families, ``dof`` (networks,) holds the degrees of freedom.
        """
        analysis = self._fitted
        if isinstance(within_active, bool):
            within_active = Questions.activation_threshold if within_active else None
        if within_active is not None and not (isinstance(within_active, Real) and 0 < within_active < 1):
            raise InputError(
                f"within_active is {within_active!r}. Give a probability between 0 and 1, or True."
            )
        Questions(fdr=fdr)  # a wrong choice is refused before the permutations are run
        _check_text("contrast", contrast, "patient - control")
        expression = analysis.recipe.questions.contrasts.get(contrast, contrast)
        hypothesis = find_hypothesis(analysis.design, expression)
        maps = steps.test(analysis, hypothesis, statistic)
        if statistic == "z":
            raise_warnings([PAPERS_Z], _CALLER)
        if permutations:
            maps |= steps.family_wise_p(
                analysis, hypothesis, permutations, self._permutation_seed(), across_networks, fit_tail
            )
        tested = None if within_active is None else analysis.fit.activation > within_active
        maps["q"] = q_values(maps["p"], fdr, tested)
        results = {}
        for name, values in maps.items():
            is_p_value = name.startswith(("p", "q"))
            results[name] = self._public(values, fill=1 if is_p_value else 0)
        if analysis.design.groupings:
            results["dof"] = degrees_of_freedom(analysis.fit, analysis.design, hypothesis)
        return results

    def _permutation_seed(self) -> int:
        """Return a seed that is the same at every call, so that one fit gives one set of p-values."""
        if self.random_state is None or isinstance(self.random_state, np.random.RandomState):
            return self._fitted.recipe.seed
        return _seed_from(self.random_state)

    @_defaults_of_the_fit
    @python_wording(estimator=True)
    def findings(
        self,
        contrasts: Mapping[str, str] | None = None,
        *,
        test_networks: Sequence[str | int] = (),
        connectivity: str = Questions.connectivity,
        alpha: float = Questions.alpha,
        template: str | os.PathLike[str] | None = None,
        findings_test: str = Questions.findings_test,
        measures: Sequence[str] = Questions.measures,
        repetition_time: float | None = None,
        regions: str | os.PathLike[str] | None = None,
    ) -> Bunch:
        """Test whether each covariate changes the networks' shape, strength or connectivity, and where.

        The tests of all covariates, measures and networks together have one family-wise error rate, `alpha`. A fit
        that the command stored remembers the command's options, and those are then the defaults here.

        Parameters
        ----------
        contrasts : dict of str, optional
            Further contrasts to test, by name. Each column and term of the formula is tested in any case.
        test_networks : sequence of int or str
            The networks to test, by number (from 1) or by name, or ``["all"]``. By default, all are tested but those
            that look like artefacts.
        connectivity : {"full", "partial", "tangent"}
            How connectivity is measured: by the full or the partial correlation of the time courses, or in the
            tangent space of their correlation matrices.
        alpha : float
            The family-wise error rate of the whole study.
        template : path or image, optional
            Known maps or an atlas, after which the networks are named. Their names come from a table beside it.
        findings_test : {"pooled", "combined", "peak"}
            "pooled" first tests whether a covariate matters in all measures together, then each measure as a whole,
            and then its networks or pairs. "combined" leaves out the first step. "peak" only asks whether one voxel,
            network or pair stands out.
        measures : sequence of str
            What to test: any of "shape" (a network's map), "strength" (the amplitude of its time course, relative to
            the other networks), "connectivity", "spectrum" and "extent" (the area of a person's network).
        repetition_time : float, optional
            The repetition time in seconds, which the spectrum needs. It replaces that of every run's files.
        regions : path or image, optional
            An anatomical atlas of labels, with a table of their names beside it, to say where the findings lie.

        Returns
        -------
        sklearn.utils.Bunch
            ``summary`` is a list of sentences. ``overview``, ``table``, ``networks``, ``predictions``, ``strength``,
            ``connectivity``, ``spectrum``, ``extent``, ``robustness``, ``finding_values``, ``finding_clusters`` and,
            with visits, ``reliability`` are the command's tables, as DataFrames. A table that was not made is None.
            ``qstudy`` and ``finding`` are dicts with an array (networks, voxels) for each contrast: the voxels'
            q-values for the whole study, and their z where q is below `alpha`.
        """
        analysis = self._fitted
        if repetition_time is not None:
            analysis = _with_repetition_time(analysis, repetition_time)
        asked = replace(
            analysis.recipe.questions,
            contrasts={} if contrasts is None else contrasts,
            test_networks=test_networks,  # type: ignore[arg-type]  # the settings make a tuple of one or of many
            connectivity=connectivity,
            alpha=alpha,
            template=as_file("template", template),
            regions=as_file("regions", regions),
            findings_test=findings_test,
            measures=measures,  # type: ignore[arg-type]
        )
        found = steps.findings(analysis, asked)
        _raise_notices(names_notices(asked.template), _CALLER + 1)
        return self._bunch(analysis, found)

    def _bunch(self, analysis: Analysis, found: StudyFindings) -> Bunch:
        """Return the findings as DataFrames and arrays."""
        results = found.tables
        # Every measure but shape has a table with a row for each subject, which is None unless it was tested.
        by_unit = dict.fromkeys(MEASURES[1:]) | results.values | {"predictions": results.predictions}
        index = _index(analysis.design)
        reliability = None
        if results.reliability:
            reliability = tables.to_frame(tables.ReliabilityRow, results.reliability)
        return notebook.FindingsBunch(
            summary=[in_python(sentence, estimator=True) for sentence in results.summary],
            overview=tables.to_frame(tables.OverviewRow, results.overview),
            table=tables.to_frame(tables.FindingRow, results.tests),
            networks=tables.to_frame(tables.NetworkRow, results.networks),
            reliability=reliability,
            robustness=tables.to_frame(tables.RobustnessRow, results.robustness),
            finding_values=pd.concat(
                [pd.DataFrame(analysis.design.covariates, index), _as_frame(results.finding_values, index)],
                axis=1,
            ),
            finding_clusters=results.clusters
            and pd.DataFrame(results.clusters.rows, columns=results.clusters.columns),
            **{name: _as_frame(table, index) for name, table in by_unit.items()},
            qstudy={name: self._public(maps, fill=1) for name, maps in found.q.items()},
            finding={name: self._public(maps) for name, maps in found.z.items()},
        ).remembering(analysis, found)

    @_defaults_of_the_fit
    @python_wording(estimator=True)
    def report(
        self,
        path: str | os.PathLike[str],
        *,
        findings: Bunch | None = None,
        subgroups: Mapping[str, str] | None = None,
        permutations: int = Questions.permutations,
    ) -> Path:
        """Write the command's HTML report. For a fit that the command stored, the command's options are the defaults.

        Parameters
        ----------
        path : path
            The HTML file to write. It holds its figures, and works offline.
        findings : sklearn.utils.Bunch, optional
            From `findings`, for other contrasts, measures or regions than its defaults.
        subgroups : dict of str, optional
            Subgroups whose predicted maps are shown, by name, such as ``{"old": "group=patient, age=60"}``.
        permutations : int
            The number of permutations for the family-wise p-values of the exploratory maps. They are run now.

        Returns
        -------
        pathlib.Path
            The file that was written.
        """
        findings = self.findings() if findings is None else findings
        subgroups = {} if subgroups is None else subgroups
        return notebook.write_report(
            path, self._fitted, findings, subgroups=subgroups, permutations=permutations
        )

    @python_wording(estimator=True)
    def replicate(
        self,
        subjects: Sequence[Any] | Mapping[str, Any],
        covariates: Any,
        *,
        confounds: Sequence[Any] | Mapping[str, Any] | None = None,
        formula: str | None = None,
        adjust_for: str | None = None,
        site: str | None = None,
        findings: Bunch | None = None,
        alpha: float = Questions.alpha,
    ) -> Bunch:
        """Test whether this fit's findings come back in new people, at one family-wise error rate.

        Each finding is fixed as a score with a direction. The new subjects are unmixed as by `transform`, and each
        score gets one one-sided test. None of them may be among the fit's own subjects.

        Parameters
        ----------
        subjects : list or dict
            The new subjects' runs, as in `fit`.
        covariates : pandas.DataFrame or dict of columns
            Their covariates, as in `fit`. Those of the findings must have the same names, levels and units.
        confounds : list or dict, optional
            The runs' confounds, as in `transform`.
        formula, adjust_for, site : str, optional
            The new study's model. By default each is the fit's, without any term that the new covariates lack or that
            has only one value there. Give "" for none.
        findings : sklearn.utils.Bunch, optional
            From `findings`, for other contrasts or measures than its defaults.
        alpha : float
            The family-wise error rate over all claims.

        Returns
        -------
        sklearn.utils.Bunch
            ``table`` is the command's replication.tsv as a DataFrame, and ``summary`` is a list of sentences.
        """
        analysis = self._fitted
        model = {"formula": formula, "adjust_for": adjust_for, "site": site}
        for name, text in model.items():
            _check_text(name, "" if text is None else text, "age")
        findings = self.findings() if findings is None else findings
        claims = steps.claims(notebook.results_of(analysis, findings).analysis, findings._found)
        study = GivenStudy(subjects, covariates, confounds, None)
        tested = in_memory.replicate(analysis, claims, study, model, Questions(alpha=alpha).alpha)
        _raise_notices(tested.notices, _CALLER)
        return Bunch(table=tables.to_frame(tables.ReplicationRow, tested.rows), summary=tested.summary)

    @python_wording(estimator=True)
    def robustness(
        self,
        subjects: Sequence[Any] | Mapping[str, Any],
        *,
        confounds: Sequence[Any] | Mapping[str, Any] | None = None,
        findings: Bunch | None = None,
    ) -> Bunch:
        """Check each finding in fits with a quarter fewer networks, a quarter more, and another seed.

        The networks of those fits are matched with this fit's by their maps. This fit does not change. The checks that
        need no refit, such as leaving out a site, are in the result too, and `findings` already has those.

        Parameters
        ----------
        subjects : list or dict
            The runs that were given to `fit`, as a fit does not keep its data. A list needs an entry for each row of
            `design_`, so sessions that the fit pooled go into one entry.
        confounds : list or dict, optional
            Their confounds, as in `fit`.
        findings : sklearn.utils.Bunch, optional
            From `findings`, for other contrasts or measures than its defaults.

        Returns
        -------
        sklearn.utils.Bunch
            ``table`` is the command's robustness.tsv as a DataFrame, and ``summary`` says for each finding what it
            depends on. ``findings`` holds the findings with these checks, for `report` and the figures.
        """
        analysis = self._fitted
        asking = notebook.results_of(analysis, self.findings() if findings is None else findings).analysis
        found = steps.checked_findings(asking, in_memory.refits(asking, subjects, confounds))
        checked = self._bunch(asking, found)
        results = found.tables
        summary = [f"{results.title(finding)}. {text}" for finding, text in results.verdicts.items()]
        return Bunch(
            table=checked.robustness, summary=summary or ["There is no finding to check."], findings=checked
        )

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        """In a notebook, show a summary of the fit in place of scikit-learn's list of parameters."""
        if not hasattr(self, "_analysis"):
            return super()._repr_mimebundle_(**options)
        return {"text/plain": repr(self), "text/html": notebook.fit_summary(self._fitted, self.warnings_)}

    @python_wording(estimator=True)
    def subgroup(self, spec: str) -> tuple[NDArray, NDArray]:
        """Predict the population maps of a subgroup, from the model's effects.

        Parameters
        ----------
        spec : str
            The subgroup's covariates, such as ``"group=patient, age=60"``. Others are set to the sample's average.
            The name of a subgroup that is stored with the fit will do too.

        Returns
        -------
        maps : (networks, voxels) array
            The subgroup's maps, on the scale of `components_`.
        activation : (networks, voxels) array
            The probability that each voxel is active in those maps.
        """
        _check_text("spec", spec, "group=patient")
        spec = self._fitted.recipe.questions.subgroups.get(spec, spec)
        maps, activation = subgroup_maps(self._fitted.fit, self._fitted.design, spec)
        return self._public(maps), self._public(activation)

    def to_image(self, maps: NDArray, fill: float = 0.0) -> Any:
        """Convert maps to an image in the format of the runs, to plot or to save.

        Parameters
        ----------
        maps : (voxels,) or (n, voxels) array
            The maps, such as `components_` or a result of `test`.
        fill : float
            The value outside the mask. Use 1 for p-values.

        Returns
        -------
        image
            A 3D or 4D NIfTI image on the grid of `mask_img_`, a CIFTI image of scalars, a left and a right GIFTI
            image, or a DataFrame with a row for each parcel.
        """
        return self._fitted.sample.known_space.to_image(np.asarray(maps), fill)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the fit as an .npz file. It holds no pickles, and later versions of the package can open it.

        Parameters
        ----------
        path : path
            The file to write. Its folder is made if it does not exist.
        """
        analysis = self._fitted
        with notebook.writing(path) as file:
            save_analysis(file, analysis)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> HCICA:
        """Open a stored fit.

        Parameters
        ----------
        path : path
            A file from `save`, or the ``group/fit.npz`` that the command writes, or the command's output folder.

        Returns
        -------
        HCICA
            The fitted estimator, with the parameters that it was fitted with. If it was fitted with given networks,
            its parameter `networks` is set to `path`.
        """
        if not is_path(path):
            raise InputError(f"path is a {type(path).__name__}. Give the path of a stored fit.")
        file = stored_fit_in(Path(path)) or Path(path)
        analysis = load_analysis(file, mapped=False)
        stored = settings_of(analysis) | asdict(analysis.recipe.start or StartSettings())
        stored |= {
            "formula": analysis.design.formula,
            "denoise": None if stored["denoise"] in ("none", CUSTOM) else stored["denoise"],
            "networks": stored["networks"] and (file if Path(path).is_dir() else path),
            "dtype": analysis.fit.population.dtype.name,
            "random_state": stored["random_seed"],
            # The fit holds its meshes and its atlas, whose files may be gone.
            "surfaces": None,
            "atlas": None,
        }
        parameters = {name: stored[name] for name in cls._get_param_names() if name in stored}
        loaded = cls(**parameters)._adopt(analysis)
        loaded.mask = loaded.mask_img_
        return loaded
