"""Define the result that every model returns, and the checkpoint and stopping rule of the iterative models."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.model.fine_covariance import FineCovariance
from hcica_nipype.model.individual.scans import ScanMaps
from hcica_nipype.model.mixture import Mixture
from hcica_nipype.settings import FitSettings
from hcica_nipype.stats.regression import Regression
from hcica_nipype.stats.sandwich import Covariance
from hcica_nipype.stats.working import regression_for_design


class Checkpoint(Protocol):
    """A checkpoint stores the whole state of an iteration, so that an interrupted fit resumes to the same result."""

    def load(self) -> dict[str, NDArray] | None:
        """Return the arrays that were last saved, or None if there are none."""

    def save(self, state: dict[str, NDArray]) -> None:
        """Store the arrays that describe the current iteration."""


def should_stop(history: list[list[float]], settings: FitSettings) -> bool:
    """Return whether a fit has converged or has used all of its iterations.

    `history` holds the log-likelihood and the relative change of each iteration so far.
    """
    if len(history) >= settings.max_iterations:
        return True
    return bool(history) and history[-1][1] < settings.tolerance


@dataclass(frozen=True)
class FirstStage:
    """This class keeps the sparse model's first-stage results for the networks that were then refitted.

    The first stage does not use the covariates. The refit does, and it overwrites the subjects' maps.
    """

    networks: NDArray = field(default_factory=lambda: np.empty(0, int))
    """The indices of the networks that were refitted."""
    effects: NDArray = field(default_factory=lambda: np.empty(0))
    """The least-squares effects divided by the residual standard deviation, as (networks, p, voxels)."""
    weights: NDArray = field(default_factory=lambda: np.empty(0))
    """The regression weights before the refit, as (networks, subjects or visits)."""
    doubtful: NDArray = field(default_factory=lambda: np.empty(0, bool))
    """Marks (networks, p) the design columns whose effect was detected, but so weakly that it could be chance."""
    certain: NDArray = field(default_factory=lambda: np.empty(0, int))
    """The indices of the design columns whose effect on some network's map is too strong to be chance."""
    maps: NDArray = field(default_factory=lambda: np.empty(0))
    """The subjects' maps in a sample of n voxels, as (networks, subjects or visits, n), since format 4."""
    voxels: NDArray = field(default_factory=lambda: np.empty(0, int))
    """The indices (networks, n) of the sampled voxels, which `population.weighted_voxels` chose."""
    voxel_weights: NDArray = field(default_factory=lambda: np.empty(0))
    """The weight (networks, n) of each sampled voxel in the test of the whole map."""

    def position(self, network: int) -> int | None:
        """Return a network's position in `networks`, or None if it was not refitted."""
        return self.networks.tolist().index(network) if network in self.networks else None

    def doubted(self, network: int, columns: NDArray) -> int | None:
        """Check whether this `network` may have been unmixed again only because of a false positive in the `columns`.

        If so, return the network's position in `networks`. Otherwise return None.
        """
        index = self.position(network)
        return index if index is not None and self.doubtful[index, columns].any() else None


@dataclass(frozen=True)
class Fit:
    """A fit holds the estimates of any of the three models: population maps, effects, subject maps and time courses.

    The shapes use N units (subjects, or their visits), q networks, V voxels and p design columns.
    """

    settings: FitSettings
    population: NDArray
    """The population maps (q, V), which are the networks at the sample's average covariates."""
    activation: NDArray
    """The probability (q, V) that a voxel belongs to the network, and not to its background."""
    effects: NDArray
    """The model's estimate of the covariate effects (p, q, V). The sparse model shrinks them towards zero."""
    unmixed: NDArray
    """The subjects' unmixed data (q, N, V). These are the maps that the tests regress on the design."""
    weights: NDArray
    """Each subject's or visit's weight (q, N) in the regression on the design. A network's weights have mean 1."""
    own_share: NDArray
    """The weight (q,) of a subject's unmixed data in its estimated maps. The model's prediction gets the rest."""
    subject_variance: NDArray
    """The variance (q,) of the subjects' unmixed data about the model's prediction."""
    mixture: Mixture
    time_courses: list[NDArray]
    """Each subject's time courses (kept volumes, q), in the units of the cleaned data."""
    log_likelihood: NDArray = field(default_factory=lambda: np.empty(0))
    """The log-likelihood at the start of each iteration."""
    change: NDArray = field(default_factory=lambda: np.empty(0))
    """The relative change of the estimates in each iteration, which is compared with the tolerance."""
    converged: bool = True
    warnings: tuple[str, ...] = ()
    first_stage: FirstStage = field(default_factory=FirstStage)
    shared: NDArray = field(default_factory=lambda: np.empty(0))
    """The covariance (q, groupings, N) that a subject's visits, or a family's members, share.

    It is empty if they are independent.
    """
    unbiased_courses: list[NDArray] = field(default_factory=list)
    """Time courses that do not depend on the design and are corrected for noise, which the overall tests use.

    Since format 5, the sparse model's are its `time_courses`. Fits saved before format 4 have none.
    """
    guard_courses: list[NDArray] = field(default_factory=list)
    """The time courses of each subject's expected maps, if the sparse model detected any effect on shape.

    A change of shape does not leak into them. They are never reported, but a finding must hold in them too.
    """
    fine: FineCovariance = field(default_factory=FineCovariance)
    """The covariances that the pooled test adds to the measures. Given networks, and formats before 5, have none."""
    scans: ScanMaps = field(default_factory=ScanMaps)
    """Each subject's unshrunk maps and their noise, from which its individual maps and deviations are computed."""
    values_follow_design: bool = False
    """Whether the fit was saved before format 5, when the design entered the strengths and the sparse time courses."""
    group_maps: NDArray = field(default_factory=lambda: np.empty(0))
    """The group maps (q, V) that dual regression used, which are needed to unmix new subjects.

    Other models, and fits saved before format 4, have none.
    """

    def covariance(self, network: int) -> Covariance:
        """Return the working covariance of the subjects or visits in one network: their weights, and any dependence."""
        weights = self.weights[network]
        if self.shared.size:
            return Covariance(weights, self.shared[network])
        return Covariance.independent(weights)

    def regression(self, design: Design, network: int) -> Regression:
        """Return the weighted regression on the design that one network's tests use."""
        return regression_for_design(design, self.covariance(network))

    def prediction(self, covariates: NDArray) -> NDArray:
        """Return the maps (q, V) that the model predicts for the centred `covariates` (p,)."""
        return self.population + np.tensordot(covariates.astype(self.effects.dtype), self.effects, axes=1)

    def subject_maps(self, subject: int, covariates: NDArray) -> NDArray:
        """Return one subject's estimated maps (q, V), given its index and its centred `covariates` (p,).

        In the published model they are a weighted mean of the subject's unmixed data and the model's prediction. In the
        other models they are the unmixed data.
        """
        maps = np.array(self.unmixed[:, subject])
        if (self.own_share == 1).all():
            return maps
        data_weight = self.own_share[:, None].astype(maps.dtype)
        return data_weight * maps + (1 - data_weight) * self.prediction(covariates)
