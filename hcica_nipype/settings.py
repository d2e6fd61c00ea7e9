"""The settings of an analysis, in the groups in which the workflows take them. Each is declared here alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from hcica_nipype.errors import InputError
from hcica_nipype.options import Settings, option

MAX_NETWORKS = 200

MEASURES = ("shape", "strength", "connectivity", "spectrum")
"""What the findings can test. Each is the name of a module in `results.measures`."""
DEFAULT_MEASURES = MEASURES[:3]

_PROBABILITY = {"low": 0.0, "high": 1.0, "exclusive": True, "metavar": "P"}


@dataclass(frozen=True, kw_only=True)
class Selection(Settings):
    """Which runs and covariates of a study to take.

    Parameters
    ----------
    covariates : path, optional
        A TSV, CSV, xlsx, xls or ods table. By default the folder's ``participants.tsv``.
    participant_labels, sessions : tuple of str
        The subjects to take, and the sessions to pool. By default all.
    task, space : str, optional
        Needed where a folder has several. ``"fsLR"`` and ``"fsaverage5"`` choose its surfaces.
    mask : path, optional
        The voxels to analyse. By default they follow from the runs' masks, or from the data.
    drop_missing : bool
        Leave out subjects who lack a covariate, instead of refusing them.
    adjust_for : str, optional
        Terms such as ``"site + age"`` that are fitted, but get no maps, findings or warnings of their own.
    exclude : tuple of str
        Items such as ``"sub-03"`` or ``"sub-07_run-2"``, or names of files. What matches all of one item's entities
        is left out.
    filter : tuple of str
        Items such as ``"acq=mb"`` or ``"rec=none"``. Only runs with these entities are kept.
    surfaces : tuple of path
        The left and the right mesh, for runs on surfaces. By default they are looked for on this machine.
    atlas : str or path, optional
        For parcel series: which atlas to take from an XCP-D folder, or the labels to draw them on.
    """

    covariates: str | Path | None = option(
        None, "TSV, CSV or a workbook (default: participants.tsv)", kind=Path, metavar="FILE"
    )
    participant_labels: tuple[str, ...] = option(
        (), "subjects", metavar="LABEL", flags=("--participant-label", "--participant_label")
    )
    task: str | None = option(None, "needed if there are several", kind=str, metavar="LABEL")
    sessions: tuple[str, ...] = option(
        (), "sessions to pool (default: all)", metavar="LABEL", flags=("--session",)
    )
    space: str | None = option(
        None,
        "such as MNI152NLin6Asym:res-2, fsLR or fsaverage5; needed if there are several",
        kind=str,
        metavar="LABEL",
    )
    mask: str | Path | None = option(
        None, "default: from the runs' masks, or from the data", kind=Path, metavar="FILE"
    )
    drop_missing: bool = option(False, "leave out subjects who lack a covariate")
    adjust_for: str | None = option(
        None, 'terms that are fitted but not tested, such as "site + age"', kind=str, metavar="TERMS"
    )
    exclude: tuple[str, ...] = option(
        (), "leave out subjects, sessions or runs, such as sub-07_run-2", metavar="ITEM", has_words=True
    )
    filter: tuple[str, ...] = option(
        (), "keep runs with these entities, such as acq=mb rec=none", metavar="KEY=VALUE", has_words=True
    )
    surfaces: tuple[str | Path, ...] = option(
        (), "the left and the right mesh, for CIFTI and GIFTI runs", metavar="FILE"
    )
    atlas: str | Path | None = option(
        None,
        "for parcel series: an XCP-D atlas, or the labels to draw them on",
        kind=str,
        metavar="NAME|FILE",
    )


@dataclass(frozen=True, kw_only=True)
class Cleaning(Settings):
    """How runs are cleaned.

    Parameters
    ----------
    denoise : str, optional
        ``"none"``, or parts such as ``"motion+wmcsf"``, which is the default for an fMRIPrep folder. Other
        runs are not denoised by default. A part may be a column of the confounds, or a pattern of columns.
    fwhm : float, optional
        Smoothing, in mm. By default 6 for an fMRIPrep folder, and otherwise 0.
    voxel_scaling : {"noise", "zscore", "none"}
        What each voxel is divided by.
    dummy_scans : int or "auto"
        Volumes to drop from the start of each run. By default those that precede the steady state.
    """

    denoise: str | None = option(
        None,
        "none, or any of motion, motion6, wmcsf, acompcor, gsr, highpass, scrub[=MM] and confounds' columns joined "
        "by + (default: motion+wmcsf for fMRIPrep, else none)",
        kind=str,
        metavar="STRATEGY",
    )
    fwhm: float | None = option(
        None,
        "smoothing (default: 6 for fMRIPrep, else 0)",
        kind=float,
        low=0.0,
        high=100.0,
        unit="mm",
        metavar="MM",
    )
    voxel_scaling: str = option("noise", "what each voxel is divided by", choices=("noise", "zscore", "none"))
    dummy_scans: int | Literal["auto"] = option(
        "auto",
        "volumes to drop from the start of each run, or auto",
        kind=int,
        low=0,
        word="auto",
        metavar="N",
    )

    @property
    def _dummy_count(self) -> int | None:
        return None if self.dummy_scans == "auto" else int(self.dummy_scans)


@dataclass(frozen=True, kw_only=True)
class StartSettings(Settings):
    """The part of `Fitting` that the starting values take."""

    n_starts: int = option(
        6, "runs of the starting ICA, of which the most likely is kept", low=1, metavar="N"
    )
    random_seed: int = option(0, "seeds everything", low=0, metavar="N")


@dataclass(frozen=True, kw_only=True)
class FitSettings(Settings):
    """The part of `Fitting` that the models take. It is stored with the fit."""

    model: str = option(
        "sparse",
        "our sparse hc-ICA, the paper's, or the usual two stages",
        choices=("sparse", "published", "dual-regression"),
    )
    e_step: str = option(
        "exact",
        "the paper's two algorithms; subspace lets a voxel be active in at most one network",
        choices=("exact", "subspace"),
    )
    n_states: int = option(2, "Gaussians in each network's mixture", choices=(2, 3))
    max_iterations: int = option(100, "the most iterations of the fit", low=1, metavar="N")
    tolerance: float = option(1e-3, "relative change at which the fit stops", low=0.0, metavar="X")
    subject_weights: str = option(
        "auto",
        "in the tests; auto is precision for the sparse model only",
        choices=("auto", "precision", "equal"),
    )

    @property
    def _weighted(self) -> bool:
        """Do the tests weigh subjects by their precision? Only the sparse model has one for each subject."""
        if self.subject_weights == "auto":
            return self.model == "sparse"
        return self.subject_weights == "precision"

    @property
    def _all_dimensions(self) -> bool:
        """Does the model need all of each subject's data, not only the leading components?"""
        return self.model == "dual-regression"


@dataclass(frozen=True, kw_only=True)
class Fitting(StartSettings, FitSettings):
    """Which model is fitted, and how.

    Parameters
    ----------
    n_components : int or "auto"
        The number of networks.
    model : {"sparse", "published", "dual-regression"}
        Our sparse hc-ICA, the paper's, or the usual two stages.
    e_step : {"exact", "subspace"}
        The paper's two algorithms. The second lets a voxel be active in at most one network.
    n_states : {2, 3}
        Gaussians in the mixture of each population map.
    subject_weights : {"auto", "precision", "equal"}
        In the tests. "auto" weighs by precision in the sparse model only.
    n_starts : int
        Runs of the starting ICA.
    max_iterations : int
        The most iterations of the fit.
    tolerance : float
        The relative change in an iteration at which the fit stops.
    random_seed : int
        Seeds the start, the stability refits and the permutations.
    stability : bool
        Also refit from four other starts, and score each network.
    networks : path, optional
        Networks to test in place of those of a group ICA: 4D maps, one map, an atlas of labels, or an earlier
        ``fit.npz``. They keep their number, order and names, and get no stability scores.
    """

    n_components: int | Literal["auto"] = option(
        "auto", "networks, or auto", kind=int, low=1, high=MAX_NETWORKS, word="auto", metavar="Q"
    )
    stability: bool = option(False, "refit from four other starts and score each network")
    networks: str | Path | None = option(
        None, "given networks: maps, an atlas of labels, or an earlier fit.npz", kind=Path, metavar="FILE"
    )

    @property
    def _order(self) -> int | None:
        return order_of(self.n_components)


def order_of(n_components: int | str) -> int | None:
    """The number of networks, or None if the data decide it."""
    return None if n_components == "auto" else int(n_components)


@dataclass(frozen=True, kw_only=True)
class Questions(Settings):
    """What is asked of the fit. None of it refits the model.

    Parameters
    ----------
    contrasts : dict of str
        Further contrasts by name, such as ``{"decade": "10 * age"}``.
    subgroups : dict of str
        Subgroups to draw maps for, by name, such as ``{"old": "group=patient, age=60"}``.
    test : {"t", "z"}
        "z" is the paper's test, for the published model.
    fdr : {"bh", "by"}
        Benjamini-Hochberg or Benjamini-Yekutieli.
    fdr_within_active : bool
        Test only each network's active voxels.
    alpha : float
        The level of the corrected tests.
    activation_threshold : float
        The probability above which a voxel is active.
    permutations : int
        For family-wise p-values; 0 for none.
    fwe_across_networks : bool
        Correct those over all networks at once.
    template : path, optional
        Known maps or an atlas, to find each network's best match. A table beside it names them.
    test_networks : tuple of str or int
        The networks in the findings' family, by number (from 1) or by name, or ``"all"``. By default those that
        do not look like artefacts.
    connectivity : {"full", "partial", "tangent"}
        The correlation of the time courses that is tested, or its projection on the tangent space.
    fwe_fit_tail : bool
        Take family-wise p-values below 0.1 from a fit to the null distribution, which needs fewer permutations.
    findings_test : {"combined", "peak"}
        "combined" tests each measure as a whole and then its networks or pairs, by sums and by peaks. "peak" only
        asks whether one voxel, network or pair stands out.
    measures : tuple of str
        What the findings test: any of "shape", "strength", "connectivity" and "spectrum". By default the first three.
    regions : path, optional
        An anatomical atlas of labels, with a table of their names beside it, to say where peaks and clusters lie.
    """

    contrasts: Mapping[str, str] = option(
        {}, 'further contrasts by name, such as "decade=10*age"', metavar="NAME=EXPR", flags=("--contrast",)
    )
    subgroups: Mapping[str, str] = option(
        {}, 'by name, such as "old=group=patient,age=60"', metavar="NAME=SPEC", flags=("--subgroup",)
    )
    test: str = option("t", "t, or the paper's z with the published model", choices=("t", "z"))
    fdr: str = option("bh", "Benjamini-Hochberg or Benjamini-Yekutieli", choices=("bh", "by"))
    fdr_within_active: bool = option(False, "test only each network's active voxels")
    alpha: float = option(0.05, "level of the corrected tests", **_PROBABILITY)
    activation_threshold: float = option(0.95, "probability above which a voxel is active", **_PROBABILITY)
    permutations: int = option(
        0, "for family-wise p-values by maximum statistic and TFCE", low=0, metavar="N"
    )
    fwe_across_networks: bool = option(False, "correct family-wise p-values over all networks at once")
    template: str | Path | None = option(
        None, "known maps, to find each network's best match", kind=Path, metavar="FILE"
    )
    test_networks: tuple[str | int, ...] = option(
        (),
        "for the findings, by number or name, or all (default: all but likely artefacts)",
        metavar="NETWORK",
    )
    connectivity: str = option(
        "full", "correlation of the time courses", choices=("full", "partial", "tangent")
    )
    fwe_fit_tail: bool = option(False, "fit the tail of the null distribution, to need fewer permutations")
    findings_test: str = option(
        "combined", "test whole networks and peaks, or peaks alone", choices=("combined", "peak")
    )
    measures: tuple[str, ...] = option(
        DEFAULT_MEASURES,
        f"what the findings test, of {', '.join(MEASURES)} (default: {' '.join(DEFAULT_MEASURES)})",
        metavar="MEASURE",
    )
    regions: str | Path | None = option(
        None, "an anatomical atlas, to say where peaks and clusters lie", kind=Path, metavar="FILE"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        asked = self.measures or DEFAULT_MEASURES
        if unknown := [name for name in asked if name not in MEASURES]:
            raise InputError(f"measures has {unknown[0]!r}. Choose among {', '.join(MEASURES)}.")
        # In one order and each once, so that the same family gives the same files.
        object.__setattr__(self, "measures", tuple(name for name in MEASURES if name in asked))
