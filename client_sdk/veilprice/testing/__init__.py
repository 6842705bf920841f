"""Test an app without a daemon or a wait. Under pytest, the fixture `veilprice_aggregator` is an `Aggregator`."""

from veilprice.testing._aggregator import Aggregator
from veilprice.testing._clock import Clock
from veilprice.testing._orders import Sale
from veilprice.testing._service import Report

__all__ = ["Aggregator", "Clock", "Report", "Sale"]
