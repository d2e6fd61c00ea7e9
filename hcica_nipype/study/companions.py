"""Find a run's companion files: its JSON sidecars, confounds, brain mask, events and XCP-D's outliers.

They are found from the path that the user gave, and never from a link's target, whose name in a DataLad dataset is
only a checksum. The search is made once for each run, and the workflow's stages are given the result.
"""

import os
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import chain
from pathlib import Path
from typing import TypeVar

from hcica_nipype.design.words import grouped
from hcica_nipype.errors import InputError
from hcica_nipype.files import read_json, sidecars_beside
from hcica_nipype.runs import Run
from hcica_nipype.study.entities import entities_of
from hcica_nipype.study.folder.tree import OPTIONAL, PROCESSING, BidsFile, files_in, raw_datasets

AnyRun = TypeVar("AnyRun", bound=Run)


def _repetition_time(sidecar: Path) -> float | None:
    """Read the repetition time in seconds from a JSON sidecar. Return None if the sidecar does not give it."""
    value = read_json(sidecar).get("RepetitionTime")
    if value is None:
        return None
    with suppress(ValueError):
        seconds = float(str(value))
        if 0 < seconds < 100:  # a larger value is probably in milliseconds
            return seconds
    raise InputError(f"{sidecar}: RepetitionTime is {value!r}. Give it as a number of seconds, such as 2.0.")


def _scans_in(folder: Path) -> dict[frozenset[tuple[str, str]], list[BidsFile]]:
    """List the BIDS files in a folder, grouped by the scan that they belong to."""
    # A user who can read the derivatives may have no permission to read the raw data.
    return grouped(files_in(folder), lambda file: file.run) if os.access(folder, os.R_OK) else {}


class Companions:
    """This class finds the sidecars, confounds, masks and events of runs, and lists each folder only once."""

    def __init__(self) -> None:
        self._scans = cache(_scans_in)
        self._raw_datasets = cache(raw_datasets)

    def _nearest(self, bold: BidsFile, kind: str) -> list[Path]:
        """Return the companion files of one `kind` (such as "mask") whose names best match a BOLD file's name.

        Only files of the same scan in the same folder are considered. Several are returned if they match equally well.
        """
        by_distance = defaultdict(list)
        for file in self._scans(bold.path.parent).get(bold.run, []):
            differing = {key for key, _ in file.values.items() ^ bold.values.items()} - set(PROCESSING)
            # A companion may lack entities that the image has. It may add only echo and part.
            may_differ = (bold.values.keys() - file.values.keys()) | (set(OPTIONAL) - bold.values.keys())
            is_on_other_grid = (file.space, file.resolution) != (bold.space, bold.resolution)
            if file.kind == kind and differing <= may_differ and not (kind == "mask" and is_on_other_grid):
                # Ties are decided by the exact spelling (run-1 or run-01), and then in favour of .nii.gz.
                n_respelt = len(file.entities.items() - bold.entities.items() - {("desc", file.desc)})
                by_distance[len(differing), n_respelt, file.path.suffix == ".nii"].append(file.path)
        return by_distance[min(by_distance)] if by_distance and bold.run else []

    def beside(self, bold: Path, kind: str) -> Path | None:
        """Return the run's companion file of one `kind` from the BOLD file's folder, or None if there is none.

        `kind` is "confounds", "motion", "outliers" or "mask". If two files match equally well, an error is raised.
        """
        nearest = self._nearest(BidsFile(bold, "bold", entities_of(bold)), kind)
        if len(nearest) > 1:
            raise InputError(
                f"{bold}: {' and '.join(path.name for path in nearest)} could each be its {kind}. Remove the "
                "one that does not belong to it."
            )
        return nearest[0] if nearest else None

    def inherited(self, bold: Path, kind: str) -> list[Path]:
        """Return the sidecars or events files that apply to a run by BIDS inheritance, the most specific first.

        The raw dataset from which the derivatives were made is searched too.
        """
        image = BidsFile(bold, "bold", entities_of(bold))
        subject = Path(f"sub-{image.entities.get('sub')}")
        session = subject / f"ses-{image.entities['ses']}" if "ses" in image.entities else subject
        folders = [bold.parent] if image.entities else []
        for root in (folder.parent for folder in bold.parents[:3] if folder.name == subject.name):
            for dataset in (root, *self._raw_datasets(root)):
                folders += [dataset / session / "func", dataset / session, dataset / subject, dataset]
        found = []
        for folder in dict.fromkeys(folders):
            files = chain(*(named for scan, named in self._scans(folder).items() if scan <= image.run))
            of_kind = (file for file in files if file.kind == kind)
            applying = [file for file in of_kind if file.values.items() <= image.values.items()]
            found += [file.path for file in sorted(applying, key=lambda file: -len(file.values))]
        return found

    def complete(self, run: AnyRun, *, strict: bool = True) -> AnyRun:
        """Return the run with its sidecars, repetition time and XCP-D tables filled in. Existing values are kept.

        If `strict` is true, a faulty sidecar next to the BOLD file raises an error. Other faulty sidecars are
        ignored.
        """
        bold = BidsFile(run.bold, "bold", entities_of(run.bold))
        adjacent = sidecars_beside(run.bold)
        related = self.inherited(run.bold, "sidecar")
        if bold.atlas or bold.desc == "denoisedSmoothed":
            # XCP-D describes its denoising only in the sidecar of the image that these were made from.
            related = [*self._nearest(bold, "denoised sidecar")[:1], *related]
        times = {}
        for sidecar in dict.fromkeys([*adjacent, *related]):
            try:
                times[sidecar] = _repetition_time(sidecar)
            except InputError:
                # An image that was never downloaded is reported later, with the other missing files.
                if strict and sidecar in adjacent and run.bold.exists():
                    raise
        confounds = run.confounds or self.beside(run.bold, "motion")
        was_denoised = bool(bold.atlas) or bold.desc.startswith("denoised")
        confounds_sidecars = sidecars_beside(confounds) if confounds else []
        return replace(
            run,
            confounds=confounds,
            confounds_json=run.confounds_json or next(iter(confounds_sidecars), None),
            repetition_time=run.repetition_time or next(filter(None, times.values()), None),
            outliers=run.outliers or self.beside(run.bold, "outliers"),
            sidecars=tuple(times),
            regressed=next(iter(self._nearest(bold, "design")), None) if was_denoised else None,
        )
