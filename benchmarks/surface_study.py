"""Brain-like studies on a real mesh: the same lobes, with departures and noise that are smooth along the cortex."""

from collections.abc import Callable
from functools import cache

import numpy as np

from hcica_nipype.simulate import BrainScenario, BrainStudy
from hcica_nipype.spaces.grayordinates.axis import LEFT, RIGHT, GrayAxis, Structure
from hcica_nipype.spaces.grayordinates.space import GraySpace, gray_space
from hcica_nipype.spaces.space import Anatomy

_CALIBRATING = 100  # fields, whose deviation at each vertex gives the divisor


@cache
def cortex(n_vertices: int) -> GraySpace:
    """Both hemispheres of fsaverage5 (10,242) or fsLR (32,492), without what lies in the middle of the brain."""
    axis = GrayAxis([Structure(side, np.arange(n_vertices), n_vertices) for side in (LEFT, RIGHT)])
    space, _ = gray_space(axis, np.ones(axis.size, bool), Anatomy())
    return space.subset(np.linalg.norm((space.positions - [0, -10, 5]) / [16, 38, 24], axis=1) > 1)


class SurfaceStudy(BrainStudy):
    """Its ``mask_img`` is the space itself."""

    def __init__(self, scenario: BrainScenario, seed: int, space: GraySpace) -> None:
        self.mask_img = space
        super().__init__(scenario, seed)

    def _place_columns(self) -> np.ndarray:
        return self.mask_img.positions.astype(np.float32)

    def _fields(self, fwhm: float) -> Callable[[np.random.Generator, int], np.ndarray]:
        smooth = self.mask_img.smoother(fwhm)
        everywhere = np.ones(self.mask_img.size, bool)

        def draw(rng: np.random.Generator, count: int) -> np.ndarray:
            fields = rng.standard_normal((count, len(everywhere)), dtype=np.float32)
            smooth(fields, everywhere)
            return fields

        deviation = draw(np.random.default_rng(0), _CALIBRATING).std(axis=0)
        return lambda rng, count: draw(rng, count) / deviation
