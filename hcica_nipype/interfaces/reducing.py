"""Provide the Nipype interfaces that reduce subjects without looking at any other, into a folder that they share."""

from base64 import b64decode
from contextlib import suppress
from pathlib import Path
from typing import Any
from zlib import crc32

from nipype.interfaces.base import TraitedSpec, traits

from hcica_nipype.errors import InputError
from hcica_nipype.interfaces import fields
from hcica_nipype.interfaces.base import Stage, StageInputSpec
from hcica_nipype.interfaces.runs import ReductionInputs
from hcica_nipype.outputs import derivatives
from hcica_nipype.outputs.stored_subject import (
    Placement,
    load_placement,
    pack_space,
    save_subject,
    unpack_space,
    update_about,
)
from hcica_nipype.spaces.kinds import frame_of, own_space
from hcica_nipype.spaces.space import Space
from hcica_nipype.study.entities import entities_of


class _ReduceInputs(ReductionInputs):
    is_portable = True

    output_dir = traits.Str(
        nohash=True, desc="the folder of all subjects' reduced files; by default the stage's own"
    )
    mask_file = fields.optional_file("a mask for all subjects; by default each is reduced within its own")
    run_masks = traits.List(
        traits.Either(fields.GivenFile(exists=True), None),
        desc="the brain mask of each run, or None to estimate it from the run",
    )


class _ReduceOutputs(TraitedSpec):
    reduced_file = fields.made_file(
        "the subject's reduced data, for StackSubjects or for hcica's group level"
    )


class Reduce(Stage):
    """Clean one subject's or session's runs within its own mask, and reduce them to principal components.

    Takes `bold_files`, `run_masks` and `output_dir`. Gives `reduced_file`, for `StackSubjects`. Many may write into one
    folder at once, and a file that is already there, whole and up to date, is kept.
    """

    input_spec = _ReduceInputs
    output_spec = _ReduceOutputs

    def reduce(self, folder: Path, frame: tuple[bytes, Space, bool] | None, about: dict[str, Any]) -> str:
        """Write the reduced file under `folder`, with the facts `about` its study, and return its path.

        `frame` is the study's space, packed and unpacked, and whether it is the user's mask.
        """
        inputs = self.inputs
        label = inputs._label()
        in_name = entities_of(inputs.bold_files[0])
        usual: dict[str, Any] = {
            "kind": "table",
            "is_ready": True,
            "pipelines": [],
            "exclusions": [],
            "notices": [],
        }
        about = usual | {key: in_name.get(key) for key in ("task", "space")} | about
        about["key"] = [self.input_key(), frame and crc32(frame[0]), frame and frame[2]]
        path = folder / derivatives.reduced(label, about["task"])
        with suppress(InputError):  # it is absent or damaged
            if load_placement(path)[1].about.get("key") == about["key"]:
                update_about(path, about)
                return str(path)

        runs = inputs._runs(fields.given(inputs.run_masks))
        if frame is None:
            mask = fields.given(inputs.mask_file)
            space = frame_of(runs, mask, inputs._anatomy(about["space"]))
            frame = pack_space(space), space, mask is not None
        packed, whole, is_mask = frame
        space, own, about["estimated_masks"] = own_space(whole, [] if is_mask else runs)
        about.setdefault("events", [None] * len(runs))
        subject = inputs._whitened(label, runs, space)
        path.parent.mkdir(parents=True, exist_ok=True)
        save_subject(path, subject, Placement(packed, own, about))
        return str(path)

    def _compute(self, folder: Path) -> dict[str, Any]:
        output = Path(fields.given(self.inputs.output_dir, folder))
        path = self.reduce(output, None, {})
        derivatives.describe_reduced(output)
        return {"reduced_file": path}


class _FrameInputs(StageInputSpec):
    frame = traits.Str(mandatory=True, desc="the packed space, in base 64")


class _FrameOutputs(TraitedSpec):
    frame_file = fields.made_file("the space that all subjects share, with any meshes and atlas")


class StoreFrame(Stage):
    """Write the study's space to a file, so that the subjects' nodes need not each carry its meshes or its atlas."""

    input_spec = _FrameInputs
    output_spec = _FrameOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        (folder / "frame.space").write_bytes(b64decode(self.inputs.frame))
        return {"frame_file": str(folder / "frame.space")}


class _BatchInputs(StageInputSpec):
    is_portable = True

    scans = traits.Any(mandatory=True, desc="for each subject or session, a dict of the inputs of Reduce")
    about = traits.Any(
        mandatory=True, nohash=True, desc="for each, a dict of the facts that a group analysis needs"
    )
    frame_file = fields.needed_file("the study's space, from StoreFrame")
    is_mask = traits.Bool(
        False, usedefault=True, desc="that space is the user's mask, which replaces the runs' own"
    )
    output_dir = traits.Str(desc="the folder of the reduced files; by default one beside the stage's own")


class _BatchOutputs(TraitedSpec):
    reduced_files = fields.made_files("the reduced file of each subject or session")


class ReduceBatch(Stage):
    """Do the work of `Reduce` for several subjects, so that thousands of small runs do not need a node each."""

    input_spec = _BatchInputs
    output_spec = _BatchOutputs

    def _compute(self, folder: Path) -> dict[str, Any]:
        inputs = self.inputs
        # Nipype empties the node's own folder before each run, and the subjects of a batch may change.
        output = Path(fields.given(inputs.output_dir, folder.with_name("reduced")))
        packed = Path(inputs.frame_file).read_bytes()
        frame = packed, unpack_space(packed), inputs.is_mask
        scans = zip(inputs.scans, inputs.about, strict=True)
        return {"reduced_files": [Reduce(**scan).reduce(output, frame, about) for scan, about in scans]}
