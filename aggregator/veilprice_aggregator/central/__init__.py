"""CPPQ, for a curator whom customers trust with raw data. The daemon never imports this package."""

from veilprice_aggregator.central.curator import Curator

__all__ = ["Curator"]
