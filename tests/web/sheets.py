"""The test vectors' sheets, with some fields changed."""

import json
import time
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from google.protobuf.json_format import ParseDict

from veilprice.protocol import signing
from veilprice.v1 import aggregator_pb2 as pb

VECTORS = json.loads((Path(__file__).parents[2] / "proto/veilprice/v1/test_vectors.json").read_text(encoding="utf-8"))
KNOWN = VECTORS["known_sales"]
CAMPAIGN = VECTORS["client"]["campaign"]
KEY = Ed25519PrivateKey.generate()
DAY = 86_400


def hidden(**changes):
    return ParseDict(VECTORS["sheet"] | changes, pb.PriceSheet()).SerializeToString()


def known(**changes):
    return hidden(**KNOWN["changes"] | changes)


def dates(days_ahead=0):
    issued_at = int(time.time() + days_ahead * DAY)
    return {"issued_at": issued_at, "valid_until": issued_at + 7 * DAY, "reports_until": issued_at + 90 * DAY}


def current(control_per_million=0, **changes):
    """Known sales, issued now, with one arm: a phone at distance 7 pays 19.00, and a desktop at 25 pays 35.00."""
    arms = KNOWN["changes"]["known_sales"]["arms"][:1]
    return known(**dates() | {"known_sales": {"arms": arms, "control_per_million": control_per_million}} | changes)


def listed(**changes):
    """As `current`, with a list: at that phone's level basic costs 7.00, pro 19.00 and pro-jpy 2800."""
    fields = VECTORS["price_list"]["changes"]
    return hidden(**fields | dates() | {"known_sales": {}, "format_2_arms": fields["format_2_arms"][:1]} | changes)


def signed(sheet):
    return signing.sign(sheet, [KEY])
