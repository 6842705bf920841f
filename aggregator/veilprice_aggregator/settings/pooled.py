"""The `[campaigns.NAME.pooled]` table."""

from pydantic import Field

from veilprice_aggregator.settings.table import Count, Number, Table


class PooledSettings(Table):
    """What the seller knows already, and the limits that prices must keep to. docs/pooled.md explains each."""

    usual_conversion: Number | None = Field(default=None, ge=1e-6)
    max_experiment_percent: Number | None = Field(default=None, ge=0, le=1000)
    max_move_percent: Number | None = Field(default=None, ge=0, le=1000)
    max_gap_percent: Number | None = Field(default=None, ge=0, le=100_000)
    min_round_reports: Count = Field(default=50, ge=1, le=10**12)
    follow_shifts: bool = Field(default=True, strict=True)
