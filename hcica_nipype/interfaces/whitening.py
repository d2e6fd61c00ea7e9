"""Provide the Nipype interfaces that make the group mask, whiten each subject, and join the whitened subjects."""

from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import InputMultiObject, traits

from hcica_nipype import analysis
from hcica_nipype.design.units import Unit
from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list
from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageInputSpec, StageOutputSpec
from hcica_nipype.interfaces.work_files import (
    load_whitened,
    pack_space,
    save_stack,
    save_whitened,
    unpack_space,
)
from hcica_nipype.kernels.parallel import one_blas_thread
from hcica_nipype.preprocess.confounds import Denoising
from hcica_nipype.results.sample import Sample, Whitened
from hcica_nipype.runs import Run
from hcica_nipype.settings import Cleaning, Fitting, order_of
from hcica_nipype.spaces.kinds import find_space, join_hemispheres, load_space, stored_repetition_time
from hcica_nipype.spaces.space import Anatomy
from hcica_nipype.study.companions import Companions
from hcica_nipype.study.entities import entities_of
from hcica_nipype.study.loading import with_confounds
from hcica_nipype.study.pairing import (
    check_confounds_pairing,
    check_pairing,
    check_session_pairing,
    check_unmixed,
    session_labels_in,
    subject_labels_in,
)

_PACKED = ".space"


class _AnatomyInputs(StageInputSpec):
    surface_files = traits.List(
        fields.GivenFile(exists=True), desc="the left and the right surface mesh, for surface data"
    )
    atlas_file = fields.optional_file("the atlas on which results are drawn, for parcel data")

    def _files_found(self) -> list[Path]:
        return fields.names_tables(self.atlas_file)

    def _anatomy(self, name: str | None) -> Anatomy:
        return Anatomy(tuple(fields.given(self.surface_files, ())), fields.given(self.atlas_file), name)


class _GroupMaskInputs(_AnatomyInputs):
    runs = traits.Any(mandatory=True, desc="by subject, the BOLD file and the mask (or None) of each run")
    mask_file = fields.optional_file("a mask to use instead of the voxels that the runs have in common")
    space = traits.Str(desc="the name of the runs' standard space")
    is_atlas_optional = traits.Bool(
        False,
        usedefault=True,
        desc="if the atlas does not match the parcels, go on without it instead of failing",
    )


class _GroupMaskOutputs(StageOutputSpec):
    mask_file = fields.made_file(
        "the voxels, vertices or parcels to analyse, with any meshes and atlas, for Whiten"
    )
    notices = traits.List(traits.Str, desc="messages for the user about how the mask was made")


class GroupMask(Stage):
    """Choose the voxels to analyse: those of the user's mask, or else those that the runs have in common."""

    input_spec = _GroupMaskInputs
    output_spec = _GroupMaskOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        subjects = [
            Unit(label, tuple(Run(Path(bold), mask=mask and Path(mask)) for bold, mask in runs))
            for label, runs in self.inputs.runs.items()
        ]
        inputs = self.inputs
        anatomy = replace(
            inputs._anatomy(fields.given(inputs.space)), is_atlas_optional=inputs.is_atlas_optional
        )
        space, notices = find_space(subjects, fields.given(inputs.mask_file), anatomy)
        path = folder / f"mask{_PACKED}"
        path.write_bytes(pack_space(space))
        return {"mask_file": str(path), "notices": notices}


class RunInputs(_AnatomyInputs):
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

    def _runs(self) -> list[Run]:
        """Build a `Run` for each BOLD file, with its confounds, sidecars and repetition time."""
        bolds = [Path(name) for name in join_hemispheres(self.bold_files)]
        tables = fields.given(self.confounds_files) or [None] * len(bolds)
        extras = fields.given(self.run_metadata) or [{}] * len(bolds)
        if not len(bolds) == len(tables) == len(extras):
            raise InputError(
                f"{bolds[0]}: give one confounds file and one metadata dict for each run, or none."
            )
        runs = []
        for number, (bold, table, extra) in enumerate(zip(bolds, tables, extras, strict=True), 1):
            if table:
                check_confounds_pairing(str(bold), str(table), str(table))
            described = extra.get("confounds_json")
            run = Run(
                bold,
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
            runs.append(replace(run, repetition_time=run.repetition_time or stored_repetition_time(bold)))
        return runs

    def _cleaning(self) -> Cleaning:
        """Return the settings of the cleaning, with the strategy in its standard spelling."""
        return Cleaning(
            denoise=str(Denoising.parse(self.denoise)),
            fwhm=float(self.fwhm),
            voxel_scaling=self.voxel_scaling,
            dummy_scans=self.dummy_scans,
        )


class _WhitenInputs(RunInputs):
    mask_file = fields.needed_file(
        "the mask, which must be the same for all subjects; for CIFTI, GIFTI or parcel data, any run will do"
    )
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


class _WhitenOutputs(StageOutputSpec):
    whitened_file = fields.made_file("the subject's whitened data, for StackSubjects")
    suggested_components = traits.Int(
        desc="the number of components in this subject's data, by Minka's Laplace approximation"
    )


class Whiten(Stage):
    """Read one subject's runs, clean each, pool them, and reduce them to whitened principal components.

    Takes `bold_files`, `mask_file` and, to denoise, `confounds_files`. Gives `whitened_file`, for
    `StackSubjects`.
    """

    input_spec = _WhitenInputs
    output_spec = _WhitenOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        runs = inputs._runs()
        if inputs.mask_file.endswith(_PACKED):
            packed = Path(inputs.mask_file).read_bytes()
            space = unpack_space(packed)
        else:
            space = load_space(inputs.mask_file, inputs._anatomy(entities_of(runs[0].bold).get("space")))
            packed = pack_space(space)
        denoising = Denoising.parse(inputs.denoise)
        cleaning = inputs._cleaning()
        stem = runs[0].bold.name.partition(".")[0]
        label = fields.given(inputs.subject) or (stem.partition("_")[0] if stem.startswith("sub-") else stem)
        subject = analysis.whiten(
            label.removeprefix("sub-"),
            (with_confounds(run, space.read_run(run.bold), denoising, cleaning._dummy_count) for run in runs),
            space,
            cleaning,
            order_of(inputs.n_components),
            all_dimensions=inputs.all_dimensions,
            trim=inputs.trim_dimensions,
        )
        save_whitened(folder / "whitened.npz", subject, packed)
        best = int(np.argmax(subject.reduced.evidence)) + 1
        return {"whitened_file": str(folder / "whitened.npz"), "suggested_components": best}


class _StackInputs(StageInputSpec):
    whitened_files = traits.List(
        fields.GivenFile(exists=True),
        mandatory=True,
        minlen=2,
        desc="each subject's whitened data, from Whiten",
    )
    n_components = fields.setting(
        Fitting, "n_components", desc="the number of networks, or auto to estimate it from the data"
    )
    all_dimensions = traits.Bool(
        False, usedefault=True, desc="keep all principal components, as dual regression needs"
    )
    given_networks = traits.Bool(
        False,
        usedefault=True,
        desc="the user supplies the networks, so keep enough principal components for the data's other networks too;"
        " run Whiten with n_components auto",
    )
    check_names = traits.Bool(
        True, usedefault=True, desc="refuse runs whose sub- labels say that they are another subject's"
    )
    space = traits.Str(desc="the name of the runs' standard space; by default the one in their file names")


def _check_names(sample: Sample) -> list[str]:
    """Check that the sub- and ses- labels in the runs' file names match the subjects, and return any notices."""
    remedy = "Give the runs in the order of the subjects, or turn off check_names of StackSubjects."
    labels = [subject.label for subject in sample.subjects]
    files = [[run.bold for run in subject.runs] for subject in sample.subjects]
    labels_in_names = subject_labels_in(files)
    check_unmixed(labels_in_names)
    check_session_pairing(list(map(Unit.from_label, labels)), session_labels_in(files), remedy)
    return check_pairing([f"sub-{label}" for label in labels], labels_in_names, remedy)


class _StackOutputs(StageOutputSpec):
    stack_file = fields.made_file("all subjects' data, for StartingValues and EMFit")
    mask_file = fields.made_file("the mask of the voxels in which every subject has signal")
    n_components = traits.Int(desc="the number of networks")
    subjects = traits.List(traits.Str, desc="the subjects' labels, in order")


class StackSubjects(Stage):
    """Choose the number of networks, and join the whitened subjects on the voxels that all can use.

    Takes `whitened_files` and `n_components`. Gives `stack_file`, the `mask_file` of its voxels, and
    `subjects`.
    """

    input_spec = _StackInputs
    output_spec = _StackOutputs
    compiled = True

    @one_blas_thread
    def _compute(self, folder: Path) -> dict[str, Any]:
        files = self.inputs.whitened_files
        first, packed = load_whitened(files[0])
        space = unpack_space(packed)
        cleaned_otherwise = {}

        def load(index: int) -> Whitened:
            """Read one whitened subject, check its mask, and note if it was cleaned differently from the first."""
            subject, packed_space = load_whitened(files[index])
            if packed_space != packed and not unpack_space(packed_space).same_as(space):
                raise InputError(
                    f"{files[index]}: was whitened with another mask than {files[0]}. Use one mask for all subjects."
                )
            if subject.cleaning != first.cleaning:
                cleaned_otherwise[index] = f"sub-{subject.record.label} {asdict(subject.cleaning)}"
            return subject

        order = order_of(self.inputs.n_components)
        stacker, sample = analysis.join(
            load,
            len(files),
            space,
            order,
            all_dimensions=self.inputs.all_dimensions,
            given_networks=self.inputs.given_networks,
            space_name=fields.given(self.inputs.space),
        )
        notices = _check_names(sample) if self.inputs.check_names else []
        if cleaned_otherwise:
            notices.append(
                f"The fit records the cleaning of sub-{first.record.label}, {asdict(first.cleaning)}, but other "
                f"subjects were cleaned differently: {brief_list(cleaned_otherwise.values(), 3)}. That can look like "
                "an effect, so clean all subjects with the same settings."
            )
        sample = replace(sample, notices=(*sample.notices, *notices))
        save_stack(folder / "stack.dat", stacker, sample)
        return {
            "stack_file": str(folder / "stack.dat"),
            "mask_file": str(sample.known_space.save(folder / "mask")[0]),
            "n_components": stacker.summary.n_components,
            "subjects": [subject.label for subject in sample.subjects],
        }
