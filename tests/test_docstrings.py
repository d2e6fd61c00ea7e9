"""All that users call is documented, in numpydoc's form."""

import inspect
import re

import pytest
from nipype.interfaces.base import BaseInterface
from public_surface import exports, own_methods

INTERFACES = {}
CALLABLES = {}
for name, value in exports().items():
    if inspect.isclass(value) and issubclass(value, BaseInterface):
        INTERFACES[name] = value
    elif inspect.isfunction(value):
        CALLABLES[name] = value
    else:
        CALLABLES |= {name: value} if inspect.isfunction(value.__init__) else {}
        CALLABLES |= {f"{name}.{method}": function for method, function in own_methods(value).items()}


def entries(documented, heading):
    """The unindented lines of a section that have a description below them."""
    section = re.search(
        rf"^{heading}\n-+\n(.*?)(?=\n\n\w+\n-+\n|\Z)", inspect.getdoc(documented), re.M | re.S
    )
    return re.findall(r"^(\S.*)\n +\S", section[1], re.M) if section else []


@pytest.mark.parametrize("name", CALLABLES)
def test_every_parameter_is_described_with_its_type(name):
    typed = [entry.partition(" : ")[0] for entry in entries(CALLABLES[name], "Parameters") if " : " in entry]
    described = [one.lstrip("*") for names in typed for one in names.split(", ")]
    assert sorted(described) == sorted(inspect.signature(CALLABLES[name]).parameters.keys() - {"self"})


@pytest.mark.parametrize("name", [name for name, value in CALLABLES.items() if not inspect.isclass(value)])
def test_what_is_returned_is_described(name):
    returns_nothing = inspect.signature(CALLABLES[name]).return_annotation in (None, "None")
    assert returns_nothing or entries(CALLABLES[name], "Returns")


@pytest.mark.parametrize("name", INTERFACES)
def test_an_interface_describes_its_traits_and_names_no_others(name):
    interface = INTERFACES[name]
    specs = interface.input_spec(), interface.output_spec()
    traits = [(trait, spec.trait(trait).desc) for spec in specs for trait in spec.copyable_trait_names()]
    assert [trait for trait, description in traits if not description] == []
    assert set(re.findall(r"(?<!`)`([a-z_]+)`", interface.__doc__)) <= dict(traits).keys()
