"""Simulate a study like those in Shi and Guo's paper, whose networks are discs in a small box of voxels."""

from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from hcica_nipype.simulate.cohort import covariate_table
from hcica_nipype.simulate.files import write_study
from hcica_nipype.simulate.scenario import Scenario
from hcica_nipype.simulate.series import correlated_series, slow_series

VOXEL_SIZE = 3.0


class SimulatedStudy:
    """Simulate a study whose networks are discs in a box, and keep its true maps and effects.

    A subject's data are generated each time that they are asked for, so a large study needs little memory.

    Parameters
    ----------
    scenario : Scenario, optional
        The settings. By default they are those of the paper's first study.
    seed : int
        The same seed gives the same study.

    Attributes
    ----------
    covariates : pandas.DataFrame
        ``participant_id``, ``group`` and ``score``.
    mask_img : nibabel image
        A mask of the whole box. Maps and series have its voxels in the order of ``nilearn.masking.apply_mask``.
    networks : (networks, voxels) bool array
        Which voxels each network covers.
    effects : (2, networks, voxels) array
        The true effects: patients minus controls, and the change per unit of score.
    population : (networks, voxels) array
        The population maps at the sample's average covariates.
    """

    def __init__(self, scenario: Scenario | None = None, seed: int = 0) -> None:
        self.scenario = scenario = scenario or Scenario()
        self._seed = seed
        rng = self._rng(0)
        self._coordinates = np.indices(scenario.shape).reshape(3, -1).T
        affine = np.diag([VOXEL_SIZE] * 3 + [1])
        affine[:3, 3] = -VOXEL_SIZE * (np.array(scenario.shape) // 2)
        self.mask_img = nib.Nifti1Image(np.ones(scenario.shape, np.uint8), affine)
        self.networks, profile, self.effects = self._layout()
        texture = np.sqrt(scenario.texture_variance) * self._fields(
            rng, scenario.n_networks, scenario.smoothness
        )
        self._baseline = scenario.amplitude * profile + texture
        self._between_size, self._noise_size = np.exp(scenario.uneven_variance * self._fields(rng, 2, 6.0))
        self._peak_frequency = rng.uniform(0.02, 0.06, scenario.n_networks)
        self._design = self._draw_covariates(rng)
        self.population = self._baseline + np.tensordot(self._design.mean(axis=0), self.effects, axes=1)
        self.covariates = covariate_table(np.arange(scenario.n_subjects), self._design)

    def _rng(self, *stream: int) -> np.random.Generator:
        """Return a random generator that depends only on the study's seed and on the numbers in `stream`.

        Each part of each subject's data has a separate stream, so the order of the calls does not change the data.
        """
        return np.random.default_rng([self._seed, *stream])

    def _blur(self, maps: NDArray, fwhm: float, mode: str) -> NDArray:
        """Smooth `maps` (n, voxels) with a Gaussian kernel of `fwhm` voxels. `mode` is SciPy's rule for the edges."""
        sigma = fwhm / np.sqrt(8 * np.log(2))
        shape = self.scenario.shape
        # Each axis's filter is applied as a matrix product, which is several times faster than filtering.
        x, y, z = (
            ndimage.gaussian_filter1d(np.eye(n, dtype=maps.dtype), sigma, axis=0, mode=mode) for n in shape
        )
        blurred = y @ (maps.reshape(-1, shape[2]) @ z.T).reshape(-1, *shape[1:])
        return (x @ blurred.reshape(len(maps), shape[0], -1)).reshape(maps.shape)

    def _fields(self, rng: np.random.Generator, count: int, fwhm: float) -> NDArray:
        """Draw `count` maps of Gaussian noise with variance 1 and a smoothness of `fwhm` voxels: (count, voxels)."""
        fields = rng.standard_normal((count, len(self._coordinates)), dtype=np.float32)
        if not fwhm:
            return fields
        # Smoothing multiplies the standard deviation by the kernel's norm, which is that of a smoothed impulse.
        impulse = np.eye(1, fields.shape[1], dtype=np.float32)
        return self._blur(fields, fwhm, "wrap") / np.linalg.norm(self._blur(impulse, fwhm, "wrap"))

    def _layout(self) -> tuple[NDArray, NDArray, NDArray]:
        """Place the disc-shaped networks on a grid, and the covariates' effects inside them.

        Return the discs as booleans (networks, voxels), the same discs after any smoothing, and the effects of
        group and score (2, networks, voxels).
        """
        scenario = self.scenario
        x, y, z = self._coordinates.T
        q = scenario.n_networks
        columns = max(2, int(np.ceil(np.sqrt(q))))
        grid = np.array([columns, max(2, int(np.ceil(q / columns)))])
        spacing = np.array(scenario.shape[:2]) / grid
        discs = np.zeros((q, len(x)), bool)
        effects = np.zeros((2, q, len(x)))
        for network in range(q):
            centre = (np.array([network % columns, network // columns]) + 0.5) * spacing - 0.5
            discs[network] = (
                np.hypot((x - centre[0]) / spacing[0], (y - centre[1]) / spacing[1]) <= scenario.radius
            )
            inside = np.flatnonzero(discs[network])
            inside = inside[np.lexsort((z[inside], y[inside], x[inside]))]
            size = round(scenario.effect_share * len(inside)) if scenario.effect_values else 0
            for covariate, chosen in enumerate((scenario.group_networks, scenario.score_networks)):
                if size and (chosen is None or network in chosen):
                    # The group affects the side of the disc with low x, and the score the side with high x.
                    patch = (inside[::-1] if covariate else inside)[:size]
                    patch = patch[np.lexsort((z[patch], x[patch], y[patch]))]
                    bands = np.arange(size) * len(scenario.effect_values) // size
                    effects[covariate, network, patch] = np.array(scenario.effect_values)[bands]
        profile = discs.astype(float)
        if scenario.smoothness:
            profile = self._blur(profile, scenario.smoothness, "nearest")
            # Tapered inside its patch and exactly zero outside, so that "null voxel" keeps a sharp meaning.
            tapered = self._blur(effects.reshape(2 * q, -1), scenario.smoothness, "nearest")
            effects = tapered.reshape(effects.shape) * (effects != 0)
        return discs, profile, effects

    def _draw_covariates(self, rng: np.random.Generator) -> NDArray:
        """Draw each subject's group (1 for a patient) and score, as an array (subjects, 2).

        The draw is repeated until each group has at least two subjects.
        """
        scenario = self.scenario
        rho = self.scenario.covariate_correlation
        for _ in range(1000):
            first, second = rng.standard_normal((2, scenario.n_subjects))
            patient = special.ndtr(-first) < scenario.patient_share
            if 2 <= patient.sum() <= len(patient) - 2:
                # The normal distribution function turns a normal variable, correlated with `first`, into a uniform
                # one.
                score = 2 * special.ndtr(rho * first + np.sqrt(1 - rho**2) * second) - 1
                return np.column_stack([patient, score.round(4)])
        raise ValueError(
            f"A patient_share of {scenario.patient_share} leaves a group with fewer than two subjects. "
            "Give a value nearer to 0.5, or raise n_subjects."
        )

    def subject_maps(self, subject: int) -> NDArray:
        """Return a subject's true network maps.

        Parameters
        ----------
        subject : int
            The row in `covariates`, from 0.

        Returns
        -------
        (networks, voxels) array
            The population's maps at the subject's covariates, plus its random effects.
        """
        scenario = self.scenario
        between_sd = np.sqrt(np.resize(scenario.between_variance, scenario.n_networks))[:, None]
        random_effects = self._fields(self._rng(1, subject), scenario.n_networks, scenario.smoothness)
        expected = self._baseline + np.tensordot(self._design[subject], self.effects, axes=1)
        return expected + between_sd * self._between_size * random_effects

    def time_courses(self, subject: int) -> NDArray:
        """Return the true time courses of a subject's networks.

        Parameters
        ----------
        subject : int
            The row in `covariates`, from 0.

        Returns
        -------
        (volumes, networks) array
            The time courses, with one volume every 2 seconds.
        """
        scenario = self.scenario
        rng = self._rng(2, subject)
        n_volumes = round(scenario.n_volumes * rng.uniform(scenario.shortest_run, 1))
        courses = correlated_series(rng, n_volumes, self._peak_frequency, scenario.time_correlation)
        amplitude = np.exp(scenario.amplitude_spread * rng.standard_normal(scenario.n_networks))
        amplitude *= scenario.group_amplitude ** self._design[subject, 0]
        return amplitude * courses

    def series(self, subject: int) -> NDArray:
        """Generate a subject's simulated fMRI data.

        Parameters
        ----------
        subject : int
            The row in `covariates`, from 0.

        Returns
        -------
        (volumes, voxels) float32 array
            Time courses times maps, plus artefacts and noise. No baseline intensity is added.
        """
        scenario = self.scenario
        rng = self._rng(3, subject)
        courses = self.time_courses(subject)
        maps = self.subject_maps(subject)
        if scenario.n_artefacts:
            fields = self._fields(rng, scenario.n_artefacts, 5.0)
            blobs = np.maximum(fields - np.quantile(fields, 0.8, axis=1, keepdims=True), 0)
            blobs *= self._baseline.std(axis=1).mean() / blobs.std(axis=1, keepdims=True)
            artefact_courses = slow_series(rng, len(courses), rng.uniform(0.01, 0.08, scenario.n_artefacts))
            courses = np.hstack([courses, 1.5 * artefact_courses])
            maps = np.vstack([maps, blobs])
        data = self._fields(rng, len(courses), scenario.smoothness)
        data *= self._noise_size * np.float32(np.sqrt(scenario.noise_variance))
        extra_variance = scenario.group_noise_variance * self._design[subject, 0]
        if extra_variance:
            data += np.sqrt(extra_variance) * self._fields(rng, len(courses), scenario.smoothness)
        data += courses.astype(np.float32) @ maps.astype(np.float32)
        return data

    def write(self, folder: str | Path) -> Path:
        """Write an fMRIPrep-style folder, with a study table and a ``truth`` folder in it.

        Parameters
        ----------
        folder : path
            A new folder, or one that holds a simulated study.

        Returns
        -------
        pathlib.Path
            The folder.
        """
        return write_study(self, Path(folder), self._seed)
