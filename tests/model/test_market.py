from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidcast import Client, Instance
from bidcast.model import market
from bidcast.model.market import by_name, open_market

pytestmark = pytest.mark.quick


@given(
    st.lists(st.text("ab~ ", max_size=3), max_size=8),
    st.sampled_from([0, 6, 15, 40]),
    st.sampled_from(["", "\0"]),
)
def test_many_names_sort_as_python_sorts_them(ends, stem, extra):
    names = [*{"x" * stem + "y" + end + extra for end in ends}, *(f"x{k}" for k in range(250))]
    places, _ = by_name(np.arange(1, len(names), dtype=np.int32), names)
    assert [names[place] for place in places] == sorted(names[1:])


@given(st.lists(st.lists(st.sampled_from("abcdez"), max_size=7), min_size=5, max_size=5))
def test_holdings_are_renumbered_alike_in_blocks_of_any_size(holdings):
    clients = [Client(c, {c: 1}, has) for c, has in zip("cebda", holdings, strict=True)]
    asking = sorted(client for client in clients if client.id not in client.has)
    names = [client.id for client in asking]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(market, "_BLOCK", 3)
        start, items = open_market(Instance(clients))[0].held
    rows = [[names[chunk] for chunk in items[a:b]] for a, b in pairwise(start)]
    assert rows == [sorted({*client.has} & {*names}) for client in asking]
