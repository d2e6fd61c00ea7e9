"""Compute each scan's unshrunk maps by dual regression on the population maps, and measure how noisy they are.

The design plays no part. These maps are used in place of the sparse model's, because their departures from the group
come back better in a person's next scan.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.kernels.parallel import on_spare_threads, parallel_map
from hcica_nipype.model.courses import courses_of
from hcica_nipype.model.layout.chunks import release
from hcica_nipype.model.layout.passes import Allocate
from hcica_nipype.model.stack import Series, Stack
from hcica_nipype.stats.regression import evenly_spaced, voxel_spans

STORED_TYPE = np.dtype(np.float16)  # its three digits are far finer than the maps' noise
_SAMPLED_VOXELS = 4000  # in which the halves of the scans are compared
_AT_A_TIME = 8  # scans
# Half a scan is regressed only if it has this many dimensions for each network. With fewer, its maps are wild.
_DIMENSIONS_A_NETWORK = 1.25
_LARGEST_R = 1 - 1e-7
_NULL = 1e-9  # a smaller fraction of the largest eigenvalue is rounding error


@dataclass(frozen=True)
class Scan:
    """One scan's unshrunk maps and their noise: a row of `ScanMaps`."""

    maps: NDArray
    noise: NDArray
    profile: NDArray
    signal: NDArray
    dynamics: NDArray = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class ScanMaps:
    """The unshrunk maps of N subjects or visits, with their noise. Stored fits before format 6 have none."""

    maps: NDArray = field(default_factory=lambda: np.empty(0))
    """The maps (N, q, V), on the scale of the population maps."""
    noise: NDArray = field(default_factory=lambda: np.empty(0))
    """The covariance (N, q, q) of each scan's errors between networks, in an average voxel."""
    profiles: NDArray = field(default_factory=lambda: np.empty(0))
    """Each scan's residual variance (N, V) in each voxel, relative to its average voxel."""
    signals: NDArray = field(default_factory=lambda: np.empty(0))
    """The covariance (N, q, q) of each scan's time courses, relative to the residual variance of its average voxel."""
    dynamics: NDArray = field(default_factory=lambda: np.empty(0))
    """Each scan's strengths, on the diagonal (N, q, q), and its connectivity as Fisher's z, off the diagonal."""
    inflation: NDArray = field(default_factory=lambda: np.ones(()))
    """The factor in `noise` that makes it as large as the halves of the scans show it to be."""

    def scan(self, row: int) -> Scan:
        """Read one scan into memory, so that the others can stay on disk."""
        scan = Scan(
            np.array(self.maps[row]),
            self.noise[row],
            np.array(self.profiles[row]),
            self.signals[row],
            self.dynamics[row],
        )
        release(self.maps, however_small=True)
        release(self.profiles)
        return scan


@dataclass(frozen=True)
class _Halved:
    """The maps (2, q, n) of a scan's two halves in a sample of voxels."""

    maps: NDArray
    overlap: NDArray
    """The covariance (q, q) that their errors have only because the PCA dropped dimensions."""


def power(matrices: NDArray, exponent: float) -> NDArray:
    """Raise symmetric matrices (..., q, q) that have no negative eigenvalue to a power."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, _NULL * values[..., -1:])
    return vectors * values[..., None, :] ** exponent @ vectors.swapaxes(-1, -2)


def projector_of(population: NDArray) -> NDArray:
    """Return the matrix (V, q) that regresses maps or volumes on the `population` maps (q, V) and an intercept."""
    centred = population - population.mean(axis=1, keepdims=True, dtype=np.float64)
    return (centred.T @ power(centred @ centred.T, -1)).astype(population.dtype)


def _regress(series: Series, projector: NDArray) -> tuple[Scan, _Halved | None]:
    """Regress a scan on the population maps and then on the resulting time courses, and estimate the errors."""
    basis = series.basis
    courses = basis @ (series.scores @ projector)
    n_volumes, q = courses.shape
    root = power(courses.T @ courses, -0.5)
    white = courses @ root
    axes = basis / np.linalg.norm(basis, axis=0)

    # Time courses whose second half is negated have the real ones' spectrum, but no network follows them. Their maps
    # therefore show the noise at the networks' own frequencies, whatever the filter and the repetition time were.
    is_first = np.arange(n_volumes) < n_volumes // 2
    sham = np.where(is_first[:, None], white, -white)
    sham -= sham.mean(axis=0)
    sham -= white @ (white.T @ sham)
    sham /= np.linalg.norm(sham) or 1
    dropped = series.remainder * max(1 - np.square(sham.T @ axes).sum(), 0)
    scores = series.scores
    to_maps = (root @ white.T @ basis).astype(scores.dtype)
    # This gives fewer rows than the residual series have, with the same sums of squares.
    to_residuals = np.asarray(np.linalg.qr(basis - white @ (white.T @ basis), mode="r"), scores.dtype)
    maps = np.empty((q, scores.shape[1]), STORED_TYPE)
    profile = np.empty(scores.shape[1], scores.dtype)

    def regress_span(span: slice) -> None:
        maps[:, span] = _stored(to_maps @ scores[:, span])
        residuals = to_residuals @ scores[:, span]
        profile[span] = np.einsum("kv,kv->v", residuals, residuals)

    on_spare_threads(regress_span, voxel_spans(scores))
    profile += series.remainder * (series.rank - len(scores))
    least = _NULL * float(np.square(basis).sum())
    residual = max(float(profile.mean()), least)
    sample = scores[:, evenly_spaced(maps.shape[1], _SAMPLED_VOXELS)]
    level = max(float(np.square(sham.T @ basis @ sample).sum(axis=0).mean()) + dropped, least)

    halves = None
    if series.rank >= 2 * _DIMENSIONS_A_NETWORK * q:
        first, second = (
            np.linalg.pinv(courses[half] - courses[half].mean(axis=0)) @ basis[half]
            for half in (is_first, ~is_first)
        )
        overlap = series.remainder * (first / np.square(basis).sum(axis=0)) @ second.T
        halves = _Halved(np.array([first, second], sample.dtype) @ sample, overlap)
    signal = courses.T @ courses / residual * max(series.rank - q, 1) / series.rank
    return Scan(maps, level * root @ root, _stored(profile / residual), signal), halves


def _stored(values: NDArray) -> NDArray:
    largest = np.finfo(STORED_TYPE).max
    return np.clip(values, -largest, largest).astype(STORED_TYPE)


def _dynamics(time_courses: Sequence[NDArray]) -> NDArray:
    """Return `ScanMaps.dynamics`. A strength is a log amplitude, minus the mean of those of all networks."""
    q = time_courses[0].shape[1]
    matrices = []
    for courses in time_courses:
        matrices.append(np.arctanh(np.clip(np.corrcoef(courses.T).reshape(q, q), -_LARGEST_R, _LARGEST_R)))
        amplitudes = np.log(courses.std(axis=0))
        np.fill_diagonal(matrices[-1], amplitudes - amplitudes.mean())
    return np.array(matrices)


class _Halves:
    """Sums over scans, from which their noise is found as the part of their departures that the halves do not share."""

    def __init__(self) -> None:
        self._count = 0
        self._sums: dict[str, NDArray] = {}

    def add(self, scan: Scan, halves: _Halved) -> None:
        whole = scan.maps[:, evenly_spaced(scan.maps.shape[1], _SAMPLED_VOXELS)]
        maps = np.array([whole, *halves.maps], np.float64) / np.sqrt(whole.shape[1])
        terms = {
            "maps": maps,
            "total": maps[0] @ maps[0].T,
            "shared": maps[1] @ maps[2].T - halves.overlap,
            "noise": scan.noise,
        }
        self._count += 1
        self._sums = {name: self._sums.get(name, 0) + term for name, term in terms.items()}

    def inflation(self) -> float:
        """Return by how much the errors exceed their formula. Real brains drift from one state to another."""
        if self._count < 2:
            return 1.0
        mean = {name: total / self._count for name, total in self._sums.items()}
        whole, first, second = mean["maps"]
        total = mean["total"] - whole @ whole.T
        unshared = (total - mean["shared"] + first @ second.T) * self._count / (self._count - 1)
        precision = power(total, -1)
        return max(float(np.vdot(precision, unshared) / np.vdot(precision, mean["noise"])), 1.0)


def scan_maps(
    stack: Stack, population: NDArray, courses: Sequence[NDArray], allocate: Allocate, *, in_data_units: bool
) -> ScanMaps:
    """Regress every scan on the `population` maps (q, V), whose time `courses` are those of `courses_of`.

    With `in_data_units`, the noise map is undone first.
    """
    projector = projector_of(population)
    maps = allocate((stack.n_subjects, *population.shape), STORED_TYPE)
    noise = []
    signals = []
    profiles = allocate((stack.n_subjects, stack.n_voxels), STORED_TYPE)
    halves = _Halves()

    def regress(index: int) -> tuple[Scan, _Halved | None]:
        return _regress(stack.series(index, in_data_units=in_data_units), projector)

    for first in range(0, stack.n_subjects, _AT_A_TIME):
        some = range(first, min(first + _AT_A_TIME, stack.n_subjects))
        for index, (scan, halved) in zip(
            some, parallel_map(regress, some, 8 * population.nbytes), strict=True
        ):
            maps[index] = scan.maps
            profiles[index] = scan.profile
            noise.append(scan.noise)
            signals.append(scan.signal)
            if halved:
                halves.add(scan, halved)
        release(maps)
        release(profiles)
    inflation = halves.inflation()
    return ScanMaps(
        maps,
        inflation * np.array(noise),
        profiles,
        np.array(signals),
        _dynamics(courses),
        np.array(inflation),
    )


def new_scan(
    stack: Stack, population: NDArray, has_signal: NDArray, inflation: NDArray, *, in_data_units: bool
) -> Scan:
    """Regress the `stack`'s one scan, which is not in the fit. Its maps are NaN in the voxels where it lacks signal."""
    covered = population.compress(has_signal, axis=1)
    scan = _regress(stack.series(0, in_data_units=in_data_units), projector_of(covered))[0]
    maps = np.full(population.shape, np.nan, STORED_TYPE)
    maps[:, has_signal] = scan.maps
    profile = np.ones(len(has_signal), STORED_TYPE)
    profile[has_signal] = scan.profile
    return Scan(maps, inflation * scan.noise, profile, scan.signal, _dynamics(courses_of(stack, covered))[0])
