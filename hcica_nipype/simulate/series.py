"""Simulate slow, BOLD-like time courses, and band-pass filter them."""

import numpy as np
from numpy.typing import NDArray

REPETITION_TIME = 2.0


def slow_series(rng: np.random.Generator, n_volumes: int, peaks: NDArray) -> NDArray:
    """Draw one random time course of variance 1 for each frequency in `peaks` (Hz), as (volumes, len(peaks)).

    The amplitude at frequency f is 1 / (1 + ((f − peak) / 0.04)²), the mean is zero, and the phases are random.
    """
    frequency = np.fft.rfftfreq(n_volumes, REPETITION_TIME)[:, None]
    amplitude = (frequency > 0) / (1 + ((frequency - peaks) / 0.04) ** 2)
    series = np.fft.irfft(amplitude * np.exp(2j * np.pi * rng.random(amplitude.shape)), n_volumes, axis=0)
    return series / series.std(axis=0)


def correlated_series(
    rng: np.random.Generator, n_volumes: int, peaks: NDArray, correlation: float
) -> NDArray:
    """Draw slow time courses (volumes, len(peaks)) of which any two have the expected `correlation` r.

    Each is sqrt(1 − r) × an independent series + sqrt(r) × a series that all share. `peaks` are the frequencies, in
    Hz, at which the independent series have most power.
    """
    independent = slow_series(rng, n_volumes, peaks)
    shared = slow_series(rng, n_volumes, np.array([0.04]))
    return np.sqrt(1 - correlation) * independent + np.sqrt(correlation) * shared


def band_passed(series: NDArray) -> NDArray:
    """Filter `series` (volumes, n) to 0.01–0.08 Hz with a second-order Butterworth filter, forwards and backwards."""
    from scipy import signal

    sections = signal.butter(2, [0.01, 0.08], "bandpass", fs=1 / REPETITION_TIME, output="sos")
    # Filtering the identity gives the filter as a matrix. One product is faster than filtering every voxel.
    as_matrix = signal.sosfiltfilt(
        sections, np.eye(len(series)), axis=0, padtype="even", padlen=len(series) - 1
    )
    return as_matrix.astype(series.dtype) @ series
