"""The peer: nilearn's CanICA, then dual regression and t tests, written for speed on two cores.

python benchmarks/canica.py STUDY_TABLE MASK OUTPUT [--clean] [--jobs N] [--networks N]
"""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from nilearn import masking, signal
from nilearn.decomposition import CanICA
from scipy import stats


def confounds(path: Path) -> np.ndarray:
    """The regressors of motion+wmcsf."""
    table = pd.read_csv(path, sep="\t")
    motion = table.filter(regex="^(trans|rot)_")
    motion = np.hstack([motion, motion.diff().fillna(0)])
    return np.hstack([motion, motion**2, table[["white_matter", "csf", "cosine00"]]])


def two_stages(
    bold: Path, mask: Path, maps: np.ndarray, nuisance: np.ndarray | None, output: Path
) -> np.ndarray:
    series = masking.apply_mask(bold, mask, smoothing_fwhm=None if nuisance is None else 6)
    series -= series.mean(axis=0)
    if nuisance is not None:
        series = signal.clean(series, detrend=False, standardize=None, confounds=nuisance).astype(np.float32)
    courses = stats.zscore(series @ np.linalg.pinv(maps - maps.mean(axis=1, keepdims=True)))
    own = np.linalg.pinv(courses) @ series
    masking.unmask(own, mask).to_filename(output / bold.name)
    return own


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("table", "mask", "output"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--clean", action="store_true", help="smooth by 6 mm and regress confounds")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--networks", type=int, default=14)
    options = parser.parse_args()
    options.output.mkdir(exist_ok=True)
    table = pd.read_csv(options.table, sep="\t")
    bolds = [options.table.parent / name for name in table.bold]
    nuisance = [confounds(options.table.parent / name) if options.clean else None for name in table.confounds]

    ica = CanICA(
        mask=nib.load(options.mask),
        n_components=options.networks,
        smoothing_fwhm=6 if options.clean else None,
        n_init=6,  # as many as ours; its default is 10
        detrend=False,
        standardize="zscore_sample",
        threshold=None,
        random_state=0,
        n_jobs=options.jobs,
    ).fit(bolds, confounds=nuisance if options.clean else None)
    maps = ica.components_.astype(np.float32)
    jobs = (
        delayed(two_stages)(b, options.mask, maps, n, options.output)
        for b, n in zip(bolds, nuisance, strict=True)
    )
    subjects = np.array(Parallel(options.jobs)(jobs)).reshape(len(bolds), -1)

    design = np.column_stack([np.ones(len(table)), table.group == "patient", table.score]).astype(np.float32)
    effects = np.linalg.pinv(design) @ subjects
    dof = len(table) - 3
    variance = ((subjects - design @ effects) ** 2).sum(axis=0) / dof
    for column in (1, 2):
        t = effects[column] / np.sqrt(variance * np.linalg.inv(design.T @ design)[column, column])
        q = stats.false_discovery_control(
            2 * stats.t.sf(np.abs(t), dof).reshape(options.networks, -1), axis=1
        )
        masking.unmask(q.astype(np.float32), options.mask).to_filename(options.output / f"q{column}.nii.gz")


if __name__ == "__main__":
    main()
