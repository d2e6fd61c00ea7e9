"""Draw the effects of a replication beside those of the earlier study, and write its page and its methods text."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hcica_nipype.report.figure_set import FigureSet
from hcica_nipype.report.layout import chart_grid, laid_out
from hcica_nipype.report.style import BLUE, FAINT, INK, ORANGE, house_style
from hcica_nipype.report.templating import render
from hcica_nipype.results.tables import ReplicationRow

_MOST_CLAIMS = 40
_INCHES_A_CLAIM = 0.3
_LABEL_WIDTH = 70


def replication_chart(rows: Sequence[ReplicationRow]) -> Figure:
    """Draw each claim's partial correlation in both studies. Of very many, the most significant are shown."""
    signed = [row for row in rows if np.isfinite(row.r_replication)]
    strongest = np.argsort([row.p for row in signed], kind="stable")[:_MOST_CLAIMS]
    shown = [signed[index] for index in sorted(strongest)]
    figure, (axes,) = chart_grid(1, 1, 7.0, 0.9 + _INCHES_A_CLAIM * len(shown))
    axes.axvline(0, color=INK, linewidth=0.6)
    for place, row in enumerate(shown):
        axes.plot([row.r_discovery, row.r_replication], [place, place], color=FAINT, linewidth=0.8)
    axes.plot([row.r_discovery for row in shown], range(len(shown)), "o", color=FAINT, label="earlier study")
    for replicated, colour, label in ((True, ORANGE, "replicated"), (False, BLUE, "not replicated")):
        places = [place for place, row in enumerate(shown) if row.replicated == replicated]
        axes.plot([shown[place].r_replication for place in places], places, "D", color=colour, label=label)
    labels = [textwrap.fill(row.claim, _LABEL_WIDTH, max_lines=2) for row in shown]
    axes.set_yticks(range(len(shown)), labels)
    axes.set(ylim=(len(shown), -1), xlabel="partial r, in the direction of the claim")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, columnspacing=0.8, handletextpad=0.1)
    return laid_out(figure)


def replication_page(
    record: Mapping[str, Any], rows: Sequence[ReplicationRow], methods: str, figures: FigureSet
) -> str:
    """Return the HTML page of a replication, from its provenance `record`."""
    with house_style():
        picture = figures.picture("replication", replication_chart, rows)
    values = {"record": record, "rows": rows, "methods": methods.splitlines(), "picture": picture}
    return render("replication.html", **values, has_files=True)
