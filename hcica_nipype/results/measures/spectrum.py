"""Define the spectrum measure, which tests whether a covariate shifts a network's power between frequency bands."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list
from hcica_nipype.results.measures.base import Column, Estimate, Part, TabulatedMeasure, Values, Wording
from hcica_nipype.results.naming import network_names
from hcica_nipype.results.words import ratio_in_words, rise_in_words
from hcica_nipype.stats.moderation import log_bias

_N_BANDS = 4
_LOWEST = 0.01  # Hz; slower fluctuations are drift, which most pipelines remove
_HIGHEST = 0.25  # Hz; faster ones are breathing and heartbeat
_FEWEST_CYCLES = 2  # of the lowest frequency, in the shortest run
_BELOW_FILTER = 0.99  # a run's band ends at the frequency below which it has this share of its power
_LEAST_RANGE = 2  # of the highest frequency over the lowest
_POINTS_A_CYCLE = 2  # frequencies for each step of 1 / duration


class _Run:
    """This class computes spectra from the time courses (volumes, networks) of one run. Censored volumes hold NaN."""

    def __init__(self, courses: NDArray, repetition_time: float) -> None:
        kept = np.flatnonzero(~np.isnan(courses[:, 0]))
        self._times = kept * repetition_time
        self._courses = courses[kept] - courses[kept].mean(axis=0)
        self.n_volumes = len(kept)
        self.duration = float(np.ptp(self._times)) + repetition_time
        self._nyquist = 0.5 / repetition_time

    def _waves(self, low: float, high: float) -> NDArray:
        """Return an orthonormal cosine and sine (frequencies, 2, volumes) for each frequency from `low` to `high` Hz.

        They are evaluated at the times of the kept volumes, so censoring needs no interpolation.
        """
        count = int(np.ceil(_POINTS_A_CYCLE * (high - low) * self.duration))
        frequencies = low + (np.arange(count) + 0.5) * (high - low) / count
        phases = 2 * np.pi * np.outer(frequencies, self._times)
        return np.linalg.qr(np.stack([np.cos(phases), np.sin(phases)], axis=-1))[0].mT

    def _periodogram(self, waves: NDArray) -> NDArray:
        """Return the Lomb-Scargle periodogram (frequencies, networks).

        For a time course y and the orthonormal `waves` c and s of one frequency, it is ((c·y)² + (s·y)²) / 2.
        """
        return np.square(waves @ self._courses).sum(axis=1) / 2

    def highest_frequency(self) -> float:
        """Return the Nyquist frequency or, if the run was low-pass filtered, the end of its pass band."""
        # The run's abrupt ends would spread its power beyond a filter's edge, so they are tapered.
        taper = np.sin(np.pi * (self._times - self._times[0]) / self.duration) ** 2
        power = self._periodogram(self._waves(0, self._nyquist) * taper)
        shares = np.cumsum((power / power.sum(axis=0)).mean(axis=1))
        return self._nyquist * (int(np.searchsorted(shares, _BELOW_FILTER)) + 1) / len(shares)

    def band_power(self, low: float, high: float) -> tuple[NDArray, float]:
        """Return each network's power in a band, and the degrees of freedom of that estimate."""
        waves = self._waves(low, high)
        flat = waves.reshape(-1, self.n_volumes)
        # Waves of nearby frequencies overlap. For their Gram matrix G, Satterthwaite's formula gives tr(G)² / tr(G²).
        dof = len(flat) ** 2 / np.square(flat @ flat.T).sum()
        return (high - low) * self._periodogram(waves).mean(axis=0) / self._nyquist, dof


def _log_shares(runs: list[_Run], edges: NDArray) -> NDArray:
    """Return the log of the fraction of power (networks, bands) in each band, for one subject or visit.

    Its runs are averaged, with their degrees of freedom as weights. `edges` are the bands' limits in Hz.
    """
    logs = []
    for low, high in pairwise(edges):
        powers, dofs = zip(*(run.band_power(low, high) for run in runs), strict=True)
        # The log of a noisy estimate is too low, and more so in a short scan. That must not look like an effect.
        logs.append(np.log(np.average(powers, axis=0, weights=dofs)) - log_bias(sum(dofs)))
    return special.log_softmax(np.transpose(logs), axis=1)


class Spectrum(TabulatedMeasure):
    """A network's spectrum is the log of the fraction of its time course's power in each of four bands."""

    name = "spectrum"
    chart = "intervals"
    effect_label = "log ratio in the best band"
    value_label = "log share of power"

    @classmethod
    def check_runs(cls, repetition_times: Iterable[tuple[str, float | None]]) -> None:
        if unknown := [name for name, seconds in repetition_times if not seconds]:
            raise InputError(
                f"The spectrum needs each run's repetition time, which is not known for {brief_list(unknown)}. Give "
                'it in a JSON file of the run\'s name, as {"RepetitionTime": 2.0}, or in Python as '
                "findings(repetition_time=2.0). Or leave spectrum out of the measures."
            )

    def _runs(self) -> Iterator[list[_Run]]:
        """Yield each subject's or visit's list of runs, without those in which every volume was dropped."""
        subjects = self.analysis.sample.subjects
        for subject, courses in zip(subjects, self.analysis.fit.time_courses, strict=True):
            yield [
                _Run(run_courses, run.repetition_time or 0.0)
                for run, run_courses in subject.by_run(courses)
                if len(run.kept)
            ]

    def _band_edges(self, units: list[list[_Run]]) -> NDArray:
        """Divide the frequencies that all runs have into bands that are equally wide on a log scale."""
        runs = [run for unit in units for run in unit]
        shortest = min(run.duration for run in runs)
        low = max(_LOWEST, _FEWEST_CYCLES / shortest)
        high = min(_HIGHEST, *(run.highest_frequency() for run in runs))
        if high < _LEAST_RANGE * low:
            raise InputError(
                f"The runs share too few frequencies for a spectrum: the shortest, of {shortest:.0f} s, resolves none "
                f"below {low:.3g} Hz, and one has none above {high:.3g} Hz. Check the repetition times, leave out "
                "very short runs, or leave spectrum out of the measures."
            )
        return np.geomspace(low, high, _N_BANDS + 1)

    def compute(self) -> Values:
        """Return each subject's or visit's log fraction of power, with a column for each network and band."""
        units = list(self._runs())
        edges = self._band_edges(units)
        bands = list(pairwise(edges.tolist()))
        columns = [
            Column(f"{name}_band_{band}", Part(network), f"{low:.2g} to {high:.2g} Hz")
            for network, name in enumerate(network_names(len(self.analysis.fit.population)))
            for band, (low, high) in enumerate(bands, 1)
        ]
        about = {
            "Description": "The log of each time course's share of power in each band of frequencies.",
            "BandsHz": bands,
        }
        return Values(columns, np.array([_log_shares(runs, edges).ravel() for runs in units]), about)

    def sentence(self, estimate: Estimate, words: Wording) -> str:
        change, interval = ratio_in_words(estimate.effect, estimate.margin)
        return (
            f"{self.subject(words)} differs: its share of power from {estimate.where} is {change} "
            f"{words.comparison} ({interval}, allowing for the choice of band; {words.p})."
        )

    def detectable(self, size: float, noun: str) -> str:
        return f"{rise_in_words(size)} in a band's share of its power"

    @classmethod
    def methods(cls, settings: Mapping[str, Any], noun: str) -> str:
        return (
            f"A network's spectrum was the log share of its time course's power in each of {_N_BANDS} bands (after "
            "@allen2011), by the Lomb-Scargle periodogram. The bands divided the frequencies that all runs "
            f"had, within {_LOWEST:g} to {_HIGHEST:g} Hz, evenly on a log scale."
        )


MEASURE = Spectrum
