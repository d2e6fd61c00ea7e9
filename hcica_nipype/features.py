"""The networks of hc-ICA as features, for prediction with scikit-learn."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike, NDArray
from sklearn.base import BaseEstimator, TransformerMixin

from hcica_nipype.errors import InputError
from hcica_nipype.estimator import HCICA, NotFittedError
from hcica_nipype.files import counted
from hcica_nipype.messages import python_wording
from hcica_nipype.results.measures.connectivity import ConnectivityScale
from hcica_nipype.results.naming import network_names, pair_names
from hcica_nipype.settings import Cleaning, Fitting, Questions
from hcica_nipype.spaces.kinds import is_image

_MEASURES = ("shape", "strength", "connectivity")
"""The measures that can be features, in the order of their columns."""
_FEWEST_SUBJECTS = 3


def _subject_list(subjects: Any, name: str) -> Any:
    """Return a list with an entry for each subject, from any container that scikit-learn can split into folds."""
    remedy = "Give a list with an entry for each subject, in the order of y."
    if isinstance(subjects, Mapping):
        raise InputError(f"{name} is a dict, which scikit-learn cannot split into folds. {remedy}")
    if isinstance(subjects, str | os.PathLike) or is_image(subjects) or not isinstance(subjects, Iterable):
        raise InputError(f"{name} is a single {type(subjects).__name__}. {remedy}")
    if isinstance(subjects, pd.Series):  # its index is compared with that of the confounds
        return subjects
    if not isinstance(subjects, pd.DataFrame | np.ndarray) or subjects.ndim != 2:
        return list(subjects)
    # A table has a row for each subject and a column for each run. A subject with fewer runs has empty cells.
    rows = [[cell for cell in row if pd.isna(cell) is not True] for row in np.asarray(subjects)]
    if any(isinstance(cell, np.number | int | float) for row in rows for cell in row):
        raise InputError(f"{name} is a table with numbers in it, and not a run for each subject. {remedy}")
    return rows


def _confound_list(confounds: Any) -> Any:
    return None if confounds is None else _subject_list(confounds, "confounds")


def _chosen_measures(measures: Any) -> list[str]:
    """Check the parameter `measures`, and return its measures in the order of their columns."""
    asked = list(measures) if isinstance(measures, Iterable) and not isinstance(measures, str) else [measures]
    if not asked or not all(isinstance(name, str) and name in _MEASURES for name in asked):
        raise InputError(f"measures is {measures!r}. Choose one or more of {', '.join(_MEASURES)}.")
    return [name for name in _MEASURES if name in asked]


class NetworkFeatures(TransformerMixin, BaseEstimator):
    """Turn each subject's runs into a row of features, for a scikit-learn pipeline.

    `fit` learns the networks, the scale of the data and the tangent space from the training subjects. It uses
    neither ``y`` nor any covariates. `transform` unmixes each subject by itself, so training and test subjects are
    treated in the same way, and a subject's features do not depend on who else is transformed.

    Parameters
    ----------
    n_components : int or "auto"
        The number of networks. With "auto", it can differ from fold to fold.
    measures : str or sequence of str
        What the features are. "connectivity" has one for each pair of networks, "strength" one for each network,
        and "shape" one for each voxel of each network's map. They are defined as in `HCICA.findings`.
    connectivity : {"tangent", "full", "partial"}
        The correlations of the time courses, in the tangent space or as Fisher's z.
    networks : path, optional
        Networks to use in place of those of a group ICA: 4D maps, an atlas of labels, or a stored fit. They should
        come from other people than those you will test on.
    model : {"sparse", "published", "dual-regression"}
        How subjects are unmixed, as in `HCICA`.
    mask : path or image, optional
        The voxels to analyse. For images, it is found from the training subjects by default.
    surfaces : pair of paths, optional
        The left and the right mesh, which smoothing needs for CIFTI and GIFTI runs.
    atlas : path, optional
        The image of labels that parcel series were made with.
    fwhm : float
        The width of the smoothing kernel, in mm.
    dummy_scans : int or "auto"
        The number of volumes to drop from the start of each run. "auto" drops those before the steady state.
    voxel_scaling : {"noise", "zscore", "none"}
        What each voxel's time series is divided by.
    dtype : {"float32", "float64"} or NumPy type
        The precision in which the data are held.
    random_state : int, numpy.random.RandomState or None
        Seeds the initial ICA.

    Attributes
    ----------
    hcica_ : HCICA
        The fit to the training subjects. Its ``components_`` are the networks' maps.
    """

    def __init__(
        self,
        n_components: int | Literal["auto"] = Fitting.n_components,
        *,
        measures: str | Sequence[str] = ("connectivity",),
        connectivity: str = "tangent",
        networks: str | os.PathLike[str] | None = None,
        model: str = Fitting.model,
        mask: Any = None,
        surfaces: Sequence[str | os.PathLike[str]] | None = None,
        atlas: str | os.PathLike[str] | None = None,
        fwhm: float = 0.0,
        dummy_scans: int | Literal["auto"] = Cleaning.dummy_scans,
        voxel_scaling: str = Cleaning.voxel_scaling,
        dtype: DTypeLike = "float32",
        random_state: int | np.random.RandomState | None = Fitting.random_seed,
    ) -> None:
        self.n_components = n_components
        self.measures = measures
        self.connectivity = connectivity
        self.networks = networks
        self.model = model
        self.mask = mask
        self.surfaces = surfaces
        self.atlas = atlas
        self.fwhm = fwhm
        self.dummy_scans = dummy_scans
        self.voxel_scaling = voxel_scaling
        self.dtype = dtype
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        """Tell scikit-learn that the input is a list of runs, and not a table of numbers."""
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        tags.input_tags.string = True
        return tags

    def fit(self, X: Any, y: Any = None, *, confounds: Any = None) -> NetworkFeatures:
        """Learn the networks from the training subjects.

        Parameters
        ----------
        X : list, array, pandas.Series or pandas.DataFrame
            For each subject, a run or a list of runs. A run is a path, an image or an array (volumes, voxels), as
            in `HCICA.fit`. A DataFrame has a row for each subject and a column for each run.
        y : any
            Ignored.
        confounds : list, optional
            For each run, an array (volumes, regressors) to regress out. They are arranged like `X`. If they are
            given here, `transform` needs them too.

        Returns
        -------
        NetworkFeatures
            This transformer, fitted.
        """
        parameters = self.get_params(deep=False)
        measures = _chosen_measures(parameters.pop("measures"))
        connectivity = Questions(connectivity=parameters.pop("connectivity")).connectivity
        subjects = _subject_list(X, "X")
        if len(subjects) < _FEWEST_SUBJECTS:
            raise InputError(
                f"Networks cannot be learnt from {counted(len(subjects), 'subject')}. Give at least {_FEWEST_SUBJECTS}."
            )
        hcica = HCICA(**parameters).fit(subjects, confounds=_confound_list(confounds))
        if hcica.n_components_ < 2 and measures != ["shape"]:
            raise InputError(
                "The fit has one network, but connectivity and strength compare networks with each other. Ask for "
                'two or more, or set measures="shape".'
            )
        self._measures = measures
        self._has_confounds = confounds is not None
        self._connectivity_scale = ConnectivityScale(connectivity, hcica._fitted.fit.time_courses)
        self.hcica_ = hcica
        return self

    @property
    def _fitted(self) -> HCICA:
        """The fit to the training subjects. Without one, this raises `NotFittedError`."""
        if not hasattr(self, "hcica_"):
            raise NotFittedError("This NetworkFeatures has not been fitted. Call fit first.")
        return self.hcica_

    @python_wording(estimator=True)
    def transform(self, X: Any, *, confounds: Any = None) -> NDArray:
        """Compute the features of each subject.

        A subject may lack signal in some of the fit's voxels, up to the share that `fit` would accept. It is then
        unmixed from the other voxels, and its maps have the population's values in those that it lacks.

        Parameters
        ----------
        X : list, array, pandas.Series or pandas.DataFrame
            The subjects' runs, as in `fit`.
        confounds : list, optional
            The runs' confounds, as in `fit`.

        Returns
        -------
        (subjects, features) array
            The columns are those of `get_feature_names_out`.
        """
        hcica = self._fitted
        # A pipeline passes confounds to fit more readily than to transform, which would clean the folds differently.
        if self._has_confounds != (confounds is not None):
            raise InputError(
                "confounds were given to only one of fit and transform, so these subjects would be cleaned "
                "differently from the training subjects. Give confounds to both, or denoise all runs beforehand."
            )
        unmixed = hcica.transform(_subject_list(X, "X"), confounds=_confound_list(confounds))
        columns = []
        if "shape" in self._measures:
            columns.append(unmixed.maps.reshape(len(unmixed.maps), -1))
        if "strength" in self._measures:
            columns.append(unmixed.strength)
        if "connectivity" in self._measures:
            columns.append(self._connectivity_scale.values(unmixed.time_courses))
        return np.hstack(columns)

    def fit_transform(self, X: Any, y: Any = None, *, confounds: Any = None) -> NDArray:
        """Learn the networks, and compute the training subjects' features exactly as `transform` does.

        Parameters
        ----------
        X : list, array, pandas.Series or pandas.DataFrame
            The subjects' runs, as in `fit`.
        y : any
            Ignored.
        confounds : list, optional
            The runs' confounds, as in `fit`.

        Returns
        -------
        (subjects, features) array
            The columns are those of `get_feature_names_out`.
        """
        # Both are read twice, which a generator would not allow. A pandas object stays, as it lends its index.
        subjects = list(X) if isinstance(X, Iterator) else X
        confounds = _confound_list(confounds)
        return self.fit(subjects, confounds=confounds).transform(subjects, confounds=confounds)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray:
        """Name the columns that `transform` gives.

        Parameters
        ----------
        input_features : any
            Ignored. A pipeline passes the names of the step before.

        Returns
        -------
        (features,) array of str
            Names such as ``shape_network_01_0``, ``strength_network_01`` and ``connectivity_network_01_02``, in this
            order. Networks count from 1. A name of shape ends with its column in ``hcica_.components_``, from 0.
        """
        n_networks, n_voxels = self._fitted.components_.shape
        networks = network_names(n_networks)
        names = []
        if "shape" in self._measures:
            names += [f"shape_{network}_{voxel}" for network in networks for voxel in range(n_voxels)]
        if "strength" in self._measures:
            names += [f"strength_{network}" for network in networks]
        if "connectivity" in self._measures:
            names += [f"connectivity_{pair}" for pair in pair_names(n_networks)]
        return np.array(names, dtype=object)
