"""All that the daemon reads from files and the environment, at its start and at each reload."""

import ssl
from dataclasses import dataclass
from pathlib import Path

from veilprice_aggregator.daemon import keys
from veilprice_aggregator.daemon.api.access import Access
from veilprice_aggregator.errors import SettingsError
from veilprice_aggregator.settings import Settings, read_settings


@dataclass(frozen=True)
class Setup:
    """A settings file, with the secrets that it names read and checked."""

    settings: Settings
    unread: dict[str, str]
    """The campaigns that `settings` lacks for a mistake in their table, and that mistake."""
    access: Access
    certificate: keys.Certificate | None
    web_tls: ssl.SSLContext | None

    @classmethod
    def read(cls, path: Path) -> "Setup":
        settings, unread = read_settings(path)
        server = settings.server
        try:
            server.store_location()
            keys.signing_keys(server, None)
            access, certificate = Access(server), keys.certificate(server)
            return cls(
                settings, unread, access, certificate, keys.web_tls(certificate) if certificate and server.web else None
            )
        except SettingsError as error:
            raise SettingsError(f"{path}: {error}") from None

    def warnings(self) -> list[str]:
        """About `[server]`, for `check` and the log."""
        server = self.settings.server
        deaf = 'server.stripe does nothing without the web listener, where webhooks come. Add web = { listen = "…" }'
        return [deaf] if server.stripe and not server.web else []

    def fixed(self) -> dict[str, object]:
        """What only a restart can change."""
        server = self.settings.server
        return {
            "listen": server.listen,
            "status_listen": server.status_listen,
            "web.listen": server.web and server.web.listen,
            "store": server.store_location(),
            "tls (on or off)": server.tls is None,
            "limits.connections": server.limits.connections,
            "limits.calls": server.limits.calls,
        }
