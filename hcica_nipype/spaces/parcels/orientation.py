"""Are the parcels the columns or the rows of tables that do not say?"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from hcica_nipype.errors import InputError
from hcica_nipype.spaces.listed.reader import Reader
from hcica_nipype.stats.regression import spread

_RUNS = 12
_PARCELS = 300
_CLEAR = 0.05  # agreement between runs that chance does not give
_LEAD = 2.0


def _pattern(reader: Reader) -> np.ndarray:
    """The correlations of a reading's columns, less what their distance in the table explains."""
    values = np.nan_to_num(reader.values()[:, :_PARCELS].astype(np.float64), posinf=0, neginf=0)
    values -= values.mean(axis=0)
    values -= values.mean(axis=1, keepdims=True)
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-30)
    correlations = values.T @ values
    diagonals = [np.diagonal(correlations, lag) for lag in range(1, len(correlations))]
    pattern = np.concatenate([[0.0], *(one - one.mean() for one in diagonals)])
    return pattern / max(float(np.linalg.norm(pattern)), 1e-30)


def _agreement(readings: Sequence[Reader]) -> float:
    """Between runs, of the correlations of their columns. Parcels agree, as they form networks; volumes do not."""
    if len(readings) < 2:
        return 0.0
    patterns = np.array([_pattern(readings[index]) for index in spread(len(readings), _RUNS)])
    return float(np.median((patterns @ patterns.T)[np.triu_indices(len(patterns), 1)]))


def usual_readings(readers: Sequence[Reader], atlas_sizes: Sequence[int]) -> list[Reader]:
    """The readers that set the study's axis, each read the right way round.

    Names decide, then the atlas's number of parcels, then the data. Failing all, the rows are the volumes.
    The data of a single table decide nothing, so it is refused.
    """
    if certain := [reader for reader in readers if reader.transposed is None]:
        return certain
    ways = [list(readers), [reader.transposed for reader in readers if reader.transposed]]
    sizes = [Counter(one.axis.size for one in way).most_common(1)[0][0] for way in ways]
    plain, turned = (
        [one for one in way if one.axis.size == size] for way, size in zip(ways, sizes, strict=True)
    )
    if (sizes[0] in atlas_sizes) != (sizes[1] in atlas_sizes):
        return plain if sizes[0] in atlas_sizes else turned
    if len(readers) == 1:
        raise InputError(
            f"{readers[0].name}: has {readers[0].n_volumes} rows of {readers[0].axis.size} values, and one table "
            "does not tell which are the parcels. Give it a header with the parcels' own names (or ROI_1, ROI_2, "
            "...), give their atlas, or give the mask that GroupMask makes of all the runs."
        )
    as_columns, as_rows = map(_agreement, (plain, turned))
    if max(as_columns, as_rows) > max(_CLEAR, _LEAD * min(as_columns, as_rows)):
        return plain if as_columns > as_rows else turned
    if len(plain) != len(turned):  # runs differ in length, but not in their parcels
        return max(plain, turned, key=len)
    if as_rows > _CLEAR or sizes[0] == sizes[1]:
        raise InputError(
            f"{readers[0].name}: has {readers[0].n_volumes} rows of {readers[0].axis.size} values, and nothing "
            "tells which are the parcels. Give the tables a header with the parcels' names, or give their --atlas."
        )
    return plain
