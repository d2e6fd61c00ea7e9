"""Fill in the page of one person: their networks beside the group's, their deviations, and their scans' quality."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from hcica_nipype.design.words import grouped
from hcica_nipype.model.individual.posterior import Individual
from hcica_nipype.report.layout import add_colour_bar, chart_grid, laid_out
from hcica_nipype.report.results import space_of
from hcica_nipype.report.strips import Strip, colour_scale
from hcica_nipype.report.style import INK
from hcica_nipype.report.templating import render
from hcica_nipype.results.deviation_summary import NO_DIAGNOSIS
from hcica_nipype.results.fitted import Analysis
from hcica_nipype.results.quality import assess
from hcica_nipype.results.statements import network_label
from hcica_nipype.results.tables import DeviationRow, Deviations
from hcica_nipype.results.words import number

Z_LIMIT = 5.0
_OPAQUE_Z = 3.0  # a smaller z fades towards the background


class PersonPages:
    """This class draws the pictures of a fit's subjects one visit at a time, and puts them into each person's page."""

    def __init__(self, analysis: Analysis, deviations: Deviations | None) -> None:
        self._analysis = analysis
        self._deviations = deviations
        self._quality = assess(analysis)
        scene = space_of(analysis).scene(analysis.recipe.space_name)
        group = analysis.template_with_effects.of_group()
        self._strips = [Strip(scene, values) for values in group.maps]
        self._limits = np.abs(group.maps).max(axis=1).tolist()
        is_engaged = group.maps > group.edges
        self._networks = [
            {
                "label": network_label(analysis, index),
                "artefact": analysis.networks[index].artefact,
                "caption": strip.caption,
                "limit": self._limits[index],
                "picture": strip.picture(group.maps[index], is_engaged[index], self._limits[index]),
            }
            for index, strip in enumerate(self._strips)
        ]
        self._rows = grouped(deviations.rows if deviations else (), lambda row: row.participant_id)

    def pictures(self, individual: Individual, z: NDArray | None) -> dict[str, list[str]]:
        """Draw each of one visit's networks and, with a reference group, its `z` maps."""
        own = list(map(Strip.picture, self._strips, individual.maps, individual.engagement, self._limits))
        if z is None:
            return {"own": own, "z": []}
        opacity = np.minimum(np.abs(z) / _OPAQUE_Z, 1) ** 4
        return {"own": own, "z": list(map(Strip.picture, self._strips, z, opacity, [Z_LIMIT] * len(z)))}

    def page(self, subject: str, pictures: Mapping[int, dict[str, list[str]]]) -> str:
        """Return the HTML of one `subject`, from the `pictures` of each of its rows of the design."""
        analysis = self._analysis
        alpha = analysis.recipe.questions.alpha
        rows = sorted(self._rows.get(subject, []), key=lambda row: (row.p_adjusted, row.p))
        return render(
            "person.html",
            subject=subject,
            visits=pictures,
            sessions=analysis.design.sessions,
            networks=self._networks,
            quality=self._quality,
            deviations=self._deviations,
            rows=rows,
            found={(row.session or "", row.network) for row in rows if row.p_adjusted < alpha},
            noun=analysis.sample.noun,
            no_diagnosis=NO_DIAGNOSIS,
            z_limit=Z_LIMIT,
            colours=colour_scale(),
            has_files=True,
        )


def deviation_chart(rows: Sequence[DeviationRow]) -> Figure:
    """Draw one person's z scores as a grid, with a row for each measure and visit, and a column for each network."""
    titles = [
        f"{row.measure.replace('_', ' ')}{f', visit {row.session}' if row.session else ''}" for row in rows
    ]
    lines = list(dict.fromkeys(titles))
    networks = sorted({row.network for row in rows})
    z = np.zeros((len(lines), len(networks)))
    heading = f"sub-{rows[0].participant_id}. A dot marks a score beyond every reference person's."
    figure, (axes,) = chart_grid(1, 1, max(4.5, 2.4 + 0.22 * len(networks)), 0.6 + 0.22 * len(lines), heading)
    for title, row in zip(titles, rows, strict=True):
        place = lines.index(title), networks.index(row.network)
        z[place] = row.z
        if row.beyond_reference:
            axes.plot(*place[::-1], "o", color="white", markeredgecolor=INK)
    image = axes.imshow(z, cmap="RdBu_r", vmin=-Z_LIMIT, vmax=Z_LIMIT)
    axes.set_xticks(range(len(networks)), list(map(str, networks)))
    axes.set_yticks(range(len(lines)), lines)
    axes.set_xlabel("network")
    add_colour_bar(image, {level: number(level) for level in (-Z_LIMIT, 0.0, Z_LIMIT)}, "z")
    return laid_out(figure)
