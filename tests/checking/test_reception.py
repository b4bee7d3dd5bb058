import random
from itertools import product

import pytest

from bidcast.algebra.fields import FIELDS, field_of
from bidcast.checking.elimination import arithmetic_of
from bidcast.checking.reception import Reception

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("order", [*FIELDS, 256])
def test_arithmetic_agrees_with_the_solvers_tables(order):
    ours, theirs = arithmetic_of(order), field_of(order)
    for a, b in product(range(order), repeat=2):
        assert ours.times(a, b) == theirs.multiply[a][b]
        assert ours.minus(a, b) == theirs.add[a][theirs.negate[b]]
    assert [ours.inverse(a) for a in range(1, order)] == list(theirs.invert[1:])


def combine(terms, order):
    field, total = field_of(order), {}
    for vector, weight in terms:
        for chunk, value in vector.items():
            total[chunk] = field.add[total.get(chunk, 0)][field.multiply[weight][value]]
    return {chunk: value for chunk, value in total.items() if value}


@pytest.mark.parametrize("instant", [False, True])
@pytest.mark.parametrize("order", FIELDS)
def test_decoding_matches_trying_every_combination(order, instant):
    rng, answers = random.Random(order), set()
    for _ in range(40):
        chunks = "abcde"
        sent = [
            {chunk: rng.randrange(1, order) for chunk in rng.sample(chunks, rng.randint(1, 3))}
            for _ in range(rng.randint(0, {2: 7, 3: 4}.get(order, 3)))
        ]
        has = rng.sample(chunks, rng.randint(0, 2))
        sums = sent
        if not instant:
            every = product(range(order), repeat=len(sent))
            sums = [combine(zip(sent, weights, strict=True), order) for weights in every]
        unknowns = [set(vector) - set(has) for vector in sums]
        reception = Reception(sent, order, instant)
        assert reception.decoded(chunks, has) == [c for c in chunks if c in has or {c} in unknowns]
        for want in chunks:
            expected = want in has or {want} in unknowns
            answers.add(expected)
            recipe = reception.recipe(want, has)
            assert reception.decodes(want, has) == expected == (recipe is not None)
            if recipe:
                assert set(recipe.held) <= set(has)
                terms = [(sent[place], weight) for place, weight in recipe.transmissions.items()]
                assert combine([*terms, (recipe.held, 1)], order) == {want: 1}
    assert answers == {True, False}


def test_a_long_cycle_decodes_only_while_it_is_whole():
    chain = [{f"d{i}": 1, f"d{i + 1}": 1} for i in range(3000)]
    random.Random(0).shuffle(chain)
    assert Reception(chain).decodes("d0", ["d3000"])
    assert len(Reception(chain).recipe("d0", ["d3000"]).transmissions) == 3000
    assert not Reception(chain[1:]).decodes("d0", ["d3000"])
