"""An iteration of each model against its two bare float32 products in NumPy, and its cost from q = 3 to 60.

python benchmarks/iteration.py
"""

import time
from collections.abc import Callable

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from hcica_nipype.model import alignment, published
from hcica_nipype.model.blocks import from_blocks, to_blocks
from hcica_nipype.model.passes import covariance_with
from hcica_nipype.model.stack import Stack, Stacker
from hcica_nipype.model.whitening import dimensions_for, reduce_subject

N, V, P = 24, 50_000, 2


def make(q: int) -> tuple[Stack, np.ndarray]:
    rng, k = np.random.default_rng(0), dimensions_for(q)
    sources = (4 * (rng.random((q, V)) < 0.07) + rng.standard_normal((q, V)) / 2).astype(np.float32)
    subjects = []
    for _ in range(N):
        series = rng.standard_normal((k + 5, q), dtype=np.float32) @ sources
        series += 2 * rng.standard_normal(series.shape, dtype=np.float32)
        subjects.append(reduce_subject([series], np.ones(V, bool), k + 5, k))
    stack = Stacker(subjects.__getitem__, [""] * N, np.ones(V, bool), q).in_memory()
    return stack, sources - sources.mean(axis=1, keepdims=True)


def milliseconds(step: Callable[[], object], blas_threads: int) -> float:
    """The median of 25, after the other library's threads have stopped spinning."""
    with threadpool_limits(blas_threads, user_api="blas"):
        step()
        time.sleep(0.3)
        times = []
        for _ in range(25):
            began = time.perf_counter()
            step()
            times.append(time.perf_counter() - began)
    return 1000 * float(np.median(times))


def bare(stack: Stack, rows: int, threads: int) -> float:
    """A'Y and Y S' for every subject, into arrays that exist already, in the quicker of two arrangements."""
    q, data = stack.n_components, from_blocks(stack.data[:, :, :rows], V)
    unmixing, maps = np.ones((N, q, rows), np.float32), np.empty((N, q, V), np.float32)

    def one_by_one() -> None:
        for subject in range(N):
            np.matmul(unmixing[subject], data[subject], out=maps[0])
            data[subject] @ maps[0].T

    def batched() -> None:
        data @ np.matmul(unmixing, data, out=maps).mT

    return min(milliseconds(one_by_one, threads), milliseconds(batched, threads))


def em(stack: Stack, start: np.ndarray, subspace: bool) -> float:
    covariates = np.random.default_rng(1).standard_normal((N, P))
    design = published.orthogonal_design(covariates - covariates.mean(axis=0))
    parameters = published.initial_parameters(stack, design, start, 2)
    return milliseconds(lambda: published.em_step(stack, design, parameters, subspace), 1)


def sparse(stack: Stack, start: np.ndarray) -> float:
    maps = to_blocks(start)
    old = alignment.Population(maps, *covariance_with(stack, maps, stack.n_dimensions))

    def step() -> None:
        alignment.relative_change(old, alignment.average(stack, old, maps), V)
        old.log_likelihood(V)

    return milliseconds(step, 1)


def main() -> None:
    most = numba.get_num_threads()
    stack, start = make(14)
    print(f"N = {N}, q = 14, V = {V:,}, p = {P}\n")
    print("| Model | Threads | Iteration, ms | Bare products, ms | Ratio |\n|---|---|---|---|---|")
    for threads in sorted({1, most}):
        numba.set_num_threads(threads)
        square, tall = bare(stack, 14, threads), bare(stack, stack.n_dimensions, threads)
        rows = {
            "published, exact": (em(stack, start, False), square),
            "published, subspace": (em(stack, start, True), square),
            "sparse": (sparse(stack, start), tall),
        }
        for name, (ours, floor) in rows.items():
            print(f"| {name} | {threads} | {ours:.1f} | {floor:.1f} | {ours / floor:.2f} |", flush=True)
    print("\n| q | Exact EM iteration, ms | Bare products, ms | Ratio |\n|---|---|---|---|")
    for q in (3, 6, 10, 14, 20, 30, 45, 60):
        stack, start = make(q)
        ours, floor = em(stack, start, False), bare(stack, q, most)
        print(f"| {q} | {ours:.1f} | {floor:.1f} | {ours / floor:.2f} |", flush=True)


if __name__ == "__main__":
    main()
