"""The `[server]` table; docs/operations.md is its reference. Secrets are only named here, and read on use."""

import errno
import ipaddress
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, ValidationInfo, model_validator

from veilprice.protocol.limits import MAX_SIGNATURES
from veilprice_aggregator.errors import SettingsError
from veilprice_aggregator.settings.table import Count, Number, Table

STORED_KEY = "stored"
"""In `signing_key`, the key that the daemon made and keeps in the store."""
MAX_SECRET_BYTES = 2**20


@dataclass(frozen=True)
class PostgresUrl:
    """A connection URL, which may hold a password and so is never shown."""

    text: str = field(repr=False)


def split_address(address: str) -> tuple[str, int]:
    """The host, without an IPv6 address's brackets, and the port."""
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]+)):(\d{1,5})", address, re.ASCII)
    if not match or int(match[3]) > 65_535:
        raise ValueError(f'must be HOST:PORT, such as "127.0.0.1:50051" or "[::1]:50051", not {address[:80]!r}')
    return match[1] or match[2], int(match[3])


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def read_at_most(path: Path, limit: int) -> bytes:
    with path.open("rb") as file:
        if len(data := file.read(limit + 1)) > limit:
            raise OSError(errno.EFBIG, f"it is larger than the limit of {limit // 2**20} MiB")
    return data


def _address(address: str) -> str:
    split_address(address)
    return address


def _origin(text: str) -> str:
    """As a browser would send it."""
    try:
        url = urlsplit(text.strip())
        host, port = url.hostname or "", url.port
    except ValueError:
        host = ""
    if not re.fullmatch(r"[\w.:-]+", host) or not url.scheme or url.username or url.query or url.fragment:
        raise ValueError(f'must be one site\'s scheme and host, such as "https://shop.example", not {text[:80]!r}')
    if not host.isascii():
        raise ValueError(f"must give {host!r} in the form that starts with xn--, as browsers send it")
    origin = f"{url.scheme}://{f'[{host}]' if ':' in host else host}"
    if port not in (None, {"http": 80, "https": 443}.get(url.scheme)):
        origin += f":{port}"
    if url.path.strip("/"):
        raise ValueError(f'must have no path, since browsers send none; write "{origin}"')
    return origin


def _source(text: str) -> str:
    if not text.strip() or "\0" in text:
        raise ValueError("must not be empty or hold a zero byte")
    return text


def _listed(value: object) -> object:
    if not isinstance(value, str | list | tuple):
        raise ValueError("must be text in quotes, or a list of texts")
    return (value,) if isinstance(value, str) else value


def _table(value: object) -> object:
    # The usual complaint would repeat the value, which here is likely to be a secret.
    if isinstance(value, str | list):
        raise ValueError("must be a table")
    return value


Address = Annotated[str, AfterValidator(_address)]
Source = Annotated[str, AfterValidator(_source)]
Sources = Annotated[tuple[Source, ...], BeforeValidator(_listed)]


class Tls(Table):
    """The certificate chain and its private key, as PEM."""

    certificate: Source
    key: Source = Field(repr=False)


class Rates(Table):
    """What each replica admits. Without a key, there is no limit."""

    calls_per_second: Number | None = Field(default=None, ge=0.001)
    reports_per_second: Number | None = Field(default=None, ge=0.001)


class App(Rates):
    """An app that may call. A token stands for the app, and never for a customer."""

    token: Sources = Field(min_length=1, repr=False)

    _is_table = model_validator(mode="before")(_table)


class Limits(Rates):
    """What one replica takes on, from all apps together."""

    connections: Count = Field(default=10_000, ge=1, le=10**6)
    calls: Count = Field(default=512, ge=1, le=10_000)
    queue_megabytes: Number = Field(default=32.0, ge=0.001, le=65_536)


class Web(Table):
    """The listener for browsers, and the origins of the pages that may call it."""

    listen: Address
    origins: Annotated[tuple[Annotated[str, AfterValidator(_origin)], ...], BeforeValidator(_listed)] = ()


class Stripe(Table):
    """Stripe's webhooks. Without `mode`, a campaign counts the mode of its first payment."""

    webhook_secret: Sources = Field(min_length=1, repr=False)
    mode: Literal["live", "test"] | None = None

    _is_table = model_validator(mode="before")(_table)


class Server(Table):
    """Where the daemon listens and keeps its data, and who may call it."""

    listen: Address = "127.0.0.1:50051"
    status_listen: Address = "127.0.0.1:0"
    store: Source = Field(default="veilprice.db", repr=False)
    tls: Annotated[Tls | None, BeforeValidator(_table)] = None
    signing_key: Sources = Field(default=(STORED_KEY,), min_length=1, max_length=MAX_SIGNATURES, repr=False)
    apps: Annotated[dict[str, App], BeforeValidator(_table)] = Field(default_factory=dict)
    sales_token: Sources = Field(default=(), repr=False)
    web: Web | None = None
    stripe: Stripe | None = None
    limits: Limits = Limits()
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    _folders: tuple[Path, ...] = PrivateAttr(default=(Path(),))

    @model_validator(mode="after")
    def _remember_folders(self, info: ValidationInfo) -> "Server":
        if info.context:
            self._folders = info.context["folders"]
        return self

    def locate(self, name: str) -> Path:
        """Beside the settings file. If that is a link, and only its target has such a file beside it, then there."""
        paths = [folder / os.path.expanduser(name) for folder in self._folders]  # noqa: PTH111, as Path's may raise.
        return next(filter(os.path.exists, paths), paths[0])

    def store_location(self) -> Path | PostgresUrl:
        """SQLite's file, or PostgreSQL's URL."""
        text = self.read_text("store", self.store)
        if text.startswith(("postgresql://", "postgres://")):
            return PostgresUrl(text)
        if "://" in text or text in {"", ":memory:"} or "password=" in text:
            raise SettingsError("server.store: must be a file's path, or a URL that starts with postgresql://")
        return self.locate(text)

    def read_text(self, key: str, source: str) -> str:
        """A value that is written out in the settings, or named as "env:NAME" or "file:PATH"."""
        if not source.startswith(("env:", "file:")):
            return source
        data = self.read_file(key, source)
        try:  # Windows PowerShell's `>` writes UTF-16.
            return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig").strip()
        except UnicodeDecodeError:
            raise SettingsError(f"server.{key}: {source} must hold UTF-8 or UTF-16 text") from None

    def read_file(self, key: str, source: str) -> bytes:
        """The content of a path, of "file:PATH" or of "env:NAME"."""
        if source.startswith("env:"):
            if not (value := os.environ.get(name := source.removeprefix("env:"))):
                raise SettingsError(f"server.{key}: the environment variable {name} is not set")
            return os.fsencode(value)
        if "-----" in source or "\n" in source:
            raise SettingsError(f'server.{key}: give a file\'s path or "env:NAME", not the PEM text itself')
        path = self.locate(source.removeprefix("file:"))
        try:
            return read_at_most(path, MAX_SECRET_BYTES)
        except OSError as error:
            if re.fullmatch(r"[0-9A-Fa-f]{64,}|[A-Za-z0-9+/]{42,}=+|MC4C[A-Za-z0-9+/]{60}", source):
                raise SettingsError(f'server.{key}: give a file\'s path or "env:NAME", not the key itself') from None
            raise SettingsError(f"server.{key}: cannot read {path}: {error.strerror}") from None
