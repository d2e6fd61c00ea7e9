"""Small XCP-D folders. Of each run's 50 volumes, 10 to 13 were outliers."""

import numpy as np
import pandas as pd
import surfaces
from folders import NUMBERS, SPACE, people, save, scan, write_json, write_tsv

FLAGGED = np.isin(np.arange(50), [10, 11, 12, 13])
BAND_PASS = {
    "Bandpass filter": {"Low-pass cutoff (Hz)": 0.08, "High-pass cutoff (Hz)": 0.01, "Filter order": 2}
}


def write_xcpd(folder, kind="parcels", hashed="", censored=False, outliers=None):
    """Breathing adds 0.3 mm to the motion that is not filtered. `hashed` is put into every name and column."""
    kept = ~FLAGGED if censored else slice(None)
    for number in NUMBERS:
        stem = folder / f"sub-{number:02}/func/sub-{number:02}{hashed}_task-rest"
        stem.parent.mkdir(parents=True)
        filtered = number / 100 + FLAGGED
        tables = {
            "outliers": pd.DataFrame(outliers or {"framewise_displacement": FLAGGED}).astype(int),
            "motion": pd.DataFrame(
                {"framewise_displacement": filtered + 0.3, "framewise_displacement_filtered": filtered}
            ),
            "design": pd.DataFrame(np.zeros((50, 36))).add_prefix("regressor"),
        }
        if kind == "volume":
            save(
                stem.with_name(f"{stem.name}_{SPACE}_desc-denoised_bold.nii.gz"),
                scan(number)[..., kept] - 1000,
            )
        elif kind == "cifti":
            axis = surfaces.brain_models()
            values = surfaces.series(surfaces.networks(surfaces.positions(axis)), number)[kept] - 1000
            surfaces.save_cifti(
                stem.with_name(f"{stem.name}_space-fsLR_desc-denoised_bold.dtseries.nii"), values, axis
            )
        else:
            values = surfaces.series(surfaces.parcel_networks(), number)[kept] - 1000
            tables[f"{SPACE}_atlas-own_stat-mean_timeseries"] = pd.DataFrame(values, columns=surfaces.PARCELS)
        for ending, table in tables.items():
            write_tsv(stem.with_name(f"{stem.name}_{ending}.tsv"), table.add_suffix(hashed))
        space = "space-fsLR" if kind == "cifti" else SPACE
        write_json(
            stem.with_name(f"{stem.name}_{space}_desc-denoised_bold.json"),
            RepetitionTime=0.8,
            SoftwareFilters=BAND_PASS,
        )
        write_json(
            stem.with_name(f"{stem.name}_outliers.json"),
            **{f"framewise_displacement{hashed}": {"Threshold": 0.3}},
        )
    write_tsv(folder / "participants.tsv", people())
    write_json(folder / "dataset_description.json", GeneratedBy=[{"Name": "XCP-D", "Version": "0.10.7"}])
    return folder
