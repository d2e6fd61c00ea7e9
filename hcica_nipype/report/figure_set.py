"""Keep the report's figures by name, so that several stages can divide the drawing among them."""

import pickle
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from isal import isal_zlib
from matplotlib.figure import Figure

from hcica_nipype.errors import HCICAWarning
from hcica_nipype.outputs.derivatives import OutputWriter
from hcica_nipype.report.saving import Picture, placeholder, save

Value = TypeVar("Value")


class FigureSet:
    """A figure set draws the figures that it does not have yet, and writes their files if it has a `writer`.

    The figures are divided among `parts` workers in turn. This set draws those of the worker with the index `part`.
    """

    def __init__(self, writer: OutputWriter | None, part: int = 0, parts: int = 1) -> None:
        self._pictures: dict[str, Picture] = {}
        self._computed: dict[str, Any] = {}
        self._writer = writer
        self._part = part
        self._parts = parts
        self._n_asked = 0

    def picture(self, name: str, draw: Callable[..., Figure], *arguments: Any) -> Picture | None:
        """Return the picture of ``draw(*arguments)``, or None if another worker is to draw it.

        A figure that fails must not cost the rest of the report, so it gets a warning and a placeholder.
        """
        is_ours = self._n_asked % self._parts == self._part
        self._n_asked += 1
        if is_ours and name not in self._pictures:
            try:
                self._pictures[name] = save(draw(*arguments), name, self._writer)
            except Exception as error:
                self._pictures[name] = placeholder(name)
                text = f"The figure {name} could not be drawn ({type(error).__name__}: {error}). No result is affected."
                warnings.warn(HCICAWarning(text, "report"), stacklevel=2)
        return self._pictures.get(name)

    def once(self, name: str, compute: Callable[..., Value], *arguments: Any) -> Value:
        """Return ``compute(*arguments)``, which a later stage then need not compute again."""
        if name not in self._computed:
            self._computed[name] = compute(*arguments)
        return self._computed[name]

    def store(self, path: Path) -> None:
        """Write a work file for a later stage. Like Nipype's own work files, it is a compressed pickle."""
        # The later stage tries a failed figure again, and then tells the user.
        drawn = {name: picture for name, picture in self._pictures.items() if picture.name}
        computed = {} if self._part else self._computed  # every part has computed the same
        path.write_bytes(isal_zlib.compress(pickle.dumps((drawn, computed)), 1))

    def take_from(self, paths: Iterable[str]) -> None:
        """Add the pictures and values that other sets have stored in the files at `paths`."""
        for path in paths:
            pictures, computed = pickle.loads(isal_zlib.decompress(Path(path).read_bytes()))
            self._pictures |= pictures
            self._computed |= computed
