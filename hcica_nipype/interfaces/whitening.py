"""Provide the Nipype interfaces that make the group mask, whiten each subject, and join the whitened subjects."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import unquote_to_bytes

import numpy as np
from nipype.interfaces.base import traits

from hcica_nipype import analysis
from hcica_nipype.design.units import Unit
from hcica_nipype.files import brief_list
from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageOutputSpec
from hcica_nipype.interfaces.runs import ReductionInputs
from hcica_nipype.interfaces.work_files import SubjectReader, save_stack
from hcica_nipype.kernels.parallel import one_blas_thread
from hcica_nipype.outputs.stored_subject import (
    Placement,
    load_subject,
    pack_space,
    save_subject,
    unpack_space,
)
from hcica_nipype.results.sample import RunRecord, Sample, Whitened
from hcica_nipype.runs import Run
from hcica_nipype.settings import Fitting, order_of
from hcica_nipype.spaces.kinds import (
    find_space,
    load_space,
    own_space,
)
from hcica_nipype.spaces.space import OwnColumns
from hcica_nipype.study.entities import entities_of
from hcica_nipype.study.pairing import (
    check_pairing,
    check_session_pairing,
    check_unmixed,
    session_labels_in,
    subject_labels_in,
)
from hcica_nipype.study.sources.reduced import ReducedFiles

_PACKED = ".space"


class _GroupMaskInputs(fields.AnatomyInputs):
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


class _WhitenInputs(ReductionInputs):
    mask_file = fields.needed_file(
        "the mask, which must be the same for all subjects; for CIFTI, GIFTI or parcel data, any run will do"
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
            space = unpack_space(Path(inputs.mask_file).read_bytes())
        else:
            space = load_space(inputs.mask_file, inputs._anatomy(entities_of(runs[0].bold).get("space")))
        subject = inputs._whitened(inputs._label(), runs, space)
        save_subject(folder / "whitened.npz", subject, Placement(pack_space(space), own_space(space, [])[1]))
        best = int(np.argmax(subject.reduced.evidence)) + 1
        return {"whitened_file": str(folder / "whitened.npz"), "suggested_components": best}


class _StackInputs(fields.AnatomyInputs):
    whitened_files = traits.List(
        fields.GivenFile(exists=True),
        mandatory=True,
        minlen=2,
        desc="each subject's whitened data, from Whiten or Reduce",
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
    mask_file = fields.optional_file(
        "the voxels to analyse, in place of those that the subjects' own masks share"
    )
    units = traits.Any(
        desc="for each subject or visit in turn, a dict of its label, the number of its whitened_files (n_files), which"
        " are pooled, and what is known now of each of its runs; by default each file is one subject or visit"
    )


def _check_names(sample: Sample) -> list[str]:
    """Check that the sub- and ses- labels in the runs' file names match the subjects, and return any notices."""
    remedy = "Give the runs in the order of the subjects, or turn off check_names of StackSubjects."
    labels = [subject.label for subject in sample.subjects]
    files = [[run.bold for run in subject.runs] for subject in sample.subjects]
    labels_in_names = subject_labels_in(files)
    check_unmixed(labels_in_names)
    check_session_pairing(list(map(Unit.from_label, labels)), session_labels_in(files), remedy)
    return check_pairing([f"sub-{label}" for label in labels], labels_in_names, remedy)


def _as_it_is_now(run: RunRecord, now: dict[str, Any]) -> RunRecord:
    """Bring a run's record up to date. Its folder may have moved, and the group's table may give its motion."""
    run = replace(
        run, mean_displacement=now["motion"] if run.mean_displacement is None else run.mean_displacement
    )
    if not now["files"]:
        return run
    files = [os.fsdecode(unquote_to_bytes(uri.removeprefix("file://"))) for uri in now["files"]]
    places = {PurePath(path).name: path for path in reversed(files)}

    def moved(path: str) -> str:
        name = PurePath(path).name
        return path if path in files else places.get(name, str(PurePath(files[0]).with_name(name)))

    checksums = {moved(path): digest for path, digest in run.checksums.items()}
    return replace(run, bold=files[0], entities=now["entities"], checksums=checksums)


class _StackOutputs(StageOutputSpec):
    stack_file = fields.made_file(
        "how to join the whitened files, for StartingValues and EMFit, which read those files too"
    )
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
        inputs = self.inputs
        reduced = ReducedFiles(list(map(Path, inputs.whitened_files)))
        units = fields.given(inputs.units) or [
            {"label": header["record"]["label"], "n_files": 1} for header in reduced.headers
        ]
        places = iter(range(len(reduced.paths)))
        members = [[next(places) for _ in range(unit["n_files"])] for unit in units]
        space, wanted, mask_notices = reduced.common_space(
            dict(zip((unit["label"] for unit in units), members, strict=True)),
            fields.given(inputs.mask_file),
            inputs._anatomy(fields.given(inputs.space)),
        )

        def files() -> Iterator[Path]:
            """Yield one file for each subject or visit. Sessions that the design pools get a new one."""
            for number, own in enumerate(members):
                path = reduced.paths[own[0]]
                if len(own) > 1:
                    path = folder / f"pooled{number}.npz"
                    pooled = analysis.pool([load_subject(reduced.paths[one], wanted)[0] for one in own])
                    save_subject(path, pooled, Placement(b"", OwnColumns(wanted, wanted)))
                yield path

        reader = SubjectReader(list(files()), wanted)

        def load(index: int) -> Whitened:
            subject = reader.whitened(index)
            runs: Sequence[RunRecord] = subject.record.runs
            if "runs" in units[index]:
                runs = list(map(_as_it_is_now, runs, units[index]["runs"]))
            return replace(
                subject, record=replace(subject.record, label=units[index]["label"], runs=tuple(runs))
            )

        stacker, sample = analysis.join(
            load,
            len(units),
            space,
            order_of(inputs.n_components),
            all_dimensions=inputs.all_dimensions,
            given_networks=inputs.given_networks,
            notices=mask_notices,
            space_name=fields.given(inputs.space),
        )
        notices = _check_names(sample) if inputs.check_names else []
        first = reduced.headers[0]
        if others := [one for one in reduced.headers if one["cleaning"] != first["cleaning"]]:
            listed = brief_list((f"sub-{one['record']['label']} {one['cleaning']}" for one in others), 3)
            notices.append(
                f"The fit records the cleaning of sub-{first['record']['label']}, {first['cleaning']}, but other "
                f"subjects were cleaned differently: {listed}. That can look like an effect, so clean all subjects "
                "with the same settings."
            )
        sample = replace(sample, notices=(*sample.notices, *notices))
        save_stack(folder / "stack.dat", stacker.reading_with(reader), sample)
        return {
            "stack_file": str(folder / "stack.dat"),
            "mask_file": str(sample.known_space.save(folder / "mask")[0]),
            "n_components": stacker.summary.n_components,
            "subjects": [subject.label for subject in sample.subjects],
        }
