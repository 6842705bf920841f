"""Who may call, and how often. Callers are told apart by app alone: never by customer or network address."""

import hashlib
import re
import threading
import time
from collections.abc import Iterable, Iterator

from veilprice_aggregator.errors import SettingsError
from veilprice_aggregator.settings.server import Rates, Server

MIN_TOKEN_LENGTH = 16
_SPENDING = threading.Lock()


class Bucket:
    """A token bucket that holds one second's worth. It may go into debt, so that a batch of any size gets its turn."""

    def __init__(self, rate: float, now: float) -> None:
        self._rate, self._clear_at = rate, now

    def wait(self, now: float) -> float:
        """Seconds until it admits anything."""
        return max(0.0, self._clear_at - now - 1)

    def spend(self, amount: int, now: float) -> None:
        self._clear_at = max(self._clear_at, now) + amount / self._rate


class Allowance:
    """The buckets that one app's calls draw on: its own, and those that all apps share."""

    def __init__(self, rates: Rates, shared: "Allowance | None" = None) -> None:
        now = time.monotonic()
        self._calls: list[Bucket] = [*shared._calls] if shared else []
        self._reports: list[Bucket] = [*shared._reports] if shared else []
        for buckets, rate in ((self._calls, rates.calls_per_second), (self._reports, rates.reports_per_second)):
            if rate is not None:
                buckets.append(Bucket(rate, now))

    def take_call(self) -> float:
        """0 if the call is admitted, else the seconds to wait."""
        return _take(self._calls, 1) if self._calls else 0.0

    def take_reports(self, count: int) -> float:
        return _take(self._reports, count) if self._reports else 0.0


def _take(buckets: list[Bucket], amount: int) -> float:
    with _SPENDING:
        now = time.monotonic()
        if not (wait := max(bucket.wait(now) for bucket in buckets)):
            for bucket in buckets:
                bucket.spend(amount, now)
    return wait


class Access:
    """The tokens, origins and limits of one reading of the settings."""

    def __init__(self, server: Server) -> None:
        self._shared = Allowance(server.limits)
        self._seller = Allowance(server.limits)  # Its own, so that the public cannot crowd sales out.
        self.origins = frozenset(server.web.origins if server.web else ())
        self.stripe_secrets = list(_read_stripe_secrets(server))
        self.stripe_mode = server.stripe.mode if server.stripe else None
        self.queue_bytes = int(server.limits.queue_megabytes * 2**20)
        # Looked up by hash, so the time of a look-up says nothing about a token.
        self._sellers = set(_read_tokens(server, "sales_token", server.sales_token))
        self._apps: dict[bytes, Allowance] = {}
        for name, app in server.apps.items():
            allowance, key = Allowance(app, self._shared), f"apps.{name}.token"
            for token in _read_tokens(server, key, app.token):
                if token in self._sellers:
                    raise SettingsError(
                        f"server.{key}: must differ from server.sales_token, or the app's users could record sales"
                    )
                if self._apps.setdefault(token, allowance) is not allowance:
                    raise SettingsError(f"server.{key}: another app has the same token")

    @property
    def open_to_all(self) -> bool:
        return not self._apps

    def as_app(self, authorization: str) -> Allowance | None:
        return self._apps.get(_bearer(authorization)) if self._apps else self._shared

    def as_seller(self, authorization: str) -> Allowance | None:
        return self._seller if _bearer(authorization) in self._sellers else None


def _read_tokens(server: Server, key: str, sources: Iterable[str]) -> Iterator[bytes]:
    for source in sources:
        token = server.read_text(key, source)
        if not re.fullmatch(rf"[!-~]{{{MIN_TOKEN_LENGTH},}}", token):
            raise SettingsError(f"server.{key}: must be {MIN_TOKEN_LENGTH} or more ASCII characters, no spaces")
        yield _fingerprint(token)


def _read_stripe_secrets(server: Server) -> Iterator[bytes]:
    for source in server.stripe.webhook_secret if server.stripe else ():
        secret = server.read_text("stripe.webhook_secret", source)
        if not re.fullmatch(r"[!-~]+", secret) or re.match("[spr]k_(test|live)_", secret):
            raise SettingsError(
                "server.stripe.webhook_secret: must be the endpoint's signing secret, which starts with whsec_ "
                "and has no spaces, and not an API key"
            )
        yield secret.encode()


def _bearer(authorization: str) -> bytes:
    return _fingerprint(authorization[7:]) if authorization[:7].lower() == "bearer " else b""


def _fingerprint(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="backslashreplace")).digest()
