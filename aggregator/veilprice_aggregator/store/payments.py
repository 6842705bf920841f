"""What a payment provider has said of each payment, kept until its later events can no longer come.

A refund names only its payment, while taking the sale back needs the ticket, which holds the buyer's report. So each
row is filed under a hash of the provider's id, and encrypted with a key derived from that id. The store never has the
id itself, and so cannot read the row until an event names it again.
"""

import hashlib
import os
from collections.abc import Collection, Mapping

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from veilprice_aggregator.store.database import Session, value_lists

FORMAT = b"\x01"
"""A row's first byte. Then come a nonce, and the content under AES-GCM."""
KEPT_SECONDS = 200 * 86_400
"""From a payment's latest event. Disputes take that long."""
_NONCE_BYTES = 12
_PADDING_BYTES = 512
"""Content is padded with spaces to a multiple of this, so that a row's size says little of its amounts."""
_LOCK = 0x7061796D


def lock(session: Session) -> None:
    """Until the commit. Otherwise two replicas could each miss what the other is writing of one payment."""
    session.take_turns(_LOCK)


def read(session: Session, ids: Collection[str]) -> dict[str, bytes]:
    """The content under those of the ids that have any. It may have spaces at its end."""
    keys = {address: (id_, key) for id_ in ids for address, key in [_derive(id_)]}
    found = {}
    for marks, parameters in value_lists([(address,) for address in keys]):
        for address, sealed in session.rows(f"SELECT hash, sealed FROM payments WHERE hash IN ({marks})", *parameters):
            id_, key = keys[address]
            nonce, content = sealed[1 : 1 + _NONCE_BYTES], sealed[1 + _NONCE_BYTES :]
            try:
                found[id_] = AESGCM(key).decrypt(nonce, content, sealed[:1])
            except (InvalidTag, ValueError):
                continue  # One damaged row must not fail the commit that it shares with other calls.
    return found


def write(session: Session, contents: Mapping[str, bytes], now: float) -> None:
    """Adds or replaces the content under each id."""
    expires = (int(now) + KEPT_SECONDS) // 86_400 * 86_400 + 86_400  # A whole day, which dates no purchase.
    rows = []
    for id_, content in contents.items():
        (address, key), nonce = _derive(id_), os.urandom(_NONCE_BYTES)
        padded = content + b" " * (-len(content) % _PADDING_BYTES)
        rows.append((address, expires, FORMAT + nonce + AESGCM(key).encrypt(nonce, padded, FORMAT)))
    for marks, parameters in value_lists(rows):
        session.run(
            f"""INSERT INTO payments (hash, expires, sealed) VALUES {marks}
            ON CONFLICT (hash) DO UPDATE SET expires = excluded.expires, sealed = excluded.sealed""",
            *parameters,
        )


def _derive(id_: str) -> tuple[bytes, bytes]:
    """A row's address and its key. Neither gives the other."""
    digest = hashlib.sha512(b"veilprice.payments\0" + id_.encode()).digest()
    return digest[:16], digest[32:]
