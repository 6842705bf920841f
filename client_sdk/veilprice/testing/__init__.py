"""Test an app without a daemon or a wait. Under pytest, the fixture `veilprice_aggregator` is an `Aggregator`."""

from veilprice.testing._aggregator import Aggregator, Report
from veilprice.testing._clock import Clock

__all__ = ["Aggregator", "Clock", "Report"]
