import json

import pytest
from jsonschema import Draft202012Validator

from bidcast import InputError, Instance, load, solve
from bidcast.mechanisms import CODES, RULES
from bidcast.model import limits

CLIENT = {"id": "a", "wants": "x", "bid": 1}
OFFER = {"wants": ["x", "y"], "bid": 1}


@pytest.fixture(scope="module")
def validators(cli):
    schemas = {kind: json.loads(cli("schema", kind).stdout) for kind in ("instance", "outcome")}
    for schema in schemas.values():
        Draft202012Validator.check_schema(schema)
    return {kind: Draft202012Validator(schema) for kind, schema in schemas.items()}


@pytest.mark.parametrize(
    "document",
    [
        *([], {}, {"clients": []}, {"clients": {}}, {"clients": [], "cots": 1}, [{"id": "a"}]),
        *({"clients": [], "cost": cost} for cost in (0, 4e-7, 1e-6, "2", None, 2e9)),
        *([CLIENT | {"bid": bid}] for bid in (0, -1, 1e9, 2e9, "0.5", "-1", "much", True, None)),
        *([CLIENT | {"id": name}] for name in (7, 7.5, "", " ", None, "a" * 4096, "a" * 4097)),
        *([CLIENT | {"has": has}] for has in ([], None, ["y", 2], "y", [["y"]])),
        *([{"id": "a", "bids": bids}] for bids in ({"x": 1}, {}, {"": 1}, {"x": -1}, [1])),
        *([CLIENT | extra] for extra in ({"bids": {"y": 1}}, {"hsa": []})),
        [{"id": "a", "bid": 1, "bids": {"x": 1}}],
        *([CLIENT | {"deadline": d}] for d in (0, 2.0, "3", None, -1, 1.5, "soon", True, 2e9)),
        *([{"id": "a", "offers": offers}] for offers in ([], None, [OFFER], [OFFER, 1], [{}])),
        *([{"id": "a", "offers": [OFFER | {"wants": w}]}] for w in ("x", 7, [], ["x", "x"], [""])),
        *([{"id": "a", "offers": [OFFER]} | more] for more in ({"bid": 1}, {"bids": {"x": 1}})),
        *({"clients": [CLIENT], "chunks": c} for c in (["x", 7], None, "x", ["x", "x"], ["x", ""])),
    ],
    ids=lambda document: str(document)[-30:],
)
def test_the_instance_schema_accepts_what_the_model_accepts(validators, document):
    try:
        accepted = Instance.from_dict(document) is not None
    except InputError:
        accepted = False
    assert validators["instance"].is_valid(document) == accepted


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"payments": False},
        {"max_width": 3},
        {"code": "linear", "split": 2},
        {"mechanism": solve},
    ],
)
def test_outcomes_fit_their_schema(validators, example, options):
    document = solve(load(example), **options).to_dict()
    validators["outcome"].validate(document)
    del document["clients"][0]["payment"]
    assert not validators["outcome"].is_valid(document)


def test_the_schemas_keep_up_with_the_tables(validators):
    outcome = validators["outcome"].schema["properties"]
    fields = {field for code in CODES.values() for field in code.fields}
    assert set(outcome["code"]["enum"]) == {*CODES, "custom"}
    assert set(outcome["field"]["enum"]) == fields
    assert set(validators["outcome"].schema["else"]["properties"]["rule"]["enum"]) == set(RULES)
    assert outcome["max_width"]["maximum"] == limits.MAX_WIDTH
    assert validators["instance"].schema["$defs"]["clients"]["maxItems"] == limits.MAX_CLIENTS


def test_an_unknown_schema_is_refused(cli):
    result = cli("schema", "instances")
    assert result.returncode == 2
    assert "did you mean 'instance'" in result.stderr
