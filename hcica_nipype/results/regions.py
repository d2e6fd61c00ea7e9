"""Say in which anatomical region a voxel or a cluster lies."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.files import plural, without_extension
from hcica_nipype.results.words import listed
from hcica_nipype.spaces.kinds import atlas_labels, template_names
from hcica_nipype.spaces.name_tables import NO_REGION, names_files
from hcica_nipype.spaces.space import Space

LEAST_SHARE = 0.05
"""A region is not listed for a cluster if it holds less than this fraction of the cluster."""

_MOST_IN_A_SENTENCE = 4


@dataclass(frozen=True, eq=False)
class Regions:
    """This class holds the regions of an anatomical atlas, and the region of each analysed voxel (column)."""

    names: list[str]
    numbers: NDArray
    """The index in `names` of each column's region (columns,), or -1 if the column lies in no region."""

    def name_of(self, column: int) -> str | None:
        """Return the name of the region that a column lies in, or None if it lies in none."""
        number = self.numbers[column]
        return self.names[number] if number >= 0 else None

    def shares(self, columns: NDArray) -> list[str]:
        """List the regions that hold these `columns` (indices), the largest fraction first, as in "cuneus (62%)"."""
        numbers = self.numbers[columns]
        shares = np.bincount(numbers[numbers >= 0], minlength=len(self.names)) / len(numbers)
        largest_first = np.argsort(-shares, kind="stable")
        return [
            f"{self.names[region]} ({shares[region]:.0%})"
            for region in largest_first
            if shares[region] >= LEAST_SHARE
        ]


def read_regions(path: str | Path, space: Space | None) -> Regions:
    """Read an atlas of labels, with its names from the table beside it or else from the file itself."""
    if space is None:
        raise InputError(f"{path}: regions cannot be matched with arrays that have no mask. Give their mask.")
    if atlas_labels(path) is None:
        raise InputError(
            f"{path}: is not an atlas of labels. For --regions, give one map of whole numbers, with a number for "
            "each region."
        )
    if not (names := template_names(path)):
        table = next(iter(names_files(path)), None)
        cause = f"{table.name} does not name each of its labels" if table else "its labels have no names"
        raise InputError(
            f"{path}: {cause}. Put a UTF-8 table {Path(without_extension(path)).name}.tsv beside it, with the "
            "columns index and name, and a row for each label."
        )
    names = {label: name for label, name in names.items() if not NO_REGION.fullmatch(name)}
    # Labels that share a name are one region.
    places = {name: place for place, name in enumerate(dict.fromkeys(names.values()))}
    labels, which = np.unique(np.asarray(space.read_labels(path)), return_inverse=True)
    numbers = np.array([places[names[label]] if label in names else -1 for label in labels.tolist()])[which]
    if (numbers < 0).all():
        raise InputError(f"{path}: has no region within the mask. Give an atlas in the runs' space.")
    return Regions(list(places), numbers)


def where_in_words(
    columns: NDArray, z: NDArray, space: Space | None, regions: Regions | None, noun: str
) -> str:
    """Say where a finding's `columns` (indices) lie, in sentences that each begin with a space.

    `z` (columns,) has their statistics. The text is empty unless there are `regions`, or the parcels have names.
    """
    strongest_first = columns[np.argsort(-np.abs(z), kind="stable")]
    text = ""
    if space and space.parcel_names:
        names = listed((space.parcel_names[column] for column in strongest_first), _MOST_IN_A_SENTENCE + 1)
        if len(columns) == 1:
            text += f" The {noun} is {names}."
        else:
            text += f" The {plural(noun)}, the strongest first, are {names}."
    if regions:
        peak = regions.name_of(strongest_first[0])
        text += f" The peak is in {peak}" if peak else " The peak is outside the labelled regions"
        shares = regions.shares(columns)[:_MOST_IN_A_SENTENCE]
        if shares and len(columns) > 1:
            text += f", and the {plural(noun)} lie in {listed(shares)}"
        text += "."
    return text
