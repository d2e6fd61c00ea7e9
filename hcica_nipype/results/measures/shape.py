"""Define the shape measure, which tests whether a covariate changes a network's spatial map."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design
from hcica_nipype.files import counted, plural
from hcica_nipype.model.first_stage import maps_before_refit, sample_before_refit
from hcica_nipype.model.hypotheses import Hypothesis
from hcica_nipype.model.layout.chunks import release
from hcica_nipype.model.outcomes import Outcome, OutcomeModel
from hcica_nipype.model.population import in_network
from hcica_nipype.results.measures.base import Estimate, Measure, Part, Wording
from hcica_nipype.results.words import percent
from hcica_nipype.stats.fdr import q_values, simes
from hcica_nipype.stats.sum_test import WeightedValues

_BACKGROUND_WEIGHT = 0.3  # so that effects outside the network can still be found


class Shape(Measure):
    """A network's shape is its map in each subject. It is tested in single voxels and as a whole."""

    name = "shape"
    chart = "maps"
    follows_sign = True

    @property
    def parts(self) -> list[Part]:
        return [Part(network) for network in self.tested]

    def _importance(self, network: int) -> NDArray:
        """Return the weight (voxels,) by which each voxel's p-value is divided. Voxels inside the network weigh most.

        The weight is b + (1 - b) a / mean(a), where a is the probability of activation and b is `_BACKGROUND_WEIGHT`.
        The weights have mean 1, which keeps the false discovery rate (Genovese et al. 2006).
        """
        activation = self.analysis.fit.activation[network].astype(np.float64) + 1e-12
        return _BACKGROUND_WEIGHT + (1 - _BACKGROUND_WEIGHT) * activation / activation.mean()

    def _height(self, network: int) -> float:
        """Return a network's height, which is its population map's maximum minus its median."""
        population = self.analysis.fit.population[network]
        return float(population.max() - np.median(population)) or 1.0

    def outcome(self, place: int, picked: NDArray) -> Outcome:
        network = self.tested[place]
        means = self.analysis.fit.unmixed[network][:, picked].mean(axis=1, keepdims=True).astype(float)
        return Outcome(means / self._height(network), self.analysis.fit.covariance(network))

    def _estimates_in(
        self, network: int, hypotheses: Sequence[Hypothesis], level: float
    ) -> Iterator[Estimate]:
        """Yield each hypothesis's effect on one network's map.

        The effect is averaged over the significant voxels that have the sign of the most significant voxel, or is that
        voxel's alone if none is significant. It is given as a fraction of the network's height. It gets no
        confidence interval: the voxels were selected for being extreme, so an ordinary one would exclude zero even
        where there is no effect.
        """
        fit = self.analysis.fit
        population = fit.population[network]
        maps = Outcome(fit.unmixed[network], fit.covariance(network), population)
        model = OutcomeModel(maps, self.analysis.design)
        importance = self._importance(network)
        refit_index = fit.first_stage.position(network)
        height = self._height(network)
        inside = in_network(population) | (population == population.max())
        # The detectable effect is that of one voxel inside the network, at its weighted Bonferroni level.
        levels_inside = level * importance[inside] / len(inside)
        for hypothesis in hypotheses:
            tested = model.test(hypothesis)
            q = q_values((tested.p / importance)[None])[0]
            p = q.min()
            # A network is refitted if it shows an effect, and the refit enlarges an effect that arose by chance. So the
            # effects from before the refit must be significant as well.
            if self.asked.findings_test == "peak" and refit_index is not None:
                before = model.test(hypothesis, fit.first_stage.effects[refit_index] * model.residual_sd)
                p = max(p, simes(before.p / importance))
            best = np.argmin(tested.p / importance)
            region = (q < self.asked.alpha) & (np.sign(tested.z) == np.sign(tested.z[best]))
            voxels = np.union1d(np.flatnonzero(region), [best])
            means = OutcomeModel(self.outcome(self.tested.index(network), voxels), self.analysis.design)
            yield Estimate(
                effect=float(means.test(hypothesis).effect[0]),
                margin=np.nan,
                detectable=float(np.median(tested.detectable(levels_inside, inside))) / height,
                p=float(p),
                voxel_q=q.astype(np.float32),
                voxel_z=tested.z.astype(np.float32),
                # An F test's voxels may differ in opposite ways, which would cancel in their mean.
                picked=voxels if region.any() and hypothesis.weights is not None else None,
            )
        release(fit.unmixed)

    def estimates(self, hypotheses: Sequence[Hypothesis], level: float) -> list[list[Estimate]]:
        by_network = [list(self._estimates_in(network, hypotheses, level)) for network in self.tested]
        return [list(of_hypothesis) for of_hypothesis in zip(*by_network, strict=True)]

    def peak_p(self, design: Design, hypotheses: Sequence[Hypothesis]) -> NDArray:
        """Return each network's weighted Simes p-value (hypotheses, networks), from its maps before any refit."""
        p = np.empty((len(hypotheses), len(self.tested)))
        for place, network in enumerate(self.tested):
            maps = maps_before_refit(self.analysis.fit, self.analysis.design, network)
            model = OutcomeModel(maps, design)
            importance = self._importance(network)
            p[:, place] = [simes(model.p_values(hypothesis) / importance) for hypothesis in hypotheses]
            release(maps.values)
        return p

    def samples(self) -> Iterator[WeightedValues]:
        return map(self.sample_of, range(len(self.tested)))

    def sample_of(self, place: int) -> WeightedValues:
        return sample_before_refit(self.analysis.fit, self.analysis.design, self.tested[place])

    def sentence(self, estimate: Estimate, words: Wording) -> str:
        """Return the sentence that says in how many voxels, and by how much, a map is higher or lower."""
        assert estimate.picked is not None
        size = abs(estimate.effect)
        way = "higher" if estimate.effect > 0 else "lower"
        sentence = (
            f"{self.subject(words)} differs: its map is {way} {words.comparison} in "
            f"{counted(len(estimate.picked), words.noun)}, by {percent(size)} of the network's peak (an "
            f"overestimate, as these {plural(words.noun)} were selected; {words.p}).{words.location}"
        )
        voxels = words.voxels or 0
        if opposite := voxels - len(estimate.picked):
            # A share alpha of a finding's voxels may be false, which can explain a few of the other sign.
            doubt = "" if opposite > max(1, 2 * words.alpha * voxels) else ", which may be chance"
            sentence += (
                f" It goes the other way in {counted(opposite, words.noun)}, of {voxels:,} in all{doubt}."
            )
        return sentence

    def detectable(self, size: float, noun: str) -> str:
        return f"{percent(size)} of a network's peak in a single {noun}"

    @classmethod
    def methods(cls, settings: Mapping[str, Any], noun: str) -> str:
        return (
            f"A network's shape was its map. Single {plural(noun)} were tested with residual variances moderated "
            "towards a trend in the population map (@smyth2004), and with p-values weighted by the probability of "
            "activation (@genovese2006). The smallest Benjamini-Hochberg adjusted p-value of a network was the "
            "p-value of its peak."
        )


MEASURE = Shape
