"""A program written against a release keeps working. The surface may grow, and nothing else."""

import json
from pathlib import Path

import pytest
from support.surface import command_surface, python_surface

pytestmark = pytest.mark.quick

RELEASES = {
    path.parent.name: json.loads(path.read_text("utf-8"))
    for path in sorted(Path(__file__).parent.glob("*/surface.json"))
}
CALLS = [(release, call) for release, surface in RELEASES.items() for call in surface["calls"]]

# Left out, the rule is the code's own default: greedy wherever the release accepted that.
# Left out, the patience is still 20 s; given, it also covers the first contact.
# Left out, the most clients are never fewer than 64.
WIDENED_DEFAULTS = {
    ("rule", "greedy", "None"),
    ("patience", "20.0", "None"),
    ("max-clients", "64", "None"),
}


@pytest.fixture(scope="module")
def today():
    return python_surface()


def keeps(name, released, current):
    (old, _, old_default), (new, _, new_default) = released.partition("= "), current.partition("= ")
    widened = (name.lstrip("-"), old_default, new_default) in WIDENED_DEFAULTS
    optional = "= " not in released and new.strip() == old.replace("required", "").strip()
    return released == current or (old == new and widened) or optional


def broken_parameters(released, current):
    """The released parameters that moved or changed, and the new ones that must be given."""
    old, new = ({text.split()[1]: text for text in texts} for texts in (released, current))
    broken = [name for name in old if not keeps(name, old[name], new.get(name, ""))]
    broken += [
        name
        for name, text in new.items()
        if name not in old and "=" not in text and not text.startswith("var_")
    ]
    places = zip(old, new, strict=False)
    return broken + [a for a, b in places if a != b and old[a].startswith("positional")]


@pytest.mark.parametrize(("release", "call"), CALLS)
def test_a_call_takes_what_it_took(release, call, today):
    assert broken_parameters(RELEASES[release]["calls"][call], today["calls"][call]) == []


@pytest.mark.parametrize("kind", ["attributes", "bases"])
@pytest.mark.parametrize("release", RELEASES)
def test_classes_keep_their_attributes_and_errors_their_bases(release, kind, today):
    released = RELEASES[release][kind]
    lost = {name: set(old) - set(today[kind][name]) for name, old in released.items()}
    assert {name: names for name, names in lost.items() if names} == {}


@pytest.mark.parametrize("release", RELEASES)
def test_commands_keep_their_arguments_and_flags(release):
    commands = command_surface()
    for name, released in RELEASES[release]["commands"].items():
        arguments, flags = commands[name]["arguments"], commands[name]["flags"]
        for old, new in zip(released["arguments"], arguments, strict=False):
            assert keeps("", old.partition(" ")[2], new.partition(" ")[2]), (name, old)
        assert len(arguments) >= len(released["arguments"]), name
        for flag, old in released["flags"].items():
            assert keeps(flag, old, flags.get(flag, "")), (name, flag)
        added = [usage for flag, usage in flags.items() if flag not in released["flags"]]
        added += arguments[len(released["arguments"]) :]
        assert not any(usage.endswith("required") for usage in added), name


@pytest.mark.parametrize(
    ("current", "broken"),
    [
        (["positional a", "positional b = 1", "keyword c = 2"], []),
        (["positional a = 0", "positional b = 1"], []),
        (["positional a"], ["b"]),
        (["positional a", "positional b = 2"], ["b"]),
        (["positional a", "keyword b = 1"], ["b"]),
        (["positional a", "positional c = 2", "positional b = 1"], ["b"]),
        (["positional a", "positional b = 1", "keyword c"], ["c"]),
    ],
)
def test_only_additions_pass(current, broken):
    assert broken_parameters(["positional a", "positional b = 1"], current) == broken
