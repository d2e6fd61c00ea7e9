"""Check the choice of a Nipype plugin and its arguments, and read them from a settings file."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml
from nipype.pipeline import plugins as nipype_plugins

from hcica_nipype.errors import InputError, Problems

_ABOVE_ZERO = (
    "a number above 0",
    lambda value: isinstance(value, int | float) and value is not True and value > 0,
)
_COUNT = "a number, 0 or more", lambda value: isinstance(value, int | float) and value >= 0
# What each plugin argument that we read must be, and the test of that.
_ARGUMENTS: dict[str, tuple[str, Callable[[Any], bool]]] = {
    **dict.fromkeys(("n_procs", "memory_gb", "max_jobs", "time_scale", "mem_scale"), _ABOVE_ZERO),
    **dict.fromkeys(("max_tries", "retry_timeout"), _COUNT),
    **dict.fromkeys(("sbatch_args", "template"), ("text", lambda value: isinstance(value, str))),
    "wait": ("true or false", lambda value: isinstance(value, bool)),
}
_OTHER_CLUSTER = re.compile(r"""(^|[\s"'])(-M|--clusters?(?![\w-]))""")


def job_template(plugin_args: dict[str, Any]) -> str:
    """Return the start of each job's script. As in Nipype, ``template`` is that text, or a file that holds it."""
    template = plugin_args.get("template") or ""
    return Path(template).read_text() if os.path.isfile(template) else template


def _check_one_cluster(plugin_args: dict[str, Any]) -> None:
    """Raise an `InputError` if the settings send Slurm jobs to a different cluster from the one that squeue watches.

    Such jobs would not appear in the queue, and would be reported as dead.
    """
    directives = " ".join(re.findall(r"^#SBATCH\s([^#\n]*)", job_template(plugin_args), re.MULTILINE))
    places = {
        "sbatch_args": _OTHER_CLUSTER.search(plugin_args.get("sbatch_args") or ""),
        "the template": _OTHER_CLUSTER.search(directives),
        "SBATCH_CLUSTERS": os.environ.get("SBATCH_CLUSTERS", "")
        not in ("", os.environ.get("SLURM_CLUSTERS")),
    }
    for place in filter(places.get, places):
        raise InputError(
            f"Slurm's --clusters (-M) is set in {place}, but jobs on another cluster cannot be followed that way. "
            "Take it out, and name one cluster for all of Slurm's commands: export SLURM_CLUSTERS=NAME."
        )


def check_plugin(plugin: str, plugin_args: dict[str, Any]) -> str:
    """Check a plugin's name and the arguments that we read, and return the name as Nipype spells it."""
    names = [name.removesuffix("Plugin") for name in dir(nipype_plugins) if name.endswith("Plugin")]
    spelt = {name.lower(): name for name in names}.get(plugin.lower(), "")
    problems = Problems()
    if not spelt:
        problems.add(f"There is no plugin {plugin!r}. Choose one of {', '.join(names)}.")
    for key, (requirement, is_valid) in _ARGUMENTS.items():
        if (value := plugin_args.get(key)) is not None and not is_valid(value):
            problems.add(f"The plugin argument {key} must be {requirement}, not {value!r}.")
    if spelt.startswith("SLURM") and not problems.found:
        _check_one_cluster(plugin_args)
    problems.raise_any()
    return spelt


def load_plugin_file(path: str | Path) -> tuple[str, dict[str, Any]]:
    """Read a YAML file with the keys `plugin` and `plugin_args`, as fMRIPrep's --use-plugin does."""
    try:
        settings = yaml.safe_load(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read the plugin file {path}: {error.strerror}. Check the path.") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        raise InputError(f"{path} is not valid YAML{where}. Check its indents and quotes.") from None
    if not isinstance(settings, dict) or not isinstance(settings.get("plugin"), str):
        raise InputError(f"{path} names no plugin. Add a line such as 'plugin: SLURM'.")
    if unknown := [str(key) for key in settings if key not in ("plugin", "plugin_args")]:
        raise InputError(f"{path} has unknown keys: {', '.join(unknown)}. Indent them under 'plugin_args:'.")
    plugin_args = settings.get("plugin_args") or {}
    if not isinstance(plugin_args, dict):
        raise InputError(f"In {path}, plugin_args must hold indented 'name: value' lines.")
    try:
        return check_plugin(settings["plugin"], plugin_args), plugin_args
    except InputError as error:
        raise InputError(*(f"{path}: {problem}" for problem in error.problems)) from None
