"""Estimate the memory and the time that each stage needs, from the size of the study."""

from dataclasses import dataclass
from typing import Any

from hcica_nipype.kernels.parallel import SPARE_BYTES
from hcica_nipype.model.layout.chunks import SLAB_BYTES
from hcica_nipype.model.order.laplace import MAX_AUTO
from hcica_nipype.model.population import SAMPLED_VOXELS
from hcica_nipype.model.stability import sample_size
from hcica_nipype.model.stack import VOXELS_A_NETWORK
from hcica_nipype.model.whitening import dimensions_for, order_to_whiten
from hcica_nipype.settings import Fitting, Questions
from hcica_nipype.stats.prediction import MOST_TRAINING_UNITS
from hcica_nipype.stats.sum_test import MOST_GROUPS, N_FLIPS

# These sizes are in bytes.
_PROCESS = 300 * 2**20  # Python with the libraries and the compiled kernels
_COMPILING = 250 * 2**20  # extra, the first time that a kernel runs
_DRAWING = 150 * 2**20  # extra, for matplotlib and nilearn
_BYTES_A_MINUTE = 500 * 2**20  # the data that a slow disk and a slow core get through in a minute


@dataclass(frozen=True, kw_only=True)
class StudySize:
    """A study's size is used to estimate each node's memory and time. The defaults suit a usual study at 2 mm.

    Parameters
    ----------
    n_voxels : int
        The number of voxels in the mask.
    grid_voxels : int
        The number of voxels in the whole image.
    n_volumes : int
        The largest number of volumes that any subject has, over all its runs.
    n_columns : int
        The number of columns in the design matrix.
    """

    n_voxels: int = 250_000
    grid_voxels: int = 1_100_000
    n_volumes: int = 600
    n_columns: int = 6


class Needs:
    """This class estimates each stage's peak memory and time limit, for the scheduler.

    Each public method returns the arguments ``mem_gb`` and ``minutes`` of `stage_node`.
    """

    def __init__(self, size: StudySize, n_subjects: int, fitting: Fitting, questions: Questions) -> None:
        self._size = size
        self._n_subjects = n_subjects
        self._n_own_maps = 3 * questions.individual + bool(questions.reference)
        self._n_columns = size.n_columns
        self._n_tests = size.n_columns + len(questions.contrasts) + len(questions.subgroups)
        most_dimensions = max(1, min(size.n_volumes, size.n_voxels // VOXELS_A_NETWORK))
        self._q = min(fitting._order or MAX_AUTO, most_dimensions)
        whitened_k = min(dimensions_for(order_to_whiten(self._q, bool(fitting.networks))), size.n_volumes)
        self._model_k = min(whitened_k, most_dimensions)
        self._whitened_k = size.n_volumes if fitting._all_dimensions else whitened_k
        self._k = size.n_volumes if fitting._all_dimensions else self._model_k
        # The sizes below are in bytes. Maps and whitened data are float32, and the PCA time courses float64.
        self._map = 4 * size.n_voxels
        self._maps = self._q * self._map
        self._stack = n_subjects * self._k * self._map
        self._slab = min(self._stack, SLAB_BYTES)
        self._unmixed = n_subjects * self._maps
        self._mapped = self._unmixed if self._unmixed <= SLAB_BYTES else 2 * n_subjects * self._map
        self._bases = 8 * n_subjects * size.n_volumes * self._k
        # A pass holds about nine float64 matrices of dimensions by networks for each subject.
        self._moments = 75 * n_subjects * self._k * self._q
        self._comparison = (
            (30 + 14 * size.n_columns)
            * self._maps
            * (bool(questions.reference) or "extent" in questions.measures)
        )
        self._passes = _COMPILING + self._slab + self._bases + self._moments

    def _needs(self, memory: float, work: float) -> dict[str, Any]:
        """Convert a stage's peak `memory` and the data that it processes (`work`) from bytes to GB and minutes."""
        total = _PROCESS + 40 * self._size.grid_voxels + memory
        return {"mem_gb": total / 2**30, "minutes": 5 + work / _BYTES_A_MINUTE}

    def disk(self, *, reduces: bool, fits: bool) -> tuple[int, int]:
        """Return the most bytes of the work files and of the results. `reduces` and `fits` say which levels run.

        The results are links to work files if both are on one file system, and then take no further room.
        """
        reduced = self._n_subjects * (
            (self._whitened_k // 2 + 4) * self._map + 8 * self._size.n_volumes * self._whitened_k
        )
        if not fits:
            return 0, reduced
        fit = 3 * self._unmixed // 2
        results = fit + self._unmixed * (1 + self._n_own_maps) + (5 + 9 * self._n_tests) * self._maps + 2**25
        passing = (2 * self._stack if self._stack > SLAB_BYTES else 0) + fit
        return reduces * reduced + self._bases + fit + results + passing, results

    def small(self) -> dict[str, Any]:
        """Return the memory and time for a light stage, such as making the mask or writing the provenance."""
        return self._needs(self._size.grid_voxels * (80 + self._n_subjects / 8), self._unmixed)

    def whiten(self, count: int = 1) -> dict[str, Any]:
        """Return the memory and time for cleaning and whitening `count` subjects, one after another."""
        volumes = self._size.n_volumes
        series = volumes * self._map
        components = max(self._whitened_k, min(2 * MAX_AUTO, volumes // 2)) * self._map
        eigenvectors = 48 * volumes**2
        samples = 60_000 * volumes
        return self._needs(
            series + 2 * components + eigenvectors + samples, count * series * (4 + volumes / 500)
        )

    def unmix(self) -> dict[str, Any]:
        """Return the memory and time for cleaning one new subject, and unmixing it with networks that are given."""
        needs = self.whiten()
        further = _COMPILING + (2 * self._k + 8 * self._q) * self._map
        return needs | {"mem_gb": needs["mem_gb"] + further / 2**30}

    def stack(self) -> dict[str, Any]:
        """Return the memory and time for joining all subjects' whitened data."""
        return self._needs(
            self._slab + min(SPARE_BYTES, self._stack) + 4 * self._k * self._map + 3 * self._bases,
            3 * self._stack,
        )

    def start(self) -> dict[str, Any]:
        """Return the memory and time for the group ICA that gives the initial maps."""
        return self._needs(self._passes + self._moments // 3 + 12 * self._maps, 4 * self._stack)

    def fit(self) -> dict[str, Any]:
        """Return the memory and time for fitting the model."""
        k = self._model_k
        one_network = self._n_subjects * max(2 * self._map, 40 * k**2)  # its maps, or each subject's moments
        results = min(self._unmixed, SLAB_BYTES) + (16 + 3 * self._n_columns) * self._maps
        # The sampled maps are held before the refit.
        results += self._n_subjects * self._q * 4 * min(self._size.n_voxels, SAMPLED_VOXELS)
        return self._needs(
            self._passes + one_network + min(SPARE_BYTES, self._unmixed) + results, 10 * self._stack
        )

    def refit(self) -> dict[str, Any]:
        """Return the memory and time for a group ICA and a fit with up to a quarter more networks."""
        start = self.start()
        fit = self.fit()
        return {
            "mem_gb": 1.25 * max(start["mem_gb"], fit["mem_gb"]),
            "minutes": 1.5 * (start["minutes"] + fit["minutes"]),
        }

    def stability(self) -> dict[str, Any]:
        """Return the memory and time for the stability refits, which work on a sample of the data."""
        n_units, n_voxels = sample_size(self._size.n_voxels, self._model_k)
        sample = 4 * min(n_units, self._n_subjects) * self._model_k * n_voxels
        fits = sample + 4 * n_voxels * self._q * (40 + 12 * self._n_columns)
        if n_voxels == self._size.n_voxels:  # the second stage of a small study
            fits += 40 * min(n_units, self._n_subjects) * self._model_k**2
        one_network = 3 * self._n_subjects * self._map
        whole_fit = (6 + 2 * self._n_columns) * self._maps
        # Copying the sample, reading the study's own maps and refitting happen one after another.
        largest_step = max(self._slab, one_network, fits + self._moments)
        memory = _COMPILING + 2 * self._bases + whole_fit + sample + largest_step
        return self._needs(memory, 2 * self._stack + 40 * sample)

    def maps(self) -> dict[str, Any]:
        """Return the memory and time for a stage that reads the subjects' maps one network at a time."""
        memory = self._mapped + (30 + self._n_columns) * self._maps
        return self._needs(memory, 2 * (1 + self._n_tests) * self._unmixed)

    def findings(self) -> dict[str, Any]:
        """Return the memory and time for the study-wide tests, with their sign flips and cross-validation."""
        one_network = self._n_subjects * (self._map + 3 * 4 * min(self._size.n_voxels, SAMPLED_VOXELS))
        sums = 2 * self._n_tests * (N_FLIPS * (2 + self._q) + 4 * self._n_subjects * MOST_GROUPS) * 8
        pairs = 6 * 8 * self._n_subjects * self._q**2
        predictions = 4 * 8 * self._n_subjects * MOST_TRAINING_UNITS
        memory = (
            self._mapped + (30 + 4 * self._n_tests) * self._maps + one_network + sums + pairs + predictions
        )
        return self._needs(
            _DRAWING + memory + self._comparison,
            6 * (1 + self._n_tests + 5 * bool(self._comparison)) * self._unmixed,
        )

    def individuals(self) -> dict[str, Any]:
        """Return the memory and time for each person's maps and page. The people are read one at a time."""
        memory = _DRAWING + self._mapped + (50 + 14 * self._n_columns) * self._maps
        return self._needs(memory, 40 * self._unmixed)

    def permutations(self, count: int) -> dict[str, Any]:
        """Return the memory and time for `count` permutations of every test."""
        memory = _COMPILING + self._mapped + (self._n_subjects + 50) * self._map + 30 * self._maps
        each = self._maps * (2.5 + self._n_subjects * self._n_columns / 400)
        return self._needs(memory, self._n_tests * (2 * self._unmixed + count * each))

    def report(self) -> dict[str, Any]:
        """Return the memory and time for a stage that draws figures or writes the report."""
        memory = _DRAWING + self._mapped + 7 * (1 + self._n_tests) * self._maps
        return self._needs(memory, 2 * self._unmixed + 100 * (1 + self._n_tests) * self._maps)
