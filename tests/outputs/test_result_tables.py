"""The tables of clusters, task correlations and template matches, against independent computations."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine
from nilearn.glm.first_level import compute_regressor
from scipy import ndimage, stats

from hcica_nipype import HCICA
from hcica_nipype.errors import InputError
from hcica_nipype.interfaces import FDR, WaldTest
from hcica_nipype.interfaces.tables import ClusterTables, TaskCorrelation, TemplateMatch
from hcica_nipype.outputs.stored_fit import load_analysis, save_analysis
from hcica_nipype.results.naming import check_template
from hcica_nipype.results.sample import RunRecord, SubjectRecord
from hcica_nipype.simulate import Scenario, SimulatedStudy
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.stats.correlation import task_regressor

SHAPE = (12, 10, 3)
N = 12
# The stored axes run posterior, left and superior.
AFFINE = np.array([[0, -2, 0, 11], [-3, 0, 0, 20], [0, 0, 4, -5], [0, 0, 0, 1.0]])
RUNS = (
    RunRecord(33, dropped=[0, 1, 17], repetition_time=2.0, entities={"task": "go", "run": "1"}),
    RunRecord(30, repetition_time=3.0),
)
EVENTS = pd.DataFrame({"onset": [4, 21.5, 40], "duration": [6, 3, 9], "trial_type": ["go", "stop", "go"]})


@pytest.fixture(scope="module")
def fit_file(tmp_path_factory):
    study = SimulatedStudy(Scenario(n_subjects=N, n_networks=2, shape=SHAPE, n_volumes=60), seed=2)
    model = HCICA(
        2, formula="group + site", mask=nib.Nifti1Image(np.ones(SHAPE, np.uint8), AFFINE), n_starts=1
    )
    model.fit([study.series(i) for i in range(N)], study.covariates.assign(site=list("abc") * 4))
    path = tmp_path_factory.mktemp("fit") / "fit.npz"
    model.save(path)
    analysis = load_analysis(path, mapped=False)
    subjects = tuple(SubjectRecord(subject.label, RUNS) for subject in analysis.sample.subjects)
    save_analysis(path, replace(analysis, sample=replace(analysis.sample, subjects=subjects)))
    return str(path)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path):
    return pd.read_csv(path, sep="\t")


def save(name, values, affine=AFFINE):
    nib.Nifti1Image(values, affine).to_filename(name)
    return name


def test_clusters_of_real_tests_match_labelling_the_written_maps(fit_file):
    wald = WaldTest(fit_file=fit_file, contrasts={"reverse": "control - patient"}).run().outputs
    Mask(np.ones(SHAPE, bool), AFFINE).save("mask.nii.gz")
    q_files = FDR(p_files=wald.p_files, mask_file="mask.nii.gz").run().outputs.q_files
    files = {field: getattr(wald, field) for field in ("names", "z_files", "p_files", "effect_files")}
    tables = ClusterTables(fit_file=fit_file, q_files=q_files, alpha=0.9, **files).run().outputs.table_files
    signs = set()
    for name, z_file, path in zip(wald.names, wald.z_files, tables, strict=True):
        assert path.endswith(f"group/contrast-{name}_clusters.tsv")
        kinds = ("z", "p", "q") if name == "site" else ("z", "p", "q", "effect")
        maps = {kind: nib.load(z_file.replace("stat-z", f"stat-{kind}")).get_fdata() for kind in kinds}
        expected = []
        for network in range(2):
            z = maps["z"][..., network]
            kept = maps["q"][..., network] < 0.9
            for height, side in (
                [(z, kept)] if name == "site" else [(z, kept & (z > 0)), (-z, kept & (z < 0))]
            ):
                labels, count = ndimage.label(side)
                for label in range(1, count + 1):
                    peak = ndimage.maximum_position(height, labels, label)
                    size = (labels == label).sum()
                    values = [maps[kind][*peak, network] for kind in kinds]
                    expected.append([network + 1, *apply_affine(AFFINE, peak), size, 24 * size, *values])
        table = read(path)
        columns = ["network", "x", "y", "z", "voxels", "volume_mm3", "peak_z", *kinds[1:]]
        np.testing.assert_allclose(sorted(table[columns].to_numpy().tolist()), sorted(expected), rtol=1e-6)
        if name == "site":
            assert len(table)
            assert table[["sign", "effect"]].isna().all(axis=None)
        else:
            assert list(table.sign) == list(np.where(table.effect > 0, "positive", "negative"))
            signs |= set(table.sign)
    assert signs == {"positive", "negative"}


def test_signs_part_clusters_and_any_corrected_p_admits_a_voxel(fit_file):
    z = np.zeros((*SHAPE, 2))
    q = np.ones((*SHAPE, 2))
    ptfce = np.ones((*SHAPE, 2))
    z[1:5, 2, 1, 1] = [6, -4, -5, -3]
    q[1:4, 2, 1, 1] = 0.01
    ptfce[4, 2, 1, 1] = 0.02
    z[5, 3, 1, 1] = -7  # touches the others by an edge only
    ptfce[5, 3, 1, 1] = 0.03
    ones = [save("ones.nii", np.ones_like(z))]
    inputs = {"fit_file": fit_file, "names": ["a"], "z_files": [save("z.nii", z)], "p_files": ones}
    inputs |= {"effect_files": [save("effect.nii", z / 10)], "q_files": [save("q.nii", q)]}
    permuted = {"pmax_files": ones, "ptfce_files": [save("ptfce.nii", ptfce)]}
    (path,) = ClusterTables(**inputs, **permuted).run().outputs.table_files
    assert read(path).to_numpy().tolist() == [
        [2, 1, "negative", 7, 11, -1, 3, 72, -5, -0.5, 1, 0.01, 1, 1],
        [2, 2, "negative", 5, 5, -1, 1, 24, -7, -0.7, 1, 1, 1, 0.03],
        [2, 3, "positive", 7, 17, -1, 1, 24, 6, 0.6, 1, 0.01, 1, 1],
    ]
    empty = read(ClusterTables(**inputs, alpha=0.001).run().outputs.table_files[0])
    assert empty.empty
    assert " ".join(empty) == "network cluster sign x y z voxels volume_mm3 peak_z effect p q"
    with pytest.raises(InputError, match="0 effect_files"):
        ClusterTables(**inputs | {"effect_files": []}).run()


def convolved(events, times):
    """By sums on a grid of 10 ms."""
    fine = np.arange(-5000, 12000) / 100
    task = sum(((fine >= e.onset) & (fine < e.onset + e.duration)) * 1.0 for e in events.itertuples())
    lags = np.arange(3200) / 100
    response = stats.gamma.pdf(lags, 6) - stats.gamma.pdf(lags, 16) / 6
    return np.interp(times, fine, np.convolve(task, response)[: len(fine)] / 100)


@pytest.mark.filterwarnings("ignore:.*null duration")
@pytest.mark.parametrize("duration", [0, 0.5, 40])
def test_task_regressor_is_nilearns(duration):
    onsets = np.array([-6, 44.3, 101])
    durations = np.full(3, duration)
    times = np.arange(1, 160, 2.0)
    theirs = compute_regressor((onsets, durations, np.ones(3)), "spm", times, oversampling=200)[0][:, 0]
    assert np.corrcoef(task_regressor(onsets, durations, times), theirs)[0, 1] > 0.9999


def test_task_correlations_respect_runs_dropped_volumes_and_levels(fit_file):
    EVENTS.to_csv("events.tsv", sep="\t", index=False)
    files = [[None, None], ["events.tsv", None], *[["events.tsv"] * 2] * (N - 2)]
    outputs = TaskCorrelation(fit_file=fit_file, events_files=files).run().outputs
    analysis = load_analysis(fit_file)
    rows = []
    for subject, run in [(1, 0), *((subject, run) for subject in range(2, N) for run in (0, 1))]:
        courses = analysis.fit.time_courses[subject][30 * run : 30 * run + 30]
        times = 3 * np.arange(30) + 1.5 if run else 2 * np.delete(np.arange(33), [0, 1, 17]) + 1
        for name, events in [("(all)", EVENTS), *EVENTS.groupby("trial_type")]:
            r = np.corrcoef(convolved(events, times), courses.T)[0, 1:]
            rows += [(subject, name, network + 1, r[network]) for network in range(2)]
    expected = pd.DataFrame(rows, columns=["subject", "trial_type", "network", "r"])
    by_run = read(outputs.runs_file)
    np.testing.assert_allclose(by_run.r, expected.r, atol=2e-3)
    assert list(by_run.iloc[0, :5]) == ["sub-02", 1, "task-go_run-1", 1, "(all)"]

    means = expected.groupby(["trial_type", "network", "subject"]).r.mean()
    summary = read(outputs.table_file)
    assert len(summary) == 3 * 2 * (1 + 2 + 3)
    assert not outputs.notices
    for row in summary.itertuples():
        r = means[row.trial_type, row.network]
        if pd.notna(row.factor):
            r = r[[analysis.design.covariates[row.factor][subject] == row.level for subject in r.index]]
        assert (row.subjects, row.mean_r, row.sd_r) == pytest.approx((len(r), r.mean(), r.std()), abs=2e-3)


@pytest.mark.parametrize(
    "text",
    [
        None,
        b"",
        b"\x00\xff\x01",
        b"onset\tduration\n",
        b"start\tduration\n1\t2\n",
        b"onset\ttrial_type\n1\tgo\n",
        b"onset\tduration\nsoon\t2\n",
        b"onset\tduration\nn/a\t2\n",
        b"onset\tduration\n4\t-2\n",
        b"onset\tduration\n4000\t2000\n",
        b"onset\tduration\n-100\t900\n",
    ],
)
def test_unusable_events_leave_their_run_out_with_a_notice(fit_file, tmp_path, text):
    if text is not None:
        (tmp_path / "bad.tsv").write_bytes(text)
    (tmp_path / "good.tsv").write_text("onset\tduration\n3\tn/a\n20\t4\n")
    files = [["bad.tsv", "good.tsv"], *[["bad.tsv", None]] * (N - 1)]
    outputs = TaskCorrelation(fit_file=fit_file, events_files=files).run().outputs
    assert len(outputs.notices) == 1
    assert "bad.tsv" in outputs.notices[0]
    assert list(read(outputs.runs_file).run) == [2, 2]
    everyone = read(outputs.table_file).query("factor.isna()")
    assert list(everyone.subjects) == [1, 1]
    assert everyone.sd_r.isna().all()


def population(fit_file):
    analysis = load_analysis(fit_file)
    return analysis.sample.space.mask.to_image(analysis.fit.population).get_fdata()


def finer(values):
    """Three times as fine along the first axis, and flipped along it."""
    affine = AFFINE @ nib.affines.from_matvec(np.diag([-1 / 3, 1, 1]), [SHAPE[0] - 2 / 3, 0, 0])
    return values.repeat(3, axis=0)[::-1], affine


def best_two(maps, parts, numbers):
    r = np.corrcoef(maps.reshape(-1, 2).T, parts.reshape(-1, len(numbers)).T)[:2, 2:]
    ranked = [sorted(zip(row, numbers, strict=True), reverse=True) for row in r]
    return [[network, *first[::-1], *second[::-1]] for network, (first, second, *_) in enumerate(ranked, 1)]


def test_template_of_maps_on_another_grid(fit_file):
    maps = population(fit_file)
    noise = np.random.default_rng(0).standard_normal((*SHAPE, 3))
    parts = maps[..., [1, 0, 0]] * [1, -1, 1] + noise
    path = save("maps.nii.gz", *finer(np.concatenate([np.zeros((*SHAPE, 1)), parts], axis=3)))
    table = read(TemplateMatch(fit_file=fit_file, template_file=path).run().outputs.table_file)
    assert list(table.volume) == [4, 2]
    np.testing.assert_allclose(table, best_two(maps, parts, [2, 3, 4]), atol=1e-5)

    single = read(
        TemplateMatch(fit_file=fit_file, template_file=save("one.nii", maps[..., 0])).run().outputs.table_file
    )
    assert list(single.iloc[0, :3]) == pytest.approx([1, 1, 1])
    assert single.runner_up.isna().all()


def test_atlas_labels_are_not_interpolated(fit_file):
    maps = population(fit_file)
    atlas = np.select([maps[..., 0] > 1, maps[..., 1] > 1, maps[..., 0] > 0], [40, 7, 12]).astype(np.int16)
    shifted = AFFINE @ nib.affines.from_matvec(np.eye(3), [0.3, -0.3, 0])
    path = save("atlas.nii.gz", atlas[:-2], shifted)
    atlas[-2:] = 0
    table = read(TemplateMatch(fit_file=fit_file, template_file=path).run().outputs.table_file)
    assert list(table.label) == [40, 7]
    np.testing.assert_allclose(table, best_two(maps, atlas[..., None] == [7, 12, 40], [7, 12, 40]), atol=1e-6)


def test_unusable_templates_are_named(fit_file, tmp_path):
    (tmp_path / "text.nii").write_text("not an image")
    for path in ("text.nii", "absent.nii", save("series.nii", np.zeros((2, 2, 2, 2001), np.uint8))):
        with pytest.raises(InputError, match=path):
            check_template(path)
    elsewhere = nib.affines.from_matvec(np.eye(3), [500, 0, 0])
    for path in (save("empty.nii", np.zeros(SHAPE)), save("far.nii", np.ones(SHAPE), elsewhere)):
        with pytest.raises(InputError, match=f"{path}: is empty or constant"):
            TemplateMatch(fit_file=fit_file, template_file=path).run()
