"""Permutations and TFCE, against statsmodels and against thresholding."""

import itertools
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import ndimage

from hcica_nipype import HCICA
from hcica_nipype.analysis import family_wise_p
from hcica_nipype.engine.resources import Needs
from hcica_nipype.errors import InputError
from hcica_nipype.interfaces.permutations import FamilyWise, PermutationChunk
from hcica_nipype.model.family_wise import permute
from hcica_nipype.model.hypotheses import list_hypotheses, voxelwise_test
from hcica_nipype.outputs.stored_fit import load_analysis
from hcica_nipype.settings import Fitting, Questions
from hcica_nipype.simulate import Scenario, SimulatedStudy
from hcica_nipype.spaces.volumes.images import read_maps
from hcica_nipype.spaces.volumes.smoothing import neighbour_table
from hcica_nipype.stats.clusters import Enhancement
from hcica_nipype.stats.permutations import PermutationTest, corrected_p, draw_permutations
from hcica_nipype.workflows import StudySize, run_workflow
from hcica_nipype.workflows.permutations import PERMUTATIONS_PER_NODE, init_permutation_wf

CONTRASTS = {"mixed": "2 * score + group[control] - group[patient]"}


def fitted(formula):
    scenario = Scenario(n_subjects=15, n_networks=2, shape=(12, 10, 2), n_volumes=60, shortest_run=0.4)
    study = SimulatedStudy(replace(scenario, group_networks=(0,)), seed=1)
    model = HCICA(2, formula=formula, mask=study.mask_img, n_starts=1)
    return model.fit([study.series(i) for i in range(15)], study.covariates.assign(site=list("abc") * 5))


@pytest.fixture(scope="module")
def first_stage(tmp_path_factory):
    """The same study, fitted without its covariates."""
    path = tmp_path_factory.mktemp("first_stage") / "fit.npz"
    fitted("1").save(path)
    return load_analysis(path).fit


@pytest.fixture(scope="module")
def fit_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.npz"
    fitted("group + score + site").save(path)
    return str(path)


@pytest.fixture(scope="module")
def analysis(fit_file):
    return load_analysis(fit_file)


@pytest.mark.parametrize(
    "hypothesis", [[0, -1, 0], [2, 0.01, -1], [[1, 0, 0], [0, 0, 1]], np.eye(3)], ids=str
)
def test_statistics_match_statsmodels_on_an_explicitly_permuted_design(hypothesis):
    rng = np.random.default_rng(0)
    hypothesis = np.array(hypothesis, float)
    covariates = (rng.standard_normal((14, 3)) + rng.standard_normal((14, 1))) * [1, 100, 1]
    centred = covariates - covariates.mean(axis=0)
    weights = rng.uniform(0.2, 3, 14)
    maps = 50 + centred @ rng.standard_normal((3, 140)) + rng.standard_normal((14, 140))
    orders = draw_permutations(14, 0, range(3))
    heights = PermutationTest(maps, centred, weights, hypothesis, None).heights(orders)

    rows = np.atleast_2d(hypothesis)
    roots = np.sqrt(weights)
    reduced = np.column_stack([np.ones(14), centred @ np.linalg.svd(rows)[2][len(rows) :].T])
    tested = np.column_stack([sm.WLS(column, reduced, weights).fit().wresid for column in rows @ centred.T])
    restriction = np.eye(4)[-len(rows) :]
    for (index, order), voxel in itertools.product(enumerate(orders), (0, 31, 127, 128, 139)):
        full = sm.WLS(
            maps[:, voxel], np.column_stack([reduced, tested[order] / roots[:, None]]), weights
        ).fit()
        if hypothesis.ndim == 1:
            assert heights[index, voxel] == pytest.approx(full.t_test(restriction).tvalue.item(), abs=1e-5)
        else:
            assert heights[index, voxel] ** 2 == pytest.approx(full.f_test(restriction).fvalue, rel=1e-5)


def doubting(analysis, doubtful):
    first_stage = analysis.fit.first_stage
    first_stage = replace(first_stage, doubtful=np.full_like(first_stage.doubtful, doubtful))
    return replace(analysis, fit=replace(analysis.fit, first_stage=first_stage))


def test_a_permutation_that_turns_the_group_into_the_site_gives_no_evidence():
    design = np.array([[1, 1, -1, -1, 1, 1, -1, -1], [1, -1, 1, -1, 1, -1, 1, -1]], float).T
    maps = np.random.default_rng(0).standard_normal((8, 5))
    test = PermutationTest(maps, design, np.ones(8), np.array([1.0, 0]), None)
    assert not test.heights(np.array([[0, 2, 1, 3, 4, 6, 5, 7]])).any()


def test_after_a_refit_beyond_doubt_the_unpermuted_statistics_are_the_wald_tests(analysis):
    fit = doubting(analysis, False).fit
    for hypothesis in list_hypotheses(analysis.design, CONTRASTS):
        wald = voxelwise_test(fit, analysis.design, hypothesis)
        observed = [scores[0] for scores, _ in permute(fit, analysis.design, hypothesis, None)]
        want = np.sqrt(wald["F"]) if hypothesis.weights is None else np.abs(wald["t"])
        np.testing.assert_allclose(observed, want, rtol=1e-5, atol=1e-5)


def test_after_a_doubtful_refit_they_stop_at_the_first_stages_largest(analysis, first_stage):
    fit = doubting(analysis, True).fit
    design = analysis.design
    capped = 0
    assert np.ptp(fit.weights) > 0.1
    first_stage = replace(fit, unmixed=first_stage.unmixed, weights=first_stage.weights)
    for hypothesis in list_hypotheses(design, CONTRASTS):
        refitted, initial = (
            np.sqrt(wald["F"]) if hypothesis.weights is None else np.abs(wald["t"])
            for wald in (voxelwise_test(one, design, hypothesis) for one in (fit, first_stage))
        )
        ceiling = initial.max(axis=1, keepdims=True)
        observed = [scores[0] for scores, _ in permute(fit, design, hypothesis, None)]
        np.testing.assert_allclose(observed, np.minimum(refitted, ceiling), rtol=1e-5, atol=1e-5)
        capped += (refitted > ceiling + 0.01).sum()
    assert capped


def by_thresholds(volume):
    """Extents are constant between two neighbouring values of the map, so this sum is the exact integral."""
    scores = np.zeros(volume.shape)
    for side in (volume, -volume):
        for low, high in itertools.pairwise([0, *np.unique(side[side > 0])]):
            labels, _ = ndimage.label(side >= high)
            scores += (labels > 0) * np.sqrt(np.bincount(labels.ravel())[labels]) * (high**3 - low**3) / 3
    return scores


@pytest.mark.parametrize("shape", [(9, 8, 7), (15, 12, 1)])
@pytest.mark.parametrize("kind", ["white", "smooth", "ties and zeros", "one sign"])
def test_tfce_matches_thresholding(shape, kind):
    rng = np.random.default_rng(1)
    volume = 2 * rng.standard_normal(shape)
    inside = rng.random(shape) < 0.85
    change = {
        "smooth": lambda v: 4 * ndimage.gaussian_filter(v, 1),
        "ties and zeros": np.rint,
        "one sign": abs,
    }
    volume = (change.get(kind, np.array)(volume) * inside).astype(np.float32).astype(float)
    coordinates = rng.permutation(np.argwhere(inside))
    scores = Enhancement.of_voxels(neighbour_table(coordinates + 5))(volume[tuple(coordinates.T)])
    np.testing.assert_allclose(scores, by_thresholds(volume)[tuple(coordinates.T)], rtol=1e-9)


def test_p_counts_the_observed_value_and_ties():
    p = corrected_p(np.array([0.0, 2.0, 2.5, 9.0]), np.array([3.0, 1.0, 2.0, 2.0]))
    np.testing.assert_allclose(p, [5 / 5, 4 / 5, 2 / 5, 1 / 5])


def test_permutations_that_keep_the_groups_tie_with_a_huge_effect():
    group = np.repeat([-0.5, 0.5], 3)[:, None]
    maps = 1000 * group + np.random.default_rng(2).standard_normal((6, 8))
    tfce = Enhancement.of_voxels(neighbour_table(np.argwhere(np.ones((2, 2, 2)))))
    test = PermutationTest(maps, group, np.ones(6), np.ones(1), tfce)
    maxima = test.maxima(np.array(list(itertools.permutations(range(6)))))
    for observed, null in zip(test.observed(), maxima, strict=True):
        assert corrected_p(observed, null).min() == (1 + 2 * 6 * 6) / 721


def test_empty_voxels_are_never_significant_and_nan_is_refused():
    centred = np.linspace(-1, 1, 8)[:, None]
    maps = np.random.default_rng(3).standard_normal((8, 5))
    maps[:, 2] = 0
    test = PermutationTest(maps, centred, np.ones(8), np.ones(1), None)
    assert corrected_p(test.observed()[0], test.maxima(draw_permutations(8, 0, range(20)))[0])[2] == 1
    maps[0, 0] = np.nan
    with pytest.raises(InputError, match="NaN"):
        PermutationTest(maps, centred, np.ones(8), np.ones(1), None)


def test_maxima_depend_on_the_seed_but_not_on_chunks_or_threads(analysis):
    tfce = analysis.sample.space.enhancement

    def maxima(seed, numbers, threads=1):
        hypothesis = list_hypotheses(analysis.design, {})[0]
        networks = permute(analysis.fit, analysis.design, hypothesis, tfce, seed, numbers, threads)
        return np.array([null for _, null in networks])

    whole = maxima(4, range(60))
    np.testing.assert_array_equal(whole, maxima(4, range(60), threads=3))
    np.testing.assert_array_equal(whole, np.dstack([maxima(4, range(*r)) for r in ((1,), (1, 32), (32, 60))]))
    assert not np.isin(maxima(5, range(60)), whole).any()


@pytest.mark.parametrize("across", [False, True])
def test_p_values_match_a_direct_count(analysis, first_stage, across):
    analysis = doubting(analysis, True)
    fit = analysis.fit
    design = analysis.design
    coordinates = analysis.sample.space.mask.coordinates
    hypothesis = list_hypotheses(design, {})[0]
    tfce = Enhancement.of_voxels(neighbour_table(coordinates))

    def scores(one, orders):
        """(networks, orders, voxels) for each kind."""
        heights = [
            PermutationTest(maps, design.centred, weights, hypothesis.weights, None).heights(orders)
            for maps, weights in zip(one.unmixed, one.weights, strict=True)
        ]
        return {"pmax": np.abs(heights), "ptfce": np.apply_along_axis(tfce, 2, heights)}

    null = scores(fit, draw_permutations(15, 7, range(39)))
    refitted, initial = (scores(one, np.arange(15)[None]) for one in (fit, first_stage))
    p = family_wise_p(analysis, hypothesis, 39, 7, across)
    for name in ("pmax", "ptfce"):
        observed = np.minimum(refitted[name], initial[name].max(axis=2, keepdims=True))
        maxima = null[name].max(axis=(0, 2) if across else 2, keepdims=True)
        np.testing.assert_allclose(p[name], (1 + (maxima >= observed).sum(axis=1)) / 40)
        assert p[name].min() == 1 / 40
    bare = family_wise_p(
        replace(analysis, sample=replace(analysis.sample, space=None)), hypothesis, 39, 7, across
    )
    assert list(bare) == ["pmax"]
    np.testing.assert_array_equal(bare["pmax"], p["pmax"])


def test_a_repeated_network_costs_nothing_across_networks(analysis):
    fit = analysis.fit
    design = analysis.design
    twice = replace(fit, unmixed=fit.unmixed[[0, 0]], weights=fit.weights[[0, 0]])
    hypothesis = list_hypotheses(design, {})[1]
    within, across = (
        family_wise_p(replace(analysis, fit=twice), hypothesis, 50, 0, scope) for scope in (False, True)
    )
    np.testing.assert_array_equal(within["pmax"], across["pmax"])


def test_workflow_matches_the_function_and_reuses_chunks(fit_file, analysis, tmp_path):
    def run(count, **settings):
        questions = Questions(permutations=count, contrasts=CONTRASTS, **settings)
        events = []
        needs = Needs(StudySize(n_voxels=240, grid_voxels=240), 15, Fitting(n_components=2), questions)
        workflow = init_permutation_wf(questions=questions, random_seed=3, needs=needs)
        workflow.inputs.inputnode.fit_file = fit_file
        summary = run_workflow(
            workflow, work_dir=tmp_path, plugin="Linear", progress=lambda *e: events.append(e)
        )
        started = {name.split(".")[-1] for name, event in events if event == "start"} - {"gather"}
        return started, next(node for node in summary.graph if node.name == "family_wise").result.outputs

    assert run(PERMUTATIONS_PER_NODE)[0] == {"permute_001", "family_wise"}
    assert run(PERMUTATIONS_PER_NODE + 9)[0] == {"permute_002", "family_wise"}
    assert run(PERMUTATIONS_PER_NODE + 9, alpha=0.01)[0] == set()
    started, outputs = run(PERMUTATIONS_PER_NODE + 9, fwe_across_networks=True)
    assert started == {"family_wise"}

    mask = analysis.sample.space.mask
    for index, hypothesis in enumerate(list_hypotheses(analysis.design, CONTRASTS)):
        expected = family_wise_p(analysis, hypothesis, PERMUTATIONS_PER_NODE + 9, 3, True)
        for kind, p in expected.items():
            path = getattr(outputs, f"{kind}_files")[index]
            assert path.endswith(f"contrast-{hypothesis.name}_stat-{kind}_statmap.nii.gz")
            np.testing.assert_array_equal(read_maps(path, mask), p.astype(np.float32))
            sidecar = json.loads(Path(path.replace(".nii.gz", ".json")).read_text())
            assert (sidecar["Permutations"], sidecar["CorrectedOver"]) == (
                PERMUTATIONS_PER_NODE + 9,
                "the voxels of all networks",
            )


def test_repeated_and_foreign_chunks_are_refused(fit_file, tmp_path):
    chunk = PermutationChunk(fit_file=fit_file, contrasts=CONTRASTS, count=5).run(cwd=str(tmp_path))
    path = chunk.outputs.maxima_file
    for files, contrasts, message in (
        ([path, path], CONTRASTS, "repeats permutations"),
        ([path], {}, "other contrasts"),
        ([path], {"mixed": "score"}, "other contrasts"),
    ):
        with pytest.raises(InputError, match=message):
            FamilyWise(fit_file=fit_file, contrasts=contrasts, maxima_files=files).run(cwd=str(tmp_path))
