"""What the control group shows of a campaign."""

from veilprice_aggregator.campaigns.stored import load, settings_of
from veilprice_aggregator.results.gain import measured_gain
from veilprice_aggregator.store import Store


def stop_loss_reached(store: Store, name: str) -> str | None:
    """Why the campaign must pause, if the whole interval shows a larger loss than it allows."""
    campaign, sales = settings_of(load(store, name)[0]), store.sales_totals(name)
    gain = measured_gain(sales.control, sales.others, float(campaign.price.unit_cost))
    if gain is None or (limit := campaign.stop_loss_percent) is None or gain[2] >= -limit:
        return None
    return f"the measured gain was {gain[2]:+.1f}% or worse, a larger loss than stop_loss_percent = {limit:g} allows"
