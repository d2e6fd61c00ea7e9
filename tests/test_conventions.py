"""Both estimators follow scikit-learn's conventions."""

import pickle
import zlib

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_checks

from hcica_nipype import HCICA, InputError, NetworkFeatures

MAPS = np.kron(np.eye(2, 8), np.linspace(1, 0.6, 8))
MOST_SUBJECTS = 5  # of a fit in the checks, to keep them quick


def run_from(seed, n_voxels=40):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((12, 2)) @ MAPS[:, :n_voxels] + 0.2 * rng.standard_normal((12, n_voxels))


def as_runs(table):
    """The checks make tables of numbers. A row seeds a run, which has more voxels if the table has more columns."""
    rows = np.asarray(table).astype(np.float32)
    runs = [run_from(zlib.crc32(row.tobytes()), 40 + row.size) for row in rows]
    return pd.Series(runs, table.index) if isinstance(table, pd.DataFrame) else runs


class OfRows:
    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True  # otherwise scikit-learn skips nearly all checks
        return tags


class FeaturesOfRows(OfRows, NetworkFeatures):
    def fit(self, X, y=None, *, confounds=None):
        return super().fit(as_runs(X)[:MOST_SUBJECTS], y)

    def transform(self, X, *, confounds=None):
        return super().transform(as_runs(X))

    def fit_transform(self, X, y=None):
        return self.fit(X, y).transform(X)


class StrengthsOfRows(OfRows, HCICA):
    """The checks of `transform` need one array. They are given the strengths, and `fit` gets no covariates."""

    def __sklearn_tags__(self):
        from sklearn.utils import TransformerTags

        tags = super().__sklearn_tags__()
        tags.transformer_tags = TransformerTags()
        return tags

    def fit(self, X, y=None):
        return super().fit(as_runs(X)[:MOST_SUBJECTS])

    def transform(self, X):
        return super().transform(as_runs(X)).strength

    def fit_transform(self, X, y=None):
        return self.fit(X, y).transform(X)


NOT_APPLICABLE = {
    "check_n_features_in": "a list of runs has no columns to count",
    "check_n_features_in_after_fitting": "a list of runs has no columns to count",
    "check_fit2d_1feature": "a list of runs has no columns to count",
    "check_fit1d": "a list of runs has one dimension, so it cannot be refused for that",
    "check_fit2d_predict1d": "a list of runs has one dimension, so it cannot be refused for that",
    "check_estimators_nan_inf": "NaN in a run marks a voxel without data, and is accepted",
    "check_complex_data": "it is about a table's cells, which only seed the runs here",
    "check_estimator_sparse_tag": "a sparse matrix cannot hold runs",
    "check_estimator_sparse_array": "a sparse matrix cannot hold runs",
    "check_estimator_sparse_matrix": "a sparse matrix cannot hold runs",
    "check_estimators_empty_data_messages": "it wants scikit-learn's words about a table without columns",
    "check_array_api_input": "runs are NumPy arrays, images or paths",
    "check_fit2d_1sample": "one subject is refused, but not with the word 'sample'",
}
WITH_ONE_COMPONENT = (
    "check_dont_overwrite_parameters",
    "check_methods_sample_order_invariance",
    "check_methods_subset_invariance",
)


def checks():
    if not hasattr(estimator_checks, "estimator_checks_generator"):
        yield pytest.param(None, None, marks=pytest.mark.skip(reason="needs scikit-learn 1.6"))
        return
    for adapted in (FeaturesOfRows(2), StrengthsOfRows(2, n_starts=1)):
        for estimator, check in estimator_checks.estimator_checks_generator(adapted):
            if check.func.__name__ not in NOT_APPLICABLE:
                yield pytest.param(estimator, check, id=f"{type(adapted).__name__}-{check.func.__name__}")


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "check"), list(checks()))
def test_scikit_learns_checks(estimator, check):
    if isinstance(estimator, NetworkFeatures) and check.func.__name__ in WITH_ONE_COMPONENT:
        estimator = clone(estimator).set_params(measures="shape")  # one network has no connectivity
    check(estimator)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_get_feature_names_out_error",
    ],
)
def test_scikit_learns_checks_of_named_output(name):
    getattr(estimator_checks, name)("NetworkFeatures", FeaturesOfRows(2))


@pytest.mark.parametrize("estimator", [HCICA(), NetworkFeatures()], ids=["HCICA", "NetworkFeatures"])
@pytest.mark.parametrize(
    "name",
    [
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
    ],
)
def test_scikit_learns_checks_that_need_no_data(estimator, name):
    getattr(estimator_checks, name)(type(estimator).__name__, estimator)


RUNS = [run_from(seed) for seed in range(8)]
TABLE = {"age": np.arange(8.0)}


@pytest.mark.parametrize(
    "call",
    [
        lambda: HCICA().transform(RUNS),
        lambda: HCICA().findings(),
        lambda: HCICA().subject_maps(0),
        lambda: NetworkFeatures().transform(RUNS),
    ],
)
def test_an_unfitted_estimator_raises_our_error_and_scikit_learns(call):
    with pytest.raises(NotFittedError, match="not been fitted") as caught:
        call()
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), InputError)


@pytest.mark.slow
def test_a_random_state_gives_each_fit_one_seed(tmp_path):
    state = np.random.RandomState(1)
    first, second, same, unseeded = (
        HCICA(2, n_starts=1, random_state=one).fit(RUNS, TABLE)
        for one in (state, state, np.random.RandomState(1), None)
    )
    assert first.random_state is state
    assert first._analysis.recipe.start == same._analysis.recipe.start != second._analysis.recipe.start
    for fitted in (first, unseeded):
        fitted.save(tmp_path / "fit.npz")
        loaded = HCICA.load(tmp_path / "fit.npz")
        np.testing.assert_equal(fitted.test("age", permutations=19), loaded.test("age", permutations=19))
        np.testing.assert_array_equal(loaded.fit(RUNS, TABLE).components_, fitted.components_)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.dtype("float64"), float])
def test_dtype_may_be_a_type(dtype):
    assert NetworkFeatures(2, dtype=dtype).fit(RUNS[:3]).hcica_.components_.dtype == dtype


@pytest.mark.parametrize("estimator", [HCICA, NetworkFeatures])
@pytest.mark.parametrize(
    ("name", "value"),
    [("dtype", None), ("dtype", np.int16), ("dtype", "floats"), ("random_state", -1), ("random_state", "0")],
)
def test_a_wrong_parameter_is_named(estimator, name, value):
    with pytest.raises(InputError, match=f"^{name} is "):
        estimator(**{name: value}).fit(RUNS)


@pytest.fixture(scope="module")
def fitted():
    return HCICA(2, n_starts=1).fit(RUNS, TABLE)


@pytest.mark.parametrize("subject", [8, -9, "sub-01", 1.0, None, True])
def test_a_subject_that_the_fit_lacks_is_explained(fitted, subject):
    with pytest.raises(InputError, match="from 0 to 7") as caught:
        fitted.subject_maps(subject)
    assert isinstance(caught.value, IndexError)
    np.testing.assert_array_equal(fitted.subject_maps(-8), fitted.subject_maps(np.int64(0)))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fitted: fitted.test(0), "contrast is 0. Give it as text"),
        (lambda fitted: fitted.test("age", fdr="holm"), "one of bh, by"),
        (lambda fitted: fitted.test("age", within_active="yes"), "between 0 and 1"),
        (lambda fitted: fitted.subgroup({"age": 3}), "spec is .* Give it as text"),
        (lambda fitted: fitted.findings(test_networks=[3]), "from 1 to 2"),
        (lambda fitted: fitted.findings(template=3), "template is 3"),
    ],
)
def test_a_choice_out_of_range_is_explained(fitted, call, words):
    with pytest.raises(InputError, match=words):
        call(fitted)
