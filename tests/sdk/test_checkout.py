from decimal import Decimal

import pytest

import veilprice
from tests.sdk.support import NEAR


def test_a_quotes_price_is_confirmed_for_as_long_as_a_quote_could_stand(aggregator):
    quote = aggregator.client().quote(NEAR, customer="a")
    aggregator.publish(99)
    checkout = aggregator.checkout()
    for price in (quote.price, "20", 20.0):
        assert str(checkout.verify_price(price, quote.sheet_version)) == "20.00"
    aggregator.online = False
    aggregator.clock.advance(7 * 86_400 + 898)
    assert checkout.verify_price(quote.price, quote.sheet_version) == Decimal(20)
    aggregator.clock.advance(2)
    with pytest.raises(veilprice.PriceError, match="expired"):
        checkout.verify_price(quote.price, quote.sheet_version)


@pytest.mark.parametrize("price", ["19.99", "20.001", 0, -20, "NaN", "sNaN", "1e999999999", None, "", [20], True])
def test_any_other_price_is_refused(aggregator, price):
    with pytest.raises(veilprice.PriceError):
        aggregator.checkout().verify_price(price, 1)


@pytest.mark.parametrize("version", [2, 0, -1, 2**64, None, "1", True, [1]])
def test_any_other_version_is_refused(aggregator, version):
    with pytest.raises(veilprice.PriceError):
        aggregator.checkout().verify_price(20, version)


def test_a_sheet_by_another_signer_confirms_nothing(aggregator):
    with pytest.raises(veilprice.SheetError, match="pinned"):
        aggregator.checkout(public_key=bytes(32)).verify_price(20, 1)


def test_an_outage_is_not_mistaken_for_a_wrong_price(aggregator):
    aggregator.online = False
    with pytest.raises(veilprice.UnavailableError):
        aggregator.checkout().verify_price(20, 1)
