"""Define the measures that the findings test. Each module has one as `MEASURE`, and `settings.MEASURES` lists them."""

from collections.abc import Iterable, Sequence
from importlib import import_module

from hcica_nipype.results.measures.base import Measure


def measure_named(name: str) -> type[Measure]:
    """Return the class of the measure with this name, such as "shape"."""
    return import_module(f"{__name__}.{name}").MEASURE


def check_runs(measures: Iterable[str], repetition_times: Sequence[tuple[str, float | None]]) -> None:
    """Refuse runs that one of the `measures` cannot use, given each run's name and repetition time."""
    for name in measures:
        measure_named(name).check_runs(repetition_times)
