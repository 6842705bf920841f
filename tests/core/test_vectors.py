"""The SDK agrees with the published test vectors."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from google.protobuf.json_format import ParseDict
from hypothesis import given
from hypothesis import strategies as st

from veilprice import PriceError, SheetError
from veilprice._core import noise
from veilprice._sheet_cache import Limits
from veilprice.protocol import limits, signing
from veilprice.protocol.cells import find_cell
from veilprice.protocol.price_list import to_decimal
from veilprice.protocol.tickets import Ticket, TicketReport
from veilprice.protocol.values import signal
from veilprice.v1 import aggregator_pb2 as pb

VECTORS = json.loads((Path(__file__).parents[2] / "proto/veilprice/v1/test_vectors.json").read_text(encoding="utf-8"))
CLIENT, KNOWN, LISTED, PRIVATE = (VECTORS[key] for key in ("client", "known_sales", "price_list", "private_price"))


def each(kind, among=VECTORS):
    return pytest.mark.parametrize("case", among[kind], ids=lambda case: case.get("name"))


def accept(signed, keys=()):
    return Limits(CLIENT["campaign"], keys, CLIENT["max_epsilon"], CLIENT["max_window_seconds"]).accept(signed)


def sheet(**changes):
    data = ParseDict(VECTORS["sheet"] | changes, pb.PriceSheet()).SerializeToString()
    return accept(signing.sign(data, [Ed25519PrivateKey.generate()]))


@each("visits")
def test_a_visit_gives_its_cell_price_and_v(case):
    cell, _ = find_cell(sheet().features, case["features"])
    terms = sheet().terms(case["arm"], cell)
    assert (cell, str(to_decimal(terms.price_units, terms.price_decimals))) == (case["cell"], case["price"])
    assert case["slot"] in (None, terms.slot)
    assert signal(terms, sum(case["purchases"])) == pytest.approx(case["v"], abs=1e-12)


@each("refused_sheets")
def test_a_sheet_is_refused(case):
    with pytest.raises(SheetError):
        sheet(**case["changes"])


@each("signed_sheets")
def test_a_signature_is_judged(case):
    signed, pinned = pb.SignedSheet.FromString(bytes.fromhex(case["hex"])), [bytes.fromhex(CLIENT["public_key"])]
    if case["accepted"]:
        assert accept(signed, pinned) == sheet()
    else:
        with pytest.raises(SheetError, match="signature"):
            accept(signed, pinned)


@each("bounds")
def test_the_clamp_is_the_published_one(case):
    assert noise.bound(case["epsilon"]) == case["bound"]


@each("thresholds")
def test_the_noises_coins_are_the_published_ones(case):
    assert [str(each) for each in noise.Mechanism(case["epsilon"]).thresholds.tolist()] == case["thresholds"]


@each("visits", KNOWN)
def test_a_visit_with_known_sales_gives_its_price_and_v(case):
    known = sheet(**KNOWN["changes"])
    terms = known.terms(known.assignment(case["arm"]), find_cell(known.features, case["features"])[0])
    assert str(to_decimal(terms.price_units, terms.price_decimals)) == case["price"]
    assert case["slot"] in (None, terms.slot)
    assert signal(terms, 1) == pytest.approx(case["v"], abs=1e-12)
    assert known.personalised(known.assignment(case["arm"]), terms.price_units) == case["personalised"]


@each("refused_sheets", KNOWN)
def test_a_sheet_with_known_sales_is_refused(case):
    with pytest.raises(SheetError):
        sheet(**KNOWN["changes"] | case["changes"])


@each("tickets", KNOWN)
def test_a_ticket_is_written_and_read(case):
    report = case["report"]
    if report:
        report = TicketReport(report["arm"], bytes.fromhex(report["id"]), np.array(report["values"], "<i4").tobytes())
    ticket = Ticket(CLIENT["campaign"], case["sheet_version"], case["price"], report)
    assert ticket.encode() == case["ticket"]
    assert Ticket.decode(case["ticket"], CLIENT["campaign"]) == ticket
    ticket.check(sheet(**KNOWN["changes"]))


@each("refused_tickets", KNOWN)
def test_a_ticket_is_refused(case):
    with pytest.raises(PriceError):
        Ticket.decode(case["ticket"], CLIENT["campaign"]).check(sheet(**KNOWN["changes"]))


def test_the_longest_ticket_fits_a_payment_services_reference():
    report = TicketReport(8, bytes(16), b"\xff" * 4 * limits.MAX_TICKET_SLOTS)
    ticket = Ticket("ü" * 200, limits.MAX_VERSION, limits.MAX_PRICE_UNITS, report)
    assert re.fullmatch("[A-Za-z0-9_-]{1,200}", ticket.encode())
    assert Ticket.decode(ticket.encode(), "ü" * 200) == ticket


@pytest.mark.slow
@given(st.text() | st.binary() | st.none() | st.from_regex("[A-Za-z0-9_-]{1,210}", fullmatch=True))
def test_anything_else_as_a_ticket_is_a_price_error(text):
    with pytest.raises(PriceError):
        Ticket.decode(text, CLIENT["campaign"])


@each("levels", LISTED)
def test_a_level_gives_every_items_price_in_the_lists_order(case):
    items = sheet(**LISTED["changes"]).items_at(case["level"])
    assert [(name, [str(item.price), item.currency]) for name, item in items.items()] == list(case["items"].items())


@each("refused_sheets", LISTED)
def test_a_sheet_with_a_list_is_refused(case):
    with pytest.raises(SheetError):
        sheet(**LISTED["changes"] | case["changes"])


@each("refused_sheets", PRIVATE)
def test_a_sheet_with_a_private_price_is_refused(case):
    assert sheet(**PRIVATE["changes"]).price_epsilon == 3
    with pytest.raises(SheetError):
        sheet(**PRIVATE["changes"] | case["changes"])
