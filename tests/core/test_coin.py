"""The private price: its exact odds, and its bound under any sheet."""

import math
from collections import Counter
from decimal import Context, Decimal
from fractions import Fraction
from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.core.test_vectors import PRIVATE, each
from veilprice._core import coin
from veilprice._core.budget import units
from veilprice._core.choice import LastDraw, OpenVisit, Standing, choose
from veilprice._core.coin import OTHER_WEIGHT, Toss
from veilprice.protocol.cells import NumberFeature
from veilprice.protocol.sales import CONTROL, Sales
from veilprice.protocol.sheet import Arm, Sheet

CELLS = 3


def growth(epsilon):
    """e^ε, by another method than the coin's."""
    return Fraction(Context(prec=80).exp(Decimal(epsilon)))


@each("weights", PRIVATE)
def test_the_weight_of_ones_own_price_is_the_published_one(case):
    assert str(coin.own_weight(case["price_epsilon"])) == case["weight"]


@each("draws", PRIVATE)
def test_a_draw_gives_the_published_price(case):
    assert coin.respond(case["prices"], case["own"], Toss(case["stand_in"], int(case["draw"]))) == case["price"]


@settings(max_examples=20)
@given(st.floats(0.001, 20))
def test_the_odds_are_at_most_e_to_the_epsilon_and_within_one_step_of_it(epsilon):
    assert 0 <= growth(epsilon) * OTHER_WEIGHT - coin.own_weight(epsilon) < 1


def test_a_word_that_would_favour_low_numbers_is_drawn_again(monkeypatch):
    words = iter([2**128 - 1, 2**128 - 2])
    monkeypatch.setattr(coin.os, "urandom", lambda size: next(words).to_bytes(size))
    assert coin.below(3) == 2


@pytest.mark.parametrize(("own", "chances"), [(20, [1, math.e, 1]), (None, [1, 1, 1])])
def test_real_draws_have_these_odds_and_no_others(own, chances):
    draws = 30_000
    counts = Counter(coin.respond((10, 20, 30), own, coin.toss(3, 1.0)) for _ in range(draws))

    def fits(weights):  # With two degrees of freedom, chance exceeds 32 once in nine million.
        means = [draws * weight / sum(weights) for weight in weights]
        return sum((counts[price] - mean) ** 2 / mean for price, mean in zip((10, 20, 30), means, strict=True)) < 32

    assert fits(chances)
    assert not any(fits([chances[0], chances[1] * math.exp(error), chances[2]]) for error in (-0.15, 0.15))


prices = st.sampled_from([10, 20, 30, 40])
tables = st.tuples(*[prices] * CELLS)
sheets = st.builds(
    lambda arm, best, start, **more: Sheet(
        *("test", 2, 1.0, 900, 0, 1, 1, "USD", 0, start, 0, 1, 1),
        features=(NumberFeature("x", (1, 2)),),
        arms=(Arm(arm, (0,) * CELLS, (0.0,) * CELLS, (1.0,) * CELLS),),
        best_prices=best,
        sales=Sales.KNOWN,
        control_per_million=1,
        **more,
    ),
    tables,
    tables,
    prices,
    paused=st.booleans(),
    revoked_before=st.sampled_from([0, 2]),
    price_epsilon=st.sampled_from([0.5, 3.0]),
)
standings = st.builds(
    Standing,
    st.just(True),
    st.sampled_from([True, True, True, False]),
    st.none() | st.builds(OpenVisit, st.just(1), st.just(0), st.booleans(), st.booleans(), st.booleans()),
    st.just(units(4)),
    st.sampled_from([0, units(0.5), units(3), units(4)]),
    st.none() | st.builds(LastDraw, prices, st.booleans()),
)


def outcomes(sheet, standing, assignment, cell):
    """The exact chance of each choice, from every stand-in and one draw in each stretch that gives one price."""
    sizes, found = [], Counter()
    choose(sheet, standing, assignment, cell, lambda size, _: sizes.append(size) or Toss(0, 0))
    size = sizes[0] if sizes else 1
    weights = [OTHER_WEIGHT] * size + [coin.own_weight(sheet.price_epsilon) - OTHER_WEIGHT]
    for stand_in, (stretch, weight) in product(range(size), enumerate(weights)):
        toss = Toss(stand_in, stretch * OTHER_WEIGHT)
        choice = choose(sheet, standing, assignment, cell, lambda *_, toss=toss: toss)
        found[choice] += Fraction(weight, size * sum(weights))
    return found


@pytest.mark.slow
@settings(max_examples=300)
@given(sheets, standings, st.sampled_from([0, 0, CONTROL]))
def test_whatever_the_sheet_says_features_change_a_choice_by_at_most_what_is_charged(sheet, standing, assignment):
    by_cell = [outcomes(sheet, standing, assignment, cell) for cell in (None, *range(CELLS))]
    choices = {choice for found in by_cell for choice in found}
    if choices == {None}:
        return
    ((cost, unreported, _),) = {(choice.cost, choice.unreported, choice.personalised) for choice in choices}
    for_the_price = cost - (0 if unreported else units(sheet.epsilon))
    assert cost <= standing.left
    assert for_the_price in (0, units(sheet.price_epsilon))
    bound = growth(sheet.price_epsilon) if for_the_price else 1
    for one, other, choice in product(by_cell, by_cell, choices):
        assert one[choice] <= bound * other[choice]
        assert sheet.offers(None if unreported else assignment, choice.price)
