"""An iteration of each model against its two bare float32 products in NumPy, and its cost from q = 3 to 60.

python benchmarks/iteration.py
"""

import time
from collections.abc import Callable

import numba
import numpy as np
from harness import print_table, sized, threads, timed

from hcica_nipype.model import published
from hcica_nipype.model.layout.chunks import from_chunks, to_chunks
from hcica_nipype.model.layout.passes import covariance_with
from hcica_nipype.model.sparse import alignment
from hcica_nipype.model.stack import Rescaling, Stack, Stacker
from hcica_nipype.model.whitening import dimensions_for, reduce_subject

N = sized(24, 6)
V = sized(50_000, 1000)
P = 2
Step = Callable[[], object]


def make(q: int) -> tuple[Stack, np.ndarray]:
    rng = np.random.default_rng(0)
    k = dimensions_for(q)
    sources = (4 * (rng.random((q, V)) < 0.07) + rng.standard_normal((q, V)) / 2).astype(np.float32)
    subjects = []
    for _ in range(N):
        series = rng.standard_normal((k + 5, q), dtype=np.float32) @ sources
        series += 2 * rng.standard_normal(series.shape, dtype=np.float32)
        subjects.append(reduce_subject([series], np.ones(V, bool), k + 5, k))
    unscaled = Rescaling(np.zeros(V, np.float32), [np.ones(len(one.basis)) for one in subjects])
    stack = Stacker(subjects.__getitem__, [""] * N, np.ones(V, bool), q, unscaled).in_memory()
    return stack, sources - sources.mean(axis=1, keepdims=True)


def milliseconds(steps: dict[str, Step], n_threads: int) -> dict[str, float]:
    """The median of 35 for each step. They take turns, so that a slow spell of the machine slows them all."""
    times: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(sized(7, 1)):
        for name, step in steps.items():
            with threads(n_threads, blas=n_threads if name.startswith("bare") else 1):
                time.sleep(sized(0.2, 0))  # until the other library's threads have stopped spinning
                step()
                for _ in range(5):
                    with timed(cpu=False) as timing:
                        step()
                    times[name].append(timing.seconds)
    return {name: 1000 * float(np.median(own)) for name, own in times.items()}


def bare(stack: Stack, rows: int) -> dict[str, Step]:
    """A'Y and Y S' for every subject, into arrays that exist already, in two arrangements."""
    q = stack.n_components
    data = from_chunks(stack.data[:, :, :rows], V)
    unmixing = np.ones((N, q, rows), np.float32)
    maps = np.empty((N, q, V), np.float32)

    def one_by_one() -> None:
        for subject in range(N):
            np.matmul(unmixing[subject], data[subject], out=maps[0])
            data[subject] @ maps[0].T

    def batched() -> None:
        data @ np.matmul(unmixing, data, out=maps).mT

    return {"bare, one by one": one_by_one, "bare, batched": batched}


def em(stack: Stack, start: np.ndarray, subspace: bool) -> Step:
    covariates = np.random.default_rng(1).standard_normal((N, P))
    design = published.orthogonal_design(covariates - covariates.mean(axis=0))
    parameters = published.initial_parameters(stack, design, start, 2)
    return lambda: published.em_step(stack, design, parameters, subspace)


def sparse(stack: Stack, start: np.ndarray) -> Step:
    maps = to_chunks(start)
    old = alignment.Population(maps, *covariance_with(stack, maps, stack.n_dimensions))

    def step() -> None:
        alignment.relative_change(old, alignment.average(stack, old, maps), V)
        old.log_likelihood(V)

    return step


def compare(step: Step, products: dict[str, Step], n_threads: int) -> list[str]:
    """Against the quicker arrangement of the products."""
    times = milliseconds({"ours": step, **products}, n_threads)
    ours = times.pop("ours")
    floor = min(times.values())
    return [f"{ours:.1f}", f"{floor:.1f}", f"{ours / floor:.2f}"]


def exact_em(q: int, n_threads: int) -> list[str]:
    stack, start = make(q)
    return compare(em(stack, start, False), bare(stack, q), n_threads)


def main() -> None:
    most = numba.get_num_threads()
    stack, start = make(14)
    square = bare(stack, 14)
    tall = bare(stack, stack.n_dimensions)
    models = {
        "published, exact": (em(stack, start, False), square),
        "published, subspace": (em(stack, start, True), square),
        "sparse": (sparse(stack, start), tall),
    }
    print(f"N = {N}, q = 14, V = {V:,}, p = {P}\n")
    print_table(
        ["Model", "Threads", "Iteration, ms", "Bare products, ms", "Ratio"],
        (
            [name, count, *compare(*sides, count)]
            for count in sorted({1, most})
            for name, sides in models.items()
        ),
    )
    print_table(
        ["q", "Exact EM iteration, ms", "Bare products, ms", "Ratio"],
        ([q, *exact_em(q, most)] for q in sized((3, 6, 10, 14, 20, 30, 45, 60), [3])),
    )


if __name__ == "__main__":
    main()
