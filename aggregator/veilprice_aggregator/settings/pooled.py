"""The `[campaigns.NAME.pooled]` table."""

from veilprice_aggregator.settings.table import Table


class PooledSettings(Table):
    """The policy's options."""
