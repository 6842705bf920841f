import math
from dataclasses import replace
from decimal import Decimal, localcontext

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from tests import samples
from veilprice import SheetError
from veilprice.protocol import signing
from veilprice.protocol.price_list import to_decimal
from veilprice.protocol.sheet import Sheet
from veilprice.v1 import aggregator_pb2 as pb

SHEET = samples.sheet()


def edited(edit):
    message = pb.PriceSheet.FromString(SHEET.encode())
    edit(message)
    return message.SerializeToString()


def test_a_sheet_survives_the_wire():
    assert Sheet.decode(SHEET.encode()) == SHEET


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("version", 0),
        ("version", 2**63),
        ("epsilon", 1e-320),
        ("epsilon", 21),
        ("epsilon", math.nan),
        ("window_seconds", 0.001),
        ("window_seconds", math.inf),
        ("valid_until", 0),
        ("reports_until", 2**62),
        ("currency", ""),
        ("currency", "\x1b[2J"),
        ("price_decimals", 10),
        ("fallback_price", 10**16),
        ("quantity_min", 1),
        ("quantity_max", 0),
        ("quantity_max", math.nan),
        ("slots", 0),
        ("slots", 4097),
    ],
)
def test_a_bad_field_is_refused_by_name(field, value):
    with pytest.raises(SheetError, match=field):
        Sheet.decode(edited(lambda message: setattr(message, field, value)))


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda m: m.arms[4].weights.__setitem__(3, math.nan), "weight in arm 4"),
        (lambda m: m.arms[0].weights.__setitem__(0, 1e308), "weight in arm 0"),
        (lambda m: m.arms[1].baselines.__setitem__(2, -math.inf), "baseline in arm 1"),
        (lambda m: m.arms[2].slots.__setitem__(3, 4), "slot in arm 2"),
        (lambda m: m.arms[2].prices.pop(), "4 cells, but a list of 3"),
        (lambda m: m.best_prices.pop(), "best price"),
        (lambda m: m.ClearField("arms"), "number of arms"),
        (lambda m: m.arms.extend(list(m.arms)), "number of arms"),
        (lambda m: m.features.extend([m.features[0]] * 15), "number of features"),
        (lambda m: m.features[0].number.edges.extend(range(100, 3000)), "number of cells"),
        (lambda m: m.features[0].number.edges.append(20), "must ascend"),
        (lambda m: m.features[0].number.edges.append(math.nan), "edge of feature 'distance'"),
        (lambda m: m.features[1].category.values.append("phone"), "twice"),
        (lambda m: m.features[1].category.ClearField("values"), "number of cells"),
        (lambda m: m.features[1].ClearField("category"), "kind"),
        (lambda m: setattr(m.features[1], "name", "distance"), "distinct names"),
    ],
)
def test_a_fault_in_any_cell_refuses_the_whole_sheet(edit, cause):
    with pytest.raises(SheetError, match=cause):
        Sheet.decode(edited(edit))


def test_a_price_is_exact_in_any_decimal_context():
    with localcontext(prec=2):
        assert str(to_decimal(123_450, 2)) == "1234.50"
    assert to_decimal(7, 0) == Decimal(7)


def test_only_a_pinned_keys_signature_is_accepted():
    old, new, other = (Ed25519PrivateKey.generate() for _ in range(3))
    signed = signing.sign(SHEET.encode(), [old, new])
    for key in (old, new):
        assert signing.verify(signed, [key.public_key().public_bytes_raw()]) == SHEET
    with pytest.raises(SheetError, match="pinned"):
        signing.verify(signed, [other.public_key().public_bytes_raw()])


def test_an_edited_or_unsigned_sheet_is_refused_even_with_no_key_pinned():
    signed = signing.sign(SHEET.encode(), [Ed25519PrivateKey.generate()])
    assert signing.verify(signed) == SHEET
    signed.sheet = replace(SHEET, fallback_price=1).encode()
    with pytest.raises(SheetError, match="does not match"):
        signing.verify(signed)
    with pytest.raises(SheetError, match="0 signatures"):
        signing.verify(pb.SignedSheet(sheet=SHEET.encode()))
