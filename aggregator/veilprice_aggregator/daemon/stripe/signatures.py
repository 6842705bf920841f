"""The Stripe-Signature header: `t=TIME,v1=HEX`, with one `v1` for each secret that Stripe has for the endpoint."""

import hmac
import re
from collections.abc import Sequence

TOLERANCE_SECONDS = 300


class SignatureError(Exception):
    """Its text holds nothing that the caller sent."""


def check(header: str, body: bytes, secrets: Sequence[bytes], now: float) -> None:
    """Raises SignatureError unless one of the secrets has signed this body lately."""
    parts = [part.strip().partition("=") for part in header.split(",")]
    stamp = next((value for key, _, value in parts if key == "t"), "")
    signatures = [value for key, _, value in parts if key == "v1" and value.isascii()]
    if not (signatures and re.fullmatch("[0-9]{1,12}", stamp)):
        raise SignatureError("it has no Stripe-Signature header of the form t=TIME,v1=SIGNATURE")
    expected = [hmac.digest(secret, b"%b.%b" % (stamp.encode(), body), "sha256").hex() for secret in secrets]
    if not any(hmac.compare_digest(ours, theirs) for ours in expected for theirs in signatures):
        raise SignatureError(
            "its signature does not match. Check that server.stripe.webhook_secret is this endpoint's signing secret, "
            "and that no proxy changes the body"
        )
    if abs(now - int(stamp)) > TOLERANCE_SECONDS:
        raise SignatureError(f"it was signed over {TOLERANCE_SECONDS} seconds from now. Check this machine's clock")
