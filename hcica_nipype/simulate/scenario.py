"""Define the settings of simulated studies like those in Shi and Guo's paper, whose networks are discs in a box."""

from dataclasses import dataclass
from typing import Literal

from hcica_nipype.errors import InputError

_BETWEEN = {"low": (0.1, 0.3, 0.5), "medium": (1.0, 1.2, 1.4), "high": (1.8, 2.0, 2.5)}


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Hold the settings of a simulated study. The defaults give the paper's first study, at low variance.

    Networks are discs that run through all slices. There are two covariates: ``group`` (control or patient)
    and ``score`` (uniform on -1 to 1). The group's effect lies at one side of a disc, the score's at the other.

    Parameters
    ----------
    n_subjects : int
        The number of subjects, at least 5.
    n_networks : int
        The number of networks.
    shape : (int, int, int)
        The size of the images, in voxels.
    n_volumes : int
        The largest number of volumes in a run.
    amplitude : float
        The height of a network above its background.
    texture_variance : float
        The variance of a random pattern that is added to the population maps, and so is the same in all subjects.
    between_variance : tuple of float
        The variance of the subjects' random effects, for each network in turn. The values are repeated as needed.
    noise_variance : float
        The variance of the noise in the images. Time courses have variance 1.
    effect_values : tuple of float
        The sizes of an effect. The affected region is divided into equal bands, one for each value. Values may be
        negative, and an empty tuple gives a study without effects.
    effect_share : float
        The fraction of a network's voxels that one covariate affects.
    group_networks : tuple of int, optional
        The networks, counted from 0, that the group affects. By default it affects all.
    score_networks : tuple of int, optional
        The networks that the score affects, given in the same way.
    radius : float
        The radius of a disc, as a fraction of the distance between neighbouring discs. Above 0.5 they overlap.
    smoothness : float
        The FWHM, in voxels, by which networks, effects, random effects and noise are all smoothed.
    uneven_variance : float
        How much the size of the random effects and of the noise varies over voxels: the standard deviation of its log.
    time_correlation : float
        The expected correlation between the time courses of any two networks.
    amplitude_spread : float
        The standard deviation, over subjects and networks, of the log of the time courses' amplitude.
    group_amplitude : float
        The amplitude of the patients' time courses, relative to the controls'.
    group_noise_variance : float
        The variance of extra noise in the patients' images. It is the same in all voxels.
    n_artefacts : int
        The number of artefacts in each subject. Each covers about as many voxels as a network, is 1.5 times as
        strong, and lies at different places in different subjects.
    shortest_run : float
        Run lengths are drawn uniformly between this fraction of `n_volumes` and `n_volumes`.
    patient_share : float
        The probability that a subject is a patient.
    covariate_correlation : float
        The correlation between the two normal variables from which the group and the score are derived.
    """

    n_subjects: int = 20
    n_networks: int = 3
    shape: tuple[int, int, int] = (25, 25, 4)
    n_volumes: int = 200
    amplitude: float = 4.0
    texture_variance: float = 0.5
    between_variance: tuple[float, ...] = _BETWEEN["low"]
    noise_variance: float = 1.0
    effect_values: tuple[float, ...] = (1.5, 1.8, 2.5, 3.0)
    effect_share: float = 0.2
    group_networks: tuple[int, ...] | None = None
    score_networks: tuple[int, ...] | None = None
    radius: float = 0.4
    smoothness: float = 0.0
    uneven_variance: float = 0.0
    time_correlation: float = 0.0
    amplitude_spread: float = 0.0
    group_amplitude: float = 1.0
    group_noise_variance: float = 0.0
    n_artefacts: int = 0
    shortest_run: float = 1.0
    patient_share: float = 0.5
    covariate_correlation: float = 0.0

    def __post_init__(self) -> None:
        if self.n_subjects < 5 or self.n_networks < 1 or self.n_volumes * self.shortest_run < 10:
            raise InputError("A simulated study needs at least 5 subjects, 1 network and 10 volumes a run.")


def paper_study(
    number: Literal[1, 2, 3],
    *,
    n_subjects: int | None = None,
    n_networks: int | None = None,
    variance: Literal["low", "medium", "high"] = "low",
) -> Scenario:
    """Return the settings of one of the three simulation studies of Shi and Guo.

    Parameters
    ----------
    number : {1, 2, 3}
        1 compares methods (N = 10, 20, 40; three levels of `variance`), 2 compares the two EM algorithms
        (N = 10; 3, 6 or 10 networks), and 3 measures the tests (N = 20, 40, 80; one slice, 2 networks).
    n_subjects : int, optional
        By default 20, or 10 in study 2.
    n_networks : int, optional
        By default 3, or 2 in study 3.
    variance : {"low", "medium", "high"}
        The level of between-subject variance, in studies 1 and 2.

    Returns
    -------
    Scenario
        The settings, to be passed to `SimulatedStudy`.
    """
    if number not in (1, 2, 3) or variance not in _BETWEEN:
        raise InputError("The paper has studies 1, 2 and 3, and the variances low, medium and high.")
    if number == 3:
        return Scenario(
            n_subjects=n_subjects or 20,
            n_networks=n_networks or 2,
            shape=(20, 20, 1),
            between_variance=(0.25,),
            noise_variance=0.4,
        )
    return Scenario(
        n_subjects=n_subjects or (20 if number == 1 else 10),
        n_networks=n_networks or 3,
        between_variance=_BETWEEN[variance],
    )
