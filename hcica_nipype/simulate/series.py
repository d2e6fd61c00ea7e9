"""Simulated time series."""

import numpy as np
from numpy.typing import NDArray

REPETITION_TIME = 2.0


def slow_series(rng: np.random.Generator, n_volumes: int, peaks: NDArray) -> NDArray:
    """(volumes, len(peaks)) of variance 1: a fixed spectrum around each peak (Hz), with random phases."""
    frequency = np.fft.rfftfreq(n_volumes, REPETITION_TIME)[:, None]
    size = (frequency > 0) / (1 + ((frequency - peaks) / 0.04) ** 2)
    series = np.fft.irfft(size * np.exp(2j * np.pi * rng.random(size.shape)), n_volumes, axis=0)
    return series / series.std(axis=0)


def correlated_series(
    rng: np.random.Generator, n_volumes: int, peaks: NDArray, correlation: float
) -> NDArray:
    """As `slow_series`, with this expected `correlation` between any two."""
    own = slow_series(rng, n_volumes, peaks)
    shared = slow_series(rng, n_volumes, np.array([0.04]))
    return np.sqrt(1 - correlation) * own + np.sqrt(correlation) * shared


def band_passed(series: NDArray) -> NDArray:
    """`series` (volumes, n) after a second-order Butterworth filter of 0.01 to 0.08 Hz, forwards and backwards."""
    from scipy import signal

    sections = signal.butter(2, [0.01, 0.08], "bandpass", fs=1 / REPETITION_TIME, output="sos")
    as_matrix = signal.sosfiltfilt(
        sections, np.eye(len(series)), axis=0, padtype="even", padlen=len(series) - 1
    )
    return as_matrix.astype(series.dtype) @ series
