"""What a stage's hash and a stage node's cache notice."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
import pytest
from nipype import MapNode, Node, Workflow
from threadpoolctl import threadpool_info
from toys import Add, CompiledAdd

from hcica_nipype import __version__
from hcica_nipype.engine.node import RECORD, stage_node
from hcica_nipype.interfaces import base


@dataclass(frozen=True)
class Settings:
    path: Path


def key(**inputs):
    return Add(**inputs).input_key()


def test_the_hash_sees_every_digit_and_every_element():
    assert key(value=1e-12) != key(value=1e-13)
    long = np.zeros(5000)
    other = long.copy()
    other[2500] = 1e-300
    assert key(anything=long) == key(anything=long.copy()) != key(anything=other)
    assert len({key(anything=value) for value in (1, 1.0, "1", True, [1], {"1": 1}, b"1")}) == 7


def test_nohash_inputs_stay_out():
    assert key() == key(num_threads=4, fault="bug")


@pytest.mark.parametrize("nest", [str, lambda path: {"runs": [(str(path), 1)]}, Settings])
def test_a_small_file_counts_by_content(tmp_path, nest):
    path = tmp_path / "mask.txt"
    path.write_text("1")
    before = key(anything=nest(path))
    os.utime(path, (1, 1))
    assert key(anything=nest(path)) == before
    path.write_text("2")
    os.utime(path, (1, 1))
    assert key(anything=nest(path)) != before


def test_a_large_file_replaced_by_one_of_the_same_size_and_date_is_noticed(tmp_path):
    path = tmp_path / "bold.nii"
    path.write_bytes(bytes(base.SMALL_FILE_BYTES + 1))
    os.utime(path, (1, 1))
    before = key(in_files=[path])
    changed = path.stat().st_ctime_ns
    assert key(in_files=[path]) == before
    while path.stat().st_ctime_ns == changed:
        path.write_bytes(b"1" * (base.SMALL_FILE_BYTES + 1))
        os.utime(path, (1, 1))
    assert key(in_files=[path]) != before


def test_a_word_is_not_taken_for_a_file_in_the_current_folder(tmp_path, monkeypatch):
    before = key(anything="age")
    monkeypatch.chdir(tmp_path)
    Path("age").write_text("1")
    assert key(anything="age") == before
    as_file = key(in_files=["age"])
    Path("age").write_text("2")
    assert key(in_files=["age"]) != as_file


def test_changed_code_changes_the_hash_of_the_stages_that_use_it(tmp_path, monkeypatch):
    class DrawingSpec(base.StageInputSpec):
        unhashed_code = ("cli",)

    def hashes_after_editing(name):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("edited")
        return [spec().get_hashval()[1] for spec in (base.StageInputSpec, DrawingSpec)]

    monkeypatch.setattr(base, "PACKAGE", tmp_path)
    monkeypatch.setattr(base, "source_digest", base.source_digest.__wrapped__)
    first = hashes_after_editing("model/em.py")
    assert hashes_after_editing("cli/main.py") == first
    second = hashes_after_editing("report/templates/page.html")
    assert second[0] == first[0]
    assert second[1] != first[1]
    assert set(hashes_after_editing("kernels/loop.py")).isdisjoint(second)


def test_threads_are_limited_and_then_restored(tmp_path):
    CompiledAdd().run(cwd=tmp_path)
    before = numba.get_num_threads(), threadpool_info()
    result = CompiledAdd(num_threads=1).run(cwd=tmp_path)
    assert (result.outputs.seen["blas"], result.outputs.seen["numba"]) == ([1], 1)
    assert (numba.get_num_threads(), threadpool_info()) == before
    assert (
        CompiledAdd(num_threads=9999).run(cwd=tmp_path).outputs.seen["numba"]
        == numba.config.NUMBA_NUM_THREADS
    )
    assert result.runtime.version == __version__


def test_a_stage_without_kernels_does_not_import_numba(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    assert Add().run(cwd=tmp_path).outputs.seen["blas"] == [1]
    with pytest.raises(ImportError):
        CompiledAdd().run(cwd=tmp_path)


@pytest.mark.parametrize("mapped", [False, True])
def test_the_hash_holds_in_nipypes_own_nodes(tmp_path, mapped):
    def run(value):
        if mapped:
            node = MapNode(Add(value=value, anything=[1]), "anything", "add", base_dir=tmp_path)
            return Path(node.run().outputs.out_file[0]).read_text()
        return Path(Node(Add(value=value), "add", base_dir=tmp_path).run().outputs.out_file).read_text()

    assert [run(1e-12), run(1e-13)] == ["1e-12", "1e-13"]


def run_add(folder, n_procs=1, **inputs):
    """Run a stage node alone, and return when its outputs were computed."""
    node = stage_node(Add(**inputs), "add", mem_gb=0.1, n_procs=n_procs, minutes=1)
    node.base_dir = str(folder)
    return node.run().outputs.seen["span"]


@pytest.mark.parametrize("name", ["sum.txt", "spare.txt", "result_add.pklz", RECORD])
@pytest.mark.parametrize("damage", [os.remove, lambda path: os.truncate(path, 1)], ids=["deleted", "cut"])
def test_a_node_with_a_damaged_file_runs_again(tmp_path, name, damage):
    first = run_add(tmp_path)
    assert run_add(tmp_path, n_procs=2) == first
    damage(tmp_path / "add" / name)
    assert run_add(tmp_path) != first
    assert (tmp_path / "add" / "sum.txt").read_text() == "0.0"


def test_a_failed_run_does_not_leave_the_earlier_one_looking_done(tmp_path):
    run_add(tmp_path, value=1)
    with pytest.raises(ZeroDivisionError):
        run_add(tmp_path, value=2, fault="bug")
    run_add(tmp_path, value=1)
    assert (tmp_path / "add" / "sum.txt").read_text() == "1.0"


def test_a_new_connection_neither_reruns_a_node_nor_finds_its_output_gone(tmp_path):
    def run(output):
        workflow = Workflow("user", base_dir=tmp_path)
        first, second = (stage_node(Add(), name, mem_gb=0.1, minutes=1) for name in ("first", "second"))
        workflow.connect(first, output, second, "anything")
        return {node.name: node.result for node in workflow.run()}

    before = run("out_file")
    after = run("spare_file")
    assert after["first"].outputs.seen == before["first"].outputs.seen
    assert Path(after["second"].inputs["anything"]).read_text() == "spare"
