"""Decide whether tables without parcel names are volumes × parcels or parcels × volumes."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from hcica_nipype.errors import InputError
from hcica_nipype.spaces.listed.reader import Reader
from hcica_nipype.stats.regression import evenly_spaced

_RUNS = 12  # at most this many runs are compared
_PARCELS = 300  # at most this many columns of each run are used
_CLEAR = 0.05  # an agreement between runs above this is more than chance gives
_LEAD = 2.0  # one orientation's agreement must be this many times the other's to decide


def _pattern(table: np.ndarray) -> np.ndarray:
    """Return the correlations between all pairs of a table's columns, as a vector of length 1.

    The mean correlation at each distance between columns is subtracted. If the columns are volumes, this removes
    their autocorrelation, which would otherwise look alike in all runs.
    """
    values = np.nan_to_num(table[:, :_PARCELS].astype(np.float64), posinf=0, neginf=0)
    values -= values.mean(axis=0)
    values -= values.mean(axis=1, keepdims=True)
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-30)
    correlations = values.T @ values
    diagonals = [np.diagonal(correlations, lag) for lag in range(1, len(correlations))]
    pattern = np.concatenate([[0.0], *(diagonal - diagonal.mean() for diagonal in diagonals)])
    return pattern / max(float(np.linalg.norm(pattern)), 1e-30)


def _agreement(tables: Sequence[np.ndarray]) -> float:
    """Measure how similar the correlations between columns are in different runs, as a median over pairs of runs.

    It is high if the columns are parcels, which form the same networks in everyone, and near zero if they are
    volumes.
    """
    if len(tables) < 2:
        return 0.0
    patterns = np.array(list(map(_pattern, tables)))
    return float(np.median((patterns @ patterns.T)[np.triu_indices(len(patterns), 1)]))


def seem_transposed(runs: Sequence[np.ndarray]) -> bool:
    """Return whether arrays that should be (volumes, voxels) seem to have a row for each voxel or parcel instead."""
    compared = [np.asarray(runs[index]) for index in evenly_spaced(len(runs), _RUNS)]
    if len({run.shape for run in compared}) > 1:  # only the number of volumes differs from run to run
        return len({len(run) for run in compared}) == 1
    # The first voxels of an image may all lie outside the networks, so the columns are taken from all over it.
    rows, columns = (evenly_spaced(size, _PARCELS) for size in compared[0].shape)
    tables = [run[np.ix_(rows, columns)] for run in compared]
    return _agreement([table.T for table in tables]) > max(_CLEAR, _LEAD * _agreement(tables))


def _with_commonest_size(readers: Sequence[Reader]) -> list[Reader]:
    """Return the readers whose number of parcels is the most frequent one."""
    size = Counter(reader.axis.size for reader in readers).most_common(1)[0][0]
    return [reader for reader in readers if reader.axis.size == size]


def usual_readings(readers: Sequence[Reader], atlas_sizes: Sequence[int]) -> list[Reader]:
    """Decide whether parcels are the tables' columns or rows, and return the readers that define the study's parcels.

    The first of these rules that applies decides:

    1. If some tables show their orientation, for example by parcel names, only those are returned.
    2. The parcels are the side whose length is one of `atlas_sizes`, the possible numbers of labels in the atlas.
    3. The parcels are the side whose correlations agree between runs.
    4. The parcels are the side whose length is the same in more runs.
    5. The parcels are the columns.

    Raise an `InputError` if the tables stay ambiguous, or if there is only one table and rules 1 and 2 do not
    apply.
    """
    certain = [reader for reader in readers if reader.transposed is None]
    if certain:
        return certain
    in_columns = _with_commonest_size(readers)
    in_rows = _with_commonest_size([reader.transposed for reader in readers if reader.transposed])
    n_columns = in_columns[0].axis.size
    n_rows = in_rows[0].axis.size
    if (n_columns in atlas_sizes) != (n_rows in atlas_sizes):
        return in_columns if n_columns in atlas_sizes else in_rows
    if len(readers) == 1:
        raise InputError(
            f"{readers[0].name}: has {readers[0].n_volumes} rows of {readers[0].axis.size} values, and one table "
            "does not tell which are the parcels. Give it a header with the parcels' own names (or ROI_1, ROI_2, "
            "...), give their atlas, or reduce all subjects in one command."
        )
    column_agreement, row_agreement = (
        _agreement([side[index].values() for index in evenly_spaced(len(side), _RUNS)])
        for side in (in_columns, in_rows)
    )
    if max(column_agreement, row_agreement) > max(_CLEAR, _LEAD * min(column_agreement, row_agreement)):
        return in_columns if column_agreement > row_agreement else in_rows
    if len(in_columns) != len(in_rows):  # runs differ in length, but not in their parcels
        return max(in_columns, in_rows, key=len)
    if row_agreement > _CLEAR or n_columns == n_rows:
        raise InputError(
            f"{readers[0].name}: has {readers[0].n_volumes} rows of {readers[0].axis.size} values, and nothing "
            "tells which are the parcels. Give the tables a header with the parcels' names, or give their --atlas."
        )
    return in_columns
