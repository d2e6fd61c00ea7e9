"""Define the connectivity measure, which tests whether a covariate changes the correlation of two networks."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.results.measures.base import Column, Estimate, Part, TabulatedMeasure, Values, Wording
from hcica_nipype.results.naming import pair_names
from hcica_nipype.results.words import difference_in_words

_RIDGE = 0.1  # added to the diagonal before the inversion for partial correlations
# Ledoit and Wolf's estimate would shrink a short scan more than a long one, which would look like an effect.
_TANGENT_SHRINKAGE = 0.1
_LARGEST_R = 1 - 1e-7


def _fisher_z(courses: Sequence[NDArray], kind: str) -> NDArray:
    """Return the "full" or "partial" correlations (subjects, q, q) of the time courses as Fisher's z, arctanh(r).

    The partial correlation of networks i and j is -P_ij / √(P_ii P_jj), where P is the inverse of the correlation
    matrix after a ridge is added to its diagonal.
    """
    q = courses[0].shape[1]
    r = np.array([np.corrcoef(course.T).reshape(q, q) for course in courses])
    if kind == "partial":
        precision = np.linalg.inv(r + _RIDGE * np.eye(q))
        scales = np.sqrt(np.diagonal(precision, axis1=1, axis2=2))
        r = -precision / (scales[:, :, None] * scales[:, None])
    # Clipping keeps z finite where r is 1 or -1, as on the diagonal.
    return np.arctanh(np.clip(r, -_LARGEST_R, _LARGEST_R))


class ConnectivityScale:
    """This class turns time courses into a "full", "partial" or "tangent" correlation for each pair of networks.

    The tangent space lies at the geometric mean of the correlations of the subjects whose `courses` are given here.
    """

    def __init__(self, kind: str, courses: Sequence[NDArray]) -> None:
        self._kind = kind
        self._tangent_space = None
        if kind == "tangent" and courses[0].shape[1] > 1:
            from nilearn.connectome import ConnectivityMeasure  # slow to import
            from sklearn.covariance import ShrunkCovariance

            estimator = ShrunkCovariance(shrinkage=_TANGENT_SHRINKAGE, store_precision=False)
            self._tangent_space = ConnectivityMeasure(estimator, kind="tangent").fit(_standardised(courses))

    def values(self, courses: Sequence[NDArray]) -> NDArray:
        """Return the values (subjects, pairs) of any subjects, in the order of `pair_names`."""
        if self._tangent_space is None:
            matrices = _fisher_z(courses, self._kind)
        else:
            # nilearn refuses to transform a single subject, so the first is given twice.
            matrices = self._tangent_space.transform(_standardised([courses[0], *courses]))[1:]
        rows, columns = np.triu_indices(matrices.shape[1], 1)
        return matrices[:, rows, columns]


def _standardised(courses: Sequence[NDArray]) -> list[NDArray]:
    """Scale each subject's time courses to a standard deviation of 1."""
    return [course / course.std(axis=0, dtype=np.float64) for course in courses]


class Connectivity(TabulatedMeasure):
    """Connectivity is the correlation of two networks' time courses. It is tested for each pair of networks."""

    name = "connectivity"
    chart = "matrix"
    effect_label = "change in connectivity"
    value_label = "connectivity"
    follows_sign = True

    def compute(self) -> Values:
        """Return each subject's or visit's connectivity for every pair of networks, of the kind that was asked for."""
        courses = self.analysis.fit.time_courses
        count = courses[0].shape[1]
        kind = self.asked.connectivity
        if kind == "tangent" and count > 1:
            description = (
                "The correlation of two time courses, in the tangent space at the subjects' geometric mean."
            )
        else:
            description = f"Fisher's z of the {kind} correlation of two time courses."
        parts = [Part(*pair) for pair in combinations(range(count), 2)]
        values = ConnectivityScale(kind, courses).values(courses)
        about = {"Description": description, "Correlation": kind}
        return Values(list(map(Column, pair_names(count), parts)), values, about)

    @property
    def _unit(self) -> str:
        return "the tangent space" if self.asked.connectivity == "tangent" else "Fisher's z"

    def subject(self, words: Wording) -> str:
        return f"The connectivity of {words.network} with {words.other_network}"

    def sentence(self, estimate: Estimate, words: Wording) -> str:
        """Return the sentence that says by how much a pair's connectivity is higher or lower."""
        size, interval = difference_in_words(estimate.effect, estimate.margin)
        way = "higher" if estimate.effect > 0 else "lower"
        change = f"{way} by {size} in {self._unit}"
        return f"{self.subject(words)} is {change} {words.comparison} ({interval}; {words.p})."

    def detectable(self, size: float, noun: str) -> str:
        return f"{size:.2g} in {self._unit} of a connection"

    @classmethod
    def methods(cls, settings: Mapping[str, Any], noun: str) -> str:
        """Describe the kind of connectivity that was used, for the methods section."""
        if settings["connectivity"] == "tangent":
            return (
                f"Connectivity was the correlation matrix of the time courses, shrunk by {_TANGENT_SHRINKAGE:g} "
                "towards the identity and projected on the tangent space at the subjects' geometric mean "
                "(@varoquaux2010)."
            )
        if settings["connectivity"] == "partial":
            return f"Connectivity was Fisher's z of the partial correlation of two time courses (ridge {_RIDGE:g})."
        return "Connectivity was Fisher's z of the full correlation of two time courses."


MEASURE = Connectivity
