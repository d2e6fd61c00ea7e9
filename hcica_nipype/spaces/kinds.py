"""From files to their `Space`. This is the one place that chooses among the kinds; volumes are the only one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import Problems
from hcica_nipype.runs import Subject
from hcica_nipype.spaces.space import FilePath, Space
from hcica_nipype.spaces.volumes.group_mask import group_mask, user_mask
from hcica_nipype.spaces.volumes.images import read_atlas
from hcica_nipype.spaces.volumes.mask import Mask
from hcica_nipype.spaces.volumes.nifti import read_header
from hcica_nipype.spaces.volumes.space import VolumeSpace
from hcica_nipype.spaces.volumes.survey import VolumeSurvey


def load_space(mask: Any) -> Space:
    """The space of a mask, given as a path or as an image."""
    return VolumeSpace(Mask.load(mask))


def space_from_arrays(arrays: dict[str, NDArray]) -> Space | None:
    """The inverse of `Space.to_arrays`; None if `arrays` hold no space."""
    return VolumeSpace.from_arrays(arrays) if "mask" in arrays else None


def find_space(subjects: Sequence[Subject], mask: Any = None) -> tuple[Space, list[str]]:
    """The space of a study's runs, from the user's mask or from what the runs share; and notices.

    Runs and mask may be paths or images. Without any subjects, the mask stays on its own grid.
    """
    found, notices = group_mask(subjects, mask) if subjects else user_mask(mask, read_header(mask).grid)
    return VolumeSpace(found), notices


def survey_runs(subjects: Sequence[Subject], problems: Problems) -> VolumeSurvey:
    """Read the headers of all runs, and note those that are unsound."""
    return VolumeSurvey(subjects, problems)


def stored_repetition_time(path: FilePath) -> float | None:
    """In seconds, if the file's header has one."""
    return read_header(path).repetition_time


def count_maps(path: FilePath) -> int:
    """From the file's header alone."""
    return read_header(path).n_volumes


def atlas_labels(path: FilePath) -> NDArray | None:
    """The labels other than 0, rising. None unless the file is an atlas."""
    atlas = read_atlas(path)
    return None if atlas is None else np.setdiff1d(atlas[0], [0]).astype(int)
