"""Choose the number of networks, or check the user's number against the number that the subjects share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.units import split_unit
from hcica_nipype.model.order.halves import count_reproducible
from hcica_nipype.model.order.laplace import MAX_AUTO, laplace_evidence, typical_order
from hcica_nipype.model.order.sharing import count_shared
from hcica_nipype.model.stack import VOXELS_A_NETWORK, Rescaling, Stack, Stacker, most_networks
from hcica_nipype.model.whitening import SubjectPCA
from hcica_nipype.stats.regression import evenly_spaced

# A sample of this size shows the drop from shared to unshared components as well as the whole study does.
_SUBJECTS = 40
_VOXELS = 8000
_FEWEST_SUBJECTS = 5  # with fewer, one subject's artefact would look like a shared network


@dataclass(frozen=True)
class Order:
    """This class holds the number of networks to fit, and any notices about it for the user."""

    n_components: int
    notices: tuple[str, ...] = ()
    rule: str | None = None
    """What decided an automatic number: "shared" components, two "halves" of the subjects, or their "spectra"."""


@dataclass(frozen=True)
class Spectrum:
    """A spectrum is the small part of a subject's PCA (`SubjectPCA`) from which the number of networks is chosen."""

    eigenvalues: NDArray
    evidence: NDArray
    n_voxels: int
    n_dimensions: int
    """The number of principal components that were kept."""

    @classmethod
    def of(cls, subject: SubjectPCA) -> "Spectrum":
        """Take the eigenvalues and the sizes from a subject's PCA, leaving out its large arrays."""
        return cls(subject.eigenvalues, subject.evidence, int(subject.usable.sum()), len(subject.scores))


def _sample(
    load: Callable[[int], SubjectPCA],
    spectra: Sequence[Spectrum],
    names: Sequence[str],
    keep: NDArray,
    most: int,
    rescaling: Rescaling,
) -> Stack | None:
    """Join the whitened data of a sample of subjects and voxels, with enough dimensions for at most `most` networks.

    Return None if there are too few subjects or voxels to tell what the subjects share.
    """
    # Use one visit per subject. A subject's artefacts recur at its other visits, and would look like shared networks.
    visits = {split_unit(names[index])[0]: index for index in np.argsort(names).tolist()}
    subjects = np.array(list(visits.values()))[evenly_spaced(len(visits), _SUBJECTS)].tolist()
    usable = np.flatnonzero(keep)
    voxels = np.zeros_like(keep)
    voxels[usable[evenly_spaced(len(usable), _VOXELS)]] = True
    most = min(most, int(voxels.sum()) // VOXELS_A_NETWORK, *(spectra[i].n_dimensions for i in subjects))
    if len(subjects) < _FEWEST_SUBJECTS or most < 1:
        return None
    stacker = Stacker(
        lambda i: load(subjects[i]),
        [names[i] for i in subjects],
        voxels,
        most,
        replace(rescaling, volume_gains=[rescaling.volume_gains[i] for i in subjects]),
    )
    return stacker.in_memory()


def choose_order(
    load: Callable[[int], SubjectPCA],
    spectra: Sequence[Spectrum],
    names: Sequence[str],
    keep: NDArray,
    asked: int | None,
    rescaling: Rescaling,
) -> Order:
    """Return the number of networks to fit, with any notices for the user.

    A number that was `asked` for is always used, with a notice if the subjects clearly share more networks. Otherwise
    the result is the number that the subjects clearly share or, failing that, the median estimate from their
    eigenvalues. `load(i)` returns subject i, and `keep` (voxels,) marks the voxels that all subjects can use.
    """
    if asked is not None:
        sample = _sample(load, spectra, names, keep, asked, rescaling)
        shared = count_shared(sample) if sample else None
        if shared is None or shared <= asked:
            return Order(asked)
        notice = (
            f"The subjects clearly share {shared} networks, more than the {asked} asked for. A network that is left "
            f"out, and any effect on it, leaks into the others. Use --n-components {shared}, or auto."
        )
        return Order(asked, (notice,))
    n_voxels = int(keep.sum())
    in_stretches = [spectrum.evidence for spectrum in spectra]
    in_all_volumes = [laplace_evidence(spectrum.eigenvalues, spectrum.n_voxels) for spectrum in spectra]
    ranks = [len(spectrum.eigenvalues) for spectrum in spectra]

    # Shared networks are looked for among as many components as the subjects' full-length data show.
    possible = min(MAX_AUTO, max(1, n_voxels // VOXELS_A_NETWORK))
    sample = _sample(load, spectra, names, keep, min(typical_order(in_all_volumes), possible), rescaling)
    for rule, count_in in (("shared", count_shared), ("halves", count_reproducible)):
        if sample and (shared := count_in(sample)):
            return Order(min(shared, possible), rule=rule)
    in_spectra = min(typical_order(in_stretches), typical_order(in_all_volumes))
    count = min(in_spectra, max(min(2, possible), most_networks(n_voxels, ranks)))
    if in_spectra < MAX_AUTO:
        return Order(count, rule="spectra")
    notice = (
        f"--n-components auto reached its cap of {MAX_AUTO} components in the subjects' eigenvalue spectra, which can "
        "happen with filtered runs, and no smaller number of shared networks stood out. The fit has "
        f"{count} networks. Choose a number yourself, such as 20."
    )
    return Order(count, (notice,), "spectra")
