"""hc-ICA without a workflow, for notebooks and scripts."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from numbers import Integral, Real
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike, NDArray
from sklearn import exceptions
from sklearn.base import BaseEstimator
from sklearn.utils import Bunch, check_random_state

from hcica_nipype import analysis as steps
from hcica_nipype.design.design import Design
from hcica_nipype.errors import InputError
from hcica_nipype.files import plural
from hcica_nipype.messages import Message, in_python, python_wording, raise_warnings
from hcica_nipype.model.questions import check_model, degrees_of_freedom, find_question, subgroup_maps
from hcica_nipype.model.whitening import order_to_whiten
from hcica_nipype.options import settings_from
from hcica_nipype.outputs.given_networks import (
    check_fits_space,
    coverage_notices,
    read_networks,
    with_given_networks,
)
from hcica_nipype.outputs.naming import describe_networks, tested_networks
from hcica_nipype.outputs.stored_fit import Analysis, load_analysis, save_analysis
from hcica_nipype.report import notebook
from hcica_nipype.results import tables
from hcica_nipype.results.cautions import PAPERS_Z, messages_of
from hcica_nipype.settings import MEASURES, Cleaning, FitSettings, Fitting, Questions, StartSettings
from hcica_nipype.spaces.coverage import MODEST_LOSS
from hcica_nipype.spaces.kinds import names_notices
from hcica_nipype.spaces.space import Anatomy
from hcica_nipype.stats.fdr import q_values
from hcica_nipype.study.checks import smoothing_notice
from hcica_nipype.study.given_runs import denoising_of, loaded_runs, runs_of, space_of_runs
from hcica_nipype.study.loading import LoadedRun
from hcica_nipype.study.protocols import protocol_notices
from hcica_nipype.study.sources.memory import read_given, units_to_transform

_CALLER = 3  # the frames from a method, through its decorator, to the user's line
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
    if not isinstance(value, str):
        raise InputError(f"{name} is {value!r}. Give it as text, such as {example!r}.")


def _in_columns(run: LoadedRun, kept: NDArray) -> LoadedRun:
    """Return a run with only the columns that `kept` marks."""
    baseline = np.broadcast_to(run.baseline, kept.shape)
    return replace(run, series=run.series.compress(kept, axis=1), baseline=baseline[kept])


def _index(design: Design) -> pd.Index:
    if design.has_visits:
        return pd.MultiIndex.from_arrays(
            [design.subjects, design.sessions], names=["participant_id", "session"]
        )
    return pd.Index(design.units)


def _messages(analysis: Analysis) -> list[Message]:
    """Return what the command would say of this fit, with the networks that it tests by default."""
    if not analysis.stability:
        return messages_of(analysis, {})
    networks = describe_networks(analysis.fit.population, analysis.sample.space, given=analysis.given_names)
    return messages_of(
        analysis, {index: analysis.stability["score"][index] for index in tested_networks(networks, ())}
    )


def _with_repetition_time(analysis: Analysis, seconds: float) -> Analysis:
    if not isinstance(seconds, Real) or not 0 < seconds < _LONGEST_REPETITION_TIME:
        raise InputError(f"repetition_time is {seconds!r}. Give it in seconds, such as 2.0.")
    subjects = tuple(
        replace(subject, runs=tuple(replace(run, repetition_time=float(seconds)) for run in subject.runs))
        for subject in analysis.sample.subjects
    )
    return replace(analysis, sample=replace(analysis.sample, subjects=subjects))


class HCICA(BaseEstimator):
    """Hierarchical covariate ICA.

    Parameters
    ----------
    n_components : int or "auto"
        The number of networks.
    formula : str, optional
        Such as ``"group + age"`` or ``"group * session + (1|family_id)"``. By default, every column of the
        covariates but their ids.
    adjust_for : str, optional
        Terms that are fitted, but get no findings or warnings of their own.
    model : {"sparse", "published", "dual-regression"}
        Our sparse hc-ICA, the paper's, or the usual two stages.
    e_step : {"exact", "subspace"}
        The paper's two algorithms. The second lets a voxel be active in at most one network.
    n_states : {2, 3}
        Gaussians in the mixture of each population map.
    mask : path or image, optional
        For images it is found from the data by default. With a mask, arrays must have its voxels in the order
        of ``nilearn.masking.apply_mask``. The sparse model is better at wide, weak effects when it has one.
    surfaces : pair of paths, optional
        The left and the right mesh, for CIFTI and GIFTI runs. By default they are looked for on this machine.
    atlas : path, optional
        The labels that parcel series were made with, which give the parcels their places.
    fwhm : float
        Smoothing, in mm.
    dummy_scans : int or "auto"
        Volumes to drop from the start of each run. By default those that plainly precede the steady state.
    voxel_scaling : {"noise", "zscore", "none"}
        What each voxel is divided by.
    subject_weights : {"auto", "precision", "equal"}
        In the tests. "auto" weighs by precision in the sparse model only.
    n_starts : int
        Runs of the starting ICA.
    max_iterations : int
        The most iterations of the fit.
    tolerance : float
        The relative change in an iteration at which the fit stops.
    stability : bool
        Also refit from four other starts, for `stability_`.
    networks : path, optional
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
        Population maps at the sample's average covariates. Voxels are those of `mask_img_`, in nilearn's
        order. For arrays without a mask they are the input's columns, with 0 (and p = 1) in unusable ones.
    activation_ : (networks, voxels) array
        Probability of activation.
    effects_ : (design columns, networks, voxels) array
        The model's estimates; shrunk in the sparse model.
    time_courses_ : list of (volumes, networks) arrays
        One a subject, with its runs one after another.
    design_ : pandas.DataFrame
        The coded covariates, a row a subject; or a row a visit, indexed by subject and session.
    weights_ : (networks, subjects) array
        Each subject's weight in the tests.
    mask_img_ : image or None
        The voxels, vertices or parcels that were analysed, as `to_image` gives them.
    n_components_ : int
        The number of networks.
    n_iter_ : int
        Iterations of the fit.
    converged_ : bool
        Whether the stopping rule was met.
    log_likelihood_ : (n_iter_,) array
        At the start of each iteration.
    warnings_ : list of str
        What was done with the input, and conditions under which the tests may mislead: all that the command would
        print. `fit` also raises each as an `HCICAWarning`.
    stability_ : pandas.DataFrame or None
        With `stability`, each network's correlations with its refits.
    """

    def __init__(
        self,
        n_components: int | Literal["auto"] = Fitting.n_components,
        *,
        formula: str | None = None,
        adjust_for: str | None = None,
        model: str = Fitting.model,
        e_step: str = Fitting.e_step,
        n_states: int = Fitting.n_states,
        mask: Any = None,
        surfaces: Sequence[str | os.PathLike[str]] | None = None,
        atlas: str | os.PathLike[str] | None = None,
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
        self.model = model
        self.e_step = e_step
        self.n_states = n_states
        self.mask = mask
        self.surfaces = surfaces
        self.atlas = atlas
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
        """Fit the model.

        Parameters
        ----------
        subjects : list or dict
            For each subject a run, or a list of runs. A run is a path, a NIfTI or CIFTI image, a pair of
            GIFTI images, or an array (volumes, voxels).
            A list is taken in the order of the covariates' rows, and refused if its files' ``sub-``
            labels put it in another. A dict's keys are matched with the id column, such as ``participant_id`` or
            ``subject``, or else with the index.
            For visits, give a list with an entry for each row, or ``{subject: {session: runs}}``.
        covariates : pandas.DataFrame or dict of columns, optional
            A row a subject; or a row a visit, with ``participant_id`` and ``session``. If the formula names the
            session or a column that changes within a subject, each visit takes the place of a subject in the
            results. Otherwise a subject's visits are pooled. Cells are read as those of a file, so "n/a" is missing.
        confounds : list or dict, optional
            Arranged like `subjects`: for each run, an array (volumes, regressors) to regress out.

        Returns
        -------
        HCICA
            This estimator, fitted.
        """
        cleaning = settings_from(SimpleNamespace(**self.get_params(), denoise="none"), Cleaning)
        seed = _seed_from(self.random_state)
        fitting = settings_from(SimpleNamespace(**self.get_params(), random_seed=seed), Fitting)
        with_given_networks(fitting)  # a faulty file is refused before the runs are opened
        for name in ("formula", "adjust_for"):
            if getattr(self, name) is not None:
                _check_text(name, getattr(self, name), "group + age")
        dtype = _float_type(self.dtype)
        runs, design, table_notices = read_given(
            subjects, covariates, confounds, self.formula, self.adjust_for
        )
        check_model(fitting.model, design)
        cleaning = replace(cleaning, denoise=denoising_of(runs))
        surfaces = [self.surfaces] if isinstance(self.surfaces, str | os.PathLike) else self.surfaces or ()
        anatomy = Anatomy(tuple(map(str, surfaces)), None if self.atlas is None else os.fspath(self.atlas))
        space, readings, notices = space_of_runs(runs, self.mask, anatomy)
        if space and (doubt := smoothing_notice(space, self.fwhm)):
            notices.append(doubt)
        if space and fitting.networks:
            check_fits_space(fitting.networks, space)
        fitting = with_given_networks(fitting, space)
        notices += [
            *table_notices,
            *coverage_notices(fitting.networks, space),
            *names_notices(fitting.networks),
        ]

        order = fitting._order
        all_dimensions = fitting._all_dimensions
        is_given = bool(fitting.networks)
        progress = notebook.Progress(self.verbose)
        loaded = loaded_runs(runs, space, dtype)
        whitened = [
            steps.whiten(
                label,
                own,
                space,
                cleaning,
                order_to_whiten(order, is_given),
                all_dimensions=all_dimensions,
                trim=order is None,
            )
            for label, own in progress.counting("Cleaning and whitening", loaded, len(design.units))
        ]
        records = (record for one in whitened for record in one.record.runs)
        volumes = {run.bold: record.n_volumes for run, record in zip(runs_of(runs), records, strict=True)}
        notices += protocol_notices(runs, volumes, readings, design, design.covariates)
        progress.say("Joining the subjects")
        stacker, sample = steps.join(
            whitened.__getitem__,
            len(whitened),
            space,
            order,
            all_dimensions=all_dimensions,
            given_networks=is_given,
            notices=notices,
        )
        stack = stacker.in_memory()
        whitened.clear()
        fit_settings = settings_from(fitting, FitSettings)
        progress.say("Fitting the model")
        if fitting.networks:
            start, names = read_networks(fitting.networks, sample, order)
            start = start.astype(dtype)
            analysis = steps.fit(stack, sample, design, start, fit_settings, {}, given_names=names)
        else:
            start_settings = settings_from(fitting, StartSettings)
            start = steps.start(stack, start_settings)
            analysis = steps.fit(stack, sample, design, start, fit_settings, asdict(start_settings))
        if fitting.stability:
            progress.say("Scoring the networks' stability")
            analysis = replace(analysis, stability=steps.score_stability(stack, analysis, start))
        messages = _messages(analysis)
        self._adopt(analysis, messages)
        progress.say("Done")
        raise_warnings(messages, _CALLER)
        return self

    def _adopt(self, analysis: Analysis, messages: Sequence[Message] | None = None) -> HCICA:
        self._analysis = analysis
        fit = analysis.fit
        sample = analysis.sample
        design = analysis.design
        self.components_ = self._public(fit.population)
        self.activation_ = self._public(fit.activation)
        self.effects_ = self._public(fit.effects)
        self.time_courses_ = [
            np.concatenate([courses for _, courses in subject.by_run(own)])
            for subject, own in zip(sample.subjects, fit.time_courses, strict=True)
        ]
        self.design_ = pd.DataFrame(design.matrix, index=_index(design), columns=list(design.columns))
        self.weights_ = fit.weights
        self.mask_img_ = sample.space and sample.space.mask_image()
        self.n_components_ = len(fit.population)
        self.n_iter_ = len(fit.change)
        self.converged_ = fit.converged
        self.log_likelihood_ = fit.log_likelihood
        messages = _messages(analysis) if messages is None else messages
        self.warnings_ = [in_python(message.text, estimator=True) for message in messages]
        self.stability_ = analysis.stability and pd.DataFrame(analysis.stability)
        return self

    @property
    def _fitted(self) -> Analysis:
        if not hasattr(self, "_analysis"):
            raise NotFittedError("This HCICA has not been fitted. Call fit, or HCICA.load, first.")
        return self._analysis

    def _public(self, maps: NDArray, fill: float = 0.0) -> NDArray:
        sample = self._fitted.sample
        if sample.space:
            return maps[..., sample.space.public_order]
        whole = np.full((*maps.shape[:-1], len(sample.kept_columns)), fill, maps.dtype)
        whole[..., sample.kept_columns] = maps
        return whole

    def subject_maps(self, subject: int) -> NDArray:
        """One subject's maps.

        Parameters
        ----------
        subject : int
            The subject's row in `design_`, from 0.

        Returns
        -------
        (networks, voxels) array
            On the scale of `components_`.
        """
        analysis = self._fitted
        count = len(analysis.design.units)
        if isinstance(subject, bool) or not isinstance(subject, Integral) or not -count <= subject < count:
            raise SubjectIndexError(
                f"subject is {subject!r}. Give the position of its row in design_, from 0 to {count - 1}."
            )
        return self._public(analysis.fit.subject_maps(subject, analysis.design.centred[subject]))

    @python_wording(estimator=True)
    def transform(
        self,
        subjects: Sequence[Any] | Mapping[str, Any],
        *,
        confounds: Sequence[Any] | Mapping[str, Any] | None = None,
    ) -> Bunch:
        """Unmix new subjects against the fit's networks, each by itself. The fit does not change.

        Subjects are cleaned, scaled and unmixed as the fit's model did with its own, but without their covariates.
        To test covariates in a new sample, fit it with this fit as its `networks`. For a table of features, as a
        scikit-learn pipeline needs, use `NetworkFeatures`.

        Parameters
        ----------
        subjects : list or dict
            As in `fit`; each visit of ``{subject: {session: runs}}`` is unmixed by itself, in the dict's order.
            Arrays have the voxels of `components_`.
        confounds : list or dict, optional
            As in `fit`.

        Returns
        -------
        sklearn.utils.Bunch
            ``maps`` (subjects, networks, voxels), on the scale of `components_`; ``time_courses``, a list of
            (volumes, networks) arrays; and ``strength`` (subjects, networks), defined as in `findings`. To
            compare with the fit's own subjects, transform those too.
        """
        return self._unmix(subjects, confounds)

    def _unmix(self, subjects: Any, confounds: Any, tolerated_loss: float = 0.0) -> Bunch:
        """Do the work of `transform`. A subject may lack signal in the share `tolerated_loss` of the fit's voxels."""
        analysis = self._fitted
        space = analysis.sample.space
        kept = analysis.sample.kept_columns
        runs = units_to_transform(subjects, confounds)
        maps = np.empty((len(runs), *analysis.fit.population.shape), analysis.fit.population.dtype)
        time_courses = []
        for index, (label, own) in enumerate(loaded_runs(runs, space, maps.dtype)):
            if space is None:
                if own[0].series.shape[1] != len(kept):
                    raise InputError(
                        f"sub-{label} has {own[0].series.shape[1]} voxels. Give the fit's {len(kept)}."
                    )
                own = [_in_columns(run, kept) for run in own]
            maps[index], courses, loss = steps.transform(analysis, label, own, tolerated_loss)
            time_courses.append(courses)
            if loss > MODEST_LOSS:
                text = (
                    f"sub-{label} has no signal in {loss:.0%} of the fit's {plural(analysis.sample.noun)}, and was "
                    "unmixed from the others. Check its registration and field of view."
                )
                raise_warnings([Message("data", "notice", text)], _CALLER)
        return UnmixedSubjects(
            maps=self._public(maps),
            time_courses=time_courses,
            strength=steps.new_strengths(analysis, maps, time_courses),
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
        """Test an effect in every voxel of every network.

        Parameters
        ----------
        contrast : str
            A design column, an expression such as ``"patient - control"`` or ``"age | group=patient"``, or a
            term. A term with several columns gets an F test.
        fdr : {"bh", "by"}
            Benjamini-Hochberg or Benjamini-Yekutieli.
        within_active : float or bool, optional
            Control the FDR only among voxels whose probability of activation is above this; True is 0.95.
        statistic : {"t", "z"}
            "z" is the paper's test, for the published model.
        permutations : int
            For family-wise p-values: ``pmax`` and, if the fit has a mask or meshes, ``ptfce``.
        across_networks : bool
            Correct those over all networks at once.
        fit_tail : bool
            Take those below 0.1 from a fit to the null distribution, which needs fewer permutations.

        Returns
        -------
        dict of (networks, voxels) arrays
            ``effect``, ``variance``, ``t``, ``z``, ``p``, ``q`` and, for the sparse model, ``shrunk``; or ``F``,
            ``z``, ``p`` and ``q``. With visits or families, ``dof`` (networks,) has the degrees of freedom.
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
        question = find_question(analysis.design, contrast)
        maps = steps.test(analysis, question, statistic)
        if statistic == "z":
            raise_warnings([PAPERS_Z], _CALLER)
        if permutations:
            maps |= steps.family_wise_p(
                analysis, question, permutations, self._permutation_seed(), across_networks, fit_tail
            )
        tested = None if within_active is None else analysis.fit.activation > within_active
        maps["q"] = q_values(maps["p"], fdr, tested)
        results = {name: self._public(values, fill=name[0] in "pq") for name, values in maps.items()}
        if analysis.design.groupings:
            results["dof"] = degrees_of_freedom(analysis.fit, analysis.design, question)
        return results

    def _permutation_seed(self) -> int:
        """Return a seed that is the same at every call, so that one fit gives one set of p-values."""
        if self.random_state is None or isinstance(self.random_state, np.random.RandomState):
            return self._fitted.start_settings.get("random_seed", Fitting.random_seed)
        return _seed_from(self.random_state)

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

        All tests together have one error rate.

        Parameters
        ----------
        contrasts : dict of str, optional
            Further contrasts by name, beside each column and term of the formula.
        test_networks : sequence of int or str
            By number, from 1, or by name; or ``["all"]``. By default those that do not look like artefacts.
        connectivity : {"full", "partial", "tangent"}
            The correlation of the time courses, or its projection on the tangent space.
        alpha : float
            The family-wise error.
        template : path, optional
            Maps or an atlas, with a table of their names beside it.
        findings_test : {"combined", "peak"}
            "combined" tests each measure as a whole and then its networks or pairs, by sums and by peaks. "peak"
            only asks whether one voxel, network or pair stands out.
        measures : sequence of str
            Any of "shape", "strength", "connectivity" and "spectrum".
        repetition_time : float, optional
            In seconds, for the spectrum. It is taken for every run, in place of what the runs' files gave.
        regions : path, optional
            An anatomical atlas of labels, with a table of their names beside it, to say where the findings lie.

        Returns
        -------
        sklearn.utils.Bunch
            ``summary``, a list of sentences; the DataFrames ``overview``, ``table``, ``networks``, ``predictions``,
            ``strength``, ``connectivity`` and ``spectrum``, which are the command's tables; and ``qstudy`` and
            ``finding``, dicts of (networks, voxels) arrays by contrast. With visits, ``reliability`` is a further
            table. A table that was not made is None.
        """
        analysis = self._fitted
        if repetition_time is not None:
            analysis = _with_repetition_time(analysis, repetition_time)
        asked = Questions(
            contrasts=contrasts or {},
            test_networks=test_networks,  # type: ignore[arg-type]  # the settings make a tuple of one or of many
            connectivity=connectivity,
            alpha=alpha,
            template=Path(template) if isinstance(template, str | os.PathLike) else template,
            regions=Path(regions) if isinstance(regions, str | os.PathLike) else regions,
            findings_test=findings_test,
            measures=measures,  # type: ignore[arg-type]
        )
        scores = analysis.stability["score"].tolist() if analysis.stability else None
        found = steps.findings(analysis, asked, stability=scores)
        raise_warnings([Message("data", "notice", text) for text in names_notices(asked.template)], _CALLER)
        results = found.tables
        by_unit = dict.fromkeys(MEASURES[1:]) | results.values | {"predictions": results.predictions}
        index = _index(analysis.design)
        return notebook.FindingsBunch(
            summary=[in_python(sentence, estimator=True) for sentence in results.summary],
            overview=tables.to_frame(tables.OverviewRow, results.overview),
            table=tables.to_frame(tables.FindingRow, results.tests),
            networks=tables.to_frame(tables.NetworkRow, results.networks),
            reliability=tables.to_frame(tables.ReliabilityRow, results.reliability)
            if results.reliability
            else None,
            **{name: own and pd.DataFrame(own.values, index, own.columns) for name, own in by_unit.items()},
            qstudy={name: self._public(maps, fill=1) for name, maps in found.q.items()},
            finding={name: self._public(maps) for name, maps in found.z.items()},
        ).remembering(analysis, asked, found)

    @python_wording(estimator=True)
    def report(self, path: str | os.PathLike[str], *, findings: Bunch | None = None) -> Path:
        """Write the command's report, as far as the fit knows its parts.

        Parameters
        ----------
        path : path
            The HTML file to write. It holds its figures, and works offline.
        findings : sklearn.utils.Bunch, optional
            From `findings`, for other contrasts, measures or regions than its defaults.

        Returns
        -------
        pathlib.Path
            The file that was written.
        """
        return notebook.write_report(path, self._fitted, self.findings() if findings is None else findings)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        """In a notebook, show a summary of the fit in place of scikit-learn's list of parameters."""
        if not hasattr(self, "_analysis"):
            return super()._repr_mimebundle_(**options)
        return {"text/plain": repr(self), "text/html": notebook.fit_summary(self._fitted, self.warnings_)}

    @python_wording(estimator=True)
    def subgroup(self, spec: str) -> tuple[NDArray, NDArray]:
        """The model's maps for a subgroup.

        Parameters
        ----------
        spec : str
            Such as ``"group=patient, age=60"``. Covariates that it does not name are at the sample's average.

        Returns
        -------
        maps : (networks, voxels) array
            On the scale of `components_`.
        activation : (networks, voxels) array
            Their probability of activation.
        """
        _check_text("spec", spec, "group=patient")
        maps, activation = subgroup_maps(self._fitted.fit, self._fitted.design, spec)
        return self._public(maps), self._public(activation)

    def to_image(self, maps: NDArray, fill: float = 0.0) -> Any:
        """Make an image of maps.

        Parameters
        ----------
        maps : (voxels,) or (n, voxels) array
            Such as `components_`, or a result of `test`.
        fill : float
            The value outside the mask. Use 1 for p-values.

        Returns
        -------
        image
            In the runs' format: a 3D or 4D NIfTI image on the grid of `mask_img_`, a CIFTI image of scalars, a left
            and a right GIFTI image, or a DataFrame with a row for each parcel.
        """
        return self._fitted.sample.known_space.to_image(np.asarray(maps), fill)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the fit as an .npz file, with a format version and no pickles.

        Parameters
        ----------
        path : path
            The file to write.
        """
        save_analysis(Path(path), self._fitted)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> HCICA:
        """Open a stored fit.

        Parameters
        ----------
        path : path
            From `save`, or the ``group/fit.npz`` that the command writes.

        Returns
        -------
        HCICA
            Fitted, with the settings that it was fitted with. If its networks were given, `networks` is `path`.
        """
        analysis = load_analysis(Path(path), mapped=False)
        sample = analysis.sample
        start = asdict(StartSettings(**analysis.start_settings))
        start["random_state"] = start.pop("random_seed")
        loaded = cls(
            "auto" if sample.automatic_order else len(analysis.fit.population),
            formula=analysis.design.formula,
            adjust_for=analysis.design.adjust_for,
            fwhm=sample.cleaning["fwhm"],
            voxel_scaling=sample.cleaning["voxel_scaling"],
            dummy_scans=sample.cleaning.get("dummy_scans", 0),
            stability=analysis.stability is not None,
            networks=None if analysis.given_names is None else path,
            dtype=analysis.fit.population.dtype.name,
            **start,
            **asdict(analysis.fit.settings),
        )._adopt(analysis)
        loaded.mask = loaded.mask_img_
        return loaded
