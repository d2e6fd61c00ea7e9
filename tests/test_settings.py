"""The command, the settings, the traits and the estimator agree on every option."""

import inspect
from dataclasses import asdict

import numpy as np
import pytest
from nipype.interfaces.base import traits
from sklearn.base import clone

from hcica_nipype import HCICA, Cleaning, Fitting, InputError, Questions, Selection, interfaces
from hcica_nipype.cli.parser import build_parser, settings_of
from hcica_nipype.options import flags_of, options_of
from hcica_nipype.settings import FitSettings, StartSettings
from hcica_nipype.simulate import Scenario, SimulatedStudy
from hcica_nipype.workflows import init_hcica_wf

GROUPS = (Selection, Cleaning, Fitting, Questions)
OPTIONS = {
    name: (group, default, declared) for group in GROUPS for name, default, declared in options_of(group)
}
FITTING = [
    name for name in asdict(Fitting()) if name != "networks"
]  # a fit keeps the networks, not their file
PARAMETERS = {name: name for name in FITTING} | {"random_seed": "random_state"}

# The setting, its interface, its node in the workflow and its trait.
TRAITS = [
    *((name, "EMFit", "fit", name) for name in asdict(FitSettings())),
    *((name, "StartingValues", "start", name) for name in asdict(StartSettings())),
    *((name, "Whiten", "whiten_01", name) for name in ("fwhm", "voxel_scaling", "n_components")),
    ("n_components", "StackSubjects", "stack", "n_components"),
    ("test", "WaldTest", "wald", "test"),
    ("fdr", "FDR", "fdr", "method"),
    ("alpha", "Threshold", "threshold", "alpha"),
    ("findings_test", "Findings", "findings", "findings_test"),
    ("connectivity", "Findings", "findings", "connectivity"),
    ("alpha", "ClusterTables", "clusters", "alpha"),
    ("activation_threshold", "Threshold", "threshold", "activation_threshold"),
]


def another(name):
    """A value that is allowed, and is not the default."""
    _, default, declared = OPTIONS[name]
    if name == "measures":
        return ("strength", "spectrum")
    if declared.choices:
        return next(choice for choice in declared.choices if choice != default)
    if declared.kind is bool:
        return not default
    if declared.low is not None:
        return declared.kind(declared.low + (2 if declared.kind is int else 0.25))
    return {tuple: ("a", "b"), dict: {"a": "b"}}.get(declared.kind) or declared.kind("a")


def refused(name):
    """Values just beyond the limits."""
    declared = OPTIONS[name][2]
    if declared.choices:
        return ["no such" if declared.kind is str else max(declared.choices) + 1]
    step = 0 if declared.exclusive else 1
    return [
        limit + sign * step for limit, sign in ((declared.low, -1), (declared.high, 1)) if limit is not None
    ]


def parse(group, *words):
    options = build_parser().parse_args(["in", "out", "group", "--formula", "1", "--no-report", *words])
    return settings_of(options, group)


def plain(settings):
    return {
        name: tuple(value) if isinstance(value, list) else value for name, value in asdict(settings).items()
    }


@pytest.mark.parametrize("group", GROUPS)
def test_the_command_has_the_defaults_of_the_settings(group):
    assert plain(parse(group)) == plain(group())


@pytest.mark.parametrize("name", OPTIONS)
def test_a_flag_sets_its_setting_and_no_other(name):
    group, _, declared = OPTIONS[name]
    value = another(name)
    words = {bool: [], tuple: value, dict: ["a=b"]}.get(declared.kind, [str(value)])
    for flag in flags_of(name, declared):
        assert plain(parse(group, flag, *words)) == plain(group(**{name: value}))


@pytest.mark.parametrize("name", [name for name in OPTIONS if refused(name)])
def test_the_settings_and_the_command_have_the_same_limits(name):
    group, _, declared = OPTIONS[name]
    for value in refused(name):
        with pytest.raises(InputError, match=name):
            group(**{name: value})
        with pytest.raises((InputError, SystemExit)):
            parse(group, f"{flags_of(name, declared)[0]}={value}")


@pytest.mark.parametrize(("name", "interface", "node", "trait"), TRAITS)
def test_a_trait_has_the_default_the_limits_and_the_value_of_its_setting(name, interface, node, trait):
    group, default, _ = OPTIONS[name]
    inputs = getattr(interfaces, interface)().inputs
    assert default is None or getattr(inputs, trait) == default
    for value in refused(name):
        with pytest.raises(traits.TraitError):
            setattr(inputs, trait, value)
    settings = {"fitting": Fitting(model="published")}  # which allows every test
    settings[group.__name__.lower()] = group(**{name: another(name)})
    workflow = init_hcica_wf(subjects=["01", "02"], **settings)
    assert getattr(workflow.get_node(node).inputs, trait) == another(name)


@pytest.mark.parametrize("name", [*FITTING, "voxel_scaling"])
def test_the_estimator_has_the_default_and_the_limits_of_a_setting(name):
    parameter = PARAMETERS.get(name, name)
    assert HCICA().get_params()[parameter] == OPTIONS[name][1]
    for value in refused(name):
        with pytest.raises(InputError, match=parameter):
            HCICA(**{parameter: value}).fit([])


def test_the_estimator_asks_the_questions_of_the_command_by_default():
    parameters = inspect.signature(HCICA.test).parameters
    names = {
        "fdr": "fdr",
        "statistic": "test",
        "permutations": "permutations",
        "across_networks": "fwe_across_networks",
        "fit_tail": "fwe_fit_tail",
    }
    for parameter, name in names.items():
        assert parameters[parameter].default == getattr(Questions(), name)


@pytest.fixture(scope="module")
def study():
    simulated = SimulatedStudy(Scenario(n_subjects=6, shape=(12, 12, 2), n_volumes=40))
    return [simulated.series(index) for index in range(6)], simulated.covariates


@pytest.mark.slow
def test_every_setting_of_the_fit_is_stored_and_loaded(study, tmp_path):
    chosen = {PARAMETERS[name]: another(name) for name in FITTING}
    HCICA(**chosen).fit(*study).save(tmp_path / "fit.npz")
    loaded = HCICA.load(tmp_path / "fit.npz").get_params()
    assert {name: loaded[name] for name in chosen} == chosen


def test_parameters_are_got_and_set():
    chosen = {name: object() for name in inspect.signature(HCICA).parameters}
    assert HCICA(**chosen).get_params() == chosen
    assert HCICA().set_params(**chosen).get_params() == chosen
    with pytest.raises(ValueError, match="no_such"):
        HCICA().set_params(no_such=1)


def test_a_clone_is_unfitted_and_fits_alike(study):
    original = HCICA(3, formula="score", n_starts=1, random_state=4)
    before = original.get_params()
    copy = clone(original.fit(*study))
    assert copy.get_params() == before
    assert not hasattr(copy, "components_")
    np.testing.assert_array_equal(copy.fit(*study).components_, original.components_)
    assert len(copy.set_params(n_components=2).fit(*study).components_) == 2


def test_one_item_stands_for_a_list_of_it():
    assert Questions(test_networks="12").test_networks == ("12",)
    assert Questions(test_networks="all").test_networks == ("all",)
    assert Questions(test_networks=np.array([1, 2])).test_networks == (1, 2)
    assert Questions(measures="shape").measures == ("shape",)
    assert Selection(participant_labels="12", sessions=["a"]) == Selection(
        participant_labels=("12",), sessions=("a",)
    )
    assert Selection(exclude="sub-1 sub-2").exclude == ("sub-1", "sub-2")
    assert Fitting(stability=np.True_).stability is True


@pytest.mark.parametrize("name", OPTIONS)
def test_a_value_of_the_wrong_type_is_refused_at_once(name):
    group, _, declared = OPTIONS[name]
    wrong = {
        bool: ["no", 2],
        tuple: [[1.5], {"a": "b"}],
        dict: ["a=b", {"a": 1}],
        int: [True, "3"],
        float: [True, "0.1"],
    }
    for value in [object(), np.zeros((2, 2)), *wrong.get(declared.kind, [3])]:
        with pytest.raises(InputError, match=f"^{name} is "):
            group(**{name: value})


def test_each_output_of_a_stage_has_its_field_in_the_outputnode(tmp_path):
    (tmp_path / "maps.nii").touch()
    questions = Questions(permutations=10, template=tmp_path / "maps.nii")
    workflow = init_hcica_wf(subjects=["01", "02"], fitting=Fitting(stability=True), questions=questions)
    outputnode = workflow.get_node("outputnode")
    offered = {
        (source.name, field)
        for source, _, link in workflow._graph.in_edges(outputnode, data=True)
        for field, _ in link["connect"]
    }
    made = {
        (node.name, field)
        for node in workflow._graph.predecessors(outputnode)
        if hasattr(node, "interface")
        for field in node.interface.output_spec().copyable_trait_names()
        if field.endswith(("_file", "_files")) and field != "companion_files"
    }
    assert made - offered == set()
    assert [field for field in outputnode.interface._fields if field not in init_hcica_wf.__doc__] == []
