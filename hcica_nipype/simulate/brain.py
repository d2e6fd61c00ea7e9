"""Draw a brain-like study from its scenario."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from numpy.typing import NDArray

from hcica_nipype.simulate import lobes
from hcica_nipype.simulate.brain_scenario import BrainScenario
from hcica_nipype.simulate.files import write_study
from hcica_nipype.simulate.series import REPETITION_TIME, band_passed, correlated_series, slow_series
from hcica_nipype.spaces.volumes.smoothing import GridSmoother

_UNEVEN_FWHM = 30.0  # mm
_ARTEFACT_STRENGTH = 1.5
COVARIATES = ("group", "score", "time", "group:time")
_DISCORDANT = 4  # one pair of twins in this many may be of two groups


class Cohort:
    """Arrays have a row for each scan: a subject, or a subject's visit."""

    def __init__(self, scenario: BrainScenario, rng: np.random.Generator) -> None:
        count = scenario.n_subjects
        patient = rng.permutation(count) < round(scenario.patient_share * count)
        score = rng.uniform(-1, 1, count).round(4)
        family = np.arange(count)
        pairs = np.argsort(patient, kind="stable")[: count // 2 * 2].reshape(-1, 2)
        pairs = rng.permutation(pairs)[: round(scenario.twin_share * count / 2)]
        pairs[::_DISCORDANT, 1] = np.roll(pairs[::_DISCORDANT, 1], 1)
        family[pairs[:, 1]] = pairs[:, 0]
        came = rng.random((count, scenario.n_visits)) >= scenario.missed
        came[np.arange(count), rng.integers(scenario.n_visits, size=count)] |= ~came.any(axis=1)

        self.subject, self.visit = np.nonzero(came)
        self.family = family[self.subject]
        self.time = self.visit / max(scenario.n_visits - 1, 1)
        """From 0 at the first visit to 1 at the last."""
        patient = patient[self.subject]
        columns = [patient, score[self.subject], self.time, patient * self.time]
        self.design = np.column_stack(columns[: 4 if scenario.n_visits > 1 else 2])
        """(scans, 2 or 4) the values of `COVARIATES`."""

        digits = max(2, len(str(count)))
        self.table = pd.DataFrame(
            {
                "participant_id": [f"sub-{i + 1:0{digits}}" for i in self.subject],
                "group": np.where(patient, "patient", "control"),
                "score": self.design[:, 1],
            }
        )
        if scenario.sites:
            self.table["site"] = [f"site{i % len(scenario.sites) + 1}" for i in self.subject]
        if scenario.twin_share:
            self.table["family_id"] = [f"fam{i + 1:0{digits}}" for i in self.family]
        if scenario.n_visits > 1:
            self.table.insert(1, "session", (self.visit + 1).astype(str))
            self.table["time"] = self.time.round(4)


class _Fields:
    """Gaussian fields of variance 1 and one smoothness, over voxels at integer `coordinates`."""

    def __init__(self, coordinates: NDArray, fwhm_voxels: float) -> None:
        self._n_voxels = len(coordinates)
        self._coordinates = coordinates[:, ::-1]  # the smoother is quickest with the first axis fastest
        self._fwhm = max(fwhm_voxels, 0.01)
        self._smooth = GridSmoother(self._coordinates, self._fwhm)

    @cached_property
    def _deviation(self) -> NDArray:
        squared_kernel = GridSmoother(self._coordinates, self._fwhm / np.sqrt(2))
        return np.sqrt(squared_kernel(np.ones((1, self._n_voxels), np.float32)))

    def __call__(self, rng: np.random.Generator, count: int) -> NDArray:
        fields = self._smooth(rng.standard_normal((count, self._n_voxels), dtype=np.float32))
        fields /= self._deviation
        return fields


class BrainStudy:
    """A simulated study in the MNI brain, and its truth. A subject's series is made when it is asked for.

    Parameters
    ----------
    scenario : BrainScenario, optional
        The recipe. By default patients have less of the default-mode network's posterior lobe, and the visual
        network's middle lobe grows with the score.
    seed : int
        The same seed gives the same study.

    Attributes
    ----------
    covariates : pandas.DataFrame
        ``participant_id``, ``group``, ``score`` and, if the scenario has them, ``site``, ``family_id``,
        ``session`` and ``time``. A row is a subject or, with several visits, a visit; the methods count those rows.
    mask_img : nibabel image
        The brain. Maps and series have its voxels in the order of ``nilearn.masking.apply_mask``.
    networks : (networks, voxels) bool array
        Where each network is above a fifth of its height.
    effects : (2, networks, voxels) array
        Patient minus control, and per unit of score. With several visits there are two more: the change from the
        first to the last, and what patients have beside that.
    population : (networks, voxels) array
        The population maps at the sample's average covariates.
    """

    def __init__(self, scenario: BrainScenario | None = None, seed: int = 0) -> None:
        self.scenario = scenario = scenario or BrainScenario()
        self._seed = seed
        rng = self._rng(0)
        self._positions = self._place_columns()
        layout = self._layout(rng)
        self._baseline = np.array([self._heights(network) for network in layout])
        self.networks = self._baseline > lobes.EDGE
        self.effects = np.zeros((4 if scenario.n_visits > 1 else 2, *self._baseline.shape), np.float32)
        for effect in scenario.effects:
            change = lobes.effect_map(rng, self._positions, layout[effect.network], effect)
            span = 2 if effect.covariate == "score" else 1
            self.effects[COVARIATES.index(effect.covariate), effect.network] += change / span

        uneven = np.exp(np.float32(scenario.unevenness) * self._fields(_UNEVEN_FWHM)(rng, 2))
        floor = scenario.background_departure
        self._departure_size = (
            scenario.departure * uneven[0] * (floor + (1 - floor) * np.sqrt(self._baseline))
        )
        self._noise_size = uneven[1]
        self._departures = self._fields(scenario.departure_fwhm)
        self._noise = self._fields(scenario.noise_fwhm)
        self._peak_frequency = rng.uniform(0.02, 0.06, scenario.n_networks)

        self._cohort = Cohort(scenario, rng)
        self._design = self._cohort.design
        self.population = self._baseline + np.tensordot(self._design.mean(axis=0), self.effects, axes=1)
        self.covariates = self._cohort.table

    def _place_columns(self) -> NDArray:
        """(voxels, 3) in mm."""
        self.mask_img = lobes.brain_mask(self.scenario.voxel_size)
        self._coordinates = np.argwhere(np.asarray(self.mask_img.dataobj))
        return apply_affine(self.mask_img.affine, self._coordinates).astype(np.float32)

    def _visit_noise(self, row: int) -> float:
        return float(self.scenario.last_visit_noise ** self._cohort.time[row])

    def _correlated(self, stream: int, row: int, draw: Callable[[np.random.Generator], NDArray]) -> NDArray:
        """A mix of the family's draw, the subject's and the visit's own."""
        scenario = self.scenario
        cohort = self._cohort
        values = draw(self._rng(stream, cohort.subject[row]))
        if scenario.twin_share:
            of_family = draw(self._rng(stream, cohort.family[row], 1))
            values = (
                1 - scenario.twin_correlation
            ) ** 0.5 * values + scenario.twin_correlation**0.5 * of_family
        if scenario.n_visits > 1:
            of_visit = self._visit_noise(row) * draw(self._rng(stream, row, 2))
            values = (
                scenario.visit_correlation**0.5 * values + (1 - scenario.visit_correlation) ** 0.5 * of_visit
            )
        return values

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *stream])

    def _fields(self, fwhm: float) -> Callable[[np.random.Generator, int], NDArray]:
        return _Fields(self._coordinates, fwhm / self.scenario.voxel_size)

    def _heights(self, network: list[lobes.Lobe]) -> NDArray:
        return np.sum([lobe.heights(self._positions) for lobe in network], axis=0)

    def _layout(self, rng: np.random.Generator) -> list[list[lobes.Lobe]]:
        scenario = self.scenario
        layout = lobes.known_networks()[: scenario.n_networks] if scenario.known_networks else []
        while len(layout) < scenario.n_networks:
            taken = [lobe for network in layout for lobe in network]
            layout.append(lobes.random_network(rng, self._positions, taken))
        if scenario.overlapping and len(layout) > 1:
            first = layout[0][0]
            beside = first.centre + first.width * lobes.inwards(first, self._positions)
            layout[1][0] = lobes.Lobe(beside, layout[1][0].width)
        return layout

    def subject_maps(self, subject: int) -> NDArray:
        """A subject's true maps.

        Parameters
        ----------
        subject : int
            Counted from 0.

        Returns
        -------
        (networks, voxels) array
            The group's maps, the score's effect, and the subject's own departures.
        """
        scenario = self.scenario

        def departures(rng: np.random.Generator) -> NDArray:
            size = np.exp(scenario.subject_spread * rng.standard_normal((scenario.n_networks, 1)))
            if self._cohort.subject[subject] == 0:
                size *= scenario.outlier
            return size * self._departure_size * self._departures(rng, scenario.n_networks)

        expected = self._baseline + np.tensordot(self._design[subject], self.effects, axes=1)
        return expected + self._correlated(1, subject, departures)

    def time_courses(self, subject: int) -> NDArray:
        """A subject's true time courses, before any filter.

        Parameters
        ----------
        subject : int
            Counted from 0.

        Returns
        -------
        (volumes, networks) array
            Their deviations are the networks' amplitudes.
        """
        scenario = self.scenario
        rng = self._rng(2, subject)
        log_size = rng.standard_normal(scenario.n_networks)
        if scenario.n_visits > 1 or scenario.twin_share:
            log_size = self._correlated(5, subject, lambda own: own.standard_normal(scenario.n_networks))
        size = np.exp(scenario.amplitude_spread * log_size)
        size *= scenario.patient_amplitude ** self._design[subject, 0]
        return size * correlated_series(
            rng, scenario.n_volumes, self._peak_frequency, scenario.time_correlation
        )

    def series(self, subject: int) -> NDArray:
        """A subject's data.

        Parameters
        ----------
        subject : int
            Counted from 0.

        Returns
        -------
        (volumes, voxels) array
            In float32, around zero.
        """
        scenario = self.scenario
        rng = self._rng(3, subject)
        person = self._cohort.subject[subject]
        courses = self.time_courses(subject)
        maps = self.subject_maps(subject)
        if scenario.n_artefacts:
            places = self._rng(6, person) if scenario.n_visits > 1 else rng  # the same at each visit
            blobs = [lobes.random_network(places, self._positions, []) for _ in range(scenario.n_artefacts)]
            theirs = slow_series(rng, len(courses), rng.uniform(0.01, 0.08, scenario.n_artefacts))
            courses = np.hstack([courses, _ARTEFACT_STRENGTH * theirs])
            maps = np.vstack([maps, *map(self._heights, blobs)])

        site_noise, site_fwhm = scenario.sites[person % len(scenario.sites)] if scenario.sites else (1, 0)
        level = scenario.noise * site_noise * np.exp(scenario.subject_spread * rng.standard_normal())
        level *= self._visit_noise(subject)
        added_variance = (scenario.patient_noise**2 - 1) * self._design[subject, 0]
        data = self._noise(rng, len(courses))
        data *= (level * np.sqrt(self._noise_size**2 + added_variance)).astype(np.float32)
        data += courses.astype(np.float32) @ maps.astype(np.float32)
        if site_fwhm:
            smoother = GridSmoother(self._coordinates, site_fwhm / scenario.voxel_size)
            smoother.in_place(data, np.ones(data.shape[1], bool))
        return band_passed(data) if scenario.band_pass else data

    def write(self, folder: str | Path) -> Path:
        """Write an fMRIPrep-style folder, with a study table and a ``truth`` folder in it.

        Parameters
        ----------
        folder : path
            A new or empty one, or one that was written in this way.

        Returns
        -------
        Path
            The folder.
        """
        return write_study(self, Path(folder), REPETITION_TIME, self._seed)
