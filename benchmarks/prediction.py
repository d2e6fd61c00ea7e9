"""Tell autism from control at a site that was left out of ABIDE: NetworkFeatures against nilearn's tangent connectome.

All methods get one classifier, a ridge whose penalty is chosen within the training people. The peer also gets its
best ridge, which is chosen on the test people and so flatters it.
"""

import warnings
from collections.abc import Iterator
from itertools import product

import numpy as np
from harness import options, print_table, sized, threads, timed
from nilearn.connectome import ConnectivityMeasure
from real_series import scans
from scipy.stats import zscore
from sklearn.base import clone
from sklearn.linear_model import RidgeClassifier, RidgeClassifierCV
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from hcica_nipype import HCICAWarning, NetworkFeatures

PENALTIES = np.logspace(-2, 5, 8)
RIDGE = RidgeClassifierCV(PENALTIES)
N_SHUFFLES = sized(100, 2)

TANGENT = ConnectivityMeasure(kind="tangent", vectorize=True, discard_diagonal=True)
Z_SCORE = FunctionTransformer(lambda runs: [zscore(run) for run in runs])
METHODS = {
    "default": ("NetworkFeatures()", NetworkFeatures()),
    "twenty": ("NetworkFeatures(20)", NetworkFeatures(sized(20, 5))),
    "peer": ("nilearn, 200 parcels", TANGENT),
    "peer-z": ("nilearn, 200 z-scored parcels", make_pipeline(Z_SCORE, TANGENT)),
}

Fold = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Who is left out, and the features of the training and of the test people."""


def folds_of(transformer) -> Iterator[Fold]:
    table = scans("abide")
    for site in sorted(set(table.site)):
        is_test = (table.site == site).to_numpy()
        fresh = clone(transformer)
        training = fresh.fit_transform([run.astype(float) for run in table.series[~is_test]])
        yield is_test, training, fresh.transform([run.astype(float) for run in table.series[is_test]])


def areas(classifier, folds: list[Fold], labels: np.ndarray) -> list[float]:
    """Return the area under the ROC curve at each site."""
    return [
        roc_auc_score(
            labels[is_test], clone(classifier).fit(training, labels[~is_test]).decision_function(test)
        )
        for is_test, training, test in folds
    ]


def rows_of(method: str) -> Iterator[list[object]]:
    table = scans("abide")
    labels = (table.diagnosis == "autism").astype(int)
    name, transformer = METHODS[method]
    with timed() as timing:
        folds = list(folds_of(transformer))
        found = areas(RIDGE, folds, labels.to_numpy())
    sizes = ", ".join(str(training.shape[1]) for _, training, _ in folds)
    yield [name, sizes, *found, np.mean(found), f"{timing.cpu_seconds:.0f}"]

    if method.startswith("peer"):
        scalers = (None, StandardScaler())
        ridges = [
            make_pipeline(scaler, RidgeClassifier(alpha)) for scaler, alpha in product(scalers, PENALTIES)
        ]
        best = max((areas(ridge, folds, labels.to_numpy()) for ridge in ridges), key=np.mean)
        yield ["… with its best ridge", "", *best, np.mean(best), ""]
    if method == "default":
        # The features never see the labels, so only the classifier has to be fitted again.
        rng = np.random.default_rng(0)
        shuffles = (labels.groupby(table.site).transform(rng.permutation) for _ in range(N_SHUFFLES))
        null = np.array([areas(RIDGE, folds, shuffled.to_numpy()) for shuffled in shuffles])
        means = null.mean(axis=1)
        yield [
            "… with shuffled labels",
            "",
            *null.mean(axis=0),
            f"{means.mean():.3f} ± {means.std():.3f}",
            "",
        ]


def main() -> None:
    chosen = options(__doc__, list(METHODS)).only
    warnings.simplefilter("ignore", HCICAWarning)
    header = ["Features", "Their number", *sorted(set(scans("abide").site)), "Mean", "CPU seconds"]
    with threads(1):
        print_table(header, (row for method in chosen for row in rows_of(method)))


if __name__ == "__main__":
    main()
