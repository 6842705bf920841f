"""Reads a settings file."""

import codecs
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
from veilprice_aggregator.settings.messages import describe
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

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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
        if not 1 <= len(campaigns) <= MAX_CAMPAIGNS:
            raise ValueError(f"there are {len(campaigns):,} campaigns; there must be 1 to {MAX_CAMPAIGNS:,}")
        for name, table in campaigns.items():
            if isinstance(table, dict) and "name" in table:
                raise ValueError(f"remove the key name from {name!r}: a campaign is named in its [campaigns.NAME] line")
        return {name: {**t, "name": name} if isinstance(t, dict) else t for name, t in campaigns.items()}

    @model_validator(mode="after")
    def _check_sales_token(self) -> Self:
        for campaign in self.campaigns.values():
            if campaign.sales is Sales.KNOWN and not self.server.sales_token:
                raise ValueError(
                    f'campaign {campaign.name!r} has sales = "known", which needs server.sales_token so that only your '
                    'back end can record a sale. Add sales_token = "env:SALES_TOKEN" under [server], and set that '
                    "variable to 16 or more random characters"
                )
        return self


def unicode_encoding(data: bytes) -> str:
    """The encoding that a file's byte-order mark or zero bytes show; otherwise UTF-8."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:256]
    if b"\0" in start:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def load_settings(path: str | os.PathLike[str]) -> Settings:
    """Reads and validates a settings file. A SettingsError names the file, each bad key and what is allowed."""
    path = Path(path)
    document = _parse(path)
    if isinstance(found := document.get("format"), int) and found > FORMAT:
        raise SettingsError(f"{path}: format {found} is from a newer Veilprice; this one reads {FORMAT}. Upgrade it")
    folders = path.absolute().parent, path.resolve().parent
    try:
        return Settings.model_validate({"server": {}, **document}, context={"folders": folders})
    except ValidationError as error:
        raise SettingsError("\n".join(f"{path}: {line}" for line in describe(error, Settings))) from None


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
