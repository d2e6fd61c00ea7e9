"""Declare the inputs that name one subject's runs, and say how they are cleaned and reduced."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from nipype.interfaces.base import InputMultiObject, traits

from hcica_nipype import analysis
from hcica_nipype.errors import InputError
from hcica_nipype.interfaces import fields
from hcica_nipype.preprocess.confounds import Denoising
from hcica_nipype.results.sample import Whitened
from hcica_nipype.runs import Run
from hcica_nipype.settings import Cleaning, Fitting, order_of
from hcica_nipype.spaces.kinds import (
    join_hemispheres,
    stored_repetition_time,
)
from hcica_nipype.spaces.space import Space
from hcica_nipype.study.companions import Companions
from hcica_nipype.study.loading import with_confounds
from hcica_nipype.study.pairing import (
    check_confounds_pairing,
)


class RunInputs(fields.AnatomyInputs):
    """These inputs name one subject's runs, and say how they are cleaned."""

    bold_files = InputMultiObject(fields.GivenFile(exists=True), mandatory=True, desc="one subject's runs")
    subject = traits.Str(
        desc="a label such as 01, or 01_ses-pre for a visit; by default from the first file's name"
    )
    confounds_files = InputMultiObject(
        traits.Either(fields.GivenFile(exists=True), None),
        desc="an fMRIPrep confounds table, or None, for each run",
    )
    run_metadata = traits.List(
        traits.Dict,
        desc="for each run, a dict with any of repetition_time (s), mean_displacement (mm), confounds_json, entities"
        " (a dict, used in file names), sidecars (a list), outliers and regressed; if sidecars is present, the "
        "run's other files are not searched for",
    )
    denoise = fields.setting(
        Cleaning, "denoise", default="none", desc="the confound regression strategy, such as motion+wmcsf"
    )
    fwhm = fields.setting(
        Cleaning, "fwhm", default=0.0, desc="the full width at half maximum of the spatial smoothing, in mm"
    )
    voxel_scaling = fields.setting(Cleaning, "voxel_scaling")
    dummy_scans = fields.setting(Cleaning, "dummy_scans")

    def _files_found(self) -> list[Path]:
        """Return the runs' confounds, outlier tables and sidecars that the stage finds by itself."""
        found: list[Path | None] = [*super()._files_found()]
        details = fields.given(self.run_metadata) or [{}]
        if not all("sidecars" in run_details for run_details in details):
            companions = Companions()
            for bold in fields.paths_in(self.bold_files):
                with suppress(InputError):  # running the stage names the fault
                    run = companions.complete(Run(bold), strict=False)
                    found += [run.confounds, run.outliers, run.regressed, *run.sidecars]
        return list(filter(None, found))

    def _label(self) -> str:
        """Return the subject's or visit's label, without ``sub-``."""
        stem = Path(self.bold_files[0]).name.partition(".")[0]
        label = fields.given(self.subject) or (stem.partition("_")[0] if stem.startswith("sub-") else stem)
        return label.removeprefix("sub-")

    def _runs(self, masks: list[str | None] | None = None) -> list[Run]:
        """Build a `Run` for each BOLD file, with its confounds, sidecars, repetition time and any of the `masks`."""
        bolds = [Path(name) for name in join_hemispheres(self.bold_files)]
        tables = fields.given(self.confounds_files) or [None] * len(bolds)
        extras = fields.given(self.run_metadata) or [{}] * len(bolds)
        masks = masks or [None] * len(bolds)
        if len(masks) != len(bolds):
            raise InputError(f"{bolds[0]}: give one mask for each run, or none.")
        if not len(bolds) == len(tables) == len(extras):
            raise InputError(
                f"{bolds[0]}: give one confounds file and one metadata dict for each run, or none."
            )
        runs = []
        for number, (bold, table, extra, mask) in enumerate(
            zip(bolds, tables, extras, masks, strict=True), 1
        ):
            if table:
                check_confounds_pairing(str(bold), str(table), str(table))
            described = extra.get("confounds_json")
            run = Run(
                bold,
                mask=Path(mask) if mask else None,
                confounds=Path(table) if table else None,
                confounds_json=Path(described) if described and Path(described).is_file() else None,
                repetition_time=extra.get("repetition_time"),
                entities=extra.get("entities", {"run": str(number)} if len(bolds) > 1 else {}),
                outliers=Path(extra["outliers"]) if extra.get("outliers") else None,
                regressed=Path(extra["regressed"]) if extra.get("regressed") else None,
                mean_displacement=extra.get("mean_displacement"),
                sidecars=tuple(map(Path, extra.get("sidecars", ()))),
            )
            if "sidecars" not in extra:  # the caller has not looked for the run's other files
                run = Companions().complete(run, strict=False)
            is_known = run.repetition_time or extra.get("is_checked")
            runs.append(run if is_known else replace(run, repetition_time=stored_repetition_time(bold)))
        return runs

    def _cleaning(self) -> Cleaning:
        """Return the settings of the cleaning, with the strategy in its standard spelling."""
        return Cleaning(
            denoise=str(Denoising.parse(self.denoise)),
            fwhm=float(self.fwhm),
            voxel_scaling=self.voxel_scaling,
            dummy_scans=self.dummy_scans,
        )


class ReductionInputs(RunInputs):
    """These inputs also say how many principal components are kept."""

    n_components = fields.setting(
        Fitting,
        "n_components",
        desc="the number of networks that will be fitted, which sets how many principal components are kept",
    )
    all_dimensions = traits.Bool(
        False, usedefault=True, desc="keep all principal components, as dual regression needs"
    )
    trim_dimensions = traits.Bool(
        False,
        usedefault=True,
        desc="keep only 60 principal components if the subject's data show at most 20 sources; use it when "
        "n_components of StackSubjects is auto",
    )

    def _whitened(self, label: str, runs: Sequence[Run], space: Space) -> Whitened:
        """Read the `runs` in a `space`, clean them, pool them, and reduce them to whitened principal components."""
        denoising = Denoising.parse(self.denoise)
        cleaning = self._cleaning()
        return analysis.whiten(
            label,
            (with_confounds(run, space.read_run(run.bold), denoising, cleaning._dummy_count) for run in runs),
            space,
            cleaning,
            order_of(self.n_components),
            all_dimensions=self.all_dimensions,
            trim=self.trim_dimensions,
        )
