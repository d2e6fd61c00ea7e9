"""Find the files that belong to a run: sidecars, confounds, masks, events and XCP-D's outliers.

They are found by the name that the user gave, never by a link's target, which in a DataLad dataset is only a
checksum. Every kind of input asks here once, and the stages are then told the result.
"""

import os
from collections import defaultdict
from dataclasses import replace
from functools import cache
from pathlib import Path

from hcica_nipype.errors import InputError
from hcica_nipype.files import read_json, sidecars_beside
from hcica_nipype.runs import Run
from hcica_nipype.study.entities import entities_of
from hcica_nipype.study.folder.description import raw_datasets
from hcica_nipype.study.folder.tree import OPTIONAL, PROCESSING, File, files_in


def _repetition_time(sidecar: Path) -> float | None:
    value = read_json(sidecar).get("RepetitionTime")
    if value is None:
        return None
    try:
        if 0 < (seconds := float(str(value))) < 100:
            return seconds
    except ValueError:
        pass
    raise InputError(f"{sidecar}: RepetitionTime is {value!r}. Give it as a number of seconds, such as 2.0.")


def _by_scan(folder: Path) -> dict[frozenset[tuple[str, str]], list[File]]:
    scans = defaultdict(list)
    # Raw data may be closed to those who can read the derivatives.
    if os.access(folder, os.R_OK):
        for file in files_in(folder):
            scans[file.run].append(file)
    return dict(scans)


class Companions:
    """Finds the companions of a study's runs, and lists each folder only once."""

    def __init__(self) -> None:
        self._scans = cache(_by_scan)
        self._raw_datasets = cache(raw_datasets)

    def _nearest(self, bold: File, kind: str) -> list[Path]:
        """Return the files of a kind, of the same scan and in the same folder, whose names are most like the run's."""
        ranked = defaultdict(list)
        for file in self._scans(bold.path.parent).get(bold.run, []):
            differing = {key for key, _ in file.values.items() ^ bold.values.items()} - set(PROCESSING)
            may_differ = (bold.values.keys() - file.values.keys()) | (set(OPTIONAL) - bold.values.keys())
            is_elsewhere = (file.space, file.resolution) != (bold.space, bold.resolution)
            if file.kind == kind and differing <= may_differ and not (kind == "mask" and is_elsewhere):
                respelt = len(file.entities.items() - bold.entities.items() - {("desc", file.desc)})
                ranked[len(differing), respelt, file.path.suffix == ".nii"].append(file.path)
        return ranked[min(ranked)] if ranked and bold.run else []

    def beside(self, bold: Path, kind: str) -> Path | None:
        """Return the run's own confounds, motion, outliers or mask, as `kind` says."""
        nearest = self._nearest(File(bold, "bold", entities_of(bold)), kind)
        if len(nearest) > 1:
            raise InputError(
                f"{bold}: {' and '.join(path.name for path in nearest)} both claim to be its {kind}. Remove the "
                "one that is not."
            )
        return nearest[0] if nearest else None

    def inherited(self, bold: Path, kind: str) -> list[Path]:
        """Return the sidecars or events that apply by BIDS's inheritance principle, the most specific first."""
        own = File(bold, "bold", entities_of(bold))
        subject = Path(f"sub-{own.entities.get('sub')}")
        session = subject / f"ses-{own.entities['ses']}" if "ses" in own.entities else subject
        folders = [bold.parent] if own.entities else []
        for root in (folder.parent for folder in bold.parents[:3] if folder.name == subject.name):
            for dataset in (root, *self._raw_datasets(root)):
                folders += [dataset / session / "func", dataset / session, dataset / subject, dataset]
        found = []
        for folder in dict.fromkeys(folders):
            files = [file for scan, named in self._scans(folder).items() if scan <= own.run for file in named]
            applying = [one for one in files if one.kind == kind and one.values.items() <= own.values.items()]
            found += [file.path for file in sorted(applying, key=lambda file: -len(file.values))]
        return found

    def complete(self, run: Run, *, strict: bool = True) -> Run:
        """Add to a run what lies beside it, and what it inherits. What the run already names is kept.

        If `strict`, a fault in the run's own sidecar is refused. Other faulty sidecars are passed over.
        """
        bold = File(run.bold, "bold", entities_of(run.bold))
        own = sidecars_beside(run.bold)
        related = self.inherited(run.bold, "sidecar")
        if bold.atlas or bold.desc == "denoisedSmoothed":
            # XCP-D describes its denoising only in the sidecar of the image that these were made from.
            related = [*self._nearest(bold, "denoised sidecar")[:1], *related]
        times = {}
        for sidecar in dict.fromkeys([*own, *related]):
            try:
                times[sidecar] = _repetition_time(sidecar)
            except InputError:
                # An image that was never downloaded is named later, with everything else that is missing.
                if strict and sidecar in own and run.bold.exists():
                    raise
        confounds = run.confounds or self.beside(run.bold, "motion")
        was_denoised = bool(bold.atlas) or bold.desc.startswith("denoised")
        described = sidecars_beside(confounds) if confounds else []
        return replace(
            run,
            confounds=confounds,
            confounds_json=run.confounds_json or next(iter(described), None),
            repetition_time=run.repetition_time or next(filter(None, times.values()), None),
            outliers=run.outliers or self.beside(run.bold, "outliers"),
            sidecars=tuple(times),
            regressed=next(iter(self._nearest(bold, "design")), None) if was_denoised else None,
        )
