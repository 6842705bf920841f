"""The files that a new aggregator starts with."""

import ipaddress
import os
import platform
import secrets
import sys
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from cryptography.x509.oid import ExtendedKeyUsageOID

from veilprice.protocol.sales import Sales
from veilprice_aggregator import browser_client
from veilprice_aggregator.cli.starters import Starter
from veilprice_aggregator.daemon.keys import private_pem
from veilprice_aggregator.errors import AggregatorError


def write_scaffold(folder: Path, starter: Starter) -> bool:
    """Writes every file or none, and never over an existing one. False if others may be able to read the secrets."""
    signing_key = Ed25519PrivateKey.generate()
    certificate, tls_key = development_certificate()
    files = {
        "signing.key": private_pem(signing_key),
        "signing.pub": signing_key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo),
        "tls.key": tls_key,
        "tls.crt": certificate,
        "veilprice.toml": starter.settings.encode(),
    }
    if starter.sales is Sales.KNOWN:
        files |= {"sales.token": secrets.token_urlsafe(32).encode(), browser_client.FILE_NAME: browser_client.bundle()}
    if taken := [name for name in files if os.path.lexists(folder / name)]:
        raise AggregatorError(f"{folder} already has {', '.join(taken)}; nothing was written. Choose another folder")
    written = []
    try:
        private = _make_folder(folder)
        for name, content in files.items():
            mode = 0o600 if name.endswith((".key", ".token")) else 0o644
            with open(folder / name, "xb", opener=partial(os.open, mode=mode)) as file:
                written.append(folder / name)
                file.write(content)
    except OSError as error:
        for path in written:
            path.unlink()
        raise AggregatorError(f"cannot write in {folder}: {error.strerror}") from None
    return private


def _make_folder(folder: Path) -> bool:
    """Whether a file of mode 0600 will be private there.

    Windows ignores a file's mode: files inherit their folder's access. Python makes a new folder of mode 0700 private
    there from 3.11.10 and 3.12.4 on.
    """
    if platform.system() != "Windows":
        folder.mkdir(parents=True, exist_ok=True)
        return True
    new = not folder.exists()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return new and (sys.version_info >= (3, 12, 4) or (3, 11, 10) <= sys.version_info < (3, 12))


def development_certificate() -> tuple[bytes, bytes]:
    """A self-signed certificate for this machine's loopback names, and its key, as PEM."""
    key = ec.generate_private_key(ec.SECP256R1())
    serial = x509.random_serial_number()
    # Distinct names let a client trust an old and a new certificate at once.
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"Veilprice development {serial % 2**32:08x}")])
    hosts = [x509.DNSName("localhost"), *(x509.IPAddress(ipaddress.ip_address(ip)) for ip in ("127.0.0.1", "::1"))]
    now = datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), serial)
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=365))
        .add_extension(x509.SubjectAlternativeName(hosts), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .sign(key, hashes.SHA256())
    )
    return certificate.public_bytes(Encoding.PEM), private_pem(key)
