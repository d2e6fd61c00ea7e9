"""What a simulated study is like."""

from dataclasses import dataclass
from typing import Literal

from hcica_nipype.errors import InputError

_BETWEEN = {"low": (0.1, 0.3, 0.5), "medium": (1.0, 1.2, 1.4), "high": (1.8, 2.0, 2.5)}


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The recipe of a simulated study. The defaults are the paper's first study at low variance.

    Networks are discs that run through all slices. There are two covariates: ``group`` (control or patient)
    and ``score`` (uniform on -1 to 1). The group's effect lies at one side of a disc, the score's at the other.

    Parameters
    ----------
    n_subjects : int
        At least 5.
    n_networks : int
        The number of networks.
    shape : (int, int, int)
        Of the images, in voxels.
    n_volumes : int
        Of the longest run.
    amplitude : float
        Height of a network above its background.
    texture_variance : float
        Of the noise in the population maps, which all subjects share.
    between_variance : tuple of float
        Of the subjects' random effects, for each network in turn; repeated as needed.
    noise_variance : float
        Of the noise in the images. Time courses have variance 1.
    effect_values : tuple of float
        An effect takes these values in equal bands. They may be negative; () gives a null study.
    effect_share : float
        Share of a network's voxels that one covariate affects.
    group_networks : tuple of int, optional
        The networks, counted from 0, that the group affects. None is all.
    score_networks : tuple of int, optional
        The same for the score.
    radius : float
        Of a disc, as a share of the distance between neighbouring discs. Above 0.5 they overlap.
    smoothness : float
        FWHM, in voxels, of every field: networks, effects, random effects and noise.
    uneven_variance : float
        Log standard deviation, over space, of the size of the random effects and of the noise.
    time_correlation : float
        Between the time courses of any two networks.
    amplitude_spread : float
        Log standard deviation, over subjects and networks, of the time courses' size.
    group_amplitude : float
        Size of the patients' time courses, relative to the controls'.
    group_noise_variance : float
        Of further noise, even over space, in the patients' images alone.
    n_artefacts : int
        Sources of each subject's own, as large in space as a network and 1.5 times as strong.
    shortest_run : float
        Run lengths are uniform between this share of `n_volumes` and all of it.
    patient_share : float
        The probability that a subject is a patient.
    covariate_correlation : float
        Between the normal variables that underlie the group and the score.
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
    """One of the three simulation studies of Shi and Guo.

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
        Between subjects, in studies 1 and 2.

    Returns
    -------
    Scenario
        The recipe, for `SimulatedStudy`.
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
