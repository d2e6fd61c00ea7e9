"""The public parcel series, with their covariates, read and whitened once in each process."""

from functools import cache

import numpy as np
import pandas as pd
from harness import TINY, public_data, sized

from hcica_nipype import analysis as steps
from hcica_nipype.design.units import visit_label
from hcica_nipype.results.sample import RunRecord, Whitened
from hcica_nipype.settings import Cleaning
from hcica_nipype.study.loading import LoadedRun


def study_table(name: str) -> pd.DataFrame:
    """Give a data set as a study table, with a row for each scan."""
    if name == "adhd":
        table = pd.read_csv(public_data() / "adhd/phenotypes.csv").rename(columns={"Subj": "participant_id"})
        table["file"] = table.participant_id + "_timeseries_cc200.csv.gz"
    elif name == "abide":
        names = {
            "SUB_ID": "participant_id",
            "SITE_ID": "site",
            "AGE_AT_SCAN": "age",
            "func_mean_fd": "motion",
        }
        table = pd.read_csv(public_data() / "abide/scans.csv").rename(columns=names)
        table["diagnosis"] = table.DX_GROUP.map({1: "autism", 2: "control"})
    elif name == "propofol":
        table = pd.read_csv(public_data() / "propofol/scans.csv").rename(
            columns={"subject": "participant_id"}
        )
        table["session"] = table.level
    else:
        table = pd.read_csv(public_data() / name / "study.csv", dtype={"session": str}).rename(
            columns={"bold": "file"}
        )
    if TINY:  # whole people or families, from all sites
        blocks = table.get("family", table.participant_id)
        kept = blocks.unique()[:: blocks.nunique() // (30 if name == "abide" else 12)]
        table = table[blocks.isin(kept)].reset_index(drop=True)
    return table.assign(bold=[public_data() / name / file for file in table.file])


@cache
def scans(name: str) -> pd.DataFrame:
    """As `study_table`, with each scan's `series` and `label`. ABIDE loses the four people who have flat parcels."""
    table = study_table(name)
    if name == "adhd":
        series = [np.loadtxt(path, np.float32, delimiter=",").T.copy() for path in table.bold]
    else:
        series = [np.load(path).astype(np.float32) for path in table.bold]
    series = sized(series, [one[:60, :40] for one in series])
    labels = table.participant_id.astype(str).str.removeprefix("sub-").tolist()
    if "session" in table:
        labels = list(map(visit_label, labels, table.session))
    table = table.assign(series=series, label=labels)
    if name == "abide":
        table = table[[np.ptp(one, axis=0).all() for one in series]]
    return table.reset_index(drop=True)


def whiten(label: str, *runs: np.ndarray) -> Whitened:
    loaded = [LoadedRun(series.copy(), RunRecord(len(series))) for series in runs]
    return steps.whiten(label, loaded, None, Cleaning(fwhm=0), None, all_dimensions=True)


@cache
def whitened(name: str, row: int) -> Whitened:
    return whiten(scans(name).label[row], scans(name).series[row])
