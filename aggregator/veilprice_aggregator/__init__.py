"""The Veilprice aggregator: the seller's side, which sees noisy reports and nothing else."""

from veilprice_aggregator.errors import AggregatorError, SettingsError
from veilprice_aggregator.settings import Campaign, Settings, load_settings

__all__ = ["AggregatorError", "Campaign", "Settings", "SettingsError", "load_settings"]
