from random import Random

from hypothesis import assume, given
from hypothesis import strategies as st

from bidcast.broadcast.market.xor.advice import ClientChunks, advise

chunks = st.integers(0, 2**10 - 1)
standings = st.builds(
    lambda h, n, stuck: ClientChunks(h, n & ~h, stuck), chunks, chunks, st.booleans()
)


@given(st.lists(standings, max_size=8), st.integers(1, 8))
def test_each_client_is_advised_a_chunk_that_it_needs(clients, width):
    for client, chunk in zip(clients, advise(clients, width, Random(0)), strict=True):
        assert client.needs >> chunk & 1 if client.needs else chunk is None


@given(standings, standings)
def test_two_clients_share_a_transmission_whenever_they_can(a, b):
    def together(x, y):
        return x == y or (a.holds >> y & 1 and b.holds >> x & 1)

    needs = [[chunk for chunk in range(10) if client.needs >> chunk & 1] for client in (a, b)]
    assume(any(together(x, y) for x in needs[0] for y in needs[1]))
    assert together(*advise([a, b], 2, Random(0)))


def test_clients_that_cannot_pair_are_pointed_at_a_cycle():
    clients = [
        ClientChunks(holds=1 << 2 * ((n + 1) % 3) + 1, needs=0b11 << 2 * n) for n in range(3)
    ]
    assert advise(clients, 8, Random(0)) == [1, 3, 5]
