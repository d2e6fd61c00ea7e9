"""hc-ICA without a workflow, for notebooks and scripts."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import nibabel as nib
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.inference.design import Design, build_design
from hcica_nipype.inference.fdr import q_values
from hcica_nipype.io.analysis import Analysis, load_analysis, save_analysis
from hcica_nipype.io.in_memory import by_subject, find_mask, loaded_runs, public_order
from hcica_nipype.io.preparation import gather, whiten_subject
from hcica_nipype.model.family_wise import family_wise_p
from hcica_nipype.model.fitting import fit_model
from hcica_nipype.model.questions import Question, Test, answer, list_questions, subgroup_maps
from hcica_nipype.model.result import Fit, FitSettings
from hcica_nipype.model.smoothing import neighbourhoods
from hcica_nipype.model.stability import other_starts, stability
from hcica_nipype.model.start import find_start, variance_explained
from hcica_nipype.model.whitening import dimensions_for
from hcica_nipype.settings import Cleaning, Fitting, Questions


class HCICA:
    """Hierarchical covariate ICA.

    Parameters
    ----------
    n_components : int or "auto"
        The number of networks.
    formula : str, optional
        Such as ``"group + age"``. By default, every column of the covariates but ``participant_id``.
    model : {"sparse", "published", "dual-regression"}
    e_step : {"exact", "subspace"}
    n_states : {2, 3}
        Gaussians in the mixture of each population map.
    mask : path or image, optional
        For images it is found from the data by default. With a mask, arrays must have its voxels in the order
        of ``nilearn.masking.apply_mask``. The sparse model is better at wide, weak effects when it has one.
    fwhm : float
        Smoothing, in mm.
    voxel_scaling : {"noise", "zscore", "none"}
    subject_weights : {"auto", "precision", "equal"}
        In the tests. "auto" weighs by precision in the sparse model only.
    n_starts : int
        Seeds of the starting ICA.
    max_iterations, tolerance
        The fit stops when its relative change in an iteration is under the tolerance.
    stability : bool
        Also refit from four other starts, for `stability_`.
    dtype : {"float32", "float64"}
        Of the data. Sums are in float64 either way.
    random_state : int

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
    weights_ : (networks, subjects) array
    mask_img_ : image or None
    n_components_, n_iter_, converged_, log_likelihood_, warnings_
    stability_ : pandas.DataFrame or None
    """

    def __init__(
        self,
        n_components: int | Literal["auto"] = "auto",
        *,
        formula: str | None = None,
        model: str = "sparse",
        e_step: str = "exact",
        n_states: int = 2,
        mask: Any = None,
        fwhm: float = 0.0,
        voxel_scaling: str = "noise",
        subject_weights: str = "auto",
        n_starts: int = 6,
        max_iterations: int = 100,
        tolerance: float = 1e-3,
        stability: bool = False,
        dtype: str = "float32",
        random_state: int = 0,
    ) -> None:
        self.n_components, self.formula, self.model, self.e_step = n_components, formula, model, e_step
        self.n_states, self.mask, self.fwhm, self.voxel_scaling = n_states, mask, fwhm, voxel_scaling
        self.subject_weights, self.n_starts, self.max_iterations = subject_weights, n_starts, max_iterations
        self.tolerance, self.stability, self.dtype, self.random_state = (
            tolerance,
            stability,
            dtype,
            random_state,
        )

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
        subjects
            For each subject a run, or a list of runs. A run is a path, a 4D image or an array (volumes,
            voxels). A list is taken in the order of the covariates' rows. A dict's keys are matched with their
            ``participant_id`` column, or else with their index.
        covariates : pandas.DataFrame or dict of columns, optional
            A row a subject.
        confounds : optional
            Arranged like `subjects`: for each run, an array (volumes, regressors) to regress out.
        """
        cleaning = Cleaning(denoise="none", fwhm=self.fwhm, voxel_scaling=self.voxel_scaling)
        shared = (
            "n_components",
            "model",
            "e_step",
            "n_states",
            "subject_weights",
            "n_starts",
            "max_iterations",
        )
        fitting = Fitting(
            **{name: getattr(self, name) for name in shared},
            tolerance=self.tolerance,
            random_seed=self.random_state,
        )
        if self.dtype not in ("float32", "float64"):
            raise InputError(f"dtype is {self.dtype!r}. Use 'float32' or 'float64'.")
        runs, table = by_subject(subjects, covariates, confounds)
        formula = self.formula or " + ".join(f"`{name}`" for name in table if name != "participant_id") or "1"
        design = build_design(table, formula, list(runs))
        mask, notices = find_mask(runs, self.mask)
        dimensions = None if fitting._all_dimensions else dimensions_for(fitting._order)
        whitened = [
            whiten_subject(label, own, mask, asdict(cleaning), dimensions)
            for label, own in loaded_runs(runs, mask, np.dtype(self.dtype))
        ]
        stacker, sample = gather(
            whitened.__getitem__,
            len(whitened),
            mask,
            fitting._order,
            all_dimensions=fitting._all_dimensions,
            notices=notices,
        )
        stack = stacker.in_memory()
        whitened.clear()
        smoothers = neighbourhoods(sample.mask.coordinates) if sample.mask else []

        def refit(maps: NDArray) -> Fit:
            return fit_model(stack, design, maps, FitSettings.of(fitting), smoothers=smoothers)

        start = find_start(stack, n_starts=self.n_starts, seed=self.random_state)
        fit, scores = refit(start), None
        start_settings = {"n_starts": int(self.n_starts), "random_seed": int(self.random_state)}
        if self.stability:
            scores = stability(fit, design.centred, other_starts(stack, start, **start_settings), refit)
        return self._adopt(
            Analysis(fit, design, sample, variance_explained(stack, start), start_settings, scores)
        )

    def _adopt(self, analysis: Analysis) -> HCICA:
        self._analysis, fit, sample, design = analysis, analysis.fit, analysis.sample, analysis.design
        self.components_ = self._public(fit.population)
        self.activation_ = self._public(fit.activation)
        self.effects_ = self._public(fit.effects)
        self.time_courses_ = [
            np.concatenate([courses for _, courses in subject.by_run(own)])
            for subject, own in zip(sample.subjects, fit.time_courses, strict=True)
        ]
        self.design_ = pd.DataFrame(design.matrix, index=list(design.subjects), columns=list(design.columns))
        self.weights_ = fit.weights
        self.mask_img_ = sample.mask and nib.Nifti1Image(
            sample.mask.voxels.astype(np.uint8), sample.mask.affine
        )
        self.n_components_, self.n_iter_, self.converged_ = (
            len(fit.population),
            len(fit.change),
            fit.converged,
        )
        self.log_likelihood_ = fit.log_likelihood
        self.warnings_ = [*design.notices, *sample.notices, *fit.warnings]
        self.stability_ = analysis.stability and pd.DataFrame(analysis.stability)
        return self

    @property
    def _fitted(self) -> Analysis:
        if not hasattr(self, "_analysis"):
            raise InputError("This HCICA has not been fitted. Call fit, or HCICA.load, first.")
        return self._analysis

    def _public(self, maps: NDArray, fill: float = 0.0) -> NDArray:
        sample = self._fitted.sample
        if sample.mask:
            return maps[..., public_order(sample.mask)]
        whole = np.full((*maps.shape[:-1], len(sample.kept_columns)), fill, maps.dtype)
        whole[..., sample.kept_columns] = maps
        return whole

    def subject_maps(self, subject: int) -> NDArray:
        """The maps (networks, voxels) of the subject in this row of `design_`."""
        return self._public(self._fitted.fit.subject_maps(subject, self._fitted.design.centred[subject]))

    def test(
        self,
        contrast: str,
        *,
        fdr: str = "bh",
        within_active: float | None = None,
        statistic: Test = "t",
        permutations: int = 0,
        across_networks: bool = False,
    ) -> dict[str, NDArray]:
        """Test an effect in every voxel of every network.

        Parameters
        ----------
        contrast
            A design column, an expression such as ``"patient - control"``, or a term. A term with several
            columns gets an F test.
        fdr : {"bh", "by"}
        within_active
            Control the FDR only among voxels whose probability of activation is above this; True is 0.95.
        statistic : {"t", "z"}
            "z" is the paper's test, for the published model.
        permutations
            For family-wise p-values: ``pmax`` and, if the fit has a mask, ``ptfce``.
        across_networks
            Correct those over all networks at once.

        Returns
        -------
        dict of (networks, voxels) arrays
            ``effect``, ``variance``, ``t``, ``z``, ``p``, ``q`` and, for the sparse model, ``shrunk``; or ``F``,
            ``z``, ``p`` and ``q``.
        """
        fit, design = self._fitted.fit, self._fitted.design
        if isinstance(within_active, bool):
            within_active = Questions.activation_threshold if within_active else None
        if within_active is not None and not 0 < within_active < 1:
            raise InputError(
                f"within_active is {within_active!r}. Give a probability between 0 and 1, or True."
            )
        question, mask = _question(design, contrast), self._fitted.sample.mask
        maps = answer(fit, design, question, statistic)
        if permutations:
            coordinates = mask.coordinates if mask else None
            maps |= family_wise_p(
                fit, design, question, coordinates, permutations, self.random_state, across_networks
            )
        maps["q"] = q_values(
            maps["p"], fdr, None if within_active is None else fit.activation > within_active
        )
        return {name: self._public(values, fill=name[0] in "pq") for name, values in maps.items()}

    def subgroup(self, spec: str) -> tuple[NDArray, NDArray]:
        """The model's maps for subjects such as ``"group=patient, age=60"``, and their probability of activation."""
        maps, activation = subgroup_maps(self._fitted.fit, self._fitted.design, spec)
        return self._public(maps), self._public(activation)

    def to_image(self, maps: NDArray, fill: float = 0.0) -> nib.Nifti1Image:
        """An image of (voxels,) or (n, voxels) `maps`, with `fill` outside the mask."""
        mask = self._fitted.sample.grid_mask
        mask.check_maps(np.asarray(maps))
        return mask.to_image(np.asarray(maps)[..., np.argsort(public_order(mask))], fill)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Store the fit as an .npz file, with a format version and no pickles."""
        save_analysis(Path(path), self._fitted)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> HCICA:
        """Open a fit from `save`, or the ``group/fit.npz`` that the command writes."""
        analysis = load_analysis(Path(path), mapped=False)
        sample = analysis.sample
        loaded = cls(
            "auto" if sample.automatic_order else len(analysis.fit.population),
            formula=analysis.design.formula,
            fwhm=sample.cleaning["fwhm"],
            voxel_scaling=sample.cleaning["voxel_scaling"],
            n_starts=analysis.start_settings.get("n_starts", 6),
            random_state=analysis.start_settings.get("random_seed", 0),
            stability=analysis.stability is not None,
            dtype=analysis.fit.population.dtype.name,
            **asdict(analysis.fit.settings),
        )._adopt(analysis)
        loaded.mask = loaded.mask_img_
        return loaded


def _question(design: Design, text: str) -> Question:
    """By a name of the output files, by a term's label, or as an expression."""
    questions = {question.name: question for question in list_questions(design, {})}
    columns = design.terms.get(text, ())
    name = design.term_names.get(text) or (design.names[columns[0]] if columns else text)
    return questions.get(name) or Question(text, text, design.contrast(text))
