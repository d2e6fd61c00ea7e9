"""The methods text, and what the report's figures show."""

import re
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import stats

import hcica_nipype
from hcica_nipype.design.coding import build_design
from hcica_nipype.files import nilearn_file
from hcica_nipype.model.hypotheses import find_hypothesis
from hcica_nipype.report.methods import _MODULES, bibtex_of, methods_text
from hcica_nipype.report.peaks import adjusted_values
from hcica_nipype.report.results import Effect, Layer
from hcica_nipype.report.slices import Slicer, networks_figure
from hcica_nipype.results.cautions import messages_of
from hcica_nipype.results.naming import Network
from hcica_nipype.results.quality import assess
from hcica_nipype.results.sample import RunRecord, SubjectRecord
from hcica_nipype.settings import Fitting, Questions
from hcica_nipype.spaces.volumes.box import find_box
from hcica_nipype.spaces.volumes.mask import Mask


def methods(
    model, kind="table", converged=True, denoise="none", fwhm=0, unsteady=(), order_rule=None, **questions
):
    iterations = 0 if model == "dual-regression" else 7
    fit = {"n_subjects": 2, "n_voxels": 1500, "n_components": 4, "iterations": iterations}
    cleaning = {"denoise": denoise, "fwhm": fwhm, "voxel_scaling": "noise"}
    regressors = [] if denoise == "none" else ["trans_x"]
    return methods_text(
        {
            "versions": {"hcica-nipype": "1.2", "nipype": "3.4"},
            "study": {"kind": kind, "space": None, "formula": "group * age"},
            "settings": cleaning | asdict(Fitting(model=model)) | asdict(Questions(**questions)),
            "fit": fit | {"model": model, "converged": converged},
            "significant_voxels": {"age": [0] * 4},
            "order_rule": order_rule,
            "subjects": {
                "a": [{"n_volumes": 80, "dropped": [0, 1], "unsteady": unsteady, "regressors": regressors}],
                "b": [{"n_volumes": 120, "dropped": [], "regressors": regressors}],
            },
        }
    )


@pytest.mark.parametrize(
    ("text", "said", "unsaid"),
    [
        (
            methods("sparse", "fmriprep", denoise="motion6", fwhm=6, permutations=500),
            "extension|spike-and-slab|precision|converged in 7|fMRIPrep|six head|6 mm|500 permutations|2 of 200",
            "dual regression|Yekutieli|EM algorithm",
        ),
        (
            methods("published", converged=False, test="z", fdr="by", fdr_within_active=True),
            "as published|exact EM|had not converged|Wald z|Yekutieli|its active voxels|No smoothing",
            "extension|spike|fMRIPrep|permutation|Hochberg",
        ),
        (
            methods("dual-regression", contrasts={"decade": "10 * age"}),
            "dual regression|not hc-ICA|ordinary least squares|10 * age|80 to 120 volumes",
            "Shi|iteration|extension",
        ),
    ],
    ids=["sparse", "published", "dual-regression"],
)
def test_the_methods_say_what_ran_and_list_what_they_cite(text, said, unsaid):
    assert [words for words in said.split("|") if words not in text] == []
    assert [words for words in unsaid.split("|") if words in text] == []
    body, references = text.split("## References")
    cited = set(re.findall(r"(\w+)(?: and \w+| et al\.)?, (\d{4})\)", body))
    assert cited == set(re.findall(r"- (\w+) .*?\((\d{4})\)", references))
    assert cited == set(re.findall(r"author = \{(\w+),(?s:.*?)year = \{(\d{4})", bibtex_of(text)))
    assert not re.search(r"@| [.,;]|\{|\bNone\b", body)


def test_the_methods_give_the_thresholds_of_the_automatic_rules():
    text = methods("sparse", unsteady=[0, 1])
    steady_state = [
        "at least 8 robust",
        "5 times the upper quartile",
        "25% of",
        "over 4 standard",
        "20 volumes or",
    ]
    assert [words for words in steady_state if words not in text] == []
    rules = {
        "shared": ["at least 1.3, to below 0.25", "4 times the mean step among the next 8"],
        "halves": ["0.4 in Fisher's z", "0.65"],
        "spectra": ["Laplace approximation"],
    }
    for rule, own in rules.items():
        text = methods("sparse", order_rule=rule)
        assert [words for of_rule in rules.values() for words in of_rule if words in text] == own
    assert "steady state" not in methods("sparse")


def test_every_threshold_that_the_methods_name_exists():
    template = Path(hcica_nipype.__file__).parent / "report/templates/methods.md"
    named = re.findall(r"(\w+)\.([A-Z][A-Z_]+)\b", template.read_text(encoding="utf-8"))
    assert {module for module, _ in named} == _MODULES.keys()
    assert [(module, name) for module, name in named if not hasattr(_MODULES[module], name)] == []


def test_every_citation_has_its_entry():
    package = Path(hcica_nipype.__file__).parent
    sources = [package / "report/templates/methods.md", package / "report/methods.py"]
    sources += package.glob("results/measures/*.py")
    cited = {key for path in sources for key in re.findall(r"@([a-z]+\d{4})", path.read_text("utf-8"))}
    entries = re.findall(
        r"^@\w+\{(\w+),", (package / "report/templates/references.bib").read_text("utf-8"), re.M
    )
    assert cited == set(entries)


def test_the_stages_import_nothing_that_draws():
    script = "import sys, hcica_nipype.interfaces.report; print({'matplotlib', 'nilearn'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_anatomy_is_shown_only_for_a_brain_in_mni_space():
    brain = nib.load(nilearn_file("mni_icbm152_t1_*.nii.gz")).slicer[::6, ::6, ::6]
    brain = brain.as_reoriented([[0, -1], [1, 1], [2, 1]])  # nibabel 5.2's slicer misplaces a reversed axis
    voxels = brain.get_fdata() > 0
    space = find_box(Mask(voxels, brain.affine), "MNI152NLin6Asym")
    cells = np.array(np.nonzero(space.background < 235)).mean(axis=1) + 0.5
    centre = cells * space.columns.shape / space.background.shape - 0.5
    assert space.anatomical
    assert centre == pytest.approx(space.voxels.mean(axis=0), abs=0.4)

    small = np.zeros_like(voxels)
    small[12:20, 15:23, 12:16] = True
    for mask, name in ((voxels, "T1w"), (small, "MNI152NLin6Asym"), (np.ones_like(voxels), None)):
        assert not find_box(Mask(mask, brain.affine), name).anatomical


@pytest.mark.parametrize("step", [3.0, -3.0])
def test_a_figure_has_left_on_the_left_however_the_grid_is_stored(step):
    mask = Mask(np.ones((9, 9, 1), bool), nib.affines.from_matvec(np.diag([step, 3, 3]), [-4 * step, 0, 0]))
    left_front = (mask.world[:, 0] < 0) & (mask.world[:, 1] > 12)
    layer = Layer("", "", "value", left_front[None] * 1.0, {"kept": left_front[None]})
    figure = networks_figure(Slicer(find_box(mask, "T1w"), mask.n_voxels), [layer], 0, 0)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[..., :3]
    grey = np.argwhere((pixels == 222).all(axis=2)).mean(axis=0)
    row, column = np.median(np.argwhere((pixels == (255, 229, 92)).all(axis=2)), axis=0)
    assert row < grey[0] - 30
    assert column < grey[1] - 30
    place = {text.get_text(): text.get_position()[0] for text in figure.axes[0].texts}
    assert place["L"] < place["R"]


def test_values_at_a_peak_are_adjusted_for_the_other_covariates_only():
    rng = np.random.default_rng(0)
    age, score = rng.normal(size=(2, 15))
    design = build_design({"age": age, "score": score}, "age + score")
    values = 2 * age + 5 * score
    effect = Effect(
        "age",
        "",
        "z",
        np.array([[9, -3]]),
        {"q": np.array([[False, True]])},
        np.eye(2)[0],
        find_hypothesis(design, "age"),
        "t",
        {"q": "q"},
    )
    for shown in adjusted_values(values, None, design, effect):
        assert shown == pytest.approx(2 * age + 5 * score.mean())


def quality_of(covariates, motion, maps):
    subjects = [SubjectRecord(str(i), (RunRecord(10, mean_displacement=mm),)) for i, mm in enumerate(motion)]
    fit = SimpleNamespace(
        unmixed=maps[None], population=maps.mean(axis=0)[None], weights=np.ones((1, len(maps)))
    )
    design = build_design(covariates, " + ".join(covariates))
    return assess(
        SimpleNamespace(
            sample=SimpleNamespace(subjects=subjects, automatic_order=True), fit=fit, design=design
        )
    )


def test_quality_agrees_with_scipy_and_names_the_odd_subject():
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 60, 40)
    site = np.resize(list("abc"), 40)
    motion = 0.3 - age / 400 + rng.normal(0, 0.02, 40)
    maps = rng.normal(size=300) + rng.normal(size=(40, 300)) * np.where(np.arange(40) == 35, 5, 0.5)[:, None]
    quality = quality_of({"age": age, "site": site.tolist()}, motion, maps)
    by_age, by_site = quality.associations
    assert (by_age.r, by_age.p) == pytest.approx(tuple(stats.pearsonr(age, motion)), rel=1e-6, abs=0)
    assert by_site.p == pytest.approx(stats.f_oneway(*(motion[site == name] for name in "abc")).pvalue)
    assert quality.fit == pytest.approx(np.corrcoef(maps.mean(axis=0), maps)[0, 1:])
    moves, odd = (*quality.motion_warnings(), *quality.subject_warnings())
    assert "motion is associated with age" in moves
    assert "1 subject stood out: sub-35 (poor fit)" in odd

    adjusted = quality_of({"age": age, "fd": motion}, motion, maps)
    assert not any("motion" in warning for warning in adjusted.motion_warnings())
    assert len(quality_of({"age": age}, [None, *motion[1:]], maps).associations) == 1
    confounded = quality_of({"site": site.tolist()}, 0.1 + 0.1 * (site == "a") + motion / 100, maps)
    assert "motion is associated with site (r = 1.00" in next(confounded.motion_warnings())


def test_warnings_are_ranked_and_leave_out_what_is_not_tested():
    rng = np.random.default_rng(0)
    motion = np.r_[0.9, np.full(5, 0.3), np.full(6, 0.1)] + rng.uniform(0, 0.01, 12)
    maps = rng.standard_normal(50) + 0.1 * rng.standard_normal((12, 50))
    subjects = [SubjectRecord(str(i), (RunRecord(10, mean_displacement=mm),)) for i, mm in enumerate(motion)]
    fit = SimpleNamespace(
        unmixed=maps[None],
        population=maps.mean(axis=0)[None],
        weights=np.ones((1, 12)),
        warnings=("The fit's own",),
        settings=SimpleNamespace(model="sparse"),
    )

    def warnings(formula, adjust_for):
        design = build_design({"site": list("aaaaaabbbbbb")}, formula, adjust_for=adjust_for)
        analysis = SimpleNamespace(
            sample=SimpleNamespace(subjects=subjects, notices=(), automatic_order=False),
            recipe=SimpleNamespace(questions=Questions(test_networks=(2,))),
            networks=[Network()] * 2,
            stability_scores=[0.1, 0.5],
            fit=fit,
            design=design,
        )
        return [message.text for message in messages_of(analysis)]

    own, moves, unstable, odd = warnings("site", None)
    assert own == "The fit's own"
    assert "motion is associated with site" in moves
    assert "did not reproduce network 2 (" in unstable
    assert "sub-0 (high motion)" in odd
    assert warnings("1", "site") == [own, unstable, odd]
