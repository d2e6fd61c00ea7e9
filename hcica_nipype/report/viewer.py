"""Pack the maps for the page's viewer, which unpacks them in templates/viewer.js."""

import base64
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from hcica_nipype.report.results import Effect, Layer, Results
from hcica_nipype.report.style import SIGNED
from hcica_nipype.spaces.scene import Scene

_LARGEST_Z = 300  # that fits in 16 bits with two decimals


def _packed(*arrays: NDArray) -> str:
    """Join the arrays' bytes, compress them, and return them as base64 text."""
    return base64.b64encode(isal_zlib.compress(b"".join(array.tobytes() for array in arrays), 1)).decode()


def _map(layer: Layer, network: int) -> dict[str, Any]:
    """Pack one network's map.

    The values are stored as 16-bit integers, in units of their last decimal. A byte for each voxel follows, with one
    bit for each threshold that the voxel passes.
    """
    values = layer.values[network].astype(np.float64)
    kept = layer.shown(network)[1]
    limit = float(np.abs(values).max()) or 1.0
    decimals = 2 - int(np.floor(np.log10(limit / 3)))  # these give the largest value three or four digits
    if isinstance(layer, Effect) and limit < _LARGEST_Z:
        decimals = 2
    whole = np.rint(values * 10.0**decimals).astype("<i2")
    rules = np.packbits([rule[network] for rule in layer.kept.values()], axis=0, bitorder="little")
    peak = np.argmax(np.abs(values) * kept if kept.any() else np.abs(values))
    if isinstance(layer, Effect) and kept.any():
        peak = np.intp(layer.peak(network))
    return {"data": _packed(whole, rules), "decimals": decimals, "limit": limit, "peak": int(peak)}


def _column_names(results: Results) -> list[str]:
    """Return the name of each column's parcel or region for the viewer, or an empty list if they have no names."""
    space = results.space
    regions = results.regions
    if not regions:
        return list(map(space.name_of, range(space.size))) if space.name_of(0) else []
    names = ((space.name_of(column), regions.name_of(column)) for column in range(space.size))
    return [" in ".join(filter(None, pair)) for pair in names]


def viewer_data(scene: Scene, results: Results, layers: Sequence[Layer]) -> dict[str, Any]:
    """Return all that the viewer shows. A scene that has no affine is one flat picture, such as views of surfaces."""
    arrays = scene.viewer()
    names = _column_names(results)
    return {
        "shape": arrays["columns"].shape,
        "cells": arrays["background"].shape,
        "affine": arrays["affine"].tolist() if "affine" in arrays else None,
        "columns": _packed(arrays["columns"].astype("<i4")),
        "background": _packed(arrays["background"]),
        "names": _packed(np.frombuffer(json.dumps(names).encode(), np.uint8)),
        "colours": SIGNED(np.arange(256), bytes=True)[:, :3].tolist(),
        "layers": [
            {
                "unit": layer.unit,
                "rules": list(layer.kept),
                "maps": [_map(layer, network) for network in range(len(layer.values))],
            }
            for layer in layers
        ],
    }
