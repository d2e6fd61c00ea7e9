"""Correlate each network's time course with the task, as BIDS events files describe it."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.errors import InputError
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.sample import RunRecord
from hcica_nipype.stats.correlation import correlations, task_regressor
from hcica_nipype.study.pairing import check_same_run
from hcica_nipype.tables.table import read_table

ALL_EVENTS = "(all)"


@dataclass(frozen=True)
class RunCorrelation:
    """This class holds the correlation of each network's time course with one trial type, in one run."""

    subject: int
    """The index of the subject's row in the design."""
    run: int
    """The index of the run among the subject's runs, from 0."""
    trial_type: str
    r: NDArray
    """Pearson's correlation with the task regressor, for each network."""


def _read_events(path: str) -> tuple[NDArray, NDArray, NDArray]:
    """Read a BIDS events file, and return the onsets, durations and trial types of the events that have an onset.

    An unknown duration becomes 0, and an unknown trial type an empty string.
    """
    table = read_table(path, ("onset",))
    if not table.rows:
        raise InputError(f"{path}: has no events. Add a row for each.")
    onsets, durations = (np.array(table.numbers(table.find(name) or name)) for name in ("onset", "duration"))
    known = ~np.isnan(onsets)  # BIDS allows n/a, as for a response that never came
    if not known.any():
        raise InputError(f"{path}: no event has an onset. Give each its onset in seconds.")
    if np.isinf(onsets).any() or np.isinf(durations[known]).any() or (durations[known] < 0).any():
        raise InputError(
            f"{path}: an event has an infinite onset, or a negative duration. Fix or delete its row."
        )
    types = [""] * len(onsets)
    if column := table.find("trial_type"):
        cells = [table.cell(row, column) for row in table.rows]
        types = ["" if cell.missing else cell.text for cell in cells]
    if ALL_EVENTS in types:
        raise InputError(f"{path}: the trial type {ALL_EVENTS} would be taken for all events. Rename it.")
    return onsets[known], np.nan_to_num(durations[known]), np.array(types)[known]


def _correlate_run(path: str, run: RunRecord, courses: NDArray) -> dict[str, NDArray]:
    """Correlate one run's time courses (all volumes, networks) with the task in the events file `path`.

    Return the correlations (networks,) for all events together, and then for each trial type in alphabetical order.
    """
    if not run.repetition_time:
        raise InputError(f"{path}: its run has no repetition time. Give RepetitionTime in a JSON sidecar.")
    onsets, durations, types = _read_events(path)
    seconds = run.n_volumes * run.repetition_time
    if np.median(onsets) >= seconds:
        raise InputError(
            f"{path}: most events begin after the run's end, at {seconds:g} s. Give onsets in seconds, and "
            "check the repetition time."
        )
    # Without a StartTime, a volume is timed at the middle of its acquisition. Slice-timing correction usually aligns
    # to that time, and it is the average time of uncorrected slices.
    first = run.repetition_time / 2 if run.start_time is None else run.start_time
    times = first + run.kept * run.repetition_time
    chosen = {ALL_EVENTS: np.ones(len(types), bool)}
    for trial_type in sorted(set(types.tolist()) - {""}):
        chosen[trial_type] = types == trial_type
    regressors = [task_regressor(onsets[events], durations[events], times) for events in chosen.values()]
    by_type = zip(chosen, correlations(courses[run.kept].T, np.array(regressors)).T, strict=True)
    found = {name: r for name, r in by_type if not np.isnan(r).all()}
    if not found:
        raise InputError(f"{path}: the task does not vary over the volumes that were kept. Check the onsets.")
    return found


def run_correlations(
    analysis: Analysis, events_files: Sequence[Sequence[str | None]]
) -> tuple[list[RunCorrelation], list[str]]:
    """Correlate the time courses with the task in every run that has a usable events file.

    `events_files` holds, for each subject, a path or None for each run. Return the correlations, and a notice for each
    run that was left out.
    """
    subjects = analysis.sample.subjects
    wanted = [len(subject.runs) for subject in subjects]
    given = [len(of_subject) for of_subject in events_files]
    if given != wanted:
        raise InputError(
            f"events_files has {given} entries for the subjects, who have {wanted} runs. Give a file or None "
            "for each run."
        )
    found = []
    notices = []
    uses = Counter(path for of_subject in events_files for path in of_subject)
    for index, (subject, courses) in enumerate(zip(subjects, analysis.fit.time_courses, strict=True)):
        for number, (run, run_courses) in enumerate(subject.by_run(courses)):
            if not (path := events_files[index][number]) or not len(run.kept):
                continue
            try:
                if run.bold and uses[path] == 1:  # one file may serve all runs of the same timing
                    check_same_run(run.bold, path, "events", path)
                by_type = _correlate_run(path, run, run_courses)
            except InputError as error:
                notices.append(f"Left out of the task correlations: {error.problems[0]}")
            else:
                found += [RunCorrelation(index, number, name, r) for name, r in by_type.items()]
    return found, list(dict.fromkeys(notices))


def summary_rows(found: Sequence[RunCorrelation], design: Design) -> Iterator[tuple]:
    """Yield the rows of the table that summarises the task correlations, for all subjects and for each factor level.

    A row holds the network (from 1), trial type, factor, level, number of subjects, mean and standard deviation. A
    subject's runs are averaged first.
    """
    runs: dict[str, dict[int, list[NDArray]]] = defaultdict(lambda: defaultdict(list))
    for correlation in found:
        runs[correlation.trial_type][correlation.subject].append(correlation.r)
    groups: dict[tuple[str | None, str | None], NDArray] = {(None, None): np.ones(len(design.units), bool)}
    for factor, levels in design.levels.items():
        groups |= {(factor, level): np.array(design.covariates[factor]) == level for level in levels}
    for name in sorted(runs, key=lambda name: (name != ALL_EVENTS, name)):
        means = np.array([np.mean(of_subject, axis=0) for of_subject in runs[name].values()])
        units = list(runs[name])
        for network, r in enumerate(means.T, 1):
            for group, members in groups.items():
                known = members[units] & ~np.isnan(r)
                subjects = np.array(design.subjects)[units][known]
                values = [r[known][subjects == subject].mean() for subject in dict.fromkeys(subjects)]
                mean = np.mean(values) if values else None
                sd = np.std(values, ddof=1) if len(values) > 1 else None
                yield network, name, *group, len(values), mean, sd
