"""What only many subjects reach: work in groups of them, arrays in files, and threads within one network."""

import threading

import numba
import numpy as np
import pytest
from stacks import plain_stacker

from hcica_nipype import HCICA
from hcica_nipype.interfaces import work_files
from hcica_nipype.kernels import parallel
from hcica_nipype.model.layout import chunks
from hcica_nipype.model.layout.passes import covariance_with, unmix
from hcica_nipype.model.sparse import evidence, refit
from hcica_nipype.model.whitening import reduce_subject
from hcica_nipype.simulate import Scenario, SimulatedStudy
from hcica_nipype.stats import regression

N = 7
K = 11
V = 300

two_threads = pytest.mark.skipif(numba.get_num_threads() < 2, reason="this machine has one thread")


@pytest.fixture
def stacker():
    series = np.random.default_rng(0).standard_normal((N, 20, V))
    return plain_stacker([reduce_subject([one], np.ones(V, bool), 20, K) for one in series], 3)


def test_a_stack_that_is_written_in_uneven_groups_of_subjects_is_the_one_in_memory(
    stacker, tmp_path, monkeypatch
):
    want = stacker.in_memory().data
    monkeypatch.setattr(chunks, "SLAB_BYTES", 3 * want[:, 0].nbytes)
    with (tmp_path / "stack").open("wb") as file:
        stacker.write(file)
    np.testing.assert_array_equal(np.fromfile(tmp_path / "stack").reshape(want.shape), want)


def test_some_networks_are_unmixed_into_a_file_and_the_others_stay(stacker, tmp_path, monkeypatch):
    stack = stacker.in_memory()
    rng = np.random.default_rng(1)
    unmixing = rng.standard_normal((N, 2, K))
    offsets = rng.standard_normal((N, 2))
    monkeypatch.setattr(work_files, "SLAB_BYTES", 0)
    monkeypatch.setattr(chunks, "SLAB_BYTES", 3 * 2 * V * 8)
    out = work_files.Scratch(tmp_path)((3, N, V), np.dtype(float))
    out[:] = 5

    unmix(stack, unmixing, offsets, out, np.array([2, 0]))

    want = unmixing @ chunks.from_chunks(stack.data, V) + offsets[..., None]
    assert isinstance(out, np.memmap)
    np.testing.assert_allclose(out[[2, 0]], want.swapaxes(0, 1), atol=1e-12)
    assert (out[1] == 5).all()


def test_the_covariance_with_maps_leaves_them_as_they_are(stacker):
    stack = stacker.in_memory()
    maps = np.random.default_rng(2).standard_normal((3, V))
    in_chunks = chunks.to_chunks(maps)
    cross, gram = covariance_with(stack, in_chunks, K)
    np.testing.assert_allclose(cross, chunks.from_chunks(stack.data, V) @ maps.T / V, atol=1e-12)
    np.testing.assert_allclose(gram, maps @ maps.T / V)
    np.testing.assert_array_equal(chunks.from_chunks(in_chunks, V), maps)


@two_threads
@pytest.mark.parametrize("bytes_each", [2**20, 2**40], ids=["small items", "large items"])
def test_either_the_items_or_their_pieces_share_the_threads(bytes_each):
    def threads_of_pieces(_):
        return threading.get_ident(), parallel.on_spare_threads(lambda _: threading.get_ident(), range(5))

    for own, pieces in parallel.parallel_map(threads_of_pieces, range(4), bytes_each):
        assert (own == threading.get_ident()) == (bytes_each > parallel.SPARE_BYTES)
        assert threading.get_ident() not in pieces
    assert threads_of_pieces(0)[1] == [threading.get_ident()] * 5


@two_threads
def test_a_network_that_is_cut_into_pieces_for_the_threads_gives_the_same_fit(monkeypatch):
    scenario = Scenario(
        n_subjects=13, n_networks=3, shape=(21, 19, 3), n_volumes=40, effect_values=(3.0, 4.0)
    )
    study = SimulatedStudy(scenario)
    series = [study.series(i) for i in range(13)]

    def fitted():
        return HCICA(3, mask=study.mask_img, dtype="float64").fit(series, study.covariates)

    monkeypatch.setattr(refit, "_SUBJECTS_AT_A_TIME", 13)
    want = fitted()
    monkeypatch.setattr(parallel, "SPARE_BYTES", 0)
    monkeypatch.setattr(parallel, "_WORTH_A_THREAD", 0)
    monkeypatch.setattr(regression, "_CELLS", 13 * 500)
    monkeypatch.setattr(evidence, "_SUBJECTS_AT_A_TIME", 5)
    monkeypatch.setattr(refit, "_SUBJECTS_AT_A_TIME", 4)
    ours = fitted()
    assert want.effects_.any(), "the fit must reach the refit"
    np.testing.assert_allclose(ours.test("group")["z"], want.test("group")["z"], atol=1e-8)
