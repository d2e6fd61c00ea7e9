"""The settings of an analysis, in four groups: `Selection`, `Cleaning`, `Fitting` and `Questions`.

This is the only place where a setting is declared. Its help text is shown by the command and by the interfaces.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from hcica_nipype.errors import InputError
from hcica_nipype.options import Settings, option

MAX_NETWORKS = 200

MEASURES = ("shape", "strength", "connectivity", "spectrum", "extent")
"""The properties of the networks that the findings can test. Each is the name of a module in `results.measures`."""
DEFAULT_MEASURES = MEASURES[:3]

_FILE = {"kind": Path, "metavar": "FILE"}
_PROBABILITY = {"low": 0.0, "high": 1.0, "exclusive": True, "metavar": "P"}


@dataclass(frozen=True, kw_only=True)
class Selection(Settings):
    """Settings that select a study's runs, covariates and voxels.

    Parameters
    ----------
    covariates : path, optional
        The table of covariates, as TSV, CSV, xlsx, xls or ods. The default is the folder's ``participants.tsv``.
    participant_labels : tuple of str
        The subjects to analyse. By default, all are analysed.
    task : str, optional
        The task to analyse. It is needed only if the folder has several.
    sessions : tuple of str
        The sessions to analyse. By default, all are analysed.
    space : str, optional
        The standard space to analyse. It is needed only if the folder has several. ``"fsLR"`` and ``"fsaverage5"``
        select the surface data.
    mask : path, optional
        The voxels to analyse. By default, the mask is made from the runs' own masks or, without those, from the data.
    drop_missing : bool
        Whether to leave out subjects who have a missing covariate. Otherwise they cause an error.
    adjust_for : str, optional
        Nuisance terms, such as ``"site + age"``. They are fitted, but get no maps, findings or warnings.
    exclude : tuple of str
        What to leave out, such as ``"sub-03"``, ``"sub-07_run-2"`` or the name of a file. A run is left out if it
        has all the BIDS entities of one item.
    filter : tuple of str
        BIDS entities that a run must have to be kept, such as ``"acq=mb"``. With ``"rec=none"``, it must lack rec.
    surfaces : tuple of path
        The left and the right mesh, for runs on surfaces. By default, they are looked for on this machine.
    atlas : str or path, optional
        For parcel series, the name of an atlas in an XCP-D folder, or the image of labels that the series were
        made with.
    site : str, optional
        The column that names each subject's site or scanner. It is adjusted for as a factor, even if it holds numbers.
        Each site gets its own variance, and `r_held_out` is measured at sites that were left out.
    bids_filter_file : path, optional
        A JSON file in the form that fMRIPrep takes. Only runs that fit its ``"bold"`` entry are analysed.
    """

    covariates: str | Path | None = option(
        None, "the table of covariates, as TSV, CSV or a workbook (default: participants.tsv)", **_FILE
    )
    participant_labels: tuple[str, ...] = option(
        (),
        "the subjects to analyse (default: all)",
        metavar="LABEL",
        flags=("--participant-label", "--participant_label"),
    )
    task: str | None = option(
        None,
        "the task to analyse, if there are several",
        kind=str,
        metavar="LABEL",
        flags=("--task", "--task-id"),
    )
    sessions: tuple[str, ...] = option(
        (), "the sessions to analyse (default: all)", metavar="LABEL", flags=("--session", "--session-label")
    )
    space: str | None = option(
        None,
        "the standard space, such as MNI152NLin6Asym:res-2, fsLR or fsaverage5; needed only if there are several",
        kind=str,
        metavar="LABEL",
    )
    mask: str | Path | None = option(
        None, "the voxels to analyse (default: found from the runs' masks, or from the data)", **_FILE
    )
    drop_missing: bool = option(False, "leave out subjects who have a missing covariate, instead of stopping")
    adjust_for: str | None = option(
        None,
        'nuisance terms, which are fitted but not tested, such as "site + age"',
        kind=str,
        metavar="TERMS",
    )
    exclude: tuple[str, ...] = option(
        (), "leave out subjects, sessions or runs, such as sub-07_run-2", metavar="ITEM", split_on_spaces=True
    )
    filter: tuple[str, ...] = option(
        (),
        "keep only runs with these BIDS entities, such as acq=mb; rec=none keeps runs without rec",
        metavar="KEY=VALUE",
        split_on_spaces=True,
    )
    surfaces: tuple[str | Path, ...] = option(
        (), "the left and the right mesh, for CIFTI and GIFTI runs", metavar="FILE"
    )
    atlas: str | Path | None = option(
        None,
        "for parcel series: the name of an XCP-D atlas, or the image of labels that the series were made with",
        kind=str,
        metavar="NAME|FILE",
    )
    site: str | None = option(
        None,
        "the column that names each subject's site or scanner, which is adjusted for and gets its own variance",
        kind=str,
        metavar="COLUMN",
    )
    bids_filter_file: str | Path | None = option(
        None, 'keep only runs that fit the "bold" entry of fMRIPrep\'s filter file', **_FILE
    )


@dataclass(frozen=True, kw_only=True)
class Cleaning(Settings):
    """Settings for the denoising, smoothing and scaling of each run.

    Parameters
    ----------
    denoise : str, optional
        The confounds to regress out: ``"none"``, or sets of regressors joined by +. A set may also be the name of a
        column of the confounds, or a pattern of names. The default is ``"motion+wmcsf"`` for an fMRIPrep folder,
        and ``"none"`` for other runs.
    fwhm : float, optional
        The width of the smoothing kernel, in mm. The default is 6 for an fMRIPrep folder, and 0 for other runs.
    voxel_scaling : {"noise", "zscore", "none"}
        What each voxel's time series is divided by: one map of the noise for the whole study, its own standard
        deviation in each run, or nothing.
    dummy_scans : int or "auto"
        The number of volumes to drop from the start of each run. "auto" drops those before the steady state.
    """

    denoise: str | None = option(
        None,
        "the confounds to regress out: none, or any of motion, motion6, wmcsf, acompcor, gsr, highpass, scrub[=MM] "
        "and names of confound columns, joined by + (default: motion+wmcsf for fMRIPrep, otherwise none)",
        kind=str,
        metavar="STRATEGY",
    )
    fwhm: float | None = option(
        None,
        "the width of the smoothing kernel (default: 6 for fMRIPrep, otherwise 0)",
        kind=float,
        low=0.0,
        high=100.0,
        unit="mm",
        metavar="MM",
    )
    voxel_scaling: str = option(
        "noise",
        "divide each voxel by the study's noise map, by its standard deviation in each run, or by nothing",
        choices=("noise", "zscore", "none"),
    )
    dummy_scans: int | Literal["auto"] = option(
        "auto",
        "the number of volumes to drop from the start of each run; auto drops those before the steady state",
        kind=int,
        low=0,
        word="auto",
        metavar="N",
    )

    @property
    def _dummy_count(self) -> int | None:
        """The number of dummy scans, or None if it is to be found from the data."""
        return None if self.dummy_scans == "auto" else int(self.dummy_scans)


@dataclass(frozen=True, kw_only=True)
class StartSettings(Settings):
    """The settings in `Fitting` that control the initial group ICA."""

    n_starts: int = option(
        6,
        "how many times the initial group ICA is run, or up to ten times as many if the runs disagree",
        low=1,
        metavar="N",
    )
    random_seed: int = option(0, "the seed of all random numbers", low=0, metavar="N")


@dataclass(frozen=True, kw_only=True)
class FitSettings(Settings):
    """The settings in `Fitting` that the models read. They are stored with the fit."""

    model: str = option(
        "sparse",
        "hc-ICA with sparse effects, hc-ICA as Shi and Guo published it, or group ICA with dual regression",
        choices=("sparse", "published", "dual-regression"),
    )
    e_step: str = option(
        "exact",
        "which of Shi and Guo's EM algorithms to use; subspace lets a voxel be active in at most one network",
        choices=("exact", "subspace"),
    )
    n_states: int = option(
        2, "the number of Gaussians in the mixture that models each population map", choices=(2, 3)
    )
    max_iterations: int = option(100, "the largest number of iterations of the fit", low=1, metavar="N")
    tolerance: float = option(
        1e-3, "the fit stops when the relative change in one iteration is below this", low=0.0, metavar="X"
    )
    subject_weights: str = option(
        "auto",
        "how subjects are weighted in the tests; auto means precision for the sparse model, otherwise equal",
        choices=("auto", "precision", "equal"),
    )

    @property
    def _weighted(self) -> bool:
        """Whether the tests weight subjects by precision. Only the sparse model gives each subject its own variance."""
        if self.subject_weights == "auto":
            return self.model == "sparse"
        return self.subject_weights == "precision"

    @property
    def _all_dimensions(self) -> bool:
        """Whether the model needs all of each subject's data, and not only the leading principal components."""
        return self.model == "dual-regression"


@dataclass(frozen=True, kw_only=True)
class Fitting(StartSettings, FitSettings):
    """Settings that choose the model, and control how it is fitted.

    Parameters
    ----------
    n_components : int or "auto"
        The number of networks. "auto" estimates it from the data.
    model : {"sparse", "published", "dual-regression"}
        "sparse" is this package's hc-ICA, in which effects are zero in most voxels. "published" is the model of Shi
        and Guo. "dual-regression" is a group ICA followed by dual regression.
    e_step : {"exact", "subspace"}
        Which of Shi and Guo's two EM algorithms to use. "subspace" lets a voxel be active in at most one network.
    n_states : {2, 3}
        The number of Gaussians in the mixture that models each population map.
    subject_weights : {"auto", "precision", "equal"}
        How subjects are weighted in the tests. "precision" gives noisy subjects less weight. "auto" means
        "precision" for the sparse model, and "equal" for the others.
    n_starts : int
        How many times the initial group ICA is run, or up to ten times as many if the runs disagree. The best is kept.
    max_iterations : int
        The largest number of iterations of the fit.
    tolerance : float
        The fit stops when the relative change in one iteration is below this.
    random_seed : int
        Seeds the initial ICA, the stability refits and the permutations.
    stability : bool
        Whether to repeat the fit from four other sets of initial maps, and score how well each network is reproduced.
    networks : path, optional
        Networks to test in place of those of a group ICA: 4D maps, one map, an atlas of labels, or an earlier
        ``fit.npz``. They keep their number, order and names, and get no stability scores.
    """

    n_components: int | Literal["auto"] = option(
        "auto",
        "the number of networks; auto estimates it from the data",
        kind=int,
        low=1,
        high=MAX_NETWORKS,
        word="auto",
        metavar="Q",
    )
    stability: bool = option(
        False,
        "repeat the fit from four other sets of initial maps, and score how well each network is reproduced",
    )
    networks: str | Path | None = option(
        None,
        "networks to test in place of a group ICA: maps, an atlas of labels, or an earlier fit.npz",
        **_FILE,
    )

    @property
    def _order(self) -> int | None:
        """The model order: the number of networks, or None if it is to be estimated from the data."""
        return order_of(self.n_components)


def order_of(n_components: int | str) -> int | None:
    """Return the number of networks as an int, or None for "auto"."""
    return None if n_components == "auto" else int(n_components)


@dataclass(frozen=True, kw_only=True)
class Questions(Settings):
    """Settings for the contrasts and the statistical tests. Changing them does not refit the model.

    Parameters
    ----------
    contrasts : dict of str
        Contrasts to test beside those of the formula, by name, such as ``{"decade": "10 * age"}``.
    subgroups : dict of str
        Subgroups whose predicted maps are written, by name, such as ``{"old": "group=patient, age=60"}``.
    test : {"t", "z"}
        The test in each voxel. "z" is Shi and Guo's test, which needs the published model.
    fdr : {"bh", "by"}
        How the false discovery rate is controlled: by Benjamini-Hochberg or by Benjamini-Yekutieli.
    fdr_within_active : bool
        Whether to control the false discovery rate among each network's active voxels only, and not test the others.
    alpha : float
        The significance level, after correction for multiple tests.
    activation_threshold : float
        A voxel counts as active in a network if its probability of activation is above this.
    permutations : int
        The number of permutations for family-wise p-values. With 0, these are not computed.
    fwe_across_networks : bool
        Whether the family-wise p-values are corrected over all networks together, or within each.
    template : path, optional
        Known maps or an atlas, in which each network's best match is found. Their names come from a table beside it.
    test_networks : tuple of str or int
        The networks that the findings test, by number (from 1) or by name, or ``"all"``. By default, all are tested
        but those that look like artefacts.
    connectivity : {"full", "partial", "tangent"}
        How connectivity is measured: by the full or the partial correlation of the time courses, or in the tangent
        space of their correlation matrices.
    fwe_fit_tail : bool
        Whether family-wise p-values below 0.1 come from a curve fitted to the tail of the null distribution. That
        needs fewer permutations.
    findings_test : {"pooled", "combined", "peak"}
        "pooled" first tests whether a covariate matters in all measures together, then each measure as a whole, and
        then its networks or pairs. "combined" leaves out the first step. "peak" only asks whether one voxel, network
        or pair stands out.
    measures : tuple of str
        What the findings test: any of "shape", "strength", "connectivity", "spectrum" and "extent". The default is the
        first three.
    regions : path, optional
        An anatomical atlas of labels, with a table of their names beside it, to say where peaks and clusters lie.
    replicate : path, optional
        An earlier study's output folder, or its ``claims.npz``. Only its claims are then tested, with its networks
        and its cleaning, and no model is fitted. This is for the command and `init_study_wf`.
    robustness : bool
        Whether to check each finding in three more fits: with a quarter fewer networks, with a quarter more, and with
        another seed. This is for the command and the workflows; the estimator has `HCICA.robustness`.
    individual : bool
        Whether to write each person's shrunk maps, with their standard errors and probabilities of engagement, and a
        page for each person. The estimator has `HCICA.individual`.
    reference : str, optional
        The group with which each person is compared, such as ``"group=control"``. Each person also gets a page. The
        estimator has `HCICA.deviations`.
    """

    contrasts: Mapping[str, str] = option(
        {},
        'a further contrast to test, with its name, such as "decade=10*age"',
        metavar="NAME=EXPR",
        flags=("--contrast",),
    )
    subgroups: Mapping[str, str] = option(
        {},
        'write the predicted maps of a named subgroup, such as "old=group=patient,age=60"',
        metavar="NAME=SPEC",
        flags=("--subgroup",),
    )
    test: str = option(
        "t",
        "the test in each voxel; z is Shi and Guo's test, and needs the published model",
        choices=("t", "z"),
    )
    fdr: str = option(
        "bh",
        "control the false discovery rate by Benjamini-Hochberg or Benjamini-Yekutieli",
        choices=("bh", "by"),
    )
    fdr_within_active: bool = option(
        False, "control the false discovery rate among each network's active voxels only"
    )
    alpha: float = option(0.05, "the significance level, after correction for multiple tests", **_PROBABILITY)
    activation_threshold: float = option(
        0.95,
        "a voxel counts as active in a network if its probability of activation is above this",
        **_PROBABILITY,
    )
    permutations: int = option(
        0,
        "the number of permutations for family-wise p-values, by maximum statistic and by TFCE",
        low=0,
        metavar="N",
    )
    fwe_across_networks: bool = option(False, "correct family-wise p-values over all networks together")
    template: str | Path | None = option(
        None, "known maps or an atlas; each network is named after its best match", **_FILE
    )
    test_networks: tuple[str | int, ...] = option(
        (),
        "the networks that the findings test, by number or name, or all (default: all but likely artefacts)",
        metavar="NETWORK",
    )
    connectivity: str = option(
        "full",
        "how the connectivity of the networks' time courses is measured",
        choices=("full", "partial", "tangent"),
    )
    fwe_fit_tail: bool = option(
        False, "fit a curve to the tail of the null distribution, so that fewer permutations are needed"
    )
    findings_test: str = option(
        "pooled",
        "pooled tests all measures together, then each, then its networks; combined leaves out the first step; peak "
        "looks only for single voxels, networks or pairs",
        choices=("pooled", "combined", "peak"),
    )
    measures: tuple[str, ...] = option(
        DEFAULT_MEASURES,
        f"what the findings test: any of {', '.join(MEASURES)} (default: {' '.join(DEFAULT_MEASURES)})",
        metavar="MEASURE",
    )
    regions: str | Path | None = option(
        None, "an anatomical atlas, to say where peaks and clusters lie", **_FILE
    )
    replicate: str | Path | None = option(
        None,
        "test only the findings of an earlier study, given its output folder or its claims.npz",
        kind=Path,
        metavar="PATH",
    )
    robustness: bool = option(
        False, "check each finding in fits with fewer and more networks, and another seed"
    )
    individual: bool = option(
        False,
        "write each person's best maps, their standard errors and engagement, and a page for each person",
    )
    reference: str | None = option(
        None,
        'find where each person deviates from a reference group, such as "group=control"',
        kind=str,
        metavar="SPEC",
    )

    @property
    def _has_pages(self) -> bool:
        """Whether there are results about single people."""
        return self.individual or bool(self.reference)

    @property
    def _caps_variances(self) -> bool:
        """Whether very variable subjects get less weight. The earlier tests are kept as they were, without that."""
        return self.findings_test == "pooled"

    def __post_init__(self) -> None:
        super().__post_init__()
        asked = self.measures or DEFAULT_MEASURES
        if unknown := [name for name in asked if name not in MEASURES]:
            raise InputError(f"measures has {unknown[0]!r}. Choose among {', '.join(MEASURES)}.")
        # Sorted and without repeats, so that the same measures in another order give the same files and cache.
        object.__setattr__(self, "measures", tuple(name for name in MEASURES if name in asked))
