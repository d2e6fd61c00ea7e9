"""Compare networks with a template: maps, a volume each, or an atlas of labels."""

import csv
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.errors import InputError
from hcica_nipype.spaces.kinds import count_maps
from hcica_nipype.spaces.space import Space
from hcica_nipype.stats.correlation import correlations, label_correlations

MAX_TEMPLATE_VOLUMES = 2000
_NAME_COLUMNS = ("name", "network", "label")


def check_template(path: str | Path) -> None:
    """Refuse a template whose header shows that it cannot be used."""
    if (count := count_maps(path)) > MAX_TEMPLATE_VOLUMES:
        raise InputError(
            f"{path}: has {count:,} volumes, over a template's limit of {MAX_TEMPLATE_VOLUMES:,}. Give fewer "
            "maps, or a 3D atlas of labels."
        )
    template_names(path)


def match_template(
    path: str | Path, maps: NDArray, space: Space
) -> tuple[str, list[list[tuple[int, float]]]]:
    """What the template's parts are ("volume" or "label"), and each map's best two as (number, r)."""
    check_template(path)
    labels = space.read_labels(path)
    if labels is None:
        r = correlations(maps, space.read_maps(path))
        numbers = np.arange(1, r.shape[1] + 1)
    else:
        numbers, r = label_correlations(maps, labels)
        r[:, numbers == 0] = np.nan
    if np.isnan(r).all():
        raise InputError(f"{path}: is empty or constant within the mask. Give a template in the runs' space.")
    best = []
    for row in r:
        parts = np.argsort(-row, kind="stable")[:2]  # NaN sorts last
        best.append([(int(numbers[part]), float(row[part])) for part in parts if not np.isnan(row[part])])
    return "volume" if labels is None else "label", best


def names_files(path: str | Path | None) -> list[Path]:
    """The table beside a template, if there is one: ``atlas.tsv``, ``.csv`` or ``.txt`` for ``atlas.nii.gz``."""
    stem = re.sub(r"\.nii(\.gz)?$", "", str(path), flags=re.IGNORECASE)
    tables = (Path(f"{stem}.{suffix}") for suffix in ("tsv", "csv", "txt") if path)
    return [table for table in tables if table.is_file()][:1]


def template_names(path: str | Path) -> dict[int, str]:
    """By label, or by volume from 1. Rows hold a number and a name, or names alone in the volumes' order."""
    if not names_files(path):
        return {}
    (table,) = names_files(path)
    try:
        text = table.read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError):
        raise InputError(
            f"{table}: cannot be read as UTF-8 text. Save the template's names again, or move the file."
        ) from None
    separators = "\t" if table.suffix == ".txt" else "\t;,"
    separator = next((one for one in separators if one in text.partition("\n")[0]), None)
    lines = [line for line in text.splitlines() if line.strip()]
    if separator:
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator)]
    else:
        rows = [line.split(maxsplit=1) if line.split()[0].isdecimal() else [line.strip()] for line in lines]
    header = [cell.lower() for cell in rows[0]] if rows else []
    column = next((header.index(word) for word in _NAME_COLUMNS if word in header), None)
    rows = rows[column is not None :]
    if not all(row[0].isdecimal() for row in rows[1:] or rows):
        return {number: row[min(column or 0, len(row) - 1)] for number, row in enumerate(rows, 1)}
    column = column or 1
    names = {int(row[0]): row[column] for row in rows if row[0].isdecimal() and len(row) > column}
    if 0 in names and len(names) == count_maps(path) > 1:  # volumes that are counted from 0
        return {number + 1: name for number, name in names.items()}
    return names
