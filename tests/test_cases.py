"""The reference results, computed by a separate solver, to the millionth."""

import json
from decimal import Decimal
from pathlib import Path

import pytest

import bidcast

OWN = Path(__file__).parent / "cases"
FROM_PUBLIC_DATA = ("grenoble", "intel-lab", "kidney-256", "email-1005")


def check(folder, name):
    instance = bidcast.load(folder / f"{name}.json")
    expected = json.loads((folder / f"{name}.expected.json").read_text(), parse_float=Decimal)
    assert expected["results"]
    for result in expected["results"]:
        mechanism = result["code"], result["rule"]
        outcome = bidcast.solve(instance, *mechanism, payments="payments" in result)
        assert outcome.welfare == result["welfare"], mechanism
        if "payments" in result:
            paid = {client.id: client.payment for client in outcome.clients if client.served}
            assert paid == result["payments"], mechanism


@pytest.mark.quick
@pytest.mark.parametrize("name", sorted(p.name.split(".")[0] for p in OWN.glob("*.expected.json")))
def test_small_case(name):
    check(OWN, name)


@pytest.mark.parametrize("name", FROM_PUBLIC_DATA)
def test_case_from_public_data(shared, name):
    check(shared / "cases", name)
