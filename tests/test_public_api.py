"""Every public name is documented in full, and what a public call returns can be imported."""

import ast
import dataclasses
import inspect
import re
import textwrap
import typing
from importlib import import_module
from pathlib import Path

import pytest

import bidcast
from bidcast import InputError

pytestmark = pytest.mark.quick

MODULES = [
    import_module(f"bidcast{suffix}") for suffix in ("", ".broadcast", ".builders.reductions")
]
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
CLASSES = {name: thing for name, thing in PUBLIC.items() if isinstance(thing, type)}
ERRORS = {kind.__name__: kind for kind in CLASSES.values() if issubclass(kind, Exception)}
FUNCTIONS = {name: thing for name, thing in PUBLIC.items() if name not in CLASSES}


def is_record(kind):
    return dataclasses.is_dataclass(kind) or issubclass(kind, tuple)


def members(kind):
    """A class's own public methods and properties, as functions."""
    for name, member in vars(kind).items():
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        if not name.startswith("_") and inspect.isfunction(function):
            yield name, function


RECORDS = {name: kind for name, kind in CLASSES.items() if is_record(kind)}
CALLS = {
    **FUNCTIONS,
    **{name: kind for name, kind in CLASSES.items() if name not in RECORDS},
    **{f"{name}.{key}": call for name, kind in CLASSES.items() for key, call in members(kind)},
}
CALLS = {name: call for name, call in CALLS.items() if call not in ERRORS.values()}


def section(thing, title):
    """The text under a heading of a docstring in Google style."""
    found = re.search(rf"^{title}:\n((?: {{4}}.+\n?)+)", inspect.getdoc(thing) or "", re.MULTILINE)
    return found[1] if found else ""


def described(thing, title):
    return re.findall(r"^ {4}(\w+): \S", section(thing, title), re.MULTILINE)


def raised_in(function):
    """The public errors that a function's own body raises."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    raises = [node.exc for node in ast.walk(tree) if isinstance(node, ast.Raise) and node.exc]
    return {ast.unparse(error).partition("(")[0] for error in raises} & ERRORS.keys()


def omissions(call):
    function = call.__init__ if isinstance(call, type) else call
    signature = inspect.signature(function)
    parameters = [name for name in signature.parameters if name not in ("self", "cls")]
    errors = set(described(call, "Raises"))
    gives_nothing = signature.return_annotation is None
    checks = {
        "summary": call.__doc__,
        "Args": described(call, "Args") == parameters,
        # Without parameters, the summary is the description of the result.
        "Returns": section(call, "Returns") or not parameters or gives_nothing,
        "Raises": raised_in(function) <= errors <= ERRORS.keys(),
    }
    return [part for part, fine in checks.items() if not fine]


@pytest.mark.parametrize("name", CALLS)
def test_a_call_documents_its_parameters_result_and_errors(name):
    assert omissions(CALLS[name]) == []


def test_each_omission_is_noticed():
    def halve(number, exactly) -> int:
        """Half of it.

        Args:
            number: What to halve.
        """
        raise InputError(number)

    assert omissions(halve) == ["Args", "Returns", "Raises"]
    halve.__doc__ = None
    assert "summary" in omissions(halve)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_nonsense_raises_a_documented_error(name):
    function = FUNCTIONS[name]
    parameters = list(inspect.signature(function).parameters.values())
    required = [p for p in parameters if p.default is p.empty] or parameters[:1]
    with pytest.raises(InputError):
        function(*(object() for _ in required))
    assert "InputError" in described(function, "Raises")


@pytest.mark.parametrize("name", RECORDS)
def test_a_record_documents_its_attributes(name):
    fields = [field for field in typing.get_type_hints(RECORDS[name]) if field[0] != "_"]
    assert described(RECORDS[name], "Attributes") == fields


def own_classes(hint):
    """The classes of bidcast that an annotation mentions."""
    if isinstance(hint, type) and hint.__module__.startswith("bidcast"):
        yield hint
    for part in hint if isinstance(hint, list) else typing.get_args(hint):
        yield from own_classes(part)


def test_results_and_their_parts_can_be_imported():
    hints = [typing.get_type_hints(call).get("return") for call in CALLS.values()]
    fields = [field for kind in RECORDS.values() for field in typing.get_type_hints(kind).items()]
    hints += [hint for name, hint in fields if not name.startswith("_")]
    returned = set(own_classes(hints))
    assert bidcast.ClientResult in returned
    assert returned - set(CLASSES.values()) == set()


def test_the_reference_lists_every_public_name():
    page = (Path(__file__).parent.parent / "docs" / "reference.md").read_text("utf-8")
    assert sorted(re.findall(r"^\.\. auto\w+:: (\S+)", page, re.MULTILINE)) == sorted(PUBLIC)
