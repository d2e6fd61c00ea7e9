"""Load what the command's stages would otherwise load in each worker. The fork server imports this module.

It does so while the command is still checking the study, so that the time costs nothing.
"""

import scipy.ndimage
import scipy.optimize  # noqa: F401
from numba.core.registry import cpu_target

import hcica_nipype.interfaces.fitting
import hcica_nipype.interfaces.reducing
import hcica_nipype.interfaces.whitening  # noqa: F401

# Numba loads its implementations of NumPy's functions when the first kernel is called, even a kernel that is cached.
cpu_target.target_context.refresh()
