"""What a derivatives folder says of itself: which pipeline made it, and from which data."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from hcica_nipype.errors import InputError
from hcica_nipype.files import read_json

_SOURCES = ("raw", "rawdata", "bids", "source", "preprocessed", "fmriprep")


def _description(folder: Path) -> dict[str, Any]:
    """Nothing depends on it, so a fault in it stops nothing."""
    with suppress(InputError):
        return read_json(folder / "dataset_description.json")
    return {}


def pipelines(folder: Path) -> list[dict[str, str]]:
    """The name and any version of each, the latest step first."""
    description = _description(folder)
    steps = description.get("GeneratedBy") or description.get("PipelineDescription")
    return [
        {"name": str(step["Name"]), "version": str(step.get("Version") or "")}
        for step in (steps if isinstance(steps, list) else [steps])
        if isinstance(step, dict) and step.get("Name")
    ]


def _linked(folder: Path) -> list[Path]:
    """The datasets in DatasetLinks that are on this machine. A relative link starts at the dataset's root."""
    links = _description(folder).get("DatasetLinks")
    paths = []
    for name, link in links.items() if isinstance(links, dict) else ():
        with suppress(ValueError):
            address = urlparse(str(link))
            if (
                name.lower() in _SOURCES
                and address.scheme in ("", "file")
                and address.netloc in ("", "localhost")
            ):
                paths.append(
                    Path(os.path.abspath(folder / (unquote(address.path) if address.scheme else str(link))))
                )
    return paths


def raw_datasets(folder: Path) -> list[Path]:
    """Where the data that a folder was made from may be: in its sourcedata, around it, or where it links to."""
    found = [folder]
    for dataset in found:  # XCP-D links to fMRIPrep's folder, which links to the raw data
        around = [path.parent for path in (dataset, *dataset.parents[:2]) if path.name == "derivatives"]
        beside = [dataset / "sourcedata/raw", dataset / "sourcedata", *around]
        for path in (*beside, *_linked(dataset)):
            if os.path.isdir(path) and path.resolve() not in map(Path.resolve, found):
                found.append(path)
    return found[1:]
