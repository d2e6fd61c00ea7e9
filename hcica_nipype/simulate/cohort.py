"""Who is in a brain-like study: groups, scores, twins and the visits that they came to."""

import numpy as np
import pandas as pd

from hcica_nipype.simulate.brain_scenario import BrainScenario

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
