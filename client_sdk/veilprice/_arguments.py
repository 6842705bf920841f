"""Checks what the app passes in, so that a mistake is named at the call that made it."""

import math
import os
import re
import sys
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from itertools import islice
from numbers import Integral
from typing import TYPE_CHECKING, Any, Union

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from veilprice._errors import ArgumentError
from veilprice._forks import fork_lock
from veilprice.protocol.cells import finite_number, plain
from veilprice.protocol.price_list import ItemPrice, Items

if TYPE_CHECKING:
    from pathlib import Path
    from uuid import UUID

Pem = str | bytes | os.PathLike[str]
"""PEM text, or the path of a file that holds it."""
PublicKey = Pem | Ed25519PublicKey
PublicKeys = PublicKey | Iterable[PublicKey]
Amount = Decimal | float | int | str
Customer = Union[str, bytes, int, "UUID"]


class _Everyone:
    def __repr__(self) -> str:
        return "everyone"


EVERYONE: Any = _Everyone()

_KEY_BYTES = 32
_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----")


def text(name: str, value: object) -> str:
    if not isinstance(value, str) or not value or not value.isprintable():
        raise ArgumentError(f"{name} must be printable text, and not empty")
    return value


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):  # The text "false" would count as true.
        raise ArgumentError(f"{name} must be True or False, not {value!r}")
    return value


def number(name: str, value: object, low: float, high: float = math.inf) -> float:
    found = None if isinstance(value, bool) else finite_number(value)
    if found is None or not low <= found <= high:
        allowed = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise ArgumentError(f"{name} must be a finite number {allowed}, not {value!r}")
    return found


def optional_number(name: str, value: object, low: float, high: float = math.inf) -> float | None:
    return None if value is None else number(name, value, low, high)


def amount(name: str, value: object) -> Decimal:
    """A price, as the decimal that was written."""
    try:
        found = Decimal(str(value))
    except (InvalidOperation, ValueError):
        found = Decimal("NaN")
    if not found.is_finite() or found < 0:
        raise ArgumentError(f"{name} must be a finite number of at least 0, not {repr(value)[:40]}")
    return found


def count(name: str, value: object) -> int:
    found = number(name, value, 1)
    if found != int(found):
        raise ArgumentError(f"{name} must be a whole number, not {value!r}")
    return int(found)


def quantity(value: object) -> float:
    if (found := finite_number(plain(value))) is None:
        got = "NaN or an infinity" if isinstance(value, float | Decimal) else type(value).__name__
        raise ArgumentError(f"quantity must be a finite number, not {got}; the visit is unchanged")
    return found


def item(name: object, items: Items) -> ItemPrice:
    """The item of this name; with None, the first."""
    if name is None:
        return items.first
    if not isinstance(name, str) or name not in items:
        known = ", ".join(repr(each[:40]) for each in islice(items, 5)) + (", …" if len(items) > 5 else "")
        raise ArgumentError(f"the quote has no item {repr(name)[:80]}, so nothing was recorded; its items are {known}")
    return items[name]


def fallback_items(value: object) -> Items:
    form = 'fallback_items must give each item a price and a currency, such as {"pro": ("29.00", "USD")}'
    if not (isinstance(value, Mapping) and value):
        raise ArgumentError(form)
    found = {}
    for name, entry in value.items():
        pair = (entry.price, entry.currency) if isinstance(entry, ItemPrice) else entry
        label = f"fallback_items[{text('the name of each of fallback_items', name)!r}]"
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise ArgumentError(f"{form}; {label} is {repr(entry)[:40]}")
        found[name] = ItemPrice(amount(f"the price of {label}", pair[0]), text(f"the currency of {label}", pair[1]))
    return Items(found)


def features(value: Mapping[str, object] | None) -> Mapping[str, object]:
    """It looks at the type alone, never at a value."""
    if value is None:
        return {}
    if not hasattr(value, "get"):
        raise ArgumentError(f"features must be a mapping from names to values, not {type(value).__name__}")
    return value


def chooser(customer: object) -> bytes | None:
    """Whose consent a call is about; None for everyone's. Call it straight from the public method."""
    if customer is None:
        warnings.warn(
            "a customer of None means everyone, which a missing id can bring about by accident; pass an id, or no "
            "argument for everyone. A later release will refuse None",
            FutureWarning,
            stacklevel=3,
        )
    return None if customer is None or customer is EVERYONE else customer_bytes(customer)


def names(name: str, value: object) -> frozenset[str]:
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        raise ArgumentError(f"{name} must be a list of names, such as ['seats'], not {type(value).__name__}")
    return frozenset(text(f"each of {name}", each) for each in value)


def customer_bytes(customer: object) -> bytes:
    """42, "42" and b"42" are one customer, as are a UUID and its text, so that no change of type refills a budget."""
    if isinstance(customer, str) and customer:
        return customer.encode(errors="surrogatepass")
    if isinstance(customer, bytes | bytearray | memoryview) and customer:
        return bytes(customer)
    uuid = sys.modules.get("uuid")  # An app that holds one has imported it.
    if (isinstance(customer, Integral) and not isinstance(customer, bool)) or (
        uuid and isinstance(customer, uuid.UUID)
    ):
        with suppress(ValueError):  # An integer of thousands of digits.
            return str(customer).encode()
    got = type(customer).__name__
    raise ArgumentError(f"customer must be text, bytes, an integer or a UUID, and not empty; got {got}")


def folder(value: object) -> "Path | None":
    """The path as it was written, with any `~` still in it."""
    if value is None:
        return None
    path = os.fsdecode(value) if isinstance(value, str | bytes | os.PathLike) else ""
    if not path or "\0" in path:
        raise ArgumentError(f"state_dir must be a folder's path, or None for memory only, not {value!r}")
    return _path(path)


def expanded(path: str | os.PathLike[str]) -> "Path":
    """The path with `~` and variables such as $HOME filled in, as a shell would."""
    return _path(os.path.expanduser(os.path.expandvars(path))).absolute()  # noqa: PTH111


def address(value: object) -> str:
    """HOST:PORT, a host alone for port 443, or one of gRPC's own forms, such as unix:PATH."""
    if not isinstance(value, str):
        raise ArgumentError(f"the address must be text, such as 'prices.example:443', not {type(value).__name__}")
    found = text("the address", value.strip())
    if re.match(r"(dns|unix|unix-abstract|ipv4|ipv6|vsock|xds):(?!\d+$)", found):
        return found
    if "://" in found:
        raise ArgumentError(f"the address must be HOST:PORT, not a URL such as {found[:200]!r}")
    parts = re.fullmatch(r"(?:[\w.-]+|\[[\w:.%]+\])(?::([0-9]{1,5}))?|[0-9A-Fa-f]*(?::[0-9A-Fa-f]*){2,7}", found, re.A)
    if not parts or not 0 < int(parts[1] or 443) < 65536:
        raise ArgumentError(f"the address must be HOST:PORT in ASCII, with a port up to 65535, not {found[:200]!r}")
    return found


def token(name: str, value: object) -> str:
    if not (isinstance(value, str) and re.fullmatch(r"[!-~]+", value)):
        raise ArgumentError(f"{name} must be ASCII text without spaces or line ends")
    return value


def certificates(value: Pem) -> bytes:
    """As PEM, from PEM or DER. gRPC would take anything, and only fail to connect."""
    import ssl

    data = _content("root_certificates", value)
    if data.startswith(b"\x30\x82"):
        data = ssl.DER_cert_to_PEM_cert(data).encode()
    found = b"\n".join(_CERTIFICATE.findall(data)) + b"\n"
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=found.decode("ascii"))
    except (ssl.SSLError, ValueError):
        raise ArgumentError("root_certificates holds no PEM certificate, or a damaged one") from None
    return found


def certificates_of_the_environment() -> bytes | None:
    """Those that OpenSSL would trust, if SSL_CERT_FILE or SSL_CERT_DIR is set and gRPC's own variable is not."""
    setting = os.environ.get
    if setting("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH") or not (setting("SSL_CERT_FILE") or setting("SSL_CERT_DIR")):
        return None
    import ssl

    usual = ssl.get_default_verify_paths()
    files = [_path(usual.cafile)] if usual.cafile else []
    for each in filter(None, (setting("SSL_CERT_DIR") or usual.capath or "").split(os.pathsep)):
        files += _path(each).glob("*")
    found: list[bytes] = []
    for file in files:
        with suppress(OSError):
            found += _CERTIFICATE.findall(file.read_bytes())
    return b"\n".join(dict.fromkeys(found)) or None


def public_keys(value: PublicKeys | None) -> frozenset[bytes]:
    """The raw keys; none if nothing is pinned."""
    if value is None:
        return frozenset()
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    keys = frozenset(map(_public_key, value if several else [value]))  # type: ignore[arg-type]
    if not keys:
        raise ArgumentError("public_key is an empty list; give at least one key, or None to pin no signer")
    return keys


def _public_key(value: object) -> bytes:
    if isinstance(value, Ed25519PublicKey):
        return value.public_bytes_raw()
    if isinstance(value, bytes) and len(value) == _KEY_BYTES:
        return value
    if raw := _from_hex(value):
        return raw
    data = _content("public_key", value)
    if raw := _from_hex(data):
        return raw
    # Imported here because it is slow to load, and most apps pin a hex key or none.
    from cryptography.hazmat.primitives.serialization import load_pem_public_key

    try:
        with fork_lock():
            key = load_pem_public_key(data)
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PublicKey):
        raise ArgumentError("public_key must be an Ed25519 public key: PEM, 64 hex digits, 32 bytes, or a file's path")
    return key.public_bytes_raw()


def _from_hex(value: object) -> bytes | None:
    try:
        raw = bytes.fromhex(value.decode() if isinstance(value, bytes) else str(value))
    except ValueError:
        return None
    return raw if len(raw) == _KEY_BYTES else None


def _path(value: str | os.PathLike[str]) -> "Path":
    from pathlib import Path  # With the modules that it loads, an eighth of the SDK's own import time.

    return Path(value)


def _content(name: str, value: object) -> bytes:
    if isinstance(value, bytes):
        return value
    if isinstance(value, str) and "-----BEGIN" in value:
        # As it comes out of an environment variable or an indented string.
        return "\n".join(map(str.strip, value.replace("\\n", "\n").splitlines())).encode(errors="replace")
    if not isinstance(value, str | os.PathLike):
        raise ArgumentError(f"{name} must be PEM text or a file's path, not {type(value).__name__}")
    try:
        return expanded(value).read_bytes()
    except (OSError, ValueError) as error:
        raise ArgumentError(f"{name} is neither PEM text nor a readable file: {error}") from None
