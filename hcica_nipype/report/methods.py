"""The methods section of a paper, written from the record of what ran."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

from hcica_nipype.design.units import Unit
from hcica_nipype.design.words import capital
from hcica_nipype.files import counted, plural
from hcica_nipype.preprocess.denoising import CUSTOM, Denoising
from hcica_nipype.results.measures import measure_named
from hcica_nipype.results.tables import Family
from hcica_nipype.results.words import listed, numbered_networks, span
from hcica_nipype.settings import DEFAULT_MEASURES, FitSettings
from hcica_nipype.stats.prediction import N_FOLDS
from hcica_nipype.stats.sum_test import N_FLIPS

Record = Mapping[str, Any]

REFERENCES = {
    "Bell and McCaffrey, 2002": "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors for linear "
    "regression with multi-stage samples. Survey Methodology 28:169–181.",
    "Benjamini and Hochberg, 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a "
    "practical and powerful approach to multiple testing. Journal of the Royal Statistical Society B 57:289–300.",
    "Benjamini and Yekutieli, 2001": "Benjamini Y, Yekutieli D (2001). The control of the false discovery rate "
    "in multiple testing under dependency. Annals of Statistics 29:1165–1188.",
    "Esteban et al., 2019": "Esteban O, Markiewicz CJ, Blair RW, et al. (2019). fMRIPrep: a robust preprocessing "
    "pipeline for functional MRI. Nature Methods 16:111–116. doi:10.1038/s41592-018-0235-4",
    "Gorgolewski et al., 2011": "Gorgolewski K, Burns CD, Madison C, et al. (2011). Nipype: a flexible, "
    "lightweight and extensible neuroimaging data processing framework in Python. Frontiers in Neuroinformatics "
    "5:13. doi:10.3389/fninf.2011.00013",
    "Holm, 1979": "Holm S (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal of "
    "Statistics 6:65–70.",
    "Hyvärinen, 1999": "Hyvärinen A (1999). Fast and robust fixed-point algorithms for independent component "
    "analysis. IEEE Transactions on Neural Networks 10:626–634.",
    "Mehta et al., 2024": "Mehta K, Salo T, Madison TJ, et al. (2024). XCP-D: a robust pipeline for the "
    "post-processing of fMRI data. Imaging Neuroscience 2:1–26. doi:10.1162/imag_a_00257",
    "Meinshausen, 2008": "Meinshausen N (2008). Hierarchical testing of variable importance. Biometrika 95:265–278.",
    "Minka, 2000": "Minka TP (2000). Automatic choice of dimensionality for PCA. Advances in Neural Information "
    "Processing Systems 13:598–604.",
    "Nickerson et al., 2017": "Nickerson LD, Smith SM, Öngür D, Beckmann CF (2017). Using dual regression to "
    "investigate network shape and amplitude in functional connectivity analyses. Frontiers in Neuroscience "
    "11:115. doi:10.3389/fnins.2017.00115",
    "Pustejovsky and Tipton, 2018": "Pustejovsky JE, Tipton E (2018). Small sample methods for cluster-robust "
    "variance estimation and hypothesis testing in fixed effects models. Journal of Business and Economic "
    "Statistics 36:672–683. doi:10.1080/07350015.2016.1247004",
    "Seitzman et al., 2020": "Seitzman BA, Gratton C, Marek S, et al. (2020). A set of functionally-defined brain "
    "regions with improved representation of the subcortex and cerebellum. NeuroImage 206:116290.",
    "Shi and Guo, 2016": "Shi R, Guo Y (2016). Investigating differences in brain functional networks using "
    "hierarchical covariate-adjusted independent component analysis. Annals of Applied Statistics 10:1930–1957. "
    "doi:10.1214/16-AOAS946. Preprint, which the software follows: arXiv:1402.4239.",
    "Smith and Nichols, 2009": "Smith SM, Nichols TE (2009). Threshold-free cluster enhancement: addressing "
    "problems of smoothing, threshold dependence and localisation in cluster inference. NeuroImage 44:83–98. "
    "doi:10.1016/j.neuroimage.2008.03.061",
    "Székely and Rizzo, 2014": "Székely GJ, Rizzo ML (2014). Partial distance correlation with methods for "
    "dissimilarities. Annals of Statistics 42:2382–2412.",
    "Westfall and Young, 1993": "Westfall PH, Young SS (1993). Resampling-Based Multiple Testing: Examples and Methods "
    "for p-Value Adjustment. New York: Wiley.",
    "Winkler et al., 2014": "Winkler AM, Ridgway GR, Webster MA, Smith SM, Nichols TE (2014). Permutation "
    "inference for the general linear model. NeuroImage 92:381–397. doi:10.1016/j.neuroimage.2014.01.060",
}

_SCALINGS = {
    "noise": "was centred, and weighed by one noise map that all subjects shared (the residual deviation after each "
    "run's leading principal components, pooled over subjects)",
    "zscore": "was centred and scaled to unit variance",
    "none": "was centred, and not scaled",
}
_RUN_SCALINGS = {
    "mean": "Each run was divided by its mean intensity.",
    "noise": "Each run was divided by its median noise deviation, as the runs were in different units.",
}


_PIPELINES = {
    "fmriprep": "Esteban et al., 2019",
    "xcp-d": "Mehta et al., 2024",
    "xcp_d": "Mehta et al., 2024",
}


def _noun(record: Record) -> str:
    return record.get("columns", {}).get("noun", "voxel")


def _pipelines(study: Record, runs: Sequence[Record]) -> Iterator[str]:
    steps = [step for step in reversed(study.get("pipelines", [])) if step["name"] != "hcica-nipype"]
    names = [
        f"{step['name']} {step['version']}".strip()
        + (f" ({_PIPELINES[key]})" if (key := step["name"].lower()) in _PIPELINES else "")
        for step in steps
    ]
    if names:
        yield f"The runs had been preprocessed with {listed(names)}."
    elif study["kind"] == "fmriprep" and not study.get("is_ready") and any(run["regressors"] for run in runs):
        yield "The runs were in a folder laid out as by fMRIPrep (Esteban et al., 2019)."


def _exclusions(record: Record) -> Iterator[str]:
    analysed = {Unit.from_label(label.removeprefix("sub-")).subject for label in record["subjects"]}
    exclusions = record.get("exclusions", [])
    subjects = {one["subject"]: one["reason"] for one in exclusions if one["subject"] not in analysed}
    runs = [one["reason"] for one in exclusions if one["subject"] in analysed]
    for noun, reasons in (("subject", list(subjects.values())), ("run", runs)):
        if reasons:
            counts = Counter(reasons)
            why = (
                reasons[0]
                if len(counts) == 1
                else f"({listed(f'{n} {reason}' for reason, n in counts.items())})"
            )
            whose = " of the subjects who were analysed" * (noun == "run")
            yield f"We excluded {counted(len(reasons), noun)}{whose} {why}."


def _dropped_volumes(settings: Record, runs: Sequence[Record]) -> Iterator[str]:
    if isinstance(count := settings.get("dummy_scans"), int) and count:
        yield f"We dropped {counted(count, 'volume')} from the start of each run."
    kinds = {
        "that XCP-D had interpolated": sum(run.get("n_interpolated", 0) for run in runs),
        "that held no data": sum(len(run.get("blank", ())) for run in runs),
        "whose brightness showed them to precede the steady state": sum(
            len(run.get("unsteady", ())) for run in runs
        ),
    }
    if any(kinds.values()):
        found = [f"{counted(count, 'volume')} {kind}" for kind, count in kinds.items() if count]
        yield f"We dropped {listed(found)}."
    if dropped := sum(len(run["dropped"]) for run in runs):
        total = sum(run["n_volumes"] for run in runs)
        yield f"This removed {dropped:,} of {total:,} volumes ({dropped / total:.1%})."


def _values(steps: Sequence[Record], key: str) -> str:
    """Return the values that a setting had in any run, in words; an empty text if none is known."""
    values = sorted({step[key] for step in steps if key in step})
    return " or ".join(f"{value:g}" if isinstance(value, float) else str(value) for value in values)


def _upstream(runs: Sequence[Record]) -> Iterator[str]:
    """Say what had been done to the runs before, as far as their names and companion files tell."""
    steps = [run["upstream"] for run in runs if run.get("upstream")]

    def which(key: str) -> str:
        count = sum(key in step for step in steps)
        return "The runs" if count == len(runs) else f"Of the runs, {count:,}"

    if _values(steps, "aroma"):
        yield f"{which('aroma')} had already been smoothed, and denoised with ICA-AROMA."
    if _values(steps, "denoised"):
        how = ""
        if count := _values(steps, "n_regressors"):
            how += f", by regression of {count} confounds"
        if strategy := _values(steps, "strategy"):
            how += f" (strategy {strategy})"
        yield f"{which('denoised')} had already been denoised{how}."
    for key, kind in (("high_pass", "high-pass"), ("low_pass", "low-pass")):
        if cutoff := _values(steps, key):
            yield f"{which(key)} had been {kind} filtered at {cutoff} Hz."
    n_censored = sum(step.get("n_censored", 0) for step in steps)
    outliers = {"censored": n_censored, "interpolated": sum(run.get("n_interpolated", 0) for run in runs)}
    if done := [f"{verb} {counted(count, 'volume')}" for verb, count in outliers.items() if count]:
        acquired = n_censored + sum(run["n_volumes"] for run in runs)
        threshold = _values(steps, "fd_threshold")
        criterion = f" (framewise displacement threshold {threshold} mm)" if threshold else ""
        yield f"XCP-D had {listed(done)} of {acquired:,} as outliers{criterion}."
    if _values(steps, "smoothed"):
        width = _values(steps, "fwhm")
        yield f"{which('smoothed')} had been smoothed" + (f" by {width} mm FWHM." if width else ".")


def _had(runs: Sequence[Record], *steps: str) -> bool:
    return any(step in run.get("upstream", {}) for run in runs for step in steps)


def _denoising(settings: Record, runs: Sequence[Record]) -> str:
    """Say what we removed ourselves."""
    further = "further " if _had(runs, "denoised", "aroma") else ""
    if not any(run["regressors"] for run in runs) and "scrub" not in settings["denoise"]:
        return f"We removed no {further}confounds."
    if settings["denoise"] == CUSTOM:
        counts = [len(run["regressors"]) for run in runs]
        steps = f"regression of confounds supplied with the data ({span(counts)} a run)"
    else:
        # Motion is measured from the second volume on, so the first is dropped only if the confounds mark it.
        are_marked = (
            0 in run["dropped"] and 0 not in [*run.get("blank", ()), *run.get("unsteady", ())] for run in runs
        )
        steps = Denoising.parse(settings["denoise"]).describe(
            drift=any(name.lower().startswith("cosine") for run in runs for name in run["regressors"]),
            unsteady=settings.get("dummy_scans", "auto") == "auto" and any(are_marked),
        )
    return capital(f"{further}denoising consisted of {steps}.")


def _data(record: Record) -> Iterator[str]:
    study, settings, fit, versions = (record[key] for key in ("study", "settings", "fit", "versions"))
    runs = [
        run for own in record["subjects"].values() for run in own if len(run["dropped"]) < run["n_volumes"]
    ]
    noun = _noun(record)
    yield (
        f"Data were analysed with hcica-nipype {versions['hcica-nipype']}, which is built on Nipype "
        f"{versions['nipype']} (Gorgolewski et al., 2011)."
    )
    volumes = [run["n_volumes"] for run in runs]
    yield (
        f"The analysis took {counted(len(runs), 'run')} of {span(volumes)} volumes from "
        + (f"{counted(fit['n_visits'], 'visit')} of " if "n_visits" in fit else "")
        + f"{counted(fit['n_subjects'], 'subject')}, and {counted(fit['n_voxels'], noun)}"
        + (f" in {study['space']} space." if study["space"] else ".")
    )
    yield from _exclusions(record)
    yield from _pipelines(study, runs)
    yield from _upstream(runs)
    yield _denoising(settings, runs)
    yield from _dropped_volumes(settings, runs)
    if settings["fwhm"]:
        where = record.get("columns", {}).get("smoothed", "within the mask")
        yield f"Images were smoothed {where} by a Gaussian kernel of {settings['fwhm']:g} mm FWHM."
    else:
        yield (
            "No further smoothing was applied."
            if _had(runs, "smoothed", "aroma")
            else "No smoothing was applied."
        )
    scaling = settings["voxel_scaling"] if settings.get("noise_map", True) else "none"
    yield f"Each {noun}'s series {_SCALINGS[scaling]}."
    if settings.get("run_scaling") in _RUN_SCALINGS:
        yield _RUN_SCALINGS[settings["run_scaling"]]
    if len(runs) > len(record["subjects"]):
        yield f"A {'visit' if 'n_visits' in fit else 'subject'}'s runs were cleaned one by one and then joined in time."
    if "n_visits" in fit:
        yield "Each visit had its own unmixing and maps, as a subject has in what follows."


def _start(record: Record) -> Iterator[str]:
    settings = record["settings"]
    count = record["fit"]["n_components"]
    if settings.get("networks"):
        yield f"The analysis was of {counted(count, 'given network')}, from {PurePath(settings['networks']).name}."
        return
    if settings["n_components"] == "auto":
        yield (
            f"The number of networks, {count}, was chosen from the data: the median of the subjects' estimates by "
            f"the Laplace approximation (Minka, 2000), with an effective number of {plural(_noun(record))} to "
            "allow for smoothness, and at most half of the dimensions that a subject had; or "
            "the number of components that the subjects shared, if a gap set these apart."
        )
    else:
        yield f"The number of networks was set to {count}."
    yield (
        "Initial group maps came from a group principal component analysis and FastICA (Hyvärinen, 1999), as the "
        f"most likely of {counted(settings['n_starts'], 'random start')} (seed {settings['random_seed']}), "
        "refined under a Gaussian mixture model."
    )


def _sparse(has_terms: bool, noun: str) -> Iterator[str]:
    yield (
        "We fitted the sparse model of hcica-nipype. It is that package's extension of hierarchical covariate ICA "
        "(hc-ICA; Shi and Guo, 2016), and not the model as published."
    )
    yield (
        "Each subject's data were reduced to more principal components than there are networks, and whitened. A "
        "free (not orthogonal) unmixing matrix for each subject and the population maps were estimated in turn, "
        "without the covariates and with each update drawn towards the initial maps."
    )
    if has_terms:
        yield (
            "Where a term of the design was then detected in a network, that network's unmixing was estimated again "
            f"from the {plural(noun)} without an effect. Effects were also shrunk under a spike-and-slab prior "
            "whose weight "
            "and width were estimated from the data; the tests use the unshrunk estimates."
        )


def _model(record: Record) -> Iterator[str]:
    settings = record["settings"]
    fit = record["fit"]
    if fit["model"] == "sparse":
        yield from _sparse(bool(record["significant_voxels"] or settings.get("adjust_for")), _noun(record))
    elif fit["model"] == "published":
        yield (
            "We fitted hierarchical covariate ICA as published (hc-ICA; Shi and Guo, 2016), by its "
            f"{settings['e_step']} EM algorithm. Each subject's whitened data are an orthogonal mixture of that "
            "subject's maps, which are the sum of population maps, covariate effects and random effects."
        )
    else:
        yield (
            "We used dual regression (Nickerson et al., 2017), not hc-ICA: each subject's data were regressed on "
            "the group maps to give time courses, and then on these, scaled to unit variance, to give maps."
            + (
                " The noise map served only to find the group maps."
                if settings["voxel_scaling"] == "noise" and settings.get("noise_map", True)
                else ""
            )
        )
    if fit["iterations"]:
        outcome = "converged in" if fit["converged"] else "had not converged when it was stopped after"
        yield f"The fit {outcome} {counted(fit['iterations'], 'iteration')} (tolerance {settings['tolerance']:g})."
    yield (
        f"Each population map was modelled as a mixture of {settings['n_states']} Gaussians, and a {_noun(record)} was "
        f"called active where its probability of not being background exceeded {settings['activation_threshold']:g}."
    )
    if settings["template"]:
        yield f"Networks were matched with {PurePath(settings['template']).name} by spatial correlation."
    if settings["stability"]:
        yield (
            "Stability was measured as each network's lowest spatial correlation with refits from perturbed, "
            "permuted and sign-flipped initial maps, and from those of a random half of the subjects."
        )


def _named(expressions: Mapping[str, str]) -> str:
    return listed((f"{name} (“{text}”)" for name, text in expressions.items()), most=len(expressions))


def _block_tests(blocks: Mapping[str, int], weighted: bool, noun: str) -> Iterator[str]:
    groupings = ["subjects" if name == "subject" else f"levels of {name}" for name in blocks]
    own = ", with a variance for each scan and each of these" if weighted else ""
    yield (
        f"In each {noun} of each network, the unmixed maps were regressed on an intercept and the design by "
        "generalised "
        f"least squares. The working covariance had random intercepts for {listed(groupings)}{own}, and was pooled "
        f"over the {plural(noun)}."
    )
    yield (
        f"Standard errors came from the bias-reduced sandwich estimator (CR2; Bell and McCaffrey, 2002), with the "
        f"{list(blocks.values())[-1]:,} {groupings[-1]} as independent blocks. Contrasts were tested by two-sided t "
        "tests with Satterthwaite's degrees of freedom, and any term with several columns by an approximate "
        "Hotelling test (Pustejovsky and Tipton, 2018)."
    )


def _tests(record: Record) -> Iterator[str]:
    settings = record["settings"]
    noun = _noun(record)
    if not record["significant_voxels"]:
        only = (
            f" but “{settings['adjust_for']}”, which was only adjusted for"
            if settings.get("adjust_for")
            else ""
        )
        yield f"The design had no covariates{only}, so no effect was tested."
        return
    fitting = FitSettings(model=settings["model"], subject_weights=settings["subject_weights"])
    squares = (
        "least squares, with each subject weighted by the precision of its map"
        if fitting._weighted
        else "ordinary least squares"
    )
    regression = f"the subjects' unmixed maps were regressed on an intercept and the design by {squares}"
    adjusted = f", adjusted for “{settings['adjust_for']}”" if settings.get("adjust_for") else ""
    yield f"The design was “{record['study']['formula']}”{adjusted}."
    blocks = record["fit"].get("blocks")
    if blocks:
        yield from _block_tests(blocks, fitting._weighted, noun)
    elif settings["test"] == "z":
        yield (
            f"Contrasts were tested in each {noun} of each network by the two-sided Wald z test of the published "
            "method (Shi and Guo, 2016), which treats the population map as known. For the F test of any term with "
            f"several columns, {regression}."
        )
    else:
        yield (
            f"In each {noun} of each network, {regression}. Contrasts were tested by two-sided t tests, and any "
            "term with several columns by an F test."
        )
    if settings["contrasts"]:
        yield f"Besides each column of the design, we tested {_named(settings['contrasts'])}."
    source = "Benjamini and Hochberg, 1995" if settings["fdr"] == "bh" else "Benjamini and Yekutieli, 2001"
    yield (
        f"In exploratory maps, the false discovery rate was controlled at {settings['alpha']:g} ({source}), "
        "separately for each test and network, "
        f"over {'its active' if settings['fdr_within_active'] else 'all'} {plural(noun)}."
    )
    if settings["permutations"]:
        family = "across all networks" if settings["fwe_across_networks"] else "within each network"
        draws = (
            f"{counted(settings['permutations'], 'random sign flip')} of whole blocks' residuals under the null "
            "hypothesis (the wild bootstrap)"
            if blocks
            else f"{counted(settings['permutations'], 'permutation')} of the tested regressors (the Smith method; "
            "Winkler et al., 2014)"
        )
        if settings.get("fwe_fit_tail"):
            draws += " and, below 0.1, a generalised extreme value distribution fitted to their maxima"
        tfce = record.get("columns", {}).get("tfce")
        enhanced = (
            f" and with threshold-free cluster enhancement ({tfce}; Smith and Nichols, 2009)" if tfce else ""
        )
        yield (
            f"Family-wise p-values, {family}, came from {draws}, with the maximum statistic{enhanced}. The subjects' "
            "maps were not refitted."
        )
    if settings["subgroups"]:
        yield f"The model's maps were computed for {_named(settings['subgroups'])}, at the average of all else."


def _findings(record: Record) -> Iterator[str]:
    settings = record["settings"]
    tested = record.get("tested_networks", [])
    if record.get("anatomy_known"):
        has_flags = _noun(record) == "voxel"
        yield (
            "Without the covariates, networks were compared with labelled regions (Seitzman et al., 2020) to name "
            "them"
            + (
                ", and flagged as artefacts if they lay mostly outside grey matter or at the brain's edge"
                * has_flags
            )
            + "."
        )
    if not (record["significant_voxels"] and tested):
        return
    which = (
        "all networks"
        if len(tested) == record["fit"]["n_components"]
        else numbered_networks([n - 1 for n in tested], 200)
    )
    yield (
        f"Findings were controlled at a family-wise error of {settings['alpha']:g} over all contrasts and {which}, "
        "by a procedure that is hcica-nipype's own combination of the following."
    )
    family = _family(record)
    for name in family.measures:
        yield measure_named(name).methods(settings, _noun(record))
    if others := [name for name in family.measures if name != "shape"]:
        how = "the same sandwich estimator" if record["fit"].get("blocks") else "ordinary least squares"
        yield f"Single values of {listed(others)} were tested by {how}."
    if settings.get("findings_test", "peak") == "peak":
        yield "Each measure had an equal share of the error rate, and was adjusted stepwise (Holm, 1979)."
    else:
        yield from _combined_test(record, family)
    if family.has_predictions:
        yield (
            f"As an effect size, each covariate was predicted from each measure by ridge regression, in up to "
            f"{N_FOLDS} folds that held out whole {_blocks(record)} and were each adjusted for the other covariates; "
            "we give the correlation of the predictions with the covariate."
        )
    if family.quality_covariates:
        yield f"The tests were repeated with further adjustment for {listed(family.quality_covariates)}."


def _family(record: Record) -> Family:
    """A release's record does not say what was tested, which then followed from the number of networks."""
    if record.get("findings_family"):
        return Family(**record["findings_family"])
    return Family(list(DEFAULT_MEASURES if record["fit"]["n_components"] > 1 else DEFAULT_MEASURES[:1]))


def _blocks(record: Record) -> str:
    widest = list(record["fit"].get("blocks", ["subject"]))[-1]
    return "subjects" if widest == "subject" else f"levels of {widest}"


def _combined_test(record: Record, family: Family) -> Iterator[str]:
    if not record["fit"].get("blocks") and set(family.measures) - {"shape"}:
        yield "Their p-values were raised where the subjects with the most leverage were also the noisiest."
    if family.has_sums:
        yield (
            "Each measure was also tested as a whole, as was each network that had several values in it, "
            "by the sum of the squared standardised effects. Subjects were weighted by their precision, and "
            "what their own noise adds to that sum was removed (U-centring; Székely and Rizzo, 2014). The null "
            f"distribution came from up to {N_FLIPS:,} sign flips of whole {_blocks(record)}, with an exponential tail "
            "beyond them. Sums and peaks were combined by Bonferroni's inequality, with half of the level for each."
        )
    else:
        yield f"There were too few {_blocks(record)} to test whole networks by sign flips, so only peaks were tested."
    if record["fit"]["model"] == "sparse" and "shape" in family.measures:
        yield "Shape was tested in the maps that had been estimated without the covariates."
    if others := [name for name in family.measures if name != "shape"]:
        yield (
            f"For {listed(others)}, we tested the time courses of the initial group maps, corrected for attenuation by "
            "white noise. A network or pair also had to be significant in the model's own time courses, as had the "
            "whole measure where the covariate clearly changed a network's shape."
        )
    yield (
        "Each contrast and measure had an equal share of the error rate. Where its overall test was significant, its "
        "networks or pairs were tested at the same level (Meinshausen, 2008), and were adjusted stepwise (Holm, 1979"
        f"{'; for sums, Westfall and Young, 1993' if family.has_sums else ''})."
    )


def methods_text(record: Record) -> str:
    """Markdown with no markup but headings and a list, so that it can be pasted anywhere."""
    paragraphs = [_data(record), [*_start(record), *_model(record)], _tests(record), _findings(record)]
    body = "\n\n".join(filter(None, (" ".join(" ".join(sentences).split()) for sentences in paragraphs)))
    references = dict(REFERENCES)
    for name in _family(record).measures:
        references |= measure_named(name).references
    cited = "".join(f"- {references[key]}\n" for key in sorted(references) if key in body)
    return f"# Methods\n\n{body}\n\n## References\n\n{cited}"
