"""What a brain-like study is like, and such recipes drawn at random."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from hcica_nipype.errors import InputError

EffectKind = Literal["lobe", "part", "shift", "widen", "background"]


@dataclass(frozen=True, kw_only=True)
class BrainEffect:
    """What one covariate does to one network of a `BrainScenario`.

    Parameters
    ----------
    network : int
        Counted from 0.
    size : float
        As a share of the lobe's height; it may be negative. For "shift" and "widen", as a share of its width.
        It is the difference of patients from controls, or of a score of 1 from one of -1.
    covariate : {"group", "score", "time", "group:time"}
        Whose effect it is. The last two are the change from the first visit to the last: everyone's, or what
        the patients have beside that.
    kind : {"lobe", "part", "shift", "widen", "background"}
        The lobe grows as a whole or at one side, moves, or widens; or a new one appears outside the network.
    lobe : int
        Which of the network's lobes, counted from 0 and around again.
    """

    network: int
    size: float
    covariate: Literal["group", "score", "time", "group:time"] = "group"
    kind: EffectKind = "lobe"
    lobe: int = 0


@dataclass(frozen=True, kw_only=True)
class BrainScenario:
    """The recipe of a study in the MNI brain, whose networks are a few soft lobes of height 1.

    Parameters
    ----------
    n_subjects, n_networks, n_volumes : int
        The study's size.
    voxel_size : float
        In mm. The brain has about 30,000 voxels of 4 mm.
    known_networks : bool
        Put the first six networks where the default-mode, visual, sensorimotor, frontoparietal, salience and
        auditory networks lie. Any others have 2 to 5 lobes at random places, which cover 2 to 8% of the brain.
    overlapping : bool
        Put the first lobe of the second network beside that of the first, so that they share most voxels.
    effects : tuple of BrainEffect
        () gives a null study.
    departure, background_departure : float
        Deviation of a subject's map from its group's, at a lobe's peak; and far from the lobes, as a share of that.
    departure_fwhm, noise_fwhm : float
        Smoothness of those departures and of the noise, in mm.
    noise : float
        Deviation of the noise in the images. Time courses have a deviation of about 1.
    unevenness : float
        Log deviation, over space, of the size of the departures and of the noise.
    amplitude_spread : float
        Log deviation, over subjects and networks, of the time courses' size.
    subject_spread : float
        Log deviation, over subjects, of the noise's size; and over subjects and networks, of the departures'.
    time_correlation : float
        Between the time courses of any two networks.
    n_artefacts : int
        Sources of each subject's own, shaped like a network and 1.5 times as strong.
    patient_share : float
        Of the subjects.
    patient_amplitude : float
        Size of the patients' time courses, relative to the controls'.
    patient_noise : float
        Size of the patients' noise, relative to the controls'. What they have more is even over space.
    sites : tuple of (float, float)
        For each site, the size of its noise relative to `noise`, and a further smoothing of its images in mm.
        Subjects go to the sites in turn, and the covariates get a column ``site``.
    outlier : float
        The first subject's departures are this many times as large.
    band_pass : bool
        Filter the runs to 0.01 to 0.08 Hz.
    n_visits : int
        Of each subject. With several, the study has a row for each visit, and the columns ``session`` and ``time``.
    missed : float
        The chance that a visit is missed. Each subject keeps at least one.
    visit_correlation : float
        Between two visits of a subject, of the departures and of the amplitudes.
    last_visit_noise : float
        Size of the noise, and of a visit's own departures, at the last visit relative to the first.
    twin_share : float
        Of the subjects. With any, the covariates get a column ``family_id``. Most twins are of one group.
    twin_correlation : float
        Between twins, of what a subject's visits have in common.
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
        patients = round(self.patient_share * self.n_subjects)
        if self.n_subjects < 5 or self.n_networks < 1 or self.n_volumes < 10:
            raise InputError("A simulated study needs at least 5 subjects, 1 network and 10 volumes a run.")
        if not 2 <= patients <= self.n_subjects - 2:
            raise InputError(f"A patient_share of {self.patient_share} leaves a group without two subjects.")
        if not 1 <= self.voxel_size <= 12:
            raise InputError(f"voxel_size is {self.voxel_size}. Give one from 1 to 12 mm.")
        if self.patient_noise < 1:
            raise InputError(f"patient_noise is {self.patient_noise}. Give at least 1.")
        shares = self.missed, self.visit_correlation, self.twin_share, self.twin_correlation
        if self.n_visits < 1 or not all(0 <= share <= 1 for share in shares):
            raise InputError("Give at least one visit, and shares and correlations from 0 to 1.")
        if self.n_visits == 1 and any("time" in effect.covariate for effect in self.effects):
            raise InputError("An effect of time needs several visits. Raise n_visits.")
        if any(not 0 <= effect.network < self.n_networks for effect in self.effects):
            raise InputError(f"An effect names a network beyond the {self.n_networks}. Count them from 0.")


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _random_effects(rng: np.random.Generator, n_networks: int) -> tuple[BrainEffect, ...]:
    """The group acts on half of the networks, and the score on one."""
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
    """A brain-like study whose settings are drawn at random.

    It has 12 to 80 subjects, 4 to 8 networks, 12,000 to 60,000 voxels and 0 to 8 artefacts a subject. Effects
    are 30 to 100% of a lobe's height, of either sign, on the lobe or on part of it.

    Parameters
    ----------
    seed : int
        The same seed gives the same settings.
    **fixed : any
        Fields of `BrainScenario` that are not to be drawn.

    Returns
    -------
    BrainScenario
        For `BrainStudy`.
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
