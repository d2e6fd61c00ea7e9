"""Write the findings as sentences that could go into a paper."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from hcica_nipype.design.design import Design
from hcica_nipype.design.transforms import Transform
from hcica_nipype.files import counted, plural
from hcica_nipype.model.hypotheses import Hypothesis
from hcica_nipype.model.result import Fit
from hcica_nipype.results.dependence import dependence
from hcica_nipype.results.examination import Examination
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.measures.base import Estimate, Part, Wording
from hcica_nipype.results.regions import where_in_words
from hcica_nipype.results.tables import ALL_MEASURES, Finding, FindingRow
from hcica_nipype.results.testing import MeasureTest
from hcica_nipype.results.words import listed, numbered_networks, two_decimals
from hcica_nipype.stats.leverage import bearing_count, block_shares, carrying_half
from hcica_nipype.stats.regression import Regression

REFIT_ADVICE = (
    "This fit was stored by an earlier version, without the maps and time courses that these tests need, so their "
    "p-values can be too small. Fit the model again before you report them."
)
_EARLIER_VALUES = (
    "This fit was stored by an earlier version, in which strength and connectivity depended on the formula and on the "
    "seed. Fit the model again before you report findings in single networks or pairs."
)

# A contrast is said to rest on a few people if those who bear on it are effectively under this fraction of all.
_FEW_BEARING = 0.4


def _in_words(hypothesis: Hypothesis, design: Design) -> tuple[str, str]:
    """Return two phrases for a hypothesis: one to follow "higher" or "lower", and one to follow "differs"."""
    if hypothesis.weights is None:
        topic = f"with {hypothesis.description.removeprefix('any effect of ')}"
        return topic, topic
    by_name = f"for {hypothesis.name} ({hypothesis.description})"
    if hypothesis.name not in design.names:
        return by_name, by_name
    (name, which), *others = design.parts[design.names.index(hypothesis.name)]
    # An interaction, or a power of a covariate, has no simple phrase.
    if others or (isinstance(which, int) and which > 1):
        return by_name, by_name
    if isinstance(which, Transform):
        text = which.describe(name)
        return text, f"with {text.removeprefix('per unit of ')}"
    if isinstance(which, str):
        reference = design.levels[name][0]
        return f"for {name} = {which} than for {reference}", f"between {name} = {which} and {reference}"
    if split := re.fullmatch(r"(within|between)\((.*)\)", name):
        name = f"{split[2]} {split[1]} subjects"
    return f"per unit of {name}", f"with {name}"


def network_label(analysis: Analysis, index: int) -> str:
    """Return the label of the network with this index, such as "network 3 (visual)"."""
    name = analysis.networks[index].name
    return f"network {index + 1} ({name})" if name else f"network {index + 1}"


def contrast_label(hypothesis: Hypothesis, design: Design) -> str:
    """Return a few words for a contrast in a figure or a heading, such as "diagnosis: autism vs control"."""
    if hypothesis.weights is None:
        return hypothesis.description.removeprefix("any effect of ")
    if hypothesis.name not in design.names:
        return hypothesis.name
    column = design.names.index(hypothesis.name)
    (name, which), *others = design.parts[column]
    if isinstance(which, str) and not others:
        return f"{name}: {which} vs {design.levels[name][0]}"
    return design.columns[column]


def claim_in_words(analysis: Analysis, hypothesis: Hypothesis, finding: Finding, direction: float) -> str:
    """State a finding without its numbers. `direction` is the effect on its one value, or NaN if it has several."""
    comparison, topic = _in_words(hypothesis, analysis.design)
    measure = finding.measure
    if measure == ALL_MEASURES:
        return f"the networks differ {topic}"
    if not finding.network:
        return f"the networks' {measure} differs {topic}"
    link = " with " if measure == "connectivity" else " relative to "
    networks = link.join(network_label(analysis, number - 1) for number in finding.networks)
    if np.isnan(direction):
        return f"the {measure} of {networks} differs {topic}"
    return f"the {measure} of {networks} is {'higher' if direction > 0 else 'lower'} {comparison}"


def _advice_to_refit(fit: Fit) -> list[str]:
    """Return the sentence, if any, that says why the findings of an earlier version's fit need a new one."""
    if not fit.unbiased_courses:
        return [REFIT_ADVICE]
    return [_EARLIER_VALUES] if fit.values_follow_design and len(fit.first_stage.networks) else []


class SentenceWriter:
    """This class writes the sentences of one study's findings.

    `quality` names the further covariates with which the tests were repeated, such as head motion.
    """

    def __init__(self, analysis: Analysis, quality: Sequence[str]) -> None:
        asked = analysis.recipe.questions
        self._analysis = analysis
        self._design = analysis.design
        self._noun = analysis.sample.noun
        self._space = analysis.sample.space
        self._regions = analysis.recipe.regions
        self._alpha = asked.alpha
        self._has_overall_tests = asked.findings_test != "peak"
        self._quality = quality

    def _caveat(self, tested: MeasureTest, place: int | None = None) -> str:
        """Return a sentence of caution if head motion or scan length could explain a finding, and otherwise no text.

        The finding is that of the network or pair with the index `place`, or by default of all networks together.
        """
        if tested.inseparable:
            return f" It cannot be told apart from an effect of {listed(tested.inseparable)}."
        if tested.with_quality is None:
            return ""
        with_quality = tested.with_quality
        p = with_quality.overall_adjusted if place is None else with_quality.parts_adjusted[place]
        if p < self._alpha:
            return ""
        return f" It does not survive adjustment for {listed(self._quality)} (adjusted p = {p:.2g})."

    def _location(self, estimate: Estimate) -> str:
        """Say where the significant voxels of a map lie. For a contrast, they are those with the effect's sign."""
        if estimate.voxel_q is None or estimate.voxel_z is None:
            return ""
        chosen = estimate.voxel_q < self._alpha
        if not np.isnan(estimate.effect):
            chosen &= np.sign(estimate.voxel_z) == np.sign(estimate.effect)
        if not chosen.any():
            return ""
        z = estimate.voxel_z[chosen]
        return where_in_words(np.flatnonzero(chosen), z, self._space, self._regions, self._noun)

    def part_sentence(self, tested: MeasureTest, part: Part, place: int, voxels: int | None) -> str:
        """Return the text of the finding in one network or pair, whose index among the tested ones is `place`.

        `voxels` is the number of significant voxels, or None if the measure is not a map.
        """
        comparison, topic = _in_words(tested.hypothesis, self._design)
        other = part.other_network
        words = Wording(
            network=network_label(self._analysis, part.network),
            other_network=None if other is None else network_label(self._analysis, other),
            comparison=comparison,
            p=f"adjusted p = {tested.p.parts_adjusted[place]:.2g}",
            voxels=voxels,
            noun=self._noun,
            alpha=self._alpha,
            location=self._location(tested.estimates[place]),
        )
        assert tested.measure
        subject = tested.measure.subject(words)
        if voxels == 0:
            sentence = (
                f"{subject} differs {topic} ({words.p}). The difference is spread out: no single {self._noun} is "
                "significant."
            )
        elif tested.hypothesis.weights is None:
            extent = f" in {counted(voxels, self._noun)}" if voxels else ""
            sentence = f"{subject} differs {topic}{extent} ({words.p}).{words.location}"
        else:
            sentence = tested.measure.sentence(tested.estimates[place], words)
        return sentence + self._caveat(tested, place)

    def _overall(self, tested: MeasureTest, findings: Sequence[MeasureTest], examination: Examination) -> str:
        """Return the text of one of the overall `findings`: in a measure as a whole, or in all measures together."""
        topic = _in_words(tested.hypothesis, self._design)[1]
        size = examination.sizes[tested.finding]
        figures = f"adjusted p = {tested.p.overall_adjusted:.2g}"
        if np.isfinite(tested.held_out.r):
            figures += f"; held-out r = {two_decimals(tested.held_out.r)}"
        if np.isfinite(size.low):
            figures += f", 95% CI {two_decimals(size.low)} to {two_decimals(size.high)}"
        if not tested.measure:
            sentence = f"Overall, the networks differ {topic} (all measures together: {figures})."
            if not any(other.measure and other.hypothesis is tested.hypothesis for other in findings):
                sentence += (
                    " No single measure shows where: the difference is spread thinly over the measures, or lies in "
                    "patterns that are finer than the networks."
                )
        else:
            sentence = f"Overall, the networks' {tested.measure.name} differs {topic} ({figures})."
            if not (tested.p.parts_adjusted < self._alpha).any():
                part = "pair" if tested.measure.chart == "matrix" else "network"
                sentence += f" No single {part} is significant."
        return self.depending(sentence + self._caveat(tested), tested.finding, examination)

    def _detectable(self, tests: Sequence[MeasureTest]) -> Iterator[str]:
        """Yield a sentence for each contrast on the effects that the study had 80% power to find.

        The size that is given for a measure is the median over its networks or pairs. F tests have no size.
        """
        sizes = defaultdict(list)
        for test in tests:
            if test.measure and test.hypothesis.weights is not None:
                median = float(np.median([estimate.detectable for estimate in test.estimates]))
                sizes[test.hypothesis].append(test.measure.detectable(median, self._noun))
        for hypothesis, phrases in sizes.items():
            yield f"For {hypothesis.name} ({hypothesis.description}), it had 80% power to find {listed(phrases)}."

    def _leaks(self, tests: Sequence[MeasureTest]) -> Iterator[str]:
        """Yield a sentence for each measure that would be a finding, but that a change of shape can explain."""
        for test in tests:
            if test.p.unguarded < self._alpha <= test.p.overall_adjusted:
                yield (
                    f"The values of {test.name} also differ {_in_words(test.hypothesis, self._design)[1]}, but a "
                    "change in shape can explain that, so it is not a finding."
                )

    def _few_people(self, tests: Sequence[MeasureTest]) -> Iterator[str]:
        """Yield sentences on the contrasts that too few people bear on for a sum test, or that a few people carry."""
        design = self._design
        blocks = "independent subjects or families" if design.groupings else "subjects"
        too_few = dict.fromkeys(test.hypothesis for test in tests if test.p.has_too_few_blocks)
        if too_few:
            yield (
                f"Too few {blocks} bear on {listed(hypothesis.name for hypothesis in too_few)} to test whole networks "
                f"by sign flips, so only single {plural(self._noun)}, networks and pairs were tested."
            )
        regression = Regression(design.centred)
        carried = []
        for hypothesis in dict.fromkeys(test.hypothesis for test in tests if test.hypothesis not in too_few):
            tested = regression.tested_basis(hypothesis.contrasts(len(design.columns)))
            shares = block_shares(tested, design.blocks)
            if bearing_count(shares) < _FEW_BEARING * len(shares):
                carried.append(f"{hypothesis.name} ({carrying_half(shares)} of {len(shares)})")
        if carried:
            yield (
                f"A few {blocks} carry half of the information on {listed(carried)}, so these tests rest on them and "
                "have less power. For a skewed covariate, check its extreme values and consider log(x)."
            )

    def _overall_findings(self, tests: Sequence[MeasureTest]) -> list[MeasureTest]:
        """Return the overall tests that get a sentence. One of all measures that pools nothing only repeats another."""
        if not self._has_overall_tests:
            return []
        significant = [test for test in tests if test.p.overall_adjusted < self._alpha]
        overall = [test for test in significant if test.measure or test.p.is_pooled]
        return sorted(overall, key=lambda test: (bool(test.measure), test.p.overall))

    def stated(self, tests: Sequence[MeasureTest], rows: Sequence[FindingRow]) -> list[Finding]:
        """Return the findings in the order in which `summary` states them."""
        in_parts = [row.finding for row in rows if row.statement]
        return [test.finding for test in self._overall_findings(tests)] + in_parts

    def depending(self, sentence: str, finding: Finding, examination: Examination) -> str:
        """Add to the `sentence` of a finding what its checks show it to depend on."""
        checks = examination.checks.get(finding, [])
        return " ".join([sentence, *dependence(finding, checks, self._analysis.stability_scores)])

    def summary(
        self,
        tests: Sequence[MeasureTest],
        rows: Sequence[FindingRow],
        tested: Sequence[int],
        examination: Examination,
    ) -> list[str]:
        """Return a sentence on all tests together, and then the findings or else what the study could have found."""
        if not tested:
            return ["All networks look like artefacts, so none was tested. Choose some with --test-networks."]
        if not tests:
            return [
                "Nothing was tested, because strength and connectivity compare networks with each other, and only "
                "one network was fitted or chosen. Add shape to --measures, or fit and test more networks "
                "(--n-components, --test-networks)."
            ]
        found = [row.statement for row in rows if row.statement]
        overall = self._overall_findings(tests)
        among = f"among the study's {counted(len(rows), 'test')}"
        rate = f"at a family-wise error of {self._alpha:g}"
        networks = self._analysis.networks
        flagged = [index for index, one in enumerate(networks) if one.artefact and index not in tested]
        if flagged:
            rate += f", without the likely artefacts ({numbered_networks(flagged)})"
        if overall:
            single = counted(len(found), "finding") if found else "none"
            whole = counted(len(overall), "overall finding")
            headline = f"{whole}, and {single} {among} of networks and pairs, {rate}."
            sentences = [self._overall(test, overall, examination) for test in overall]
            sentences += [*found, *_advice_to_refit(self._analysis.fit)]
        elif found:
            headline = f"{counted(len(found), 'finding')} {among}, {rate}."
            sentences = found
        else:
            headline = f"No finding {among}, {rate}. That does not show that there is no effect."
            sentences = list(self._detectable(tests))
        return [headline, *sentences, *self._leaks(tests), *self._few_people(tests)]
