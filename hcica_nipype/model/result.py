"""What a fit gives back."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.mixture import Mixture
from hcica_nipype.settings import FitSettings
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.sandwich import Covariance
from hcica_nipype.stats.working import regression_on


class Checkpoint(Protocol):
    """Keeps the whole state of an iteration, so that a killed fit goes on to the same answer."""

    def load(self) -> dict[str, NDArray] | None: ...

    def save(self, state: dict[str, NDArray]) -> None: ...


@dataclass(frozen=True)
class FirstStage:
    """What the sparse model's first stage, which never sees the design, found in the networks that it refitted."""

    networks: NDArray = field(default_factory=lambda: np.empty(0, int))
    effects: NDArray = field(default_factory=lambda: np.empty(0))
    """(networks, p, V) least-squares effects over the residual deviation."""
    weights: NDArray = field(default_factory=lambda: np.empty(0))
    """(networks, N)"""
    doubtful: NDArray = field(default_factory=lambda: np.empty(0, bool))
    """(networks, p) the columns of terms that took part in the refit on evidence that chance could have given."""
    certain: NDArray = field(default_factory=lambda: np.empty(0, int))
    """The indices of the columns of terms whose effect on some network's shape is beyond doubt."""
    maps: NDArray = field(default_factory=lambda: np.empty(0))
    """(networks, N, n) the subjects' maps in a sample of the voxels. Stored fits before format 4 have none."""
    voxels: NDArray = field(default_factory=lambda: np.empty(0, int))
    """(networks, n) that sample; see `population.weighted_voxels`."""
    voxel_weights: NDArray = field(default_factory=lambda: np.empty(0))
    """(networks, n)"""

    def doubted(self, network: int, columns: NDArray) -> int | None:
        """The network's index here, if chance in one of the design's `columns` may have caused its refit."""
        for index in np.flatnonzero(self.networks == network).tolist():
            if self.doubtful[index, columns].any():
                return index
        return None


@dataclass(frozen=True)
class Fit:
    """N units (subjects, or their visits), q networks, V voxels, p design columns."""

    settings: FitSettings
    population: NDArray
    """(q, V) at the sample's average covariates."""
    activation: NDArray
    """(q, V) probability of a state other than the background."""
    effects: NDArray
    """(p, q, V) the model's own estimate of beta: shrunk in the sparse model."""
    unmixed: NDArray
    """(q, N, V) the subjects' unmixed data r_i, which the tests regress on the design."""
    weights: NDArray
    """(q, N) each subject's weight in that regression, with mean 1."""
    own_share: NDArray
    """(q,) how much of a subject's map is its r_i; the rest is the model's prediction."""
    subject_variance: NDArray
    """(q,) variance of r_i about the model's prediction."""
    mixture: Mixture
    time_courses: list[NDArray]
    """For each subject, (kept volumes, q), in the units of the cleaned data."""
    log_likelihood: NDArray = field(default_factory=lambda: np.empty(0))
    """At the start of each iteration."""
    change: NDArray = field(default_factory=lambda: np.empty(0))
    """What the stopping rule saw at each iteration."""
    converged: bool = True
    warnings: tuple[str, ...] = ()
    first_stage: FirstStage = field(default_factory=FirstStage)
    shared: NDArray = field(default_factory=lambda: np.empty(0))
    """(q, groupings, N) with `weights`, the working covariance of units that depend on each other."""
    unbiased_courses: list[NDArray] = field(default_factory=list)
    """As `time_courses`, for the tests of whole measures. Stored fits before format 4 have none."""
    group_maps: NDArray = field(default_factory=lambda: np.empty(0))
    """(q, V) the maps that dual regression began with, which new subjects need. Only from format 4."""

    def covariance(self, network: int) -> Covariance:
        weights = self.weights[network]
        return (
            Covariance(weights, self.shared[network]) if self.shared.size else Covariance.independent(weights)
        )

    def regression(self, design: Design, network: int) -> Regression:
        """That of a network's tests."""
        return regression_on(design, self.covariance(network))

    def prediction(self, covariates: NDArray) -> NDArray:
        """The model's maps (q, V) at the centred `covariates` (p,)."""
        return self.population + np.tensordot(covariates.astype(self.effects.dtype), self.effects, axes=1)

    def subject_maps(self, subject: int, covariates: NDArray) -> NDArray:
        """One subject's maps (q, V), given its centred `covariates`."""
        maps = np.array(self.unmixed[:, subject])
        if (self.own_share == 1).all():
            return maps
        share = self.own_share[:, None].astype(maps.dtype)
        return share * maps + (1 - share) * self.prediction(covariates)
