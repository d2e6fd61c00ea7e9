"""The data of the page's viewer. templates/viewer.js unpacks it."""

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


def _packed(*arrays: NDArray) -> str:
    return base64.b64encode(isal_zlib.compress(b"".join(array.tobytes() for array in arrays), 1)).decode()


def _map(layer: Layer, network: int) -> dict[str, Any]:
    """Values as whole numbers of their last decimal, then a byte a voxel with a bit for each rule."""
    values = layer.values[network].astype(np.float64)
    kept = layer.shown(network)[1]
    limit = float(np.abs(values).max()) or 1.0
    decimals = 2 if isinstance(layer, Effect) and limit < 300 else 2 - int(np.floor(np.log10(limit / 3)))
    whole = np.rint(values * 10.0**decimals).astype("<i2")
    rules = np.packbits([rule[network] for rule in layer.kept.values()], axis=0, bitorder="little")
    peak = np.argmax(np.abs(values) * kept if kept.any() else np.abs(values))
    return {"data": _packed(whole, rules), "decimals": decimals, "limit": limit, "peak": int(peak)}


def _column_names(results: Results) -> list[str]:
    """Return what the viewer says of each column's place, or no names if it has nothing to say."""
    space = results.space
    regions = results.regions
    if not regions:
        return list(map(space.name_of, range(space.size))) if space.name_of(0) else []
    names = ((space.name_of(column), regions.name_of(column)) for column in range(space.size))
    return [" in ".join(filter(None, pair)) for pair in names]


def viewer_data(scene: Scene, results: Results, layers: Sequence[Layer]) -> dict[str, Any]:
    """Without an affine, the scene is one flat sheet."""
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
