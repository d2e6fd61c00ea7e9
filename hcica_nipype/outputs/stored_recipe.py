"""Convert a fit's recipe to the header and arrays of a stored file, and back."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from numpy.typing import NDArray

from hcica_nipype.results.naming import Network
from hcica_nipype.results.recipe import Recipe
from hcica_nipype.results.regions import Regions
from hcica_nipype.results.tables import PlainTable
from hcica_nipype.settings import Cleaning, Questions, StartSettings


def recipe_to_parts(recipe: Recipe) -> tuple[dict[str, Any], dict[str, NDArray]]:
    """Split a recipe into a JSON header and named arrays."""
    header = asdict(replace(recipe, kept_inputs=None, regions=None))
    header["regions"] = recipe.regions and recipe.regions.names
    arrays = {} if recipe.kept_inputs is None else {"kept_inputs": recipe.kept_inputs}
    return header, arrays | ({"region_numbers": recipe.regions.numbers} if recipe.regions else {})


def recipe_from_parts(header: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> Recipe:
    """Rebuild a recipe from the header and arrays of `recipe_to_parts`."""
    rebuilt = {
        "cleaning": Cleaning(**header["cleaning"]),
        "kept_inputs": arrays.get("kept_inputs"),
        "start": header["start"] and StartSettings(**header["start"]),
        "questions": Questions(**header["questions"]),
        "networks": header["networks"] and [Network(**network) for network in header["networks"]],
        "template_matches": header["template_matches"] and PlainTable(**header["template_matches"]),
        "regions": header["regions"] and Regions(header["regions"], arrays["region_numbers"]),
    }
    return Recipe(**{**header, **rebuilt})


def earlier_recipe(sample: Mapping[str, Any], **known: Any) -> Recipe:
    """Make the recipe of a stored fit of format 1 to 4, from its `sample` header and what else is `known` of it."""
    stored = sample["cleaning"]
    # Format 1 dropped no early volumes, except those that a strategy's confounds marked as unsteady.
    dummy_scans = stored.get("dummy_scans", 0 if stored["denoise"] in ("none", "custom") else "auto")
    cleaning = {name: stored[name] for name in ("denoise", "fwhm", "voxel_scaling")}
    return Recipe(
        cleaning=Cleaning(**cleaning, dummy_scans=dummy_scans),
        run_scaling=stored.get("run_scaling"),
        typical_noise=sample.get("typical_noise"),
        is_standardised=stored.get("standardised", False),
        has_noise_map=stored.get("noise_map", True),
        **known,
    )
