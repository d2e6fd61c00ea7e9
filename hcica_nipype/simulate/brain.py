"""Simulate a study in the MNI brain, with smooth networks, artefacts, and optionally sites, visits and twins."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import NDArray

from hcica_nipype.simulate import lobes
from hcica_nipype.simulate.brain_scenario import BrainScenario
from hcica_nipype.simulate.cohort import Cohort
from hcica_nipype.simulate.files import write_study
from hcica_nipype.simulate.series import band_passed, correlated_series, slow_series
from hcica_nipype.spaces.volumes.smoothing import GridSmoother

_UNEVEN_FWHM = 30.0  # in mm: the smoothness of the maps of noise level and between-subject variability
_ARTEFACT_STRENGTH = 1.5
COVARIATES = ("group", "score", "time", "group:time")


class _Fields:
    """Draw maps of smooth Gaussian noise with variance 1, over the voxels at the integer `coordinates` (voxels, 3)."""

    def __init__(self, coordinates: NDArray, fwhm_voxels: float) -> None:
        coordinates = coordinates[:, ::-1]  # the smoother is quickest with the first axis fastest
        fwhm = max(fwhm_voxels, 0.01)
        self._smooth = GridSmoother(coordinates, fwhm)
        # The variance of smoothed white noise is the sum of the squared weights, so it is lower at the mask's edge.
        # A squared Gaussian is one that is narrower by √2.
        squared_kernel = GridSmoother(coordinates, fwhm / np.sqrt(2))
        self._standard_deviation = np.sqrt(squared_kernel(np.ones((1, len(coordinates)), np.float32))[0])

    def __call__(self, rng: np.random.Generator, count: int) -> NDArray:
        fields = self._smooth(rng.standard_normal((count, len(self._standard_deviation)), dtype=np.float32))
        fields /= self._standard_deviation
        return fields


class BrainStudy:
    """Simulate a study in the MNI brain, and keep its true maps and effects.

    A subject's data are generated each time that they are asked for, so a large study needs little memory.

    Parameters
    ----------
    scenario : BrainScenario, optional
        The settings. By default the default-mode network's posterior lobe is lower in patients, and the visual
        network's middle lobe grows with the score.
    seed : int
        The same seed gives the same study.

    Attributes
    ----------
    covariates : pandas.DataFrame
        ``participant_id``, ``group``, ``score`` and, if the scenario has them, ``site``, ``family_id``,
        ``session`` and ``time``. A row is a subject or, with several visits, a visit. The argument `subject`
        of the methods is the index of a row.
    mask_img : nibabel image
        The brain mask. Maps and series have its voxels in the order of ``nilearn.masking.apply_mask``.
    networks : (networks, voxels) bool array
        True where each network is above a fifth of its peak height.
    effects : (2, networks, voxels) array
        The true effects: patients minus controls, and the change per unit of score. With several visits there are
        two more: the change from the first visit to the last, and the further change in patients.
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
            # An effect's size is given over the covariate's whole range, which is -1 to 1 for the score.
            span = 2 if effect.covariate == "score" else 1
            self.effects[COVARIATES.index(effect.covariate), effect.network] += change / span

        uneven = np.exp(np.float32(scenario.unevenness) * self._fields(_UNEVEN_FWHM)(rng, 2))
        # Subjects differ most at the networks' peaks, and least in the background.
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
        """Set the brain mask and its voxel indices, and return the voxels' MNI coordinates (voxels, 3) in mm."""
        self.mask_img = lobes.brain_mask(self.scenario.voxel_size)
        self._coordinates = np.argwhere(np.asarray(self.mask_img.dataobj))
        return apply_affine(self.mask_img.affine, self._coordinates).astype(np.float32)

    def _visit_noise(self, row: int) -> float:
        """Return the noise level of the scan in `row` of the covariates, relative to that of a first visit."""
        return float(self.scenario.last_visit_noise ** self._cohort.time[row])

    def _correlated(self, stream: int, row: int, draw: Callable[[np.random.Generator], NDArray]) -> NDArray:
        """Draw random values for one scan that are correlated between twins and between a subject's visits.

        `draw` makes independent values from a random generator. It is called for the subject, the family and the
        visit, as far as the study has those. Mixing a shared draw with weight sqrt(r) and an independent one with
        weight sqrt(1 − r) gives the correlation r. `row` is the scan's row in the covariates, and `stream` keeps
        different uses of this method independent.
        """
        scenario = self.scenario
        cohort = self._cohort
        values = draw(self._rng(stream, cohort.subject[row]))
        if scenario.twin_share:
            family_values = draw(self._rng(stream, cohort.family[row], 1))
            r = scenario.twin_correlation
            values = (1 - r) ** 0.5 * values + r**0.5 * family_values
        if scenario.n_visits > 1:
            visit_values = self._visit_noise(row) * draw(self._rng(stream, row, 2))
            r = scenario.visit_correlation
            values = r**0.5 * values + (1 - r) ** 0.5 * visit_values
        return values

    def _rng(self, *stream: int) -> np.random.Generator:
        """Return a random generator that depends only on the study's seed and on the numbers in `stream`."""
        return np.random.default_rng([self._seed, *stream])

    def _fields(self, fwhm: float) -> Callable[[np.random.Generator, int], NDArray]:
        """Return a function that draws maps of Gaussian noise with variance 1 and a smoothness of `fwhm` mm."""
        return _Fields(self._coordinates, fwhm / self.scenario.voxel_size)

    def _heights(self, network: list[lobes.Lobe]) -> NDArray:
        """Return a simulated network's map (voxels,), which is the sum of its Gaussian blobs."""
        return np.sum([lobe.heights(self._positions) for lobe in network], axis=0)

    def _layout(self, rng: np.random.Generator) -> list[list[lobes.Lobe]]:
        """Choose the position and width of each network's Gaussian blobs, and return a list for each network."""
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
        """Return a subject's true network maps.

        Parameters
        ----------
        subject : int
            Counted from 0.

        Returns
        -------
        (networks, voxels) array
            The maps that the subject's covariates predict, plus the subject's random differences from them.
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
        """Return the true time courses of a subject's networks, before any band-pass filter.

        Parameters
        ----------
        subject : int
            Counted from 0.

        Returns
        -------
        (volumes, networks) array
            The time courses. Their standard deviations are the networks' amplitudes.
        """
        scenario = self.scenario
        rng = self._rng(2, subject)
        log_amplitude = rng.standard_normal(scenario.n_networks)
        if scenario.n_visits > 1 or scenario.twin_share:
            log_amplitude = self._correlated(
                5, subject, lambda generator: generator.standard_normal(scenario.n_networks)
            )
        amplitude = np.exp(scenario.amplitude_spread * log_amplitude)
        amplitude *= scenario.patient_amplitude ** self._design[subject, 0]
        return amplitude * correlated_series(
            rng, scenario.n_volumes, self._peak_frequency, scenario.time_correlation
        )

    def series(self, subject: int) -> NDArray:
        """Generate a subject's simulated fMRI data.

        Parameters
        ----------
        subject : int
            Counted from 0.

        Returns
        -------
        (volumes, voxels) array
            Time courses times maps, plus artefacts and noise, in float32. No baseline intensity is added.
        """
        scenario = self.scenario
        rng = self._rng(3, subject)
        person = self._cohort.subject[subject]
        courses = self.time_courses(subject)
        maps = self.subject_maps(subject)
        if scenario.n_artefacts:
            # A subject's artefacts lie at the same places at each visit.
            placement_rng = self._rng(6, person) if scenario.n_visits > 1 else rng
            blobs = [
                lobes.random_network(placement_rng, self._positions, []) for _ in range(scenario.n_artefacts)
            ]
            artefact_courses = slow_series(rng, len(courses), rng.uniform(0.01, 0.08, scenario.n_artefacts))
            courses = np.hstack([courses, _ARTEFACT_STRENGTH * artefact_courses])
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
            A new or empty folder, or one that holds a simulated study, which is then replaced.

        Returns
        -------
        Path
            The folder.
        """
        return write_study(self, Path(folder), self._seed)
