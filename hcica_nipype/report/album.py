"""The report's figures by name, so that several stages can share the drawing."""

import json
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from hcica_nipype.outputs.derivatives import Share
from hcica_nipype.report.style import Picture, save


class Album:
    """Draws into a `share` the figures that it does not have yet. Of `parts` albums, each draws every `parts`-th."""

    def __init__(self, share: Share, part: int = 0, parts: int = 1) -> None:
        self.pictures: dict[str, Picture] = {}
        self._share = share
        self._part = part
        self._parts = parts
        self._asked = 0

    def picture(self, name: str, draw: Callable[..., Figure], *arguments: Any) -> Picture | None:
        """Of ``draw(*arguments)``; None if that is left to another album."""
        is_ours = self._asked % self._parts == self._part
        self._asked += 1
        if is_ours and name not in self.pictures:
            self.pictures[name] = save(draw(*arguments), name, self._share)
        return self.pictures.get(name)

    def store(self, path: Path) -> None:
        path.write_text(json.dumps({name: asdict(picture) for name, picture in self.pictures.items()}))

    def take_from(self, paths: Iterable[str]) -> None:
        """Add the pictures that other albums have stored."""
        for path in paths:
            stored = json.loads(Path(path).read_bytes())
            self.pictures |= {name: Picture(**picture) for name, picture in stored.items()}
