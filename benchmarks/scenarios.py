"""Studies of flat discs in a small volume, as in the paper."""

from dataclasses import replace

import numpy as np
from harness import sized

from hcica_nipype.simulate import Scenario, paper_study

SIZES = sized((10, 40), (10,))

_BASE = Scenario(
    n_networks=6,
    shape=sized((36, 24, 6), (24, 16, 2)),
    n_volumes=sized(120, 40),
    texture_variance=0.1,
    between_variance=(0.35,),
    noise_variance=16.0,
    effect_values=(2.0, 2.5, 3.0, 3.5),
    group_networks=(0, 1, 2),
    score_networks=(2, 3),
)
_SMOOTH = {"smoothness": 2.5, "uneven_variance": 0.3}
_WIDE = {"effect_share": 1 / 3, "effect_values": (2.1,), "score_networks": (3, 4)}
_STRONG = {"effect_values": (4.0, 5.0, 6.0, 7.0)}  # smoothing tapers an effect
_OVERLAP = {"radius": 0.6, "time_correlation": 0.4}
_AMPLITUDES = {"amplitude_spread": 0.25, "group_amplitude": 0.75}
_UNEQUAL = {"shortest_run": 0.4, "patient_share": 0.3, "covariate_correlation": 0.5}

# Effects are given as the z that a balanced study would expect, so that power is informative at every size.
CHANGES = {
    "clean": {},
    "narrow, both signs": {"effect_share": 0.08, "effect_values": (-4.0, 4.0)},
    "wide, weak": _WIDE,
    "smooth": _SMOOTH,
    "smooth, strong": _SMOOTH | _STRONG,
    "smooth, wide, weak": _SMOOTH | _WIDE,
    "overlap, correlated": _OVERLAP,
    "amplitudes": _AMPLITUDES,
    "unequal, unbalanced": _UNEQUAL | {"group_amplitude": 0.75},
    "artefacts": _SMOOTH | {"n_artefacts": 4},
    "artefacts, strong": _SMOOTH | _STRONG | {"n_artefacts": 4},
    "noisier patients": _SMOOTH | {"group_noise_variance": 16.0, "effect_values": (4.0,)},
    "everything": _SMOOTH
    | _OVERLAP
    | _AMPLITUDES
    | _UNEQUAL
    | {"n_artefacts": 4, "effect_values": (-4.0, 4.0)},
}
NAMES = ("paper", *CHANGES)

# Conditions under which the sparse model is expected to fail.
FAILURES = {
    "effect over 70% of a network": _WIDE | {"effect_share": 0.7, "effect_values": (4.0,)},
    "few voxels": _SMOOTH | {"shape": (15, 10, 1)},
}


def scenario(name: str, n_subjects: int) -> Scenario:
    if name == "paper":  # its effects are as strong as printed, and leave one network alone
        return replace(paper_study(1, n_subjects=n_subjects), group_networks=(0, 1), score_networks=(1,))
    chosen = replace(_BASE, n_subjects=n_subjects, **(CHANGES | FAILURES)[name])
    standard_error = np.sqrt(0.5) * 2 / np.sqrt(n_subjects)
    return replace(chosen, effect_values=tuple(z * standard_error for z in chosen.effect_values))
