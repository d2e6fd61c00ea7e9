"""Define a fitted analysis: the model, its design, its recipe, and the record of what it was fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hcica_nipype.design.design import Design, intercept_only
from hcica_nipype.errors import InputError
from hcica_nipype.model.individual.posterior import Template
from hcica_nipype.model.individual.scans import ScanMaps
from hcica_nipype.model.mixture import Mixture
from hcica_nipype.model.order.laplace import typical_order
from hcica_nipype.model.result import Fit
from hcica_nipype.model.sparse.fitting import shrunk_effects
from hcica_nipype.results.naming import Network, describe_networks, template_table
from hcica_nipype.results.recipe import Origin, Recipe
from hcica_nipype.results.regions import read_regions
from hcica_nipype.results.sample import Sample
from hcica_nipype.results.tables import PlainTable, RobustnessRow
from hcica_nipype.settings import FitSettings, Questions
from hcica_nipype.spaces.space import Space

STABILITY_DECIMALS = 4
SHARED_ARRAYS = ("population", "own_share", "subject_variance", "change", "group_maps")
"""The arrays of a `Fit` that unmixing a new person needs. None has a row for each person."""


@dataclass(frozen=True)
class Analysis:
    """An analysis holds a fitted model together with its design and the record of its subjects, runs and mask."""

    fit: Fit
    design: Design
    sample: Sample
    variance_explained: NDArray
    """The fraction (networks,) of the variance that each initial map explains. The networks are sorted by it."""
    stability: dict[str, NDArray] | None = None
    given_names: list[str] | None = None
    """The name of each network that the user gave, which may be empty. It is None if a group ICA found them."""
    voxel_scale: NDArray | None = None
    """The number (voxels,) by which each voxel was divided in all subjects. It is None for fits of format 1."""
    other_version: str | None = None
    """The program that stored the fit, such as "hcica-nipype 0.1.0", if that was not this version."""
    origin: Origin = field(default_factory=Origin)
    task_tables: dict[str, PlainTable] = field(default_factory=dict)
    """The correlations of the time courses with a task, by the name of their file."""
    refit_checks: list[RobustnessRow] = field(default_factory=list)
    """The rows of robustness.tsv, if refits were made. They are kept because a stored fit cannot make them again."""

    @property
    def recipe(self) -> Recipe:
        """Return how the fit was made, and what was asked of it."""
        return self.sample.recipe

    def with_recipe(self, recipe: Recipe | None = None, **changes: Any) -> "Analysis":
        """Return the analysis with another `recipe`, or with `changes` to its own."""
        return replace(self, sample=replace(self.sample, recipe=replace(recipe or self.recipe, **changes)))

    @cached_property
    def networks(self) -> list[Network]:
        """Return each network's name, and whether it looks like an artefact."""
        return self.recipe.networks or self._described(None)

    @property
    def scans(self) -> ScanMaps:
        """Return the subjects' unshrunk maps and their noise, or refuse a stored fit that is too old to have them."""
        if not self.fit.scans.noise.size:
            raise InputError(
                f"This fit was stored by {self.other_version or 'an earlier version'}, without what individual maps, "
                "extent and deviations need. Fit the study again."
            )
        return self.fit.scans

    @cached_property
    def template(self) -> Template:
        """Return the prior of a person's maps that knows no covariates. It serves new people."""
        return Template(self.scans.scan, self.fit.population, self.design)

    @cached_property
    def template_with_effects(self) -> Template:
        """Return the prior of the maps of the fit's own subjects, which follows their covariates."""
        fit = self.fit
        scans = self.scans
        effects = fit.effects if fit.settings.model == "sparse" else shrunk_effects(fit, self.design)
        return Template(scans.scan, fit.population, self.design, effects) if effects.any() else self.template

    def _described(self, template: Any) -> list[Network]:
        """Name the networks after the `template`, or after the built-in networks if it is None."""
        space = self.sample.space
        return describe_networks(
            self.fit.population, space, self.recipe.space_name, template, self.given_names
        )

    def asking(self, questions: Questions) -> "Analysis":
        """Return the analysis with other questions. What their template and regions say is read into the recipe."""
        space = self.sample.space
        read: dict[str, Any] = {}
        read["networks"] = self._described(questions.template) if questions.template else self.networks
        if questions.template and space:
            read["template_matches"] = template_table(questions.template, self.fit.population, space)
        if questions.regions:
            read["regions"] = read_regions(questions.regions, space)
        return self.with_recipe(self.recipe.asking(questions), **read)

    @property
    def room(self) -> int:
        """Return the number of networks for which a new subject's principal components are kept."""
        q = len(self.fit.population)
        if self.recipe.room or self.given_names is None:
            return self.recipe.room or q
        # Given networks may be only some of those in the data.
        return max(q, typical_order([row[~np.isnan(row)] for row in self.sample.evidence]))

    def anonymous(self) -> "Analysis":
        """Return only what is needed to unmix new people. It has nothing about any person, and names no file."""
        fit = self.fit
        questions = replace(self.recipe.questions, template=None, regions=None, subgroups={}, reference=None)
        recipe = replace(
            self.recipe,
            room=self.room,
            questions=questions,
            networks=self.networks,
            template_matches=None,
            regions=None,
        )
        arrays = {name: getattr(fit, name) for name in SHARED_ARRAYS}
        return networks_alone(fit.settings, arrays, self.sample.space, recipe, self.voxel_scale)

    @property
    def stability_scores(self) -> list[float]:
        """Return each network's stability score as it is shown, with 0 for a missing one, or none if there are none."""
        scores = self.stability["score"] if self.stability else np.empty(0)
        return np.nan_to_num(scores).round(STABILITY_DECIMALS).tolist()


def networks_alone(
    settings: FitSettings,
    arrays: Mapping[str, NDArray],
    space: Space | None,
    recipe: Recipe,
    voxel_scale: NDArray | None,
) -> Analysis:
    """Make an analysis without subjects or covariates, from the `SHARED_ARRAYS` of a fit."""
    nothing = np.empty(0)
    fit = Fit(
        settings=settings,
        **dict.fromkeys(("activation", "effects", "unmixed", "weights"), nothing),  # type: ignore[arg-type]
        mixture=Mixture(nothing, nothing, nothing),
        time_courses=[],
        **{name: arrays[name] for name in SHARED_ARRAYS},  # type: ignore[arg-type]
    )
    design = intercept_only([])
    return Analysis(
        fit, design, Sample((), space, nothing, recipe, nothing, False, ()), nothing, voxel_scale=voxel_scale
    )
