"""The `[campaigns.NAME.cppq]` table."""

from veilprice_aggregator.settings.table import Table


class CppqSettings(Table):
    """The policy's options."""
