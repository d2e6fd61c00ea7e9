"""Define the settings of a simulated study in the MNI brain, and draw such settings at random."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from hcica_nipype.errors import InputError

EffectKind = Literal["lobe", "part", "shift", "widen", "background"]


@dataclass(frozen=True, kw_only=True)
class BrainEffect:
    """Describe the effect of one covariate on one network of a `BrainScenario`.

    A simulated network consists of a few Gaussian blobs, called lobes. An effect changes one of them.

    Parameters
    ----------
    network : int
        The index of the network, counted from 0.
    size : float
        The change as a fraction of the lobe's height or, for "shift" and "widen", of its width. It may be
        negative. It is the difference between patients and controls, or between scores of 1 and -1.
    covariate : {"group", "score", "time", "group:time"}
        The covariate that has the effect. "time" is everyone's change from the first visit to the last, and
        "group:time" is the further change in patients.
    kind : {"lobe", "part", "shift", "widen", "background"}
        "lobe" raises the whole lobe, "part" raises one side of it, "shift" moves it, and "widen" widens it.
        "background" adds a new lobe outside the network.
    lobe : int
        The index of the lobe, counted from 0, modulo the number of the network's lobes.
    """

    network: int
    size: float
    covariate: Literal["group", "score", "time", "group:time"] = "group"
    kind: EffectKind = "lobe"
    lobe: int = 0


@dataclass(frozen=True, kw_only=True)
class BrainScenario:
    """Hold the settings of a simulated study in the MNI brain.

    Each network consists of a few Gaussian blobs of height 1, called lobes. A subject's *departure* is the random
    difference between the subject's map and the map that its covariates predict.

    Parameters
    ----------
    n_subjects, n_networks, n_volumes : int
        The numbers of subjects, of networks, and of volumes in each run.
    voxel_size : float
        The side of a voxel in mm. The brain has about 30,000 voxels of 4 mm.
    known_networks : bool
        Put the first six networks where the default-mode, visual, sensorimotor, frontoparietal, salience and
        auditory networks lie. Any others have 2 to 5 lobes at random places, which cover 2 to 8% of the brain.
    overlapping : bool
        Put the first lobe of the second network beside that of the first, so that they share most voxels.
    effects : tuple of BrainEffect
        The covariates' true effects. An empty tuple gives a study without effects.
    departure : float
        The standard deviation of the departures at a lobe's peak.
    background_departure : float
        The standard deviation of the departures far from any lobe, as a fraction of `departure`.
    departure_fwhm, noise_fwhm : float
        The spatial smoothness (FWHM in mm) of the departures and of the noise.
    noise : float
        The standard deviation of the noise in the images. That of the time courses is about 1.
    unevenness : float
        How much the size of the departures and of the noise varies over voxels: the standard deviation of its log.
    amplitude_spread : float
        The standard deviation, over subjects and networks, of the log of the time courses' amplitude.
    subject_spread : float
        The standard deviation of the log noise level over subjects. It is also that of the log size of the
        departures, over subjects and networks.
    time_correlation : float
        The expected correlation between the time courses of any two networks.
    n_artefacts : int
        The number of artefacts in each subject. Each is shaped like a network, is 1.5 times as strong, and lies at
        different places in different subjects.
    patient_share : float
        The fraction of subjects who are patients.
    patient_amplitude : float
        The amplitude of the patients' time courses, relative to the controls'.
    patient_noise : float
        The patients' noise level, relative to the controls'. The added noise has the same variance in all voxels.
    sites : tuple of (float, float)
        For each site, its noise level relative to `noise`, and the FWHM in mm of extra smoothing of its images.
        Subjects are assigned to the sites in turn, and the covariates get a column ``site``.
    outlier : float
        The first subject's departures are multiplied by this factor.
    band_pass : bool
        Filter the runs to 0.01 to 0.08 Hz.
    n_visits : int
        The number of visits of each subject. With several, the covariates have a row for each visit, and the
        columns ``session`` and ``time``.
    missed : float
        The probability that a visit is missed. Each subject keeps at least one.
    visit_correlation : float
        The correlation of the departures, and of the log amplitudes, between two visits of one subject.
    last_visit_noise : float
        The size of the noise, and of the visit-specific departures, at the last visit relative to the first.
    twin_share : float
        The fraction of subjects who are twins. If there are any, the covariates get a column ``family_id``. In
        most pairs, both twins are in the same group.
    twin_correlation : float
        The correlation between twins of the departures and log amplitudes that are stable over visits.
    """

    n_subjects: int = 24
    n_networks: int = 6
    n_volumes: int = 120
    voxel_size: float = 4.0
    known_networks: bool = True
    overlapping: bool = False
    effects: tuple[BrainEffect, ...] = (
        BrainEffect(network=0, size=-0.6),
        BrainEffect(network=1, size=0.8, covariate="score"),
    )
    departure: float = 0.2
    background_departure: float = 0.4
    departure_fwhm: float = 10.0
    noise_fwhm: float = 5.0
    noise: float = 0.8
    unevenness: float = 0.2
    amplitude_spread: float = 0.25
    subject_spread: float = 0.15
    time_correlation: float = 0.2
    n_artefacts: int = 3
    patient_share: float = 0.5
    patient_amplitude: float = 1.0
    patient_noise: float = 1.0
    sites: tuple[tuple[float, float], ...] = ()
    outlier: float = 1.0
    band_pass: bool = False
    n_visits: int = 1
    missed: float = 0.0
    visit_correlation: float = 0.6
    last_visit_noise: float = 1.0
    twin_share: float = 0.0
    twin_correlation: float = 0.5

    def __post_init__(self) -> None:
        """Raise an `InputError` if a setting is out of range, or if an effect cannot occur in this study."""
        patients = round(self.patient_share * self.n_subjects)
        if self.n_subjects < 5 or self.n_networks < 1 or self.n_volumes < 10:
            raise InputError("A simulated study needs at least 5 subjects, 1 network and 10 volumes a run.")
        if not 2 <= patients <= self.n_subjects - 2:
            raise InputError(
                f"A patient_share of {self.patient_share} leaves a group with fewer than two subjects. "
                "Give a value nearer to 0.5, or raise n_subjects."
            )
        if not 1 <= self.voxel_size <= 12:
            raise InputError(f"voxel_size is {self.voxel_size}. Give one from 1 to 12 mm.")
        if self.patient_noise < 1:
            raise InputError(f"patient_noise is {self.patient_noise}. Give at least 1.")
        shares = self.missed, self.visit_correlation, self.twin_share, self.twin_correlation
        if self.n_visits < 1 or not all(0 <= share <= 1 for share in shares):
            raise InputError(
                "n_visits must be at least 1, and missed, visit_correlation, twin_share and twin_correlation "
                "must be from 0 to 1."
            )
        if self.n_visits == 1 and any("time" in effect.covariate for effect in self.effects):
            raise InputError("An effect of time needs several visits. Raise n_visits.")
        if any(not 0 <= effect.network < self.n_networks for effect in self.effects):
            raise InputError(
                f"An effect names a network that does not exist: n_networks is {self.n_networks}. "
                "Count the networks from 0."
            )


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a number between `low` and `high` whose logarithm is uniformly distributed."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _random_effects(rng: np.random.Generator, n_networks: int) -> tuple[BrainEffect, ...]:
    """Choose the covariates' true effects at random: the group affects half of the networks, and the score one."""
    acting: list[tuple[Any, int]] = [
        ("group", n) for n in rng.permutation(n_networks)[: max(1, n_networks // 2)]
    ]
    acting.append(("score", int(rng.integers(n_networks))))
    return tuple(
        BrainEffect(
            network=int(network),
            size=float(rng.uniform(0.3, 1.0) * rng.choice([-1, 1])),
            covariate=covariate,
            kind="lobe" if rng.random() < 0.5 else "part",
            lobe=int(rng.integers(60)),
        )
        for covariate, network in acting
    )


def random_brain(seed: int, **fixed: Any) -> BrainScenario:
    """Draw random settings for a simulated study in the MNI brain.

    It has 12 to 80 subjects, 4 to 8 networks, 12,000 to 60,000 voxels and 0 to 8 artefacts a subject. Effects
    are 30 to 100% of a lobe's height, of either sign, on the lobe or on part of it.

    Parameters
    ----------
    seed : int
        The same seed gives the same settings.
    **fixed : any
        Values for fields of `BrainScenario`, which replace the random ones.

    Returns
    -------
    BrainScenario
        The settings, to be passed to `BrainStudy`.
    """
    rng = np.random.default_rng([seed, 0xB7A1])
    n_networks = fixed.get("n_networks", int(rng.integers(4, 9)))
    drawn = BrainScenario(
        n_subjects=round(_log_uniform(rng, 12, 80)),
        n_networks=n_networks,
        n_volumes=int(rng.integers(80, 151)),
        voxel_size=_log_uniform(rng, 3.16, 5.38),
        known_networks=False,
        departure=rng.uniform(0.12, 0.35),
        background_departure=rng.uniform(0.25, 0.6),
        departure_fwhm=rng.uniform(7, 14),
        noise_fwhm=rng.uniform(3, 8),
        noise=_log_uniform(rng, 0.4, 1.5),
        unevenness=rng.uniform(0.1, 0.3),
        amplitude_spread=rng.uniform(0.2, 0.3),
        subject_spread=rng.uniform(0.05, 0.2),
        time_correlation=rng.uniform(0, 0.4),
        n_artefacts=int(rng.integers(0, 9)),
        patient_share=rng.uniform(0.35, 0.65),
        effects=_random_effects(rng, n_networks),
    )
    return replace(drawn, **fixed)
