"""Ed25519 signatures on price sheets. They protect the seller's prices; the customer's privacy needs none."""

import hashlib
from collections.abc import Collection, Iterable

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from veilprice.protocol.errors import SheetError
from veilprice.protocol.limits import MAX_SIGNATURES
from veilprice.protocol.sheet import Sheet
from veilprice.v1 import aggregator_pb2 as pb

_CONTEXT = b"veilprice.v1.PriceSheet\0"


def digest(signed: pb.SignedSheet) -> bytes:
    """What a client sends to say which sheet it holds."""
    return hashlib.sha256(signed.sheet).digest()


def sign(sheet: bytes, keys: Iterable[Ed25519PrivateKey]) -> pb.SignedSheet:
    signatures = [
        pb.Signature(public_key=key.public_key().public_bytes_raw(), signature=key.sign(_CONTEXT + sheet))
        for key in keys
    ]
    return pb.SignedSheet(sheet=sheet, signatures=signatures)


def verify(signed: pb.SignedSheet, pinned: Collection[bytes] = ()) -> Sheet:
    """The validated sheet, if one of the `pinned` raw keys signed it. With none pinned, any signer will do."""
    check_signature(signed, pinned)
    return Sheet.decode(signed.sheet)


def check_signature(signed: pb.SignedSheet, pinned: Collection[bytes]) -> None:
    if not 1 <= len(signed.signatures) <= MAX_SIGNATURES:
        raise SheetError(f"the sheet has {len(signed.signatures)} signatures; it must have 1 to {MAX_SIGNATURES}")
    trusted = [entry for entry in signed.signatures if not pinned or entry.public_key in pinned]
    if not trusted:
        raise SheetError("the sheet has no signature by a pinned key; check public_key against the aggregator's")
    for entry in trusted:
        try:
            Ed25519PublicKey.from_public_bytes(entry.public_key).verify(entry.signature, _CONTEXT + signed.sheet)
        except (InvalidSignature, ValueError):
            continue
        return
    raise SheetError("the sheet's signature does not match its content")
