"""Draw a finding's checks as a forest plot."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from hcica_nipype.report.layout import chart_grid, laid_out
from hcica_nipype.report.style import BLUE, FAINT, INK, ORANGE
from hcica_nipype.results.robustness import LEAST_REMAINING
from hcica_nipype.results.tables import Perturbation, RobustnessRow
from hcica_nipype.results.words import shortened

_INCHES_A_ROW = 0.17


def forest_chart(checks: Sequence[RobustnessRow], title: str) -> Figure:
    """Draw the effect and its interval in each of a finding's `checks`, which begin with the whole sample."""
    figure, (axes,) = chart_grid(1, 1, 4.6, 0.7 + _INCHES_A_ROW * len(checks), title)
    axes.axvline(0, color=INK, linewidth=0.6)
    axes.axvline(checks[0].effect, color=FAINT, linewidth=0.8, linestyle="--")
    for place, row in enumerate(checks):
        if np.isnan(row.effect):
            axes.text(checks[0].effect, place, " no estimate", va="center", style="italic", size=6.5)
            continue
        colour = ORANGE if row.relative < LEAST_REMAINING else BLUE
        marker = {Perturbation.NONE: "D", Perturbation.AT_SITE: "s"}.get(Perturbation(row.perturbation), "o")
        axes.plot([row.ci_low, row.ci_high], [place, place], color=colour, linewidth=1)
        axes.plot(row.effect, place, marker, color=colour, markersize=3.5)
    axes.set_yticks(
        range(len(checks)), [f"{shortened(row.label, 44)}, n = {row.n_subjects}" for row in checks], size=6.5
    )
    xlabel = "effect, with its 95% CI"
    if at_sites := [row for row in checks if row.perturbation == Perturbation.AT_SITE]:
        xlabel += f"\nheterogeneity of sites: p = {at_sites[0].p_heterogeneity:.2g}"
    axes.set(ylim=(len(checks) - 0.4, -0.6), xlabel=xlabel)
    return laid_out(figure)
