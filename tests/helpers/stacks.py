"""Stacks of subjects that are not scaled at all."""

import numpy as np

from hcica_nipype.model.stack import Rescaling, Stacker


def plain_stacker(reduced, n_components):
    n_voxels = len(reduced[0].usable)
    rescaling = Rescaling(np.zeros(n_voxels, np.float32), [np.ones(len(one.basis)) for one in reduced])
    names = [""] * len(reduced)
    return Stacker(reduced.__getitem__, names, np.ones(n_voxels, bool), n_components, rescaling)


def plain_stack(reduced, n_components):
    return plain_stacker(reduced, n_components).in_memory()
