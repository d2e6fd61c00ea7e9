"""Draw the participants of a simulated study, and list their covariates."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hcica_nipype.simulate.brain_scenario import BrainScenario

_DISCORDANT = 4  # one pair of twins in this many may consist of a patient and a control


def _labels(prefix: str, indices: NDArray, count: int) -> list[str]:
    """Name some of `count` subjects or families, given their `indices` from 0, as in sub-01."""
    digits = max(2, len(str(count)))
    return [f"{prefix}{index + 1:0{digits}}" for index in indices]


def covariate_table(subjects: NDArray, design: NDArray) -> pd.DataFrame:
    """Return the id, group and score of each scan, from its subject's index and the first two columns of `design`."""
    ids = _labels("sub-", subjects, subjects.max() + 1)
    groups = np.where(design[:, 0], "patient", "control")
    return pd.DataFrame({"participant_id": ids, "group": groups, "score": design[:, 1]})


class Cohort:
    """Draw the participants of a simulated study: their groups, scores, twin pairs and attended visits.

    Every array has a row for each scan, which is a subject or one visit of a subject. `table` holds the covariates
    as a DataFrame.
    """

    def __init__(self, scenario: BrainScenario, rng: np.random.Generator) -> None:
        count = scenario.n_subjects
        patient = rng.permutation(count) < round(scenario.patient_share * count)
        score = rng.uniform(-1, 1, count).round(4)
        family = np.arange(count)
        # Sorting by group pairs each subject with a twin from the same group.
        pairs = np.argsort(patient, kind="stable")[: count // 2 * 2].reshape(-1, 2)
        pairs = rng.permutation(pairs)[: round(scenario.twin_share * count / 2)]
        # Some pairs then exchange their second twins, which can mix the groups.
        pairs[::_DISCORDANT, 1] = np.roll(pairs[::_DISCORDANT, 1], 1)
        family[pairs[:, 1]] = pairs[:, 0]
        attended = rng.random((count, scenario.n_visits)) >= scenario.missed
        # A subject who would miss every visit attends one at random.
        attended[np.arange(count), rng.integers(scenario.n_visits, size=count)] |= ~attended.any(axis=1)

        self.subject, self.visit = np.nonzero(attended)
        self.family = family[self.subject]
        self.time = self.visit / max(scenario.n_visits - 1, 1)
        """The time of each scan (scans,), from 0 at the first visit to 1 at the last."""
        patient = patient[self.subject]
        columns = [patient, score[self.subject], self.time, patient * self.time]
        self.design = np.column_stack(columns[: 4 if scenario.n_visits > 1 else 2])
        """The values (scans, 2 or 4) of group and score and, with several visits, of time and group × time."""

        self.table = covariate_table(self.subject, self.design)
        if scenario.sites:
            self.table["site"] = [f"site{i % len(scenario.sites) + 1}" for i in self.subject]
        if scenario.twin_share:
            self.table["family_id"] = _labels("fam", self.family, count)
        if scenario.n_visits > 1:
            self.table.insert(1, "session", (self.visit + 1).astype(str))
            self.table["time"] = self.time.round(4)
