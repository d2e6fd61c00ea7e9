"""Read a run's confounds table, and choose the nuisance regressors and the volumes to keep for a strategy."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from string import digits
from typing import Any

import numpy as np

from hcica_nipype.design.words import suggest
from hcica_nipype.errors import InputError
from hcica_nipype.files import brief_list, open_input, read_json, without_hash
from hcica_nipype.preprocess.denoising import DRIFT_SECONDS, N_COMPCOR, Denoising, part_names
from hcica_nipype.preprocess.motion import read_motion
from hcica_nipype.runs import Run
from hcica_nipype.tables.delimited import DelimitedTextError, find_separator, split_rows

_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_DISPLACEMENT = "framewise_displacement"
_ALL_OUTLIERS = "denoising"  # the column of XCP-D's outliers that combines all its criteria
_COLUMNS = {
    "motion": _MOTION,
    "motion6": _MOTION,
    "wmcsf": ("white_matter", "csf"),
    "acompcor": (),
    "gsr": ("global_signal",),
}
UNNAMED = "confound_"
"""This begins the name of a regressor that came without one."""
# These numbered series rightly differ in length between runs. A run may have no outliers at all.
_VARYING_SERIES = re.compile(r"(cosine|.*compcor|aromamotion|ic)[0-9]+")
_OUTLIERS = re.compile(r".*(outlier|spike|scrub)[0-9]*")
_MISSING = {"n/a", "na", "nan", ""}


@dataclass(frozen=True, eq=False)
class Nuisance:
    """This class holds what denoising needs for one run: the nuisance regressors and the volumes to keep."""

    regressors: np.ndarray
    """The regressors as (volumes, regressors), in float64 and without an intercept. They may be collinear."""
    keep: np.ndarray
    """Whether each volume is kept."""
    names: list[str]
    displacement: np.ndarray | None
    """The framewise displacement of each volume in mm (0 for the first), or None if it is unknown."""
    notices: list[str]
    n_interpolated: int = 0
    """The number of volumes that are dropped because XCP-D had interpolated them."""
    n_censored: int = 0
    """The number of volumes that XCP-D had already removed from the file."""


def _key(name: str) -> str:
    """Return a key for a confound's name that is the same in all fMRIPrep versions, as for ``RotX`` and ``rot_x``."""
    key = re.sub(r"[\s_-]", "", without_hash(name).lower())
    return f"trans{key}" if key in ("x", "y", "z") else key


class _Table:
    """This class reads a confounds table as text, and converts a column to numbers only when it is asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with open_input(path) as file:
            content = file.read()
        encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        text = content.decode(encoding, errors="replace")
        lines = [line for line in text.splitlines() if line.strip("\t,; ")]
        if not lines or "\0" in text:
            raise InputError(f"{path}: is not a text table. Save the confounds as TSV or CSV.")
        separator = find_separator(lines[0], "\t;,")
        try:
            rows = [cells for _, cells in split_rows(lines, separator)]
        except DelimitedTextError as error:
            raise InputError(f"{path}: is not a text table ({error}). Save it as TSV or CSV.") from None
        self.notices: list[str] = []
        if _is_data(rows[0]):
            numbers = [[_number(cell) for cell in row if cell.strip()] for row in rows]
            motion, self.notices = read_motion(path, numbers)
            rows = [[*_MOTION, _DISPLACEMENT], *motion.astype(str).tolist()]
        self.names, *self.rows = rows
        if all(len(row) == len(self.names) + 1 and row[0] == str(n) for n, row in enumerate(self.rows, 1)):
            self.names.insert(0, "")  # R numbers the rows, and gives that column no heading
        self.keys = [_key(name) for name in self.names]

    def displacement(self) -> np.ndarray:
        """Return each volume's framewise displacement in mm, with 0 for a missing first value.

        If XCP-D filtered breathing out of the motion, the filtered values are returned, because XCP-D censored by
        those.
        """
        filtered = f"{_DISPLACEMENT}_filtered"
        return self.column(filtered if filtered in self else _DISPLACEMENT, first=0)

    def __contains__(self, name: str) -> bool:
        return _key(name) in self.keys

    def check_shape(self, bold: Path, n_volumes: int) -> None:
        """Refuse a confounds table unless it has one row per volume and one cell per column in every row."""
        if len(self.rows) != n_volumes:
            raise InputError(
                f"{self.path}: has {len(self.rows)} rows of values, but {bold.name} has {n_volumes} "
                "volumes. Give this run's own table; if volumes were cut from the image, cut the same rows."
            )
        for number, row in enumerate(self.rows, 1):
            if len(row) != len(self.names):
                raise InputError(
                    f"{self.path}: the row of volume {number} has {len(row)} cells, but the header has "
                    f"{len(self.names)}. Fix that row, or copy the file again."
                )

    def numbered(self, stem: str) -> list[str]:
        """Return the names of a numbered series of columns, such as ``cosine00``, ``cosine01``, in numeric order."""
        pattern = re.compile(_key(stem) + "([0-9]*)")
        found = [(pattern.fullmatch(key), name) for key, name in zip(self.keys, self.names, strict=True)]
        return [name for _, name in sorted((int(match[1] or 0), name) for match, name in found if match)]

    def column(self, name: str, first: float | None = None) -> np.ndarray:
        """Return a column of the confounds as numbers.

        Only the first value may be missing, as it is for derivatives. It is replaced by `first` or, if that is None,
        by the second value.
        """
        if self.keys.count(_key(name)) > 1:
            raise InputError(f"{self.path}: has more than one column for {name}. Keep one.")
        index = self.keys.index(_key(name))
        cells = [row[index].strip() for row in self.rows]
        if cells[0].lower() in _MISSING:
            cells[0] = cells[1 % len(cells)] if first is None else str(first)
        values = np.array([_number(cell) for cell in cells])
        bad = np.flatnonzero(~np.isfinite(values))
        if bad.size:
            raise InputError(
                f"{self.path}: column {self.names[index]} has '{cells[bad[0]]}' for volume {bad[0] + 1}, "
                "where a number is needed. Fix the table, or choose a --denoise without that column."
            )
        return values


def _number(cell: str) -> float:
    """Read a cell as a number, allowing a decimal comma. Return NaN if it is not a number."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _is_data(first_row: list[str]) -> bool:
    """Return whether a table's first row holds values. A row that only counts the columns is a header from pandas."""
    cells = [cell.strip() for cell in first_row if cell.strip()]
    is_counting = cells == [str(number) for number in range(len(cells))]
    return not is_counting and all(cell.lower() in _MISSING or np.isfinite(_number(cell)) for cell in cells)


def _outliers(run: Run, n_volumes: int) -> np.ndarray:
    """Return, for each volume that was acquired, whether XCP-D censored or interpolated it."""
    if run.outliers is None:
        return np.zeros(n_volumes, bool)
    table = _Table(run.outliers)
    table.check_shape(run.bold, len(table.rows))
    # Each column is a reason to censor, except that exact_N only thins the volumes for XCP-D's correlations.
    reasons = [name for name in table.names if name and not name.startswith(("exact_", "Unnamed"))]
    flagged = np.zeros(len(table.rows), bool)
    for name in [_ALL_OUTLIERS] if _ALL_OUTLIERS in table else reasons:
        if table.rows:
            flagged |= table.column(name, first=0) != 0
    if n_volumes not in (len(flagged), np.count_nonzero(~flagged)):
        raise InputError(
            f"{table.path}: has {len(flagged)} rows with {flagged.sum()} outliers, which fits neither a censored "
            f"nor an interpolated {run.bold.name} of {n_volumes} volumes. Copy both from XCP-D's output again."
        )
    return flagged


def _table_of(run: Run, n_volumes: int) -> _Table:
    """Read a run's confounds table, and drop the rows of any volumes that XCP-D removed from the image."""
    assert run.confounds is not None
    table = _Table(run.confounds)
    if run.outliers and len(table.rows) != n_volumes:
        flagged = _outliers(run, n_volumes)
        # A table of any other length is another run's. It is left as it is, so that the check of its shape refuses it.
        if len(table.rows) == len(flagged) and np.count_nonzero(~flagged) == n_volumes:
            table.rows = [row for row, removed in zip(table.rows, flagged, strict=True) if not removed]
    return table


def read_confounds(path: Path) -> dict[str, np.ndarray]:
    """Return every named column of a confounds table as numbers."""
    table = _Table(path)
    table.check_shape(path, len(table.rows))
    return {name: table.column(name) for name in table.names if name and table.rows}


def mean_displacement(run: Run) -> tuple[float, int] | None:
    """Return a run's mean framewise displacement in mm and its number of volumes, or None if they are unknown."""
    if run.confounds is None:
        return None
    table = _Table(run.confounds)
    if _DISPLACEMENT not in table or len(table.rows) < 2:
        return None
    table.check_shape(run.bold, len(table.rows))
    return float(table.displacement()[1:].mean()), len(table.rows)


def load_confounds(
    run: Run, denoising: Denoising, n_volumes: int, dummy_scans: int | None = None
) -> Nuisance:
    """Return the nuisance regressors of one run for a denoising strategy, and which of its volumes to keep.

    If `dummy_scans` is given, that many volumes are dropped from the start of the run, instead of the volumes that
    the confounds table marks as non-steady-state.
    """
    flagged = _outliers(run, n_volumes)
    interpolated = flagged if len(flagged) == n_volumes else np.zeros(n_volumes, bool)
    if denoising.needs_table or (denoising.active and run.confounds):
        nuisance = _denoising(run, denoising, n_volumes, drops_unsteady=dummy_scans is None)
    else:
        nuisance = _without_table(run, n_volumes, _cosines(run, n_volumes) if denoising.active else {})
    keep = nuisance.keep & ~interpolated & (np.arange(n_volumes) >= (dummy_scans or 0))
    return replace(
        nuisance, keep=keep, n_interpolated=int(interpolated.sum()), n_censored=len(flagged) - n_volumes
    )


def is_pattern(name: str) -> bool:
    """Return whether the name of a confound contains a wildcard, as ``motion_outlier*`` does."""
    return any(mark in name for mark in "*?[")


def regressor_notices(names: Mapping[Any, Sequence[str]]) -> list[str]:
    """Return a notice if some runs have other regressors than the first. `names` holds each run's, by its name.

    A series such as ``a_comp_cor_00`` may differ in length. Regressors without names are only counted.
    """
    keys = {
        run: [_key(name) for name in own if not _OUTLIERS.fullmatch(_key(name))] for run, own in names.items()
    }
    first, usual = next(iter(keys.items()), (None, []))

    def kinds(own: list[str]) -> set[str]:
        return {key.rstrip(digits) if _VARYING_SERIES.fullmatch(key) else key for key in own}

    def differs(own: list[str]) -> bool:
        are_unnamed = any(key.startswith(_key(UNNAMED)) for key in [*own, *usual])
        return len(own) != len(usual) if are_unnamed else kinds(own) != kinds(usual)

    others = [run for run, own in keys.items() if differs(own)]
    if not others:
        return []
    return [
        f"{brief_list(others, 3)}: other confounds are regressed out ({len(keys[others[0]])}) than of {first} "
        f"({len(usual)}). Runs that are not denoised alike can seem to differ. Give all runs the same confounds."
    ]


def _requested_columns(table: _Table, denoising: Denoising) -> list[str]:
    """Return the confound columns that the user asked for in ``--denoise``, by name or by wildcard pattern.

    A name must be in the table. A pattern may match nothing, as ``motion_outlier*`` does in a run with little motion.
    """
    names = []
    for word in denoising.columns:
        if is_pattern(word):
            names += [name for name in table.names if fnmatchcase(name.strip().lower(), word.lower())]
        elif word in table:
            names.append(table.names[table.keys.index(_key(word))])
        else:
            raise InputError(
                f"{table.path}: has no column {word}, and '{word}' is not one of the strategies of --denoise either. "
                f"{suggest(word, [*part_names(), *table.names])}"
            )
    return names


def _denoising(run: Run, denoising: Denoising, n_volumes: int, *, drops_unsteady: bool) -> Nuisance:
    """Build a run's nuisance regressors from its confounds table, and decide which volumes to keep.

    Cosine drift terms are always included. Volumes are dropped if they exceed the scrubbing threshold and, with
    `drops_unsteady`, if the table marks them as non-steady-state.
    """
    if run.confounds is None:
        unknown = [
            f"--denoise {denoising}: '{word}' is not a part of a strategy, so it must be a column of the confounds. "
            f"{suggest(word, part_names())}"
            for word in denoising.columns
        ]
        strategy = "" if unknown else f" {denoising}"
        raise InputError(
            f"{run.bold}: has no confounds table, which --denoise{strategy} needs. "
            "Supply the table, or use --denoise none or --denoise highpass.",
            *unknown,
        )
    table = _table_of(run, n_volumes)
    plain = [name for part in denoising.parts for name in _COLUMNS[part]]
    needed = plain if denoising.scrub is None else [*plain, _DISPLACEMENT]
    if absent := [name for name in needed if name not in table]:
        raise InputError(
            f"{table.path}: has no column {', '.join(absent)}, which --denoise {denoising} needs. "
            "Name the columns in the first row as fMRIPrep does, or choose another --denoise."
        )
    table.check_shape(run.bold, n_volumes)

    notices = table.notices
    columns = {name: table.column(name) for name in plain}
    if "motion" in denoising.parts:
        for name in _MOTION:
            columns |= _expansions(table, name, columns[name])
    if "acompcor" in denoising.parts:
        columns |= {name: table.column(name) for name in _compcor_names(table, run, notices)}
    columns |= {name: table.column(name) for name in _requested_columns(table, denoising)}
    cosines = {name: table.column(name) for name in table.numbered("cosine")}
    columns |= cosines or _cosines(run, n_volumes)

    keep = np.ones(n_volumes, bool)
    if drops_unsteady:
        for name in table.numbered("non_steady_state_outlier"):
            keep &= table.column(name) == 0
    if denoising.scrub is None:
        displacement = _displacement_if_valid(table, notices)
    else:
        displacement = table.displacement()
        keep &= displacement <= denoising.scrub
    regressors = np.column_stack([np.empty((n_volumes, 0)), *columns.values()])
    return Nuisance(regressors, keep, list(columns), displacement, notices)


def _without_table(run: Run, n_volumes: int, cosines: dict[str, np.ndarray]) -> Nuisance:
    """Return only the drift regressors `cosines` and keep all volumes, for a run whose confounds are not regressed out.

    The confounds table is read only to report head motion, so a fault in it gives a notice and not an error.
    """
    displacement = None
    notices: list[str] = []
    if run.confounds is not None:
        try:
            table = _table_of(run, n_volumes)
            table.check_shape(run.bold, n_volumes)
            notices = table.notices
            displacement = _displacement_if_valid(table, notices)
        except InputError as error:
            notices.append(f"Motion will not be reported for {error}")
    regressors = np.column_stack([np.empty((n_volumes, 0)), *cosines.values()])
    return Nuisance(regressors, np.ones(n_volumes, bool), list(cosines), displacement, notices)


def _displacement_if_valid(table: _Table, notices: list[str]) -> np.ndarray | None:
    """Return the framewise displacement from a confounds table, or None if the column is absent or faulty.

    A faulty column adds a notice.
    """
    try:
        return table.displacement() if _DISPLACEMENT in table else None
    except InputError:
        notices.append(f"{table.path}: {_DISPLACEMENT} is not all numbers, so motion will not be reported.")
        return None


def _expansions(table: _Table, name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """Return a motion parameter's backward difference, its square, and the square of the difference.

    Each is taken from the confounds table if it is there, and is computed otherwise.
    """
    difference = np.diff(values, prepend=values[0])
    computed = {
        f"{name}_derivative1": difference,
        f"{name}_power2": values**2,
        f"{name}_derivative1_power2": difference**2,
    }
    for key in computed:
        if key in table:
            computed[key] = table.column(key, first=computed[key][0])
    return computed


def _compcor_names(table: _Table, run: Run, notices: list[str]) -> list[str]:
    """Return the column names of the first aCompCor components from the combined white-matter and CSF mask."""
    names = table.numbered("a_comp_cor")
    sidecar = run.confounds_json or table.path.with_suffix(".json")
    # Some versions number the components of three masks in one series, in an order that changed. Later
    # ones call those of the separate masks c_comp_cor and w_comp_cor.
    if not table.numbered("c_comp_cor") and not table.numbered("w_comp_cor"):
        if run.confounds_json or sidecar.exists():
            described = {_key(k): v for k, v in read_json(sidecar).items() if isinstance(v, dict)}
            names = [name for name in names if described.get(_key(name), {}).get("Mask") == "combined"]
        elif len(names) > N_COMPCOR:
            raise InputError(
                f"{table.path}: only {sidecar.name} can tell the masks of its aCompCor columns apart, "
                "and that file is missing. Restore it, or use wmcsf in place of acompcor."
            )
    if not names:
        raise InputError(
            f"{table.path}: has no a_comp_cor column of the combined white-matter and CSF mask. "
            "Use wmcsf in place of acompcor."
        )
    if len(names) < N_COMPCOR:
        notices.append(
            f"{table.path}: has only {len(names)} of {N_COMPCOR} aCompCor components; all are used."
        )
    return names[:N_COMPCOR]


def _cosines(run: Run, n_volumes: int) -> dict[str, np.ndarray]:
    """Compute the discrete cosine regressors that remove slow drift: those with periods of `DRIFT_SECONDS` or more."""
    if run.repetition_time is None:
        raise InputError(
            f"{run.bold}: drift cannot be removed: the confounds have no cosine columns and the repetition "
            "time is unknown. Set it in the header or as RepetitionTime in a JSON sidecar, or add cosine columns."
        )
    order = min(n_volumes - 1, int(2 * n_volumes * run.repetition_time / DRIFT_SECONDS))
    phase = np.pi * (np.arange(n_volumes) + 0.5) / n_volumes
    return {f"cosine{k:02d}": np.sqrt(2 / n_volumes) * np.cos((k + 1) * phase) for k in range(order)}
