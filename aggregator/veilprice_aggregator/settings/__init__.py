"""The settings file; docs/settings.md is its reference."""

from veilprice_aggregator.settings.campaign import Campaign
from veilprice_aggregator.settings.reader import Settings, load_settings, read_settings

__all__ = ["Campaign", "Settings", "load_settings", "read_settings"]
