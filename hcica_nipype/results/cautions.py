"""Collect the messages of an analysis in one list, for the terminal, the provenance, the page and the estimator."""

from hcica_nipype.design.contrasts import check_questions
from hcica_nipype.errors import Problems
from hcica_nipype.messages import Message
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.naming import tested_networks
from hcica_nipype.results.quality import assess
from hcica_nipype.results.words import numbered_networks

STABLE = 0.8
"""A network whose stability score is lower gets a warning."""

_PUBLISHED_LIMITS = (
    "The published model has further limits. It keeps only as many dimensions of a subject as there are networks, "
    "so a subject's artefacts can displace a network. It also cannot tell an effect from a rotation of the "
    "networks that varies with the covariate, so its estimates depend on the initial maps."
)
PAPERS_Z = Message(
    "model",
    "warning",
    "The paper's z test treats the population map as known and has no correction for a small sample, so its "
    "p-values can be too small. Prefer --test t.",
)


def question_notices(analysis: Analysis) -> list[str]:
    """Return the notices that follow from the recipe's questions. They are not stored, as the questions may change."""
    asked = analysis.recipe.questions
    notices: list[str] = []
    check_questions(analysis.design, {}, asked.subgroups, Problems(), notices)
    if asked.permutations and (space := analysis.sample.space) and (reason := space.missing_geometry_reason):
        notices.append(f"Family-wise p-values come from the maximum statistic alone, without TFCE. {reason}")
    return notices


def messages_of(analysis: Analysis) -> list[Message]:
    """Return the analysis's notices and then its warnings, without repeats.

    The warnings begin with what makes p-values wrong, go on to what else may explain a finding, and end with what is
    merely unusual.
    """
    design = analysis.design
    asked = analysis.recipe.questions
    texts = dict.fromkeys([*analysis.sample.notices, *design.notices, *question_notices(analysis)])
    messages = [Message("design" if text in design.notices else "data", "notice", text) for text in texts]
    messages += [Message("model", "warning", text) for text in analysis.fit.warnings]
    if asked.test == "z" and design.tested_terms:
        messages.append(PAPERS_Z)
    if analysis.fit.settings.model == "published":
        messages.append(Message("model", "warning", _PUBLISHED_LIMITS))
    quality = assess(analysis)
    messages += [Message("motion", "warning", text) for text in quality.motion_warnings()]
    scores = analysis.stability_scores
    tested = tested_networks(analysis.networks, asked.test_networks) if scores else []
    if unstable := [index for index in tested if scores[index] < STABLE]:
        # Real data have a few such networks at any number, so this is no reason to doubt the automatic one.
        advice = "" if analysis.sample.automatic_order else " Fewer networks are often more stable."
        text = (
            f"Restarting the fit did not reproduce {numbered_networks(unstable)} (correlation below {STABLE:g}). Do "
            f"not base a conclusion on such a network.{advice}"
        )
        messages.append(Message("stability", "warning", text))
    return [*messages, *(Message("subjects", "warning", text) for text in quality.subject_warnings())]
