"""Reads a settings file."""

import os
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from veilprice.protocol.sales import Sales
from veilprice_aggregator.errors import SettingsError
from veilprice_aggregator.settings.campaign import Campaign
from veilprice_aggregator.settings.encodings import unicode_encoding
from veilprice_aggregator.settings.items_file import read_items
from veilprice_aggregator.settings.messages import describe, dotted, shortened
from veilprice_aggregator.settings.server import Server, read_at_most
from veilprice_aggregator.settings.table import Count, Table

FORMAT = 1
MAX_CAMPAIGNS = 1000
MAX_FILE_BYTES = 8 * 2**20
MAX_KEY_PARTS = 32
"""tomllib's time and memory grow with the square of a dotted key's parts."""

_LONG_KEY = re.compile(
    rf"""(?m)(?:^|[\[{{,])(?:[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.){{{MAX_KEY_PARTS}}}"""
)


class Settings(Table):
    """A whole settings file."""

    format: Count = Field(default=FORMAT, ge=1)
    server: Server
    campaigns: dict[str, Campaign]

    @field_validator("campaigns", mode="before")
    @classmethod
    def _name_campaigns(cls, campaigns: object) -> object:
        if not isinstance(campaigns, dict):
            return campaigns
        return {name: {"name": name, **t} if isinstance(t, dict) else t for name, t in campaigns.items()}

    @model_validator(mode="after")
    def _check_sales_token(self) -> Self:
        for campaign in self.campaigns.values():
            if problem := missing_sales_token(campaign, self.server):
                raise ValueError(problem)
        return self


def missing_sales_token(campaign: Campaign, server: Server) -> str | None:
    if campaign.sales is Sales.HIDDEN or server.sales_token:
        return None
    return (
        f'campaign {campaign.name!r} has sales = "known", which needs server.sales_token so that only your back end '
        'can record a sale. Add sales_token = "env:SALES_TOKEN" under [server], and set that variable to 16 or more '
        "random characters"
    )


def load_settings(path: str | os.PathLike[str]) -> Settings:
    """Reads and validates a settings file. A SettingsError names the file, each bad key and what is allowed."""
    settings, refused = read_settings(Path(path))
    if refused:
        raise SettingsError("\n".join(shortened(list(refused.values()))))
    return settings


def read_settings(path: Path) -> tuple[Settings, dict[str, str]]:
    """The settings with their valid campaigns, and what is wrong with each other one. One mistake stops no other."""
    document = {"server": {}, **_parse(path)}
    if isinstance(found := document.get("format"), int) and found > FORMAT:
        raise SettingsError(f"{path}: format {found} is from a newer Veilprice; this one reads {FORMAT}. Upgrade it")
    if isinstance(tables := document.get("campaigns"), dict):
        if not 1 <= len(tables) <= MAX_CAMPAIGNS:
            count = f"there are {len(tables):,} campaigns; there must be 1 to {MAX_CAMPAIGNS:,}"
            raise SettingsError(f"{path}: campaigns: {count}")
        document["campaigns"] = {}
    try:
        context = {"folders": (path.absolute().parent, path.resolve().parent)}
        rest = Settings.model_validate(document, context=context)
    except ValidationError as error:
        raise SettingsError("\n".join(f"{path}: {line}" for line in describe(error, Settings))) from None
    assert isinstance(tables, dict)
    campaigns, refused = {}, {}
    for name, table in tables.items():
        try:
            campaigns[name] = _campaign(name, table, rest.server)
        except ValidationError as error:
            refused[name] = "\n".join(f"{path}: {line}" for line in describe(error, Settings, ("campaigns", name)))
        except ValueError as error:
            refused[name] = f"{path}: {error}"
    return rest.model_copy(update={"campaigns": campaigns}), refused


def _campaign(name: str, table: object, server: Server) -> Campaign:
    if isinstance(table, dict):
        if "name" in table:
            raise ValueError(f"remove the key name from {name!r}: a campaign is named in its [campaigns.NAME] line")
        price = price if isinstance(price := table.get("price"), dict) else {}
        if "reference" in price:
            raise ValueError(f"remove price.reference from {name!r}: the daemon works it out from the items")
        table = {**table, "name": name}
        if isinstance(source := table.get("items"), str):
            table["items"] = _items_from(source, name, str(price.get("currency", "USD")), server)
    campaign = Campaign.model_validate(table)
    if problem := missing_sales_token(campaign, server):
        raise ValueError(problem)
    return campaign


def _items_from(source: str, name: str, currency: str, server: Server) -> object:
    key = dotted(("campaigns", name, "items"))
    if not source.startswith("file:"):
        raise ValueError(f'{key}: must be a table, or name a CSV file as in "file:items.csv"')
    path = server.locate(source.removeprefix("file:"))
    try:
        return read_items(read_at_most(path, MAX_FILE_BYTES), currency)
    except OSError as error:
        raise ValueError(f"{key}: cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"{key}: {path}: {error}") from None


def _parse(path: Path) -> dict[str, Any]:
    text = _read(path)
    if long_key := _LONG_KEY.search(text):
        line = text.count("\n", 0, long_key.end()) + 1
        raise SettingsError(f"{path}: a key on line {line} is over the limit of {MAX_KEY_PARTS} dotted parts")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise SettingsError(f"{path}: not valid TOML: {error}{_stray_character(text, error)}") from None


def _read(path: Path) -> str:
    try:
        data = read_at_most(path, MAX_FILE_BYTES)
        return data.decode(unicode_encoding(data)).replace("\r\n", "\n").replace("\r", "\n")
    except FileNotFoundError:
        raise SettingsError(f"{path}: no such file; `veilprice init DIR` writes one") from None
    except OSError as error:
        raise SettingsError(f"{path}: cannot read it: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SettingsError(f"{path}: line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8") from None


def _stray_character(text: str, error: Exception) -> str:
    """Names what a web page or word processor left where the error is. The line itself may hold a secret."""
    if place := re.search(r"line (\d+), column (\d+)", str(error)):
        found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if found == "`":
            return "; remove the backticks"
        if not found.isascii():
            name = unicodedata.name(found, "stray character").lower()
            return f"; there is a {name} (U+{ord(found):04X}) there, and TOML needs plain spaces and quotes"
    return ""
